"""A trainer for LightningModules that run outside one, and still ask it questions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from torch import nn

from cheap_ensemble._torch._global_state import global_state_restored
from cheap_ensemble._torch._lightning import lightning_package


@contextmanager
def trainer_attached(
    members: Sequence[nn.Module], trainer: Any = None, datamodule: Any = None
) -> Iterator[None]:
    """Let LightningModules ask `self.trainer` questions. Without one, they ask an idle Trainer."""
    parts = [part for member in members for part in member.modules() if "_trainer" in vars(part)]
    if trainer is None:
        trainer = _IdleTrainer(parts[0] if parts else datamodule, datamodule)
    changes = [(vars(part), "_trainer", trainer) for part in parts]
    changes += [(vars(part), "log", _log_nothing) for part in parts if "log" not in vars(part)]
    if datamodule is not None:
        changes.append((vars(datamodule), "trainer", trainer))
    before = [attributes.get(name) for attributes, name, _ in changes]
    try:
        for attributes, name, value in changes:
            attributes[name] = value
        yield
    finally:
        for (attributes, name, _), value in zip(changes, before, strict=True):
            # An idle one is that of a call in another thread, which may have ended by now.
            attributes[name] = None if isinstance(value, _IdleTrainer) else value
            if name == "log":
                attributes.pop(name, None)


def _log_nothing(*args: Any, **kwargs: Any) -> None:
    pass


class _IdleTrainer:
    """A Trainer that says it is predicting. It is built at the first question: most ask none."""

    def __init__(self, module: Any, datamodule: Any) -> None:
        self._module, self.datamodule = module, datamodule
        self._built: Any = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_built":
            raise AttributeError(name)
        if self._built is None:
            package = lightning_package(self._module)
            environments = import_module(f"{package.__name__}.plugins.environments")
            with global_state_restored():
                self._built = package.Trainer(
                    accelerator="cpu",
                    devices=1,
                    logger=False,
                    plugins=[environments.LightningEnvironment()],
                    enable_checkpointing=False,
                    enable_progress_bar=False,
                    enable_model_summary=False,
                )
            self._built.state.fn = package.trainer.states.TrainerFn.PREDICTING
            self._built.predicting = True
        return getattr(self._built, name)
