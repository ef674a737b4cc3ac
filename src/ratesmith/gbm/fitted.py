"""A peril's final GBMs, and the record of what they were trained on, which opens without CatBoost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ratesmith.data.book.levels import Levels, levels_from_json, levels_to_json
from ratesmith.data.book.targets import Peril
from ratesmith.projection.restatement import Projection
from ratesmith.stored import read_versioned, write_versioned

if TYPE_CHECKING:
    from ratesmith.gbm.booster import RiskModel

ByModel = dict[str, dict[str, float]]
"""By model: CatBoost's depth, learning_rate and l2_leaf_reg, and the number of trees."""


@dataclass(frozen=True, eq=False)
class TrainingRecord:
    """The levels of every factor and control, and what was modelled in which periods."""

    levels: Mapping[str, Levels]
    peril: Peril
    periods: tuple[int, ...]  # their ordinals
    projection: Projection  # by which their rows were restated
    parameters: ByModel
    tweedie_power: float | None  # of the benchmark's pure premium

    @classmethod
    def read(cls, folder: Path) -> TrainingRecord:
        saved = read_versioned(Path(folder) / "models.json")
        return TrainingRecord(
            {axis["factor"]: levels_from_json(axis) for axis in saved["levels"]},
            Peril.from_json(saved["models"], saved),
            tuple(saved["periods"]),
            Projection.from_json(saved["projection"]),
            saved["parameters"],
            saved["tweedie_power"],
        )


@dataclass(frozen=True, eq=False)
class FittedModels(TrainingRecord):
    """The record, with the GBMs by model name."""

    risk: Mapping[str, RiskModel]

    def save(self, folder: Path) -> None:
        for name, model in self.risk.items():
            model.save(Path(folder) / name)
        content = {
            "models": list(self.risk),
            "levels": [levels_to_json(axis) for axis in self.levels.values()],
            "periods": self.periods,
            "projection": self.projection.to_json(),
            "parameters": self.parameters,
            "tweedie_power": self.tweedie_power,
            **self.peril.to_json(),
        }
        write_versioned(Path(folder) / "models.json", content)

    @classmethod
    def load(cls, folder: Path) -> FittedModels:
        from ratesmith.gbm.booster import RiskModel

        record = TrainingRecord.read(folder)
        risk = {target.name: RiskModel.load(Path(folder) / target.name) for target in record.peril.targets}
        return cls(**vars(record), risk=risk)
