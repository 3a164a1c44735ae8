"""The stacked engine for any module.

Every member is a real module, with its own callbacks, optimiser and loggers, whose tensors are
views of a stack. What happens once an epoch runs on each member as the user wrote it. What happens
once a step runs once, under vmap, on the first member, which holds all members' state meanwhile.
"""

from cheap_ensemble.training.stacked.modules._loop import train_modules
from cheap_ensemble.training.stacked.modules._sizing import ModuleStacking
from cheap_ensemble.training.stacked.modules._trial import check_modules
