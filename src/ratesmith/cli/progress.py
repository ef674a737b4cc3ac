"""What a command shows on standard error while it works: its steps, log lines and progress bars."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

from ratesmith.progress import Advance, shown_by

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.progress import Progress

_BAR_AFTER_SECONDS = 1  # a judgement: a bar for quicker work would only flicker


def timed_progress() -> Callable[[str], None]:
    """A function that prints each step to standard error, with the time since the start."""
    start = time.monotonic()

    def show(step: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - start), 60)
        print(f"[{minutes}:{seconds:02}] {step}", file=sys.stderr, flush=True)

    return show


class _LogLines(logging.Handler):
    """Looks up standard error for each line, because Rich replaces it to keep lines clear of a bar."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


@contextmanager
def log_lines() -> Iterator[None]:
    """Print ratesmith's own log lines within the block. Other libraries' could hold a secret, so stay off."""
    logger, handler = logging.getLogger("ratesmith"), _LogLines()
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s", "%H:%M:%S"))
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _new_bars() -> Progress:
    from rich import progress as rich
    from rich.console import Console

    class SlowWorkOnly(rich.Progress):
        def get_renderables(self) -> Iterable[RenderableType]:
            yield self.make_tasks_table(t for t in self.tasks if (t.elapsed or 0) >= _BAR_AFTER_SECONDS)

    return SlowWorkOnly(
        rich.TextColumn("{task.description}", markup=False),  # it may hold a user's own name for something
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,  # the results may be going to a file
        refresh_per_second=4,  # enough to look alive, and it leaves the processor to the work
    )


@contextmanager
def progress_bars() -> Iterator[None]:
    """Draw a bar for each long piece of work within the block, if standard error is a terminal."""
    drawn: list[Progress] = []  # work within other work adds its bar to the same display

    @contextmanager
    def bar(what: str, total: int | None) -> Iterator[Advance]:
        bars = drawn[0] if drawn else _new_bars()
        with nullcontext() if drawn else bars:
            drawn.append(bars)
            task = bars.add_task(what, total=total)
            try:
                yield lambda units: bars.advance(task, units)
            finally:
                bars.remove_task(task)
                drawn.pop()

    with shown_by(bar) if sys.stderr.isatty() else nullcontext():
        yield
