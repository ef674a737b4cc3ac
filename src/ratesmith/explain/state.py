"""SHAP values kept with their rows, to re-band, re-base and re-validate with no model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from ratesmith.book.grid import based
from ratesmith.book.levels import Bands, Levels, levels_from_json, levels_to_json
from ratesmith.book.rows import INCUMBENT, Totals
from ratesmith.checks import enforce, validation_log
from ratesmith.config import Config, Factor
from ratesmith.config.section import nearest, spell_level
from ratesmith.errors import ConfigError, DataError
from ratesmith.explain.curves import factor_curves
from ratesmith.explain.explained import Explained, Explanation, level_means
from ratesmith.explain.gates import level_checks, reconstruction_checks
from ratesmith.explain.intervals import Noises, claims_noise
from ratesmith.explain.relativities import relativities_table
from ratesmith.stored import read_versioned, write_versioned

STATE_FORMAT = 1


@dataclass(frozen=True, eq=False)
class ShapState:
    """The training rows, their SHAP values and the levels by which to group them."""

    explained: Explained
    levels: Mapping[str, Levels]
    controls: Sequence[str] = ()
    directions: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, explained: Explained, levels: Mapping[str, Levels], config: Config) -> ShapState:
        """Protected columns are left behind."""
        rows = explained.rows.drop([*config.protected, *INCUMBENT.values()], strict=False)
        directions = {name: factor.direction for name, factor in config.factors.items() if factor.monotone}
        return cls(replace(explained, rows=rows), levels, config.controls, directions)

    @cached_property
    def _totals(self) -> Totals:
        return self.explained.totals(self.levels)

    @cached_property
    def _noises(self) -> Noises:
        enforce(reconstruction_checks(self._totals, self.explained.models))
        return claims_noise(self.explained, self.levels)

    def _axis(self, factor: str) -> Levels:
        if factor not in self.levels:
            raise ConfigError(f"{factor!r} is not a factor. {nearest(factor, list(self.levels))}")
        return self.levels[factor]

    def reband(self, factor: str, edges: Sequence[float]) -> ShapState:
        """The same values under other bands. The base becomes the band with most exposure."""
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
        """The same values against another base: a category, or any number in the base band."""
        axis = based(self._axis(factor), self.explained.rows, spell_level(str(level)))
        return replace(self, levels={**self.levels, factor: axis})

    def relativities(self, normalise: str = "base") -> pl.DataFrame:
        """The `relativities` table, against the `base` level or the `mean`. Gated by reconstruction."""
        if normalise not in ("base", "mean"):
            raise ConfigError(f"normalise is {normalise!r}. Use 'base' or 'mean'.")
        means = level_means(self._totals, self.explained.models, self.levels)
        return relativities_table(means, self._noises, normalise, self.controls)

    def curves(self, normalise: str = "base") -> pl.DataFrame:
        """LOESS and isotonic curves for every numeric factor."""
        return curves_table(self, self._noises, normalise)

    def validate(self) -> pl.DataFrame:
        """The checks that need no model: reconstruction, feature coverage, thin and claim-free levels."""
        checks = reconstruction_checks(self._totals, self.explained.models)
        means = level_means(self._totals, list(self.explained.explanations), self.levels)
        return validation_log([*checks, *level_checks(means)])

    def save(self, folder: str | Path) -> None:
        """Write `state.json` and Parquet files. They hold policy-level rows, so guard them like the book."""
        explained, folder = self.explained, Path(folder)
        content = {
            "factors": explained.factors,
            "expected": {
                model: explanation.expected for model, explanation in explained.explanations.items()
            },
            "cap": explained.cap,
            "levels": [levels_to_json(axis) for axis in self.levels.values()],
            "controls": list(self.controls),
            "directions": dict(self.directions),
        }
        write_versioned(folder / "state.json", STATE_FORMAT, content)
        frames = {"rows": explained.rows}
        for model, explanation in explained.explanations.items():
            shap = dict(zip(explained.factors, explanation.shap.T, strict=True))
            frames[model] = pl.DataFrame({**shap, "_log_rate": explanation.log_rate})
        for name, frame in frames.items():
            try:
                frame.write_parquet(folder / f"{name}.parquet")
            except pl.exceptions.PolarsError as error:  # Polars reports a full disk as its own error
                raise OSError(f"cannot write {folder / name}.parquet: {error}") from None

    @classmethod
    def load(cls, folder: str | Path) -> ShapState:
        saved = read_versioned(Path(folder) / "state.json", STATE_FORMAT)
        try:
            frames = {
                n: pl.read_parquet(Path(folder) / f"{n}.parquet", glob=False)
                for n in ("rows", *saved["expected"])
            }
        except (OSError, pl.exceptions.PolarsError) as error:
            raise DataError(
                f"The SHAP state in {folder} is damaged: {error}. Restore it from the run."
            ) from None
        explanations = {
            model: Explanation(
                np.column_stack([frames[model][f] for f in saved["factors"]]),
                expected,
                frames[model]["_log_rate"].to_numpy(),
            )
            for model, expected in saved["expected"].items()
        }
        levels = {axis["factor"]: levels_from_json(axis) for axis in saved["levels"]}
        explained = Explained(frames["rows"], saved["factors"], explanations, saved["cap"])
        return cls(explained, levels, saved["controls"], saved["directions"])


def curves_table(state: ShapState, noises: Noises, normalise: str) -> pl.DataFrame:
    curves = [
        factor_curves(
            state.explained, model, axis, noises[model][name], state.directions.get(name, 0), normalise
        )
        for model in state.explained.explanations
        for name, axis in state.levels.items()
        if isinstance(axis, Bands)
    ]
    return pl.concat([curve for curve in curves if curve.height] or [pl.DataFrame()])
