"""The projection as a value: how mature each period is, how costs move, and the rows restated by both.

Restating keeps each row's claims, and changes what they are set against:

    exposure x the share of the claims that are reported / the frequency trend
    each amount x the development of the average cost x the severity trend

So a period counts for as much as has been reported of it, and every rate is at the date that is priced for.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from ratesmith.book.passes import View
from ratesmith.book.rows import AMOUNTS, EXPOSURE, HISTORY, INCURRED, PERIOD, TERM, Book
from ratesmith.book.terms import DAYS_IN_A_YEAR
from ratesmith.errors import DataError

DECIMALS = 8  # kept of a factor or a rate, so that the order in which Spark adds cannot change a restated row


@dataclass(frozen=True)
class Maturity:
    """One period's average loss date, and the factors that take its claims and their cost to ultimate."""

    loss_date: date
    counts: float = 1.0
    costs: float = 1.0


@dataclass(frozen=True)
class Projection:
    """All that is needed to restate a peril's rows. With no periods, it leaves them as they are."""

    periods: Mapping[int, Maturity] = field(default_factory=dict)  # by ordinal
    to: date | None = None
    frequency: float = 0.0  # yearly trends
    severity: float = 0.0

    def index(self, day: date) -> tuple[float, float]:
        """What frequency and severity are multiplied by, from the level of `day` to that of `to`."""
        years = (self.to - day).days / DAYS_IN_A_YEAR if self.to else 0.0
        return (1 + self.frequency) ** years, (1 + self.severity) ** years

    def multipliers(self, period: int) -> tuple[float, float]:
        """What one period's exposure, and each of its amounts, is multiplied by."""
        if period not in self.periods:
            raise DataError("The book has a period that the stored projection lacks. Fit it again.")
        maturity = self.periods[period]
        frequency, severity = self.index(maturity.loss_date)
        return 1 / (maturity.counts * frequency), maturity.costs / maturity.counts * severity

    def restate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Prepared rows at ultimate, at the level of `to`, without the columns that only projecting reads."""
        rows = rows.drop(*HISTORY, *TERM, strict=False)
        if not self.periods:
            return rows
        periods, which = np.unique(rows[PERIOD].to_numpy(), return_inverse=True)
        exposure, amounts = np.reshape([self.multipliers(p) for p in periods.tolist()], (-1, 2))[which].T
        return rescaled(rows, exposure, amounts)

    def applied_to(self, book: Book) -> Book:
        """`book` with every row restated."""
        return View(book, self.restate) if self.periods else book

    def to_json(self) -> dict[str, Any]:
        periods = [
            asdict(maturity) | {"period": period, "loss_date": maturity.loss_date.isoformat()}
            for period, maturity in self.periods.items()
        ]
        to = self.to and self.to.isoformat()
        return {"periods": periods, "to": to, "frequency": self.frequency, "severity": self.severity}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any] | None) -> Projection:
        if not saved:
            return cls()
        periods = {
            each["period"]: Maturity(date.fromisoformat(each["loss_date"]), each["counts"], each["costs"])
            for each in saved["periods"]
        }
        to = date.fromisoformat(saved["to"]) if saved["to"] else None
        return cls(periods, to, saved["frequency"], saved["severity"])


def rescaled(rows: pl.DataFrame, exposure: np.ndarray, amounts: np.ndarray) -> pl.DataFrame:
    """`rows` with each one's exposure, and each one's amounts, multiplied."""
    money = [name for name in (INCURRED, AMOUNTS) if name in rows.columns]
    return rows.with_columns(
        rows[EXPOSURE] * pl.Series(exposure), *(rows[name] * pl.Series(amounts) for name in money)
    )
