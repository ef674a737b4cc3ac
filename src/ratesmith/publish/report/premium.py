"""The report's recommendation, and its section on how the premium was arrived at."""

from __future__ import annotations

from typing import Any

import polars as pl

from ratesmith.checks import ALL
from ratesmith.model_id import ModelId
from ratesmith.price.premium.formula import RULES
from ratesmith.price.premium.indication import full_credibility
from ratesmith.publish.charts.price import changes_chart
from ratesmith.publish.charts.rows import largest_levels
from ratesmith.publish.export.premium import with_made_up_charges
from ratesmith.publish.export.quotes import made_up_risks
from ratesmith.publish.recommendation import MAKE_UP_COLUMNS, MOVER_COLUMNS, Recommendation, most_moved
from ratesmith.publish.report.blocks import (
    EXPOSURE,
    LEVEL,
    MODEL,
    Chapter,
    Note,
    PageTable,
    charts,
    interval,
    table,
)
from ratesmith.publish.trace import AMOUNT_COLUMNS, trace
from ratesmith.publish.wording import in_words
from ratesmith.study.study import Study

_MOVERS = 4  # at each end; a judgement of what fits the first screen
_INDICATION = {
    "Today's rate": "current:money",
    "Indicated rate": "indicated:money",
    "Change": "indicated_change:+.1%",
    "95% range": "range:>",
    "Loss ratio": "loss_ratio:.1%",
    "By loss ratio": "by_loss_ratio:+.1%",
    "Credibility": "credibility:.0%",
    "With credibility": "credible_change:+.1%",
    "New rate": "new_business:money",
    "Its change": "selected_change:+.1%",
    "At renewal": "premium:money",
    "Loss ratio then": "selected_loss_ratio:.1%",
}


def cards(study: Study, found: Recommendation) -> list[Chapter]:
    """The recommendation's cards, for the first screen."""
    parts = table(found.make_up(), MAKE_UP_COLUMNS, strong=pl.col("part") == "Premium")
    about = Note(f"For {study.config.exposure_in_words}, averaged over {found.totals['book']}.")
    shown = [Chapter("The premium's make-up", [about, parts])]
    if found.is_compared:
        shown += [
            Chapter("Changes for today's customers", [charts(changes_chart, study)]),
            Chapter("Who pays more, and who less", [table(found.movers(_MOVERS), MOVER_COLUMNS)]),
        ]
    figures = pl.DataFrame(list(found.filing().items()), ["figure", "value"], orient="row")
    filing = table(figures, {"Figure": "figure", "Value": "value:>"})
    return [*shown, Chapter("For the filing" if found.is_compared else "In total", [filing])]


def _indication(rows: pl.DataFrame, first: dict[str, str], caption: str, **looks: Any) -> PageTable | None:
    rows = rows.with_columns(range=interval("+.0%", "lower", "upper"))
    return table(rows, first | _INDICATION, caption, **looks)


def _by_level(study: Study) -> list[Chapter]:
    folds = []
    for every in study.results.indication.remove(feature=ALL).partition_by("feature"):
        factor = every["feature"][0]
        rows, note = largest_levels(study, factor, every, "exposure")
        listed = _indication(rows, {"Level": "level", **EXPOSURE}, note, most=rows.height)
        low, high = every.select(low=pl.min("change"), high=pl.max("change")).row(0)
        gist = "" if low is None else f"pays {low:+.1%} to {high:+.1%}"
        folds.append(Chapter(factor, [listed], folded=True, gist=gist))
    return folds


def _formula(study: Study) -> Chapter:
    plan = study.rating_plan
    assert plan.formula
    constants = [
        (step, value, RULES[step].replace("`", "")) for step, value in plan.formula.constants.items()
    ]
    rules = pl.DataFrame(constants, ["step", "value", "rule"], orient="row")
    steps = trace(plan, with_made_up_charges(made_up_risks(plan.price).head(1), plan))
    steps = steps.remove(pl.col("relativity").eq_missing(1), pl.col("level").is_not_null())
    tables = [
        table(
            rules,
            {"Step": "step:words", "Value": "value:.6g", "Rule": "rule"},
            "After the tables, in this order",
        ),
        table(steps, MODEL | {"Step": "feature"} | AMOUNT_COLUMNS, "A made-up risk at every base level"),
    ]
    return Chapter("From the base rate to the premium", tables, folded=True)


def premium(study: Study) -> Chapter | None:
    if not (found := Recommendation.of(study.results)):
        return None
    about = (
        f"Today's book is {found.totals['book']}. Today's rates: {found.totals['current_rates']}. The "
        "indicated change is by the pure-premium method, on today's book. The loss-ratio method sets the "
        "training periods' claims, as projected, against their premium at today's rates. It is fully "
        f"credible at {full_credibility():,.0f} claims. Below that, the total leans on a year's trend, and "
        "the rest on the total."
    )
    totals = study.results.indication.filter(feature=ALL)
    totals = totals.with_columns(
        peril=pl.Series([in_words(ModelId.read(m).peril) or "Total" for m in totals["model"]])
    )
    by_peril = _indication(totals, {"Peril": "peril"}, "The indication", strong=pl.col("peril") == "Total")
    lacks_perils = found.is_compared and totals["current"].has_nulls()
    hint = Note("For the change by peril, set premium.charged_by_peril." if lacks_perils else "")
    cost = study.results.validation_log.filter(~pl.col("passed"), check="cost_of_limits")["message"]
    limits = [*found.limits(), *cost] if found.limits() else ["No limit changes any policy's premium."]
    gains = study.results.indication.with_columns(gain=pl.col("limits") / pl.col("premium"))
    columns = LEVEL | {
        "Of the book": "share:.1%",
        "On average": "limits:+,.2f",
        "Of its premium": "gain:+.1%",
    }
    caption = "Who bears the limits most, and who is spared most"
    borne = table(most_moved(gains, "gain", _MOVERS), columns, caption)
    return Chapter("Premium", [about, by_peril, hint, limits, borne], [*_by_level(study), _formula(study)])
