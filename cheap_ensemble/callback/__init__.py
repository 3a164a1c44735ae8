"""Intervals for an existing Lightning run."""

from cheap_ensemble.callback._callback import CheapBootstrapCallback

__all__ = ["CheapBootstrapCallback"]
