"""What a refresh found about the live price, as text for a terminal or a chat message."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from ratesmith.experience.measures import price_among
from ratesmith.publish.text import section, text_table
from ratesmith.publish.wording import counted, spell_cell
from ratesmith.review.adequacy import ALL

_MOST_PERIODS, _MOST_ALERTS = 12, 10  # judgements of what fits a screen
_UNDATED = "With no periods, new claims cannot be told from old. Set columns.period, or the terms' dates."
_IMMATURE = "Claims are still to come in an immature period, so a ratio below 1 is no good news."


def describe(alert: Mapping[str, Any]) -> str:
    """One row of `refresh_alerts`, as a phrase."""
    is_whole = alert["feature"] == ALL
    who = "the whole book" if is_whole else f"{alert['feature']} {alert['level']}"
    what = " ".join([*[alert["peril"]] * (alert["peril"] != ALL), alert["measure"].replace("_", " ")])
    return (
        f"{who}: {what} is {abs(alert['ratio'] - 1):.0%} {alert['direction']} than priced"
        f"{'' if is_whole else ', beside the rest of the book,'} in {alert['periods']} "
        f"({alert['claim_count']:,.0f} claims)"
    )


def _spelled(rows: pl.DataFrame, columns: Mapping[str, tuple[str, str]]) -> str:
    """A table of `columns`, each of which is a heading with its source and format."""
    shown = {head: [spell_cell(v, spec) for v in rows[name]] for head, (name, spec) in columns.items()}
    return text_table(pl.DataFrame(shown))


def _totals(experience: pl.DataFrame, ranking: pl.DataFrame) -> str:
    """The whole price in its newest periods, then each peril over all of them."""
    totals, keys = experience.filter(feature=ALL), ["peril", "period"]
    price = price_among(totals["measure"])
    counts = totals.filter(measure="frequency").select(
        *keys, count_ratio="actual_to_expected", claims="expected"
    )
    rows = (
        totals.filter(pl.col("measure") == price, (pl.col("peril") == ALL) | (pl.col("period") == ALL))
        .join(counts, on=keys, maintain_order="left")
        .join(
            ranking.filter(measure=price).select(*keys, "gini", "training_gini"),
            keys,
            "left",
            maintain_order="left",
        )
        .filter(pl.int_range(pl.len()).reverse().over("peril") <= _MOST_PERIODS)
        .with_columns(
            period=pl.when("is_later_part", pl.col("period") != ALL)
            .then(pl.col("period") + ", later part")
            .otherwise("period"),
            interval=pl.format("{} to {}", pl.col("lower_ci").round(2), pl.col("upper_ci").round(2)),
        )
    )
    columns = {"Peril": ("peril", "")} if rows["peril"].n_unique() > 1 else {}
    columns |= {"Period": ("period", ""), "Claims are": ("maturity", ""), "Claims": ("claim_count", ",.0f")}
    columns |= {"Expected": ("claims", ",.0f"), "A/E": ("count_ratio", ".2f")}
    if price != "frequency":
        columns |= {
            "Cost": ("actual", ",.0f"),
            "Premium": ("expected", ",.0f"),
            "Cost A/E": ("actual_to_expected", ".2f"),
        }
    columns |= {
        "95% interval": ("interval", ""),
        "Gini": ("gini", ".3f"),
        "In training": ("training_gini", ".3f"),
    }
    notes = [_IMMATURE] * ("immature" in rows["maturity"])
    notes += ["A/E takes developed claims to their ultimate number and cost."] * (
        "developed" in rows["maturity"]
    )
    return "\n".join([_spelled(rows, columns), *notes])


def alerts_text(alerts: pl.DataFrame) -> str:
    """The strongest alerts, with the new ones first."""
    shown = alerts.sort("is_new", descending=True, maintain_order=True).head(_MOST_ALERTS).to_dicts()
    rows = [("new" if alert["is_new"] else "standing", describe(alert)) for alert in shown]
    lines = text_table(pl.DataFrame(rows, ["state", "alert"], orient="row")).splitlines()[1:]
    more = alerts.height - len(shown)
    return "\n".join([*lines, *[f"and {counted(more, 'other')}"] * bool(more)])


def monitoring_text(tables: Mapping[str, pl.DataFrame], has_periods: bool) -> str:
    """From the tables `experience`, `ranking` and `alerts`."""
    title = "Actual against expected, on experience that the tariff has not seen"
    if tables["experience"].is_empty():
        return section(title, "There is none yet." if has_periods else _UNDATED)
    alerts = tables["alerts"]
    found = (
        alerts_text(alerts)
        if alerts.height
        else "None: no segment has left its price by more than noise explains."
    )
    return "\n\n".join(
        [section(title, _totals(tables["experience"], tables["ranking"])), section("Alerts", found)]
    )
