"""The report's pages on each factor, and on pairs of factors."""

from __future__ import annotations

from itertools import chain

import numpy as np
import polars as pl

from ratesmith.checks import listed
from ratesmith.data.book.levels import Categories
from ratesmith.model_id import Measure, ModelId, price_among
from ratesmith.price.table import rebased
from ratesmith.publish import charts as draw
from ratesmith.publish.charts.maps import map_chart
from ratesmith.publish.charts.rows import is_summarised
from ratesmith.publish.price import price_rows
from ratesmith.publish.report.blocks import LEVEL, MODEL, Block, Chapter, charts, interval, table
from ratesmith.publish.report.levels import fixed_table, layers_table, levels_table, values_table
from ratesmith.publish.verdict import gbm_contributions
from ratesmith.publish.wording import counted, in_words
from ratesmith.study.study import Study

FLAT = "flat"
_UNSEEN_MOVE = 0.0005  # it prints as 1.000
_WORTH_A_CHART = 0.05  # in a brief pack; a judgement
_MOST_FLAT = 80  # factors named; a judgement

# How many of each are shown. They are judgements of what a committee will read.
_MOST_CHARTS, _MOST_PAIRS, _MOST_UNSTABLE = 24, 6, 25
_MOST_OPEN = 12  # factors whose pages are not folded
_MOST_IN_FULL = 60  # factors' pages, over all the perils, that have every chart. Each is about 50 kB


def _moves_price(study: Study, factor: str, model: str, by: float = _UNSEEN_MOVE) -> bool:
    """Whether any of a factor's tables in `model` is further than `by` from 1, at a level in the data."""
    added = study.results.added_levels.filter(factor=factor)["level"].to_list()
    return any(
        not np.allclose(found.relativities[~np.isin(found.axes[0].labels, added)], 1, atol=by)
        for found in study.tariff.ratings[model].tables
        if factor in found.factors
    )


def _shape(study: Study, model: str, factor: str, shape: str) -> str:
    """A factor is called flat only if its price is. One with no shape to name still has a slight effect."""
    if factor in study.tariff.levels and not _moves_price(study, factor, model):
        return FLAT
    return "no clear effect" if shape == FLAT and factor in study.tariff.levels else shape


def _gains(study: Study) -> list[Block]:
    """A table of what dropping each factor would cost, and a sentence on those that are flat."""
    rows = study.results.factor_gains
    found = [_shape(study, *row) for row in rows.select("model", "feature", "shape").rows()]
    rows = rows.with_columns(shape=pl.Series(found, dtype=pl.String))
    flat = "".join(
        f" Flat in {in_words(part['model'][0]).lower()}: {listed(part['feature'].to_list(), _MOST_FLAT)}."
        for part in rows.filter(shape=FLAT).partition_by("model")
    )
    deviance = study.results.scorecard.filter(pl.col("candidate").is_in(["constant", "tariff"]))
    sign = pl.when(candidate="constant").then(1).otherwise(-1)
    whole = deviance.group_by("model").agg(whole=(sign * pl.col("deviance")).sum())
    lower, upper = pl.col("lower_ci"), pl.col("upper_ci")
    finding = pl.when(lower > 0).then(pl.lit("helps")).when(upper < 0).then(pl.lit("harms"))
    shown = (
        rows.filter(pl.col("shape") != FLAT)
        .join(whole, on="model", how="left")
        .sort(pl.col("position").min().over("model"), -pl.col("gain"), "position")
        .with_columns(
            ci=interval("+.5f"),
            finding=finding.otherwise(pl.lit("within noise")),
            share=pl.when(pl.col("whole") > 0).then(pl.col("gain") / pl.col("whole")),
        )
    )
    columns = MODEL | {"Factor": "feature", "Shape": "shape", "Gain": "gain:+.5f"}
    columns |= {"95% interval": "ci", "Of the tariff's gain": "share:.0%", "On held-out claims": "finding"}
    about = (
        "A factor's gain is what dropping it would cost: how far the test fold's deviance rises when its "
        "tables are taken out. A refit would win some of that back through correlated factors."
    )
    caption = "What dropping each factor would cost"
    return [about + flat, table(shown, columns, caption, flag=upper < 0, grouped=True)]


def risk_models(study: Study) -> list[str]:
    """The models that have a GBM."""
    parts = [
        model for model in study.tariff.ratings if ModelId.read(model).measure is not Measure.PURE_PREMIUM
    ]
    return parts or list(study.tariff.ratings)


def is_long(study: Study) -> bool:
    """Whether the pack has so many factors' pages that each must be brief."""
    return sum(len(part.config.factors) for part in study.parts.values()) > _MOST_IN_FULL


def gist(study: Study, factor: str, model: str) -> str:
    """What a folded page says of its factor: the range of its relativities in `model`, and any flags."""
    if factor not in study.tariff.levels:
        return "A control"
    values = rebased(study.tariff.ratings[model]).main[factor].relativities
    flagged = price_rows(study.results.adequacy).filter("is_flagged", feature=factor).height
    reach = f"{values.min():.2f} to {values.max():.2f}" if _moves_price(study, factor, model) else "Flat"
    return reach + (f". Mispriced beyond noise: {counted(flagged, 'level')}" if flagged else "")


def _factor(study: Study, factor: str, brief: bool, folded: bool) -> Chapter:
    settings, axis = study.config.factors[factor], study.tariff.levels.get(factor)
    if axis is None:
        about = "A control: it is modelled, absorbed into the base rate, and not exported."
    elif isinstance(axis, Categories) and axis.grouped:
        about = f"{counted(len(axis.members), 'value')} in {counted(axis.missing, 'zone')}. "
        about += "Zones are drawn from the claims, so their raw experience overstates the gaps between them."
    elif is_summarised(study, factor):
        about = f"{counted(axis.missing, 'level')}, each with its own relativity, by credibility. "
        about += "The GBM, the GLM and the charts have them in zones, which are drawn from the claims."
    else:
        about = counted(axis.missing, "band" if settings.numeric else "level") + "."
    if axis is not None:
        about += f" Base level: {axis.labels[axis.base]}."
    if settings.monotone:
        about += f" Constrained to be {settings.monotone}."
    for model, shape in study.results.factor_gains.filter(feature=factor)["model", "shape"].rows():
        about += f" {in_words(model)}: {_shape(study, model, factor, shape)}."
    models = [m for m in risk_models(study) if not brief or _moves_price(study, factor, m, _WORTH_A_CHART)]
    has_curve = study.config.tariff.method == "shap" and not brief  # the GBM's curve is then the tariff's
    kinds = [draw.relativity_chart, *([draw.curve_chart] if has_curve else []), draw.one_way_chart]
    rows = [charts(kind, study, [factor], models) for kind in kinds]
    grids = [list(chain(*rows))] if len(models) == 1 else rows
    tables = [listing(study, factor) for listing in (fixed_table, layers_table, levels_table, values_table)]
    blocks: list[Block] = [about, charts(map_chart, study, [factor]), *grids, *tables]
    return Chapter(factor, blocks, folded=folded, gist=gist(study, factor, price_among(study.tariff.ratings)))


def factors(study: Study, *, brief: bool, folded: bool = False) -> Chapter:
    """A page for each factor. A `brief` one has no curve, and no charts for a model in which it is flat."""
    about = (
        "A relativity multiplies the base rate. The tariff is what is exported, after any overrides; the "
        "SHAP relativity is what the GBM learned; the GLM is the benchmark on the same levels. A one-way "
        "sets actual claims beside what each candidate predicted, so it carries the effect of correlated "
        "factors too. A relativity's interval is the tariff's. An amber row "
        "is under- or overpriced beyond noise."
    )
    if study.config.explain.normalise == "mean":
        about += (
            " Charts and GBM columns are against the book's mean; tariff columns are against the base level."
        )
    if brief:
        about += f" A factor has charts only where it moves the price by {_WORTH_A_CHART:.0%}, to save room."
    many = len(study.config.factors) > _MOST_OPEN
    pages = [_factor(study, factor, brief, folded or many) for factor in study.config.factors]
    return Chapter("Factors", [about, *_gains(study)], pages, folded and many, counted(len(pages), "factor"))


def two_way(study: Study) -> Chapter:
    pairs = [(*t.factors, model) for model in risk_models(study) for t in study.tariff.ratings[model].two_way]
    if pairs:
        about = (
            "The GBM proposed each table, and held-out claims bore it out. It is centred so that the "
            "one-way tables keep their meaning."
        )
    elif study.config.tariff.max_interactions:
        about = "No pair earned a two-way table out of sample, so the tariff has main effects only."
    else:
        about = "The tariff has main effects only. Set tariff.max_interactions to let strong pairs in."
    ranked = study.results.interactions.filter(pl.int_range(pl.len()).over("model") < _MOST_PAIRS)
    columns = {
        "Model": "model:words",
        "Factor": "feature",
        "With": "feature_2",
        "Strength": "strength:.4f",
        "Share": "share:.1%",
        "Material": "is_material",
        "In the tariff": "is_admitted",
    }
    about += f" Material pairs: {study.results.interactions['is_material'].sum() or 'none'}."
    left_out = pl.col("is_material") & ~pl.col("is_admitted")
    strongest = table(
        ranked, columns, "The strongest pairs, by SHAP interaction", flag=left_out, grouped=True
    )
    drawn = [draw.two_way_chart(study, *pair) for pair in pairs]
    return Chapter("Two-way tables", [gbm_contributions(study.results), about, drawn, strongest])


def stability(study: Study, *, brief: bool) -> Chapter:
    if (rows := study.results.tariff_stability).is_empty():
        return Chapter("Stability", ["Not measured: it needs two or more windows of periods."])
    level = ["model", "feature", "level"]
    unstable = (
        rows.filter(pl.col("is_unstable").any().over(level))
        .group_by(level, maintain_order=True)
        .agg(low=pl.col("relativity").min(), high=pl.col("relativity").max())
    )
    columns = MODEL | LEVEL | {"Lowest": "low:.3f", "Highest": "high:.3f"}
    about = (
        f"Relativities refitted on the windows {', '.join(rows['window'].unique(maintain_order=True))}. "
        f"Unstable levels in the tariff: {unstable.height or 'none'}. The charts show any factor that has one"
        + ("." if brief else ", and every factor's frequency.")
    )
    charted = rows.filter(((pl.col("model") == Measure.FREQUENCY) & (not brief)) | pl.col("is_unstable"))
    choices = charted.select("feature", "model").unique(maintain_order=True).head(_MOST_CHARTS).rows()
    listing = table(unstable, columns, "Unstable levels", most=_MOST_UNSTABLE)
    drawn = [charts(draw.stability_chart, study, [factor], [model]) for factor, model in choices]
    return Chapter("Stability", [about, listing, list(chain(*drawn))])
