"""Draft the exposure and the term's dates. Exposure must be earned, and not just written."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

from ratesmith.data.book.periods import DAYS_IN_A_YEAR
from ratesmith.data.draft.page import Draft, listed, quoted
from ratesmith.data.draft.profile import IDENTIFIER, NEARLY_ALL, Profile, named, share
from ratesmith.data.draft.timing import NOT_THE_TERM
from ratesmith.data.prepare.terms import EXPOSURE_ROUNDING, LONGEST_TERM_YEARS

EXPOSURE = r"expos|^expo?$|earned|(policy|vehicle|car|risk) years|on (risk|cover)|holders|^(duration|days)$"
_UNITS = r"\b(days|months|weeks|hours|hrs|payroll|wages|turnover)\b"
_START = r"last renewal|start|begin|incept|effective|from\b|debut|effet"
_END = r"next renewal|\bend|expir|\bto\b|until|\bfin\b"
_CANCELLED = r"cancel|lapse|terminat|resil"
_EXTRACTED = r"extract|valuation|as (at|of)|snapshot"

# These are judgements.
_ANNUAL_DAYS = 400  # most terms are no longer; a longer span starts when the customer first joined
_MOST_YEARS = 3  # of mean exposure in a policy's row, as in the check that a run makes
_ANNIVERSARIES = 0.1  # of the terms: three times what chance gives
_IN_PROPORTION = 0.7, 1.3  # the power of an exposure that claims go with
_NOTICEABLE = 0.005  # of the rows
# Written terms that began in the last quarter have run an eighth of their course, so show an eighth of the
# claims. Late reporting alone would not bring them below a third.
_UNEARNED_BELOW, _FEWEST_EXPECTED = 1 / 3, 20


@dataclass(frozen=True)
class Term:
    """The columns of a term's first and last days."""

    start: Profile
    end: Profile

    @property
    def days(self) -> pl.Series:
        return (self.end.values - self.start.values).dt.total_days()

    def mostly_ends(self, days_early: int) -> bool:
        """Whether more terms end that many days before a monthly anniversary than end on the other day."""
        start, end = self.start.values, self.end.values
        on_time, early = (((end + timedelta(days)).dt.day() == start.dt.day()).sum() for days in (0, 1))
        found, other = (early, on_time) if days_early else (on_time, early)
        return found > max(other, _ANNIVERSARIES * len(start))


def term_candidates(columns: Sequence[Profile]) -> list[Term]:
    """The pairs of dates that are named as a term's, and that come in order, about a year apart or less."""
    starts, ends = (named(columns, "date", words, NOT_THE_TERM) for words in (_START, _END))
    terms = [Term(start, end) for start in starts for end in ends if start is not end]
    terms = [term for term in terms if share(term.days >= -1) >= NEARLY_ALL]
    return [term for term in terms if share(term.days <= _ANNUAL_DAYS) >= NEARLY_ALL] or terms


def start_candidates(columns: Sequence[Profile]) -> list[Profile]:
    """Where there is no term, the dates that may still give the period."""
    return named(columns, "date", f"{_START}|^date$", NOT_THE_TERM)


def exposure_candidates(columns: Sequence[Profile]) -> list[Profile]:
    found = named(columns, "number", EXPOSURE, r"prem|\b(log|ln)|unearned")
    found = [column for column in found if share(column.values >= 0) > 0.5]  # a log is mostly negative
    return [column for column in found if column.named("earned")] or found


def _power(column: Profile, outcome: np.ndarray) -> float:
    """The power of a positive column that the outcome goes with: from its larger half to its smaller."""
    larger = column.amounts > np.median(column.amounts)
    with np.errstate(all="ignore"):
        rise, of_outcome = (
            np.log(each[larger].mean() / each[~larger].mean()) for each in (column.amounts, outcome)
        )
        error = np.sqrt(2 / np.count_nonzero(outcome) * 2) / rise
    return float(of_outcome / rise) if larger.any() and error < 0.15 else np.nan


def may_be_exposure(columns: Sequence[Profile], outcome: Profile | None) -> list[Profile]:
    """With no column named as the exposure: a share of a year, an amount in a unit, or what claims follow."""

    def may_be(column: Profile) -> bool:
        amounts = column.amounts
        if column.levels < 3 or (amounts > 0).mean() < 0.9 or column.is_row_number:
            return False
        is_a_share = amounts.max() <= 1 + EXPOSURE_ROUNDING
        follows = (
            outcome is not None and _IN_PROPORTION[0] < _power(column, outcome.amounts) < _IN_PROPORTION[1]
        )
        return is_a_share or follows or column.named(_UNITS, r"age|since|held|licen")

    return list(filter(may_be, named(columns, "number", "", f"prem|{IDENTIFIER}")))


def _in_years(draft: Draft, column: Profile, by_policy: bool) -> list[str]:
    """The column in years: one name, or several if its unit is in doubt."""
    draft.use(column)
    units = {"days": DAYS_IN_A_YEAR, "months": 12}
    stated = [unit for unit in units if column.named(unit)]
    doubted = not stated and by_policy and column.amounts.mean() > _MOST_YEARS and not column.named("year")
    names = [
        draft.derive(
            f"years_from_{unit}" if doubted else "exposure_years",
            f"from: {quoted(column)}, divide: {units[unit]}",
        )
        for unit in (units if doubted else stated[:1])
    ]
    return names if stated else [column.name, *names]


def _cancellation(columns: Sequence[Profile], term: Term, exposure: Profile | None) -> Profile | None:
    """A column of dates that cut terms short, where the exposure takes no notice of it."""
    for column in named(columns, "date", _CANCELLED):
        early = (column.values >= term.start.values) & (column.values < term.end.values - timedelta(1))
        if exposure is not None:
            early &= (exposure.values - term.days / DAYS_IN_A_YEAR).abs() <= EXPOSURE_ROUNDING
        if early.sum() > _NOTICEABLE * len(early):
            return column
    return None


def _newest_terms_lack_claims(term: Term, count: Profile) -> bool:
    age = (term.start.values - term.start.values.max()).dt.total_days().abs()
    newest, year_old = age < DAYS_IN_A_YEAR / 4, age.is_between(DAYS_IN_A_YEAR, 1.25 * DAYS_IN_A_YEAR)
    new_days, old_days, found, before = (
        float(values.filter(rows).sum())
        for values in (term.days, count.values)
        for rows in (newest, year_old)
    )
    expected = before * new_days / max(old_days, 1)
    return expected >= _FEWEST_EXPECTED and found < _UNEARNED_BELOW * expected


def _draft_earned_to(draft: Draft, term: Term, exposure: Profile | None, count: Profile | None) -> bool:
    """Ask for the extract's date if there are signs that terms run on beyond it. Gives whether it did."""
    whole = (
        exposure is None
        or share((exposure.values - term.days / DAYS_IN_A_YEAR).abs() <= EXPOSURE_ROUNDING) > NEARLY_ALL
    )
    stated = [
        day for column in named(draft.free, "date", _EXTRACTED) for day in column.values.drop_nulls().unique()
    ]
    last = max(stated, default=date.today())
    runs_on = share(term.end.values > last) > _NOTICEABLE
    if not (whole and (runs_on or (count is not None and _newest_terms_lack_claims(term, count)))):
        return False
    options = [str(last if stated else term.start.values.max()), "another date"]
    draft.ask("data", "earned_to", options, "the date of the extract, as the newest terms had not run out")
    return True


def _draft_given_exposure(
    draft: Draft, candidates: Sequence[Profile], by_policy: bool, unnamed: Sequence[Profile] = ()
) -> None:
    options = [name for column in candidates for name in _in_years(draft, column, by_policy)]
    question = "the years on risk that are earned, and not just written"
    if any(column.named("written") for column in candidates):
        draft.ask("columns", "exposure", options, f"{question}, which is the same only if every term is over")
    elif options:
        draft.settle("columns", "exposure", options, question)
    elif unnamed:
        question = (
            "what claims are in proportion to, or 1 if each row is a year. If not in years, set "
            "data.exposure_unit"
        )
        draft.ask("columns", "exposure", [*unnamed, "1"], question)
    else:
        draft.add("columns", "exposure: # FILL IN: the column of years on risk, or 1 if each row is a year")


def draft_cover(
    draft: Draft,
    terms: Sequence[Term],
    count: Profile | None,
    unnamed: Sequence[Profile],
    *,
    by_policy: bool,
    places_claims: bool,
) -> bool:
    """Draft the exposure, and the term's dates if they are needed. Gives whether the dates were drafted.

    `unnamed` are the columns that may be the exposure, though they are not called so.
    """
    candidates = exposure_candidates(draft.free)
    if not terms:
        _draft_given_exposure(draft, candidates, by_policy, unnamed)
        return False
    term, candidates = terms[0], [column for column in candidates if not column.named("written")]
    exposure = candidates[0] if len(candidates) == 1 else None
    ends = list(dict.fromkeys(each.end.name for each in terms))
    if cancelled := _cancellation(draft.free, term, exposure):
        shortened = draft.derive("end_or_cancellation", f"earliest: {listed([term.end, cancelled])}")
        choice = f"from: {{choose: {listed([*ends, shortened])}}}"
        question = f"FILL IN: does cover stop at {quoted(cancelled)}, which falls within some terms?"
        ends, candidates, exposure = [draft.derive("cover_end", choice, question)], [], None
    unearned = _draft_earned_to(draft, term, exposure, count)
    reverses = any((column.values < 0).any() for column in candidates)
    endless = (term.days > LONGEST_TERM_YEARS * DAYS_IN_A_YEAR).any()
    counts_days = not candidates and (len(terms) > 1 or endless or term.mostly_ends(days_early=1))
    dated = places_claims or unearned or counts_days or (reverses and not endless)
    if candidates:
        _draft_given_exposure(draft, candidates, by_policy)
    elif not dated:
        years = draft.derive("exposure_years", f"years_between: {listed([term.start, ends[0]])}")
        draft.set("columns", "exposure", years)
    if dated:
        starts = dict.fromkeys(each.start for each in terms)
        draft.settle("columns", "start_date", starts, "each row's first day of cover")
        draft.settle("columns", "end_date", ends, "each row's last day of cover")
        if term.mostly_ends(days_early=0):
            draft.set("data", "end_date_is", "next_start", "or last_day, if the end date is itself on cover")
    return dated
