"""Charts of the price: its perils, its bridge, development, trend and adequacy."""

from __future__ import annotations

import math
from datetime import date

import polars as pl

from ratesmith.checks import BY_PERIOD, Z
from ratesmith.data.book.periods import DAYS_IN_A_YEAR
from ratesmith.model_id import COMBINED, Measure, ModelId, price_among
from ratesmith.price.members import on_levels
from ratesmith.projection.trend import TO
from ratesmith.publish.charts import svg
from ratesmith.publish.charts.factors import joined_levels, span_of
from ratesmith.publish.charts.models import change_colours
from ratesmith.publish.charts.rows import MOST_LEVELS, NothingToChart, largest_levels, rows_of
from ratesmith.publish.charts.svg import Chart, Plot
from ratesmith.publish.price import whole_bridge
from ratesmith.publish.wording import LEAST_SHOWN, STEPS, UNITS, in_words, spell_cell, spell_day
from ratesmith.study.study import Study

_PERIL_COLOURS = (svg.BLUE, svg.ORANGE, svg.GREEN, svg.PURPLE, svg.SKY, svg.RED, svg.BROWN, svg.GREY)
_KEYS_ACROSS = 3


def _colours(study: Study) -> dict[str, str]:
    return {peril: _PERIL_COLOURS[at % len(_PERIL_COLOURS)] for at, peril in enumerate(study.parts)}


def split_chart(study: Study) -> Chart:
    """One bar, divided by each peril's share of the premium, with a key beneath."""
    shares, colours, left = rows_of(study, "perils")["peril", "share"].rows(), _colours(study), 0.0
    plot = Plot("Share of the premium", height=36 + 17 * math.ceil(len(shares) / _KEYS_ACROSS), heading=False)
    for at, (peril, share) in enumerate(shares):
        label = f"{svg.shorten(in_words(peril), 19)} {share:.0%}"
        plot.box(left, 4, max(share * plot.width - 1, 0.5), 24, colours[peril], label)
        left += share * plot.width
        row, column = divmod(at, _KEYS_ACROSS)
        x, y = column * plot.width / _KEYS_ACROSS, 36 + 17 * row
        plot.box(x, y, 11, 11, colours[peril])
        plot.text(x + 16, y + 10, label, "start", svg.INK)
    return plot.finish()


def bridge_chart(study: Study) -> Chart:
    """The whole price's steps from reported cost to the base rate. Those that change nothing are left out."""
    rows_of(study, "bridge")
    steps = whole_bridge(study.results).with_columns(before=pl.col("value").shift())
    steps = steps.filter(pl.col("is_total") | ((pl.col("multiplier") - 1).abs() >= LEAST_SHOWN))
    step = min(26, 228 // steps.height)
    plot = Plot("From reported cost to the base rate", height=step * steps.height + 4, heading=False)
    room = 12 + 8 * len(spell_cell(steps["value"].max(), "money"))  # for the longest bar's label
    plot.x = svg.Scale.over([0, *steps["value"]], 160, plot.width - room, pad=0)
    for at, row in enumerate(steps.iter_rows(named=True)):
        y, total = 2 + at * step, row["is_total"]
        low, high = sorted([plot.x(0 if total else row["before"]), plot.x(row["value"])])
        colour = svg.NAVY if total else svg.ORANGE if row["multiplier"] > 1 else svg.SKY
        amount = spell_cell(row["value"], "money") if total else f"{row['multiplier'] - 1:+.1%}"
        weight = 'font-weight="600"' if total else ""
        if at:
            plot.stroke(f"M{plot.x(row['before'])} {y - 3}v6", svg.MUTED)
        plot.text(
            152, y + step / 2 + 4, STEPS.get(row["step"], in_words(row["step"])), "end", svg.INK, weight
        )
        plot.box(low, y + 2, max(high - low, 1), step - 4, colour, row["message"])
        plot.text(high + 5, y + step / 2 + 4, amount, "start", svg.INK, weight)
    return plot.finish()


def changes_chart(study: Study) -> Chart:
    """The share of today's book in each band of change from what it pays now."""
    rows = rows_of(study, "premium_changes", kind="change").reverse()
    plot = Plot("Changes for today's customers", height=17 * rows.height + 4, heading=False)
    plot.x = svg.Scale.over([0, *rows["exposure_share"]], 110, plot.width - 50, pad=0)
    for at, (row, colour) in enumerate(zip(rows.to_dicts(), change_colours(rows, svg.SKY), strict=True)):
        y, end = 2 + 17 * at, plot.x(row["exposure_share"])
        plot.text(102, y + 12, row["band"], "end", svg.INK)
        plot.box(110, y + 1, end - 110, 14, colour, f"{row['n_obs']:,} policies")
        plot.text(end + 5, y + 12, f"{row['exposure_share']:.1%}" if row["n_obs"] else "none", "start")
    return plot.finish()


def development_chart(study: Study, model: str) -> Chart:
    """Each period's claims or cost for a unit of exposure, as reported and at ultimate."""
    rows = rows_of(study, "development", model=model).tail(MOST_LEVELS)
    reported, ultimate, error = (rows[c] / rows["exposure"] for c in ("reported", "ultimate", "std_error"))
    lower, upper = ultimate - Z * error, ultimate + Z * error
    whiskers = " Whiskers are 95% intervals, by Mack." if error.null_count() < rows.height else ""
    plot = Plot(f"{in_words(model)}: reported and ultimate", f"With no trend applied.{whiskers}")
    plot.level_axis(rows["period"])
    plot.y_axis([0, *reported, *ultimate, *upper], UNITS[ModelId.read(model).measure])
    heights = reported.clip(0)
    plot.bars(heights, "Reported", reach=max(heights) / plot.y.high)
    plot.whiskers(plot.places, lower, upper, svg.BLUE)
    plot.series(ultimate, svg.BLUE, "Ultimate")
    return plot.finish()


def trend_chart(study: Study, model: str) -> Chart:
    """Each period's developed rate, net of the mix, and the trend from them to the date priced for."""
    rows = rows_of(study, "trend", model=model)
    day = pl.col("loss_date").str.to_date()
    rows = rows.with_columns(year=day.dt.year() + (day.dt.ordinal_day() - 1) / DAYS_IN_A_YEAR)
    to, points = rows.filter(period=TO).row(0, named=True), rows.filter(pl.col("period") != TO)
    if points.is_empty():
        raise NothingToChart(f"{model} has too few claims to measure a trend. Chart another model.")
    plot = Plot(
        f"{in_words(model)}: trend of {to['rate']:+.1%} a year",
        "Developed, and at the book's average mix. Whiskers are 95% intervals.",
    )
    plot.x_axis(rows["year"], "Average loss date", spelling=lambda year: f"{year:g}")
    plot.y_axis([*rows["line"], *points["lower_ci"], *points["upper_ci"]], UNITS[ModelId.read(model).measure])
    plot.line(rows["year"], rows["line"], svg.GREEN, "Trend applied")
    plot.whiskers(points["year"], points["lower_ci"], points["upper_ci"], svg.MUTED)
    for used, name, colour in ((True, "Period", svg.BLUE), (False, "Not fitted to", svg.ORANGE)):
        own = points.filter(is_used=used)
        plot.dots(own["year"], own["level"], colour, name, own["period"].to_list())
    priced = spell_day(date.fromisoformat(to["loss_date"]))
    plot.dots([to["year"]], [to["line"]], svg.GREEN, "Priced for", [priced], "ring")
    return plot.finish()


def relativities_by_peril(study: Study, factor: str) -> pl.DataFrame:
    """Each level's row of the whole price's `adequacy`, with its relativity in each price that rates it."""
    rows = rows_of(study, "adequacy", model=Measure.PURE_PREMIUM, feature=factor)
    axis = study.tariff.levels[factor]
    at = pl.col("level").replace_strict(axis.labels, range(len(axis)), return_dtype=pl.Int64)
    return rows.with_columns(
        pl.lit(pl.Series(on_levels(table, axis))).gather(at).alias(model)
        for model in (*study.tariff.summed, COMBINED)
        if (table := study.tariff.ratings[model].main.get(factor))
    )


def perils_chart(study: Study, factor: str) -> Chart:
    """A factor's relativities in each peril's pure premium, and in the closest single table."""
    rows, note = largest_levels(study, factor, relativities_by_peril(study, factor), "exposure")
    levels = rows["level"].to_list()
    lines = [
        (rows[model], colour, in_words(peril))
        for (peril, colour), model in zip(_colours(study).items(), study.tariff.summed, strict=True)
        if model in rows.columns
    ] + [(rows[COMBINED], svg.INK, in_words(COMBINED))]
    plot = Plot(f"{svg.shorten(factor, 32)}: pure premium by peril", f"{note}Log scale. Bars are exposure.")
    plot.level_axis(levels)
    plot.y_axis(span_of([value for values, *_ in lines for value in values], []), "Relativity", log=True)
    plot.bars(rows["exposure"], "")
    plot.rule(1)
    for values, colour, name in lines:
        plot.series(values, colour, name, joined_levels(study, factor, levels))
    return plot.finish()


def period_chart(study: Study) -> Chart:
    """Each period's claims over what the final tariff expects of them."""
    rows = rows_of(study, "adequacy", model=price_among(study.tariff.models), feature=BY_PERIOD)
    plot = Plot("Actual over price, by period", "Above 1, the price falls short. Whiskers are 95% intervals.")
    plot.level_axis(rows["level"])
    plot.y_axis([0.9, 1.1, *rows["lower_ci"], *rows["upper_ci"]], "Actual / price")
    plot.rule(1)
    plot.whiskers(plot.places, rows["lower_ci"], rows["upper_ci"], svg.MUTED)
    for trained, colour, name in ((True, svg.GREEN, "Trained on"), (False, svg.ORANGE, "Not trained on")):
        ratios = rows.select(pl.when(is_training=trained).then("cost_to_premium")).to_series()
        plot.series(ratios, colour, name)
    return plot.finish()
