"""What the price is made of: its perils, and the steps from reported cost. All is drawn from the tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from datetime import date

import polars as pl

from ratesmith.checks import listed
from ratesmith.config.peril_settings import UNNAMED, model_name
from ratesmith.experience.development import UNDEVELOPED
from ratesmith.experience.measures import Measure, price_among
from ratesmith.publish.wording import in_words, spell_day
from ratesmith.review.bridge import AVERAGE_PRICE, BASE_RATE, REPORTED
from ratesmith.study.perils import tables_of
from ratesmith.study.results import result_table
from ratesmith.study.trending import NONE, TO

Tables = Mapping[str, pl.DataFrame]

WHOLE, TOTAL = "Whole price", "Total"
NO_CHANGE = 1e-9  # a multiplier this near to 1 is 1, but for rounding
_MOST_NAMED = 6  # perils in a sentence; a judgement


def table_of(tables: Tables, name: str) -> pl.DataFrame:
    """The table `name`, in order. It is empty if `tables` lacks it."""
    return tables[name].sort("position") if name in tables else result_table(name)


def perils_in(tables: Tables) -> list[str]:
    return table_of(tables, "perils")["peril"].to_list()


def by_peril(tables: Tables, *names: str) -> dict[str, dict[str, pl.DataFrame]]:
    """Each peril's part of the tables `names`. A book that names none is its own one peril."""
    chosen = {name: table_of(tables, name) for name in names}
    return {peril: tables_of(chosen, peril) for peril in perils_in(tables) or [UNNAMED]}


def priced_for(tables: Tables) -> date | None:
    """The average loss date that the price is for, if it is trended."""
    days = table_of(tables, "trend").filter(pl.col("source") != NONE, period=TO)["loss_date"]
    return date.fromisoformat(days[0]) if len(days) else None


def is_projected(tables: Tables) -> bool:
    return not table_of(tables, "development").is_empty()


def is_built_up(tables: Tables) -> bool:
    """Whether there is more to the price than one peril's reported cost."""
    return bool(perils_in(tables)) or is_projected(tables)


def whole_bridge(tables: Tables) -> pl.DataFrame:
    """The perils' bridges added up, step by step: that of a policy with every cover."""
    steps = (
        table_of(tables, "bridge")
        .group_by("step", maintain_order=True)
        .agg(pl.col("value").sum(), pl.col("is_total", "message").first())
    )
    return steps.with_columns(multiplier=pl.when(~pl.col("is_total")).then(pl.col("value").pct_change() + 1))


def _in_brief(bridge: pl.DataFrame) -> dict[str, float | None]:
    """A bridge's totals, and the two changes that lead from the first to the second."""
    values = dict(bridge["step", "value"].rows())

    def change(kind: str) -> float | None:
        multiplier = bridge.filter(pl.col("step").str.ends_with(kind))["multiplier"].product()
        return float(multiplier) - 1 if abs(multiplier - 1) > NO_CHANGE else None

    totals = {"reported": REPORTED, "average": AVERAGE_PRICE, "base_rate": BASE_RATE}
    changes = {kind: change(kind) for kind in ("development", "trend")}
    return {column: values.get(step) for column, step in totals.items()} | changes


def split(tables: Tables) -> pl.DataFrame:
    """A row for each peril and one for the whole: its share of the premium, and its bridge in brief."""
    own = by_peril(tables, "bridge")
    rows = [
        {"peril": in_words(peril), "share": share, **_in_brief(own[peril]["bridge"])}
        for peril, share in table_of(tables, "perils")["peril", "share"].rows()
    ]
    total = {"peril": TOTAL, "share": 1.0} if rows else {"peril": None, "share": None}
    return pl.DataFrame([*rows, total | _in_brief(whole_bridge(tables))])


SPLIT_COLUMNS = {
    "Peril": "peril",
    "Share": "share:.0%",
    "Reported": "reported:money",
    "Development": "development:+.1%",
    "Trend": "trend:+.1%",
    "Average price": "average:money",
    "Base rate": "base_rate:money",
}


def models_in_words(models: Iterable[str], tables: Tables) -> str:
    """Models' names in a sentence. Where several perils have the same measure, it is named once."""
    left, perils, phrases = list(dict.fromkeys(models)), perils_in(tables), []
    for measure in Measure:
        sharing = [peril for peril in perils if model_name(peril, measure) in left]
        if len(sharing) > 1:
            where = (
                "every peril" if sharing == perils else listed([in_words(p) for p in sharing], _MOST_NAMED)
            )
            phrases.append(f"{in_words(measure)} in {where}")
            left = [model for model in left if model not in {model_name(peril, measure) for peril in sharing}]
    # Beside the perils' own pure premiums, the plain one is the whole price.
    alone = [WHOLE if perils and model == Measure.PURE_PREMIUM else in_words(model) for model in left]
    return "; ".join(filter(None, [", ".join(alone), *phrases])).lower()


def _but_for(rows: pl.DataFrame, tables: Tables) -> str:
    return f", but for {models_in_words(rows['model'], tables)}" * bool(rows.height)


def development_sentence(tables: Tables) -> str:
    rows = table_of(tables, "development")
    undeveloped = rows.filter(source=UNDEVELOPED)
    if undeveloped.height == rows.height:
        return "Claims are as the source held them, not developed to ultimate."
    valued = spell_day(date.fromisoformat(rows["valued_at"][0]))
    return f"Claims are developed to ultimate from {valued}{_but_for(undeveloped, tables)}."


def trend_sentence(tables: Tables) -> str:
    if (day := priced_for(tables)) is None:
        return "No trend is applied."
    untrended = table_of(tables, "trend").filter(source=NONE)
    return f"Rates are trended to an average loss date of {spell_day(day)}{_but_for(untrended, tables)}."


def single_table_sentence(tables: Tables) -> str:
    """How far the closest single table lies from the sum of the perils, if there are any."""
    errors = dict(table_of(tables, "combined_error")["percentile", "error"].rows())
    if not errors:
        return ""
    return (
        f"The closest single table is {errors[5]:+.1%} to {errors[95]:+.1%} from the sum for 90% of the "
        f"exposure, and {errors[0]:+.1%} to {errors[100]:+.1%} at worst."
    )


def price_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of a table that are of the whole price."""
    return rows.filter(model=price_among(rows["model"].unique()))
