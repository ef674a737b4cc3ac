"""Draft the terms' dates and the exposure, which must be earned and in a known unit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date, timedelta

import polars as pl

from ratesmith.data.book.periods import DAYS_IN_A_YEAR
from ratesmith.data.draft.profile import NEARLY_ALL, Profile, share
from ratesmith.data.draft.questions import Answer, Draft, Question, Role, names
from ratesmith.data.draft.timing import is_calendar
from ratesmith.data.prepare.terms import EXPOSURE_ROUNDING

START = Role(
    "columns.start_date",
    "each row's first day of cover",
    "((policy|term|cover) )?(start|begin|inception|effective)( date)?",
    "start|begin|incept|effect|renew|from",
)
END = Role(
    "columns.end_date",
    "each row's last day of cover",
    "((policy|term|cover) )?(end|expiry|expiration)( date)?",
    several="Name two to take the earlier, as in expiry,cancelled_on.",
    combine=lambda *ends: {"earliest": list(ends)},
)
EXPOSURE = Role(
    "columns.exposure",
    "the exposure that is earned, and not just written, or 1 if each row is a year",
    "(earned )?(exposure|expo)( years| months| days)?|(years|months|days) on risk",
    "expo|on risk|(earned|written)(?! prem)",
)
_IN_A_YEAR = {"years": 1, "months": 12, "days": DAYS_IN_A_YEAR}

# These are judgements.
_MOST_YEARS = 3  # in a typical term, or of mean exposure in a policy's row, as in the check that a run makes
_ANNIVERSARIES = 0.1  # of the terms: three times what chance gives
_NOTICEABLE = 0.005  # of the rows
_LAST_MONTH = timedelta(31)  # a book that is cut off at its extract has a term that starts within it
_WHOLE = 0.9  # of the running terms' length: an exposure that is as large is written


@dataclass(frozen=True)
class Terms:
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

    def last_day_known(self, loss_date: Profile | None) -> date:
        """The latest day that is sure to have passed when the files were extracted."""
        days = pl.concat([c.values for c in (self.start, loss_date) if c and c.kind == "date"]).max()
        return min(days, date.today()) if isinstance(days, date) else date.today()


def draft_terms(draft: Draft) -> Terms | None:
    """Draft the terms' dates. Any other date that may end a term, as a cancellation does, is a rival."""
    dates = [column for column in draft.free if column.kind == "date"]
    pairs = [terms for start in dates for end in dates if (terms := Terms(start, end)).are_plausible]
    start = draft.column(START, [c for c in dates if any(t.start is c for t in pairs)], table=dates)
    if not (start or draft.is_open(START)):
        return None
    ends = [c for c in dates if any(t.end is c and start in (None, t.start) for t in pairs)]
    end = draft.column(END, ends, table=dates, required=start is not None)
    if not (start and end):
        return None
    on_time, early = (share((end.values + timedelta(n)).dt.day() == start.values.dt.day()) for n in (0, 1))
    if on_time > max(early, _ANNIVERSARIES):
        draft.set("data.end_date_is", "next_start", "or last_day, if the end date is itself on cover")
    taken = [column.values for column in dates if column is not start and column not in draft.free]
    return Terms(start, replace(end, values=pl.select(pl.min_horizontal(end.values, *taken)).to_series()))


def _draft_unit(draft: Draft, column: Profile, by_policy: bool) -> float | None:
    """Write the exposure, converted to years if it is a time. Gives how much of it makes a year, if known."""
    mean, stated = column.amounts.mean(), [unit for unit in ("months", "days") if column.named(unit)]
    is_in_years = mean <= _MOST_YEARS or (EXPOSURE.names(column) and not by_policy)
    text = f"the unit of {column.name}: years, months, days, or any other, such as 100 of payroll"
    question = Question("data.exposure_unit", text, list(_IN_A_YEAR), pattern=".+", required=True)
    answer = draft.answer(question, stated[:1] or (["years"] if is_in_years else None))

    def in_years(unit: str) -> str:
        rule = {"from": column.name, "divide": _IN_A_YEAR[unit]}
        return column.name if unit == "years" else draft.derive(f"years_from_{unit}", rule)

    if answer is None:
        text = "is it in years, months or days? For any other unit, keep the first and set data.exposure_unit"
        draft.leave_open(replace(question, key=EXPOSURE.key, text=text), list(map(in_years, _IN_A_YEAR)))
        return None
    unit = answer[0] if answer[0] in _IN_A_YEAR else f"{answer[0]}s"
    draft.set(EXPOSURE.key, in_years(unit) if unit in _IN_A_YEAR else column.name)
    if unit not in _IN_A_YEAR:
        draft.set(question.key, answer[0])
    return _IN_A_YEAR.get(unit)


def _draft_earned_to(
    draft: Draft, terms: Terms | None, years: pl.Series | None, loss_date: Profile | None
) -> Answer:
    """Ask for the extract's date if terms may run on beyond it. `years` is the exposure, if it is a time."""
    text = "the date of the extract, such as 2024-12-31, as the terms may not all have run out by then"
    question = Question("data.earned_to", text, [], pattern=r"\d{4}-\d\d-\d\d")
    if terms is None:
        return draft.setting(question, None)
    last = terms.last_day_known(loss_date)
    running = (terms.end.values > last).fill_null(True)
    ends = terms.end.values.filter(running).fill_null(date.max)
    is_cut_off = share(ends == ends.max()) > 0.5 and (ends <= last + _LAST_MONTH).all()
    written = float(terms.years.filter(running).sum())
    is_earned = years is not None and years.filter(running).sum() < _WHOLE * written
    # Terms that are cut into periods need the date even then, or earned exposure is spread over later days.
    is_needed = share(running) > _NOTICEABLE and not is_cut_off and (loss_date is not None or not is_earned)
    return draft.setting(replace(question, choices=[str(last)]), None if is_needed else [])


def drop_terms_if_idle(draft: Draft, exposure: Profile) -> None:
    """Leave out dates that neither earn the exposure nor net reversals. A fleet's would seem to overlap."""
    if "earned_to" not in draft.page.sections["data"] and exposure.amounts.min() >= 0:
        for section, key in (("columns", "start_date"), ("columns", "end_date"), ("data", "end_date_is")):
            draft.page.sections[section].pop(key, None)


def draft_exposure(
    draft: Draft, terms: Terms | None, loss_date: Profile | None, by_policy: bool
) -> Profile | None:
    """Draft the exposure: a column, a number, or the terms' days. Gives the column."""

    def is_likely(column: Profile) -> bool:
        is_a_share = column.levels > 2 and column.amounts.max() <= 1 + EXPOSURE_ROUNDING
        return column.named(EXPOSURE.hint) or is_a_share

    def fits_the_terms(column: Profile) -> bool:
        """An exposure in years that outlasts its term takes no notice of cancellations, or is written."""
        if terms is None or column.amounts.mean() > _MOST_YEARS:
            return True
        return share(terms.years + 2 * EXPOSURE_ROUNDING < pl.Series(column.amounts)) <= _NOTICEABLE

    numbers = [c for c in draft.free if c.kind == "number" and (c.amounts > 0).mean() > 0.5]
    numbers = [
        c for c in numbers if not (c.may_identify or c.is_row_number or c.named("prem") or is_calendar(c))
    ]
    has_dates = terms is not None or draft.is_open(START) or draft.is_open(END)
    candidates = list(filter(is_likely, numbers))
    if not has_dates:
        candidates += [column for column in numbers if column not in candidates]
    text = EXPOSURE.text + (". With none, it is the terms' length" if has_dates else "")
    choices, number = [*names(candidates), "1"], r"\d{1,3}(\.\d+)?"
    question = Question(EXPOSURE.key, text, choices, names(draft.policies), number, required=not has_dates)
    answer = draft.answer(question, EXPOSURE.only_reading(candidates, fits_the_terms))
    column, years = next(iter(draft.take(answer, draft.policies)), None), None
    if column:
        in_a_year = _draft_unit(draft, column, by_policy)
        years = pl.Series(column.amounts / in_a_year) if in_a_year else None
    elif answer:
        draft.set(EXPOSURE.key, float(answer[0]))
    elif answer is None:
        text += ". If it is not in years, set data.exposure_unit"
        draft.leave_open(replace(question, text=text), [*names(candidates), 1])
    # The run can tell written from earned by the terms' length only if the exposure is a time.
    if has_dates and _draft_earned_to(draft, terms, years, loss_date) != [] and column and years is None:
        kinds, text = ["written", "earned"], "whether a running term's exposure is for all of it, or to date"
        stated = [kind for kind in kinds if column.named(rf"\b{kind}\b")]
        draft.setting(Question("data.exposure_is", text, kinds, required=True), stated)
    return column
