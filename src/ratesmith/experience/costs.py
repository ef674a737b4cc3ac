"""The cost of each claim, and the cap that keeps a few large ones from steering a model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.book.rows import AMOUNTS, CLAIMS, INCURRED
from ratesmith.config.method import LargeLosses
from ratesmith.experience.outcomes import Experience


@dataclass(frozen=True, eq=False)
class CostedClaims:
    """The claims with a positive cost. With no claims table, a row's claims each take its average cost."""

    row: np.ndarray
    amount: np.ndarray
    count: np.ndarray  # how many claims each entry stands for
    rows: int

    @classmethod
    def of(cls, rows: pl.DataFrame) -> CostedClaims:
        if AMOUNTS in rows.columns:
            row = np.repeat(np.arange(rows.height), rows[AMOUNTS].list.len().to_numpy())
            amount = rows[AMOUNTS].explode().drop_nulls().to_numpy()
            return cls(row[amount > 0], amount[amount > 0], np.ones(int((amount > 0).sum())), rows.height)
        claims, incurred = rows[CLAIMS].to_numpy(), rows[INCURRED].to_numpy()
        row = np.flatnonzero((claims > 0) & (incurred > 0))
        return cls(row, incurred[row] / claims[row], claims[row], rows.height)

    def counts(self) -> np.ndarray:
        """The number of costed claims on each row."""
        return np.bincount(self.row, self.count, self.rows)

    def costs(self, limit: float = np.inf) -> np.ndarray:
        """Each row's cost, counting no claim for more than `limit`."""
        return np.bincount(self.row, np.minimum(self.amount, limit) * self.count, self.rows)


@dataclass(frozen=True)
class Cap:
    """The adjustment that counts no claim for more than `limit`. None leaves every claim whole."""

    limit: float | None = None

    @classmethod
    def of(cls, rows: pl.DataFrame, settings: LargeLosses) -> Cap:
        """The configured cap, or the configured quantile of the costed claims in `rows`."""
        claims = CostedClaims.of(rows)
        if settings.quantile is None or not len(claims.amount):
            return cls(settings.cap)
        quantile = np.quantile(claims.amount, settings.quantile, weights=claims.count, method="inverted_cdf")
        return cls(float(quantile))

    def __call__(self, data: Experience) -> Experience:
        return (
            data if self.limit is None else replace(data, actual=CostedClaims.of(data.rows).costs(self.limit))
        )
