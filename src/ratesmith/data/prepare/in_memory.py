"""Prepare a book that is held in memory: the same steps that the job runs on Spark, in one batch."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import CHARGED, SIZE
from ratesmith.data.prepare import contract
from ratesmith.data.prepare.columns import TypedColumns, absent_columns, describe_absent
from ratesmith.data.prepare.keys import number_twins
from ratesmith.data.prepare.matching import describe_strays
from ratesmith.data.prepare.peril_columns import spell_cover
from ratesmith.data.prepare.policies import type_factor
from ratesmith.data.prepare.steps import Preparation
from ratesmith.data.prepare.working_columns import FAULTS
from ratesmith.errors import RowsError
from ratesmith.model_id import cover_factor


@dataclass(frozen=True, eq=False)
class Prepared:
    """The rows to model, the faults of any rows set aside, and the reconciliation with the source."""

    rows: pl.DataFrame
    quarantined: pl.DataFrame
    reconciliation: pl.DataFrame
    strays: str = ""  # the keys of some claims that have no policy: to print, and never to store


def _numbered(rows: pl.DataFrame) -> pl.DataFrame:
    place, _ = contract.place_column(rows.columns)
    return rows if place else rows.with_row_index(contract.ROW, offset=1)


def prepare_book(rows: pl.DataFrame, config: Config, claims: pl.DataFrame | None = None) -> Prepared:
    """Type, derive, filter, join and check a book. Every fault is in one DataError.

    >>> from ratesmith.data.simulated.synthetic import demo_config, synthetic_book
    >>> prepare_book(synthetic_book(1000), demo_config()).reconciliation["step"].to_list()
    ['source', 'drop: status', 'prepared']
    """
    rows, claims = _numbered(rows), None if claims is None else _numbered(claims)
    plan = Preparation.of(config, rows.columns, None if claims is None else claims.columns)
    return prepare_as_planned(plan, rows, claims)


def prepare_as_planned(plan: Preparation, rows: pl.DataFrame, claims: pl.DataFrame | None) -> Prepared:
    """Prepare a whole book that is in memory."""
    marked_claims = plan.claims.mark(claims) if plan.claims and claims is not None else None
    settled = plan.settle(plan.policies.mark(rows), marked_claims)
    reconciliation = plan.conclude(settled.account)
    book = plan.prepared(settled)
    categorical = [name for name, factor in plan.config.factors.items() if not factor.numeric]
    contract.limit_levels({name: book[name].drop_nulls().n_unique() for name in categorical})
    book = number_twins(book, plan.twin_order) if plan.twin_order else book
    examples = describe_strays(settled.account.strays)
    return Prepared(
        book, settled.quarantined, reconciliation, examples and f"Some claims have no policy.{examples}"
    )


def prepare_factors(rows: pl.DataFrame, config: Config, names: Iterable[str] | None = None) -> pl.DataFrame:
    """The rated factors, or `names`, derived and typed as they were for fitting. Every row is kept, in order.

    A value that cannot be read is an error even under quarantine: rating it as missing would misprice it.
    Covers are among the factors. A quote has no exposure, so a cover that only exposure shows may be null.
    If renewals are limited and the rows say what they pay now, that is CHARGED. It is null for new business.
    Without `names`, a fee for each policy brings its SIZE.
    """
    with_premium, names = names is None, list(config.tariff_factors if names is None else names)
    typed = TypedColumns(rows, config.derived, config.data)
    needed = [name for name in names if name not in config.covers]
    factors = pl.DataFrame([type_factor(typed, name, config) for name in needed])
    for name, peril in config.perils.items():
        if peril.cover_column and cover_factor(name) in names:
            needed += [peril.covered] if peril.covered else []
            known = not absent_columns([peril.cover_column], config.derived, rows.columns)
            has_cover = typed.yes_or_no(peril.cover_column) if known else typed.constant(None, pl.Boolean)
            factors = factors.with_columns(spell_cover(pl.lit(has_cover)).alias(cover_factor(name)))
    if (pays := config.renews_from) and not absent_columns([pays], config.derived, rows.columns):
        factors = factors.with_columns((charged := typed.number(pays)).alias(CHARGED))
        typed.note(pays, contract.NOT_POSITIVE, charged <= 0)
    if with_premium and (size := config.sizes_from):
        needed.append(size)
        factors = factors.with_columns(typed.required(size, typed.number(size)).alias(SIZE))
        typed.note(size, contract.NOT_POSITIVE, factors[SIZE] <= 0)
    lines = describe_absent(absent_columns(needed, config.derived, rows.columns), rows.columns)
    if not (lines or typed.faults):
        return factors
    rows = _numbered(rows)
    place, unit = contract.place_column(rows.columns)
    marked = rows.with_columns(contract.faults_by_row(typed.faults).alias(FAULTS), _line=place, _policy=None)
    examples = contract.first_faults(contract.list_faults(marked, "policies"))

    def message(shown: pl.DataFrame) -> str:
        faults = contract.describe_faults(shown, "policies", rows.height, unit)
        return "\n".join(
            [*lines, *faults, "Correct the data: every rated factor needs a column of readable values."]
        )

    raise RowsError(message(examples), message(contract.without_values(examples)))
