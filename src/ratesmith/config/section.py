"""What every part of the config has in common."""

from __future__ import annotations

import difflib
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

REQUIRED = ...  # in place of a default
_MOST_CHOICES = 20  # listed in a message; a judgement of what can be read at a glance

# A whole number written with decimals, such as 7.0. It leaves out 7.000, which is 7,000 in much of Europe.
WHOLE_CODE = r"^(0|-?[1-9][0-9]*)\.(?:00?|0{4,})$"
RESPELLED = {
    **{spelling: word for word in ("true", "false") for spelling in (word.title(), word.upper())},
    # The tariff gives these labels a meaning of its own.
    "(other)": "[other]",
    "(base)": "[base]",
}


def _spell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value) if isinstance(value, int | float) else value


Text = Annotated[str, BeforeValidator(_spell, json_schema_input_type=str | float | bool)]
"""A name or a level. A number or a boolean is spelled as it would be in a categorical column."""


def spell_level(text: str) -> str:
    """A level from the config, spelled as the same text in a categorical column would be."""
    text = re.sub(WHOLE_CODE, r"\1", unicodedata.normalize("NFC", text).replace("\xa0", " ").strip())
    return text if text.startswith("(") else RESPELLED.get(text, text)


Level = Annotated[Text, AfterValidator(spell_level)]
"""Text that must match a value in the data."""


def from_its_folder(name: str | None, info: ValidationInfo) -> str | None:
    """A path made absolute, if the config came from a file. The context is then that file's folder."""
    return str((info.context / Path(name).expanduser()).absolute()) if name and info.context else name


File = Annotated[str | None, AfterValidator(from_its_folder)]


def number(value: Any) -> float:
    """The value as a finite number, or else NaN."""
    try:
        return float(value) if math.isfinite(float(value)) and not isinstance(value, bool) else math.nan
    except (TypeError, ValueError):
        return math.nan


def fold_name(name: str) -> str:
    """A column's name in a form for matching, which ignores case and treats spaces and underscores alike."""
    return re.sub(r"[\s_\ufeff]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def name_words(name: str) -> str:
    """A column's name as lower-case words without accents, with spaces between.

    >>> name_words("IDClaim_Réf2"), name_words("IDpol"), name_words("drv_sex1")
    ('id claim ref 2', 'id pol', 'drv sex 1')
    """
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    breaks = r"[\W_]+|(?<=[a-z])(?=[A-Z0-9])|(?<=[A-Z])(?=[A-Z][a-z]|[0-9])"
    plain = re.sub("^ID(?=[a-z])", "id ", plain)
    return " ".join(re.sub(breaks, " ", plain).lower().split())


def nearest(name: str, known: list[str]) -> str:
    """A sentence that offers the likeliest intended name, or else lists the choices."""
    folded = {candidate.casefold(): candidate for candidate in known}
    begun = [candidate for candidate in folded if len(name) > 2 and candidate.startswith(name.casefold())]
    if close := difflib.get_close_matches(name.casefold(), folded, n=1) or begun:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {', '.join(known[:_MOST_CHOICES])}{', ...' if len(known) > _MOST_CHOICES else ''}."


def setting(default: Any, description: str, **limits: Any) -> Any:
    """A key of the config. The manual and the JSON schema both take its `description` from here."""
    return Field(default, description=description, **limits)


class Section(BaseModel):
    """A frozen block of settings that refuses keys it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    short_form: ClassVar[tuple[str, ...]] = ()  # the JSON types that may be written in place of the block

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        schema = handler(core_schema)
        block = handler.resolve_ref_schema(schema)
        block["type"] = ["object", "null", *cls.short_form]
        return schema

    def changed(self, **changes: Any) -> Self:
        """A copy with other values, which are not checked."""
        return self.model_copy(update=changes)

    def defaulting(self, **defaults: Any) -> Self:
        """A copy with these values for the keys that were left out."""
        unset = {k: v for k, v in defaults.items() if self.leaves_out(k)}
        return self.settled(**unset)

    def settled(self, **values: Any) -> Self:
        """As `changed`, but a key that was left out still counts as left out."""
        copy = self.model_copy(update=values)
        copy.model_fields_set.difference_update([key for key in values if self.leaves_out(key)])
        return copy

    def leaves_out(self, key: str) -> bool:
        return key not in self.model_fields_set or getattr(self, key) is None

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _empty_block_means_defaults(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return {} if data is None else data
        # A key with nothing under it is what is left when a block's lines are commented out.
        blocks = [name for name, field in cls.model_fields.items() if field.default in ({}, ())]
        return {key: value for key, value in data.items() if value is not None or key not in blocks}


def sections_in(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for inner in get_args(annotation):
        yield from sections_in(inner)
