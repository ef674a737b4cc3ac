"""Who pays more and who pays less when one tariff replaces another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import polars as pl

from ratesmith.book.levels import Bands, Levels
from ratesmith.book.passes import Question
from ratesmith.book.rows import EXPOSURE, PERIOD, Book, Totals
from ratesmith.tariff.members import by_member
from ratesmith.tariff.table import Tariff

_CHANGES = Bands("change", (-0.25, -0.15, -0.10, -0.05, -0.02, 0.02, 0.05, 0.10, 0.15, 0.25))


def _sums(
    rows: pl.DataFrame, before: Tariff, after: Tariff, levels: Mapping[str, Levels], models: Sequence[str]
) -> Totals:
    """Sums for this batch's newest period, keyed by (period, model, factor). No factor means all rows."""
    newest = rows[PERIOD].to_numpy().max()
    rows = rows.filter(pl.col(PERIOD) == newest)
    old, new, exposure = before.rate(rows), after.rate(rows), rows[EXPOSURE].to_numpy()
    totals: Totals = {}
    for model in models:
        was, now = old[model].to_numpy(), new[model].to_numpy()
        columns = (was > 0) * np.array([np.ones(rows.height), exposure, exposure * was, exposure * now])
        groupings = {"": (_CHANGES, new[model] / old[model] - 1)} | {
            n: (a, rows[n]) for n, a in levels.items()
        }
        for name, (axis, values) in groupings.items():
            at = axis.locate(values)
            totals[int(newest), model, name] = np.array([np.bincount(at, c, len(axis)) for c in columns])
    return totals


def _label(lower: float | None, upper: float | None) -> str:
    if lower is None:
        return f"below {upper:+.0%}"
    return f"{lower:+.0%} or more" if upper is None else f"{lower:+.0%} to {upper:+.0%}"


def _tables(totals: Totals, levels: Mapping[str, Levels]) -> tuple[pl.DataFrame, pl.DataFrame]:
    newest = max((period for period, _, _ in totals), default=None)
    spread, segments = [], []
    for (period, model, name), (count, exposure, old, new) in totals.items():
        if period != newest:
            continue
        if not name:
            for (lower, upper), n, held in zip(_CHANGES.bounds, count, exposure, strict=False):
                band = {"model": model, "band": _label(lower, upper), "lower": lower, "upper": upper}
                spread.append(
                    band | {"exposure": held, "exposure_share": held / exposure.sum(), "n_obs": int(n)}
                )
            continue
        for i in np.flatnonzero(count):
            level = {
                "model": model,
                "feature": name,
                "level": levels[name].labels[i],
                "exposure": exposure[i],
            }
            rates = {
                "before": old[i] / exposure[i],
                "after": new[i] / exposure[i],
                "change": new[i] / old[i] - 1,
            }
            segments.append(level | rates | {"n_obs": int(count[i])})
    return pl.DataFrame(spread), pl.DataFrame(segments)


def dislocation(
    book: Book, before: Tariff, after: Tariff, only: Sequence[str] = ()
) -> Question[tuple[pl.DataFrame, pl.DataFrame]]:
    """The newest period's spread of price changes, and each level's mean rate before and after.

    A zone is listed member by member, since its members may have come from different prices. A policy
    that did not have a cover has no change in it. The models are those that both have, or `only` these.
    """
    models = [model for model in only or after.models if model in before.models and model in after.models]
    levels = {name: a if isinstance(a, Bands) else by_member(a) for name, a in after.levels.items()}
    summarise = partial(_sums, before=before, after=after, levels=levels, models=models)
    return Question(book, summarise, partial(_tables, levels=levels))
