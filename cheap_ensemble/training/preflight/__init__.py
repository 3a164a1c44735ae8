"""Every check that is made before training, once."""

from cheap_ensemble.training.preflight._arguments import FitOptions, read_job
from cheap_ensemble.training.preflight._preflight import Findings, run_preflight
