"""The config that edits are saved in. Its comments, its layout and others' changes are all kept."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import yaml

from ratesmith.config import Config, dump_config, load_config
from ratesmith.config.load import read_text
from ratesmith.editor import yaml_text
from ratesmith.editor.edits import RENEWAL_KEYS, Edit, edited
from ratesmith.errors import ConfigError
from ratesmith.publish.wording import printable
from ratesmith.publish.writing import replacing
from ratesmith.study.amending import amended_config

_OVERRIDES = ("tariff", "overrides")


class ChangedOnDiskError(ConfigError):
    """Someone else has changed the config since the editor read it."""


def _with_edits(text: str, before: Config, edits: Sequence[Edit]) -> str:
    after = edited(before, edits)
    kept = {id(override) for override in after.tariff.overrides}
    old = {id(o) for o in before.tariff.overrides}
    if new := [o.model_dump(exclude_unset=True) for o in after.tariff.overrides if id(o) not in old]:
        text = yaml_text.append(text, _OVERRIDES, new)
    if gone := [place for place, override in enumerate(before.tariff.overrides) if id(override) not in kept]:
        text = yaml_text.remove(text, _OVERRIDES, gone)
    for key in dict.fromkeys(key for edit in edits for key in edit.premium):
        renewal = after.premium.renewal if after.premium else None
        if key not in RENEWAL_KEYS:
            text = yaml_text.put(text, ["premium", key], getattr(after.premium, key))
        elif renewal:
            text = yaml_text.put(text, ["premium", "renewal", key], getattr(renewal, key))
        else:
            text = yaml_text.put(text, ["premium", "renewal"], None)
    # An override holds its own reason. Any other edit's has nowhere to go but a comment.
    for edit in (edit for edit in edits if not edit.adds):
        note = f"{datetime.now(UTC).date()}, {edit.author}: {edit.title}. {edit.reason}"
        text += f"# {printable(note)}\n"
    return text


@dataclass(frozen=True)
class ConfigFile:
    """A config's file, its bytes when it was read, and what they mean. A new one has no bytes yet."""

    path: Path
    content: bytes | None
    config: Config
    stored: Config  # that of the result which is being edited

    @classmethod
    def read(cls, path: Path, stored: Config) -> ConfigFile:
        if not path.exists():
            return cls(path, None, stored, stored)
        config = amended_config(load_config(path), stored, "the result")
        return cls(path, path.read_bytes(), config, stored)

    def require_unchanged(self) -> None:
        if (self.path.read_bytes() if self.path.exists() else None) != self.content:
            raise ChangedOnDiskError(
                f"{self.path.name} has changed on disk, and was left as it is. Reload it, which keeps your "
                "edits on top, and try again."
            )

    def saved(self, edits: Sequence[Edit]) -> ConfigFile:
        """Write the edits into the file, if it then means just what the page showed."""
        self.require_unchanged()
        text = read_text(self.path) if self.content else dump_config(self.config)
        ending = "\r\n" if "\r\n" in text else "\n"
        encoding = "utf-8-sig" if (self.content or b"").startswith(codecs.BOM_UTF8) else "utf-8"
        with replacing(self.path) as scratch:
            try:
                text = _with_edits(text.replace("\r\n", "\n").removesuffix("\n") + "\n", self.config, edits)
                scratch.write_text(text, encoding, newline=ending)
                written, wanted = self.read(scratch, self.stored).config, edited(self.config, edits)
                is_faithful = written.model_dump(mode="json") == wanted.model_dump(mode="json")
            except (yaml.YAMLError, ConfigError, LookupError, ValueError):
                is_faithful = False
            if not is_faithful:
                raise ConfigError(
                    f"The edits cannot be written into {self.path.name}, which was left as it is. Write its "
                    "`tariff` and `premium` out in full, with no alias or merge, then reload it."
                )
        return self.read(self.path, self.stored)
