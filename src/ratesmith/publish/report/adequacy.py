"""The report's section on whether the price pays for the claims, and on the loadings that help it to."""

from __future__ import annotations

import polars as pl

from ratesmith.checks import BY_PERIOD
from ratesmith.price.frame import BASE
from ratesmith.publish.charts.price import period_chart
from ratesmith.publish.report.blocks import ADEQUACY, LEVEL, SIZE, Block, Chapter, charts, interval, table
from ratesmith.publish.verdict import adequacy_of
from ratesmith.study.study import Study

_MOST_PERIODS, _MOST_FLAGS = 12, 20  # rows shown; judgements of what a committee will read
_MONEY = SIZE | {"Price": "premium:,.0f", "Actual": "cost:,.0f", **ADEQUACY, "95% interval": "ci"}


def _loadings(study: Study) -> Block:
    """The two ends of each table by which a loading varies."""
    cells, value = study.results.loadings, pl.col("relativity")
    if cells.is_empty():
        return None
    factor, level = (
        pl.concat_str(c, f"{c}_2", separator=" x ", ignore_nulls=True) for c in ("factor", "level")
    )
    ends = (
        cells.filter(pl.col("factor") != BASE)
        .group_by("model", factor, maintain_order=True)
        .agg(
            low=value.min(),
            low_at=level.get(value.arg_min()),
            high=value.max(),
            high_at=level.get(value.arg_max()),
        )
    )
    if ends.is_empty():
        return "Every loading is flat: no factor is shown to move nil claims, large losses or recoveries."
    columns = {"Loading": "model:words", "Varies by": "factor", "Lowest": "low:.3f", "Lowest at": "low_at"}
    columns |= {"Highest": "high:.3f", "Highest at": "high_at"}
    return table(ends, columns, "Loadings that vary, against the base level. The pure premium includes them")


def adequacy(study: Study) -> Chapter:
    if not (found := adequacy_of(study.results)):
        return Chapter("Adequacy", ["Not measured."])
    actual = "net, uncapped cost" if found.outcome == "cost" else found.outcome
    about = (
        f"The final tariff rates every row, and that price is set against the actual {actual}. Levels are "
        "judged on the training data, with each period's level taken out, allowing for their number. "
        f"Flagged: {found.flagged.height or 'none'}. Each factor's table has the ratio for its own levels."
    )
    if found.is_projected:
        about += (
            " Here and on the factors' pages, cost and exposure are restated for development and trend. The "
            "data reconciliation shows by how much."
        )
    periods = found.rows.filter(feature=BY_PERIOD).tail(_MOST_PERIODS).with_columns(ci=interval(".2f"))
    flagged = found.flagged.with_columns(ci=interval(".2f"))
    by_period = table(
        periods, {"Period": "level", **_MONEY, "Trained on": "is_training"}, "The newest periods"
    )
    caption = "Flagged levels, widest gap first. Amber is underpriced"
    by_level = table(flagged, LEVEL | _MONEY, caption, flag=pl.col("cost_to_premium") > 1, most=_MOST_FLAGS)
    return Chapter("Adequacy", [about, charts(period_chart, study), by_period, by_level, _loadings(study)])
