"""The report's pages on each factor, and on pairs of factors."""

from __future__ import annotations

import polars as pl

from ratesmith.book.levels import Categories
from ratesmith.experience.measures import Measure
from ratesmith.publish import charts as draw
from ratesmith.publish.charts.factors import tariff_by_level
from ratesmith.publish.charts.rows import MOST_LEVELS
from ratesmith.publish.report.blocks import Charts, PageTable, Section, charts, interval, table
from ratesmith.publish.wording import counted
from ratesmith.study.results import Study

# How many of each are shown. They are judgements of what a committee will read.
_MOST_CHARTS, _MOST_PAIRS, _MOST_UNSTABLE = 24, 6, 25


def risk_models(study: Study) -> list[str]:
    return [model for model in study.tariff.ratings if Measure.of(model) is not Measure.PURE_PREMIUM]


def _levels(study: Study, factor: str) -> PageTable | None:
    """A table of a factor's levels: exposure, claims, SHAP relativity with its interval, and the tariff's."""
    every = study.tables["relativities"].filter(feature=factor)
    rows = every.filter(model=Measure.FREQUENCY).select(
        "level", "exposure_weight", "claim_count", "is_base", "position"
    )
    caption = "Levels"
    if rows.height > MOST_LEVELS + 2:
        caption = f"The {MOST_LEVELS} largest of {rows.height:,} levels"
        rows = rows.top_k(MOST_LEVELS, by=["exposure_weight", "position"]).sort("position")
    if axis := study.tariff.levels.get(factor):  # they have a price even where they have no data
        unseen = [label for label in axis.labels[axis.missing :] if label not in every["level"]]
        rows = pl.concat([rows, pl.DataFrame({"level": unseen}, {"level": pl.String})], how="diagonal")
    columns = {"Level": "name", "Exposure": "exposure_weight:,.0f", "Claims": "claim_count:,.0f"}
    for model in study.tariff.ratings:
        agreed = tariff_by_level(study, study.tariff, factor, model)
        shap = every.filter(
            pl.col("model") == model,
            pl.col("level").is_in(rows["level"].to_list()),
            pl.col("exposure_weight") > 0,
        )
        shap = shap.select(
            "level", pl.col("relativity").alias(f"{model}_shap"), interval(".2f").alias(f"{model}_ci")
        )
        rows = rows.join(shap, on="level", how="left", maintain_order="left")
        rows = rows.with_columns(pl.Series(model, [agreed.get(level) for level in rows["level"]], pl.Float64))
        short = {Measure.FREQUENCY: "Freq.", Measure.SEVERITY: "Sev."}.get(Measure.of(model), "Pure premium")
        if Measure.of(model) is not Measure.PURE_PREMIUM:
            columns |= {f"{short} SHAP": f"{model}_shap:.3f", f"{short} 95% interval": f"{model}_ci"}
        columns[f"{short} tariff"] = f"{model}:.3f"
    name = pl.when("is_base").then(pl.col("level") + " (base)").otherwise("level")
    return table(rows.with_columns(name=name), columns, caption)


def _factor(study: Study, factor: str) -> Section:
    settings, axis = study.config.factors[factor], study.tariff.levels.get(factor)
    if axis is None:
        about = "A control: it is modelled, absorbed into the base rate, and not exported."
    elif isinstance(axis, Categories) and axis.grouped:
        about = f"{counted(len(axis.members), 'value')} in {counted(axis.missing, 'zone')}. "
        about += "Zones are drawn from the claims, so their raw experience overstates the gaps between them."
    else:
        about = counted(axis.missing, "band" if settings.numeric else "level") + "."
    if axis is not None:
        about += f" Base level: {axis.labels[axis.base]}."
    if settings.monotone:
        about += f" Constrained to be {settings.monotone}."
    choices = [(factor, model) for model in risk_models(study)]
    kinds = (draw.relativity_chart, draw.curve_chart, draw.one_way_chart)
    rows = [charts(kind, study, choices) for kind in kinds]
    grids = [[chart for row in rows for chart in row]] if len(choices) == 1 else rows
    return Section(factor, [about, *map(Charts, grids), _levels(study, factor)])


def factors(study: Study) -> Section:
    about = (
        "A relativity multiplies the base rate. The SHAP relativity is what the GBM learned; the "
        "tariff is what "
        "is exported, after any refit and overrides; the GLM is the benchmark on the same levels. "
        "A one-way sets "
        "actual claims beside what each candidate predicted, so it carries the effect of "
        "correlated factors too."
    )
    if study.config.explain.normalise == "mean":
        about += (
            " Charts and SHAP columns are against the book's mean; tariff columns are against the base level."
        )
    return Section("Factors", [about], [_factor(study, factor) for factor in study.config.factors])


def two_way(study: Study) -> Section:
    pairs = [(*t.factors, model) for model in risk_models(study) for t in study.tariff.ratings[model].two_way]
    if pairs:
        about = (
            "Each table was admitted on out-of-sample evidence, and is centred so that the "
            "one-way tables keep their meaning."
        )
    elif study.config.tariff.max_interactions:
        about = "No pair earned a two-way table out of sample, so the tariff has main effects only."
    else:
        about = "The tariff has main effects only. Set tariff.max_interactions to let strong pairs in."
    ranked = study.tables["interactions"].filter(pl.int_range(pl.len()).over("model") < _MOST_PAIRS)
    columns = {
        "Model": "model:words",
        "Factor": "feature",
        "With": "feature_2",
        "Strength": "strength:.4f",
        "Share": "share:.1%",
        "Material": "is_material",
        "In the tariff": "is_admitted",
    }
    about += f" Material pairs: {study.tables['interactions']['is_material'].sum() or 'none'}."
    left_out = pl.col("is_material") & ~pl.col("is_admitted")
    strongest = table(
        ranked, columns, "The strongest pairs, by SHAP interaction", flag=left_out, grouped=True
    )
    return Section("Two-way tables", [about, Charts(charts(draw.two_way_chart, study, pairs)), strongest])


def stability(study: Study) -> Section:
    rows = study.tables["stability"]
    if rows.is_empty():
        return Section("Stability", ["Not measured: it needs two or more windows of periods."])
    level = ["model", "feature", "level"]
    unstable = (
        rows.filter(pl.col("is_unstable").any().over(level))
        .group_by(level, maintain_order=True)
        .agg(low=pl.col("relativity").min(), high=pl.col("relativity").max())
    )
    about = (
        f"Relativities refitted on the windows {', '.join(rows['window'].unique(maintain_order=True))}. "
        f"Unstable levels: {unstable.height or 'none'}. Frequency is charted, and any other table "
        "with an unstable level."
    )
    charted = rows.filter((pl.col("model") == Measure.FREQUENCY) | pl.col("is_unstable"))
    choices = charted.select("feature", "model").unique(maintain_order=True).head(_MOST_CHARTS).rows()
    columns = {
        "Model": "model:words",
        "Factor": "feature",
        "Level": "level",
        "Lowest": "low:.3f",
        "Highest": "high:.3f",
    }
    drawn = Charts(charts(draw.stability_chart, study, choices))
    return Section(
        "Stability", [about, table(unstable, columns, "Unstable levels", most=_MOST_UNSTABLE), drawn]
    )
