"""The report's sections on the way from reported cost to the base rate: the bridge, development and trend."""

from __future__ import annotations

import math

import polars as pl

from ratesmith.checks import ALL
from ratesmith.model_id import UNNAMED, Measure, ModelId
from ratesmith.projection.development import AS_COUNTS, FACTORS, HISTORY, TRIANGLE, UNDEVELOPED
from ratesmith.projection.trend import TO
from ratesmith.publish import price
from ratesmith.publish.charts.price import bridge_chart, development_chart, trend_chart
from ratesmith.publish.report.blocks import (
    EXPOSURE,
    MODEL,
    Block,
    Chapter,
    PageTable,
    charts,
    interval,
    table,
)
from ratesmith.publish.report.record import FINDING, notes_table
from ratesmith.publish.wording import STEPS, in_words, spell_cell, spell_change
from ratesmith.study.study import Study

# Both are judgements of what fits across a page.
_MOST_PERIODS = 10  # rows of a triangle, and so its columns
_LARGEST_CELL = 1e6  # in the triangle's unit
_UNITS = {1: "", 1e3: " in thousands", 1e6: " in millions", 1e9: " in billions"}
_SAME_ULTIMATE = 1e-5  # the factors that are applied are rounded
_SOURCES = {
    HISTORY: "chain ladder on the claims' history",
    TRIANGLE: "chain ladder on a given triangle",
    FACTORS: "given factors",
    AS_COUNTS: "late reports only",
    UNDEVELOPED: "undeveloped",
}
_OF_THE_TREND = ["trend", "excluded_periods", "calendar_effect", "newest_change", "catastrophes"]
_DEVELOPED = {Measure.FREQUENCY: "Claims", Measure.PURE_PREMIUM: "Cost"}


def _steps(bridge: pl.DataFrame) -> list[str]:
    """Each step as text: a total's amount, or another's change."""
    return [
        spell_cell(value, "money") if multiplier is None else spell_change(multiplier - 1)
        for value, multiplier in bridge["value", "multiplier"].rows()
    ]


def bridge(study: Study) -> Chapter | None:
    whole = price.whole_bridge(study.results)
    if whole.is_empty():
        return None
    own = price.by_peril(study.results)
    bridges = {in_words(peril): own[peril].bridge for peril in study.perils} | {price.WHOLE: whole}
    rows = whole.with_columns(pl.Series(name, _steps(steps)) for name, steps in bridges.items())
    # A step that changes no peril would only lengthen the table.
    matters = pl.col("is_total") | ((pl.col("multiplier") - 1).abs() > price.NO_CHANGE)
    rows = rows.filter(pl.col("step").is_in(study.results.bridge.filter(matters)["step"].implode()))
    rows = rows.with_columns(pl.col("step").replace(STEPS))
    columns = {"Step": "step:words", **{name: f"{name}:>" for name in bridges}, "Meaning": "message"}
    about = (
        f"Amounts are for {study.config.exposure_in_words}. Each change applies to what the steps above it "
        "leave."
    )
    if study.config.covers:
        about += " A peril's are for a policy with that cover, and the whole price is for one with them all."
    drawn = [] if price.is_built_up(study.results) else [bridge_chart(study)]  # else it opens the pack
    return Chapter("Bridge", [about, drawn, table(rows, columns, strong=pl.col("is_total"))])


def _triangle(cells: pl.DataFrame, what: str) -> PageTable | None:
    """The newest origins of a cumulative triangle, with each one's ultimate, and the factors beneath."""
    if cells.is_empty():
        return None
    origins = cells.filter(pl.col("origin") != ALL)["origin"].unique(maintain_order=True).to_list()
    cells = cells.filter(pl.col("origin").is_in([*origins[-_MOST_PERIODS:], ALL]))
    links = dict(sorted(set(cells["age", "link"].drop_nulls().rows()))[:_MOST_PERIODS])
    largest = cells.drop_nulls("age")["cumulative"].to_numpy().max()
    unit = next((unit for unit in _UNITS if largest / unit < _LARGEST_CELL), max(_UNITS))
    cells = cells.with_columns(pl.col("cumulative", "ultimate", "std_error") / unit)
    rows: dict[str, dict[str, str]] = {}
    for origin, age, *amounts in cells["origin", "age", "cumulative", "ultimate", "std_error"].rows():
        spelled = zip((str(age), "ultimate", "error"), (spell_cell(a, ",.0f") for a in amounts), strict=True)
        rows.setdefault(origin, {"origin": origin}).update((name, text) for name, text in spelled if text)
    factors = {"origin": "To next age"} | {str(age): f"{link:.3f}" for age, link in links.items()}
    names = {str(age): str(age) for age in links} | {"Ultimate": "ultimate", "Mack's error": "error"}
    frame = pl.DataFrame([*rows.values(), factors], dict.fromkeys(["origin", *names.values()], pl.String))
    columns = {"Origin": "origin"} | {heading: f"{name}:>" for heading, name in names.items()}
    caption = f"{what}{_UNITS[unit]}, cumulative, by age in months"
    if len(origins) > _MOST_PERIODS:
        caption += f". The newest {_MOST_PERIODS} of {len(origins)} origins"
    return table(frame, columns, caption, strong=pl.col("origin") == ALL)


def _applied(periods: pl.DataFrame, cells: pl.DataFrame, what: str) -> PageTable | None:
    """The factors that were applied, unless the book's own triangle gives the same ultimates."""
    textbook = cells.filter(origin=ALL, source=HISTORY)["ultimate"].sum()
    if math.isclose(periods["ultimate"].sum(), textbook, rel_tol=_SAME_ULTIMATE):
        return None
    columns = {"Period": "period", "Age": "age", **EXPOSURE, "Reported": "reported:,.0f"}
    columns |= {"Factor": "factor:.3f", "Ultimate": "ultimate:,.0f"}
    return table(periods.tail(_MOST_PERIODS), columns, f"{what}: the factors applied to the newest periods")


def _developed(study: Study, peril: str) -> list[Block]:
    """One peril's charts, triangles and factors."""
    models = {ModelId(peril, measure).name: what for measure, what in _DEVELOPED.items()}
    blocks: list[Block] = [charts(development_chart, study, models)]
    for model, what in models.items():
        periods = study.results.development.filter(model=model)
        cells = study.results.triangles.filter(model=model)
        blocks += [_triangle(cells, what), _applied(periods, cells, what)]
    return blocks


def _totals(study: Study) -> PageTable | None:
    """What development adds to each peril's claims and cost."""
    rows = []
    for peril, own in price.by_peril(study.results).items():
        for measure, what in _DEVELOPED.items():
            if (periods := own.development.filter(model=measure)).height:
                error = own.triangles.filter(model=measure, origin=ALL, source=HISTORY)["std_error"]
                newest = periods.row(-1, named=True)
                rows.append(
                    {"peril": peril, "what": what, "source": _SOURCES[newest["source"]]}
                    | periods["reported", "ultimate"].sum().row(0, named=True)
                    | {"error": error.first(), "factor": newest["factor"]}
                )
    totals = pl.DataFrame(rows).with_columns(change=pl.col("ultimate") / pl.col("reported") - 1)
    columns = {"Peril": "peril:words", "Of": "what", "By": "source", "Reported": "reported:,.0f"}
    columns |= {"Ultimate": "ultimate:,.0f", "To come": "change:+.1%", "Mack's error": "error:,.0f"}
    return table(totals, columns | {"Newest period's factor": "factor:.3f"}, "All periods")


def development(study: Study) -> Chapter | None:
    if not price.is_projected(study.results):
        return None
    about = (
        f"{price.development_sentence(study.results)} A period counts in the models for the share of its "
        "claims that have been reported."
    )
    if not study.perils:
        return Chapter("Development", [about, _totals(study), *_developed(study, UNNAMED)])
    largest = study.results.perils.sort("share")["peril"][-1]
    parts = [
        Chapter(in_words(name), _developed(study, name), folded=name != largest) for name in study.perils
    ]
    return Chapter("Development", [about, _totals(study)], parts)


def trends_table(study: Study) -> PageTable | None:
    rows = study.results.trend.filter(period=TO).with_columns(ci=interval("+.1%", "rate_lower", "rate_upper"))
    return table(rows, MODEL | {"Trend a year": "rate:+.1%", "Source": "source", "The claims show": "ci"})


def trend(study: Study) -> Chapter | None:
    if study.results.trend.is_empty():
        return None
    about = (
        f"{price.trend_sentence(study.results)} What the claims show is a 95% interval, net of changes in "
        "the mix of risks. That the past trend will go on is a judgement for the committee."
    )
    models = study.results.trend["model"].unique(maintain_order=True)
    log = study.results.validation_log.filter(pl.col("check").is_in(_OF_THE_TREND))
    said = table(log, FINDING, flag=~pl.col("passed"))
    drawn = charts(trend_chart, study, models)
    notes = study.results.notes.filter(
        pl.col("topic").is_in(["corrections", "segment_drift", "large_loss_trend", "rare_events"])
    )
    return Chapter("Trend", [about, trends_table(study), drawn, said, notes_table(notes)])


def outlook(study: Study) -> Chapter | None:
    """The range of next year's cost, and the back-test."""
    ranges, tests = study.results.cost_range, study.results.back_test
    if ranges.is_empty():
        return None
    about = f"{price.range_sentence(study.results)} Its parts are standard errors, as shares of the price."
    columns = {"Price": "model:words", "95% range": "range", "Development": "development:.1%"}
    columns |= {"Level and trend": "trend:.1%", "Changes to come": "future:.1%"}
    blocks: list[Block] = [
        about,
        table(ranges.with_columns(range=interval(".0%", "lower", "upper")), columns),
    ]
    if tests.height:
        missed = ~pl.col("actual").is_between("lower", "upper")
        tests = tests.with_columns(
            range=interval("amount", "lower", "upper"), ratio=pl.col("actual") / pl.col("forecast")
        )
        columns = {
            "Price": "model:words",
            "Valued at": "valued_at",
            "For": "period",
            "Forecast": "forecast:amount",
        }
        columns |= {"95% range": "range", "Came to": "actual:amount", "Over the forecast": "ratio:.2f"}
        blocks += [
            "The back-test is what these settings would have said at each earlier valuation, of the next "
            "year's cost for a unit of exposure, at the average mix and up to the cap. What it came to is "
            "today's estimate.",
            table(tests, columns, flag=missed, grouped=True),
        ]
    return Chapter("Range and back-test", blocks)
