"""One policy's price, step by step: from each base rate, through each table, to its premium."""

from __future__ import annotations

from textwrap import indent
from typing import Any

import numpy as np
import polars as pl

from ratesmith.data.book.levels import MISSING
from ratesmith.data.book.rows import CHARGED
from ratesmith.model_id import PREMIUM, RENEWAL_PREMIUM
from ratesmith.price.frame import BASE
from ratesmith.price.premium.formula import CAP, CEILING, COLLAR, LOADS, RatingPlan, sizes
from ratesmith.publish.wording import text_table
from ratesmith.results import columns

AMOUNT_COLUMNS = {"Amount": "amount:+,.2f", "So far": "running_total:money"}


def trace(plan: RatingPlan, row: pl.DataFrame) -> pl.DataFrame:
    """For one row of derived and typed factors. With nothing CHARGED, it ends at the new-business price."""
    price, steps, cost = plan.price, list[tuple[Any, ...]](), 0.0
    for model in price.summed or [price.single]:
        rating = price.ratings[model]
        steps.append((model, BASE, None, None, None, rating.base_rate))
        so_far = rating.base_rate
        for table in rating.tables:
            values = " x ".join(row[name].cast(pl.String)[0] or MISSING for name in table.factors)
            levels = " x ".join(axis.labels[axis.locate(row[axis.factor])[0]] for axis in table.axes)
            relativity = float(table.look_up(row)[0])
            steps.append(
                (model, " x ".join(table.factors), values, levels, relativity, so_far * (relativity - 1))
            )
            so_far *= relativity
        cost += so_far
    if formula := plan.formula:
        charged, before = row[CHARGED].to_numpy()[0] if CHARGED in row.columns else np.nan, cost
        for step, after in formula.steps(np.array(cost), charged, sizes(row)[0]).items():
            if np.isnan(after):
                continue
            value = formula.constants[step]
            model = RENEWAL_PREMIUM if step in (CAP, COLLAR, CEILING) else PREMIUM
            level = f"pays {charged:,.2f} now" if step in (CAP, COLLAR) else None
            multiplier = value if step == LOADS else None
            steps.append((model, step, f"{value:.6g}", level, multiplier, float(after) - before))
            before = float(after)
    lines = pl.DataFrame(steps, columns("model feature value level", "relativity amount"), orient="row")
    return lines.with_columns(running_total=pl.col("amount").cum_sum())


def trace_text(steps: pl.DataFrame) -> str:
    """One policy's trace, as a table."""
    columns = {"Model": "model", "Step": "feature", "Value": "value", "Level": "level"}
    return indent(text_table(steps, columns | {"Times": "relativity:.4f", **AMOUNT_COLUMNS}), "  ")
