"""Progress lines for long commands."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable


def timed_progress() -> Callable[[str], None]:
    """A function that prints each step to standard error, with the time since the start."""
    start = time.monotonic()

    def show(step: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - start), 60)
        print(f"[{minutes}:{seconds:02}] {step}", file=sys.stderr, flush=True)

    return show
