"""Which rows a tariff cannot know. Each gets no price, and a reason, wherever the tariff rates it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.levels import MANY_LEVELS, MISSING, OTHER, Bands
from ratesmith.data.book.peril_views import NOT_COVERED
from ratesmith.data.prepare.columns import TypedColumns, is_among
from ratesmith.data.prepare.reconcile import filters
from ratesmith.model_id import REFER, cover_factor
from ratesmith.price.price import Price

NEW_VALUE, EMPTY, OUT_OF_RANGE, LEFT_OUT = "new value", "empty", "out of range", "left out of training"
BETWEEN_REASONS = "; "
FAR = 0.25  # of a factor's range in training. A judgement: an age of 103, where the oldest was 85


def reason(kind: str, column: str) -> str:
    return f"{kind}: {column}"


@dataclass(frozen=True)
class Known:
    """What the tariff knows of one factor."""

    factor: str
    is_closed: bool  # whether its list of levels is whole, unlike that of thousands of postcodes
    may_be_empty: bool
    lowest: float | None
    highest: float | None
    covers: tuple[str, ...]  # it matters only to a policy with one of these. With none, it always does

    @classmethod
    def of(cls, name: str, trained: Mapping[str, Any], price: Price, config: Config) -> Known:
        """From its row of the table `ranges`. A level whose price the business has set is known too."""
        factor, axis = config.factors[name], price.levels[name]
        agreed = {*(factor.fixed or ()), *(o.level for o in config.standing_overrides if o.factor == name)}
        is_open = isinstance(axis, Bands) or len(axis.members) > MANY_LEVELS or factor.location
        lowest, highest = trained.get("lowest"), trained.get("highest")
        if lowest is not None and highest is not None:
            ends = [lowest, highest, *(factor.edges or () if factor.fixed else ())]
            lowest, highest, margin = min(ends), max(ends), FAR * (max(ends) - min(ends))
            # A positive amount has little room to fall, so it is also far at that share of the lowest.
            lowest = max(lowest - margin, FAR * lowest) if lowest > 0 else lowest - margin
            highest += margin
        may_be_empty = trained.get("has_empty") is not False or MISSING in agreed or name == config.limit
        covers = tuple(cover_factor(peril) for peril in config.perils if name in config.factors_of(peril))
        covers = covers if set(covers) <= set(config.covers) else ()
        return cls(name, not (is_open or OTHER in agreed), may_be_empty, lowest, highest, covers)

    def unknowns(self, factors: pl.DataFrame, price: Price) -> dict[str, pl.Series]:
        """For each kind of reason, the rows that it applies to."""
        values, axis, found = factors[self.factor], price.levels[self.factor], {}
        if self.is_closed and not isinstance(axis, Bands):
            found[NEW_VALUE] = pl.Series(axis.locate(values) == axis.other)
        if not self.may_be_empty:
            found[EMPTY] = values.is_null()
        if self.lowest is not None and self.highest is not None:
            found[OUT_OF_RANGE] = ~values.is_between(self.lowest, self.highest).fill_null(True)
        if not self.covers:
            return found
        matters = factors.select(pl.any_horizontal(pl.col(self.covers).ne_missing(NOT_COVERED))).to_series()
        return {kind: rows & matters for kind, rows in found.items()}


@dataclass(frozen=True)
class Scope:
    """The rows that a tariff can price. One from before format 4 does not refer, so it keeps its prices."""

    factors: tuple[Known, ...]
    refers: bool

    @classmethod
    def of(cls, ranges: pl.DataFrame, price: Price, config: Config) -> Scope:
        """From the table `ranges`, which may have a row for each peril."""
        flags = ranges.drop_nulls("has_empty")
        whole = ranges.group_by("factor").agg(pl.min("lowest"), pl.max("highest"), pl.max("has_empty"))
        trained = {row["factor"]: row for row in whole.iter_rows(named=True)}
        names = (name for name in config.rated_factors if name in price.levels)
        return cls(tuple(Known.of(n, trained.get(n, {}), price, config) for n in names), flags.height > 0)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Scope:
        known = (Known(**each | {"covers": tuple(each["covers"])}) for each in saved["factors"])
        return cls(tuple(known), saved["refers"])

    def reasons(self, rows: pl.DataFrame, factors: pl.DataFrame, price: Price, config: Config) -> pl.Series:
        """Why each of the user's `rows` cannot be priced, or null. `factors` are theirs, derived and typed.

        A row that lacks a filter's column, or leaves it empty, is taken to be one that the filter keeps.
        """
        found = {
            reason(kind, known.factor): applies
            for known in self.factors
            for kind, applies in known.unknowns(factors, price).items()
        }
        typed = TypedColumns(rows, config.derived, config.data)
        for _, name, listed, drops in filters(config.data):
            values, said = typed.category(name), reason(LEFT_OUT, name)
            found[said] = (values.is_not_null() & (is_among(values, listed) == drops)) | found.get(
                said, False
            )
        if not (parts := [pl.when(pl.lit(x)).then(pl.lit(said)) for said, x in found.items() if x.any()]):
            return pl.repeat(None, rows.height, dtype=pl.String, eager=True).alias(REFER)
        joined = pl.concat_str(parts, separator=BETWEEN_REASONS, ignore_nulls=True)
        return pl.select(joined.replace("", None).alias(REFER)).to_series()

    def referred(self, rates: pl.DataFrame, reasons: pl.Series, *, refer: bool = True) -> pl.DataFrame:
        """`rates` with the column `refer`, and with no price in a row that has a reason there."""
        if not (refer and self.refers) or not reasons.count():
            return rates.with_columns(pl.lit(None, pl.String).alias(REFER))
        return rates.select(pl.when(reasons.is_null()).then(pl.all()).name.keep()).with_columns(reasons)


def counted_reasons(reasons: pl.Series) -> dict[str, int]:
    """The number of rows that each reason applies to."""
    each = reasons.drop_nulls().str.split(BETWEEN_REASONS).explode().drop_nulls()
    return dict(sorted(each.value_counts().rows()))
