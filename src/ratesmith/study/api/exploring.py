"""Look at a book before any GBM: one-ways, and a GLM."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.config import Config, load_config
from ratesmith.data.book.data_levels import plain_levels
from ratesmith.data.book.experience import TWEEDIE, Family
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.data.book.lookalikes import warn_of_lookalikes
from ratesmith.data.book.peril_views import peril_rows
from ratesmith.data.book.rows import UNVALUED, LocalBook
from ratesmith.data.book.targets import Peril
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.data.prepare.shortfalls import warn_of_shortfalls
from ratesmith.errors import ConfigError, DataError, in_peril
from ratesmith.glm import plain as glms
from ratesmith.model_id import Measure, ModelId
from ratesmith.price.levels import settle_levels
from ratesmith.price.table import Rating
from ratesmith.projection.unknown_amounts import average_cost, with_average_costs
from ratesmith.review import one_ways as tables
from ratesmith.review.benchmark import glm_table
from ratesmith.review.candidates import Candidates
from ratesmith.review.peril_results import named
from ratesmith.review.scorecard import CONSTANT
from ratesmith.study.api.sources import Settings, Source, prepared

MAX_GLM_LEVELS = 5000  # the solver's matrix then takes 200 MB


def _rows(data: Source, config: Config, claims: Source | None) -> pl.DataFrame:
    book = prepared(data, config, claims)
    warn_of_shortfalls(book.reconciliation, config)
    warn_of_lookalikes(book.rows, config.rated_factors)
    return book.rows


def _peril(book: pl.DataFrame, whole: Config, name: str) -> tuple[pl.DataFrame, Peril, dict[str, Levels]]:
    """One peril's rows, and the levels of its factors."""
    rows, config = peril_rows(book, whole, name), whole.for_peril(name)
    if UNVALUED in rows.columns:
        rows = with_average_costs(rows, average_cost(rows, config))
    peril = Peril.of(rows, config)
    if not all(target.experience(rows).claims.any() for target in peril.targets):
        raise DataError(
            "The book has no claims, or none with a cost. Check columns.claim_count and columns.incurred."
        )
    bands = {
        name: plain_levels(rows, name, factor) for name, factor in config.factors.items() if factor.numeric
    }
    return rows, peril, settle_levels(rows, config, bands, {})


def one_ways(data: Source, config: Settings, *, claims: Source | None = None) -> pl.DataFrame:
    """Each level's experience against the book's average, with no model, as `review.one_ways` asks.

    A numeric factor with no `bands` is cut into about ten, of equal exposure.

    Args:
        data: the policies, as a Polars or pandas frame, or the path of a file.
        config: a config, a mapping of its settings, or the path of its YAML file.
        claims: a table of the claims, if they are listed apart from the policies.
    """
    config = load_config(config)
    book, found = _rows(data, config, claims), []
    for name in config.peril_names:
        with in_peril(name):
            rows, peril, levels = _peril(book, config, name)
        averages = {t.name: {CONSTANT: Rating(t.experience(rows).rate, ()).rate} for t in peril.targets}
        candidates = Candidates(peril.loaded(rows), averages)
        table = tables.one_ways(LocalBook(rows), candidates, levels, config.review.one_ways).compute()
        found.append(named(table, name))
    return pl.concat(found)


@dataclass(frozen=True, eq=False)
class GlmFit:
    """A fitted GLM. `deviance` is the total over the rows, and `slopes` are per unit on the log scale.

    `fitted_by` is "statsmodels", or "ratesmith" if the design is too large for it or it did not converge.
    """

    relativities: pl.DataFrame
    slopes: dict[str, float]
    deviance: float
    parameters: int
    dispersion: float
    fitted_by: str
    _glm: glms.Glm
    _config: Config

    def predict(self, rows: pl.DataFrame) -> np.ndarray:
        """The rate of each row, with any controls at their values in it."""
        return self._glm.predict(prepare_factors(rows, self._config, self._config.factors))


def fit_glm(
    data: Source,
    config: Settings,
    *,
    claims: Source | None = None,
    model: str = Measure.FREQUENCY.value,
    linear: Collection[str] = (),
    power: float = TWEEDIE.power,
) -> GlmFit:
    """Fit the unpenalised benchmark GLM to every row.

    Args:
        data: the policies, as a Polars or pandas frame, or the path of a file.
        config: a config, a mapping of its settings, or the path of its YAML file.
        claims: a table of the claims, if they are listed apart from the policies.
        model: "frequency" (Poisson), "severity" (Gamma) or "pure_premium" (Tweedie). With perils, put
            one's name before it, as in "glass_frequency".
        linear: numeric factors that are to have one slope, and no bands.
        power: the Tweedie's variance power, between 1 and 2.
    """
    config = load_config(config)
    measures = list(Measure) if config.has_costs else [Measure.FREQUENCY]
    known = {ModelId(name, m).name: (name, m) for name in config.peril_names for m in measures}
    if model not in known or not 1 < power < 2:
        raise ConfigError(f"Give a model from {', '.join(known)}, and a power between 1 and 2.")
    owner, measure = known[model]
    rows, peril, levels = _peril(_rows(data, config, claims), config, owner)
    if measure not in (target.measure for target in peril.reported):
        raise ConfigError(f"With no claim counts there is no {measure}. Ask for the pure_premium.")
    for name in linear:
        if not isinstance(levels.get(name), Bands) or rows[name].has_nulls():
            raise ConfigError(f"{name!r} cannot be linear. Name a numeric factor with no nulls.")
        levels[name] = Bands(name, tuple(rows[name].unique().sort()))
    if (count := sum(map(len, levels.values()))) > MAX_GLM_LEVELS:
        raise DataError(
            f"The factors have {count:,} distinct values, over {MAX_GLM_LEVELS:,}. Round or group them."
        )
    target = next(target for target in peril.reported if target.measure is measure)
    target = target if target in peril.targets else replace(target, family=Family(power))
    fitted_to = target.experience(rows)
    glm = glms.fit_glm(fitted_to, levels, linear=linear, benchmark=True)
    table = glm_table(glm, fitted_to).filter(~pl.col("feature").is_in(list(linear)))
    return GlmFit(
        named(table, owner),
        glm.slopes,
        glm.deviance,
        glm.parameters,
        glm.dispersion,
        glm.fitted_by,
        glm,
        config.for_peril(owner),
    )
