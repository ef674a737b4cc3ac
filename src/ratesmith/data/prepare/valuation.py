"""The date at which the claims are valued: find it, and keep out of the book all that came later."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import UTC, date, datetime
from functools import partial

import polars as pl

from ratesmith.checks import BY_PERIOD
from ratesmith.config import Config
from ratesmith.config.data import months_of
from ratesmith.config.projection import as_day, months_after
from ratesmith.data.book.periods import Period, grain_of, last_day_of
from ratesmith.data.book.rows import Book, Sums
from ratesmith.data.prepare.columns import TypedColumns
from ratesmith.data.prepare.extract import Extract
from ratesmith.data.prepare.proportions import is_earned
from ratesmith.data.prepare.staleness import refuse_stale_dates, refuse_stalled_feed
from ratesmith.errors import ConfigError
from ratesmith.results import Results

# Labels such as 2019/20 and 2019-2020, and those of financial, underwriting and policy years.
_SPLIT_YEAR = r"^\D*(?:19|20)?(?P<year>[0-9]{2}) ?[-/\u2013] ?(?:19|20)?(?P<next>[0-9]{2})$"
_OWN_YEAR = r"(?i)(^|[^a-z])(fy|uy|uwy|py|yoa) ?[0-9]"


def _own_years(rows: pl.DataFrame, config: Config) -> Sums:
    """The labels in the period column that are not those of calendar periods."""
    name = str(config.columns.period)
    labels = TypedColumns(rows, config.derived, config.data).category(name).drop_nulls().unique()
    years = labels.str.extract_groups(_SPLIT_YEAR).struct.unnest().cast(pl.Int64)
    is_split = ((years["year"] + 1) % 100 == years["next"]).fill_null(False)
    # A book of months has 2011-12 among labels such as 2011-11.
    is_split &= is_split.sum() == years["year"].count() and config.data.period_length == "year"
    return dict.fromkeys(labels.filter(is_split | labels.str.contains(_OWN_YEAR)), 1)


def _require_calendar(config: Config, policies: Book) -> None:
    """Refuse dates in a book whose periods may not be the calendar's."""
    settings, roles = config.projection, config.columns
    is_calendar = config.projects and not roles.has_terms and settings.period_offset is None
    claim_dates = config.data.claims.as_at, config.data.claims.loss_date
    has_dates = any((settings.to, settings.valued_at, settings.months_ahead is not None, *claim_dates))
    if is_calendar and has_dates and (labels := policies.total(partial(_own_years, config=config))):
        raise ConfigError(
            f"{roles.period} has labels such as {min(labels)!r}, so its periods may not be the "
            "calendar's.\nSet projection.period_offset to the months by which they start later: 3 if "
            "2019/20 starts in April 2019, -9 if FY21 starts in April 2020, or 0. Underwriting years "
            "need columns.start_date and columns.end_date instead."
        )


def valuation(config: Config, periods: Iterable[str]) -> date | None:
    """A run's date, from its `dated` config, or else from its periods' labels. None if it has no dates."""
    if day := config.projection.valued_at or config.data.earned_to:
        return day
    last = last_day_of(max(periods, default=None), config) if config.columns.has_periods else None
    return last and min(last, datetime.now(UTC).date())


def valuation_in(results: Results, config: Config) -> date | None:
    """That of a stored run."""
    return valuation(config, results.adequacy.filter(feature=BY_PERIOD)["level"])


def _found(config: Config, extract: Extract) -> date | None:
    """The date of the extract. It is None for a book that is over, and so is valued on its last day."""
    earned_to, latest = config.data.earned_to, extract.booked or extract.lost
    if config.projects and extract.booked:
        return max(extract.booked.last, earned_to or date.min)
    if earned_to:
        return earned_to if config.projects else None
    if not latest and config.columns.has_terms:
        latest = extract.running_starts
    if latest and extract.ends and extract.ends.last - latest.last > latest.longest_wait:
        return latest.last
    return extract.today if extract.is_running or config.projection.months_ahead is not None else None


def _valued(config: Config, day: date | None) -> Config:
    return config.changed(projection=config.projection.changed(valued_at=day))


def _with_exposure_settled(config: Config, policies: Book) -> Config:
    """`config`, with `data.exposure_is` set if the source's terms show that their exposure is earned."""
    roles, as_read = config.columns, up_to_the_valuation(config)
    is_open = roles.exposure_column and as_read.data.earned_to and not config.data.exposure_is
    if is_open and is_earned(policies, as_read):
        return config.changed(data=config.data.changed(exposure_is="earned"))
    return config


def needs_dating(config: Config) -> bool:
    """Whether the source's dates bear on how it is read."""
    fixed = config.projection.valued_at, config.data.periods.last
    return config.projects or config.columns.has_terms or any(fixed)


def dated(config: Config, policies: Book, claims: Book | None, extract: Extract | None = None) -> Config:
    """`config` with what it leaves to the data settled, so that it means the same whenever it is read.

    That is `projection.valued_at`, and whether the exposure is earned. The books hold the source tables.
    """
    _require_calendar(config, policies)
    if not config.projection.valued_at and (config.projects or config.columns.has_terms):
        config = _valued(config, _found(config, extract or Extract.of(config, policies, claims)))
    return _with_exposure_settled(config, policies)


def dated_for_a_run(config: Config, policies: Book, claims: Book | None, as_at: date | None) -> Config:
    """`dated` for a new run, which stops if it is stale. The user may value it `as_at` a chosen day."""
    config = _valued(config, as_at) if as_at else config
    if not needs_dating(config):
        return config
    extract, is_fixed = (
        Extract.of(config, policies, claims),
        config.projection.valued_at or config.data.earned_to,
    )
    settled = dated(config, policies, claims, extract)
    refuse_stale_dates(config, extract, as_at)
    if not is_fixed:
        refuse_stalled_feed(config, extract)
    is_given = any(config.projection_of(peril).developing.is_given for peril in config.peril_names)
    if is_given and not settled.projection.valued_at:
        raise ConfigError(
            "The development that is given needs each period's age, and nothing in the data shows when the "
            "claims were valued.\nSet data.claims.as_at, or give the date of the extract as --as-at DATE."
        )
    return settled


def as_at_day(as_at: date | str | None, config: Config) -> date | None:
    """The day that a user gave as `--as-at`."""
    if as_at and not config.columns.has_periods:
        raise ConfigError(
            "--as-at needs to know when the claims were. Set columns.period, or the term's dates."
        )
    try:
        return (
            date.fromisoformat(str(as_day(as_at.date() if isinstance(as_at, datetime) else as_at)))
            if as_at
            else None
        )
    except ValueError:
        raise ConfigError(f"--as-at cannot be {as_at!r}. Give a date, written as 2024-12-31.") from None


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
