"""What a member is: its model, its recipe and its learning curve."""

from cheap_ensemble.training.job._copying import copy_of_model
from cheap_ensemble.training.job._curve import (
    DivergenceError,
    LearningCurve,
    pick_validation_loss,
    returned_loss,
)
from cheap_ensemble.training.job._elementwise import (
    ELEMENTWISE_OPTIMIZERS,
    SCALAR_OPTIMIZER_STATE,
    clip_each_member,
    scale_each_member,
)
from cheap_ensemble.training.job._factory import (
    SHARED_START_ADVICE,
    build_complete,
    check_nothing_shared,
    read_factory,
)
from cheap_ensemble.training.job._files import FileGuard, files_watched
from cheap_ensemble.training.job._frozen import SharedFrozen
from cheap_ensemble.training.job._job import (
    Job,
    ModelFactory,
    Recipe,
    Tick,
    Trained,
    limited_batches,
    users_model,
)
from cheap_ensemble.training.job._member_outputs import (
    HostOnly,
    own_callbacks,
    own_files,
    own_loggers,
    own_model_callbacks,
    own_root,
)
from cheap_ensemble.training.job._optimizers import Scheduled, read_optimizers
from cheap_ensemble.training.job._python_state import (
    MODULE_HOOKS,
    attributes,
    draws_rows_at_random,
    first_difference,
    is_users,
    python_random_state,
    python_state,
    shared_state,
    summary,
)
from cheap_ensemble.training.job._stacks import StackingError, bytes_for_a_stack, divide_into_stacks
from cheap_ensemble.training.job._supervised import (
    Loss,
    OptimizerFactory,
    Supervised,
    default_optimizer,
    takes_class_labels,
)
from cheap_ensemble.training.job._trainer_stub import (
    LenientTrainerStub,
    TrainerStub,
    call_step,
    idle_trainer,
)
