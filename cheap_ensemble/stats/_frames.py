"""Recognising pandas and Polars objects without importing either library."""

from typing import Any


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def is_polars(value: Any) -> bool:
    return any(kind.__module__.startswith("polars.") for kind in type(value).__mro__)


def is_polars_frame(value: Any) -> bool:
    return is_polars(value) and hasattr(value, "get_columns")
