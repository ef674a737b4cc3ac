"""Draft when and for how long each row was on cover: its term, its period and its exposure."""

from __future__ import annotations

from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from ratesmith.data.book.periods import DAYS_IN_A_YEAR, Grain
from ratesmith.data.draft.profile import NEARLY_ALL, Profile, combinations, share
from ratesmith.data.draft.questions import Draft, Question, Role
from ratesmith.data.prepare.terms import EXPOSURE_ROUNDING

_START = Role(
    "columns.start_date",
    "each row's first day of cover",
    plain="((policy|term|cover) )?(start|begin|inception|effective)( date)?",
    hint="start|begin|incept|effect|renew|from",
)
_END = Role(
    "columns.end_date",
    "each row's last day of cover",
    plain="((policy|term|cover) )?(end|expiry|expiration)( date)?",
    several="Name two to take the earlier, as in expiry,cancelled_on.",
    combine=lambda *ends: {"earliest": list(ends)},
)
_PERIOD_KINDS = "accident|calendar|exposure|policy|underwriting|uw"
PERIOD = Role(
    "columns.period",
    "the period of each row's experience",
    plain=f"(({_PERIOD_KINDS}) )?(year|quarter|month|period)",
)
EXPOSURE = Role(
    "columns.exposure",
    "the exposure that is earned, and not just written, or 1 if each row is a year. Terms need none",
    choices=["1"],
    pattern=r"\d{1,3}(\.\d+)?",
    plain="(earned )?(exposure|expo)( years| months| days)?|(years|months|days) on risk",
    hint="expo|on risk|(earned|written)(?! prem)",
    kind="number",
)
_IN_A_YEAR = {"years": 1, "months": 12, "days": DAYS_IN_A_YEAR}

# These are judgements.
_MOST_YEARS = 3  # in a typical term, or of mean exposure in a policy's row, as in the check that a run makes
_ANNIVERSARIES = 0.1  # of the terms: three times what chance gives
_NOTICEABLE = 0.005  # of the rows
_LAST_MONTH = timedelta(31)  # a book that is cut off at its extract has a term that starts within it
_FEWEST_FOR_A_BUFFER = 5  # times its length


class Terms(NamedTuple):
    """The columns of each term's first and last days."""

    start: Profile
    end: Profile

    @property
    def years(self) -> pl.Series:
        return (self.end.values - self.start.values).dt.total_days() / DAYS_IN_A_YEAR

    @property
    def are_plausible(self) -> bool:
        in_order = share(self.years > -2 / DAYS_IN_A_YEAR) >= NEARLY_ALL
        return self.start is not self.end and in_order and share(self.years <= _MOST_YEARS) > 0.5


def draft_terms(draft: Draft) -> Terms | None:
    """Draft the terms' dates. Any other date that may end a term, as a cancellation does, is asked about."""
    dates = [column for column in draft.free() if column.kind == "date"]
    pairs = [terms for start in dates for end in dates if (terms := Terms(start, end)).are_plausible]
    start = draft.column(_START, list(dict.fromkeys(terms.start for terms in pairs)), table=dates)
    if not (start or draft.is_open(_START)):
        return None
    ends = list(dict.fromkeys(terms.end for terms in pairs if start in (None, terms.start)))
    end = draft.column(replace(_END, required=start is not None), ends, table=dates)
    if not (start and end):
        return None
    on_time, early = (share((end.values + timedelta(n)).dt.day() == start.values.dt.day()) for n in (0, 1))
    if on_time > max(early, _ANNIVERSARIES):
        draft.set("data.end_date_is", "next_start", "or last_day, if the end date is itself on cover")
    taken = [column.values for column in dates if column is not start and column not in draft.free()]
    return Terms(start, replace(end, values=pl.select(pl.min_horizontal(end.values, *taken)).to_series()))


def draft_period(draft: Draft, policy_id: Profile | None, terms: Terms | None) -> Profile | None:
    """Draft the period's column. A term's start may serve, and then no other date does."""

    def borne_out(column: Profile) -> bool:
        if column.named(_PERIOD_KINDS):
            return column.is_calendar()
        # A year that never changes among a policy's rows describes the risk, as a model year does.
        renews = policy_id and policy_id.levels < len(column.values) / 1.5
        if policy_id and renews and combinations(policy_id, column) == policy_id.levels:
            return False
        return column.kind != "date" and column.is_calendar() and column.may_be_a_period

    def may_serve(column: Profile) -> bool:
        if column.kind == "date":
            return column.may_be_a_period and not terms
        return column.may_be_a_period or column.is_calendar()

    candidates = [column for column in draft.free() if column.levels > 1 and may_serve(column)]
    if terms and not candidates:
        draft.flags.setdefault("period", terms.start.name)  # the only reading, unless a flag gives another
    return draft.column(replace(PERIOD, choices=[terms.start.name] if terms else []), candidates, borne_out)


def draft_folds(draft: Draft, column: Profile) -> None:
    """Draft the length of a period and the folds, from the period's column or the terms' starts."""
    if column.kind == "date":
        grain = Grain.QUARTER if column.periods().drop_nulls().n_unique() == 1 else Grain.YEAR
    else:
        grain = next(filter(column.is_calendar, reversed(Grain)), Grain.YEAR)
    text = "a period's length, as 2011-12 may be a year or December 2011"
    question = Question("data.period_length", text, [each.value for each in Grain], required=True)
    answer = draft.setting(question, None if grain is Grain.MONTH else [grain.value])
    grain = Grain(answer[0]) if answer else Grain.YEAR
    count = column.periods(grain).drop_nulls().n_unique()
    lengths = (grain.per_year, grain.per_year // 4, 0)  # a year if the book can spare one, or else a quarter
    buffer = next(length for length in lengths if count >= _FEWEST_FOR_A_BUFFER * length)
    least = min(2 * grain.per_year, max(1, (count - buffer) // 2))
    draft.set("validation.ibnr_buffer", buffer, f"{grain}s between training and test, while claims develop")
    draft.set("validation.min_train_periods", least, f"the book has {count}")


def _draft_unit(draft: Draft, column: Profile) -> None:
    """Settle the exposure's unit, and convert it to years if it is a time."""

    def in_years(unit: str) -> str:
        rule = {"from": column.name, "divide": _IN_A_YEAR[unit]}
        return column.name if unit == "years" else draft.derive(f"years_from_{unit}", rule)

    text = f"the unit of {column.name}: years, months, days, or any other, such as 100 of payroll"
    question = Question("data.exposure_unit", text, list(_IN_A_YEAR), pattern=".+", required=True)
    stated = [unit for unit in ("months", "days") if column.named(unit)]
    answer = draft.answer(
        question, stated[:1] or (["years"] if column.amounts.mean() <= _MOST_YEARS else None)
    )
    if answer is None:
        text = "is it in years, months or days? For any other unit, keep the first and set data.exposure_unit"
        draft.leave_open(replace(question, key=EXPOSURE.key, text=text), list(map(in_years, _IN_A_YEAR)))
    elif (unit := f"{answer[0].removesuffix('s')}s") in _IN_A_YEAR:
        draft.set(EXPOSURE.key, in_years(unit))
    else:
        draft.set(question.key, answer[0])


def _have_run_out(terms: Terms) -> bool:
    """Whether hardly any term outlasts the latest start, or those that do were cut off at the extract."""
    last = min(terms.start.values.drop_nulls().sort()[-1], date.today())
    ends = terms.end.values.fill_null(date.max)
    running = ends.filter(ends > last)
    is_cut_off = share(running == running.max()) > 0.5 and (running <= last + _LAST_MONTH).all()
    return is_cut_off or share(ends > last) <= _NOTICEABLE


def draft_exposure(draft: Draft, terms: Terms | None, *, has_dated_claims: bool) -> Profile | None:
    """Draft the exposure: a column, a number, or the terms' days. Gives the column."""

    def is_likely(column: Profile) -> bool:
        is_a_share = column.levels > 2 and 0 < column.amounts.max() <= 1 + EXPOSURE_ROUNDING
        return column.kind == "number" and (column.named(EXPOSURE.hint) or is_a_share)

    def fits_the_terms(column: Profile) -> bool:
        """An exposure that outlasts its term takes no notice of cancellations, or is not in years."""
        return (
            not terms or share(terms.years + 2 * EXPOSURE_ROUNDING < pl.Series(column.amounts)) <= _NOTICEABLE
        )

    has_dates = bool(terms) or draft.is_open(_START) or draft.is_open(_END)
    role = replace(EXPOSURE, required=not has_dates)
    if column := draft.column(role, list(filter(is_likely, draft.free())), fits_the_terms):
        _draft_unit(draft, column)
    # A run finds the date of the extract, unless it is old and its claims have no dates.
    is_over = bool(terms and _have_run_out(terms))
    is_running = bool(terms and share(terms.end.values.fill_null(date.max) > date.today()) > _NOTICEABLE)
    if has_dates:
        text = "the date of the extract, such as 2024-12-31, as nothing in it shows which terms had run out"
        question = Question("data.earned_to", text, ["YYYY-MM-DD"], pattern=r"\d{4}-\d\d-\d\d")
        is_found = is_running or has_dated_claims or "as_at" in draft.page.sections["data.claims"]
        earned_to = draft.setting(question, [] if is_over or is_found else None)
        if column and (earned_to != [] or (is_found and not is_over)):
            text = "whether a running term's exposure is for all of it, or to date"
            draft.setting(Question("data.exposure_is", text, ["written", "earned"], required=True), None)
    return column


def drop_terms_if_idle(draft: Draft, exposure: Profile) -> None:
    """Leave out dates that neither earn the exposure nor net reversals. A fleet's would seem to overlap."""
    sections = draft.page.sections
    if (
        "start_date" not in draft.flags
        and not {"earned_to", "exposure_is"} & sections["data"].keys()
        and exposure.amounts.min() >= 0
    ):
        for section, key in (("columns", "start_date"), ("columns", "end_date"), ("data", "end_date_is")):
            sections[section].pop(key, None)
