"""The errors that a user can mend. Each message gives the cause, then the remedy."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl


class RatesmithError(Exception):
    """The root of every expected error. Catch this to catch them all.

    Its one argument is the message. The command line prints that with no traceback, and exits with the
    class's `exit_status`.
    """

    exit_status = 2

    @property
    def redacted(self) -> str:
        """The message for those who may see no policy's row."""
        return str(self)


class ConfigError(RatesmithError):
    """The config, or an argument, is wrong."""


class DataError(RatesmithError):
    """The book, or a stored result, cannot be used as it is."""


class RowsError(DataError):
    """Some rows are faulty. The message quotes their ids and values, and `redacted` does not."""

    def __init__(self, message: str, redacted: str = "") -> None:
        super().__init__(message)
        self._redacted = redacted

    @property
    def redacted(self) -> str:
        return self._redacted


class SetupError(RatesmithError):
    """Something that the run needs is missing or out of reach: Java, jars, MLflow, disk space."""

    exit_status = 1


class GateError(RatesmithError):
    """A check that must pass has failed, so nothing was published.

    Args:
        message: Which check failed, and what to do about it.
        log: The validation log up to the failure, if there is one. It is kept as the attribute `log`.
    """

    exit_status = 3

    def __init__(self, message: str, log: pl.DataFrame | None = None) -> None:
        super().__init__(message)
        self.log = log


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of its answer, so its estimates are approximate."""


@contextmanager
def in_peril(peril: str) -> Iterator[None]:
    """Put the peril's name, if it has one, before the message of any error from this block."""
    try:
        yield
    except RatesmithError as error:
        if peril:
            error.args = (f"In the peril {peril}: {error}",)
        raise
