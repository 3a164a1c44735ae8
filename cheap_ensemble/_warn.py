"""Warnings that point at the user's own line."""

import inspect
import warnings

_BETWEEN = {"cheap_ensemble", "lightning", "pytorch_lightning", "torch", "sklearn", "contextlib"}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller that is neither this package nor a framework that calls it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
