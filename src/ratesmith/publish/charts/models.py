"""Charts of a whole model: how it predicts, what drives it, and what it does to prices."""

from __future__ import annotations

import polars as pl

from ratesmith.model_id import Measure, ModelId
from ratesmith.price.table import rebased
from ratesmith.publish.charts import svg
from ratesmith.publish.charts.rows import (
    COLOURS,
    DEFAULT_MODEL,
    MOST_LEVELS,
    NothingToChart,
    by_candidate,
    held_out_fold,
    part_for,
    rows_of,
)
from ratesmith.publish.charts.svg import Chart, Plot, finite
from ratesmith.publish.wording import in_words
from ratesmith.study.study import Study

# Both are judgements of what one chart can show clearly.
_MOST_POINTS = 500
_MOST_RANGES = 10


def _on_test(study: Study, model: str, what: str, note: str) -> Plot:
    return Plot(f"{in_words(model)}: {what}", f"{held_out_fold(part_for(study, model))}. {note}")


def shap_against_glm_chart(study: Study, model: str = DEFAULT_MODEL) -> Chart:
    """Each level's SHAP relativity against the GLM's. Levels that agree lie on the 45-degree line."""
    rows = rows_of(study, "glm_relativities", model=model).filter(~pl.col("is_base"))
    held = study.results.relativities.filter(pl.col("exposure_weight") > 0)
    rows = rows.join(
        held.select("model", "feature", "level", "exposure_weight"), on=["model", "feature", "level"]
    )
    note = (
        f"The {_MOST_POINTS} largest levels. " if rows.height > _MOST_POINTS else "One point for each level. "
    )
    rows = rows.top_k(_MOST_POINTS, by=["exposure_weight", "position"]).sort("position")
    plot = Plot(f"{in_words(model)}: SHAP against GLM", note + "Log scales.", height=470)
    plot.right = plot.left + plot.bottom - plot.top
    shap = [1, *finite(rows["shap_relativity"])]
    span = [*shap, *(min(max(value, min(shap) / 2), max(shap) * 2) for value in finite(rows["relativity"]))]
    plot.x_axis(span, "SHAP relativity", log=True)
    plot.y_axis(span, "GLM relativity", log=True)
    plot.diagonal()
    for disagrees, name, colour in (
        (False, "Close, or within noise", svg.BLUE),
        (True, "Disagree materially", svg.RED),
    ):
        points = rows.filter(pl.col("disagrees").fill_null(False) == disagrees)
        tips = [f"{factor} {level}, GLM" for factor, level in points.select("feature", "level").rows()]
        plot.dots(points["shap_relativity"], points["relativity"], colour, name, tips)
    return plot.finish()


def calibration_chart(study: Study, model: str = DEFAULT_MODEL) -> Chart:
    """Actual against predicted, in bins of equal weight, on the test fold."""
    candidates = by_candidate(rows_of(study, "lift", model=model))
    plot = _on_test(study, model, "calibration", "On the dashed line, actual equals predicted.")
    span = [rate for rows in candidates.values() for rate in (*rows["actual"], *rows["expected"])]
    plot.x_axis(span, "Predicted")
    plot.y_axis(span, "Actual")
    plot.diagonal()
    for name, rows in candidates.items():
        plot.dots(rows["expected"], rows["actual"], COLOURS[name], in_words(name))
    return plot.finish()


def _binned(plot: Plot, rows: pl.DataFrame, name: str, lines: dict[str, pl.Series]) -> Chart:
    plot.level_axis([str(at + 1) for at in range(rows.height)], name)
    plot.y_axis([0, *rows["actual"], *(rate for rates in lines.values() for rate in rates)], "Rate")
    plot.series(rows["actual"], svg.INK, "Actual", shape="ring")
    plot.line(plot.places, rows["actual"], svg.INK, "", dashed=True)
    for candidate, rates in lines.items():
        plot.series(rates, COLOURS.get(candidate, svg.PURPLE), in_words(candidate), plot.places)
    return plot.finish()


def lift_chart(study: Study, model: str = DEFAULT_MODEL, candidate: str = "tariff") -> Chart:
    """Actual and predicted rates, from the candidate's cheapest risks to its dearest."""
    rows = rows_of(study, "lift", model=model, candidate=candidate).sort("bin")
    plot = _on_test(study, model, "lift", "Steeper separates risks better.")
    return _binned(plot, rows, "Bins of equal weight, cheapest first", {candidate: rows["expected"]})


def double_lift_chart(
    study: Study, model: str = DEFAULT_MODEL, candidate: str = "tariff", against: str = "glm"
) -> Chart:
    """Actual rates beside two candidates' predictions, in bins ordered by the ratio of the two."""
    rows = rows_of(study, "double_lift", model=model, candidate=candidate, against=against).sort("bin")
    ratio = f"{in_words(candidate)} / {in_words(against)}"
    plot = _on_test(study, model, f"double lift, {ratio}", "Each is scaled to the actual total.")
    # A gap in the overall level, as in an immature year, would hide which of them has the better shape.
    actual = rows["actual"].dot(rows["weight"])
    rates = {candidate: rows["expected"], against: rows["expected_against"]}
    lines = {name: rate * (actual or 0) / rate.dot(rows["weight"]) for name, rate in rates.items()}
    return _binned(plot, rows, f"Bins of equal weight, lowest {ratio} first", lines)


def lorenz_chart(study: Study, model: str = DEFAULT_MODEL) -> Chart:
    """The share of the outcome against the share of the book, with risks in order of price."""
    candidates = by_candidate(rows_of(study, "lorenz", model=model))
    plot = _on_test(study, model, "Lorenz curve", "Further from the diagonal is better.")
    measure = ModelId.read(model).measure
    plot.x_axis(
        [0, 100], f"% of {'claims' if measure is Measure.SEVERITY else 'exposure'}, cheapest first", pad=0
    )
    plot.y_axis([0, 100], f"% of {'claims' if measure is Measure.FREQUENCY else 'cost'}", pad=0)
    plot.diagonal()
    for name, rows in candidates.items():
        plot.line(rows["weight_share"] * 100, rows["actual_share"] * 100, COLOURS[name], in_words(name))
    return plot.finish()


def importance_chart(study: Study, model: str = DEFAULT_MODEL) -> Chart:
    """Each factor's share of the mean absolute SHAP value, and of CatBoost's own importance."""
    measures = {
        "mean_abs_shap": ("Mean absolute SHAP", svg.BLUE),
        "catboost_importance": ("CatBoost's measure", svg.SKY),
    }
    rows = rows_of(study, "importance", model=model).with_columns(
        (pl.col(column) * 100 / pl.col(column).sum()).fill_nan(0) for column in measures
    )
    rows = rows.sort("mean_abs_shap", descending=True, nulls_last=True, maintain_order=True).head(MOST_LEVELS)
    plot = Plot(
        f"{in_words(model)}: importance", "Each factor's share of the total.", height=106 + 26 * rows.height
    )
    labels = [svg.shorten(factor, 24) for factor in rows["feature"]]
    plot.left = 12 + max(map(len, labels)) * svg.CHARACTER
    plot.x_axis([0, *(share for column in measures for share in rows[column])], "%")
    for at, row in enumerate(rows.iter_rows(named=True)):
        y = plot.top + 26 * at + 4
        plot.text(plot.left - 6, y + 13, labels[at], "end", svg.INK)
        for bar, (column, (name, colour)) in enumerate(measures.items()):
            if row[column] is not None:
                plot.box(
                    plot.left, y + 10 * bar, plot.x(row[column]) - plot.left, 9, colour, f"{row[column]:.1f}%"
                )
                plot.keys[name] = (colour, "box")
    return plot.finish()


def range_chart(study: Study, model: str = DEFAULT_MODEL) -> Chart:
    """The lowest and highest relativity of the factors that move the price most."""
    if model not in study.tariff.ratings:
        raise NothingToChart(f"The tariff has no {model} model. It has {', '.join(study.tariff.ratings)}.")
    tables = rebased(study.tariff.ratings[model]).main
    ends = {
        factor: (table.relativities.min(), table.relativities.max())
        for factor, table in tables.items()
        if factor not in study.config.covers
    }
    widest = sorted(ends, key=lambda factor: ends[factor][0] / ends[factor][1])[:_MOST_RANGES]
    note = f"The {_MOST_RANGES} widest of {len(ends)} factors. " if len(ends) > _MOST_RANGES else ""
    plot = Plot(
        f"{in_words(model)}: range of each factor",
        note + "From the cheapest level to the dearest. Log scale.",
        height=230,
    )
    labels = [svg.shorten(factor, 24) for factor in widest]
    plot.left, plot.top = 16 + max(map(len, labels)) * svg.CHARACTER, 42
    plot.x_axis([end for factor in widest for end in ends[factor]], "Relativity", log=True, pad=0.13)
    step = min(36, (plot.bottom - plot.top) / len(widest))
    for at, (factor, label) in enumerate(zip(widest, labels, strict=True)):
        y, (low, high) = plot.top + step * (at + 0.5), ends[factor]
        plot.text(plot.left - 6, y + 4, label, "end", svg.INK)
        plot.box(plot.x(low), y - step * 0.3, plot.x(1) - plot.x(low), step * 0.6, svg.BLUE)
        plot.box(plot.x(1), y - step * 0.3, plot.x(high) - plot.x(1), step * 0.6, svg.ORANGE)
        plot.text(plot.x(low) - 4, y + 4, f"{low:.2f}", "end", svg.INK)
        plot.text(plot.x(high) + 4, y + 4, f"{high:.2f}", "start", svg.INK)
    return plot.finish()


def change_colours(bands: pl.DataFrame, fall: str) -> list[str]:
    """A colour for each band of change: orange for a rise, `fall` for a fall, and grey round 0."""
    bounds = bands["lower", "upper"].fill_null(0).rows()
    return [svg.ORANGE if lower > 0 else fall if upper < 0 else svg.GREY for lower, upper in bounds]


def dislocation_chart(study: Study, model: str = DEFAULT_MODEL) -> Chart:
    """The spread of price changes, when the current book moves from the live tariff to this one."""
    rows = rows_of(study, "dislocation", model=model)
    plot = Plot(f"{in_words(model)}: change from the live tariff", "The current book, rated under both.")
    plot.top = 46
    plot.level_axis(rows["band"])
    shares = rows["exposure_share"].fill_null(0) * 100
    plot.y_axis([0, *shares], "% of exposure", pad=0.1)
    plot.bars(shares, "", change_colours(rows, svg.BLUE), reach=max(shares) / plot.y.high)
    for at, share in enumerate(shares):
        if share > 0:
            plot.text(plot.x(at), plot.y(share) - 4, f"{share:.1f}", "middle", svg.INK)
    return plot.finish()


def tuning_chart(study: Study, model: str = DEFAULT_MODEL) -> Chart:
    """How far each finished trial's validation deviance lies above the best."""
    rows = rows_of(study, "trials", model=model).filter(pl.col("deviance").is_finite())
    folds = pl.col("fold").n_unique().over("trial")
    trials = (
        rows.filter(folds == folds.max())
        .group_by("trial")
        .agg(pl.col("deviance").mean(), pl.col("is_best").any())
    )
    trials = trials.sort("trial").with_columns(
        excess=100 * (pl.col("deviance") / pl.col("deviance").min() - 1)
    )
    plot = Plot(f"{in_words(model)}: tuning", "Validation deviance, of the trials that ran on every fold.")
    plot.x_axis([0, 5, *trials["trial"]], "Trial")
    plot.y_axis([0, *trials["excess"]], "% above the lowest")
    chosen = trials.filter("is_best")
    plot.dots(trials["trial"], trials["excess"], svg.BLUE, "Trial")
    plot.dots(chosen["trial"], chosen["excess"], svg.GREEN, "Chosen", shape="ring")
    return plot.finish()
