"""Charts of one factor, or of a pair."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from ratesmith.data.book.levels import MISSING, OTHER
from ratesmith.model_id import Measure, ModelId
from ratesmith.price.members import on_levels
from ratesmith.price.price import Price
from ratesmith.publish.charts import svg
from ratesmith.publish.charts.rows import (
    COLOURS,
    DEFAULT_MODEL,
    MOST_LEVELS,
    NothingToChart,
    by_candidate,
    charted_levels,
    held_out_fold,
    is_ordered,
    is_summarised,
    largest_levels,
    part_for,
    rows_of,
)
from ratesmith.publish.charts.svg import Chart, Plot, finite
from ratesmith.publish.price import price_rows
from ratesmith.publish.wording import UNITS, in_words
from ratesmith.study.study import Study

_THIN = "#f6dfb8"  # amber, for the bar of a thin or unstable level
_WINDOW_COLOURS = svg.SKY, svg.BLUE, svg.GREEN, svg.ORANGE, svg.PURPLE
_DEARER, _CHEAPER = (232, 130, 80), (86, 156, 214)  # the ends of a heat map's scale, as red, green and blue
# These set the axes. All are judgements of what reads well.
_LEAST_RANGE = 0.95, 1.05  # of relativities, so that a flat factor looks flat
_SLACK, _STABILITY_SLACK = 1.6, 2.5  # how many times an interval, or a window's value, may stretch the axis
_ONE_WAY_HEADROOM = 1.8  # times the highest expected rate, so that one wild level cannot squash the rest
_SKEWED = 10  # a factor whose largest value is this many times its median gets a log scale


def _title(factor: str, model: str, what: str) -> str:
    return f"{svg.shorten(factor, 32)}: {in_words(model).lower()} {what}"


def span_of(firm: svg.Values, loose: svg.Values, slack: float = _SLACK) -> list[float]:
    """Values for an axis to cover: all of `firm`, and `loose` as far as `slack` times beyond those."""
    low, high = min([*_LEAST_RANGE, *finite(firm)]), max([*_LEAST_RANGE, *finite(firm)])
    return [low, high, *(min(max(value, low / slack), high * slack) for value in finite(loose))]


def tariff_by_level(study: Study, tariff: Price, factor: str, model: str) -> dict[str, float]:
    """A tariff's relativity at each of the study's levels, against the study's base level."""
    axis, rating = charted_levels(part_for(study, model), factor), tariff.ratings.get(model)
    table = rating.main.get(factor) if rating else None
    if axis is None or table is None or type(table.axes[0]) is not type(axis):
        return {}
    return dict(zip(axis.labels, on_levels(table, axis).tolist(), strict=True))


def joined_levels(study: Study, factor: str, levels: list[str]) -> list[float | None]:
    """Each level's x position for a line, or None if no line should join it, for want of an order."""
    ordered = is_ordered(study, factor)
    return [at if ordered and level not in (MISSING, OTHER) else None for at, level in enumerate(levels)]


def _weight(model: str) -> tuple[str, str]:
    """The column that a model's rates are weighted by, and its name in a chart's key."""
    is_severity = ModelId.read(model).measure is Measure.SEVERITY
    return ("claim_count", "Claims") if is_severity else ("exposure", "Exposure")


def _at_levels(rows: pl.DataFrame, value: str | pl.Expr, levels: list[str]) -> list[float | None]:
    found = dict(rows.select("level", value).rows())
    return [found.get(level) for level in levels]


def relativity_chart(study: Study, factor: str, model: str = DEFAULT_MODEL) -> Chart:
    """The tariff's relativities and intervals over exposure, with SHAP's, the GLM's and any live ones."""
    every = rows_of(study, "relativities", model=model, feature=factor)
    rows, note = largest_levels(study, factor, every, "exposure_weight")
    levels, shap = rows["level"].to_list(), rows["relativity"].to_list()
    at_base = next(iter(every.filter("is_base")["relativity"]), 1.0)

    def overlay(found: Mapping[str, float]) -> list[float | None]:
        return [found[level] * at_base if level in found else None for level in levels]

    agreed, glm, live = (
        overlay(tariff_by_level(study, tariff, factor, model) if tariff else {})
        for tariff in (study.tariff, study.glm, study.live)
    )
    intervals = study.results.tariff_intervals.filter(model=model, feature=factor)
    if is_summarised(part_for(study, model), factor):  # they are of its values, and the chart is of zones
        intervals = intervals.clear()
    lower, upper = (overlay(dict(intervals["level", end].rows())) for end in ("lower_ci", "upper_ci"))
    note += "Log scale." + (" Whiskers are the tariff's 95% intervals." if intervals.height else "")
    plot = Plot(_title(factor, model, "relativities"), note, height=350)
    plot.level_axis(levels)
    plot.y_axis(span_of([*shap, *agreed, *live], [*lower, *upper, *glm]), "Relativity", log=True)
    plot.bars(rows["exposure_weight"], _weight(model)[1])
    plot.rule(1)
    plot.whiskers(plot.places, lower, upper, svg.GREEN)
    is_shap = None not in agreed and np.allclose(finite(agreed), shap, rtol=1e-6)
    joined, aside = joined_levels(study, factor, levels), min(0.25, len(levels) / 55)
    plot.series(agreed, svg.GREEN, "SHAP = tariff" if is_shap else "Tariff", joined)
    if not is_shap:
        plot.series(shap, svg.BLUE, "SHAP", shift=-aside)
    plot.series(glm, svg.ORANGE, "GLM", shift=aside)
    plot.series(live, COLOURS["live"], in_words("live"), shape="ring")
    return plot.finish()


def curve_chart(study: Study, factor: str, model: str = DEFAULT_MODEL) -> Chart:
    """A numeric factor's effect before banding: LOESS with its interval, and the isotonic fit."""
    rows = rows_of(study, "curves", model=model, feature=factor)
    plot = Plot(
        _title(factor, model, "curve"), "The GBM's, unbanded. Log scale. The shading is a 95% interval."
    )
    xs = rows["x"].to_list()
    middle = float(np.median(xs))
    skewed = min(xs) > 0 and max(xs) > _SKEWED * middle
    plot.x_axis(xs, factor + (" (log scale)" if skewed else ""), log=skewed, pad=0.01)
    plot.y_axis(span_of(rows["relativity"], [*rows["lower_ci"], *rows["upper_ci"]]), "Relativity", log=True)
    plot.rule(1)
    for (method,), curve in rows.sort("x").group_by("method", maintain_order=True):
        if method == "loess":
            plot.ribbon(curve["x"], curve["lower_ci"], curve["upper_ci"], svg.BLUE)
            plot.line(curve["x"], curve["relativity"], svg.BLUE, "LOESS")
        else:
            plot.line(curve["x"], curve["relativity"], svg.MUTED, in_words(str(method)), dashed=True)
    return plot.finish()


def one_way_chart(study: Study, factor: str, model: str = DEFAULT_MODEL, sample: str = "test") -> Chart:
    """Actual against expected rates at each level of a factor. The `sample` is `test` or `training`."""
    every = rows_of(study, "one_ways", model=model, sample=sample, feature=factor)
    weight, weight_name = _weight(model)
    rows, note = largest_levels(study, factor, every.filter(candidate=every["candidate"][0]), weight)
    levels = rows["level"].to_list()
    actual = rows["actual"] / rows[weight]
    lower, upper = (rows[end] * rows["expected"] / rows[weight] for end in ("lower_ci", "upper_ci"))
    rate = pl.col("expected") / pl.col(weight)
    expected = {candidate: _at_levels(own, rate, levels) for candidate, own in by_candidate(every).items()}
    where = held_out_fold(part_for(study, model)) if sample == "test" else "Training periods"
    totals = every.filter(candidate="tariff").select("actual", "expected").sum().row(0)
    overall = f" Tariff A/E {totals[0] / totals[1]:.2f}." if totals[1] else ""
    thin = " Amber bars are thin." if rows["is_thin"].any() else ""
    plot = Plot(_title(factor, model, "one-way"), f"{note}{where}.{overall}{thin}")
    plot.level_axis(levels)
    predicted = finite(rate for rates in expected.values() for rate in rates)
    ceiling = _ONE_WAY_HEADROOM * max(predicted or finite(actual))
    seen = finite([*actual, *upper, *predicted])
    plot.y_axis([0, *(min(rate, ceiling) for rate in seen)], UNITS[ModelId.read(model).measure])
    plot.bars(rows[weight], weight_name, [_THIN if thin else svg.BAR for thin in rows["is_thin"]])
    plot.whiskers(plot.places, lower, upper, svg.MUTED)
    plot.series(actual, svg.INK, "Actual", shape="ring")
    joined = joined_levels(study, factor, levels) if study.config.review.one_ways.order == "level" else []
    # Unordered levels have no line to follow, so their marks stand side by side.
    aside = 0 if is_ordered(study, factor) else min(0.1, len(levels) / 65)
    for turn, (candidate, rates) in enumerate(expected.items(), 1):
        plot.series(rates, COLOURS[candidate], in_words(candidate), joined, turn * aside)
    return plot.finish()


def stability_chart(study: Study, factor: str, model: str = DEFAULT_MODEL) -> Chart:
    """The tariff's relativities, refitted on each window of periods."""
    rows = rows_of(study, "tariff_stability", model=model, feature=factor)
    price = price_rows(part_for(study, model).results.adequacy)
    weights, note = largest_levels(study, factor, price.filter(feature=factor), "exposure")
    fitted = tariff_by_level(study, study.tariff, factor, model)
    levels, unstable = weights["level"].to_list(), set(rows.filter("is_unstable")["level"])
    plot = Plot(_title(factor, model, "by window"), note + "Log scale. Unstable levels have amber bars.")
    plot.level_axis(levels)
    shown = rows.filter(pl.col("level").is_in(levels))["relativity"]
    span = span_of([fitted.get(level) for level in levels], shown, _STABILITY_SLACK)
    plot.y_axis(span, "Relativity", log=True)
    plot.bars(weights["exposure"], "", [_THIN if level in unstable else svg.BAR for level in levels])
    plot.rule(1)
    windows = rows["window"].unique(maintain_order=True).tail(len(_WINDOW_COLOURS))
    for window, colour in zip(windows, _WINDOW_COLOURS, strict=False):
        values = _at_levels(rows.filter(window=window), "relativity", levels)
        plot.series(values, colour, window, joined_levels(study, factor, levels))
    return plot.finish()


def _heat(relativity: float, reach: float) -> str:
    strength = math.log(relativity) / reach
    ends = _DEARER if strength > 0 else _CHEAPER
    return "#" + "".join(f"{round(250 + (end - 250) * abs(strength)):02x}" for end in ends)


def two_way_chart(study: Study, factor: str, factor_2: str, model: str = DEFAULT_MODEL) -> Chart:
    """A heat map of one of the tariff's two-way tables."""
    pairs = study.tariff.ratings[model].two_way if model in study.tariff.ratings else []
    table = next((table for table in pairs if set(table.factors) == {factor, factor_2}), None)
    if table is None:
        known = ", ".join(" x ".join(table.factors) for table in pairs) or "none"
        raise NothingToChart(f"The {model} tariff has no table of {factor} x {factor_2}. It has: {known}.")
    (down, across), cells = table.axes, table.relativities
    if down.missing < across.missing:  # the longer factor goes down the page
        down, across, cells = across, down, cells.T
    rows = [i for i in range(len(down)) if i < down.missing or (cells[i] != 1).any()]
    columns = [j for j in range(len(across)) if j < across.missing or (cells[:, j] != 1).any()]
    note = f"The first {MOST_LEVELS} levels. " if max(len(rows), len(columns)) > MOST_LEVELS else ""
    rows, columns = rows[:MOST_LEVELS], columns[:MOST_LEVELS]
    title = f"{svg.shorten(down.factor, 22)} x {svg.shorten(across.factor, 22)}: {in_words(model).lower()}"
    tall = 26 if len(rows) <= 10 else 18
    plot = Plot(
        title,
        note + "Multiplies the one-way tables. Orange is dearer, blue cheaper.",
        height=130 + tall * len(rows),
    )
    labels = [svg.shorten(down.labels[i], 18) for i in rows]
    plot.left, plot.top = 28 + max(map(len, labels)) * svg.CHARACTER, 44
    plot.level_axis([across.labels[j] for j in columns], across.factor)
    width, height = (plot.right - plot.left) / len(columns), (plot.bottom - plot.top) / len(rows)
    reach = max(0.1, float(np.abs(np.log(cells)).max()))
    for row, i in enumerate(rows):
        y = plot.top + row * height
        plot.text(plot.left - 6, y + height / 2 + 4, labels[row], "end")
        for column, j in enumerate(columns):
            tip = f"{down.labels[i]}, {across.labels[j]}: {cells[i, j]:.4f}"
            plot.box(plot.left + column * width, y, width - 1, height - 1, _heat(cells[i, j], reach), tip)
            if width >= 22:
                size = 'font-size="9.5"' if width < 32 else ""
                plot.text(plot.x(column), y + height / 2 + 3.5, f"{cells[i, j]:.2f}", "middle", svg.INK, size)
    plot.y_name(svg.shorten(down.factor, 30))
    return plot.finish()
