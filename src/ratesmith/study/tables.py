"""From curves and GBMs to factor tables, for each model and each loading."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.checks import Check
from ratesmith.config import Config
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.loadings import loading_experience
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.gbm.explained import LevelMeans, Means
from ratesmith.gbm.shap_values import ranked_pairs
from ratesmith.glm.cells import Pair, Term, shape_of
from ratesmith.glm.curves import Curves
from ratesmith.price.assemble import (
    assemble,
    balanced,
    centred,
    on_levels_of,
    rounded_to_flat,
    with_pairs,
    without_controls,
)
from ratesmith.price.finish import Extracted
from ratesmith.price.table import Rating, Tariff
from ratesmith.price.two_way import choose_pairs
from ratesmith.results import Results
from ratesmith.study.gbms import Trained
from ratesmith.study.levels import CurveFit

CONVERGENCE = Check("convergence", "Did every fit converge: the curves, and the benchmark GLMs?")


def _pairable(fit: CurveFit, config: Config) -> dict[str, Levels]:
    """The levels on which each factor may have a two-way table.

    A table by zone is exported value by value. That may be more rows than `max_two_way_cells`, so it takes
    `auto` to allow one.
    """
    is_auto = config.tariff.max_interactions == "auto"
    return {
        name: fit.levels[name]
        for name in config.rated_factors
        if name in fit.learned_by_level or (is_auto and name not in fit.fixed)
    }


def add_pairs(
    trained: Trained, config: Config, live: Tariff | None = None
) -> tuple[dict[str, Curves], Results]:
    """The curves, refitted beside the two-way tables that the GBMs propose and the claims bear out."""
    fit, curves, findings = trained.fit, dict(trained.fit.curves), Results()
    levels = _pairable(fit, config)
    taken: dict[Pair, Term] = {}  # frequency comes first, and so has first call on the two-way tables
    for target in trained.peril.targets:
        (data, _, rates), name = trained.explained.fitted(target), target.name
        ranked = ranked_pairs(trained.explainers[name], data)
        rates = rates * data.weight / curves[name].data.weight  # the curves leave out any fixed relativities
        approved = [t.axes for t in live.ratings[name].two_way] if live and name in live.ratings else []
        pairs, found = choose_pairs(curves[name], rates, levels, ranked, config, taken, approved)
        curves[name] = with_pairs(curves[name], list(pairs.values()))
        taken |= pairs
        findings += found
    # A pair that moves the count of claims often moves the share of them that cost nothing, too.
    for name in fit.peril.loadings.by_name.keys() & curves.keys():
        curves[name] = with_pairs(curves[name], list(taken.values()))
    stuck = [name for name, fitted in curves.items() if not fitted.joint.converged]
    advice = (
        "the fit stopped short of its answer, so its tables are approximate. Look for extreme costs or "
        "exposures."
    )
    check = CONVERGENCE.none_of(fit.peril.price.name, stuck, "Every fit converged.", advice)
    return curves, findings + Results([check])


def _shap_logs(fit: CurveFit, model: str, shap: Mapping[str, LevelMeans]) -> dict[str, np.ndarray]:
    """One model's mean SHAP values. Any fixed relativities move them as they moved the curves."""
    logs = {name: shap[name].mean for name in fit.learned_by_level}
    if not fit.fixed:
        return logs
    before, after = (on_levels_of(curves[model], fit.axes, fit.grids) for curves in (fit.free, fit.curves))
    return {name: log + after[name] - before[name] for name, log in logs.items()}


def tabulate(
    fit: CurveFit, curves: Mapping[str, Curves], config: Config, shap: Means | None = None
) -> Extracted:
    """The tables of `curves`. Given `shap`, each model's one-way tables are its mean SHAP values."""
    peril, ratings, notes = fit.peril, {}, []
    held = "The base rate holds {} at its training average: this multiple of its base level."
    data = {target.name: target.experience(fit.rows) for target in peril.targets}
    data |= loading_experience(fit.rows, peril.cap) if peril.pure_premium else {}
    for name, fitted in curves.items():
        one_way = on_levels_of(fitted, fit.axes, fit.grids)
        pairs = [t for t in fitted.joint.effects.values() if len(t.term) == 2 and not t.is_flat]
        if name == peril.by_exposure.name:
            one_way |= fit.fixed
        terms = [*((axis,) for axis in fit.axes.values()), *(pair.term for pair in pairs)]
        logs = centred(
            terms, [*one_way.values(), *(t.log.reshape(shape_of(t.term)) for t in pairs)], fit.rows
        )
        if shap and name not in peril.loadings.by_name:
            for factor, log in _shap_logs(fit, name, shap[name]).items():
                logs[list(fit.axes).index(factor)] = log
        rating = assemble(terms, logs, fit.rows, data[name], config)
        ratings[name], absorbed = without_controls(rating, data[name], config)
        if name not in peril.loadings.by_name:
            notes += [(name, f"control: {c}", value, held.format(c)) for c, value in absorbed.items()]
    ratings = {
        name: balanced(rating, data[name]) for name, rating in rounded_to_flat(ratings, fit.fixed).items()
    }
    loadings = {
        name: _varying(ratings.pop(name, Rating(loading.average, ())))
        for name, loading in peril.loadings.by_name.items()
    }
    return Extracted(ratings, loadings, tuple(notes), fit.zones)


def _varying(rating: Rating) -> Rating:
    return replace(rating, tables=tuple(table for table in rating.tables if (table.relativities != 1).any()))


def fixed_table(fit: CurveFit) -> pl.DataFrame:
    """Each fixed relativity beside the one that the claims indicate for the whole price."""
    if not fit.fixed:
        return pl.DataFrame()
    parts, tables = [on_levels_of(curves, fit.axes, fit.grids) for curves in fit.free.values()], []
    for name, fixed in fit.fixed.items():
        axis, indicated = fit.axes[name], np.sum([logs[name] for logs in parts], axis=0)
        exposure = level_sums(axis, fit.rows, fit.rows[EXPOSURE].to_numpy())
        columns = {"model": fit.peril.price.name, "feature": name, "level": axis.labels, "exposure": exposure}
        table = pl.DataFrame(columns).with_columns(
            fixed=np.exp(fixed - fixed[axis.base]),
            indicated=pl.when(pl.col("exposure") > 0).then(np.exp(indicated - indicated[axis.base])),
        )
        tables.append(table.filter(np.isfinite(fixed)))
    return pl.concat(tables)
