"""SHAP values kept with their rows, to re-band, re-base and re-validate with no model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from ratesmith.checks import enforce, validation_log
from ratesmith.config import Config, Factor
from ratesmith.config.section import nearest, spell_level
from ratesmith.data.book.data_levels import based
from ratesmith.data.book.levels import Bands, Levels, levels_from_json, levels_to_json
from ratesmith.data.book.rows import INCUMBENT, Sums, coordinates
from ratesmith.data.book.targets import Peril
from ratesmith.data.prepare.keys import anonymous_order
from ratesmith.errors import ConfigError, DataError
from ratesmith.gbm.explained import Explained, Explanation, level_means
from ratesmith.gbm.extraction import level_checks, reconstruction_checks
from ratesmith.gbm.relativities import claims_noise, relativities_table
from ratesmith.gbm.shap_curves import factor_curves
from ratesmith.glm.noise import Noises
from ratesmith.privacy import private_file
from ratesmith.stored import read_versioned, write_versioned


@dataclass(frozen=True, eq=False)
class ShapState:
    """The training rows, their SHAP values and the levels by which to group them."""

    explained: Explained
    levels: Mapping[str, Levels]
    controls: Sequence[str] = ()
    directions: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, explained: Explained, levels: Mapping[str, Levels], config: Config) -> ShapState:
        """The state of explained rows, without protected columns, coordinates or an incumbent's rates."""
        places = (column for name in config.factors for column in coordinates(name))
        rows = explained.rows.drop([*config.protected, *INCUMBENT.values(), *places], strict=False)
        return cls(replace(explained, rows=rows), levels, config.controls, config.model_directions)

    @cached_property
    def _totals(self) -> Sums:
        return self.explained.totals(self.levels)

    @cached_property
    def _noises(self) -> Noises:
        enforce(reconstruction_checks(self._totals, self.explained.peril))
        return claims_noise(self.explained, self.levels)

    def _axis(self, factor: str) -> Levels:
        if factor not in self.levels:
            raise ConfigError(f"{factor!r} is not a factor. {nearest(factor, list(self.levels))}")
        return self.levels[factor]

    def reband(self, factor: str, edges: Sequence[float]) -> ShapState:
        """A new state with other bands for one factor. Its base becomes the band with most exposure.

        Args:
            factor: the name of a numeric factor.
            edges: the lower edge of each band but the first, in rising order.
        """
        if not isinstance(self._axis(factor), Bands):
            raise ConfigError(f"{factor} is categorical. Only a numeric factor has bands.")
        try:
            checked = Factor(type="numeric", bands=tuple(edges))
        except ValueError:
            raise ConfigError(
                f"The edges of {factor} must be finite and rise strictly. List each once."
            ) from None
        bands = based(Bands(factor, checked.bands or ()), self.explained.rows, None)
        return replace(self, levels={**self.levels, factor: bands})

    def rebase(self, factor: str, level: str | float) -> ShapState:
        """A new state with another base level for one factor.

        Args:
            factor: the factor's name.
            level: a category, or any number in the band that is to be the base.
        """
        axis = based(self._axis(factor), self.explained.rows, spell_level(str(level)))
        return replace(self, levels={**self.levels, factor: axis})

    def relativities(self, normalise: str = "base") -> pl.DataFrame:
        """The `relativities` table. Raises GateError if the SHAP values do not add up to the predictions.

        Args:
            normalise: what is set to 1: the "base" level, or the book's "mean".
        """
        if normalise not in ("base", "mean"):
            raise ConfigError(f"normalise is {normalise!r}. Use 'base' or 'mean'.")
        means = level_means(self._totals, self.explained.peril, self.levels)
        return relativities_table(means, self._noises, normalise, self.controls)

    def curves(self, normalise: str = "base") -> pl.DataFrame:
        """LOESS and isotonic curves for every numeric factor. `normalise` is as for `relativities`."""
        return curves_table(self, self._noises, normalise)

    def validate(self) -> pl.DataFrame:
        """The checks that need no model: reconstruction, feature coverage, thin and claim-free levels."""
        checks = reconstruction_checks(self._totals, self.explained.peril)
        means = level_means(self._totals, self.explained.peril, self.levels)
        return validation_log([*checks, *level_checks(means, self.explained.peril)])

    def save(self, folder: str | Path) -> None:
        """Write `state.json` and Parquet files. Those hold policies' rows, so only you can read them."""
        explained, folder = self.explained, Path(folder)
        content = {
            "factors": explained.factors,
            "expected": {model: each.expected for model, each in explained.explanations.items()},
            **explained.peril.to_json(),
            "levels": [levels_to_json(axis) for axis in self.levels.values()],
            "controls": list(self.controls),
            "directions": dict(self.directions),
        }
        write_versioned(folder / "state.json", content)
        order, keys = anonymous_order(explained.rows)
        frames = {"rows": explained.rows[order].with_columns(keys)}
        for model, explanation in explained.explanations.items():
            shap = dict(zip(explained.factors, explanation.shap.T, strict=True))
            frames[model] = pl.DataFrame({**shap, "_log_rate": explanation.log_rate})[order]
        for name, frame in frames.items():
            try:
                frame.write_parquet(private_file(folder / f"{name}.parquet"))
            except pl.exceptions.PolarsError as error:  # Polars reports a full disk as its own error
                raise OSError(f"cannot write {folder / name}.parquet: {error}") from None

    @classmethod
    def load(cls, folder: str | Path) -> ShapState:
        """Open the state that `save` wrote to `folder`, such as the `shap_state` folder of a fit."""
        saved = read_versioned(Path(folder) / "state.json")
        factors, explanations = saved["factors"], {}
        try:
            rows = pl.read_parquet(Path(folder) / "rows.parquet", glob=False)
            for model, expected in saved["expected"].items():
                values = pl.read_parquet(Path(folder) / f"{model}.parquet", glob=False)
                shap = np.column_stack([values[name] for name in factors])
                explanations[model] = Explanation(shap, expected, values["_log_rate"].to_numpy())
        except (OSError, pl.exceptions.PolarsError) as error:
            message = f"The SHAP state in {folder} is damaged: {error}. Restore it from the run."
            raise DataError(message) from None
        levels = {axis["factor"]: levels_from_json(axis) for axis in saved["levels"]}
        explained = Explained(rows, factors, explanations, Peril.from_json(explanations, saved))
        return cls(explained, levels, saved["controls"], saved["directions"])


def curves_table(state: ShapState, noises: Noises, normalise: str) -> pl.DataFrame:
    curves = [
        factor_curves(
            state.explained, target, axis, noises[target.name][name], state.directions.get(name, 0), normalise
        )
        for target in state.explained.peril.targets
        for name, axis in state.levels.items()
        if isinstance(axis, Bands)
    ]
    return pl.concat([curve for curve in curves if curve.height] or [pl.DataFrame()])
