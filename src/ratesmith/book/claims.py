"""A table with one row for each claim, and how it joins the policies."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from ratesmith.book import contract
from ratesmith.book.columns import TypedColumns, absent_columns, describe_absent
from ratesmith.book.contract import FAULTS
from ratesmith.book.rows import AMOUNTS, INCURRED, Totals
from ratesmith.config import Config
from ratesmith.config.data import Derived
from ratesmith.errors import ConfigError

JOIN = "_join"  # String: the key columns as one value; null, so matching nothing, if all are empty
AMOUNT = "_amount"
FOUND = "_found"
OUTCOME = "_outcome"  # String: the step of the reconciliation that sets a policy row aside, if one does
COPIES = "_copies"  # Int64: how many rows with a null OUTCOME share the row's JOIN

CLAIMS_SCHEMA = pl.Schema(
    {
        JOIN: pl.String,
        AMOUNT: pl.Float64,
        "_clipped": pl.Float64,
        "_line": pl.Int64,
        "_policy": pl.String,
        FAULTS: pl.String,
    }
)


def join_key(columns: TypedColumns, names: Iterable[str]) -> pl.Series:
    """The key columns as one text value. Each is spelled as a category, so that 1552.0 matches 1552."""
    parts = [columns.category(name) for name in names]
    known = pl.any_horizontal(part.is_not_null() for part in parts)
    joined = pl.concat_str([part.fill_null("") for part in parts], separator="\x1f")
    return pl.select(pl.when(known).then(joined)).to_series()


@dataclass(frozen=True)
class ClaimsTable:
    """How to read the claims. `keys` maps each key column of the policies to its match among the claims."""

    config: Config
    columns: tuple[str, ...]
    derived: dict[str, Derived]
    keys: dict[str, str]
    amount: str | None

    @classmethod
    def of(cls, config: Config, columns: Sequence[str]) -> Self:
        roles, settings = config.columns, config.data.claims
        derived = {
            n: rule for n, rule in config.derived.items() if not absent_columns([n], config.derived, columns)
        }
        keys = dict(settings.keys)
        if not keys:
            if roles.policy_id is None:
                raise ConfigError(
                    "A claims table needs keys to join on. Set columns.policy_id, or list data.claims.keys."
                )
            keys = {roles.policy_id: roles.policy_id}
            if roles.period and not absent_columns([roles.period], derived, columns):
                keys[roles.period] = roles.period
        return cls(config, tuple(columns), derived, keys, settings.amount or roles.incurred)

    @property
    def absent(self) -> list[str]:
        """A message for each column that the join needs and the claims lack."""
        names = [*self.keys.values(), *filter(None, [self.amount])]
        lines = describe_absent(
            absent_columns(names, self.derived, self.columns), self.columns, "The claims table"
        )
        return [*lines, "Name its columns under data.claims.keys and data.claims.amount."] if lines else []

    def mark(self, rows: pl.DataFrame) -> pl.DataFrame:
        """One batch of claims, in CLAIMS_SCHEMA. A claim with no amount yet costs 0."""
        typed = TypedColumns(rows, self.derived, self.config.data)
        place, _ = contract.place_column(self.columns)
        amount = typed.amount(self.amount) if self.amount else typed.constant(0, pl.Float64)
        marked = pl.DataFrame({JOIN: join_key(typed, self.keys.values()), AMOUNT: amount.fill_null(0)})
        return marked.with_columns(
            _clipped=typed.clipped.get(self.amount or "", 0.0),
            _line=rows.get_column(place) if place else None,
            _policy=typed.category(next(iter(self.keys.values()))),
            **{FAULTS: contract.faults_by_row(typed.faults)},
        ).cast(CLAIMS_SCHEMA)


def tally_claims(marked: pl.DataFrame) -> Totals:
    """The claims' part of the reconciliation: rows, exposure, claims and cost."""
    faulty = marked.filter(pl.col(FAULTS).is_not_null())
    clipped = marked["_clipped"].filter(marked["_clipped"].is_finite()).sum()
    return {
        "claims table": np.array([0, 0, marked.height, marked[AMOUNT].sum() - clipped], float),  # type: ignore[operator]
        "claims clipped": np.array([0, 0, 0, clipped], float),
        "claims quarantined": -np.array([0, 0, faulty.height, faulty[AMOUNT].sum()], float),
    }


def total_amounts(amounts: pl.Series) -> pl.DataFrame:
    """Each row's AMOUNTS, their sum as INCURRED, and their number as FOUND.

    They are sorted, so that the sum does not depend on the order in which the join met them.
    """
    # Sorting list by list is slow, so all are sorted at once; and rows with no claim share one empty list.
    claimed = amounts.is_not_null()
    claims = amounts.filter(claimed).cast(pl.List(pl.Float64)).to_frame(AMOUNTS).with_row_index()
    in_order = claims.explode(AMOUNTS).sort("index", AMOUNTS).group_by("index", maintain_order=True).all()
    lists = pl.concat([pl.Series(AMOUNTS, [[]], pl.List(pl.Float64)), in_order[AMOUNTS]], rechunk=True)
    totals = {AMOUNTS: lists, INCURRED: lists.list.sum(), FOUND: lists.list.len().cast(pl.Float64)}
    return pl.DataFrame(totals)[claimed.cum_sum() * claimed.cast(pl.UInt32)]


def join_claims(policies: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """Add AMOUNTS and COPIES to the whole marked book. One row of a key gets its claims, so none doubles."""
    amounts = claims.filter(pl.col(FAULTS).is_null()).group_by(JOIN).agg(pl.col(AMOUNT).alias(AMOUNTS))
    joined = policies.join(amounts, on=JOIN, how="left", maintain_order="left")
    wanted = pl.col(OUTCOME).is_null()
    if policies[JOIN].n_unique() == policies.height:
        return joined.with_columns(wanted.cast(pl.Int64).alias(COPIES))
    joined = joined.with_columns(wanted.cast(pl.Int64).alias(COPIES)).with_columns(
        pl.col(COPIES).sum().over(JOIN)
    )
    eligible = wanted | (pl.col(COPIES) == 0)
    first = eligible & pl.when(eligible).then(pl.col(JOIN)).is_first_distinct()
    return joined.with_columns(pl.when(first).then(pl.col(AMOUNTS)).alias(AMOUNTS))
