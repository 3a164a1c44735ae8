"""The places where tasks run: this process, local processes, or Ray."""

from cheap_ensemble.training.workers._choice import open_workers
from cheap_ensemble.training.workers._local import LocalWorkers
from cheap_ensemble.training.workers._tasks import Task, Workers, free_device_memory
