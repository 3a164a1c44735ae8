"""Running a trial model's hooks and steps without a Trainer around it."""

import inspect
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Self

import lightning as L
from lightning.pytorch.plugins.environments import LightningEnvironment

from cheap_ensemble._torch import is_lightning
from cheap_ensemble.training.job._job import Job


def idle_trainer(logger: Any = False, **options: Any) -> L.Trainer:
    """A real Trainer that is only asked questions, and never run."""
    return L.Trainer(
        logger=logger,
        plugins=[LightningEnvironment()],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )


class TrainerStub:
    """Takes the place of `module.trainer` and `module.log`.

    It offers only what is the same for every member, and refuses all else.
    """

    world_size = num_devices = num_nodes = 1
    global_rank = local_rank = node_rank = 0
    is_global_zero = True
    sanity_checking = testing = predicting = False

    def __init__(self, module: L.LightningModule, job: Job, n_batches: int) -> None:
        recipe = job.recipe
        self.current_epoch = self.global_step = 0
        self.training, self.validating = True, False
        self.max_epochs, self.max_steps = recipe.max_epochs, recipe.max_steps
        self.accumulate_grad_batches = recipe.accumulate_grad_batches
        self.precision = recipe.precision
        self.num_training_batches = n_batches
        self.estimated_stepping_batches = recipe.total_steps(n_batches)
        self.datamodule = job.datamodule
        self._module = module
        for part in module.modules():
            if is_lightning(part, "LightningModule"):
                vars(part).update(_trainer=self, log=_ignore)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise RuntimeError(f"trainer.{name} is not known before the fit starts")

    def leave(self) -> None:
        for part in self._module.modules():
            if vars(part).get("_trainer") is self:
                vars(part)["_trainer"] = None
                del vars(part)["log"]

    def step(self, batch: Any, index: int) -> Any:
        return call_step(self._module.training_step, batch, index)


class LenientTrainerStub(TrainerStub):
    """For trial steps on throwaway modules, which should reach their loss whatever they ask for."""

    gave_a_number = False
    """Whether a made-up answer has been used as a number."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _AnyValue(self)


class _AnyValue:
    """Answers any attribute, call or index with itself, and counts as 1."""

    def __init__(self, stub: LenientTrainerStub) -> None:
        self._stub = stub

    def _itself(self, *args: Any, **kwargs: Any) -> Self:
        return self

    __call__ = __getitem__ = __enter__ = __add__ = __radd__ = __mul__ = __rmul__ = _itself

    def __getattr__(self, name: str) -> Self:
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __exit__(self, *error: Any) -> None:
        pass

    def __iter__(self) -> Iterator[Any]:
        return iter(())

    def __index__(self) -> int:
        self._stub.gave_a_number = True
        return 1

    __len__ = __index__

    def __bool__(self) -> bool:
        return True


def call_step(step: Any, batch: Any, index: int) -> Any:
    """As Lightning does, pass the batch's index only to a step that takes it."""
    return step(batch, index) if _takes_index(getattr(step, "__func__", step)) else step(batch)


@lru_cache(maxsize=64)
def _takes_index(step: Any) -> bool:
    parameters = [p for p in inspect.signature(step).parameters.values() if p.name != "self"]
    return len(parameters) > 1 or any(p.kind is p.VAR_POSITIONAL for p in parameters)


def _ignore(*args: Any, **kwargs: Any) -> None:
    pass
