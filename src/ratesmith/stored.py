"""JSON files that carry the version of their format."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ratesmith.errors import DataError


def write_versioned(path: Path, version: int, content: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"format_version": version, **content}, indent=1, ensure_ascii=False)
    path.write_text(text + "\n", encoding="utf-8")


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """The file's content, provided that its format is no newer than `newest`."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = int(content["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"Cannot read {path}: {error}. Give a folder that ratesmith wrote, whole.") from None
    if version > newest:
        raise DataError(
            f"{path} has format {version}, and this release reads up to {newest}. Upgrade ratesmith."
        )
    return content
