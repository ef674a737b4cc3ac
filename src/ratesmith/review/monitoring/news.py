"""Tell an alert that is news from one that an earlier refresh has raised."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import polars as pl

from ratesmith.experience.measures import Measure
from ratesmith.review.adequacy import ALL
from ratesmith.review.monitoring.alerts import overlap

# Both are judgements.
FORGOTTEN_AFTER = timedelta(weeks=26)  # an alert that has been clear for this long is news if it returns
WIDENED = 0.1  # and so is one whose ratio has moved this much further from 1 than was announced


def _same_matter(a: Mapping[str, Any], b: Mapping[str, Any]) -> bool:
    """A peril is part of the whole price, and frequency and severity are parts of the pure premium."""
    wholes = {"peril": ALL, "measure": Measure.PURE_PREMIUM}
    return overlap(a, b) and all(
        a[key] == b[key] or whole in (a[key], b[key]) for key, whole in wholes.items()
    )


def mark_news(alerts: pl.DataFrame, earlier: pl.DataFrame, today: date) -> pl.DataFrame:
    """`alerts` with `is_new` set. `earlier` has the same version's earlier alerts, with their `run_date`."""
    history = earlier.to_dicts()

    def is_new(alert: Mapping[str, Any]) -> bool:
        same = [other for other in history if _same_matter(alert, other)]
        if all(today - other["run_date"] > FORGOTTEN_AFTER for other in same):
            return True
        announced = max((abs(other["ratio"] - 1) for other in same if other["is_new"]), default=None)
        return announced is None or abs(alert["ratio"] - 1) > announced + WIDENED

    return alerts.with_columns(is_new=pl.Series(list(map(is_new, alerts.to_dicts())), dtype=pl.Boolean))
