"""Lets long work say how far it has got, without knowing whether anything shows it.

The command line draws a bar for each piece of work. Anywhere else, such as in a notebook or on a Spark
executor, the only trace is a log line.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]  # takes the number of units just finished; any thread may call it
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

_log = logging.getLogger(__name__)
_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def working(what: str, total: int | None = None) -> Iterator[Advance]:
    """Mark a block as the work `what`, of `total` units if that is known. Gives a function to count them.

    >>> with working("Tuning", total=2) as advance:
    ...     for trial in range(2):
    ...         advance(1)
    """
    display, start = _display.get(), time.monotonic()
    with display(what, total) if display else nullcontext(lambda units: None) as advance:
        yield advance
    _log.debug("%s took %.1f s", what, time.monotonic() - start)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Hand all work that this thread starts within the block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
