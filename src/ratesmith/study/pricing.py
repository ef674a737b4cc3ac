"""From the final models to relativities and the tariff, with the gates on each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import polars as pl

from ratesmith.book.levels import Levels
from ratesmith.book.rows import Book
from ratesmith.checks import enforce
from ratesmith.config import Config
from ratesmith.experience.outcomes import PURE_PREMIUM
from ratesmith.explain.bootstrap import bootstrap_noise
from ratesmith.explain.explained import Means
from ratesmith.explain.extraction import extract
from ratesmith.explain.gates import level_checks, reference_checks
from ratesmith.explain.intervals import Noises, claims_noise, with_pure_premium
from ratesmith.explain.relativities import relativities_table
from ratesmith.review.benchmark import beside_shap, glm_checks, glm_table
from ratesmith.review.candidates import Candidates
from ratesmith.review.gates import balance_checks, pooling_check, price_checks
from ratesmith.review.incumbent import incumbents
from ratesmith.review.one_ways import one_ways
from ratesmith.review.scorecard import GBM, GLM, INCUMBENT, TARIFF
from ratesmith.study.choosing import Choices
from ratesmith.study.evidence import Evidence
from ratesmith.study.plan import Plan
from ratesmith.study.stage import Stage, Tables, agree, balanced_on, benchmarks, tabulate
from ratesmith.tariff.assemble import by_model
from ratesmith.tariff.frame import tariff_to_frame
from ratesmith.tariff.refit import WAYS
from ratesmith.tariff.table import Tariff


def relativities(
    book: Book,
    periods: tuple[int, ...],
    stage: Stage,
    levels: Mapping[str, Levels],
    config: Config,
    evidence: Evidence,
) -> tuple[Means, Noises]:
    """Explain every row of the book, gate on it, and group the values by level, with intervals."""
    means, checks = extract(book, stage.explainers, levels, stage.explained.cap, periods)
    evidence.checks[:0] = [*checks, *reference_checks(stage.explainers, stage.explained.rows)]
    enforce(evidence.checks)
    evidence.checks.extend(level_checks(means))
    noises = claims_noise(stage.explained, levels)
    if config.explain.bootstrap and stage.parameters:
        refits = {m: (stage.data(m), noises[m], levels, settings) for m, settings in stage.parameters.items()}
        noises = with_pure_premium(
            {m: bootstrap_noise(*refit, config, stage.zones) for m, refit in refits.items()}
        )
    evidence.add(relativities=relativities_table(means, noises, config.explain.normalise, config.controls))
    return means, noises


def _record_workings(plan: Plan, choices: Choices, tables: Tables, evidence: Evidence) -> None:
    """How the tariff was put together: interactions, controls, the blend, loadings and zones."""
    notes = []
    for model, design in choices.designs.items():
        evidence.add(interactions=design.interactions)
        for name, value in tables.absorbed[model].items():
            message = f"The base rate holds {name} at its training average: this multiple of its base level."
            notes.append((model, f"control: {name}", value, message))
        if plan.config.tariff.method == "refit":
            shares = zip(WAYS, design.blend, strict=True)
            notes += [
                (model, f"blend: {way}", share, "This estimate's share in the refit.")
                for way, share in shares
            ]
    if len(choices.designs) == 2:
        notes += [(PURE_PREMIUM, name, *note) for name, note in plan.loadings.described(plan.cap).items()]
    evidence.add(
        adjustments=pl.DataFrame(notes, schema=["model", "adjustment", "value", "message"], orient="row")
    )
    for name, axis in plan.final.zones.items():
        zones = np.array(axis.groups)[list(axis.members.values())]
        evidence.add(zones=pl.DataFrame({"factor": name, "level": list(axis.members), "zone": zones}))


def price(plan: Plan, stage: Stage, choices: Choices, means: Means, evidence: Evidence) -> Tariff:
    """The tables by the configured method, overridden as agreed, balanced to the book and gated."""
    config = plan.config
    tables = tabulate(stage, means, choices.levels, choices.designs, config, [config.tariff.method])
    ratings, agreed = agree(stage, tables, config, plan.live)
    tariff = Tariff(
        by_model(balanced_on(plan.book, ratings, plan.cap, plan.folds.final_periods), plan.loadings.total)
    )
    evidence.checks.extend([*price_checks(tariff, config), pooling_check(tariff, plan.final.rows, config)])
    enforce(evidence.checks)
    evidence.add(
        tariff=tariff_to_frame(tariff), overrides=pl.DataFrame([asdict(change) for change in agreed])
    )
    _record_workings(plan, choices, tables, evidence)
    return tariff


def benchmark(plan: Plan, stage: Stage, choices: Choices, evidence: Evidence) -> Tariff:
    """The GLMs on the same levels, set beside the SHAP relativities."""
    glms, ratings = benchmarks(stage, choices.levels, choices.tweedie_power, plan.config)
    tables = (glm_table(glm, stage.data(model), plan.config.explain.normalise) for model, glm in glms.items())
    evidence.add(glm_relativities=beside_shap(pl.concat(tables), evidence.table("relativities")))
    evidence.checks.extend(glm_checks(evidence.table("glm_relativities")))
    if PURE_PREMIUM in ratings:  # it is fitted to capped, positive costs, and knows of nil claims already
        ratings[PURE_PREMIUM] = ratings[PURE_PREMIUM].scaled(plan.loadings.total / plan.loadings.nil_claims)
    return Tariff(ratings)


def reconcile(
    plan: Plan, stage: Stage, choices: Choices, tariff: Tariff, glm: Tariff, evidence: Evidence
) -> None:
    """One-ways over every training row of the book, and the balance gate that they feed."""
    config, loadings = plan.config, plan.loadings
    incumbent = incumbents(config, plan.sample.rows, plan.folds.final, plan.cap)
    predictors = {
        model: {
            TARIFF: tariff.ratings[model].rate,
            GLM: glm.ratings[model].rate,
            GBM: explainer.model.predict,
        }
        | ({INCUMBENT: incumbent[model]} if model in incumbent else {})
        for model, explainer in stage.explainers.items()
    }
    tweedie = {}
    if PURE_PREMIUM in glm.ratings:
        tweedie[GLM] = glm.ratings[PURE_PREMIUM].scaled(loadings.nil_claims / loadings.total).rate
    candidates = Candidates(predictors, plan.cap, loadings.nil_claims, choices.tweedie_power, tweedie)
    table = one_ways(plan.book, candidates, choices.levels, config.review.one_ways, plan.folds.final_periods)
    evidence.add(one_ways=table.with_columns(sample=pl.lit("training")))
    evidence.checks.extend(balance_checks(table))
    enforce(evidence.checks)
