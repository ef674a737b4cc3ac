"""Draft the period: which column gives it, how long it is, and how the folds use it."""

from __future__ import annotations

import polars as pl

from ratesmith.data.book.periods import Grain, Period, span
from ratesmith.data.draft.profile import NEARLY_ALL, Profile
from ratesmith.data.draft.questions import Draft, Question, Role
from ratesmith.data.prepare.period_labels import as_period

UNDERWRITING = "policy|underwriting|uw"
_KINDS = f"accident|calendar|exposure|{UNDERWRITING}"
PERIOD = Role(
    "columns.period", "the period of each row's experience", f"(({_KINDS}) )?(year|quarter|month|period)"
)

# These are judgements.
_YEARS = (1950, 2100)  # a number outside them is not taken for a year
_LONGEST_HISTORY = 15  # years. Those of births, buildings and vehicles spread wider
_FEWEST_YEARS = 3  # with fewer, dates are read as quarters to get more folds
_FEWEST_FOR_A_BUFFER = 5  # periods, or years for a whole year's buffer


def _periods(column: Profile, grain: Grain = Grain.YEAR) -> pl.Series:
    return as_period(column.values if column.kind == "date" else column.spelled, grain)


def is_calendar(column: Profile, grain: Grain = Grain.YEAR) -> bool:
    """Whether nearly every value names a plausible period of that length, or falls in one."""
    if column.kind == "number" and not column.whole_between(_YEARS[0], 100 * _YEARS[1]):
        return False
    if column.kind == "text" and not column.values.str.contains("[0-9]{2}").any():
        return False
    years = _periods(column, grain) // grain.per_year
    return years.is_between(*_YEARS).sum() >= NEARLY_ALL * column.values.count() > 0


def is_recent_history(column: Profile) -> bool:
    """Whether a column holds periods or dates that span no more years than a book's experience does."""
    return is_calendar(column) and _periods(column).n_unique() <= _LONGEST_HISTORY


def numbers_periods(column: Profile) -> bool:
    """Whether a column may number periods, as a month from 1 to 12 does."""
    is_named = column.named(r"\b(year|yr|quarter|qtr|month|period)\b") and column.whole_between(0, 100)
    return is_named and column.levels == column.amounts.max() - column.amounts.min() + 1


def draft_period(draft: Draft, policy_id: Profile | None, start: Profile | None) -> Profile | None:
    """Draft the period's column. With none, the period is that in which a term has its `start`."""

    def may_serve(column: Profile) -> bool:
        if column.kind == "date":
            return start is None and is_recent_history(column)
        return numbers_periods(column) or is_calendar(column)

    def borne_out(column: Profile) -> bool:
        if PERIOD.names(column) and column.named(_KINDS):
            return is_calendar(column)
        # A year that never changes among a policy's rows describes the risk, as a model year does.
        if policy_id and policy_id.levels < len(policy_id.values) / 1.5:
            pairs = pl.DataFrame({"policy": policy_id.spelled, "period": column.spelled})
            if pairs.n_unique() == policy_id.levels:
                return False
        return column.kind != "date" and is_recent_history(column)

    candidates = [column for column in draft.free if column.levels > 1 and may_serve(column)]
    if start and not candidates:
        draft.flags.setdefault("period", start.name)  # the only reading, unless the user has given another
    return draft.column(PERIOD, [*candidates, start] if start else candidates, borne_out)


def draft_folds(draft: Draft, columns: list[Profile]) -> None:
    """Draft the length of a period and the folds, from the period's column or the dates of the terms."""

    def periods_of(grain: Grain) -> list[Period]:
        ordinals = pl.concat([_periods(column, grain) for column in columns])
        return [Period(grain, ordinal) for ordinal in ordinals.drop_nulls().unique().sort()]

    is_doubtful = False
    if columns[0].kind == "date":
        years, quarters = len(periods_of(Grain.YEAR)), len(periods_of(Grain.QUARTER))
        grain = Grain.QUARTER if years < min(_FEWEST_YEARS, quarters) else Grain.YEAR
    else:
        grain = next((grain for grain in reversed(Grain) if is_calendar(columns[0], grain)), Grain.YEAR)
        if grain is Grain.MONTH:
            months = _periods(columns[0], grain)
            is_doubtful = ((months // 12 + 1) % 100 == months % 12 + 1).all()  # as 2010-11 and 2011-12 are
    text = "a period's length, as 2011-12 may be a year or December 2011"
    question = Question("data.period_length", text, [each.value for each in Grain], required=True)
    answer = draft.setting(question, None if is_doubtful else [grain.value])
    grain = Grain(answer[0]) if answer else Grain.YEAR
    periods = periods_of(grain)
    if (count := len(periods)) > 1:
        # A year if the book can spare one, and otherwise a quarter.
        buffer = grain.per_year if count >= _FEWEST_FOR_A_BUFFER * grain.per_year else grain.per_year // 4
        buffer = buffer if count >= _FEWEST_FOR_A_BUFFER * buffer else 0
        least = min(2 * grain.per_year, max(1, (count - buffer) // 2))
        draft.set(
            "validation.ibnr_buffer", buffer, f"{grain}s between training and test, while claims develop"
        )
        draft.set("validation.min_train_periods", least, f"the book has {count}: {span(periods)}")
