"""How far a relativity may move between two runs by chance, given that they share most of their claims."""

from __future__ import annotations

import numpy as np
import polars as pl
from scipy.optimize import brentq

from ratesmith.checks import BY_PERIOD
from ratesmith.price.table import Tariff

_MEDIAN_SQUARE = 0.4549  # of a standard normal
_ERRORS = {"model": pl.String, "feature": pl.String, "level": pl.String, "error": pl.Float64}


def _counts(relativities: pl.DataFrame, features: list[str]) -> pl.DataFrame:
    rows = relativities.filter(pl.col("feature").is_in(features), model=pl.col("model").first())
    return rows.select("feature", "level", "claim_count")


def _total(relativities: pl.DataFrame) -> float:
    return float(_counts(relativities, [relativities["feature"][0]])["claim_count"].sum())


def unshared(
    relativities: tuple[pl.DataFrame, pl.DataFrame],
    adequacy: tuple[pl.DataFrame, pl.DataFrame],
    alike: list[str],
) -> float:
    """The claims that only one of two runs has, over the earlier run's. Each pair is earlier, then later.

    A training period's claims are shared as far as both runs have them. Without periods, the scatter in the
    changes of claims by level tells how many were swapped: `alike` names the factors whose levels match.
    """
    old, new = (_total(table) if table.height else 0 for table in relativities)
    if not (old and new):
        return 1.0
    was, now = (
        dict(t.filter("is_training", feature=BY_PERIOD)["level", "claim_count"].rows()) for t in adequacy
    )
    if was and now:
        return float(sum(abs(now.get(period, 0) - was.get(period, 0)) for period in was | now) / old)
    before, after = (_counts(table, alike) for table in relativities)
    counts = before.join(after, on=["feature", "level"]).select(pl.nth(2, 3)).to_numpy()
    share = counts.sum(axis=1) / (old + new)
    varies = (share > 0) & (share < 1)
    if not varies.any():
        return 1.0
    squares = (counts[:, 1] - counts[:, 0] - share * (new - old))[varies] ** 2 / (share * (1 - share))[varies]
    return float(np.clip(np.median(squares) / _MEDIAN_SQUARE, abs(new - old), old + new) / old)


def _dispersion(zones: pl.DataFrame) -> float:
    """The variance of one claim, from the standard errors of a factor's zones."""
    claims = pl.col("claim_count").clip(lower_bound=1)
    against_base = 1 / claims + 1 / claims.filter("is_base").mean().fill_null(np.inf)
    return float(
        zones.select((pl.col("std_error") ** 2 / against_base).filter(~pl.col("is_base")).median()).item()
        or 1
    )


def _credible_errors(logs: np.ndarray, claims: np.ndarray, dispersion: float, share: float) -> np.ndarray:
    """The noise in the move of each of many levels, which credibility has shrunk to `logs`.

    A level moves by its surprise in the unshared claims, over its own claims plus those that the prior is
    worth. Claims come whole, so each level is allowed one more: a single claim never exceeds the noise.
    """

    def excess(log_worth: float) -> float:
        worth = np.exp(log_worth)
        return float(dispersion * np.mean(claims / (claims + worth)) / worth - logs.var())

    worth = np.exp(brentq(excess, -20, 20)) if excess(-20) > 0 > excess(20) else np.inf
    return np.sqrt(dispersion * (share * claims + (share > 0))) / (claims + worth)


def move_errors(
    tariff: Tariff | None, relativities: pl.DataFrame, adequacy: pl.DataFrame, share: float
) -> pl.DataFrame:
    """The standard `error` of each level's log move between two runs.

    SE of the move = SE of the level x sqrt(`share` of claims that are not in both runs).
    `relativities` has a zoned factor in zones. Where `tariff` has it level by level, the errors are those of
    credibility, on the exposures in `adequacy`.
    """
    parts = [relativities.select("model", "feature", "level", error=pl.col("std_error") * share**0.5)]
    for name, axis in tariff.levels.items() if tariff and adequacy.height else ():
        held, zones = adequacy.filter(feature=name), relativities.filter(feature=name)
        if not tariff or zones.is_empty() or held["level"].is_in(zones["level"].implode()).all():
            continue
        by_label = dict(held["level", "exposure"].rows())
        exposure = np.array([by_label.get(label, 0.0) for label in axis.labels])
        claims = exposure * tariff.by_exposure.main[name].relativities
        claims *= held["claim_count"].sum() / claims.sum()
        for model, rating in tariff.ratings.items():
            logs = np.log(rating.main[name].relativities)
            errors = _credible_errors(logs, claims, _dispersion(zones.filter(model=model)), share)
            columns = model, name, axis.labels, np.hypot(errors, errors[axis.base])
            parts.append(pl.DataFrame(dict(zip(_ERRORS, columns, strict=True))))
    return pl.concat(parts).unique(["model", "feature", "level"], keep="first", maintain_order=True)
