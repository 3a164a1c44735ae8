"""Each member's own callbacks, loggers and folders, so that none overwrites another's."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from cheap_ensemble.plan import Member
from cheap_ensemble.training._job import Recipe


def own_root(recipe: Recipe, member: Member) -> Path:
    return Path(recipe.root_dir or Path.cwd()) / "lightning_logs" / member.slug


def own_callbacks(recipe: Recipe, member: Member) -> list[L.Callback]:
    # One deep copy of them all keeps the references between callbacks.
    callbacks = copy.deepcopy([c for c in recipe.callbacks if not isinstance(c, ProgressBar)])
    for callback in callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is not None:
            callback.dirpath = f"{callback.dirpath}/{member.slug}"
    return callbacks


def own_loggers(recipe: Recipe, member: Member) -> list[Logger]:
    return [_own_logger(logger, member) for logger in recipe.loggers]


def _own_logger(logger: Logger, member: Member) -> Logger:
    if not isinstance(logger, CSVLogger | TensorBoardLogger):
        return _Prefixed(logger, member.slug)
    version = logger.version if isinstance(logger.version, str) else f"version_{logger.version}"
    own = copy.copy(logger)
    own._version, own._experiment = f"{version}/{member.slug}", None
    return own


class _Prefixed(Logger):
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
