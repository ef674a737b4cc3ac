"""What the price is made of: its perils, and the steps from reported cost. All is drawn from the tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import date

import polars as pl

from ratesmith.checks import listed
from ratesmith.config.projection import NONE
from ratesmith.model_id import UNNAMED, Measure, ModelId, price_among
from ratesmith.projection.bridge import AVERAGE_PRICE, BASE_RATE, REPORTED
from ratesmith.projection.development import UNDEVELOPED
from ratesmith.projection.restatement import CATASTROPHES, DEVELOPMENT, EXCLUDED, SHOCKS, TREND
from ratesmith.projection.trend import TO
from ratesmith.publish.wording import in_words, spell_day
from ratesmith.results import Results
from ratesmith.review.peril_results import results_of

WHOLE, TOTAL = "Whole price", "Total"
NO_CHANGE = 1e-9  # a multiplier this near to 1 is 1, but for rounding
_MOST_NAMED = 6  # perils in a sentence; a judgement


SPLIT_COLUMNS = {
    "Peril": "peril",
    "Share": "share:.0%",
    "Reported": "reported:money",
    "Development": "development:+.1%",
    "Trend": "trend:+.1%",
    "Shocks": "shocks:+.1%",
    "Average price": "average:money",
    "Base rate": "base_rate:money",
}


def perils_in(results: Results) -> list[str]:
    return results.perils["peril"].to_list()


def by_peril(results: Results) -> dict[str, Results]:
    """Each peril's part of the results. A book that names none is its own one peril."""
    return {peril: results_of(results, peril) for peril in perils_in(results) or [UNNAMED]}


def priced_for(results: Results) -> date | None:
    """The average loss date that the price is for, if it is trended."""
    days = results.trend.filter(pl.col("source") != NONE, period=TO)["loss_date"]
    return date.fromisoformat(days[0]) if len(days) else None


def is_projected(results: Results) -> bool:
    return not results.development.is_empty()


def is_built_up(results: Results) -> bool:
    """Whether there is more to the price than one peril's reported cost."""
    return bool(perils_in(results)) or is_projected(results)


def whole_bridge(results: Results) -> pl.DataFrame:
    """The perils' bridges added up, step by step: that of a policy with every cover."""
    steps = results.bridge.group_by("step", maintain_order=True).agg(
        pl.col("value").sum(), pl.col("is_total", "message").first()
    )
    return steps.with_columns(multiplier=pl.when(~pl.col("is_total")).then(pl.col("value").pct_change() + 1))


def _in_brief(bridge: pl.DataFrame) -> dict[str, float | None]:
    """A bridge's totals, and the main changes between the reported cost and the average price."""
    values = dict(bridge["step", "value"].rows())

    def change(steps: Sequence[str]) -> float | None:
        multiplier = bridge.filter(pl.col("step").is_in(steps))["multiplier"].product()
        return float(multiplier) - 1 if abs(multiplier - 1) > NO_CHANGE else None

    totals = {"reported": REPORTED, "average": AVERAGE_PRICE, "base_rate": BASE_RATE}
    changes = {"development": DEVELOPMENT, "trend": (*TREND, SHOCKS), "shocks": [EXCLUDED, CATASTROPHES]}
    brief = {column: values.get(step) for column, step in totals.items()}
    return brief | {column: change(steps) for column, steps in changes.items()}


def split(results: Results) -> pl.DataFrame:
    """A row for each peril and one for the whole: its share of the premium, and its bridge in brief."""
    own = by_peril(results)
    rows = [
        {"peril": in_words(peril), "share": share, **_in_brief(own[peril].bridge)}
        for peril, share in results.perils["peril", "share"].rows()
    ]
    total = {"peril": TOTAL, "share": 1.0} if rows else {"peril": None, "share": None}
    return pl.DataFrame([*rows, total | _in_brief(whole_bridge(results))])


def models_in_words(models: Iterable[str], results: Results) -> str:
    """Models' names in a sentence. Where several perils have the same measure, it is named once."""
    left, perils, phrases = list(dict.fromkeys(models)), perils_in(results), []
    for measure in Measure:
        sharing = {name: in_words(p) for p in perils if (name := ModelId(p, measure).name) in left}
        if len(sharing) > 1:
            where = "every peril" if len(sharing) == len(perils) else listed([*sharing.values()], _MOST_NAMED)
            phrases.append(f"{in_words(measure)} in {where}")
            left = [model for model in left if model not in sharing]
    # Beside the perils' own pure premiums, the plain one is the whole price.
    alone = [WHOLE if perils and model == Measure.PURE_PREMIUM else in_words(model) for model in left]
    return "; ".join(filter(None, [", ".join(alone), *phrases])).lower()


def _but_for(rows: pl.DataFrame, results: Results) -> str:
    return f", but for {models_in_words(rows['model'], results)}" if rows.height else ""


def development_sentence(results: Results) -> str:
    rows = results.development
    undeveloped = rows.filter(source=UNDEVELOPED)
    if undeveloped.height == rows.height:
        return "Claims are as the source held them, not developed to ultimate."
    valued = spell_day(date.fromisoformat(rows["valued_at"][0]))
    return f"Claims are developed to ultimate from {valued}{_but_for(undeveloped, results)}."


def trend_sentence(results: Results) -> str:
    if (day := priced_for(results)) is None:
        return "No trend is applied."
    untrended = results.trend.filter(source=NONE)
    return f"Rates are trended to an average loss date of {spell_day(day)}{_but_for(untrended, results)}."


def range_sentence(results: Results) -> str:
    """Where the cost at the date that is priced for may lie, if that has been measured."""
    if (rows := price_rows(results.cost_range)).is_empty():
        return ""
    (lower, upper) = rows["lower", "upper"].row(0)
    loads = results.notes.filter(topic="rare_events")["value"]
    load = "" if loads.sum() else ", and the price has no load for one"
    rare = f"One year may lie further out, as would a catastrophe{load}."
    return f"The expected cost then is {lower:.0%} to {upper:.0%} of the price, 19 times in 20. {rare}"


def single_table_sentence(results: Results) -> str:
    """How far the closest single table lies from the sum of the perils, if there are any."""
    errors = dict(results.combined_error["percentile", "error"].rows())
    if not errors:
        return ""
    return (
        f"The closest single table is {errors[5]:+.1%} to {errors[95]:+.1%} from the sum for 90% of the "
        f"exposure, and {errors[0]:+.1%} to {errors[100]:+.1%} at worst."
    )


def price_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of a table that are of the whole price."""
    return rows.filter(model=price_among(rows["model"].unique()))
