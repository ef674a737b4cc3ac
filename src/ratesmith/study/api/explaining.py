"""Explain a user's own CatBoost models."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from catboost import CatBoost, CatBoostError, Pool

from ratesmith.checks import enforce, listed
from ratesmith.config import Config, load_config
from ratesmith.data.book.data_levels import fine_bands, level_sums
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.book.targets import Peril, Target
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.errors import ConfigError, DataError
from ratesmith.gbm.booster import Encoding, RiskModel, loss_function, with_settled_leaves
from ratesmith.gbm.explained import Explained
from ratesmith.gbm.extraction import explain_rows, explainers_for, reference_checks
from ratesmith.gbm.shap_values import importance_table, ranked_pairs
from ratesmith.gbm.state import ShapState
from ratesmith.model_id import Measure
from ratesmith.price.bands import find_bands, kept_bands
from ratesmith.price.levels import settle_levels
from ratesmith.study.api.sources import Settings, Source, as_frame, prepared

FAR_OUT, SURE = 0.15, 4.0  # a gap of this share and this many standard errors is more than a GBM's shrinkage
LOG_LINK_LOSSES = ("Poisson", "Tweedie")


@dataclass(frozen=True, eq=False)
class Extraction:
    """The result tables for a user's own models, and the SHAP `state` that can regroup or save them."""

    relativities: pl.DataFrame
    importance: pl.DataFrame
    interactions: pl.DataFrame
    state: ShapState


def _adopt(booster: CatBoost, name: str, config: Config) -> RiskModel:
    if not isinstance(booster, CatBoost) or not booster.is_fitted():
        raise ConfigError(f"The {name} model is not a fitted CatBoost model. Fit it first.")
    if (loss := loss_function(booster)) not in LOG_LINK_LOSSES:
        raise ConfigError(
            f"The {name} model was fitted with the {loss} loss, which has no log link, so exp(SHAP) would "
            "not be a relativity. Refit it with Poisson, or with Tweedie (variance_power=1.9999 for Gamma)."
        )
    features = list(booster.feature_names_)
    if features == [str(i) for i in range(len(config.factors))]:  # fitted on a bare array
        features = list(config.factors)
    if differing := sorted(set(features) ^ set(config.factors)):
        raise ConfigError(
            f"`factors` must list exactly the {name} model's features. They differ in {listed(differing)}."
        )
    return RiskModel(with_settled_leaves(booster), Encoding(features))


def _check_inputs(model: RiskModel, name: str, raw: pl.DataFrame, config: Config) -> None:
    """Raise DataError if tidying the categories' spelling changes the model's predictions."""
    if not set(model.factors) <= set(raw.columns) or set(model.factors) & set(config.derived):
        return
    theirs = raw.select(model.factors).unique(maintain_order=True)
    try:
        pool = Pool(theirs.to_pandas(), cat_features=model.booster.get_cat_feature_indices())
        expected = model.booster.predict(pool, prediction_type="RawFormulaVal")
    except CatBoostError as error:
        raise DataError(
            f"The {name} model cannot read this data: {error}. Pass it as it was for fitting."
        ) from None
    if not np.allclose(
        model.log_predict(prepare_factors(theirs, config, config.factors)), expected, atol=1e-9
    ):
        raise DataError(
            f"The {name} model was fitted on categories that ratesmith spells differently, such as True, "
            "1.0, an empty text or one with spaces round it. Tidy those columns and refit."
        )


def _bands(explained: Explained, config: Config) -> dict[str, Bands]:
    """Each numeric factor's bands: as given, or else cut from the models' own mean SHAP values."""
    bands, fitted = kept_bands(config, {}), [explained.fitted(target) for target in explained.peril.targets]
    for i, name in enumerate(explained.factors):
        if config.factors[name].numeric and name not in bands:
            grid, curves = fine_bands(explained.rows, name), []
            for data, shap, rates in fitted:
                weight = data.information(rates) / data.dispersion(rates)
                information, total = (level_sums(grid, data.rows, w) for w in (weight, weight * shap[:, i]))
                curves.append((information, total / np.maximum(information, 1e-12)))
            bands[name] = find_bands(grid, explained.rows, curves, config.tariff)
    return bands


def _disagreements(explained: Explained, target: Target, levels: Mapping[str, Levels]) -> list[str]:
    """The whole book and each level whose claims are far from what a model predicts, and beyond noise."""
    data, weighted = target.experience(explained.rows), target.weights(explained.rows) > 0
    rates = np.exp(explained.explanations[target.name].log_rate[weighted])
    cuts = {"the whole book": (np.zeros(len(rates), int), [""], rates)}
    cuts |= {f"{n}=": (data.located(axis), axis.labels, data.balanced(rates)) for n, axis in levels.items()}
    found = []
    for prefix, (at, labels, predicted) in cuts.items():
        gaps, variances = data.actual - data.weight * predicted, data.weight * predicted**data.power
        gap, expected, squared, variance = (
            np.bincount(at, by_row) for by_row in (gaps, data.weight * predicted, gaps**2, variances)
        )
        beyond = np.maximum(FAR_OUT * expected, SURE * np.sqrt(np.maximum(squared, variance)))
        found += [(gap[i] / expected[i], prefix + labels[i]) for i in np.flatnonzero(np.abs(gap) > beyond)]
    return [f"{where} ({share:+.0%})" for share, where in sorted(found, key=lambda each: -abs(each[0]))]


def explain_model(
    frequency: CatBoost,
    data: Source,
    config: Settings,
    *,
    severity: CatBoost | None = None,
    claims: Source | None = None,
) -> Extraction:
    """Relativities from CatBoost models fitted elsewhere, over every row of `data`.

    The models must have a log link, and exactly the config's factors as their features. It warns if the
    claims are far from what a model predicts.

    Args:
        frequency: a model of claims per unit of exposure: one fitted with log exposure as its baseline, or
            to rates weighted by exposure.
        data: the policies, as a Polars or pandas frame, or the path of a file.
        config: a config, a mapping of its settings, or the path of its YAML file.
        severity: a model of the cost per claim, if there is one.
        claims: a table of the claims, if they are listed apart from the policies.
    """
    config = load_config(config)
    if config.perils:
        raise ConfigError("explain_model takes one peril's models. Give it a config of that peril alone.")
    models = {
        name: _adopt(b, name, config)
        for name, b in ((Measure.FREQUENCY.value, frequency), (Measure.SEVERITY.value, severity))
        if b is not None
    }
    if len({tuple(model.factors) for model in models.values()}) > 1:
        raise ConfigError("The two models order their features differently. Fit both on the same columns.")
    raw = as_frame(data, config)
    rows = prepared(raw, config, claims).rows
    in_data = Peril.of(rows, config)
    peril = Peril.modelled_by(models, in_data.cap)
    for target in peril.targets:
        name = target.name
        if target not in in_data.targets or not target.experience(rows).claims.any():
            raise DataError(
                f"The data has no {name} experience. Check columns.claim_count and columns.incurred."
            )
        _check_inputs(models[name], name, raw, config)
    explainers = explainers_for(models, config.explain.shap, rows, LocalBook(rows))
    explained = explain_rows(rows, explainers, peril)
    enforce(reference_checks(explainers, rows))
    levels = settle_levels(rows, config, _bands(explained, config), {})
    state = ShapState.of(explained, levels, config)
    importance, pairs = [], []
    for target in peril.targets:
        (fitted_to, shap, _), name, explainer = explained.fitted(target), target.name, explainers[target.name]
        if far := _disagreements(explained, target, levels):
            warnings.warn(
                f"The claims are far from what the {name} model predicts for {listed(far)}, so its "
                "relativities are not the book's. Check that it was fitted with exposure, and enough trees.",
                stacklevel=2,
            )
        importance.append(importance_table(explainer, fitted_to, shap))
        pairs += [(name, *pair, *sizes) for pair, sizes in ranked_pairs(explainer, fitted_to).items()]
    interactions = pl.DataFrame(
        pairs, schema=["model", "feature", "feature_2", "strength", "share"], orient="row"
    )
    return Extraction(
        state.relativities(config.explain.normalise), pl.concat(importance), interactions, state
    )
