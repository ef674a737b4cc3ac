"""Refuse a run whose fixed dates, or whose claims, have fallen behind the rest of the extract."""

from __future__ import annotations

from datetime import date, timedelta

from ratesmith.config import Config
from ratesmith.data.book.periods import last_day_of
from ratesmith.data.prepare.extract import Days, Extract
from ratesmith.errors import ConfigError, DataError

MOST_BEHIND = timedelta(62)  # two months


def _cover_reaches(extract: Extract, config: Config, beyond: date) -> date:
    """How far the policies show the extract to run.

    A term may outlast the extract, so only its start counts. A period that starts `beyond` a day is whole.
    """
    if not (extract.starts and extract.ends):
        return beyond
    is_whole = not config.columns.has_terms and extract.starts.last > beyond
    return extract.ends.last if is_whole else extract.starts.last


def refuse_stale_dates(config: Config, extract: Extract, as_at: date | None) -> None:
    """Stop if a date that is fixed in the config leaves out over two months of claims, up to any `as_at`."""
    fixed: dict[str, tuple[date | None, Days | None]] = {
        "projection.valued_at": (config.projection.valued_at, extract.booked or extract.lost),
        "data.earned_to": (config.data.earned_to, extract.lost),
        # One period may be left out for being immature.
        "data.periods.last": (last_day_of(config.data.periods.last, config, 1), None),
    }
    for key, (day, claims) in fixed.items():
        if day is None:
            continue
        last = min(claims.last if claims else _cover_reaches(extract, config, day), as_at or date.max)
        if last - day > MOST_BEHIND:
            raise ConfigError(
                f"{key} leaves out over two months of claims: the extract runs to {last}.\nRemove it, so "
                "that the date comes from the data. To look back on purpose, give --as-at DATE."
            )


def refuse_stalled_feed(config: Config, extract: Extract) -> None:
    """Stop if the claims have fallen behind the policies, or if undated claims' policies are behind today."""
    if days := extract.booked or extract.lost:
        kept = last_day_of(config.data.periods.last, config) or date.max
        due = min(_cover_reaches(extract, config, days.last), kept)
        cause = f"The claims stop on {days.last}, but the policies go on to {due}, so their feed has stalled."
    elif config.columns.has_terms and (days := extract.running_starts):
        due = extract.today
        cause = f"No term has begun since {days.last}, and the claims have no dates to show how old they are."
    else:
        return
    if due - days.last > days.longest_wait + MOST_BEHIND:
        raise DataError(
            f"{cause}\nBring the extract up to date. To price from it as it is, give --as-at with its date."
        )
