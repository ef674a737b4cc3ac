"""The errors that a user can mend. Each message gives the cause, then the remedy."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl


class RatesmithError(Exception):
    """The root of every expected error. The command line prints it with no traceback."""

    exit_status = 2


class ConfigError(RatesmithError):
    """The config, or an argument, is wrong."""


class DataError(RatesmithError):
    """The book, or a stored result, cannot be used as it is."""


class SetupError(RatesmithError):
    """Something that the run needs is missing or out of reach: Java, jars, MLflow, disk space."""

    exit_status = 1


class GateError(RatesmithError):
    """A hard check failed, so nothing was published. `log` is the validation log up to that point."""

    exit_status = 3

    def __init__(self, message: str, log: pl.DataFrame | None = None) -> None:
        super().__init__(message)
        self.log = log
