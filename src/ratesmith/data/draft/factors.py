"""Draft the protected columns and the rating factors. A column that is left out has its reason."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from ratesmith.config.agreement import is_usable_name
from ratesmith.config.outline import MAX_FACTORS
from ratesmith.data.book.lookalikes import follows
from ratesmith.data.draft.claims import MONEY
from ratesmith.data.draft.cover import EXPOSURE
from ratesmith.data.draft.profile import CLAIM, Profile, combinations, share
from ratesmith.data.draft.questions import Draft, Role, names
from ratesmith.data.prepare.contract import MAX_LEVELS

_PROTECTED = Role(
    "protected",
    "the columns that must never be rated on, and that each factor is checked for tracking",
    plain=r"((driver?|dri?v|policyholder) )?(gender|sex|marital status|ethnicity|religion|nationality)( \d)?",
    hint=r"gender|sex[eo]?\b|geschlecht|geslacht|genero|sesso|salutation|\b(kon|kjonn|plec)\b"
    r"|\b(is ?)?((fe)?male|wom[ae]n|homme|femme)\b"
    r"|ethni|\brac(e|ial)\b|religi|\bfaith|disab|handicap|pregnan|\bmari(tal|ed|age)?\b|married|civil stat"
    r"|\bm ?status|nationalit|citizen|(country|place) of birth|birth ?(country|place)",
    several="Name any number, with commas between.",
)
_PROTECTED_VALUES = (
    r"(?i)^(z_)?([mf]|(fe)?male|(wo)?m[ae]n|homme|femme|hombre|mujer|m[aä]nnlich|weiblich"
    r"|mr|mrs|ms|miss|mme|mlle|herr|frau|single|married|divorced|widowed|separated)\.?$"
)
_SHORT_DATE = r"(?i)^\d{1,4}[-/. ](\d{1,2}|[a-z]{3,9})[-/. ]\d{2,4}\b|^\d{1,2}[a-z]{3}\d{2,4}\b"
_AFTER_THE_EVENT = rf"{CLAIM}|{MONEY}|prem|lapse|cancel|^(policy )?status$|^frequency$|severity"
_CODE = r"code|\bzip|region|zone|district|territory|area|type|channel|brand|make|class|occupation"

# These are judgements.
_FEWEST_ROWS = 20  # with claims and without, for a column to be seen to give them away
_GROWS_WITH, _ROWS_RANKED = 0.5, 20_000  # a rank correlation, and the rows on which it is measured


def _may_be_protected(column: Profile) -> bool:
    if column.named(_PROTECTED.hint):
        return True
    stated = column.spelled.filter(column.spelled.str.contains(_PROTECTED_VALUES))
    return stated.n_unique() > 1 and len(stated) > column.spelled.count() / 2


def _gives_claims_away(column: Profile, outcome: Profile) -> bool:
    """Whether it has one value wherever there is no claim."""
    without = column.values.filter(outcome.amounts == 0)
    return min(len(without), len(column.values) - len(without)) >= _FEWEST_ROWS and without.n_unique() == 1


def _grows_with(column: Profile, measure: Profile) -> bool:
    """In cells, any peril's counts and costs grow with the exposure, and so with the other claims."""
    rows = pl.DataFrame({"a": column.amounts, "b": measure.amounts})
    rows = rows.gather_every(1 + rows.height // _ROWS_RANKED)
    return column.kind == "number" and rows.select(pl.corr("a", "b", method="spearman")).item() > _GROWS_WITH


def _objection(
    column: Profile, outcome: Profile | None, exposure: Profile | None, period: Profile | None
) -> str:
    """Why a column is no factor unless the user says so, or nothing."""
    if _PROTECTED.names(column):
        return "it could be protected"
    if column.values.n_unique() < 2:
        return "it has one value"
    is_a_short_date = share(column.spelled.str.contains(_SHORT_DATE)) > 0.5
    if column.kind == "date" or is_a_short_date or column.named(r"\bdate\b"):
        return "a date: derive an age from it"
    numbers_rows = not column.repeats and column.whole_between(0, float("inf"))
    if numbers_rows or column.may_identify or (column.kind == "text" and column.levels > MAX_LEVELS):
        return "it could be an identifier"
    if column.may_be_a_period or (period and follows(column.values, period.values)):
        return "it could be a period"
    if column.named(f"{EXPOSURE.hint}|offset") or (exposure and follows(column.values, exposure.values)):
        return "it could be a measure of exposure"
    if column.named(_AFTER_THE_EVENT) and not column.named("claims? free|no claims? (bonus|discount|years)"):
        return "by its name, it may not be known at quote"
    grows = any(_grows_with(column, measure) for measure in (outcome, exposure) if measure)
    if column.looks_like_claims or grows or (outcome and _gives_claims_away(column, outcome)):
        return "by its values, it could be a count or a cost of claims"
    return ""


def _is_a_code(column: Profile, period: Profile | None) -> bool:
    """Whether numbers are labels: a flag's, those named as codes, or those that have one row a period."""
    rows = len(column.values)
    labels_rows = period and column.levels <= rows / 2 and combinations(column, period) == rows
    return column.levels <= 2 or (column.whole_between(0, 1e9) and bool(column.named(_CODE) or labels_rows))


def _usable_name(draft: Draft, column: Profile) -> str:
    first = next(name for name in names(draft.policies) if name.casefold() == column.name.casefold())
    if is_usable_name(column.name) and first == column.name:
        return column.name
    return draft.derive(re.sub(r"\W+", "_", column.name).strip("_")[:50] or "factor", {"from": column.name})


def _draft_protected(draft: Draft) -> None:
    candidates = list(filter(_may_be_protected, draft.free()))
    question = replace(_PROTECTED, choices=names(candidates), others=names(draft.policies))
    answer = draft.answer(question, names(candidates) if all(map(_PROTECTED.names, candidates)) else None)
    if answer is None:
        draft.leave_open(question)
    elif answer:
        protected = [_usable_name(draft, column) for column in draft.take(answer, draft.policies)]
        draft.set(question.key, protected, "never rated on. Check the list against your own law")


def draft_factors(
    draft: Draft,
    chosen: Sequence[Profile],
    outcome: Profile | None,
    exposure: Profile | None,
    period: Profile | None,
) -> None:
    """Draft the `chosen` factors, or if none is, every free column to which there is no objection.

    While a role is open, any column could be the one that fills it, so none is made a factor.
    """
    _draft_protected(draft)
    is_off = bool(chosen) or any(isinstance(question, Role) for question in draft.open)
    reasons = dict.fromkeys(chosen, "") | {c: _objection(c, outcome, exposure, period) for c in draft.free()}
    for number, column in enumerate(sorted(reasons, key=lambda column: bool(reasons[column])), 1):
        if reason := reasons[column] or ("there is no room for more" if number > MAX_FACTORS else ""):
            draft.left_out[column.name] = reason
        setting = {
            "type": "categorical" if column.kind != "number" or _is_a_code(column, period) else "numeric"
        }
        name = column.name if reason else _usable_name(draft, column)
        off = column not in chosen and (is_off or bool(reason))
        draft.page.write("factors", name, setting, reason or f"{column.levels:,} values", off=off)
