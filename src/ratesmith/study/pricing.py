"""Finish a tariff: override its tables as agreed, balance them to the book, and gate the result.

The test fold's tariff and the final one both come this way. Nothing later changes a price.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import polars as pl

from ratesmith.book.levels import Categories, Levels
from ratesmith.book.rows import EXPOSURE, INCURRED, Book, Totals
from ratesmith.config import Config
from ratesmith.experience.loadings import LARGE_LOSSES, NIL_CLAIMS, OFF_BALANCE, RECOVERIES
from ratesmith.experience.targets import Peril
from ratesmith.review.gates import loading_checks, pooling_check, price_checks
from ratesmith.study.findings import Findings
from ratesmith.study.tabulating import Note, Tables
from ratesmith.tariff.assemble import product
from ratesmith.tariff.engine import added_table, rebased, with_engine_levels
from ratesmith.tariff.frame import tariff_to_frame
from ratesmith.tariff.members import on_axes
from ratesmith.tariff.overrides import Zones, apply_overrides
from ratesmith.tariff.table import Rating, Tariff


def _shortfalls(
    book: Book, peril: Peril, ratings: Mapping[str, Rating], like: Tariff | None
) -> dict[str, float]:
    """What each model must be scaled by to reproduce its total over the whole book, or that of `like`."""

    def actual_and_expected(rows: pl.DataFrame) -> Totals:
        found = [target.experience(rows) for target in peril.targets]
        totals = {
            d.model: np.array([d.actual.sum(), d.weight @ ratings[d.model].rate(d.rows)]) for d in found
        }
        if whole := peril.pure_premium:
            premium = rows[EXPOSURE].to_numpy() @ ratings[whole.name].rate(rows)
            totals[whole.name] = np.array([rows[INCURRED].sum(), premium])
        if like:
            weighed = {data.model: (data.weight, data.rows) for data in found}
            for model, pair in totals.items():
                weight, rated = weighed.get(model, (rows[EXPOSURE].to_numpy(), rows))
                pair[0] = weight @ like.ratings[model].rate(rated)
        return totals

    return {model: actual / expected for model, (actual, expected) in book.total(actual_and_expected).items()}


def _loading_notes(model: str, peril: Peril, tables: Tables, off_balance: float) -> list[Note]:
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
    return [
        *notes,
        (model, OFF_BALANCE, off_balance, "What makes the product of the tables reproduce the cost."),
    ]


def _zones_table(zones: Zones, axes: Mapping[str, Levels]) -> pl.DataFrame:
    """Each value's zone: in the tariff if that has zones, and otherwise as the GBM sees it."""
    rows = []
    for name, drawn in zones.items():
        priced = axes.get(name)
        axis = priced if isinstance(priced, Categories) and priced.grouped else drawn
        if isinstance(axis, Categories):
            rows += [(name, value, axis.groups[position]) for value, position in axis.members.items()]
    return pl.DataFrame(rows, schema=["factor", "level", "zone"], orient="row")


def build_tariff(
    tables: Tables,
    book: Book,
    rows: pl.DataFrame,
    peril: Peril,
    config: Config,
    live: Tariff | None,
    like: Tariff | None = None,
) -> tuple[Tariff, Findings]:
    """The tariff that `tables` become on `book`, with its workings and its gates.

    `rows` is a sample of it. Where `book` only approximates the true one, give as `like` a tariff that was
    balanced to that: the new one then brings in the same totals.
    """
    data, notes, checks = {t.name: t.experience(rows) for t in peril.targets}, list(tables.notes), []
    ratings, changes = apply_overrides(tables.models, data, config, live, tables.zones)
    axes = Tariff(ratings).levels
    overridden = {override.factor: axes[override.factor] for override in config.tariff.overrides}
    loadings = {name: rebased(on_axes(rating, overridden)) for name, rating in tables.loadings.items()}
    if whole := peril.pure_premium:
        ratings[whole.name] = product([*ratings.values(), *loadings.values()])
    scales = _shortfalls(book, peril, ratings, like)
    if whole:
        off_balance = scales[whole.name] / float(np.prod([scales[target.name] for target in peril.targets]))
        notes += _loading_notes(whole.name, peril, tables, off_balance)
        checks += loading_checks(whole.name, {OFF_BALANCE: off_balance}, config.tariff.accept_loadings)
    fitted = Tariff({model: rating.scaled(scales[model]) for model, rating in ratings.items()})
    tariff = with_engine_levels(fitted, config)
    return tariff, Findings.of(
        [*checks, *price_checks(fitted, config), pooling_check(Tariff(tables.models), rows, peril, config)],
        tariff=tariff_to_frame(tariff),
        added_levels=added_table(fitted, config),
        loadings=tariff_to_frame(Tariff(loadings)),
        extracted_tariff=tariff_to_frame(Tariff({**tables.models, **tables.loadings})),
        zones=_zones_table(tables.zones, axes),
        overrides=pl.DataFrame([asdict(change) for change in changes]),
        adjustments=pl.DataFrame(notes, schema=["model", "adjustment", "value", "message"], orient="row"),
    )
