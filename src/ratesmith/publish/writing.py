"""Write a file, or replace ratesmith's files in a folder that may hold the user's too, whole or not at all.

A folder's files are first written to a hidden folder. If the target is new, that folder is renamed to become
it. Otherwise it is renamed to mark it as ready, and its files are moved in one by one, with the manifest
last. If that is interrupted, the next reader or writer finishes it. A new file can be read by just those who
could read the one that it replaces.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from polars.exceptions import PolarsError

from ratesmith.errors import ConfigError, DataError, SetupError
from ratesmith.privacy import copy_access
from ratesmith.publish.export.manifest import MANIFEST, checksum, read_manifest

_WRITING = ".ratesmith-writing"
_READY = ".ratesmith-ready"
_RETIRED = ".retired"  # inside _READY: holds the manifest of the result that is being replaced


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
            copy_access(path, scratch)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def lock_on(folder: Path) -> Iterator[None]:
    """Wait for any other writer of `folder`, whoever runs it, and keep others out for the block.

    The lock is on its parent, as it may not exist yet. FileLock would leave a file among the user's own.
    """
    with ExitStack() as stack:
        with suppress(ImportError, OSError):  # Windows and some file systems cannot lock a folder
            import fcntl

            descriptor = os.open(folder.resolve().parent, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _own_files(folder: Path) -> dict[str, str]:
    """The files that an earlier run wrote here, with their checksums."""
    return read_manifest(folder)["checksums"] if (folder / MANIFEST).exists() else {}


def _parents(folder: Path, name: str) -> list[Path]:
    return [folder / parent for parent in Path(name).parents[:-1]]


def _retire(folder: Path, name: str, written: str) -> None:
    """Delete an earlier result's file if it still has the checksum `written`. If not, rename it."""
    path = folder / name
    if not path.is_file() or any(parent.is_symlink() for parent in _parents(folder, name)):
        return
    if (found := checksum(path)) == written:
        path.unlink()
    else:  # someone has edited it, so keep their work
        path.replace(path.with_stem(f"{path.stem}.edited-{found[:8]}"))
    for parent in _parents(folder, name):
        if not (folder / _READY / parent.relative_to(folder)).is_dir():  # one that is needed keeps its mode
            with suppress(OSError):
                parent.rmdir()


def _move_in(folder: Path) -> None:
    """Replace the earlier result with the files that are marked as ready, if there are any."""
    ready = folder / _READY
    if not ready.is_dir():
        return
    retired = ready / _RETIRED
    if (ready / MANIFEST).exists():
        retired.mkdir(exist_ok=True)
        if (folder / MANIFEST).exists():
            (folder / MANIFEST).replace(retired / MANIFEST)
        for name, written in _own_files(retired).items():
            _retire(folder, name, written)
        (retired / MANIFEST).unlink(missing_ok=True)
        for name in [*_own_files(ready), MANIFEST]:
            if (ready / name).exists():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (ready / name).replace(folder / name)
    shutil.rmtree(ready)


def finish_swap(folder: Path) -> None:
    """Complete a swap that was cut short, if there is one."""
    if (folder / _READY).is_dir():
        with lock_on(folder):
            _move_in(folder)


def refuse_clashes(folder: Path, names: Iterable[str], is_ours: Callable[[Path], bool]) -> None:
    """Refuse if writing these files would replace, or write through, anything of the user's."""
    remedy = "Move it, or choose another folder."
    try:
        own = _own_files(folder)
    except DataError as error:
        cause = str(error).split(". ")[0]
        raise ConfigError(f"{cause}, so it will not be replaced. {remedy}") from None
    for name in names:
        path = folder / name
        taken = [p for p in _parents(folder, name) if p.is_symlink() or (p.exists() and not p.is_dir())]
        if os.path.lexists(path) and not (path.is_file() and (name in own or is_ours(path))):
            taken.append(path)
        if taken:
            raise ConfigError(f"{taken[0]} is in the way, and is no part of an earlier result. {remedy}")


def _keep_access(folder: Path, aside: Path) -> None:
    """Give each new file the access of the one that it replaces."""
    was_open = (folder / MANIFEST).exists() and read_manifest(folder)["format_version"] < 4
    for name in (*_own_files(aside), MANIFEST):
        is_private = not (aside / name).stat().st_mode & 0o077
        if not (is_private and was_open):  # earlier formats left rows open to all, which nobody chose
            copy_access(folder / name, aside / name)


@contextmanager
def swapped_in(folder: Path, is_ours: Callable[[Path], bool]) -> Iterator[Path]:
    """Yield an empty folder to fill, manifest included. On success its files become those of `folder`."""
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with lock_on(folder):
        _move_in(folder)
        beside = folder.with_name(f".{folder.name}{_WRITING}")
        aside = folder / _WRITING if folder.exists() else beside
        for abandoned in (aside, beside):
            shutil.rmtree(abandoned, ignore_errors=True)
        try:
            aside.mkdir()
            yield aside
            if aside == beside:
                aside.rename(folder)
                return
            refuse_clashes(folder, _own_files(aside), is_ours)
            _keep_access(folder, aside)
            aside.rename(folder / _READY)
        finally:
            shutil.rmtree(aside, ignore_errors=True)
            _move_in(folder)
