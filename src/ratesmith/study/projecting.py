"""Develop and trend one peril's claims. The rest of the study then runs on the restated book."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from ratesmith.book.periods import Periods, grain_of, periods_in
from ratesmith.book.reconcile import PREPARED
from ratesmith.book.rows import CLAIMS, EXPOSURE, INCURRED, MOVED_BY, OPENED, PERIOD, Book
from ratesmith.book.sample import training_sample
from ratesmith.checks import Check
from ratesmith.config import Config
from ratesmith.experience.development import HISTORY, Developed, develop, maturities
from ratesmith.experience.measures import Measure
from ratesmith.experience.projection import Projection, rescaled
from ratesmith.experience.runoff import Runoff
from ratesmith.experience.targets import Peril
from ratesmith.models.folds import Folds
from ratesmith.review.adequacy import ALL
from ratesmith.review.bridge import bridge_check, bridge_table
from ratesmith.review.development import development_checks, development_table, segment_check, triangle_table
from ratesmith.review.timing import timing_flags, timing_gates
from ratesmith.study.findings import Findings
from ratesmith.study.period_levels import find_trends
from ratesmith.study.trending import Trended
from ratesmith.tariff.table import Tariff

PROJECTED = "projected"
_RULES = {
    "development": "Restated: exposure counts for the share of its claims that are reported, and each "
    "amount is taken to ultimate.",
    "trend": "Restated to the date that is priced for: exposure is divided by the frequency trend, and "
    "amounts are multiplied by the severity trend.",
    PROJECTED: "The prepared book after those two steps. All other exposures and costs are on this basis.",
}
# By the model that they are reported under: the prepared column, and the history's.
_MEASURES = {Measure.FREQUENCY: (CLAIMS, OPENED), Measure.PURE_PREMIUM: (INCURRED, MOVED_BY)}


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
    runoff: Runoff | None = None
    developed: Mapping[Measure, Developed] = field(default_factory=dict)
    trends: Mapping[Measure, Trended] = field(default_factory=dict)
    checks: tuple[Check, ...] = ()

    def reconciled(self, preparation: pl.DataFrame | None) -> list[pl.DataFrame]:
        """The reconciliation's steps from the prepared book to the restated one.

        They start from what preparation counted, so money that was lost since then still fails the balance.
        """
        if self.runoff is None:
            return []
        sums = self.runoff.sums
        reported = np.array([sums.get_column(c, default=sums[CLAIMS] * np.nan) for c in (EXPOSURE, INCURRED)])
        stages = [
            (reported * np.transpose([each.multipliers(period) for period in sums[PERIOD]])).sum(axis=1)
            for each in (replace(self.projection, to=None), self.projection)
        ]
        (exposure, cost), claims = reported.sum(axis=1), sums[CLAIMS].sum()
        moves = np.diff([(exposure, cost), *stages], axis=0)
        if preparation is not None and (counted := source_totals(preparation)):
            claims, cost = counted[CLAIMS], counted[INCURRED] or np.nan
        steps = {
            "step": list(_RULES),
            "rule": list(_RULES.values()),
            "exposure": [*moves[:, 0], exposure + moves[:, 0].sum()],
            "claim_count": [0.0, 0.0, claims],
            "incurred": [*moves[:, 1], cost + moves[:, 1].sum()],
            "n_rows": [0, 0, sums["n_rows"].sum()],
        }
        return [pl.DataFrame(steps).fill_nan(None)]

    def with_a_fair_test(self, folds: Folds) -> Folds:
        """`folds`, with the test rows moved by the trends that the periods before them show.

        A trend that was fitted to the test period too would already know its level.
        """
        test, before = folds.test.test, folds.test.train_periods
        if not (self.trends and self.runoff and before):
            return folds
        years = {p: self.runoff.years_to(m.loss_date) for p, m in self.projection.periods.items()}
        trained, tested = (
            rows[PERIOD].replace_strict(years, return_dtype=pl.Float64).to_numpy()
            for rows in (folds.test.train, test)
        )
        ahead = tested - np.average(trained, weights=folds.test.train[CLAIMS].to_numpy() + 1e-9)
        moves = {m: ((1 + t.rate) / (1 + t.rate_from(before))) ** ahead for m, t in self.trends.items()}
        moved = rescaled(
            test, 1 / moves[Measure.FREQUENCY], moves.get(Measure.SEVERITY, np.ones(test.height))
        )
        return replace(folds, test=replace(folds.test, test=moved))

    def described(self, training: Periods) -> Findings:
        """The tables `triangles`, `development` and `trend`, with every check on them."""
        if (runoff := self.runoff) is None:
            return Findings()
        flags = timing_flags(Measure.FREQUENCY.value, runoff, training, self.config)
        findings = Findings.of([*self.checks, *flags])
        for measure, developed in self.developed.items():
            model, (outcome, moved) = measure.value, _MEASURES[measure]
            table = development_table(model, runoff, outcome, developed, training)
            checks = development_checks(model, developed, table)
            if developed.source == HISTORY and developed.ladder:
                checks.append(segment_check(model, runoff, moved, developed.ladder, self.config))
            findings += Findings.of(checks, development=table, triangles=triangle_table(model, developed))
        for trended in self.trends.values():
            findings += Findings.of(trend=trended.table(runoff, self.projection.to or runoff.valued_at))
        return findings

    def bridged(self, rows: pl.DataFrame, peril: Peril, tariff: Tariff, adequacy: pl.DataFrame) -> Findings:
        """The table `bridge`, and for a projected book its gate. `rows` is a sample of the training rows."""
        exposure, premium, cost = adequacy.filter(feature=ALL).select("exposure", "premium", "cost").row(0)
        reported = {0: (exposure, cost)}
        if self.runoff:
            training = [period.ordinal for period in periods_in(rows, grain_of(self.config))]
            sums = self.runoff.sums.select(PERIOD, EXPOSURE, _MEASURES[peril.price.measure][0])
            reported = {period: (held, spent) for period, held, spent in sums.rows() if period in training}
        bridge = bridge_table(reported, self.projection, peril, tariff.ratings[peril.price.name].base_rate)
        return Findings.of([bridge_check(bridge, premium / exposure)] if self.runoff else [], bridge=bridge)


def _with_cap_moved(config: Config, index: float) -> Config:
    cap = config.large_losses.cap
    moved = config.large_losses.model_copy(update={"cap": cap and round(cap * index, 2)})
    return config.model_copy(update={"large_losses": moved})


def project(book: Book, config: Config) -> Projected:
    """Measure a peril's development and trends. Raises GateError if its dates are wrong, or a trend is."""
    if not config.projection.is_set:
        return Projected(book, config)
    runoff = Runoff.of(book, config)
    settings = config.projection.model_copy(update={"valued_at": runoff.valued_at})
    config = config.model_copy(update={"projection": settings})
    checks = Findings.of(timing_gates(Measure.FREQUENCY.value, runoff, config)).gated()

    counts, costs = develop(runoff, config)
    developed = {Measure.FREQUENCY: counts} | (
        {Measure.PURE_PREMIUM: costs} if INCURRED in runoff.sums else {}
    )
    projection, trends = Projection(maturities(runoff, counts, costs)), {}
    if to := settings.priced_for:
        rows = training_sample(projection.applied_to(book), config).rows
        trends = find_trends(rows, runoff, counts, costs, config)
        ahead = runoff.years_to(to)
        checks = (checks + Findings.of(c for each in trends.values() for c in each.checks(ahead))).gated()
        rates = {measure.value: trended.rate for measure, trended in trends.items()}
        projection = Projection(projection.periods, to, **rates)
        config = _with_cap_moved(config, projection.index(runoff.valued_at)[1])
    return Projected(
        projection.applied_to(book), config, projection, runoff, developed, trends, checks.checks
    )
