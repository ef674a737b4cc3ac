"""Turn a YAML file, or a mapping, into a Config."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from ratesmith.config.model import Config
from ratesmith.errors import ConfigError


def load_config(source: str | Path | Mapping[str, Any] | Config) -> Config:
    """Read and check a config, reporting every fault in one error."""
    if isinstance(source, Config):
        return source
    settings = source if isinstance(source, Mapping) else yaml.safe_load(Path(source).read_text())
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        raise ConfigError(str(error)) from None


def dump_config(config: Config) -> str:
    """YAML that loads back as an equal config."""
    return yaml.safe_dump(config.model_dump(mode="json", by_alias=True), sort_keys=False, allow_unicode=True)
