"""The steps from the pure premium to the premium, as each exported file states them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.engine import RADAR_COLUMNS
from ratesmith.data.book.rows import CHARGED, SIZE
from ratesmith.model_id import PREMIUM, RENEWAL_PREMIUM
from ratesmith.price.premium.formula import (
    CAP,
    CEILING,
    COLLAR,
    FEE,
    LOADS,
    MINIMUM,
    POLICY_FEE,
    POLICY_MINIMUM,
    RULES,
    Formula,
    RatingPlan,
)

RADAR_FILE = f"radar/{PREMIUM}.csv"
# Each step in the terms that SQL and Excel share. MIN and MAX stand for the lesser and the greater of two.
EXPRESSIONS = {
    LOADS: "{before} * {value}",
    POLICY_FEE: "{before} + {value} / {size}",
    FEE: "{before} + {value}",
    POLICY_MINIMUM: "MAX({before}, {value} / {size})",
    MINIMUM: "MAX({before}, {value})",
    CAP: "MIN({before}, {charged} * (1 + {value}))",
    COLLAR: "MAX({before}, {charged} * (1 - {value}))",
    CEILING: "MIN({before}, {new} * {value})",
}
_SIZES = (1.0, 50.0)
_PAYS_NOW = (1.0, 0.5, 2.0)  # times the premium: enough for made-up risks to meet every limit


def stated(plan: RatingPlan, config: Config) -> dict[str, Any]:
    """What the manifest says of the premium. Nothing, if there is none."""
    if not (formula := plan.formula):
        return {}
    steps = [{"step": step, "value": value, "rule": RULES[step]} for step, value in formula.constants.items()]
    return {
        PREMIUM: {
            "steps": steps,
            "pays_now": config.renews_from,
            "size": config.sizes_from,
            "gives": plan.premiums,
            "file": RADAR_FILE,
        }
    }


def formula_in(manifest: dict[str, Any]) -> Formula | None:
    return Formula.read({each["step"]: each["value"] for each in manifest.get(PREMIUM, {}).get("steps", ())})


def constant_rows(formula: Formula) -> pl.DataFrame:
    """The constants as one more table for the engine, in order and unrounded."""
    rows = [(PREMIUM, step, float(value)) for step, value in formula.constants.items()]
    return pl.DataFrame(rows, list(RADAR_COLUMNS), orient="row")


def read_constants(folder: Path) -> Formula | None:
    rows = pl.read_csv((folder / RADAR_FILE).read_bytes(), infer_schema=False)
    return Formula.read({step: float(value) for _, step, value in rows.rows()})


def with_made_up_charges(risks: pl.DataFrame, plan: RatingPlan) -> pl.DataFrame:
    """`risks` with what each pays now, if that limits its renewal, and with a size if it needs one."""
    if plan.formula and plan.formula.is_per_policy:
        risks = risks.with_columns(pl.Series(SIZE, np.resize(_SIZES, risks.height)))
    if not plan.renews:
        return risks
    charged = plan.rate(risks)[PREMIUM].to_numpy() * np.resize(_PAYS_NOW, risks.height)
    return risks.with_columns(pl.Series(CHARGED, np.where(charged > 0, charged, 1.0)).round_sig_figs(5))


def in_sql(
    formula: Formula, cost: str, charged: str, size: str, literal: Callable[[float], str]
) -> dict[str, str]:
    """SQL for each premium, from SQL for the pure premium, what the policy pays now, and its exposure."""
    so_far, new = f"({cost})", ""
    for step, value in formula.constants.items():
        expression = EXPRESSIONS[step].replace("MIN", "LEAST").replace("MAX", "GREATEST")
        so_far = expression.format(before=so_far, value=literal(value), charged=charged, size=size, new=new)
        new = so_far if step == MINIMUM else new
    renewal = {RENEWAL_PREMIUM: f"CASE WHEN {charged} > 0 THEN {so_far} END"} if formula.renews else {}
    return {PREMIUM: new, **renewal}
