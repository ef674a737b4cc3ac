"""Set the premium on today's book, and give the indication. It takes three passes over the book."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import polars as pl

from ratesmith.checks import Check, CheckResult, Stage, enforce
from ratesmith.config.premium import Premium
from ratesmith.data.book.passes import Aggregation, View
from ratesmith.data.book.periods import Periods
from ratesmith.data.book.rows import Book, Sums
from ratesmith.data.book.sample import book_in_periods
from ratesmith.model_id import PREMIUM, Measure, ModelId
from ratesmith.price.premium.believable import rates_check
from ratesmith.price.premium.current_rates import CurrentRates
from ratesmith.price.premium.formula import Formula
from ratesmith.price.premium.impact import changes_table, filing_figures, impact_sums
from ratesmith.price.premium.indication import indication_table
from ratesmith.price.premium.level import Level
from ratesmith.price.premium.segments import cost_sums, segment_table, with_costs
from ratesmith.price.premium.today import Today
from ratesmith.price.price import Price
from ratesmith.results import Results

PREMIUM_PROFIT = Check(
    "premium_profit", "Does the selected premium make a loss that was not planned?", stage=Stage.PRICE
)


def _priced(rows: pl.DataFrame, price: Price, current: CurrentRates) -> pl.DataFrame:
    return with_costs(current.added_to(rows), price)


def make_up(total: Mapping[str, Any], settings: Premium) -> dict[str, float]:
    """Where the premium of today's book goes. The profit is what is left."""
    parts = {
        "cost": total["cost"],
        "claims_handling": total["cost"] * settings.claims_handling,
        "reinsurance": total["exposure"] * settings.reinsurance,
        "fixed_expense": settings.fixed_expenses(total["exposure"], total["policy_years"]),
        "variable_expense": total["premium"] * settings.variable_expense,
    }
    return parts | {"profit": total["premium"] - sum(parts.values())}


def profit_check(profit: float, settings: Premium) -> CheckResult:
    """A flag for a selection that makes a loss, beyond any that was planned. `profit` is a share."""
    least = min(settings.profit, 0.0)
    passed = profit >= least - 1e-6
    message = f"Today's book would leave a profit of {profit:.1%}, against a target of {settings.profit:.1%}."
    advice = "" if passed else " Select a rise, ease any cap on renewals, or accept the loss."
    return PREMIUM_PROFIT.result(PREMIUM, passed, profit, least, message + advice)


def set_premium(
    price: Price,
    book: Book,
    finding_today: Aggregation[Today],
    training: Periods,
    current: CurrentRates,
    reviewed: Results,
    trend: float,
) -> Results:
    """The premium's tables. A failed gate raises GateError.

    `book` is as it was prepared, and not restated. `reviewed` has the price's adequacy and range, and `trend`
    is a year's change in its cost.
    """
    settings, selection = current.settings, current.selection
    priced = partial(_priced, price=price, current=current)
    earned = View(book_in_periods(book, training), priced)
    aggregations: list[Aggregation[Any]] = [
        finding_today,
        Aggregation.of(earned, partial(cost_sums, price=price), Sums),
    ]
    today, past = Aggregation.all(aggregations).compute()

    customers = View(View(book, today.rows), priced)
    if not (solved := Level.solve(customers, settings, selection.change)):
        raise today.nobody()

    formula, unlimited = Formula.of(settings, solved.value), Formula.of(settings, solved.unlimited)
    sums = customers.total(partial(impact_sums, price=price, formula=formula, unlimited=unlimited))
    now, then = segment_table(sums, price), segment_table(past, price)
    # Where claims are not counted, adequacy counts the rows that have a cost. Each may hold any number.
    uncounted = [
        ModelId(p, Measure.PURE_PREMIUM).name
        for p, t in price.tariffs.items()
        if Measure.FREQUENCY not in t.ratings
    ]
    is_counted = ~pl.col("model").is_in([*uncounted, Measure.PURE_PREMIUM.value]) if uncounted else True
    adequacy = reviewed.adequacy.with_columns(claim_count=pl.when(is_counted).then("claim_count"))
    indication = indication_table(now, then, adequacy, reviewed.cost_range, settings, trend)
    total = now.row(0, named=True)
    parts = make_up(total, settings)
    # Today's rates come first, as a slip in them also makes a selection unreachable.
    enforce(checks := rates_check(indication.row(0, named=True), current))
    enforce(checks := checks + solved.checks())
    checks.append(profit_check(parts["profit"] / total["premium"], settings))
    row = total | asdict(formula) | parts | filing_figures(sums)
    row |= {"book": today.label, "current_rates": current.method}
    row |= {"level": solved.value, "indicated": solved.indicated}
    row |= {"rates_file": current.rates_file, "is_held": selection.is_held}
    row["baseline"] = total["current"] and total["current"] / selection.made
    return Results(
        checks,
        premium=pl.DataFrame([row]),
        indication=indication,
        premium_changes=changes_table(sums),
        rate_history=selection.history(solved.indicated / solved.current - 1),
    )
