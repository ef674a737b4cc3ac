"""The monitor's tables: actual against expected, ranking power and alerts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from ratesmith.checks import ALL, Z
from ratesmith.data.book.levels import MANY_LEVELS, Levels
from ratesmith.model_id import Measure
from ratesmith.results import columns
from ratesmith.review.actual_expected import Sum, gini, ratio_table, with_perils_added
from ratesmith.review.monitoring.alerts import Contrast
from ratesmith.review.monitoring.cohorts import DEVELOPED, IMMATURE, MATURE, Cohort, Pool
from ratesmith.review.monitoring.sums import RANK_BINS, SHOWN, Line, Tally

SCHEMAS = {
    "experience": columns(
        "peril measure period feature level maturity",
        "exposure claim_count actual development expected actual_to_expected lower_ci upper_ci against_rest "
        "against_rest_in_training",
        flags="is_later_part",
    )
    | columns("", counts="position")
    | columns("", "premium loss_ratio planned_loss_ratio"),
    "ranking": columns("peril measure period", "gini lower_ci upper_ci training_gini", "position"),
    "alerts": columns(
        "peril measure periods feature level direction",
        "claim_count actual expected ratio z threshold",
        flags="is_new",
    )
    | columns("", counts="first_level last_level position"),
}


def stacked(name: str, parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """`parts` under the columns of the table `name`, numbered. A column that they lack is null."""
    table = pl.concat([pl.DataFrame(schema=SCHEMAS[name]), *parts], how="diagonal_relaxed")
    table = table.with_columns(position=pl.int_range(table.height)).select(list(SCHEMAS[name]))
    return table.cast(pl.Schema(SCHEMAS[name])).fill_nan(None)


def _by_period(unseen: Pool) -> Iterator[tuple[str, Pool]]:
    for period in unseen.periods:
        yield period.label, unseen.where([cohort for cohort in unseen.cohorts if cohort.period == period])
    yield ALL, unseen


def _against_rest(pool: Pool, factor: str, line: Line) -> np.ndarray:
    contrast = Contrast.of(pool, pool.against_the_rest(factor, line), line)
    has_rest = (contrast.expected > 0) & (np.maximum(contrast.expected, contrast.actual) < contrast.total)
    return np.where(has_rest & (factor != ALL), contrast.ratio, np.nan)


def _level_rows(pool: Pool, factor: str, labels: Sequence[str], line: Line) -> pl.DataFrame:
    sums = with_perils_added([own.sums(factor, line) for own in pool.by_peril.values()])
    in_training = pool.training.dispersion(pool.training.sums(factor, line), line)
    dispersion = np.maximum(pool.dispersion(sums, line), in_training)
    maturities = {cohort.maturity(line) for cohort in pool.cohorts}
    table = ratio_table(factor, labels, sums, dispersion).with_columns(
        maturity=pl.lit(next(each for each in (IMMATURE, DEVELOPED, MATURE) if each in maturities)),
        development=sums[Sum.ULTIMATE] / np.where(sums[Sum.EXPECTED] > 0, sums[Sum.EXPECTED], np.nan),
        against_rest=_against_rest(pool, factor, line),
        against_rest_in_training=_against_rest(pool.training, factor, line),
        is_later_part=any(cohort.seen for cohort in pool.cohorts),
    )
    if line is Line.COST and (premium := pool.sums(factor, Line.PREMIUM)[Sum.ACTUAL]).any():
        table = table.with_columns(premium=np.where(premium > 0, premium, np.nan))
        table = table.with_columns(loss_ratio=pl.col("actual") * pl.col("development") / pl.col("premium"))
    return table.filter((pl.col("exposure") > 0) | (pl.col("actual") != 0))


def experience_table(
    pools: Mapping[str, Pool], axes: Mapping[str, Levels], measures: Sequence[Measure], planned: float | None
) -> pl.DataFrame:
    """Each period, and all of them together. A factor with very many levels is given only for the latter.

    `planned` is the loss ratio that the selected premium implied, if there is one.
    """
    labels = {ALL: [ALL]} | {name: axis.labels for name, axis in axes.items()}
    parts = (
        _level_rows(pool, factor, levels, SHOWN[measure]).with_columns(
            peril=pl.lit(peril), measure=pl.lit(measure.value), period=pl.lit(period)
        )
        for peril, unseen in pools.items()
        for measure in measures
        for period, pool in _by_period(unseen)
        for factor, levels in labels.items()
        if period == ALL or len(levels) <= MANY_LEVELS
    )
    is_whole = pl.when(peril=ALL, feature=ALL, measure=Measure.PURE_PREMIUM.value)
    return stacked("experience", parts).with_columns(
        planned_loss_ratio=is_whole.then(pl.lit(planned, pl.Float64))
    )


def _gini(bins: np.ndarray) -> tuple[float, float]:
    """The Gini coefficient and its error, from the weight, actual and squared error in bins of the rate."""
    weight, actual, squares = bins
    value, influence, _ = gini(weight, actual)
    return value, float(np.sqrt(np.maximum(squares, 0) @ influence**2))


def ranking_table(pools: Mapping[str, Pool], now: Tally, then: Tally) -> pl.DataFrame:
    """How well the price ranks the risks of each period, beside how well it ranked those that trained it."""

    def bins(tally: Tally, peril: str, measure: str, cohorts: Iterable[Cohort]) -> np.ndarray:
        periods = {cohort.period.ordinal for cohort in cohorts}
        return sum((tally.ranks[peril, period][measure] for period in periods), np.zeros((3, RANK_BINS)))

    rows = []
    for peril, unseen in pools.items():
        for measure in then.ranks[peril, unseen.trained[0].period.ordinal]:
            trained, _ = _gini(bins(then, peril, measure, unseen.trained))
            for period, pool in _by_period(unseen):
                seen = bins(then, peril, measure, (cohort for cohort in pool.cohorts if cohort.seen))
                value, error = _gini(bins(now, peril, measure, pool.cohorts) - seen)
                reach = Z * error * np.sqrt(pool.clustering[SHOWN[Measure(measure)]])
                rows.append((peril, measure, period, value, value - reach, value + reach, trained))
    names = ["peril", "measure", "period", "gini", "lower_ci", "upper_ci", "training_gini"]
    return stacked("ranking", [pl.DataFrame(rows, names, orient="row")])
