"""Draft the rating factors, leaving out each column that must not be one, with the reason."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ratesmith.config.agreement import is_usable_name
from ratesmith.config.outline import MAX_FACTORS
from ratesmith.data.book.lookalikes import follows
from ratesmith.data.draft.cover import EXPOSURE
from ratesmith.data.draft.money import RESERVE
from ratesmith.data.draft.outcomes import MONEY
from ratesmith.data.draft.page import Draft, listed, quoted
from ratesmith.data.draft.profile import IDENTIFIER, Profile, named, share
from ratesmith.data.draft.timing import NOT_THE_TERM, PERIOD_WORDS, is_period_label
from ratesmith.data.prepare.contract import MAX_LEVELS

_PROTECTED = (
    r"gender|(?<!\bes)(?<!\bsus)(?<!\bwes)(?<!middle)sex|geschlecht|geslacht|genero|sesso|salutation"
    r"|\b(is ?)?((fe)?male|wom[ae]n|homme|femme|kon|kjonn|plec)\b|^(is )?m[ae]n$"
    r"|ethni|\brac(e|ial)\b|religi|\bfaith|disab|handicap|pregnan"
    r"|\bmari(tal|ed|age)?\b|married|\bm ?status|civil stat"
    r"|nationalit|citizen|(country|place) of birth|birth ?(country|place)"
)
_PROTECTED_VALUES = re.compile(
    r"[mf]|(fe)?male|(wo)?m[ae]n|homme|femme|hombre|mujer|m[aä]nnlich|weiblich"
    r"|mr|mrs|ms|miss|mme|mlle|herr|frau|single|married|divorced|widowed|separated"
)
_UNSTATED = {"u", "x", "unknown", "other", "na", "n/a", "dr", "mx", "company"}
_BIRTH = r"birth|\bdob\b|\byob\b|\bborn\b|naissance|geburt"
_SHORT_DATE = r"(?i)^\d{1,4}[-/. ](\d{1,2}|[a-z]{3,9})[-/. ]\d{2,4}\b|^\d{1,2}[a-z]{3}\d{2,4}\b"
_AFTER_THE_EVENT = (
    rf"claim|clm|incurred|\bloss|\bpaid|{RESERVE}|recover(y|ies|ed)|prem|lapse|cancel|^status$|policy status"
    r"|frequency$|severity|sinist|siniest|schaden|trans\w* type"
)
_KNOWN_AT_QUOTE = r"claims? free|no claims|pay\w* freq"
_PERIL = r"\b(glass|windscreen|theft|fire|tpl|tppd|tpbi|bi|pd|injury|damage|liability|storm|flood|water)\b"
_CODE = r"code|\bzip|region|zone|district|territory|area|type|channel|brand|make|class|occupation"
_COORDINATES = (r"\blat(itude)?\b", r"\b(long?|lng|longitude)\b")

# These are judgements.
_MANY_LEVELS, _NEARLY_UNIQUE = 50, 0.9  # an identifier has both
_MOSTLY_NIL = 0.7  # as a peril's count or cost is
_FEWEST_CLAIMED, _FEWEST_UNCLAIMED = 5, 20  # rows, for a column to be seen to give the claims away


def _is_protected(column: Profile) -> bool:
    if column.named(_PROTECTED):
        return True
    few = column.kind == "text" and column.levels < _MANY_LEVELS
    # Some files put a mark before the base level, as in z_F.
    levels = (
        {level.lower().strip(".").removeprefix("z_") for level in column.values.drop_nulls().unique()}
        if few
        else set()
    )
    stated = levels - _UNSTATED
    return len(stated) > 1 and all(map(_PROTECTED_VALUES.fullmatch, stated))


def _gives_claims_away(column: Profile, count: Profile) -> bool:
    """Whether it has one value wherever there is no claim, and others where there is."""
    claimed = count.values > 0
    without, having = column.values.filter(~claimed), column.values.filter(claimed)
    if len(having) < _FEWEST_CLAIMED or len(without) < _FEWEST_UNCLAIMED or without.n_unique() > 1:
        return False
    return having.ne_missing(without[0]).sum() >= _FEWEST_CLAIMED


def _is_another_peril(column: Profile) -> bool:
    is_nil = column.kind == "number" and (column.amounts == 0).mean() >= _MOSTLY_NIL
    return is_nil and column.named(
        f"{_PERIL}|{MONEY}", "cover|option|excess|deduct|limit|insured|alarm|has|zone"
    )


def _objection(column: Profile, count: Profile | None, measures: Sequence[Profile]) -> str | None:
    """Why a column should not be a factor until the user says so. `measures` are exposure and the period."""
    if column.values.n_unique() < 2:
        return "it has one value, or none"
    if column.is_row_number:
        return "it numbers the rows"
    written_as_dates = column.kind == "text" and share(column.values.str.contains(_SHORT_DATE)) > 0.5
    if column.kind == "date" or written_as_dates or column.named(rf"\b(date|dt)\b|{_BIRTH}", _PROTECTED):
        return "a date: derive an age or a year from it"
    is_calendar = column.whole_between(1950, 2100) or column.named(r"(^| )(month|quarter|qtr|period)$")
    if not column.named(NOT_THE_TERM) and (
        is_period_label(column) or (is_calendar and column.named(PERIOD_WORDS))
    ):
        return "a period: next year's is not in the data"
    if column.named(rf"{EXPOSURE}|offset|^written"):
        return "a measure of exposure"
    if column.named(_AFTER_THE_EVENT, unless=_KNOWN_AT_QUOTE):
        return "it may not be known at quote"
    if _is_another_peril(column):
        return "it looks like a count or a cost of claims"
    if count is not None and _gives_claims_away(column, count):
        return "it gives away which policies claimed"
    if followed := next((other for other in measures if follows(column.values, other.values)), None):
        return f"it follows from {quoted(followed)}"
    distinct = column.levels > max(_MANY_LEVELS, _NEARLY_UNIQUE * column.values.count())
    numbered = column.named(IDENTIFIER) and column.levels > _MANY_LEVELS
    if numbered or (column.kind == "text" and (distinct or column.levels > MAX_LEVELS)):
        return "it looks like an identifier"
    return None


def _locations(draft: Draft) -> dict[str, str]:
    """The setting that puts a column on the map, if it decides a latitude and a longitude that are free."""
    degrees = [named(draft.free, "number", words) for words in _COORDINATES]
    if any(len(found) != 1 for found in degrees):
        return {}
    pair = [found[0] for found in degrees]
    places = [c for c in draft.free if c not in pair and all(follows(d.values, c.spelled) for d in pair)]
    if not places:
        return {}
    draft.use(*pair)
    return {min(places, key=lambda column: column.levels).name: f", location: {listed(pair)}"}


def draft_factors(
    draft: Draft, count: Profile | None, start: Profile | None, measures: Sequence[Profile]
) -> None:
    """Draft each free column as a factor, as protected, or as a comment that says why it is neither."""
    births = named(draft.free, "date", _BIRTH)
    if start is not None and births:
        age = draft.derive("age", f"years_between: {listed([births[0], start])}, floor: true")
        draft.add("factors", f"{age}: {{type: numeric}}")
        draft.use(births[0])
    left_out, seen, locations = [], set(), _locations(draft)
    for column in draft.free:
        is_code = column.levels <= 2 or (column.named(_CODE) and column.whole_between(0, 1e9))
        numeric = column.kind == "number" and not is_code and column.name not in locations
        setting = f"{{type: {'numeric' if numeric else 'categorical'}{locations.get(column.name, '')}}}"
        full = len(draft.sections.get("factors", [])) >= MAX_FACTORS
        if objection := "there is no room for more" if full else _objection(column, count, measures):
            left_out.append(f"# {quoted(column)}: {setting} # {objection}")
            continue
        name = column.name
        if not is_usable_name(name) or name.casefold() in seen:
            name = draft.derive(
                re.sub(r"\W+", "_", name).strip("_")[:50] or "factor", f"from: {quoted(name)}"
            )
        seen.add(column.name.casefold())
        if _is_protected(column):
            draft.add("protected", f"- {quoted(name)} # never modelled: factors are checked for tracking it")
        elif numeric:
            numbers = column.values.drop_nulls().to_numpy()
            draft.add("factors", f"{quoted(name)}: {setting} # {numbers.min():g} to {numbers.max():g}")
        else:
            draft.add("factors", f"{quoted(name)}: {setting} # {column.levels:,} levels")
    for line in left_out:
        draft.add("factors", line)
