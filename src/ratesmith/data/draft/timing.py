"""Draft the period: which column gives it, how long it is, and how the folds use it."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from ratesmith.data.book.periods import Grain, Period, span
from ratesmith.data.draft.page import Draft
from ratesmith.data.draft.profile import NEARLY_ALL, Profile
from ratesmith.data.prepare.period_labels import as_period

NOT_THE_TERM = r"birth|dob|licen|vehicle|veh\b|car\b|model|manufact|matricul|regist|build|built|settl|lapse"
PERIOD_WORDS = r"year|\byr\b|period|quarter|\bqtr\b|month|\b(uwy?|[aufp]y|yoa)\b|annee|exercice|jahr|anno"
_YEARS = (1950, 2100)  # a number outside them is not taken for a year
# These are judgements. With fewer years than the first, dates are read as quarters to get more folds.
_FEWEST_YEARS = 3
_FEWEST_FOR_A_BUFFER = 5  # periods, or years for a whole year's buffer


def reads_as(column: Profile, grain: Grain) -> bool:
    """Whether nearly every value names a plausible period of that length, or falls in one."""
    years = as_period(column.spelled, grain) // grain.per_year
    return years.is_between(*_YEARS).sum() >= NEARLY_ALL * column.values.count() > 0


def is_period_label(column: Profile) -> bool:
    """Whether a column holds text such as 2019/20 or 2022Q4, or numbers such as 202211."""
    is_label = column.kind == "text" or column.whole_between(100 * _YEARS[0], 100 * _YEARS[1])
    return is_label and reads_as(column, Grain.YEAR)


def is_calendar(column: Profile) -> bool:
    """Whether a column holds years, or labels of periods."""
    return column.whole_between(*_YEARS) or is_period_label(column)


def period_candidates(columns: Sequence[Profile]) -> list[Profile]:
    """The columns that may give the period. One that says it is the accident's is preferred."""
    plausible = [
        column for column in columns if not column.named(rf"{NOT_THE_TERM}|\b(end|to|until|expiry)\b")
    ]
    found = [c for c in plausible if c.named(PERIOD_WORDS) and reads_as(c, Grain.YEAR)]
    found = found or [column for column in plausible if is_period_label(column)]
    found = [column for column in found if column.levels > 1] or found[:1]
    return [column for column in found if column.named(r"accident|\bay\b")] or found


def _grains(column: Profile, days: pl.Series) -> list[Grain]:
    """The length of period that suits a column, or the two that its labels might have."""
    if column.kind == "date":
        years, quarters = (as_period(days, grain).drop_nulls().n_unique() for grain in list(Grain)[:2])
        return [Grain.QUARTER if years < _FEWEST_YEARS and quarters > years else Grain.YEAR]
    finest = next(grain for grain in reversed(Grain) if reads_as(column, grain))
    if finest is Grain.MONTH:
        months = as_period(column.spelled, finest)
        if ((months // 12 + 1) % 100 == months % 12 + 1).all():  # as 2010-11 and 2011-12 are
            return [Grain.YEAR, Grain.MONTH]
    return [finest]


def _draft_validation(draft: Draft, periods: list[Period]) -> None:
    grain, count = periods[0].grain, len(periods)
    # A year if the book can spare one, and otherwise a quarter.
    buffer = grain.per_year if count >= _FEWEST_FOR_A_BUFFER * grain.per_year else grain.per_year // 4
    buffer *= count >= _FEWEST_FOR_A_BUFFER * buffer
    least = min(2 * grain.per_year, max(1, (count - buffer) // 2))
    draft.add(
        "validation", f"ibnr_buffer: {buffer} # {grain}s between training and test, while claims develop"
    )
    draft.add("validation", f"min_train_periods: {least} # the book has {count}: {span(periods)}")


def draft_period(
    draft: Draft, candidates: Sequence[Profile], ends: Profile | None, *, required: bool
) -> None:
    """Draft the period from `candidates`, or with `ends`, for terms that start there and are to be cut.

    A column with one period is left out, unless it is `required`.
    """
    periods: list[Period] = []
    if candidates:
        column = candidates[0]
        values = column.values if column.kind == "date" else column.spelled
        values = values if ends is None else pl.concat([values, ends.values])
        grain, *others = _grains(column, values)
        periods = [
            Period(grain, ordinal) for ordinal in as_period(values, grain).drop_nulls().unique().sort()
        ]
    if ends is None and len(periods) >= (1 if required else 2):
        draft.settle("columns", "period", candidates, "the period in which the claims occurred")
    elif ends is None:
        draft.add("columns", "# period: year # with two periods or more, results are tested out of time")
    if len(periods) < 2:
        return
    if others:
        draft.ask("data", "period_length", [grain, *others], "is 2011-12 a year, or December 2011?")
    elif grain is not Grain.YEAR:
        draft.set("data", "period_length", grain)
    _draft_validation(draft, periods)
