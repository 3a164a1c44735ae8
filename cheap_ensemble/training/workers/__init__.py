"""The places where tasks run: this process, local processes, or Ray."""

from cheap_ensemble.training.workers._local import LocalWorkers
from cheap_ensemble.training.workers._placement import Placement
from cheap_ensemble.training.workers._remote import serialise
from cheap_ensemble.training.workers._tasks import Task, Workers, free_device_memory
