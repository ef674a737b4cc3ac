"""Before any training: refuse a book that cannot be modelled, and flag one that is awkward."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import pairwise

import numpy as np
import polars as pl
from scipy.special import xlogy

from ratesmith.checks import Check, CheckResult, Finding, Note
from ratesmith.config import Config
from ratesmith.config.data import sources
from ratesmith.data.book import lookalikes
from ratesmith.data.book.data_levels import fine_levels
from ratesmith.data.book.experience import CostedClaims
from ratesmith.data.book.folds import MIN_VALIDATION_CLAIMS, Folds
from ratesmith.data.book.levels import spell_number
from ratesmith.data.book.lookalikes import follows
from ratesmith.data.book.periods import grain_of, periods_in, span, tells_the_time
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, PERIOD
from ratesmith.data.book.sample import Sample, draws, is_by_policy, stands_for
from ratesmith.data.book.targets import Peril
from ratesmith.data.prepare.reconcile import steps_of
from ratesmith.data.prepare.shortfalls import shortfall_checks
from ratesmith.errors import DataError
from ratesmith.model_id import UNNAMED, Measure
from ratesmith.results import Results

MIN_COSTED_ROWS = 3  # the fewest that give a mean and a spread
# A rating factor explains a few percent of who claims. These shares are far beyond any.
SUSPECT_SHARE, LEAK_SHARE = 0.25, 0.6
LARGEST_CLAIM_SHARE = 0.05  # a judgement: one claim then moves the base rate as much as inflation
# A placeholder has this many rows, among as many values, and lies this many ordinary gaps beyond the rest.
SPIKE_ROWS, SPIKE_GAPS = 10, 6

ENOUGH_CLAIMS = Check("enough_claims", "Has every fold, and every peril, enough claims to be tested?")
OUTCOME_LEAKAGE = Check("outcome_leakage", "Does a factor predict who claims implausibly well?")
EXPOSURE_OR_PERIOD_RATED = Check(
    "exposure_or_period_rated", "Does a rated factor follow from the exposure or the period?"
)
LOOKALIKE_LEVELS = Check("lookalike_levels", "Do two levels differ only in punctuation?")
PLACEHOLDER_VALUES = Check(
    "placeholder_values", "Does a number look like a code for unknown, as an age of 118 does?"
)
MISSING_PERIODS = Check("missing_periods", "Is a period missing between two others?")
LARGEST_CLAIM = Check("largest_claim", "Can one claim steer severity?")


def _costed_rows(rows: pl.DataFrame) -> int:
    return int(np.count_nonzero(CostedClaims.of(rows).counts()))


def _where(rows: pl.DataFrame, folds: Folds, config: Config) -> str:
    return f"in {span(periods_in(rows, grain_of(config)))}" if folds.out_of_time else "in the training rows"


def require_claims(folds: Folds, config: Config) -> None:
    """Raise DataError unless a tariff can be built both to price and to test."""
    if folds.test.train.is_empty() or folds.test.test.is_empty():
        raise DataError(
            "The book has too few policies to hold any out for a test. Add rows, or check columns.policy_id."
        )
    for rows in (folds.final, folds.test.train):
        if not rows[CLAIMS].to_numpy().any():
            raise DataError(
                f"The book has no claims {_where(rows, folds, config)}, so there is nothing to model. "
                "Check columns.claim_count, the claims table and any filters under `data`."
            )
        if INCURRED in rows.columns and (costed := _costed_rows(rows)) < MIN_COSTED_ROWS:
            raise DataError(
                f"Only {costed} rows {_where(rows, folds, config)} have a claim with a positive cost, too "
                "few to model severity. Check columns.incurred, or remove it to model frequency alone."
            )


def check_testable(folds: Folds, config: Config, model: str) -> CheckResult:
    """A flag on a peril that is too rare to test. Raises DataError if it is too rare even for a flat rate."""
    if (costed := _costed_rows(folds.final)) < MIN_COSTED_ROWS:
        raise DataError(
            f"Only {costed} rows {_where(folds.final, folds, config)} have a claim with a positive cost, too "
            "few even for a flat rate. Check its claims and its cover, or make it part of another peril."
        )
    found = _costed_rows(folds.test.train)
    passed = found >= MIN_VALIDATION_CLAIMS and not folds.test.test.is_empty()
    message = f"{found:,} rows before the test fold have a claim with a cost."
    if not passed:
        message += " That is too few to test on. The rate stays nearly flat unless the claims show otherwise."
    return ENOUGH_CLAIMS.result(model, passed, found, MIN_VALIDATION_CLAIMS, message)


def _explained_share(rows: pl.DataFrame, factor: str, half: np.ndarray) -> float:
    """The share of the deviance of "had a claim" that one factor explains, in rows it was not fitted to."""
    levels = fine_levels(rows, factor)
    codes = levels.locate(rows[factor]) * 2 + half
    weight = stands_for(rows)
    claimed = rows[CLAIMS].to_numpy() > 0
    total, hits = (np.bincount(codes, w, 2 * len(levels)).reshape(-1, 2) for w in (weight, weight * claimed))
    overall = hits.sum() / total.sum()

    def loss(chance: np.ndarray | float) -> float:
        return float(-(xlogy(hits, chance) + xlogy(total - hits, 1 - np.asarray(chance))).sum())

    return 1 - loss(((hits + overall) / (total + 1))[:, ::-1]) / loss(overall)


def _leakage(rows: pl.DataFrame, config: Config, model: str) -> CheckResult:
    half = draws(rows, config.seed, "leakage") < 0.5
    factors = config.factors if is_by_policy(rows) else ()
    shares = {name: _explained_share(rows, name, half) for name in factors}
    for name, share in shares.items():
        if share > LEAK_SHARE:
            raise DataError(
                f"factors.{name} all but says which rows had a claim ({share:.0%} of the deviance), so it "
                "is the outcome or is recorded after it. Remove it, or use its value at the policy's start."
            )
    suspects = [name for name, share in shares.items() if share > SUSPECT_SHARE]
    advice = "predicts who claims implausibly well. Check that it is known when the policy is quoted."
    return OUTCOME_LEAKAGE.none_of(model, suspects, "No factor gives the outcome away.", advice)


def _not_for_rating(rows: pl.DataFrame, config: Config, model: str, restated: Collection[str]) -> CheckResult:
    """A quote's exposure is not known until its term is over, and next year's period is not in the data."""
    exposure = (rows[EXPOSURE] / stands_for(rows)).round(9)  # as it was before any sampling
    # A payroll or a sum insured is known at quote, and the rate may well fall with it.
    column, is_time = config.columns.exposure_column, not config.data.exposure_unit
    behind_exposure = set(sources(column, config.derived) if column else ())
    found = [
        name
        for name in config.rated_factors
        if tells_the_time(name, config)
        or (is_time and behind_exposure.issuperset(sources(name, config.derived)))
        or (is_time and name not in restated and follows(rows[name], exposure))
        or follows(rows[name], rows[PERIOD])
    ]
    advice = "follows from exposure or the period, so cannot rate a quote. Remove it, or set control: true."
    return EXPOSURE_OR_PERIOD_RATED.none_of(model, found, "No rated factor is exposure or time.", advice)


def _lookalikes(rows: pl.DataFrame, config: Config, model: str) -> CheckResult:
    found = lookalikes.lookalike_levels(rows, config.rated_factors)
    return LOOKALIKE_LEVELS.none_of(model, found, "No two levels look alike.", lookalikes.ADVICE)


def _end_spike(values: pl.Series) -> float | None:
    """The highest of `values`, if many rows have it and a wide gap parts it from the rest."""
    distinct, counts = np.unique(values.drop_nulls().to_numpy(), return_counts=True)
    if len(distinct) < SPIKE_ROWS or counts[-1] < SPIKE_ROWS:
        return None
    *gaps, last = np.diff(distinct[-SPIKE_GAPS - 2 :])
    return float(distinct[-1]) if last >= SPIKE_GAPS * np.median(gaps) else None


def _placeholders(rows: pl.DataFrame, config: Config, model: str) -> CheckResult:
    found = [
        f"{name}={spell_number(sign * spike)}"
        for name, factor in config.factors.items()
        for sign in ((-1, 1) if factor.numeric else ())
        if (spike := _end_spike(sign * rows[name])) is not None
    ]
    advice = "common, yet far from every other value. If it is a placeholder, list it under `unknown`."
    return PLACEHOLDER_VALUES.none_of(model, found, "No number looks like a placeholder.", advice)


def _period_checks(rows: pl.DataFrame, folds: Folds, config: Config, model: str) -> Iterator[Finding]:
    sparse = [fold.name for fold in (*folds.skipped, folds.test) if fold.is_sparse]
    advice = f"under {MIN_VALIDATION_CLAIMS} claims. It is not tuned on, and as a test it is mostly noise."
    yield ENOUGH_CLAIMS.none_of(model, sparse, "Every fold has enough claims.", advice)
    if not folds.out_of_time:
        message = (
            "With no periods to compare, the folds are split by policy, so every figure is not out of time."
        )
        yield Note(model, "out_of_time", message)
        return
    periods = periods_in(rows, grain_of(config))
    gaps = [f"between {a.label} and {b.label}" for a, b in pairwise(periods) if b.ordinal - a.ordinal > 1]
    advice = "no rows. The folds count the periods that are present."
    yield MISSING_PERIODS.none_of(model, gaps, "No period is missing.", advice)


def screen(
    sample: Sample, folds: Folds, config: Config, peril: Peril, restated: Collection[str]
) -> list[Finding]:
    """Raise DataError for a book that cannot be modelled, and return flags for anything awkward in it.

    `restated` names the factors by whose levels a projection has changed the exposure.
    """
    model = peril.by_exposure.name
    checks = [
        _leakage(folds.final, config, model),
        _not_for_rating(sample.rows, config, model, restated),
        _lookalikes(sample.rows, config, model),
        _placeholders(folds.final, config, model),
        *_period_checks(sample.rows, folds, config, model),
    ]
    if peril.pure_premium and not peril.targets[-1].experience(folds.final).is_of_totals:
        largest = min(CostedClaims.of(folds.final).amount.max(), peril.cap.limit or np.inf)
        of_cost = peril.targets[-1]
        share = largest / of_cost.experience(folds.final).total
        message = f"The largest claim is {share:.1%} of the modelled cost."
        if not (passed := share <= LARGEST_CLAIM_SHARE):
            message += " It can steer the model on its own: set large_losses.cap."
        checks.append(LARGEST_CLAIM.result(of_cost.name, passed, share, LARGEST_CLAIM_SHARE, message))
    if sample.rate < 1:
        message = (
            f"To fit training.memory_gb, the models saw every claim and {sample.rate:.1%} of the other "
            "rows, reweighted."
        )
        checks.append(Note(model, "sampling", message, sample.rate))
    return checks


def screen_whole_book(reconciliation: pl.DataFrame | None, config: Config) -> Results:
    """The reconciliation of a book with perils, and its lost money, before its claims are divided."""
    if reconciliation is None or not config.perils:
        return Results()
    return Results(
        shortfall_checks(reconciliation, config, Measure.PURE_PREMIUM.value),
        reconciliation=steps_of(reconciliation, UNNAMED),
    )
