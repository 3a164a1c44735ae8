"""Where progress bars write, so that a file or a CI log does not fill with their frames."""

import sys
from time import monotonic
from typing import Any, TextIO

_SECONDS_BETWEEN_LINES = 30.0


def bar_output() -> Any:
    """The `file` for a tqdm bar: standard error, thinned out unless it can redraw a line."""
    stream = sys.stderr
    if stream is None or getattr(stream, "isatty", bool)():
        return stream
    # A notebook is no terminal, but redraws a line as one does.
    in_notebook = any(kind.__module__.startswith("ipykernel") for kind in type(stream).__mro__)
    return stream if in_notebook else _OccasionalLines(stream)


class _OccasionalLines:
    """Writes a frame now and then, and the last one, each on a line of its own."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._frame = stream, ""
        self._due = monotonic() + _SECONDS_BETWEEN_LINES

    def write(self, text: str) -> None:
        self._frame = text.replace("\x1b[A", "").strip() or self._frame
        if self._frame and (text.endswith("\n") or monotonic() >= self._due):
            self._stream.write(f"{self._frame}\n")
            self._frame, self._due = "", monotonic() + _SECONDS_BETWEEN_LINES

    def flush(self) -> None:
        self._stream.flush()
