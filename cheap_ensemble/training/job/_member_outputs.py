"""Each member's own callbacks, loggers and folders, so that none overwrites another's."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from torch import nn

from cheap_ensemble._torch import is_lightning
from cheap_ensemble.plan import Member
from cheap_ensemble.training.job._files import files_redirected
from cheap_ensemble.training.job._job import Recipe


def own_root(recipe: Recipe, member: Member) -> Path:
    return Path(recipe.scratch_dir or Path.cwd()) / "lightning_logs" / member.slug


def own_files(recipe: Recipe, member: Member) -> AbstractContextManager[None]:
    """While this is open, the member's code changes only its own copies of the user's files."""
    if recipe.file_guard is None:
        return nullcontext()
    return files_redirected(own_root(recipe, member) / "files", recipe.file_guard)


class HostOnly:
    """Marks a callback that members never get."""


def own_callbacks(recipe: Recipe, member: Member) -> list[L.Callback]:
    return _redirected(recipe.callbacks, recipe, member)


@contextmanager
def own_model_callbacks(
    recipe: Recipe, member: Member, module: L.LightningModule
) -> Iterator[None]:
    """The same for the callbacks that the module itself asks for."""
    configure, patched = module.configure_callbacks, vars(module).get("configure_callbacks")

    def redirected() -> list[L.Callback]:
        asked = configure() or []
        return _redirected(
            asked if isinstance(asked, Sequence) else [asked], recipe, member, module
        )

    vars(module)["configure_callbacks"] = redirected
    try:
        yield
    finally:
        del vars(module)["configure_callbacks"]
        if patched is not None:
            vars(module)["configure_callbacks"] = patched


def _redirected(
    callbacks: Sequence[L.Callback], recipe: Recipe, member: Member, module: nn.Module | None = None
) -> list[L.Callback]:
    own_parts = [*module.modules(), *module.parameters()] if module is not None else []
    wanted = [
        c
        for c in callbacks
        if not (isinstance(c, HostOnly) or is_lightning(c, "callbacks.ProgressBar"))
    ]
    # One deep copy of them all keeps the references between callbacks.
    copies: list[Any] = copy.deepcopy(wanted, {id(part): part for part in own_parts})
    for callback in copies:
        if is_lightning(callback, "callbacks.ModelCheckpoint") and callback.dirpath is not None:
            callback.dirpath = None if recipe.scratch_dir else f"{callback.dirpath}/{member.slug}"
    return copies


def own_loggers(recipe: Recipe, member: Member) -> list[Logger]:
    return [_own_logger(logger, recipe, member) for logger in recipe.loggers]


def _own_logger(logger: Any, recipe: Recipe, member: Member) -> Logger:
    if is_lightning(logger, "loggers.logger.DummyLogger"):
        return _SilentLogger(own_root(recipe, member))
    if not is_lightning(logger, "loggers.CSVLogger", "loggers.TensorBoardLogger"):
        return _PrefixedLogger(logger, member.slug)
    version = logger.version if isinstance(logger.version, str) else f"version_{logger.version}"
    own = copy.copy(logger)
    own._version, own._experiment = f"{version}/{member.slug}", None
    while Path(own.log_dir).exists():  # from before a resume, and a CSVLogger would wipe it
        own._version += "-resumed"
    return own


class _SilentLogger(DummyLogger):
    """Logs nothing, and offers a folder to modules that write files beside their logs."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder

    @property
    def log_dir(self) -> str:
        self._folder.mkdir(parents=True, exist_ok=True)
        return str(self._folder)

    root_dir = save_dir = log_dir


class _PrefixedLogger(Logger):
    """For loggers without a folder: one run, with the member's name before each metric."""

    def __init__(self, logger: Logger, prefix: str) -> None:
        super().__init__()
        self._logger, self._prefix = logger, prefix

    @property
    def name(self) -> str | None:
        return self._logger.name

    @property
    def version(self) -> str:
        return self._prefix

    @property
    def experiment(self) -> Any:
        return self._logger.experiment  # type: ignore[attr-defined]

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._logger.log_metrics({f"{self._prefix}/{k}": v for k, v in metrics.items()}, step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self._logger.log_hyperparams(params, *args, **kwargs)

    def save(self) -> None:
        self._logger.save()
