"""Small tools for tensors, modules and global state, which every stage may use."""

from cheap_ensemble._torch._attached_trainer import trainer_attached
from cheap_ensemble._torch._global_state import global_state_restored
from cheap_ensemble._torch._lightning import (
    BATCH_HOOKS,
    is_lightning,
    lightning_classes,
    lightning_package,
    overrides,
    without_compilation,
)
from cheap_ensemble._torch._modules import (
    FRAMEWORKS,
    build_late_layers,
    check_is_factory,
    eval_mode,
    is_framework_class,
    keeping_shared_memory,
    move_unregistered,
    shared_parameters,
    uncompiled,
    uncompiled_modules,
    uncompiled_path,
)
from cheap_ensemble._torch._perceptron import Layer, trace_perceptron
from cheap_ensemble._torch._random_state import preserved_random_state, seed_globals
from cheap_ensemble._torch._settings import TorchSettings
from cheap_ensemble._torch._source_code import (
    assign_items,
    attributes_assigned_by,
    functions_reached,
    guards_in,
    keys_assigned_by,
    names_in,
)
from cheap_ensemble._torch._tensors import (
    all_finite,
    as_bytes,
    as_tensor,
    at_least_single,
    cpu_copy,
    is_out_of_memory,
    storage_address,
)
