"""JSON files that carry the version of their format."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ratesmith.errors import DataError

FORMAT_VERSION = 4  # of all that is stored. store/migrations.py says how the earlier ones differ


def write_versioned(path: Path, content: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, ensure_ascii=False)
    path.write_text(text + "\n", encoding="utf-8")


def read_versioned(path: Path) -> dict[str, Any]:
    """The file's content, provided that its format is no newer than today's."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = int(content["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"Cannot read {path}: {error}. Give a folder that ratesmith wrote, whole.") from None
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade ratesmith."
        )
    return content
