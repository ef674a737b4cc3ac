"""Carry a stored config forward to a newer extract, whose end its own dates would cut off."""

from __future__ import annotations

from datetime import date

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import Largest, Sums
from ratesmith.data.prepare.columns import TypedColumns


def dating_columns(config: Config, has_claims_table: bool) -> tuple[list[str], bool]:
    """The columns that tell how far an extract runs, best first, and whether they are the claims table's.

    There are none if the config names no date that would need moving.
    """
    claims, roles = config.data.claims, config.columns
    if not (config.data.earned_to or config.projection.valued_at):
        return [], False
    if has_claims_table and (claims.loss_date or claims.as_at):
        return [name for name in (claims.loss_date, claims.as_at) if name], True
    # A term whose claims have no dates cannot be cut between periods, so its cover must not be lengthened.
    return [roles.start_date] if roles.start_date and not roles.cuts_terms else [], False


def latest_dates(rows: pl.DataFrame, names: list[str], config: Config, today: date) -> Sums:
    """The ordinal of the latest day in each of the columns `names`. One that is still to come is a slip."""
    typed = TypedColumns(rows, config.derived, config.data)
    days = {name: typed.moment(name) for name in names}
    latest = {name: found.filter(found <= today).max() for name, found in days.items()}
    return {name: Largest(day.toordinal()) for name, day in latest.items() if isinstance(day, date)}


def carried_forward(config: Config, names: list[str], latest: Sums, today: date) -> Config:
    """`config` with no last period, and with its dates moved on to those that `latest_dates` found.

    Where claims have no dates of valuation, `today` stands in for one, so that no period is cut off.
    """
    days = {name: date.fromordinal(int(latest[name].value)) for name in names if name in latest}
    data, projection = config.data, config.projection
    changes: dict[str, object] = {"periods": data.periods.changed(last=None)}
    if config.columns.has_terms and (ends := list(filter(None, (data.earned_to, projection.valued_at)))):
        changes["earned_to"] = max([min(ends), *list(days.values())[:1]])
    if projection.valued_at:
        valued_at = max(projection.valued_at, days.get(data.claims.as_at or "", today))
        projection = projection.changed(valued_at=valued_at)
    return config.changed(data=data.changed(**changes), projection=projection)
