"""A peril's restated book, with the tables that show how it was arrived at."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from ratesmith.checks import ALL, Note
from ratesmith.config import Config
from ratesmith.data.book.folds import Folds
from ratesmith.data.book.periods import Periods, grain_of, periods_in
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, PERIOD, Book
from ratesmith.data.book.targets import Peril
from ratesmith.data.prepare.reconcile import PREPARED
from ratesmith.model_id import Measure
from ratesmith.projection import restatement as steps
from ratesmith.projection.bridge import bridge_check, bridge_table
from ratesmith.projection.date_checks import seasons_note
from ratesmith.projection.development_checks import describe_development
from ratesmith.projection.layers.rating import Layers
from ratesmith.projection.restatement import Projection, in_years, rescaled
from ratesmith.projection.timeline import PREPARED_COLUMN, Timeline
from ratesmith.projection.trend import Trended
from ratesmith.results import Results

PROJECTED = "projected"
# The reconciliation's steps: each one's rule, and the steps of the projection that it is made of.
_RESTATED = {
    "development": (
        "Restated: exposure counts for the share of its claims that are reported, and each amount is taken "
        "to ultimate.",
        steps.DEVELOPMENT,
    ),
    "trend": (
        "Restated to the date that is priced for: exposure is divided by the frequency trend, and amounts "
        "are multiplied by the severity trend. Past shocks are taken out.",
        (*steps.TREND, steps.SHOCKS),
    ),
    steps.EXCLUDED: (
        "Restated at the level of the other periods, so that they do not set it.",
        [steps.EXCLUDED],
    ),
    steps.CATASTROPHES: ("The load for catastrophes.", [steps.CATASTROPHES]),
}
_FILLED_IN = "unknown amounts"
_AVERAGE = "Each claim with an empty cost is given the average of claims like it."
_PROJECTED = "The prepared book after those steps. All other exposures and costs are on this basis."


def source_totals(reconciliation: pl.DataFrame, step: str = PREPARED) -> dict[str, float] | None:
    """The claims and cost that a price is balanced to, by column: `step`'s, or a later projection's."""
    found = reconciliation.filter(pl.col("step").is_in([step, PROJECTED]))
    return {CLAIMS: found["claim_count"][-1], INCURRED: found["incurred"][-1]} if found.height else None


@dataclass(frozen=True, eq=False)
class Projected:
    """A peril's restated book, and how it was arrived at. With no projection, it is the book as it was."""

    book: Book
    config: Config  # with any cap moved to the date that is priced for
    projection: Projection = field(default_factory=Projection)
    timeline: Timeline | None = None
    trends: Mapping[Measure, Trended] = field(default_factory=dict)
    layers: Layers | None = None  # the sizes of its losses, if it has excesses or limits
    filled_in: float = 0.0  # the cost that is given to claims whose own is not known
    found: Results = field(default_factory=Results)  # its checks, its range and its back-test

    def reconciled(self, preparation: pl.DataFrame | None) -> list[pl.DataFrame]:
        """The reconciliation's steps from the prepared book to the restated one.

        They start from what preparation counted, so money that was lost since then still fails the balance.
        """
        counted = None if preparation is None else preparation.filter(step=PREPARED)
        made: list[tuple] = [(_FILLED_IN, _AVERAGE, 0.0, 0.0, self.filled_in, 0)] if self.filled_in else []
        columns = ["step", "rule", "exposure", "claim_count", "incurred", "n_rows"]
        if self.timeline is None:
            if counted is None or not made:
                return []
            after = counted.with_columns(
                pl.col("incurred") + self.filled_in, step=pl.lit(PROJECTED), rule=pl.lit(_PROJECTED)
            )
            return [pl.DataFrame(made, columns, orient="row"), after]
        sums = self.timeline.runoff.sums
        reported = np.array([sums.get_column(c, default=sums[CLAIMS] * np.nan) for c in (EXPOSURE, INCURRED)])
        (exposure, cost), claims = reported.sum(axis=1), sums[CLAIMS].sum()
        if counted is not None and counted.height:
            claims, cost = counted["claim_count"][0], (counted["incurred"][0] or np.nan) + self.filled_in
        for name, (rule, parts) in _RESTATED.items():
            restated = reported * np.transpose([self.projection.multipliers(p, parts) for p in sums[PERIOD]])
            moves, reported = (restated - reported).sum(axis=1), restated
            exposure, cost = exposure + moves[0], cost + moves[1]
            if len(parts) > 1 or np.nan_to_num(moves).any():
                made.append((name, rule, moves[0], 0.0, moves[1], 0))
        made.append((PROJECTED, _PROJECTED, exposure, claims, cost, sums["n_rows"].sum()))
        return [pl.DataFrame(made, columns, orient="row").fill_nan(None)]

    def _with_and_without_the_test(self, before: Periods) -> dict[Measure, tuple[Trended, Trended]]:
        """Each trend, from the periods `before` the test: with its slope as fitted, and from those alone."""
        found = {}
        for measure, each in self.trends.items() if before else ():
            now = replace(each, trained=each.among(before) & each.used)
            found[measure] = now, now.without([period for period in now.periods if period > before[-1]])
        return found

    def forecast_errors(self, folds: Folds) -> dict[Measure, float]:
        """The standard error that a fitted trend adds to the forecast of the test fold, as a share."""
        variances = dict.fromkeys(Measure, 0.0)
        for measure, (now, then) in self._with_and_without_the_test(folds.test.train_periods or ()).items():
            if then.model and then.is_fitted:
                variances[measure] = then.model.forecast(now.points.years[-1])[1] ** 2
        variances[Measure.PURE_PREMIUM] = sum(variances.values())
        return {measure: variance**0.5 for measure, variance in variances.items()}

    def with_a_fair_test(self, folds: Folds) -> Folds:
        """`folds`, with the test rows set against what the periods before them would have forecast.

        A trend that was fitted to the test period too would already know its mean, and so would Cape Cod and
        the correction of a shock.
        """
        test, before, projection = folds.test.test, folds.test.train_periods, self.projection
        if not (projection.periods and before):
            return folds
        periods, which = np.unique(test[PERIOD].to_numpy(), return_inverse=True)
        years = [in_years(projection.periods[period].loss_date) for period in periods]
        moves = {measure: np.ones(len(periods)) for measure in (Measure.FREQUENCY, Measure.SEVERITY)}
        for measure, (now, then) in self._with_and_without_the_test(before).items():
            moved = Measure.FREQUENCY if measure is Measure.FREQUENCY else Measure.SEVERITY
            moves[moved] = np.array([now.mean_at(year) / then.mean_at(year) for year in years])
        known = np.transpose([projection.multipliers(p, [steps.CAPE_COD, steps.SHOCKS]) for p in periods])
        exposure, amounts = np.array([1 / moves[Measure.FREQUENCY], moves[Measure.SEVERITY]]) / known
        rows = rescaled(test, exposure[which], amounts[which])
        return replace(folds, test=replace(folds.test, test=rows))

    def described(self, training: Periods) -> Results:
        """The tables `triangles`, `development` and `trend`, with every check on them."""
        found = self.found
        if self.filled_in:
            message = (
                f"{_AVERAGE} That adds {self.filled_in:,.0f}. If they cost nothing, set "
                "data.unknown_amounts: nil."
            )
            found += Results([Note(Measure.PURE_PREMIUM.value, "unknown_amounts", message, self.filled_in)])
        if (timeline := self.timeline) is None:
            return found
        found += Results(seasons_note(timeline.models[0], timeline.runoff, training))
        for measure in timeline.developed:
            found += describe_development(timeline, measure, training)
        if to := self.projection.to:
            found = sum((Results(trend=each.table(to)) for each in self.trends.values()), found)
        return found

    def bridged(self, rows: pl.DataFrame, peril: Peril, base_rate: float, adequacy: pl.DataFrame) -> Results:
        """The table `bridge`, and for a projected book its gate. `rows` is a sample of the training rows."""
        exposure, premium, cost = adequacy.filter(feature=ALL).select("exposure", "premium", "cost").row(0)
        reported = {0: (exposure, cost)}
        if self.timeline:
            training = [period.ordinal for period in periods_in(rows, grain_of(self.config))]
            sums = self.timeline.runoff.sums.select(PERIOD, EXPOSURE, PREPARED_COLUMN[peril.price.measure])
            reported = {period: (held, spent) for period, held, spent in sums.rows() if period in training}
        bridge = bridge_table(reported, self.projection, peril, base_rate)
        return Results([bridge_check(bridge, premium / exposure)] if self.timeline else [], bridge=bridge)
