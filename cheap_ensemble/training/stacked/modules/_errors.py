"""Turning whatever stops a stacked run into a reason, with the line of the user's code."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cheap_ensemble._torch import is_out_of_memory
from cheap_ensemble.training.job import DivergenceError, StackingError, is_users


class NotStackable(BaseException):
    """Raised inside the user's code, where an `except Exception` must not hide it."""


def place_of(function: Any) -> str:
    """Where a function is defined, as " (file:line)", or nothing if it has no source."""
    code = getattr(function, "__code__", None)
    return f" ({Path(code.co_filename).name}:{code.co_firstlineno})" if code else ""


@contextmanager
def failures_as_stacking_errors() -> Iterator[None]:
    """Code that fails here goes to the sequential engine, which reports a true bug as such."""
    try:
        yield
    except (StackingError, DivergenceError):
        raise
    except (NotStackable, Exception) as error:
        if is_out_of_memory(error):
            raise
        text = " ".join(str(error).split())
        if not isinstance(error, NotStackable):
            text = f"the model raised {type(error).__name__}: {text[:150]}"
        raise StackingError(text + _users_line(error)) from error


def _users_line(error: BaseException) -> str:
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if is_users(frame.f_globals.get("__name__")):
            return f" ({Path(frame.f_code.co_filename).name}:{line})"
    return ""
