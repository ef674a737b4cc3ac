"""What a refresh found about the live price, as text for a terminal or a chat message."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from ratesmith.checks import ALL
from ratesmith.model_id import Measure, price_among
from ratesmith.publish.wording import counted, section, spell_cell, text_table
from ratesmith.review.monitoring.cohorts import DEVELOPED, IMMATURE

_MOST_PERIODS, _MOST_ALERTS = 12, 10  # judgements of what fits a screen
_UNDATED = "With no periods, new claims cannot be told from old. Set columns.period, or the terms' dates."
_NOTES = {
    IMMATURE: "Claims are still to come in an immature period, so a ratio below 1 is no good news.",
    DEVELOPED: "Developed claims are shown at their ultimate number and cost.",
}


def describe(alert: Mapping[str, Any]) -> str:
    """One row of `refresh_alerts`, as a phrase."""
    is_whole = alert["feature"] == ALL
    who = "the whole book" if is_whole else f"{alert['feature']} {alert['level']}"
    peril = "" if alert["peril"] == ALL else f"{alert['peril']} "
    what = peril + alert["measure"].replace("_", " ")
    what += " (with large claims limited)" if alert["measure"] == Measure.SEVERITY else ""
    return (
        f"{who}: {what} is {abs(alert['ratio'] - 1):.0%} {alert['direction']} than priced"
        f"{'' if is_whole else ', beside the rest of the book,'} in {alert['periods']} "
        f"({alert['claim_count']:,.0f} claims)"
    )


def _line(totals: pl.DataFrame, ranking: pl.DataFrame) -> dict[str, str]:
    """The row for one peril and period, from its `totals` and its `ranking` in each measure."""
    by_measure = {row["measure"]: row for row in totals.to_dicts()}
    name = price_among(by_measure)
    counts, price = by_measure.get(Measure.FREQUENCY), by_measure[name]
    ranks = ranking.filter(measure=name, peril=price["peril"], period=price["period"]).row(0, named=True)

    def amounts(row: Mapping[str, Any], *headings: str) -> dict[str, str]:
        values = row["actual"] * (row["development"] or 1), row["expected"], row["actual_to_expected"]
        return dict(zip(headings, map(spell_cell, values, (",.0f", ",.0f", ".2f")), strict=True))

    period = price["period"] + (", later part" if price["is_later_part"] and price["period"] != ALL else "")
    line = {"Peril": price["peril"], "Period": period, "Maturity": price["maturity"]}
    if counts:
        line |= amounts(counts, "Claims", "Expected", "A/E")
    if price is not counts:
        line |= amounts(price, "Cost", "Priced" if price["premium"] else "Premium", "Cost A/E")
    line["95% interval"] = " to ".join(spell_cell(price[end], ".2f") for end in ("lower_ci", "upper_ci"))
    if price["premium"]:
        line["Loss ratio"] = spell_cell(price["loss_ratio"], ".1%")
        line["Plan"] = spell_cell(price["planned_loss_ratio"], ".1%")
    line["Gini"] = spell_cell(ranks["gini"], ".3f")
    line["In training"] = spell_cell(ranks["training_gini"], ".3f")
    return line


def _totals(experience: pl.DataFrame, ranking: pl.DataFrame) -> str:
    """The whole price in its newest periods and in them all, then each peril in them all."""
    totals = experience.filter(feature=ALL)
    *periods, _ = totals.filter(peril=ALL)["period"].unique(maintain_order=True)
    whole = periods[-_MOST_PERIODS:] + ([ALL] if len(periods) > 1 else [])
    shown = pl.when(peril=ALL).then(pl.col("period").is_in(whole)).otherwise(pl.col("period") == ALL)
    rows = pl.DataFrame(
        [_line(part, ranking) for part in totals.filter(shown).partition_by("peril", "period")]
    )
    notes = [note for maturity, note in _NOTES.items() if maturity in rows["Maturity"]]
    return "\n".join([text_table(rows.drop("Peril") if rows["Peril"].n_unique() == 1 else rows), *notes])


def _alerts(alerts: pl.DataFrame) -> str:
    """The strongest alerts, with the new ones first."""
    if alerts.is_empty():
        return "None: no segment has left its price by more than noise explains."
    shown = alerts.sort("is_new", descending=True, maintain_order=True).head(_MOST_ALERTS).to_dicts()
    rows = [("new" if alert["is_new"] else "standing", describe(alert)) for alert in shown]
    lines = text_table(pl.DataFrame(rows, ["state", "alert"], orient="row")).splitlines()[1:]
    more = alerts.height - len(shown)
    return "\n".join([*lines, *([f"and {counted(more, 'other')}"] if more else [])])


def monitoring_text(tables: Mapping[str, pl.DataFrame], has_periods: bool) -> str:
    """From the tables `experience`, `ranking` and `alerts`."""
    title = "Actual against expected, on experience that the tariff has not seen"
    if tables["experience"].is_empty():
        return section(title, "There is none yet." if has_periods else _UNDATED)
    totals = section(title, _totals(tables["experience"], tables["ranking"]))
    return "\n\n".join([totals, section("Alerts", _alerts(tables["alerts"]))])
