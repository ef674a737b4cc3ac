"""The config's JSON schema, from which a text editor completes and checks a config as it is typed."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path

from ratesmith.config import Config

SCHEMA_FILE = "ratesmith.schema.json"
SCHEMA_LINE = f"# yaml-language-server: $schema={SCHEMA_FILE}"  # which points an editor to it
_TITLE = "ratesmith config"


def schema_text() -> str:
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **Config.model_json_schema()}
    return json.dumps(schema | {"title": _TITLE}, indent=1) + "\n"


def write_schema_beside(config: Path) -> None:
    """Put the schema in a config's folder, unless a file of the user's has its name. It is only a help."""
    path = config.with_name(SCHEMA_FILE)
    with suppress(OSError, ValueError):
        if not path.exists() or f'"title": "{_TITLE}"' in path.read_text(encoding="utf-8"):
            path.write_text(schema_text(), encoding="utf-8")
