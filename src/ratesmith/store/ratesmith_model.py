"""What MLflow imports to load a registered model. A copy lies beside each, so it must stand alone.

A model is one archive, because the registry makes several calls for each file. It holds the folder `model`,
and the source of the ratesmith that saved it.
"""

from __future__ import annotations

import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any
from zipfile import ZipFile

FOLDER = "model"
FITTED = "fitted"  # inside it, the folder of a GBM's boosters


def unpack(archive: Path, into: Path) -> Path:
    """Take the model's own folder out of an archive, and return it."""
    with ZipFile(archive) as packed:
        packed.extractall(into, [name for name in packed.namelist() if name.startswith(f"{FOLDER}/")])
    return into / FOLDER


def _load_pyfunc(archive: str) -> Any:
    """Load a model with its own copy of ratesmith, unless this process has imported one already."""
    if "ratesmith" not in sys.modules:
        sys.path.insert(0, archive)
    with tempfile.TemporaryDirectory() as scratch:
        return import_module("ratesmith.tasks.served")._load_pyfunc(unpack(Path(archive), Path(scratch)))
