"""Who may read a file. One that holds policies' rows is its owner's alone, until the owner shares it."""

from __future__ import annotations

import os
import stat
from pathlib import Path

from ratesmith.errors import SetupError


def private_file(path: Path) -> Path:
    """Make an empty file that only its owner can read, to be written next. One that is there is left."""
    path.touch(mode=0o600)
    return path


def private_folder(path: Path, like: Path | None = None) -> None:
    """If there is no such folder, make it for its owner alone, or for whoever can enter `like`."""
    if not path.exists():
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if like:
            copy_access(like, path)


def is_closed(folder: Path) -> bool:
    return folder.exists() and not os.access(folder, os.R_OK | os.X_OK)


def require_access(folder: Path | None) -> None:
    """Refuse a folder of rows that is another user's."""
    if folder and is_closed(folder):
        raise SetupError(
            f"{folder} holds policies' rows, and you may not read it. Ask its owner to share it."
        )


def copy_access(source: Path, target: Path) -> None:
    """Give `target` the group and the mode of `source`, if that exists."""
    if not source.exists():
        return
    wanted = source.stat()
    mode = stat.S_IMODE(wanted.st_mode)
    if target.stat().st_gid != wanted.st_gid:
        try:
            os.chown(target, -1, wanted.st_gid)
        except PermissionError:  # what one group was allowed must not pass to another
            mode &= ~stat.S_IRWXG
    if stat.S_IMODE(target.stat().st_mode) != mode:  # a Volume, for one, has no modes to set
        target.chmod(mode)
