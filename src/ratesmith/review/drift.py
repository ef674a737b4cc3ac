"""What has moved since the last run, and since the live tariff."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
import polars as pl

from ratesmith.book.levels import Bands, Categories, Levels, parent_positions
from ratesmith.checks import Check, listed
from ratesmith.experience.measures import Measure
from ratesmith.explain.intervals import Z
from ratesmith.tariff.frame import BASE
from ratesmith.tariff.overrides import on_levels
from ratesmith.tariff.table import FactorTable, Rating, Tariff

MOVE, BASE_RATE, NEW, VANISHED, MIX = "move", "base_rate", "new_level", "vanished_level", "mix_shift"
_KEYS = ["model", "feature", "level"]
_SCHEMA = {
    **dict.fromkeys([*_KEYS, "kind", "noise_level"], pl.String),
    "before": pl.Float64,
    "after": pl.Float64,
}
_Row = tuple[str, str, str, str | None, float | None, float | None]


def _common(before: Levels, after: Levels) -> Levels:
    """Levels on which both can be read: every edge of either, or the categories of `after`."""
    if isinstance(before, Bands) and isinstance(after, Bands):
        union = Bands(after.factor, tuple(sorted({*before.edges, *after.edges})))
        return union.with_base(int(parent_positions(after, union)[after.base]))
    return after


def _one_way_moves(old: FactorTable | None, new: FactorTable | None) -> Iterator[_Row]:
    if not (old and new and type(old.axes[0]) is type(new.axes[0])):
        if old:
            yield from (
                (old.factors[0], n, VANISHED, None, v, None)
                for n, v in zip(old.axes[0].labels, old.relativities, strict=True)
            )
        if new:
            yield from (
                (new.factors[0], n, NEW, None, None, v)
                for n, v in zip(new.axes[0].labels, new.relativities, strict=True)
            )
        return
    (was,), (now,) = old.axes, new.axes
    axis = _common(was, now)
    holders = parent_positions(axis, now)
    for label, before, at in zip(axis.labels, on_levels(old, axis), holders, strict=True):
        is_new = (
            isinstance(was, Categories)
            and isinstance(now, Categories)
            and not now.grouped
            and was.find(label) is None
        )
        yield axis.factor, label, NEW if is_new else MOVE, now.labels[at], before, new.relativities[at]
    if isinstance(was, Categories) and isinstance(now, Categories) and not (was.grouped or now.grouped):
        for value, at in was.members.items():
            if value not in now.members:
                yield axis.factor, value, VANISHED, None, old.relativities[at], new.relativities[now.other]


def _two_way_moves(old: FactorTable | None, new: FactorTable | None) -> Iterator[_Row]:
    """On the cells of the newer table. A table that one side lacks is 1 throughout."""
    shown = new or old
    if shown is None:
        return

    def read(table: FactorTable | None) -> np.ndarray:
        if table is None or [*map(type, table.axes)] != [*map(type, shown.axes)]:
            return np.ones(shown.relativities.shape)
        return table.relativities[np.ix_(*map(parent_positions, shown.axes, table.axes))]

    cells = product(*(axis.labels for axis in shown.axes))
    for labels, before, after in zip(cells, read(old).ravel(), read(new).ravel(), strict=True):
        if (before, after) != (1, 1):
            yield " x ".join(shown.factors), " x ".join(labels), MOVE, None, before, after


def _rating_moves(before: Rating, after: Rating) -> Iterator[_Row]:
    # A new base level changes the base rate and no price, so the old rate is restated at the new bases.
    restated = before.base_rate
    for name, table in after.main.items():
        if (old := before.main.get(name)) and type(old.axes[0]) is type(table.axes[0]):
            axis = _common(old.axes[0], table.axes[0])
            restated *= on_levels(old, axis, rebased=False)[axis.base]
    yield BASE, BASE, BASE_RATE, None, restated, after.base_rate
    old_tables, new_tables = ({table.factors: table for table in rating.tables} for rating in (before, after))
    for factors in {**new_tables, **old_tables}:
        yield from (_one_way_moves if len(factors) == 1 else _two_way_moves)(
            old_tables.get(factors), new_tables.get(factors)
        )


def _with_change(moves: pl.DataFrame) -> pl.DataFrame:
    return moves.with_columns(change=pl.col("after") / pl.col("before") - 1)


def _moves(before: Tariff, after: Tariff) -> pl.DataFrame:
    shared = [model for model in after.ratings if model in before.ratings]
    rows = [
        (model, *row)
        for model in shared
        for row in _rating_moves(before.ratings[model], after.ratings[model])
    ]
    return _with_change(pl.DataFrame(rows, schema=_SCHEMA, orient="row"))


def tariff_moves(before: Tariff, after: Tariff) -> pl.DataFrame:
    """Each level in both tariffs, read on common bands and against the base levels of `after`."""
    return _moves(before, after).drop("noise_level")


def _relativity_moves(before: pl.DataFrame, after: pl.DataFrame) -> pl.DataFrame:
    """The same for two `relativities` tables, matched by label."""
    before = before.filter(pl.col("model").is_in(after["model"].unique().to_list()))
    old, new = (
        t.filter(~pl.col("is_control")).select(*_KEYS, pl.col("relativity").alias(n))
        for t, n in ((before, "before"), (after, "after"))
    )
    joined = new.join(old, on=_KEYS, how="full", coalesce=True, maintain_order="left_right")
    kind = (
        pl.when(pl.col("before").is_null())
        .then(pl.lit(NEW))
        .when(pl.col("after").is_null())
        .then(pl.lit(VANISHED))
    )
    return _with_change(
        joined.with_columns(kind=kind.otherwise(pl.lit(MOVE)), noise_level="level").select(list(_SCHEMA))
    )


def _mix_shifts(before: pl.DataFrame, after: pl.DataFrame, rebanded: list[str]) -> pl.DataFrame:
    """Each factor's population stability index: how far its exposure has moved between levels."""
    old, new = (
        table.filter(
            ~pl.col("is_control"), ~pl.col("feature").is_in(rebanded), model=Measure.FREQUENCY
        ).select(
            *_KEYS, (pl.col("exposure_weight") / pl.col("exposure_weight").sum().over("feature")).alias(name)
        )
        for table, name in ((before, "old"), (after, "new"))
    )
    shares = new.join(old, on=_KEYS, how="full", coalesce=True, maintain_order="left_right")
    a, b = (pl.col(name).fill_null(0).clip(lower_bound=1e-4) for name in ("old", "new"))
    index = shares.group_by("model", "feature", maintain_order=True).agg(
        change=((b - a) * (b / a).log()).sum()
    )
    return index.with_columns(level=pl.lit("(all)"), kind=pl.lit(MIX))


def drift_table(
    earlier: tuple[Tariff, pl.DataFrame],
    tariff: Tariff | None,
    relativities: pl.DataFrame,
    threshold: float,
    mix_threshold: float,
) -> pl.DataFrame:
    """Moves from an earlier tariff and its relativities. With no new `tariff`, the relativities are compared.

    A move exceeds its noise when it is over 1.96 of the level's own standard error.
    """
    old_tariff, old_relativities = earlier
    moves = _moves(old_tariff, tariff) if tariff else _relativity_moves(old_relativities, relativities)
    errors = relativities.select("model", "feature", "std_error", noise_level="level")
    moves = moves.join(errors, on=["model", "feature", "noise_level"], how="left", maintain_order="left")
    moves = moves.with_columns(
        threshold=pl.lit(threshold),
        is_flagged=pl.col("kind").is_in([NEW, VANISHED]) | (pl.col("change").abs() > threshold),
        exceeds_noise=pl.col("change").log1p().abs() > Z * pl.col("std_error") + 1e-9,
    )
    was, now = old_tariff.levels, tariff.levels if tariff else old_tariff.levels
    rebanded = [
        n
        for n in {*was, *now}
        if n not in was or n not in now or getattr(was[n], "edges", 0) != getattr(now[n], "edges", 0)
    ]
    mix = _mix_shifts(old_relativities, relativities, rebanded)
    mix = mix.with_columns(threshold=pl.lit(mix_threshold), is_flagged=pl.col("change") > mix_threshold)
    return pl.concat([moves, mix], how="diagonal")


def drift_checks(drift: pl.DataFrame) -> list[Check]:
    checks = []
    for (against, model), rows in drift.group_by("against", "model", maintain_order=True):
        flagged = rows.filter("is_flagged").sort(
            pl.col("change").abs(), descending=True, nulls_last=True, maintain_order=True
        )
        found = [
            f"{r['feature']}={r['level']} {r['change']:+.1%}"
            + " (beyond its noise)" * bool(r["exceeds_noise"])
            if r["kind"] in (MOVE, BASE_RATE)
            else f"{r['feature']}={r['level']} ({r['kind'].replace('_', ' ')})"
            for r in flagged.iter_rows(named=True)
        ]
        since = "the live tariff" if against == "live" else "the previous run"
        message = f"Drift from {since}: {listed(found, 8)}." if found else f"No drift from {since}."
        checks.append(Check(str(model), f"drift_{against}", not found, len(found), 0, message))
    return checks
