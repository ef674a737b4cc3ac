"""The report's pages on each factor, and on pairs of factors."""

from __future__ import annotations

import polars as pl

from ratesmith.book.levels import Categories
from ratesmith.experience.measures import Measure, price_among
from ratesmith.publish import charts as draw
from ratesmith.publish.charts.maps import map_chart
from ratesmith.publish.charts.rows import is_summarised
from ratesmith.publish.price import price_rows
from ratesmith.publish.report.blocks import Chapter, Charts, charts, table
from ratesmith.publish.report.gains import gains, moves_price, shapes
from ratesmith.publish.report.levels import fixed_table, levels_table, values_table
from ratesmith.publish.wording import counted
from ratesmith.study.results import Study
from ratesmith.tariff.engine import rebased

# How many of each are shown. They are judgements of what a committee will read.
_MOST_CHARTS, _MOST_PAIRS, _MOST_UNSTABLE = 24, 6, 25
_MOST_OPEN = 12  # factors whose pages are not folded
_MOST_IN_FULL = 60  # factors' pages, over all the perils, that have every chart. Each is about 50 kB


def risk_models(study: Study) -> list[str]:
    return [model for model in study.tariff.ratings if Measure.of(model) is not Measure.PURE_PREMIUM]


def is_long(study: Study) -> bool:
    """Whether the pack has so many factors' pages that each must be brief."""
    return sum(len(part.config.factors) for part in study.parts.values()) > _MOST_IN_FULL


def gist(study: Study, factor: str, model: str) -> str:
    """What a folded page says of its factor: the range of its relativities in `model`, and any flags."""
    if factor not in study.tariff.levels:
        return "A control"
    values = rebased(study.tariff.ratings[model]).main[factor].relativities
    flagged = price_rows(study.tables["adequacy"]).filter("is_flagged", feature=factor).height
    reach = f"{values.min():.2f} to {values.max():.2f}" if moves_price(study, factor, model) else "Flat"
    return reach + f". Mispriced beyond noise: {counted(flagged, 'level')}" * bool(flagged)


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
    about += shapes(study, factor)
    choices = [
        (factor, model) for model in risk_models(study) if not brief or moves_price(study, factor, model)
    ]
    kinds = [draw.relativity_chart, *[draw.curve_chart] * (not brief), draw.one_way_chart]
    rows = [charts(kind, study, choices) for kind in kinds]
    grids = [[chart for row in rows for chart in row]] if len(choices) == 1 else rows
    tables = [listing(study, factor) for listing in (fixed_table, levels_table, values_table)]
    blocks = [about, *map(Charts, [charts(map_chart, study, [[factor]]), *grids]), *tables]
    return Chapter(factor, blocks, folded=folded, gist=gist(study, factor, price_among(study.tariff.ratings)))


def factors(study: Study, *, brief: bool, folded: bool = False) -> Chapter:
    """A page for each factor. A `brief` one has no curve, and no charts for a model in which it is flat."""
    about = (
        "A relativity multiplies the base rate. The tariff is what is exported, after any overrides; the "
        "SHAP relativity is what the GBM learned; the GLM is the benchmark on the same levels. A one-way "
        "sets actual claims beside what each candidate predicted, so it carries the effect of correlated "
        "factors too. An amber row is under- or overpriced beyond noise."
    )
    if study.config.explain.normalise == "mean":
        about += (
            " Charts and SHAP columns are against the book's mean; tariff columns are against the base level."
        )
    about += " To keep the pack light, a factor has charts only where it moves the price." * brief
    many = len(study.config.factors) > _MOST_OPEN
    pages = [_factor(study, factor, brief, folded or many) for factor in study.config.factors]
    return Chapter("Factors", [about, *gains(study)], pages, folded and many, counted(len(pages), "factor"))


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
    return Chapter("Two-way tables", [about, Charts(charts(draw.two_way_chart, study, pairs)), strongest])


def stability(study: Study, *, brief: bool) -> Chapter:
    rows = study.tables["stability"]
    if rows.is_empty():
        return Chapter("Stability", ["Not measured: it needs two or more windows of periods."])
    level = ["model", "feature", "level"]
    unstable = (
        rows.filter(pl.col("is_unstable").any().over(level))
        .group_by(level, maintain_order=True)
        .agg(low=pl.col("relativity").min(), high=pl.col("relativity").max())
    )
    about = (
        f"Relativities refitted on the windows {', '.join(rows['window'].unique(maintain_order=True))}. "
        f"Unstable levels: {unstable.height or 'none'}. Any table that has one is charted"
        + ("." if brief else ", and so is every frequency table.")
    )
    charted = rows.filter(((pl.col("model") == Measure.FREQUENCY) & (not brief)) | pl.col("is_unstable"))
    choices = charted.select("feature", "model").unique(maintain_order=True).head(_MOST_CHARTS).rows()
    columns = {
        "Model": "model:words",
        "Factor": "feature",
        "Level": "level",
        "Lowest": "low:.3f",
        "Highest": "high:.3f",
    }
    drawn = Charts(charts(draw.stability_chart, study, choices))
    return Chapter(
        "Stability", [about, table(unstable, columns, "Unstable levels", most=_MOST_UNSTABLE), drawn]
    )
