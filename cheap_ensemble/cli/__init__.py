"""The `cheap-ensemble` command. docs/command-line.md is its manual."""

from cheap_ensemble.cli._main import main

__all__ = ["main"]
