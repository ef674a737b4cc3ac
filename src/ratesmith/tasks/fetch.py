"""Put what the editor needs of a version on a Volume, for `ratesmith fetch` to download."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

from ratesmith.publish.writing import writing_to
from ratesmith.store.editing_pack import write_editing_pack
from ratesmith.store.workspace import Workspace


def fetch(workspace: Workspace, version: int, root: Path) -> Path:
    """Write one archive under `root`, in place of any earlier one of this version, and return its path."""
    target = root / f"v{version:d}.zip"
    with writing_to(target), tempfile.TemporaryDirectory() as scratch:
        write_editing_pack(workspace, version, folder := Path(scratch) / "pack")
        shutil.copyfile(
            shutil.make_archive(str(folder), "zip", folder), target
        )  # a Volume takes no random writes
    return target
