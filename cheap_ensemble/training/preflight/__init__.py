"""Every check that is made before training, once."""

from cheap_ensemble.training.preflight._arguments import FitOptions, plan_for, read_job
from cheap_ensemble.training.preflight._identity import describe_if_possible
from cheap_ensemble.training.preflight._preflight import Findings, run_preflight
from cheap_ensemble.training.preflight._targets import trial_batch
