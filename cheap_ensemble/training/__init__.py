"""Training the members of a plan: the trainer, its two engines and its workers."""

from cheap_ensemble.training._run import ENGINES, Run, open_run
from cheap_ensemble.training._trainer import EnsembleTrainer
from cheap_ensemble.training.data import (
    Source,
    dataset_settings,
    dataset_settings_restored,
    is_distributed_wrapper,
    read_loader,
    set_dataset_settings,
)
from cheap_ensemble.training.job import (
    MODULE_HOOKS,
    DivergenceError,
    HostOnly,
    Job,
    LearningCurve,
    Loss,
    ModelFactory,
    Recipe,
    StackingError,
    Trained,
    build_complete,
    read_factory,
)
from cheap_ensemble.training.preflight import run_preflight
from cheap_ensemble.training.resume import pack, unpack
from cheap_ensemble.training.workers import LocalWorkers
