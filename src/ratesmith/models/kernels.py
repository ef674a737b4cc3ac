"""How the Numba kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, free of the GIL. The result is cached if any folder can be written to."""
    try:
        return njit(cache=True, nogil=True)(function)
    except RuntimeError:  # a read-only install with no home folder, as an executor may have
        return njit(nogil=True)(function)
