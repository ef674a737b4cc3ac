"""Today's book: the policies in force at the valuation, or with no terms, those of the newest period."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.periods import DAYS_IN_A_YEAR, Period, grain_of
from ratesmith.data.book.rows import CHARGED, EXPOSURE, PERIOD, SIZE, TERM, WRITTEN, Book, Largest, Sums
from ratesmith.errors import DataError
from ratesmith.price.premium.formula import sizes

_START, _END = map(pl.col, TERM)


def policy_columns(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    """All that a premium needs of prepared rows. It has no claims."""
    wanted = {PERIOD, EXPOSURE, WRITTEN, *TERM, *config.factors, *config.covers}
    return rows.select(name for name in rows.columns if name in wanted or name.startswith(CHARGED))


def _latest(rows: pl.DataFrame) -> Sums:
    days = (WRITTEN, TERM[1]) if WRITTEN in rows.columns else ()
    latest = {name: Largest(rows[name].to_numpy().max().item().toordinal()) for name in days}
    return latest | {PERIOD: Largest(rows[PERIOD].to_numpy().max())}


@dataclass(frozen=True)
class Today:
    """The `day` on which policies are in force, or else the newest `period`."""

    day: date | None
    period: Period | None  # None for a book that has no periods

    @classmethod
    def of(cls, book: Book, config: Config) -> Aggregation[Today]:
        """With no valuation, the day is the last on which a term began."""

        def conclude(latest: Sums) -> Today:
            if WRITTEN not in latest:
                newest = Period(grain_of(config), int(latest[PERIOD].value))
                return cls(None, newest if config.columns.has_periods else None)
            written, covered = (date.fromordinal(int(latest[name].value)) for name in (WRITTEN, TERM[1]))
            return cls(min(config.projection.valued_at or config.data.earned_to or written, covered), None)

        return Aggregation.of(book, _latest, conclude)

    @property
    def label(self) -> str:
        if self.day:
            return f"the policies in force on {self.day}"
        return f"the policies of {self.period.label}" if self.period else "every policy"

    def holds(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Today's among prepared `rows`."""
        if self.day:
            return rows.filter(self.day >= _START, self.day <= _END)
        return rows.filter(pl.col(PERIOD) == self.period.ordinal) if self.period else rows

    def rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        """As `holds`, but a policy that is in force has the exposure of a whole year."""
        years = ((_END - _START).dt.total_days() + 1) / DAYS_IN_A_YEAR if self.day else 1
        rows, per_year = self.holds(rows), self.period.grain.per_year if self.period else 1
        return rows.with_columns(pl.col(EXPOSURE) / years, pl.Series(SIZE, sizes(rows, per_year)))

    def nobody(self) -> DataError:
        return DataError(
            f"No policy is in force on {self.day}, so no premium can be set. Check the terms' dates."
        )
