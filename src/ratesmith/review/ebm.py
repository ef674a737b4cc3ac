"""The challenger: an Explainable Boosting Machine, whose shape functions are factor tables already."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from importlib.util import find_spec

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.experience import POISSON, Experience, thinned
from ratesmith.data.book.levels import Bands, Categories, Levels, parent_positions
from ratesmith.errors import ConfigError
from ratesmith.price.assemble import balanced
from ratesmith.price.table import FactorTable, Rating

MAX_BINS, MAX_PAIR_BINS = 64, 16  # so that its tables are about as large as the tariff's


def require_interpret() -> None:
    if find_spec("interpret") is None:
        raise ConfigError(
            "review.ebm needs the interpret package. Install ratesmith's `ebm` extra, or remove the key."
        )


def _axis(levels: Levels, bins: np.ndarray | dict[str, int]) -> tuple[Levels, list[int]]:
    """An axis of a shape function, and each level's bin. The EBM's first bin is missing, its last unseen."""
    if isinstance(bins, dict):
        return levels, [*(bins.get(str(i), -1) for i in range(levels.missing)), 0, -1]
    return Bands(levels.factor, tuple(map(float, bins))), [*range(1, len(bins) + 2), 0]


def fit_ebm(data: Experience, levels: Mapping[str, Levels], config: Config) -> Rating:
    """The EBM's own tables, on the categories and base levels of `levels` and on its own bands."""
    from interpret.glassbox import ExplainableBoostingRegressor

    def column(axis: Levels, values: pl.Series) -> np.ndarray:
        if isinstance(axis, Categories):
            return np.array([*map(str, range(axis.missing)), None, None], object)[axis.locate(values)]
        return values.to_numpy().astype(object)

    sample, axes = thinned(data, config.seed, "ebm"), list(levels.values())
    model = ExplainableBoostingRegressor(
        feature_types=["nominal" if isinstance(axis, Categories) else "continuous" for axis in axes],
        objective="poisson_deviance" if data.family == POISSON else "gamma_deviance",
        interactions=config.tariff.most_pairs if len(axes) > 1 else 0,
        max_bins=MAX_BINS,
        max_interaction_bins=MAX_PAIR_BINS,
        outer_bags=2,
        n_jobs=1,
        random_state=config.seed,
    )
    inputs = np.column_stack([column(axis, sample.rows[axis.factor]) for axis in axes])
    with warnings.catch_warnings():  # about how its own charts show missing values
        warnings.simplefilter("ignore", UserWarning)
        model.fit(inputs, sample.actual / sample.weight, sample_weight=sample.weight)

    tables = []
    for features, scores in zip(model.term_features_, model.term_scores_, strict=True):
        found = [_axis(axes[i], model.bins_[i][: len(features)][-1]) for i in features]
        term, log = tuple(axis for axis, _ in found), scores[np.ix_(*(bins for _, bins in found))]
        if len(term) == 1:
            ours = axes[features[0]]
            term = (term[0].with_base(parent_positions(ours, term[0])[ours.base]),)
            log = log - log[term[0].base]
        tables.append(FactorTable(term, np.exp(log)))
    return balanced(Rating(1.0, tuple(tables)), data)
