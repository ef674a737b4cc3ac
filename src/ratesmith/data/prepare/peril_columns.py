"""Read each peril's cover and claims, into the columns that `book/peril_views.py` describes."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ratesmith.config import Config
from ratesmith.config.perils import PerilSettings
from ratesmith.data.book.peril_views import COVERED, NOT_COVERED, SHARE
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, UNVALUED, Sums, of_peril
from ratesmith.data.prepare import contract, reconcile
from ratesmith.data.prepare.columns import TypedColumns, is_among
from ratesmith.data.prepare.working_columns import CLAIMED
from ratesmith.model_id import cover_factor

_ROUNDED_COST = 0.5  # how far out each peril's cost may be, if an extract gives whole units of money


def claim_columns(config: Config) -> list[str]:
    """The columns of the claims table that tell the perils apart."""
    return list(dict.fromkeys(name for peril in config.perils.values() for name in peril.claims))


def _exposure(typed: TypedColumns, peril: PerilSettings, whole: pl.Series) -> pl.Series:
    exposure = whole
    if peril.exposure:
        exposure = typed.number(peril.exposure).fill_null(0)
        typed.note(peril.exposure, contract.NEGATIVE, (exposure < 0) & (whole >= 0))
    return exposure * typed.yes_or_no(peril.covered) if peril.covered else exposure


def read_perils(
    typed: TypedColumns, whole: Mapping[str, pl.Series], config: Config, *, has_claims_table: bool
) -> dict[str, pl.Series]:
    """Each peril's exposure, count and cost on the policy rows, and the sums of the counts and costs.

    `whole` has the rows' own measures. A peril whose claims are in the claims table has none here yet.
    """
    nil, measures = typed.constant(0, pl.Float64), {}
    for name, peril in config.perils.items():
        measures[of_peril(EXPOSURE, name)] = _exposure(typed, peril, whole[EXPOSURE])
        cost = typed.amount(peril.incurred) if peril.incurred else nil
        measures[of_peril(INCURRED, name)] = cost.fill_null(0)
        measures[of_peril(UNVALUED, name)] = cost.is_null().cast(pl.Float64)
        measures[of_peril(CLAIMS, name)] = (cost.fill_null(0) > 0).cast(pl.Float64)
        if peril.claim_count:  # which may be left empty where there is no cover
            uncovered = measures[of_peril(EXPOSURE, name)] == 0
            measures[of_peril(CLAIMS, name)] = typed.count(peril.claim_count, nil_where=uncovered)
    totals = {CLAIMS: (config.columns.claim_count, 0.0), INCURRED: (config.columns.incurred, _ROUNDED_COST)}
    for column, (total, rounding) in totals.items():
        measures[column] = sum((measures[of_peril(column, name)] for name in config.perils), nil)
        if total and not has_claims_table:
            gap = (whole[column] - measures[column]).abs()
            typed.note(total, contract.NOT_THE_PERILS_SUM, gap > rounding * len(config.perils))
    return measures


def peril_of_claims(typed: TypedColumns, config: Config) -> pl.Expr:
    """The peril of each row of the claims table. A row that matches none, or several, is noted as a fault."""
    if not (columns := claim_columns(config)):
        return pl.lit(None, pl.String)
    values = {name: typed.category(name) for name in columns}
    matches = {
        name: pl.all_horizontal(is_among(values[column], listed) for column, listed in peril.claims.items())
        for name, peril in config.perils.items()
        if peril.claims
    }
    count = pl.select(pl.sum_horizontal(matches.values())).to_series()
    shown = pl.select(pl.concat_str(list(values.values()), separator=", ", ignore_nulls=True)).to_series()
    for fault, rows in ((contract.IN_NO_PERIL, count == 0), (contract.IN_TWO_PERILS, count > 1)):
        typed.note(" and ".join(columns), fault, rows & ~typed.spoiled(columns[0]), shown)
    return pl.coalesce(pl.when(match).then(pl.lit(name)) for name, match in matches.items())


def spell_cover(has_cover: pl.Expr) -> pl.Expr:
    return pl.when(has_cover).then(pl.lit(COVERED)).when(~has_cover).then(pl.lit(NOT_COVERED))


def with_shares(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    """`rows`, whose reversals are netted, with each peril's share of their exposure, and their covers."""
    for name, peril in config.perils.items():
        share = (pl.col(of_peril(EXPOSURE, name)) / pl.col(EXPOSURE)).fill_nan(0).clip(lower_bound=0)
        rows = rows.with_columns(share.alias(of_peril(SHARE, name)))
        if peril.cover_column:
            rows = rows.with_columns(spell_cover(share > 0).alias(cover_factor(name)))
    return rows


def tally_perils(kept: pl.DataFrame, config: Config) -> Sums:
    """Each peril's steps of the reconciliation, keyed by the peril and the step."""
    totals: Sums = {}
    for name in config.perils:
        rows = kept.select(
            pl.col(EXPOSURE) * pl.col(of_peril(SHARE, name)),
            *(pl.col(of_peril(column, name)).alias(column) for column in (CLAIMS, INCURRED, UNVALUED)),
        )
        covered = rows.filter(pl.col(EXPOSURE) > 0)
        own = {
            reconcile.WITHOUT_THE_COVER: -reconcile.measure(rows.filter(pl.col(EXPOSURE) == 0, CLAIMED)),
            reconcile.WITH_THE_COVER: reconcile.measure(covered),
            reconcile.UNKNOWN_AMOUNTS: reconcile.unvalued(covered),
        }
        totals |= {(name, step): sums for step, sums in (own | reconcile.odd_costs(covered)).items()}
    return totals
