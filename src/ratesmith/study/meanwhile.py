"""Start a step before its result is needed. CatBoost and NumPy then work while Python does something else."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Protocol, TypeVar

T = TypeVar("T")


class Start(Protocol):
    def __call__(self, step: Callable[[], T]) -> Callable[[], T]:
        """Gives a function to call for the step's result."""


@contextmanager
def meanwhile(has_room: bool) -> Iterator[Start]:
    """Steps run in turn on one other thread. Without room in memory for that, each runs when it is asked for.

    Either way a step runs once, and may ask for the result of one that was started before it.

    >>> with meanwhile(True) as start:
    ...     answer = start(lambda: 6 * 7)
    ...     answer()
    42
    """
    thread = ThreadPoolExecutor(1)
    try:
        yield lambda step: thread.submit(step).result if has_room else cache(step)
    finally:
        thread.shutdown(cancel_futures=True)
