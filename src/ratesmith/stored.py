"""JSON files that carry the version of their format."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ratesmith.errors import DataError

FORMAT_VERSION = 4  # of all that is stored. store/migrations.py says how the earlier ones differ

# What a key stands for in a file from before it was added. These are here, and not among the other
# migrations, because the GBMs open their own files and may not import the store.
_ADDED_KEYS: dict[str, dict[str, Any]] = {
    "model.json": {"null_flags": (), "spellings": {}},
    "models.json": {"loadings": {}, "projection": None, "parameters": {}, "tweedie_power": None},
    "served.json": {"peril": "", "premium": None, "refer": None},
    "state.json": {"loadings": {}},
}
_ADDED_TO_A_PROJECTION = {
    "past": {"frequency": (), "severity": ()},
    "shifts": (),
    "cap": None,
    "large_losses": 0.0,
    "load": 0.0,
    "average": None,
    "lesser": {},
}


def write_versioned(path: Path, content: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, ensure_ascii=False)
    path.write_text(text + "\n", encoding="utf-8")


def read_versioned(path: Path) -> dict[str, Any]:
    """The file's content in today's format. A newer one is refused."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = int(content["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"Cannot read {path}: {error}. Give a folder that ratesmith wrote, whole.") from None
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade ratesmith."
        )
    if content.get("projection"):
        content["projection"] = _ADDED_TO_A_PROJECTION | content["projection"]
    return _ADDED_KEYS[path.name] | content
