"""What a committee asks of a finished price: is it stable, is it fair, and what has changed?"""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ratesmith.book.levels import Categories, Levels
from ratesmith.checks import none_of
from ratesmith.config import Config
from ratesmith.experience.outcomes import FREQUENCY
from ratesmith.explain.importance import importance_table
from ratesmith.explain.intervals import Noises
from ratesmith.review.dislocation import dislocation
from ratesmith.review.drift import drift_checks, drift_table
from ratesmith.review.proxies import proxies_table
from ratesmith.review.stability import stability_table
from ratesmith.study.evidence import Evidence
from ratesmith.study.plan import Plan
from ratesmith.study.results import EarlierRun
from ratesmith.study.stage import Stage
from ratesmith.tariff.table import Tariff


def review_models(
    plan: Plan, stage: Stage, levels: Mapping[str, Levels], noises: Noises, evidence: Evidence
) -> None:
    """Importance, stability over time, and proxies for protected columns."""
    for model, explainer in stage.explainers.items():
        data, shap, _ = stage.explained.fitted(model)
        refit = stage.parameters[model], plan.config, stage.zones
        evidence.add(
            importance=importance_table(explainer, data, shap),
            stability=stability_table(data, plan.folds.final_periods, noises[model], levels, *refit),
        )
    evidence.add(proxies=proxies_table(stage.explained, plan.config))
    level, advice = pl.format("{}={}", "feature", "level"), "moves over time by more than noise explains."
    evidence.flag("stability", "is_unstable", level, "Every level is stable over time.", advice)
    pair, advice = (
        pl.format("{} with {}", "feature", "protected"),
        "may be a proxy. Justify the factor, or drop it.",
    )
    evidence.flag("proxies", "is_flagged", pair, "No factor tracks a protected column closely.", advice)


def review_drift(
    tariff: Tariff | None,
    config: Config,
    live: EarlierRun | None,
    previous: EarlierRun | None,
    evidence: Evidence,
) -> None:
    """Moves from the earlier runs: of the tariff, or with none, of the relativities."""
    limits, now = config.drift, evidence.table("relativities")
    for against, run, threshold in (
        ("previous", previous, limits.from_previous),
        ("live", live, limits.from_live),
    ):
        if run:
            moves = drift_table((run.tariff, run.relativities), tariff, now, threshold, limits.mix_shift)
            evidence.add(drift=moves.with_columns(against=pl.lit(against)))
    evidence.checks.extend(drift_checks(evidence.table("drift")))


def review_dislocation(plan: Plan, tariff: Tariff, evidence: Evidence) -> None:
    """Rate the book under both tariffs, if it still has every factor of the live one, of the same type."""
    if plan.live is None:
        return
    factors = plan.config.factors
    lost = [
        name
        for name, axis in plan.live.levels.items()
        if name not in factors or factors[name].numeric == isinstance(axis, Categories)
    ]
    advice = "only in the live tariff, so price changes cannot be measured. Keep it as a control."
    evidence.checks.append(
        none_of(FREQUENCY, "dislocation", lost, "The book is rated under both tariffs.", advice)
    )
    if not lost:
        spread, segments = dislocation(plan.book, plan.live, tariff)
        evidence.add(dislocation=spread, dislocation_segments=segments)
