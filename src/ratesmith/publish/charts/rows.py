"""The rows of a Study that a chart draws, and the colour of each candidate."""

from __future__ import annotations

import polars as pl

from ratesmith.config.section import nearest
from ratesmith.data.book.levels import Categories, Levels
from ratesmith.errors import ConfigError
from ratesmith.model_id import UNNAMED, Measure, ModelId
from ratesmith.publish.charts import svg
from ratesmith.study.study import Study

DEFAULT_MODEL = Measure.FREQUENCY.value
MOST_LEVELS = 40  # a judgement: about as many labels as fit along a chart
COLOURS = {
    "tariff": svg.GREEN,
    "glm": svg.ORANGE,
    "gam": svg.RED,
    "gbm": svg.BLUE,
    "live": svg.PURPLE,
    "incumbent": svg.BROWN,
    "ebm": svg.SKY,
}


class NothingToChart(ConfigError):
    """The study has no rows for the chart that was asked for."""


def rows_of(study: Study, table: str, **wanted: str) -> pl.DataFrame:
    """The rows of a study's table that have the `wanted` values. Raises NothingToChart if there are none."""
    rows = study.tables[table]
    for column, value in wanted.items():
        if (kept := rows.filter(rows[column] == value)).is_empty():
            known = rows[column].drop_nulls().unique(maintain_order=True).to_list()
            hint = nearest(value, known) if known else "This run did not produce that table."
            raise NothingToChart(f"{table} has no rows for {column} {value!r}. {hint}")
        rows = kept
    if rows.is_empty():
        raise NothingToChart(f"This run has no {table}. Chart a run that has.")
    return rows


def by_candidate(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    return {name: rows.filter(candidate=name) for name in COLOURS if name in rows["candidate"]}


def part_for(study: Study, model: str) -> Study:
    """The Study of the peril that has `model`, whose folds and zones are its own. Otherwise, `study`."""
    return study.perils.get(ModelId.read(model).peril, study)


def held_out_fold(study: Study) -> str:
    """The test fold's name, with the warning that any figure from it needs."""
    facts = study.facts
    if not facts.out_of_time:
        return "Held-out policies (not out of time)"
    return f"Test fold {facts.test_fold}" + (" (immature)" if facts.test_is_immature else "")


def is_summarised(study: Study, factor: str) -> bool:
    """Whether a factor is rated level by level, while the GBM, the GLM and the one-ways have it in zones."""
    axis = study.tariff.levels.get(factor)
    return isinstance(axis, Categories) and not axis.grouped and factor in study.results.zones["factor"]


def charted_levels(study: Study, factor: str) -> Levels | None:
    """The levels on which a rated factor's candidates are compared."""
    levels = study.fits[UNNAMED].levels if is_summarised(study, factor) else study.tariff.levels
    return levels.get(factor)


def is_ordered(study: Study, factor: str) -> bool:
    settings = study.config.factors.get(factor)
    return settings is not None and (settings.numeric or settings.order is not None)


def largest_levels(study: Study, factor: str, rows: pl.DataFrame, weight: str) -> tuple[pl.DataFrame, str]:
    """The levels that hold any weight, in order, and a note if there are too many to show.

    A curve is shown whole, as its thin ends are where the price moves furthest.
    """
    held = rows.filter(pl.col(weight) > 0)
    if held.is_empty():
        raise NothingToChart("No level of this factor has any data. Chart another factor or model.")
    if held.height <= MOST_LEVELS or is_ordered(study, factor):
        return held, ""
    shown = held.top_k(MOST_LEVELS, by=[weight, "position"]).sort("position")
    return shown, f"The {MOST_LEVELS} largest of {held.height:,} levels. "
