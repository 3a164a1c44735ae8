"""Running a LightningModule's steps without a Trainer around it."""

import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import lightning as L
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from cheap_ensemble._torch import is_lightning
from cheap_ensemble.training.job._job import Job


class StackingError(ValueError):
    """The stacked engine cannot give the members that the sequential engine would.

    With `engine="stacked"` it reaches the caller. With "auto" it is the reason for falling back.
    """


class Logged(NamedTuple):
    value: Tensor
    on_step: bool
    on_epoch: bool
    is_mean: bool
    batch_size: int | None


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
        self.logged: dict[str, Logged] = {}
        self._module = module
        self._takes_index = {
            hook: _takes_batch_index(getattr(module, hook))
            for hook in ("training_step", "validation_step")
        }
        for part in module.modules():
            if is_lightning(part, "LightningModule"):
                vars(part).update(_trainer=self, log=self._log)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise StackingError(f"the module uses trainer.{name}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "should_stop":
            raise StackingError("the module sets trainer.should_stop")
        super().__setattr__(name, value)

    def leave(self) -> None:
        for part in self._module.modules():
            if vars(part).get("_trainer") is self:
                vars(part)["_trainer"] = None
                del vars(part)["log"]

    def step(self, batch: Any, index: int) -> Any:
        hook = "training_step" if self.training else "validation_step"
        self.logged = {}
        arguments = (batch, index) if self._takes_index[hook] else (batch,)
        return getattr(self._module, hook)(*arguments)

    def _log(
        self,
        name: str,
        value: Any,
        prog_bar: bool = False,
        logger: bool | None = None,
        on_step: bool | None = None,
        on_epoch: bool | None = None,
        reduce_fx: Any = "mean",
        *unused: Any,
        batch_size: int | None = None,
        **unused_options: Any,
    ) -> None:
        if not isinstance(value, Tensor | int | float):
            raise StackingError(f"it logs {name!r} as a {type(value).__name__}, which keeps state")
        self.logged[name] = Logged(
            torch.as_tensor(value).detach(),
            self.training if on_step is None else on_step,
            self.validating if on_epoch is None else on_epoch,
            reduce_fx in ("mean", "avg", torch.mean),
            batch_size,
        )


class LenientTrainerStub(TrainerStub):
    """For trial steps on throwaway modules, which should reach their loss whatever they ask for."""

    was_asked = False

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.was_asked = True
        return _AnyValue()

    def _log(self, *args: Any, **kwargs: Any) -> None:
        pass


class _AnyValue:
    """Answers any attribute, call or index with itself, and counts as 1."""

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
        return 1

    __len__ = __index__


def _takes_batch_index(step: Any) -> bool:
    parameters = inspect.signature(step).parameters.values()
    return len(parameters) > 1 or any(p.kind is p.VAR_POSITIONAL for p in parameters)
