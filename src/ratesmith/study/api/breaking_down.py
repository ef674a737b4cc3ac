"""Split one policy's price among its factors, in money (Matthews and Hartman, arXiv 2106.08990)."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.data_levels import middle_values, with_values
from ratesmith.data.book.peril_views import NOT_COVERED
from ratesmith.data.book.rows import EXPOSURE, LocalBook
from ratesmith.data.prepare.columns import absent_columns
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.errors import ConfigError, DataError
from ratesmith.gbm.explained import Explained
from ratesmith.gbm.extraction import explainers_for
from ratesmith.gbm.fitted import FittedModels
from ratesmith.gbm.state import ShapState
from ratesmith.model_id import REFER, cover_factor
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.publish.trace import trace
from ratesmith.study.api.rating_files import quote, rating_plan_of, scope_of
from ratesmith.study.study import Study

BOOK_MEAN = "(book mean)"


def in_own_units(log_shap: np.ndarray, log_expected: float) -> tuple[np.ndarray, float]:
    """Contributions that add up from exp(expected value) to the prediction, in proportion to the logs."""
    base, total = np.exp(log_expected), log_shap.sum()
    return log_shap * base * (np.expm1(total) / total if total else 1.0), float(base)


def mshap(
    first: np.ndarray, first_base: float, second: np.ndarray, second_base: float, mean: float
) -> np.ndarray:
    """Contributions that add up from `mean`, the book's mean product, to the product of two predictions.

    Each cross term is shared equally by its two factors. What is left, the gap between the product of the
    bases and the mean of the products, is shared in proportion to the contributions' absolute sizes.

    >>> mshap(np.array([1.0, 0]), 2, np.array([0, 4.0]), 10, mean=20).tolist()
    [12.0, 10.0]
    """
    shares = first * (second_base + second.sum() / 2) + second * (first_base + first.sum() / 2)
    sizes = np.abs(shares) if shares.any() else np.ones(len(shares))
    return shares + (first_base * second_base - mean) * sizes / sizes.sum()


def _trained(result: Study | str | Path, peril: str) -> tuple[FittedModels, ShapState]:
    if isinstance(result, Study):
        return result.parts[peril].models, result.parts[peril].shap_state
    folder = Path(result)
    return FittedModels.load(folder / "models" / peril), ShapState.load(folder / "shap_state" / peril)


def _policy_row(policy: Mapping[str, Any], config: Config, book: pl.DataFrame) -> pl.DataFrame:
    """A control that the policy does not give takes the book's middle value."""
    given = pl.DataFrame([dict(policy)])
    unknown = [name for name in config.controls if absent_columns([name], config.derived, given.columns)]
    row = prepare_factors(given, config, [n for n in (*config.factors, *config.covers) if n not in unknown])
    return with_values(row, middle_values(book, unknown))


def _amounts(row: pl.DataFrame, models: FittedModels, state: ShapState, config: Config) -> dict[str, float]:
    """One peril's mean over its book, then each of its factors' parts."""
    book = state.explained.rows
    explainers = explainers_for(models.risk, config.explain.shap, book, LocalBook(book))
    parts = Explained.of(row, explainers, models.peril).explanations.values()
    log_rate = sum(explanation.log_rate for explanation in state.explained.explanations.values())
    mean = float(np.average(np.exp(log_rate), weights=book[EXPOSURE]))
    (counts, base_count), *others = (in_own_units(part.shap[0], part.expected) for part in parts)
    # One model of the whole cost needs no other.
    costs, base_cost = others[0] if others else (0 * counts, 1.0)
    amounts = mshap(counts, base_count, costs, base_cost, mean)
    return {BOOK_MEAN: mean, **dict(zip(state.explained.factors, amounts, strict=True))}


def breakdown(
    result: Study | str | Path,
    policy: Mapping[str, Any],
    *,
    of: Literal["gbm", "tariff", "premium"] | None = None,
) -> pl.DataFrame:
    """Split one policy's price among its factors, in money.

    Of the `tariff`, it is exact: each peril's base rate, then each table's level, relativity and `amount`.
    The last `running_total` is what `score` gives. Of the `premium`, it goes on through the expenses and
    limits. A policy that `score` would refer raises DataError.

    Of the `gbm`, it is the GBMs' pure premium before loadings, which is not what is exported: the book's
    mean, then each factor's part (mSHAP). With perils, `amount` is the sum of their columns `<peril>_amount`.
    The row of a cover that the policy lacks takes that peril's mean off again.

    Args:
        result: a Study, or the folder that `fit` wrote. For the tariff, a job's export will do.
        policy: the policy's value in each of the book's columns that a factor or a cover needs.
        of: whose price to split. By default it is what is charged: the premium, or with none the tariff.
    """
    if of not in (None, "gbm", "tariff", "premium"):
        raise ConfigError(f"A breakdown cannot be of {of!r}. Ask for 'tariff', 'premium' or 'gbm'.")
    plan, config = rating_plan_of(result)
    if of == "premium" and not plan.formula:
        raise ConfigError("This result has no premium. Add `premium` to its config, and amend it.")
    if of != "gbm":
        if of == "tariff":
            plan, config = RatingPlan(plan.price), config.changed(premium=None)
        scope, row = scope_of(result, plan.price, config), pl.DataFrame([dict(policy)])
        factors, rates, _ = quote(plan, scope, config, row, refer=True)
        if why := rates[REFER][0]:
            raise DataError(f"This policy is referred ({why}), so has no price to split. Check its values.")
        return trace(plan, factors)
    if not config.has_costs:
        raise ConfigError("A breakdown in money needs a severity model. Set columns.incurred, and fit again.")
    features, by_peril = [BOOK_MEAN, *config.factors, *config.covers], {}
    for peril in config.peril_names:
        models, state = _trained(result, peril)
        row = _policy_row(policy, config, state.explained.rows)
        amounts, cover = _amounts(row, models, state, config), cover_factor(peril)
        if cover in config.covers and row[cover][0] == NOT_COVERED:
            amounts = {BOOK_MEAN: amounts[BOOK_MEAN], cover: -amounts[BOOK_MEAN]}
        by_peril[f"{peril}_amount"] = [float(amounts.get(feature, 0)) for feature in features]
    values = [None, *(row[name].cast(pl.String)[0] for name in features[1:])]
    table = pl.DataFrame(
        {"feature": features, "value": values, "amount": np.sum([*by_peril.values()], axis=0)}
    )
    table = table.with_columns(running_total=pl.col("amount").cum_sum())
    return table.hstack(pl.DataFrame(by_peril)) if config.perils else table
