"""Make the price from the fitted tables by `finish`, and set out its workings. An amendment does this too."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.levels import Categories, Levels
from ratesmith.data.book.loadings import LARGE_LOSSES, LIMITS, NIL_CLAIMS, OFF_BALANCE, RECOVERIES
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.peril_views import each_policy_once
from ratesmith.data.book.periods import Period, Periods
from ratesmith.data.book.rows import EXPOSURE, PERIOD, Book, LocalBook, Sums
from ratesmith.data.book.sample import book_in_periods, stands_for
from ratesmith.data.book.targets import Peril
from ratesmith.errors import in_peril
from ratesmith.model_id import COMBINED, UNNAMED, price_among
from ratesmith.price.engine import added_table, check_export_names, with_engine_levels
from ratesmith.price.finish import Adjustment, Extracted, Finished, Totals, Workings, finish
from ratesmith.price.frame import tariff_to_frame
from ratesmith.price.gates import price_checks
from ratesmith.price.overrides import check_overrides
from ratesmith.price.phasing import Phasing, ending
from ratesmith.price.price import Price
from ratesmith.price.rules import PriceRules, Zones
from ratesmith.price.single_table import closest_table, combined_error
from ratesmith.price.table import Tariff
from ratesmith.projection.restatement import Projection
from ratesmith.results import Results
from ratesmith.study.findings import Findings

COMBINED_ROWS = 200_000  # that the single table is fitted to. A judgement: their prices have no noise


@dataclass(frozen=True, eq=False)
class BalancingData:
    """The rows on which one peril's price is balanced and checked."""

    peril: Peril
    book: Book  # every period's rows, as restated by any projection
    rows: pl.DataFrame  # the training rows in memory: all of them, or a reweighted sample
    training: Periods
    counted: Mapping[str, float] | None  # the claims and cost that preparation counted, by prepared column
    projection: Projection
    # Where `book` only approximates the true one: a tariff that was balanced to that.
    like: Tariff | None = None
    lost_factors: Sequence[str] = ()  # the factors whose own values `book` has lost

    @property
    def training_book(self) -> Book:
        return book_in_periods(self.book, self.training)

    def as_written(self, periods: Collection[Period]) -> float:
        """The source's exposure in `periods`, over that of all the training rows as they were restated."""
        held = dict(self.rows.group_by(PERIOD).agg(pl.sum(EXPOSURE)).sort(PERIOD).rows())
        written = sum(
            held.get(p.ordinal, 0)
            / (self.projection.multipliers(p.ordinal)[0] if self.projection.periods else 1)
            for p in sorted(periods)
        )
        return float(written / sum(held.values()))


def peril_weights(balancing: Mapping[str, BalancingData]) -> dict[str, float]:
    """What puts each peril's training rows on one book: the true exposure of the periods that all train on.

    Otherwise a peril with slow claims, a falling frequency or fewer periods would have the wrong share.
    """
    shared = set.intersection(*(set(own.training) for own in balancing.values()))
    return {
        peril: own.as_written(shared or own.training) if peril else 1.0 for peril, own in balancing.items()
    }


def all_rows(balancing: Mapping[str, BalancingData]) -> LocalBook:
    """The training rows in memory that have any peril's cover, each once."""
    return LocalBook(each_policy_once({peril: own.rows for peril, own in balancing.items()}))


def _balanced_to_the_book(tariff: Tariff, balancing: BalancingData) -> Aggregation[Tariff]:
    """`tariff` with the base rates that reproduce the claims of every training row, and not just a sample."""
    peril = balancing.peril

    def summarise(rows: pl.DataFrame) -> Sums:
        totals = Totals(peril, rows)
        return {m: np.array([totals.due(m), totals.income(m, r)]) for m, r in tariff.ratings.items()}

    def conclude(sums: Sums) -> Tariff:
        return Tariff({m: r.scaled(sums[m][0] / sums[m][1]) for m, r in tariff.ratings.items()})

    return Aggregation.of(balancing.training_book, summarise, conclude)


def _loading_notes(model: str, peril: Peril, tables: Extracted, off_balance: float) -> list[Adjustment]:
    limit = peril.cap.limit
    messages = {
        NIL_CLAIMS: "The share of counted claims that have a positive cost.",
        LARGE_LOSSES: f"Cost above the cap of {limit:,.2f} a claim." if limit else "No cap is set.",
        RECOVERIES: "Net over positive cost: recoveries, and amounts with no claim count.",
    }
    notes = []
    for name, loading in peril.loadings.by_name.items():
        factors = dict.fromkeys(factor for table in tables.loadings[name].tables for factor in table.factors)
        varies = f" This is its average: it varies by {', '.join(factors)}." if factors else ""
        notes.append((model, name, loading.average, messages[name] + varies))
    message = "What makes the product of the tables reproduce the cost."
    return [*notes, (model, OFF_BALANCE, off_balance, message)]


def _zones_table(zones: Zones, axes: Mapping[str, Levels]) -> pl.DataFrame:
    """Each value's zone: in the tariff if that has zones, and otherwise as the GBM sees it."""
    rows = []
    for name, drawn in zones.items():
        priced = axes.get(name)
        axis = priced if isinstance(priced, Categories) and priced.grouped else drawn
        if isinstance(axis, Categories):
            rows += [(name, value, axis.groups[position]) for value, position in sorted(axis.members.items())]
    return pl.DataFrame(rows, schema=["factor", "level", "zone"], orient="row")


def _workings(tables: Extracted, workings: Workings, tariff: Tariff, peril: Peril) -> Results:
    notes = list(tables.notes)
    if workings.off_balance is not None:
        notes += _loading_notes(peril.price.name, peril, tables, workings.off_balance)
    if limits := workings.loadings.get(LIMITS):
        factors = ", ".join(dict.fromkeys(factor for table in limits.tables for factor in table.factors))
        message = f"What `monotone` and any overrides of the price move between levels of {factors}."
        notes.append((peril.price.name, LIMITS, 1.0, message))
    return Results(
        workings.checks,
        loadings=tariff_to_frame(Tariff(workings.loadings)),
        extracted_tariff=tariff_to_frame(Tariff({**tables.models, **tables.loadings})),
        zones=_zones_table(tables.zones, tariff.levels),
        overrides=pl.DataFrame([asdict(change) for change in workings.overrides]),
        adjustments=pl.DataFrame(notes, schema=["model", "adjustment", "value", "message"], orient="row"),
    )


def _with_intervals_on(tariff: Tariff, found: Results) -> Results:
    """`found`, with the finished relativities beside its intervals. An override may lie outside its own."""
    keys = ["model", "feature", "level"]
    cells = pl.concat(
        pl.DataFrame(
            {"model": model, "feature": name, "level": t.axes[0].labels, "relativity": t.relativities}
        )
        for model, rating in tariff.ratings.items()
        for name, t in rating.main.items()
    )
    return replace(found, tariff_intervals=found.tariff_intervals.update(cells, on=keys))


def _with_single_table(
    finished: Finished, balancing: Mapping[str, BalancingData], config: Config
) -> tuple[Price, Results]:
    """A sum of perils, with the one product of tables that is closest to it."""
    rows = all_rows(balancing).rows
    if rows.height > COMBINED_ROWS:
        # A systematic sample, as a folder's rows have other keys and another order.
        evenly = np.linspace(0, rows.height - 1, COMBINED_ROWS, dtype=int)
        rows = rows.sort(*config.tariff_factors, PERIOD, EXPOSURE)[evenly]
    single = closest_table(finished.price, rows, config, finished.of_the_sum)
    price = replace(finished.price, combined=single)
    checks = price_checks({COMBINED: single}, COMBINED, config.factors)
    return price, Results(checks, combined_error=combined_error(price, rows))


@dataclass(frozen=True, eq=False)
class Finisher:
    """Each peril's fitted tables and rows, ready to finish. A fit, an amendment and the editor use it."""

    tables: Mapping[str, Extracted]
    balancing: Mapping[str, BalancingData]
    phasing: Phasing

    @cached_property
    def totals(self) -> dict[str, Totals]:
        weights = peril_weights(self.balancing)
        return {p: Totals(own.peril, own.rows, own.like, weights[p]) for p, own in self.balancing.items()}

    def finished(self, config: Config) -> Finished:
        """The price under `config`. Raises ConfigError if an override or an export name fits no level."""
        rules = PriceRules.of(config, self.phasing)
        for peril, own in self.tables.items():
            with in_peril(peril):
                axes = Tariff(own.models).levels
                check_overrides(rules.perils[peril], axes, own.zones, own.models)
                check_export_names(axes, config.for_peril(peril))
        found = finish(self.tables, rules, self.totals)
        exact = {
            peril: _balanced_to_the_book(found.price.tariffs[peril], own)
            for peril, own in self.balancing.items()
            if not own.like and (stands_for(own.rows) > 1).any()
        }
        if not exact:
            return found
        likes = zip(exact, Aggregation.all(list(exact.values())).compute(), strict=True)
        totals = {peril: replace(self.totals[peril], like=like) for peril, like in likes}
        return finish(self.tables, rules, self.totals | totals)


def make_price(
    tables: Mapping[str, Extracted],
    balancing: Mapping[str, BalancingData],
    config: Config,
    phasing: Phasing,
    findings: Findings,
) -> Price:
    """The price as it is published, from each peril's `tables`. Its workings are added to `findings`."""
    finished = Finisher(tables, balancing, phasing).finished(config)
    fitted = finished.price
    for peril, workings in finished.workings.items():
        findings.add(peril, _workings(tables[peril], workings, fitted.tariffs[peril], balancing[peril].peril))
        findings.replace(peril, _with_intervals_on(fitted.tariffs[peril], findings[peril]))
    if fitted.perils:
        fitted, closeness = _with_single_table(finished, balancing, config)
        findings.add(UNNAMED, closeness)
    price = with_engine_levels(fitted, config)
    timed = ending(price_among(price.models), config.tariff.overrides, phasing.day)
    cells = {"tariff": tariff_to_frame(price), "added_levels": added_table(fitted, config)}
    findings.add(UNNAMED, Results(timed, limited_moves=finished.limited_moves, **cells))
    return price
