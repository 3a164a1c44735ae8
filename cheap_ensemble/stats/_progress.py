"""A progress bar that appears only once the work has proved slow."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic

from cheap_ensemble._bar_output import bar_output
from cheap_ensemble._checks import check_choice

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(total: int, unit: str, enabled: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that reports how many more steps are done."""
    check_choice("progress", enabled, (False, True))
    start, done, bar = monotonic(), 0, None

    def advance(steps: int) -> None:
        nonlocal done, bar
        done += steps
        if bar is not None:
            bar.update(steps)
        elif enabled and done < total and monotonic() - start >= _DELAY_SECONDS:
            from tqdm import tqdm  # a quick call pays for neither its import nor its thread

            bar = cleanup.enter_context(
                tqdm(total=total, initial=done, unit=unit, file=bar_output())
            )

    with ExitStack() as cleanup:
        yield advance
