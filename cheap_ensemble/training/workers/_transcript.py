"""What the user's code prints, logs and warns of in a helper, to be repeated in their process."""

import io
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from logging.handlers import QueueHandler
from typing import Any


class Transcript:
    """A helper has neither the user's notebook cell nor their log handlers and warning filters."""

    def __init__(self) -> None:
        """Made in the user's process, whose log levels it takes along."""
        self._events: list[tuple[str, Any]] = []
        loggers = {"root": logging.root, **logging.root.manager.loggerDict}
        self._levels = {
            name: logger.level
            for name, logger in loggers.items()
            if isinstance(logger, logging.Logger) and (logger.level or logger is logging.root)
        }

    @contextmanager
    def recording(self) -> Iterator[None]:
        root, handler = logging.getLogger(), QueueHandler(self)  # type: ignore[arg-type]
        handlers, root.handlers = root.handlers, [handler]
        for name, level in self._levels.items():
            logging.getLogger(name).setLevel(level)
        try:
            with (
                redirect_stdout(_RecordedStream(self._events, "stdout")),
                redirect_stderr(_RecordedStream(self._events, "stderr")),
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("default")
                warnings.showwarning = self._record_warning
                yield
        finally:
            root.handlers = handlers

    def put_nowait(self, record: logging.LogRecord) -> None:
        self._events.append(("log", record))

    def replay(self) -> None:
        for kind, content in self._events:
            if kind == "log":
                logger = logging.getLogger(content.name)
                if logger.isEnabledFor(content.levelno):
                    logger.handle(content)
            elif kind == "warning":
                _warn_again(*content)
            elif stream := getattr(sys, kind):
                stream.write(content)

    def _record_warning(
        self, message: Any, category: Any, filename: str, lineno: int, *_: Any, **__: Any
    ) -> None:
        self._events.append(("warning", (str(message), category, filename, lineno)))


def _warn_again(message: str, category: type[Warning], filename: str, lineno: int) -> None:
    """Under the name and memory of the module that warned, on which filters depend."""
    namespaces = (getattr(module, "__dict__", {}) for module in list(sys.modules.values()))
    source = next((names for names in namespaces if names.get("__file__") == filename), {})
    registry = source.setdefault("__warningregistry__", {})
    module = source.get("__name__", filename)
    warnings.warn_explicit(message, category, filename, lineno, module, registry)


class _RecordedStream(io.StringIO):
    def __init__(self, events: list[tuple[str, Any]], name: str) -> None:
        super().__init__()
        self._events, self._name = events, name

    def write(self, text: str) -> int:
        self._events.append((self._name, text))
        return len(text)
