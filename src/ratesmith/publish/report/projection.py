"""The report's sections on the way from reported cost to the base rate: the bridge, development and trend."""

from __future__ import annotations

import polars as pl

from ratesmith.config.peril_settings import model_name
from ratesmith.experience.development import AS_COUNTS, FACTORS, HISTORY, TRIANGLE, UNDEVELOPED
from ratesmith.experience.measures import Measure
from ratesmith.publish import price
from ratesmith.publish.charts.price import bridge_chart, development_chart, trend_chart
from ratesmith.publish.report.blocks import Block, Chapter, Charts, PageTable, charts, interval, table
from ratesmith.publish.wording import STEPS, in_words, spell_cell
from ratesmith.review.adequacy import ALL
from ratesmith.study.results import Study
from ratesmith.study.trending import TO

_MOST_PERIODS = 12  # rows of a triangle, and so its columns; a judgement of what fits across a page
_SOURCES = {
    HISTORY: "chain ladder on the claims' history",
    TRIANGLE: "chain ladder on a given triangle",
    FACTORS: "given factors",
    AS_COUNTS: "late reports only",
    UNDEVELOPED: "undeveloped",
}
_DEVELOPED = {Measure.FREQUENCY: "Claims", Measure.PURE_PREMIUM: "Cost"}


def _steps(bridge: pl.DataFrame) -> list[str]:
    """Each step as text: a total's amount, or another's change."""
    return [
        spell_cell(value, "amount") if multiplier is None else f"{round(multiplier - 1, 3) + 0.0:+.1%}"
        for value, multiplier in bridge["value", "multiplier"].rows()
    ]


def bridge(study: Study) -> Chapter | None:
    whole = price.whole_bridge(study.tables)
    if whole.is_empty():
        return None
    parts = {
        in_words(peril): own["bridge"]
        for peril, own in price.by_peril(study.tables, "bridge").items()
        if peril
    }
    parts[price.WHOLE] = whole
    rows = whole.with_columns(
        pl.col("step").replace(STEPS),
        *(pl.Series(f"part_{at}", _steps(own)) for at, own in enumerate(parts.values())),
    )
    # A change that no peril has would only lengthen the table.
    moved = study.tables["bridge"].filter(
        pl.col("is_total") | ((pl.col("multiplier") - 1).abs() > price.NO_CHANGE)
    )
    rows = rows.filter(whole["step"].is_in(moved["step"].implode()))
    columns = {
        "Step": "step:words",
        **{name: f"part_{at}:>" for at, name in enumerate(parts)},
        "Meaning": "message",
    }
    about = (
        "Amounts are for a unit of exposure. Each change applies to the amount that the steps above it leave."
    )
    if study.perils:
        about += (
            " A peril's are for a policy with that cover, and the whole price is for one with every cover."
        )
    on_first_screen = study.perils or price.is_projected(study.tables)
    drawn = Charts([] if on_first_screen else [bridge_chart(study)])
    return Chapter("Bridge", [about, drawn, table(rows, columns, strong=pl.col("is_total"))])


def _triangle(cells: pl.DataFrame, what: str) -> PageTable | None:
    """The newest origins of a cumulative triangle, with each one's ultimate, and the factors beneath."""
    if cells.is_empty():
        return None
    known, total = cells.filter(pl.col("origin") != ALL), cells.filter(origin=ALL)
    origins = known["origin"].unique(maintain_order=True)
    shown = known.filter(pl.col("origin").is_in(origins.tail(_MOST_PERIODS).implode()))
    links = dict(shown.sort("age")["age", "link"].unique(maintain_order=True).head(_MOST_PERIODS).rows())
    rows: dict[str, dict[str, str]] = {}
    for cell in pl.concat([shown, total]).iter_rows(named=True):
        row = rows.setdefault(cell["origin"], {"origin": "All" if cell["origin"] == ALL else cell["origin"]})
        amounts = {
            f"{cell['age']}": cell["cumulative"],
            "ultimate": cell["ultimate"],
            "error": cell["std_error"],
        }
        row |= {
            column: spell_cell(amount, ",.0f") for column, amount in amounts.items() if amount is not None
        }
    factors = {"origin": "Factor to the next age"} | {f"{age}": f"{link:.3f}" for age, link in links.items()}
    columns = {"Origin": "origin", **{f"{age}": f"{age}:>" for age in links}}
    columns |= {"Ultimate": "ultimate:>", "Mack's error": "error:>"}
    frame = pl.DataFrame(
        [*rows.values(), factors], {c.partition(":")[0]: pl.String for c in columns.values()}
    )
    part = f". The newest {_MOST_PERIODS} of {len(origins)} origins" * (len(origins) > _MOST_PERIODS)
    return table(
        frame, columns, f"{what}, cumulative, by age in months{part}", strong=pl.col("origin") == "All"
    )


def _developed(study: Study, peril: str) -> list[Block]:
    """One peril's charts, triangles and factors."""
    models = {model_name(peril, measure): what for measure, what in _DEVELOPED.items()}
    blocks: list[Block] = [Charts(charts(development_chart, study, [[model] for model in models]))]
    columns = {"Period": "period", "Age": "age", "Exposure": "exposure:,.0f", "Reported": "reported:,.0f"}
    columns |= {"Factor": "factor:.3f", "Ultimate": "ultimate:,.0f", "Trained on": "is_training"}
    for model, what in models.items():
        triangle = _triangle(study.tables["triangles"].filter(model=model), what)
        applied = study.tables["development"].filter(model=model).tail(_MOST_PERIODS)
        blocks += [triangle, table(applied, columns, f"{what}: the factors applied to the newest periods")]
    return blocks


def development(study: Study) -> Chapter | None:
    if not price.is_projected(study.tables):
        return None
    totals = (
        study.tables["development"]
        .group_by("model", maintain_order=True)
        .agg(
            pl.col("source").first().replace(_SOURCES),
            pl.col("reported", "ultimate").sum(),
            pl.col("factor").last(),
        )
        .join(
            study.tables["triangles"].filter(origin=ALL, source=HISTORY)["model", "std_error"],
            "model",
            "left",
            maintain_order="left",
        )
        .with_columns(change=pl.col("ultimate") / pl.col("reported") - 1)
    )
    columns = {
        "Model": "model:words",
        "From": "source",
        "Reported": "reported:,.0f",
        "Ultimate": "ultimate:,.0f",
    }
    columns |= {
        "To come": "change:+.1%",
        "Mack's error": "std_error:,.0f",
        "Newest period's factor": "factor:.3f",
    }
    about = (
        f"{price.development_sentence(study.tables)} Frequency is the number of claims, and pure premium is "
        "their cost. A period counts in the models for as much of it as has been reported."
    )
    blocks = [about, table(totals, columns, "All periods")]
    if not study.perils:
        return Chapter("Development", [*blocks, *_developed(study, "")])
    largest = study.tables["perils"].sort("share")["peril"][-1]
    return Chapter(
        "Development",
        blocks,
        [
            Chapter(in_words(peril), _developed(study, peril), folded=peril != largest, gist="Triangles")
            for peril in study.perils
        ],
    )


def trends_table(study: Study) -> PageTable | None:
    rows = (
        study.tables["trend"].filter(period=TO).with_columns(ci=interval("+.1%", "rate_lower", "rate_upper"))
    )
    return table(
        rows, {"Model": "model:words", "A year": "rate:+.1%", "Source": "source", "The claims show": "ci"}
    )


def trend(study: Study) -> Chapter | None:
    if price.priced_for(study.tables) is None:
        return None
    about = (
        f"{price.trend_sentence(study.tables)} What the claims show is a 95% interval, net of changes in the "
        "mix of risks. That the past trend will go on is a judgement for the committee."
    )
    models = study.tables["trend"]["model"].unique(maintain_order=True)
    return Chapter(
        "Trend", [about, trends_table(study), Charts(charts(trend_chart, study, [[m] for m in models]))]
    )
