"""What has moved since the last run, and since the live tariff."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
import polars as pl

from ratesmith.checks import ALL, Check, CheckResult, Stage, Z, listed
from ratesmith.data.book.levels import MANY_LEVELS, Categories, Levels, parent_positions
from ratesmith.model_id import PREMIUM, Measure, with_peril
from ratesmith.price.frame import BASE
from ratesmith.price.members import by_member, earlier_base, read_at
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff, rebased
from ratesmith.review.book_changes import alike_factors, exposures, mix_shifts, move_errors, unshared
from ratesmith.review.peril_results import Priced

ORDINARY_TURNOVER = 0.1  # a judgement: the share of very many levels that may come or go with no flag
_MOST_NAMED = 8  # moves in a message; a factor with more is summed up
_ROUNDING = 1e-9  # so that a move held at its limit is not flagged for passing it
MOVE, BASE_RATE, NEW, VANISHED, MIX = "move", "base_rate", "new_level", "vanished_level", "mix_shift"
PERIL = "(peril)"  # in place of a factor, where a whole peril has come or gone
_KEYS = ["model", "feature", "level"]
_SCHEMA = {
    **dict.fromkeys([*_KEYS, "kind", "noise_level"], pl.String),
    "before": pl.Float64,
    "after": pl.Float64,
}
_Row = tuple[str, str, str, str | None, float | None, float | None]

DRIFT = Check(
    "drift",
    "Has anything moved past its limit from the last run, or from the live tariff?",
    stage=Stage.PRICE,
)


def _common(before: Levels, after: Levels) -> Levels:
    """Levels on which both can be read: every edge of either, or every value that either lists."""
    if isinstance(after, Categories):
        return by_member(after, before.members if isinstance(before, Categories) else ())
    return after.with_edges(sorted({*getattr(before, "edges", ()), *after.edges}))


def _one_way_moves(factor: str, old: FactorTable | None, new: FactorTable | None) -> Iterator[_Row]:
    if not (old and new and type(old.axes[0]) is type(new.axes[0])):
        for level, value in zip(old.axes[0].labels, old.relativities, strict=True) if old else ():
            yield factor, level, VANISHED, None, value, None
        for level, value in zip(new.axes[0].labels, new.relativities, strict=True) if new else ():
            yield factor, level, NEW, None, None, value
        return
    (was,), (now,) = old.axes, new.axes
    axis = _common(was, now)
    kinds = [MOVE] * len(axis)
    if isinstance(was, Categories) and isinstance(now, Categories):
        for position, value in enumerate(axis.labels[: axis.missing]):
            kinds[position] = NEW if value not in was.members else MOVE if value in now.members else VANISHED
    before, after = read_at(old, axis), read_at(new, axis)
    holders = [now.labels[at] for at in parent_positions(axis, now)]
    for row in zip(axis.labels, kinds, holders, before.tolist(), after.tolist(), strict=True):
        yield factor, *row


def _two_way_moves(old: FactorTable | None, new: FactorTable | None) -> Iterator[_Row]:
    """On the cells of the newer table. A table that one side lacks is 1 throughout."""
    shown = new or old
    if shown is None:
        return

    def read(table: FactorTable | None) -> np.ndarray:
        if table is None or [*map(type, table.axes)] != [*map(type, shown.axes)]:
            return np.ones(shown.relativities.shape)
        return table.read_on(shown.axes)

    cells = product(*(axis.labels for axis in shown.axes))
    for labels, before, after in zip(cells, read(old).ravel(), read(new).ravel(), strict=True):
        if (before, after) != (1, 1):
            yield " x ".join(shown.factors), " x ".join(labels), MOVE, None, before, after


def _rating_moves(before: Rating, after: Rating) -> Iterator[_Row]:
    yield BASE, BASE, BASE_RATE, None, before.base_rate, after.base_rate
    old_tables, new_tables = ({table.factors: table for table in rating.tables} for rating in (before, after))
    for factors in {**new_tables, **old_tables}:
        old, new = old_tables.get(factors), new_tables.get(factors)
        yield from _one_way_moves(factors[0], old, new) if len(factors) == 1 else _two_way_moves(old, new)


def _with_change(moves: pl.DataFrame) -> pl.DataFrame:
    return moves.with_columns(change=pl.col("after") / pl.col("before") - 1)


def _moves(before: Tariff, after: Tariff) -> pl.DataFrame:
    was = before.levels  # it is put on the later base levels, since a new base level is no move
    bases = {n: earlier_base(before, a) for n, a in after.levels.items() if type(was.get(n)) is type(a)}
    shared = [model for model in after.ratings if model in before.ratings]
    rows = [
        (model, *row)
        for model in shared
        for row in _rating_moves(rebased(before.ratings[model], bases), after.ratings[model])
    ]
    return _with_change(pl.DataFrame(rows, schema=_SCHEMA, orient="row"))


def _whole_price_moves(before: Price, after: Price) -> pl.DataFrame:
    """The perils that came or went, and the pure premium's moves. A sum is read from its single table."""
    price = Measure.PURE_PREMIUM.value
    rows = [
        (price, PERIL, name, kind, None, None, None)
        for kind, one, other in ((NEW, after, before), (VANISHED, before, after))
        for name in one.perils
        if name not in other.perils
    ]
    was, now = (each.combined or each.ratings.get(price) for each in (before, after))
    moves = [_moves(Tariff({price: was}), Tariff({price: now}))] if was and now else []
    return pl.concat([_with_change(pl.DataFrame(rows, schema=_SCHEMA, orient="row")), *moves])


def tariff_moves(before: Price, after: Price) -> pl.DataFrame:
    """Each level in both prices, read on common bands and against the base levels of `after`."""
    whole = [_whole_price_moves(before, after)] if before.perils or after.perils else []
    perils = (
        _moves(before.tariffs[peril], tariff).with_columns(model=with_peril(peril, "") + pl.col("model"))
        for peril, tariff in after.tariffs.items()
        if peril in before.tariffs
    )
    return pl.concat([*whole, *perils]).drop("noise_level")


def _judged(moves: pl.DataFrame, threshold: float) -> pl.DataFrame:
    """`moves`, which have an `error`, with their flags."""
    levels, of_kind = pl.len().over("model", "feature"), pl.len().over("model", "feature", "kind")
    is_news = (levels <= MANY_LEVELS) | (of_kind > ORDINARY_TURNOVER * levels)
    came_or_went, change = pl.col("kind").is_in([NEW, VANISHED]), pl.col("change")
    return moves.with_columns(
        threshold=pl.lit(threshold),
        is_flagged=pl.when(came_or_went).then(is_news).otherwise(change.abs() > threshold + _ROUNDING),
        exceeds_noise=pl.when(~came_or_went).then(change.log1p().abs() > Z * pl.col("error") + _ROUNDING),
    )


def whole_price_drift(before: Price, after: Price, threshold: float) -> pl.DataFrame:
    """The drift of a sum of perils. Only the perils' own moves have a measure of noise."""
    return _judged(_whole_price_moves(before, after).with_columns(error=pl.lit(None, pl.Float64)), threshold)


def premium_drift(segments: pl.DataFrame, before: pl.Expr, after: pl.Expr, threshold: float) -> pl.DataFrame:
    """The moves in the average new-business premium of today's book: in total, and at each level."""
    named = {"model": pl.lit(PREMIUM), "kind": pl.lit(PREMIUM), "error": pl.lit(None, pl.Float64)}
    moves = segments.select("feature", "level", before=before, after=after, **named)
    return _judged(_with_change(moves.filter(pl.col("before") > 0)), threshold)


def _with_mix(moves: pl.DataFrame, mix: pl.DataFrame, model: str, threshold: float) -> pl.DataFrame:
    mix = mix.with_columns(model=pl.lit(model), level=pl.lit(ALL), kind=pl.lit(MIX))
    mix = mix.with_columns(threshold=pl.lit(threshold), is_flagged=pl.col("change") > threshold)
    return pl.concat([moves, mix], how="diagonal")


def tariff_drift(earlier: Priced, later: Priced, threshold: float, mix_threshold: float) -> pl.DataFrame:
    """The moves from an earlier run's tariff to a later one's, and the shifts in the mix of business.

    A move exceeds its noise when it is over 1.96 times the standard error of the runs' difference.
    """
    alike = alike_factors(earlier.tariff, later.tariff)
    share = unshared(earlier.results.adequacy, later.results.adequacy, alike)
    errors = move_errors(later.results.tariff_intervals, share).rename({"level": "noise_level"})
    moves = _moves(earlier.tariff, later.tariff)
    moves = moves.join(errors, on=["model", "feature", "noise_level"], how="left", maintain_order="left")
    mix = mix_shifts(*(exposures(run, earlier.tariff, alike) for run in (earlier, later)))
    return _with_mix(_judged(moves, threshold), mix, next(iter(later.tariff.ratings)), mix_threshold)


def relativity_drift(
    before: pl.DataFrame, after: pl.DataFrame, threshold: float, mix_threshold: float
) -> pl.DataFrame:
    """The same for a refresh, which has no new tariff: between two `relativities` tables, by label."""
    before = before.filter(~pl.col("is_control"), pl.col("model").is_in(after["model"].implode()))
    after, model = after.remove("is_control"), after["model"][0]
    old = before.select(*_KEYS, before="relativity")
    new = after.select(*_KEYS, after="relativity", error="std_error")
    moves = new.join(old, on=_KEYS, how="full", coalesce=True, maintain_order="left_right")
    if_new = pl.when(pl.col("before").is_null()).then(pl.lit(NEW))
    kind = if_new.when(pl.col("after").is_null()).then(pl.lit(VANISHED)).otherwise(pl.lit(MOVE))
    moves = _judged(_with_change(moves.with_columns(kind=kind)), threshold)
    runs = (run.filter(model=model).rename({"exposure_weight": "exposure"}) for run in (before, after))
    return _with_mix(moves, mix_shifts(*runs), model, mix_threshold)


def _described(rows: pl.DataFrame) -> list[str]:
    """The flagged rows of one kind in one table, largest first: a phrase each, or one for them all."""
    found = [
        f"{r['feature']}={r['level']} {r['change']:+.1%}"
        + (" (beyond its noise)" if r["exceeds_noise"] else "")
        if r["kind"] in (MOVE, BASE_RATE, PREMIUM)
        else f"{r['feature']}={r['level']} ({r['kind'].replace('_', ' ')})"
        for r in rows.head(_MOST_NAMED).iter_rows(named=True)
    ]
    if rows.height <= _MOST_NAMED:
        return found
    beyond = f" ({rows['exceeds_noise'].sum():,} in all are beyond noise)" if rows["kind"][0] == MOVE else ""
    return [f"{found[0]} with {rows.height - 1:,} more of its levels{beyond}"]


def drift_checks(drift: pl.DataFrame) -> list[CheckResult]:
    checks = []
    for (against, model), rows in drift.group_by("against", "model", maintain_order=True):
        flagged = rows.filter("is_flagged").sort(
            pl.col("change").abs(), descending=True, nulls_last=True, maintain_order=True
        )
        found = [text for part in flagged.partition_by("feature", "kind") for text in _described(part)]
        since = "the live tariff" if against == "live" else "the previous run"
        message = f"Drift from {since}: {listed(found, _MOST_NAMED)}." if found else f"No drift from {since}."
        checks.append(DRIFT.result(str(model), not found, flagged.height, 0, message))
    return checks
