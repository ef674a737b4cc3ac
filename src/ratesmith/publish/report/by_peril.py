"""The report's section on each peril, and on the single table that is closest to their sum."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from ratesmith.model_id import COMBINED, Measure, with_peril
from ratesmith.publish import price, verdict
from ratesmith.publish.charts import range_chart
from ratesmith.publish.charts.maps import map_chart
from ratesmith.publish.charts.price import perils_chart, relativities_by_peril
from ratesmith.publish.charts.rows import largest_levels
from ratesmith.publish.report import factors, performance
from ratesmith.publish.report.adequacy import adequacy
from ratesmith.publish.report.blocks import ADEQUACY, EXPOSURE, Block, Chapter, Note, charts, table
from ratesmith.publish.report.record import training_sentence
from ratesmith.publish.wording import counted, in_words, spell_cell
from ratesmith.study.study import Study


def _evidence(study: Study, part: Study) -> list[Chapter]:
    sections = [
        adequacy(part),
        performance.against_glm(part),
        performance.accuracy(part),
        performance.importance(part),
        factors.two_way(part),
        factors.stability(part, brief=factors.is_long(study)),
    ]
    return [replace(section, folded=True) for section in sections]


def _peril(study: Study, name: str) -> Chapter:
    part, totals = study.perils[name], study.results.perils.filter(peril=name).row(0, named=True)
    bases = {measure: rating.base_rate for measure, rating in part.tariff.ratings.items()}
    rates = ", ".join(f"{in_words(m).lower()} {spell_cell(rate, 'amount')}" for m, rate in bases.items())
    costed = "claim" if Measure.FREQUENCY in bases else "costed row"
    about = (
        f"{totals['share']:.1%} of the premium, fitted to {counted(round(totals['claim_count']), costed)}. "
        f"Base rates: {rates}. {training_sentence(part)}"
    )
    if (cap := part.facts.large_loss_cap) is not None:
        about += f" Claims were capped at {cap:,.0f}, and the excess is a loading."
    if study.config.perils[name].cover_column:
        about += " Only a policy with this cover pays for it."
    points = [f"{point}. {text}" for point, text in verdict.decisions(part.results).items()]
    rated = factors.factors(part, brief=factors.is_long(study), folded=True)
    ranges = charts(range_chart, study, [with_peril(name, model) for model in factors.risk_models(part)])
    blocks: list[Block] = [about, Note("Needs a decision:" if points else ""), points, ranges]
    return Chapter(in_words(name), blocks, [rated, *_evidence(study, part)])


def each_peril(study: Study) -> dict[str, Chapter]:
    """Each peril's section, by its anchor."""
    return {f"peril-{number}": _peril(study, name) for number, name in enumerate(study.perils, 1)}


def _across_perils(study: Study, factor: str) -> Chapter:
    every = relativities_by_peril(study, factor)
    rows, note = largest_levels(study, factor, every, "exposure")
    named = {in_words(peril): model for peril, model in zip(study.perils, study.tariff.summed, strict=True)}
    columns = {"Level": "level", **EXPOSURE}
    columns |= {heading: f"{model}:.3f" for heading, model in named.items() if model in rows.columns}
    columns |= {"Single table": f"{COMBINED}:.3f", **ADEQUACY}
    drawn = [*charts(perils_chart, study, [factor]), *charts(map_chart, study, [factor], [COMBINED])]
    listed = table(
        rows, columns, f"{note}Pure premium relativities", flag=pl.col("is_flagged"), most=rows.height
    )
    return Chapter(factor, [drawn, listed], folded=True, gist=factors.gist(study, factor, COMBINED))


def single_table(study: Study) -> Chapter:
    base = spell_cell(study.tariff.ratings[COMBINED].base_rate, "amount")
    about = (
        "The price is a sum of perils, which no one product of tables can match. For an engine that cannot "
        f"add them, the model {COMBINED} comes closest, with a base rate of {base}. "
        f"{price.single_table_sentence(study.results)} Below, each factor is set beside its perils."
    )
    names = {0: "Lowest", 1: "1st", 50: "Median", 100: "Highest"}
    errors = study.results.combined_error["percentile", "error"].rows()
    spread = pl.DataFrame({names.get(at, f"{at:g}th"): error for at, error in errors})
    caption = "The single table's price against the sum, at percentiles of exposure"
    rated = [factor for factor in study.config.factors if factor in study.tariff.levels]
    return Chapter(
        "Single table",
        [about, table(spread, {c: f"{c}:+.1%" for c in spread.columns}, caption)],
        [_across_perils(study, factor) for factor in rated],
    )
