"""Draft a commented config from a user's own file."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ratesmith.book.contract import MAX_LEVELS
from ratesmith.book.values import as_year
from ratesmith.config.agreement import is_usable_name
from ratesmith.config.data import Data
from ratesmith.config.outline import MAX_FACTORS
from ratesmith.errors import ConfigError, DataError
from ratesmith.ingest import profile
from ratesmith.ingest.opening import open_table
from ratesmith.ingest.profile import Profile
from ratesmith.ingest.reading import drop_padding

_PROTECTED = r"\b(gender|sex|ethnic\w*|race|religion|disab\w*|nationality)\b"
_AFTER_THE_EVENT = (
    r"claim|\bclm|incurred|\bloss|\bpaid|reserve|prem|lapse|cancel|^status$|policy status|frequency$|severity"
)
_KNOWN_AT_QUOTE = r"claims? free|no claims|pay"
_CODE = r"code|\bzip|region|zone|district|territory|area|type|channel|brand|make|class|occupation"


def _quoted(text: str) -> str:
    is_plain = re.fullmatch(r"[^\W\d]\w*", text) and text.lower() != "null"
    return text if is_plain else json.dumps(text, ensure_ascii=not text.isprintable())


@dataclass
class _Draft:
    """The lines of each section, and the columns that are spoken for."""

    free: list[Profile]
    taken: set[str]
    sections: dict[str, list[str]] = field(default_factory=dict)

    def add(self, section: str, line: str) -> None:
        self.sections.setdefault(section, []).append(line)

    def assign(self, role: str, column: Profile | None, note: str = "") -> None:
        if column is not None:
            self.add("columns", f"{role}: {_quoted(column.name)}{note}")
            self.free = [other for other in self.free if other is not column]

    def derive(self, name: str, rule: str) -> str:
        while name.casefold() in self.taken:
            name += "_2"
        self.taken.add(name.casefold())
        self.add("derived", f"{name}: {{{rule}}}")
        return name


def _draft_exposure(draft: _Draft, start: Profile | None, end: Profile | None) -> None:
    exposure = profile.guess_exposure(draft.free)
    if exposure is not None and exposure.named("days|months"):
        units = 365.25 if exposure.named("days") else 12
        name = draft.derive("exposure_years", f"from: {_quoted(exposure.name)}, divide: {units}")
        draft.free.remove(exposure)
        draft.add("columns", f"exposure: {name}")
    elif exposure is not None:
        draft.assign("exposure", exposure, " # in years")
    elif start is not None and end is not None:
        name = draft.derive("exposure_years", f"years_between: [{_quoted(start.name)}, {_quoted(end.name)}]")
        draft.add("columns", f"exposure: {name}")
    else:
        draft.add("columns", "exposure: # FILL IN: the column of years on risk")


def _draft_outcomes(draft: _Draft, claims: Sequence[Profile] | None) -> Profile | None:
    count = profile.guess_count(draft.free)
    draft.assign("claim_count", count)
    if count is None:
        hint = (
            "claim_count # counted from the claims file"
            if claims
            else "# FILL IN: the column of claim counts"
        )
        draft.add("columns", f"claim_count: {hint}")
    cost = profile.guess_cost(claims or draft.free)
    draft.assign("incurred", cost, " # without it, only frequency is modelled")
    if cost is None:
        draft.add("columns", "# incurred: cost # name the column of claim costs to model severity too")
    return count


def _draft_period(draft: _Draft, start: Profile | None) -> None:
    period = profile.guess_year(draft.free) or start
    years = as_year(period.values).drop_nulls().unique().sort().to_list() if period else []
    if period is None or len(years) < 2:
        draft.add("columns", "# period: year # with two years or more, results are tested out of time")
        return
    draft.assign("period", period)
    source = "year_of" if period.kind == "date" else "from"
    trend = draft.derive("trend", f"{source}: {_quoted(period.name)}, centre: {years[len(years) // 2]}")
    draft.add("factors", f"{trend}: {{type: numeric, control: true}} # modelled, but not exported")
    buffer, least = (1, 2) if len(years) > 4 else (0, 2) if len(years) == 4 else (0, 1)
    draft.add("validation", f"ibnr_buffer: {buffer} # years between training and test, while claims develop")
    draft.add(
        "validation", f"min_train_periods: {least} # the book has {len(years)}: {years[0]} to {years[-1]}"
    )


def _objection(column: Profile, count: Profile | None) -> str | None:
    """Why a column should not be a factor until the user says so."""
    if column.levels < 2:
        return "it has one value, or none"
    if column.kind == "date":
        return "a date: derive an age or a year from it"
    if column.named(_AFTER_THE_EVENT, unless=_KNOWN_AT_QUOTE):
        return "it may not be known at quote"
    if count is not None and (claimed := count.values > 0).sum() >= 5:
        without, having = column.values.filter(~claimed), column.values.filter(claimed)
        if (
            len(without) >= 20
            and without.n_unique() == 1
            and having.ne_missing(without[0]).sum() > len(having) / 2
        ):
            return "it gives away which policies claimed"
    distinct = column.levels > max(50, 0.9 * column.values.count())
    numbered = (
        column.named(r"\b(id|no|nb|number|ref|key|index)$|^column \d+$|^unnamed") and column.levels > 50
    )
    if numbered or (column.kind == "text" and (distinct or column.levels > MAX_LEVELS)):
        return "it looks like an identifier"
    return None


def _draft_factors(draft: _Draft, count: Profile | None, start: Profile | None) -> None:
    if start is not None and (birth := profile.guess_birth(draft.free)):
        age = draft.derive(
            "age", f"years_between: [{_quoted(birth.name)}, {_quoted(start.name)}], floor: true"
        )
        draft.add("factors", f"{age}: {{type: numeric}}")
        draft.free.remove(birth)
    left_out, seen = [], set()
    for column in draft.free:
        is_code = column.levels <= 2 or (column.named(_CODE) and column.whole_between(0, 1e9))
        numeric = column.kind == "number" and not is_code
        setting = f"{{type: {'numeric' if numeric else 'categorical'}}}"
        full = len(draft.sections.get("factors", [])) >= MAX_FACTORS
        if objection := "there is no room for more" if full else _objection(column, count):
            left_out.append(f"# {_quoted(column.name)}: {setting} # {objection}")
            continue
        name = _quoted(column.name)
        if not is_usable_name(column.name) or column.name.casefold() in seen:
            name = draft.derive(re.sub(r"\W+", "_", column.name).strip("_")[:50] or "factor", f"from: {name}")
        seen.add(column.name.casefold())
        if column.named(_PROTECTED):
            draft.add("protected", f"- {name} # never modelled: factors are checked for tracking it")
        elif numeric:
            numbers = column.values.drop_nulls().to_numpy()
            draft.add("factors", f"{name}: {setting} # {numbers.min():g} to {numbers.max():g}")
        else:
            draft.add("factors", f"{name}: {setting} # {column.levels:,} levels")
    for line in left_out:
        draft.add("factors", line)


def _draft_claim_keys(draft: _Draft, policies: Sequence[Profile], claims: Sequence[Profile]) -> None:
    outcomes = (profile.guess_cost(policies), profile.guess_count(policies))
    theirs = {column.name.casefold() for column in claims}
    shared = [column for column in policies if column.name.casefold() in theirs and column not in outcomes]
    keys = ", ".join(_quoted(column.name) for column in shared)
    draft.add("data", f"claims: {{keys: [{keys}]}} # the columns that tie a claim to one policy row")


def _profiles(path: Path, settings: Data) -> list[Profile]:
    table = drop_padding(open_table(path, (), settings, settings.sheet))
    if table.rows.is_empty():
        raise DataError(f"{path.name} has no rows. Check that it is the right file.")
    return profile.profile_table(table)


def draft_config(path: Path, claims_path: Path | None = None, encoding: str | None = None) -> str:
    """YAML for a first run. Roles are guessed from names and values; one that cannot be says FILL IN."""
    try:
        settings = Data.model_validate({"encoding": encoding})
    except ValueError:
        raise ConfigError(f"{encoding!r} is not an encoding. Name one such as cp1252.") from None
    columns = _profiles(path, settings)
    claims = _profiles(claims_path, settings) if claims_path else None
    draft = _Draft(list(columns), {column.name.casefold() for column in columns})
    start, end = profile.guess_term(columns)
    draft.assign("policy_id", profile.guess_policy_id(columns))
    _draft_period(draft, start)
    _draft_exposure(draft, start, end)
    _draft_factors(draft, _draft_outcomes(draft, claims), start)
    draft.add("data", "on_invalid: stop # or quarantine, to set faulty rows aside and go on")
    if claims:
        _draft_claim_keys(draft, columns, claims)
    if settings.encoding:
        draft.add("data", f"encoding: {settings.encoding}")
    for key, kind in (("decimal", "number"), ("dates", "date")):
        readings = {column.reading for column in columns if column.kind == kind} - {None}
        if len(readings) == 1 and readings != {"point"}:
            draft.add("data", f"{key}: {readings.pop()}")
    draft.add("tuning", "trials: 0 # quick, with good fixed parameters; 20 searches for better")
    notes = {"columns": " # role: your column", "factors": " # a numeric one may take bands: [25, 40, 70]"}
    name = re.sub(r"\W+", "_", path.name.split(".")[0])[:100].strip("_") or "motor"
    lines = ["# A draft: the roles and types below are guesses, so check each one.", f"name: {_quoted(name)}"]
    for section in ("columns", "data", "derived", "factors", "protected", "validation", "tuning"):
        if section in draft.sections:
            lines += [
                "",
                f"{section}:{notes.get(section, '')}",
                *(f"  {line}" for line in draft.sections[section]),
            ]
    return "\n".join(lines) + "\n"
