"""Carry a stored config forward to a newer extract, whose end its own dates would cut off."""

from __future__ import annotations

from datetime import date

import polars as pl

from ratesmith.book.columns import TypedColumns
from ratesmith.book.rows import Largest, Totals
from ratesmith.config import Config


def dating_columns(config: Config, has_claims_table: bool) -> tuple[list[str], bool]:
    """The columns that tell how far an extract runs, best first, and whether they are the claims table's.

    There are none if the config names no date that would need moving.
    """
    claims, roles = config.data.claims, config.columns
    if not config.data.earned_to:
        return [], False
    if has_claims_table and (claims.loss_date or claims.as_at):
        return [name for name in (claims.loss_date, claims.as_at) if name], True
    # A term whose claims have no dates cannot be cut between periods, so its cover must not be lengthened.
    return [roles.start_date] if roles.start_date and not roles.cuts_terms else [], False


def latest_dates(rows: pl.DataFrame, names: list[str], config: Config, today: date) -> Totals:
    """The ordinal of the latest day in each of the columns `names`. One that is still to come is a slip."""
    typed = TypedColumns(rows, config.derived, config.data)
    days = {name: typed.moment(name) for name in names}
    latest = {name: found.filter(found <= today).max() for name, found in days.items()}
    return {name: Largest(day.toordinal()) for name, day in latest.items() if isinstance(day, date)}


def carried_forward(config: Config, names: list[str], latest: Totals) -> Config:
    """`config` with no last period, and with its dates moved on to those that `latest_dates` found."""
    days = [date.fromordinal(int(latest[name].value)) for name in names if name in latest]
    data = config.data
    changes: dict[str, object] = {"periods": data.periods.model_copy(update={"last": None})}
    if data.earned_to and days:
        changes["earned_to"] = max(data.earned_to, days[0])
    return config.model_copy(update={"data": data.model_copy(update=changes)})
