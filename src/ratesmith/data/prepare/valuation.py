"""The date at which the claims are valued: find it, and keep out of the book all that came later."""

from __future__ import annotations

from collections import Counter
from datetime import UTC, date, datetime, timedelta
from functools import partial

import polars as pl

from ratesmith.config import Config
from ratesmith.config.data import months_of
from ratesmith.config.projection import months_after
from ratesmith.data.book.periods import Period, grain_of
from ratesmith.data.book.rows import Book, Sums
from ratesmith.data.prepare.claims import ClaimsTable
from ratesmith.data.prepare.columns import TypedColumns
from ratesmith.data.prepare.proportions import is_earned
from ratesmith.data.prepare.terms import read_terms
from ratesmith.data.prepare.working_columns import END, START
from ratesmith.errors import ConfigError, DataError

# These two are judgements. A table that is kept up has about 5% of its rows in its last three months.
_LATELY, _LEAST_LATELY = timedelta(92), 0.002
# Labels such as 2019/20 and 2019-2020, and those of financial, underwriting and policy years.
_SPLIT_YEAR = r"^\D*(?:19|20)?(?P<year>[0-9]{2}) ?[-/\u2013] ?(?:19|20)?(?P<next>[0-9]{2})$"
_OWN_YEAR = r"(?i)(^|[^a-z])(fy|uy|uwy|py|yoa) ?[0-9]"


def _days_booked(rows: pl.DataFrame, config: Config) -> Sums:
    """The number of rows with each `as_at`. What cannot be read is left for preparation to report."""
    name, derived = str(config.data.claims.as_at), ClaimsTable.of(config, rows.columns).derived
    return dict(TypedColumns(rows, derived, config.data).moment(name).drop_nulls().value_counts().rows())


def _last_booked(claims: Book, config: Config) -> date | None:
    days = Counter(claims.total(partial(_days_booked, config=config)))
    if not days:
        return None
    last = max(days)
    lately = sum(count for day, count in days.items() if day > last - _LATELY)
    if lately < _LEAST_LATELY * days.total():
        raise DataError(
            f"The latest {config.data.claims.as_at} is {last}, but only {lately:,} of {days.total():,} rows "
            "are from the three months before it. Set projection.valued_at to the date of the extract."
        )
    return last


def _own_years(rows: pl.DataFrame, config: Config) -> Sums:
    """The labels in the period column that are not those of calendar periods."""
    name = str(config.columns.period)
    labels = TypedColumns(rows, config.derived, config.data).category(name).drop_nulls().unique()
    years = labels.str.extract_groups(_SPLIT_YEAR).struct.unnest().cast(pl.Int64)
    is_split = ((years["year"] + 1) % 100 == years["next"]).fill_null(False)
    # A book of months has 2011-12 among labels such as 2011-11.
    is_split &= is_split.sum() == years["year"].count() and config.data.period_length == "year"
    return dict.fromkeys(labels.filter(is_split | labels.str.contains(_OWN_YEAR)), 1)


def _running(rows: pl.DataFrame, config: Config, day: date) -> Sums:
    """The number of rows whose term, or else whose period, holds `day`. It is empty if there are none."""
    typed, grain = TypedColumns(rows, config.derived, config.data), grain_of(config)
    if config.columns.has_terms:
        holds = read_terms(typed, config).select(pl.lit(day).is_between(START, END)).to_series()
    else:
        day = months_after(day, -(config.projection.period_offset or 0))
        holds = typed.period(str(config.columns.period)) == (12 * day.year + day.month - 1) // grain.months
    return {"running": holds.sum()} if holds.any() else {}


def may_be_earned(config: Config) -> bool:
    """Whether the terms must show if their exposure is written or earned."""
    roles, data = config.columns, config.data
    is_cut = data.earned_to or config.projection.valued_at or config.projects
    return bool(roles.has_terms and roles.exposure_column and is_cut and not data.exposure_is)


def with_exposure_settled(config: Config, policies: Book) -> Config:
    """`config`, with `data.exposure_is` set if the source's terms show that their exposure is earned."""
    as_read = up_to_the_valuation(config)
    if may_be_earned(config) and as_read.data.earned_to and is_earned(policies, as_read):
        return config.changed(data=config.data.changed(exposure_is="earned"))
    return config


def dated(config: Config, policies: Book, claims: Book | None) -> Config:
    """`config` with what it leaves to the data settled, so that it means the same whenever it is read.

    That is a projection's `valued_at`, and whether the exposure is earned. The books hold the source tables.
    """
    return with_exposure_settled(_with_valuation(config, policies, claims), policies)


def _with_valuation(config: Config, policies: Book, claims: Book | None) -> Config:
    settings, roles = config.projection, config.columns
    if not config.projects:
        return config
    is_calendar = not roles.has_terms and settings.period_offset is None
    claim_dates = config.data.claims.as_at, config.data.claims.loss_date
    has_dates = any((settings.to, settings.valued_at, settings.months_ahead is not None, *claim_dates))
    if is_calendar and has_dates and (labels := policies.total(partial(_own_years, config=config))):
        raise ConfigError(
            f"{roles.period} has labels such as {min(labels)!r}, so its periods may not be the "
            "calendar's.\nSet projection.period_offset to the months by which they start later: 3 if "
            "2019/20 starts in April 2019, -9 if FY21 starts in April 2020, or 0. Underwriting years "
            "need columns.start_date and columns.end_date instead."
        )
    if settings.valued_at:
        return config
    booked = _last_booked(claims, config) if claims and config.data.claims.as_at else None
    valued_at = max(filter(None, (booked, config.data.earned_to)), default=None)
    today = datetime.now(UTC).date()
    if valued_at is None and (
        settings.months_ahead is not None or policies.total(partial(_running, config=config, day=today))
    ):
        valued_at = today  # else the book is over, and is valued on its last day
    return config.changed(projection=settings.changed(valued_at=valued_at))


def up_to_the_valuation(config: Config) -> Config:
    """`config` as preparation reads it: no cover after `projection.valued_at` is earned."""
    day, data, grain = config.projection.valued_at, config.data, grain_of(config)
    if day is None:
        return config
    if data.claims.as_at:  # a policy's own count may hold claims that were reported later
        data = data.changed(claims=data.claims.changed(count_from="claims"))
    if config.columns.has_terms:
        return config.changed(data=data.changed(earned_to=min(day, data.earned_to or day)))
    day = months_after(day, -(config.projection.period_offset or 0))
    month = 12 * day.year + day.month - 1
    if data.periods.last is not None and months_of(data.periods.last)[1] <= month:
        return config.changed(data=data)
    label = Period(grain, month // grain.months).label
    periods = data.periods.changed(last=int(label) if label.isdigit() else label)
    return config.changed(data=data.changed(periods=periods))
