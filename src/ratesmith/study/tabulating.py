"""From curves and GBMs to factor tables, for each model and each loading."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.book.grid import level_sums
from ratesmith.book.rows import EXPOSURE
from ratesmith.checks import Check, none_of
from ratesmith.config import Config
from ratesmith.experience.loadings import loading_experience
from ratesmith.explain.explained import Means
from ratesmith.explain.explainer import Pair
from ratesmith.explain.importance import ranked_pairs
from ratesmith.models.loglinear import Term
from ratesmith.smoothing.curves import Curves
from ratesmith.study.basis import Basis
from ratesmith.study.findings import Findings
from ratesmith.study.learning import Trained
from ratesmith.tariff.assemble import assemble, centred, without_controls
from ratesmith.tariff.design import design_tariff
from ratesmith.tariff.overrides import Zones
from ratesmith.tariff.refit import on_levels_of, two_way_logs, with_pairs
from ratesmith.tariff.table import Rating

Note = tuple[str, str, float, str]  # a row of `adjustments`: model, adjustment, value and message


@dataclass(frozen=True, eq=False)
class Tables:
    """The tables of a price before any override, with no controls in them."""

    models: Mapping[str, Rating]
    loadings: Mapping[str, Rating]  # each holds only the tables by which it varies
    notes: tuple[Note, ...]
    zones: Zones


def add_pairs(trained: Trained, config: Config) -> tuple[dict[str, Curves], Findings]:
    """The curves, refitted beside the two-way tables that the GBMs propose and the claims bear out."""
    basis, curves, findings = trained.basis, dict(trained.basis.curves), Findings()
    pairable = [
        n
        for n in config.rated_factors
        if n not in (*basis.fixed, *basis.zonings) and not basis.grids[n].is_long
    ]
    levels = {name: basis.axes[name] for name in pairable}
    taken: dict[Pair, Term] = {}  # frequency comes first, and so has first call on the two-way tables
    for target in trained.peril.targets:
        (data, _, rates), name = trained.explained.fitted(target), target.name
        ranked = ranked_pairs(trained.explainers[name], data)
        rates = rates * data.weight / curves[name].data.weight  # the curves leave out any fixed relativities
        design = design_tariff(curves[name], rates, levels, ranked, config, taken)
        curves[name] = with_pairs(curves[name], list(design.pairs.values()))
        taken = taken | dict(design.pairs)
        wanted = [" x ".join(pair) for pair in design.left_out]
        advice = (
            "a two-way table would clearly improve the price. Raise tariff.max_interactions to let it in."
        )
        check = none_of(
            name, "two_way_tables", wanted, "No two-way table that would clearly help is left out.", advice
        )
        findings += Findings.of([check], interactions=design.interactions)
    # A pair that moves the count of claims often moves the share of them that cost nothing, too.
    for name in basis.peril.loadings.by_name.keys() & curves.keys():
        curves[name] = with_pairs(curves[name], list(taken.values()))
    return curves, findings + Findings.of([_convergence(curves, trained.peril.price.name)])


def _convergence(curves: Mapping[str, Curves], model: str) -> Check:
    stuck = [name for name, fitted in curves.items() if not fitted.joint.converged]
    advice = (
        "the fit stopped short of its answer, so its tables are approximate. Look for extreme costs or "
        "exposures."
    )
    return none_of(model, "convergence", stuck, "Every fit converged.", advice)


def _one_way_logs(basis: Basis, name: str, curves: Curves, shap: Means | None) -> dict[str, np.ndarray]:
    """One model's log effects: its curves, or its mean SHAP values if `shap` has them for a factor."""
    logs = on_levels_of(curves, basis.axes, basis.grids)
    if shap and name in shap:
        # SHAP values know nothing of fixed relativities, so they are moved as far as the curves were.
        moves = dict.fromkeys(logs, np.zeros(1))
        if basis.fixed:
            free, moved = (
                on_levels_of(c[name], basis.axes, basis.grids) for c in (basis.indicated, basis.curves)
            )
            moves = {factor: moved[factor] - free[factor] for factor in logs}
        for factor in basis.axes.keys() - {*basis.fixed, *basis.zonings}:
            if not basis.grids[factor].is_long:
                logs[factor] = shap[name][factor].mean + moves[factor]
    return logs | (dict(basis.fixed) if name == basis.peril.frequency.name else {})


def tabulate(basis: Basis, curves: Mapping[str, Curves], config: Config, shap: Means | None = None) -> Tables:
    """Tables from `curves`. If `shap` is given, the models' one-way tables are their mean SHAP values."""
    peril, ratings, notes = basis.peril, {}, []
    held = "The base rate holds {} at its training average: this multiple of its base level."
    data = {target.name: target.experience(basis.rows) for target in peril.targets}
    data |= loading_experience(basis.rows, peril.cap) if peril.pure_premium else {}
    for name, fitted in curves.items():
        one_way, pairs = _one_way_logs(basis, name, fitted, shap), two_way_logs(fitted)
        terms = [*((axis,) for axis in basis.axes.values()), *(term for term, _ in pairs)]
        logs = centred(terms, [*one_way.values(), *(log for _, log in pairs)], basis.rows)
        if shap and name in shap:  # SHAP values hold their share of each interaction already
            logs[: len(one_way)] = one_way.values()
        rating = assemble(terms, logs, basis.rows, data[name], config)
        ratings[name], absorbed = without_controls(rating, data[name], config)
        if name not in peril.loadings.by_name:
            notes += [(name, f"control: {c}", value, held.format(c)) for c, value in absorbed.items()]
    loadings = {
        name: _varying(ratings.pop(name, Rating(loading.average, ())))
        for name, loading in peril.loadings.by_name.items()
    }
    return Tables(ratings, loadings, tuple(notes), basis.zones)


def _varying(rating: Rating) -> Rating:
    return replace(rating, tables=tuple(table for table in rating.tables if (table.relativities != 1).any()))


def fixed_table(basis: Basis) -> pl.DataFrame:
    """Each fixed relativity beside the one that the claims indicate for the whole price."""
    if not basis.fixed:
        return pl.DataFrame()
    parts, tables = [on_levels_of(curves, basis.axes, basis.grids) for curves in basis.indicated.values()], []
    for name, fixed in basis.fixed.items():
        axis, indicated = basis.axes[name], np.sum([logs[name] for logs in parts], axis=0)
        exposure = level_sums(axis, basis.rows, basis.rows[EXPOSURE].to_numpy())
        columns = {
            "model": basis.peril.price.name,
            "feature": name,
            "level": axis.labels,
            "exposure": exposure,
        }
        values = {
            "fixed": np.exp(fixed - fixed[axis.base]),
            "indicated": np.exp(indicated - indicated[axis.base]),
        }
        table = pl.DataFrame(columns | values).with_columns(pl.when(pl.col("exposure") > 0).then("indicated"))
        tables.append(table.filter(np.isfinite(fixed)))
    return pl.concat(tables)
