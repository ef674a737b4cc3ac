"""Review one peril's exported tables: intervals, stability, proxies, and what their bands hide."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import reduce
from operator import add

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Finding, Severity
from ratesmith.config import Config
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.levels import Bands, parent_positions
from ratesmith.data.book.periods import Periods, grain_of, tells_the_time
from ratesmith.data.book.rows import EXPOSURE, PERIOD
from ratesmith.glm.fit import Fit
from ratesmith.glm.intervals import Estimate, averaging, fit_about, widened
from ratesmith.price.assemble import product
from ratesmith.price.finish import Extracted
from ratesmith.price.table import Rating
from ratesmith.projection.segment_drift import drift_check, find_drifts
from ratesmith.results import Results, columns, result_table
from ratesmith.review.stability import review_stability, windows
from ratesmith.study.levels import CurveFit
from ratesmith.study.plan import Plan

HIDDEN_LIMIT = 0.15  # the most that a band's price should be from the curve's, for any of its policies

ADEQUACY_WITHIN_BANDS = Check(
    "adequacy_within_bands",
    "Does a band charge any of its policies over 15% more or less than the curve?",
    Severity.MATERIAL,
)


def _fit_about(rating: Rating, model: str, fit: CurveFit, config: Config) -> Fit:
    """The loose fit about one model's or loading's exported tables. A table that it leaves out is flat."""
    curves, exported = fit.curves[model], {}
    for name in config.rated_factors:
        table, axis = rating.main.get(name), fit.axes[name]
        exported[name] = axis, np.log(table.relativities) if table else np.zeros(len(axis))
    is_shap = config.tariff.method == "shap" and model not in fit.peril.loadings.by_name
    two_way = Rating(1.0, tuple(rating.two_way)).rate(curves.data.rows)
    return fit_about(exported, fit.learned_by_level if is_shap else (), curves, fit.grids, two_way)


def _intervals(model: str, rating: Rating, parts: Collection[Fit], fit: CurveFit) -> Iterator[pl.DataFrame]:
    """For each level that has rows: the fitted value, and what the claims allow the product of `parts`."""
    for name, table in rating.main.items():
        if name not in fit.fixed:
            (axis,), fitted = table.axes, np.log(table.relativities)
            estimates = (Estimate.of(part, name, averaging(part.effects[(name,)], axis)) for part in parts)
            log, error = reduce(add, estimates).against(axis.base)
            lower, upper = widened(fitted, log - fitted, error)
            columns = {"model": model, "feature": name, "level": axis.labels}
            values = {"relativity": table.relativities, "lower_ci": lower, "upper_ci": upper}
            exposure = level_sums(axis, fit.rows, fit.rows[EXPOSURE].to_numpy())
            yield pl.DataFrame(columns | values).filter(exposure > 0)


def review_uncertainty(fit: CurveFit, tables: Extracted, periods: Periods, config: Config) -> Results:
    """The intervals of the exported tables, and their stability over `periods`."""
    ratings, results = {**tables.models, **tables.loadings}, Results()
    intervals: list[pl.DataFrame] = []
    parts = {model: _fit_about(ratings[model], model, fit, config) for model in fit.curves}
    short = {n: fit.axes[n] for n in config.rated_factors if n not in fit.fixed and not fit.grids[n].is_long}
    for model, rating in tables.models.items():
        results += review_stability(parts[model], short, windows(periods, config.review.stability_periods))
        intervals += _intervals(model, rating, [parts[model]], fit)
    if whole := fit.peril.pure_premium:
        intervals += _intervals(whole.name, product(list(ratings.values())), parts.values(), fit)
    return results + Results(tariff_intervals=result_table("tariff_intervals", intervals))


def _within_bands(fit: CurveFit, config: Config) -> CheckResult:
    """A flag for each band whose one price is far from the curve, which adequacy by band cannot see."""
    found = []
    for name in config.rated_factors:
        grid, axis = fit.grids[name], fit.axes[name]
        if isinstance(axis, Bands) and name not in fit.fixed:
            cost = np.exp(sum(grid.finished(curves.factors[name]) for curves in fit.curves.values()))
            exposure = level_sums(grid.levels, fit.rows, fit.rows[EXPOSURE].to_numpy())
            held = exposure > 0
            band, cost, exposure = parent_positions(grid.levels, axis)[held], cost[held], exposure[held]
            paid = np.bincount(band, exposure * cost)[band] / np.bincount(band, exposure)[band] / cost
            for at in np.unique(band[np.abs(paid - 1) > HIDDEN_LIMIT]):
                low, high = paid[band == at].min(), paid[band == at].max()
                text = f"{name}={axis.labels[at]} (pays {low:.0%} to {high:.0%} of its cost)"
                found.append((low / high, text))
    clear = f"Every part of every band pays within {HIDDEN_LIMIT:.0%} of the curve."
    advice = (
        "one price hides a curve. Give narrower bands, or set tariff.keep_bands: false to find them afresh."
    )
    return ADEQUACY_WITHIN_BANDS.none_of(
        fit.peril.price.name, [text for _, text in sorted(found)], clear, advice
    )


def _unpriced_drift(plan: Plan, fit: CurveFit) -> Iterator[Finding]:
    """`segment_drift` for a book with no projection, as of the year after its newest period."""
    config, per_year = plan.config, grain_of(plan.config).per_year
    grids = {name: fit.grids[name] for name in config.rated_factors if not tells_the_time(name, config)}
    for curves in (fit.free[target.name] for target in fit.peril.targets):
        years = curves.data.rows[PERIOD].to_numpy() / per_year
        drifts, _ = find_drifts(curves.data, curves.joint.rates, years, np.ones(len(years)), grids)
        priced_for = years.max() + 1 + config.validation.ibnr_buffer / per_year
        yield drift_check(curves.data, drifts, priced_for, False, config)


def review_tables(plan: Plan, fit: CurveFit, tables: Extracted) -> Results:
    """The fitted tables' intervals and stability, what their bands hide, and each factor's range."""
    config, results = plan.config, Results([_within_bands(fit, plan.config)])
    if plan.folds.out_of_time and not config.projection.is_set:
        results += Results(_unpriced_drift(plan, fit))
    results += review_uncertainty(fit, tables, plan.folds.final_periods, config)
    numbers = [fit.rows[name].drop_nulls() for name in config.rated_factors if config.is_numeric(name)]
    if layers := plan.projected.layers:  # their tables go on beyond what was sold
        model = fit.peril.price.name
        axes = [a for n, a in fit.axes.items() if n in layers.factors and isinstance(a, Bands)]
        results += Results(
            layers.checks(model),
            layers=result_table("layers", (layers.table(model, a, fit.rows) for a in axes)),
        )
        edges = {axis.factor: axis.edges for axis in axes}
        numbers = [pl.concat([x, pl.Series(edges.get(x.name, ()), dtype=pl.Float64)]) for x in numbers]
    ends = {x.name: (x.min(), x.max()) for x in numbers}
    ranges = [(n, *ends.get(n, (None, None)), fit.rows[n].has_nulls()) for n in config.rated_factors]
    return results + Results(
        ranges=pl.DataFrame(ranges, columns("factor", "lowest highest", "", "has_empty"), orient="row")
    )
