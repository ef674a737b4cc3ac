"""Explain one policy's price."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ratesmith.book.columns import absent_columns
from ratesmith.book.grid import middle_values, with_values
from ratesmith.book.perils import NOT_COVERED
from ratesmith.book.prepare import prepare_factors
from ratesmith.book.rows import EXPOSURE, LocalBook
from ratesmith.config import Config
from ratesmith.config.peril_settings import cover_factor
from ratesmith.config.perils import peril_names
from ratesmith.errors import ConfigError
from ratesmith.explain.explained import Explained
from ratesmith.explain.extraction import explainers_for
from ratesmith.explain.mshap import in_own_units, mshap
from ratesmith.explain.state import ShapState
from ratesmith.models.fitted import FittedModels
from ratesmith.publish.folder import read_tariff
from ratesmith.study.results import Study

BOOK_MEAN = "(book mean)"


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
    (counts, base_count), (costs, base_cost) = (in_own_units(part.shap[0], part.expected) for part in parts)
    amounts = mshap(counts, base_count, costs, base_cost, mean)
    return {BOOK_MEAN: mean, **dict(zip(state.explained.factors, amounts, strict=True))}


def breakdown(result: Study | str | Path, policy: Mapping[str, Any]) -> pl.DataFrame:
    """One policy's GBM pure premium before loadings: the book's mean, then each factor's part (mSHAP).

    With perils, `amount` is the sum of their columns `<peril>_amount`. The row of a cover that the policy
    lacks takes that peril's mean off again.

    Args:
        result: a Study, or the folder that `fit` wrote.
        policy: the policy's value in each of the book's columns that a factor or a cover needs.
    """
    config = result.config if isinstance(result, Study) else read_tariff(result)[1]
    if not config.has_costs:
        raise ConfigError("A breakdown in money needs a severity model. Set columns.incurred, and fit again.")
    features, by_peril = [BOOK_MEAN, *config.factors, *config.covers], {}
    for peril in peril_names(config):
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
