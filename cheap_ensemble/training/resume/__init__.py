"""What survives a crash: a run's folder, and members as plain data."""

from cheap_ensemble.training.resume._run_dir import Checkpoint, RunDir, open_run_dir
from cheap_ensemble.training.resume._same_job import check_same_job
from cheap_ensemble.training.resume._transport import Packed, pack, unpack
