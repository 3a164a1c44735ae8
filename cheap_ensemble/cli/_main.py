"""Running a command, and turning a user's mistake into one message and an exit status."""

import argparse
import atexit
import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from cheap_ensemble._extras import MissingExtraError, needs_extra
from cheap_ensemble.cli._console import say, warnings_as_lines

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run `cheap-ensemble` with these arguments, by default the process's own.

    Returns:
        0 on success, 1 for a fault in a file, 2 for one in the options, 130 if interrupted.
    """
    try:
        with warnings_as_lines(), _rare_collections() if argv is None else nullcontext():
            _run(list(sys.argv[1:] if argv is None else argv))
    except argparse.ArgumentError as error:
        say(f"error: {error}\nSee cheap-ensemble fit --help, or cheap-ensemble predict --help.")
        return 2
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 1
    except (ValueError, MissingExtraError) as error:
        say(f"error: {error}")
        return 1
    except MemoryError:
        say("error: out of memory: use fewer rows, columns or networks")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    return 0


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Searching torch's objects for garbage takes a second while they load, and one on exit."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _run(argv: list[str]) -> None:
    # Each import waits for the step before it, so that help and mistakes come back quickly.
    with needs_extra("tabular"):
        from cheap_ensemble.cli._options import parse
    if (parsed := parse(argv)) is None:
        return
    command, options = parsed
    with needs_extra("tabular"):
        from cheap_ensemble.cli._fit import fit
        from cheap_ensemble.cli._predict import predict
    {"fit": fit, "predict": predict}[command](options)
