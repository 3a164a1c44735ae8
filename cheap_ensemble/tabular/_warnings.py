"""The estimators' warnings about a table."""

import inspect
import warnings
from pathlib import Path

_FOLDER = str(Path(__file__).parent)


class ColumnWarning(UserWarning):
    """A column of X or y was left out, or may not mean what it was read as."""


class ExtrapolationWarning(UserWarning):
    """A column holds values far outside its training range."""


class UnseenCategoryWarning(UserWarning):
    """A column holds a category that training did not see."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the line that called the estimator."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
