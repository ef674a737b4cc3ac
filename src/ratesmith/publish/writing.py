"""Writing one file safely, and saying plainly why a write failed."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from polars.exceptions import PolarsError

from ratesmith.errors import SetupError


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn a full disk, or a refusal by the file system, into an error with a remedy."""
    try:
        yield
    except (OSError, PolarsError) as error:
        if isinstance(error, PolarsError) and "os error" not in str(error):
            raise
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise SetupError(f"Cannot write {path}: {cause}. Free some space, or choose another place.") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` only once it is whole."""
    path = path.resolve()
    scratch = path.with_name(f".{path.name[:100]}.{os.getpid()}.partial")
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            if path.exists():  # whoever could not read the old file must not be able to read the new
                scratch.chmod(path.stat().st_mode)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
