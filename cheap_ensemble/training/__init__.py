"""Training the members of a plan: the trainer, its two engines and its workers."""

from cheap_ensemble.training._results import announce_budget, continuing, members_of, note_inputs
from cheap_ensemble.training._run import ENGINES, Run, open_run
from cheap_ensemble.training._trainer import EnsembleTrainer, check_ray
from cheap_ensemble.training.data import (
    DatasetSettings,
    MakeLoader,
    Source,
    check_make_loader,
    dataset_settings_restored,
    is_distributed_wrapper,
    read_loader,
    read_make_loader,
)
from cheap_ensemble.training.job import (
    MODULE_HOOKS,
    DivergenceError,
    FileGuard,
    HostOnly,
    Job,
    LearningCurve,
    Loss,
    ModelFactory,
    Recipe,
    SharedFrozen,
    StackingError,
    Trained,
    build_complete,
    copy_of_model,
    is_users,
    own_files,
    read_factory,
    summary,
)
from cheap_ensemble.training.preflight import describe_if_possible, plan_for, run_preflight
from cheap_ensemble.training.resume import pack, unpack
from cheap_ensemble.training.sequential import LossRecorder
from cheap_ensemble.training.workers import LocalWorkers, Placement, Workers, serialise
