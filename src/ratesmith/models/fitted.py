"""A run's final models, with all that is needed to explain them again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ratesmith.book.levels import Levels, levels_from_json, levels_to_json
from ratesmith.experience.projection import Projection
from ratesmith.experience.targets import Peril
from ratesmith.models.booster import RiskModel
from ratesmith.stored import read_versioned, write_versioned

MODELS_FORMAT = 2  # format 1 has no loadings, since they were flat and moved no relativity


@dataclass(frozen=True, eq=False)
class FittedModels:
    """The GBMs by model name, the levels of every factor and control, and what they were trained on."""

    risk: Mapping[str, RiskModel]
    levels: Mapping[str, Levels]
    peril: Peril
    periods: tuple[int, ...]  # their ordinals
    projection: Projection = field(default_factory=Projection)  # by which their rows were restated

    def save(self, folder: Path) -> None:
        for name, model in self.risk.items():
            model.save(Path(folder) / name)
        levels = [levels_to_json(axis) for axis in self.levels.values()]
        content = {
            "models": list(self.risk),
            "levels": levels,
            "periods": self.periods,
            "projection": self.projection.to_json(),
            **self.peril.to_json(),
        }
        write_versioned(Path(folder) / "models.json", MODELS_FORMAT, content)

    @classmethod
    def load(cls, folder: Path) -> FittedModels:
        saved = read_versioned(Path(folder) / "models.json", MODELS_FORMAT)
        risk = {name: RiskModel.load(Path(folder) / name) for name in saved["models"]}
        levels = {axis["factor"]: levels_from_json(axis) for axis in saved["levels"]}
        projection = Projection.from_json(saved.get("projection"))
        return cls(risk, levels, Peril.from_json(risk, saved), tuple(saved["periods"]), projection)
