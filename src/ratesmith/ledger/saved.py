"""What is saved of each registered model, and how it is read back."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from ratesmith.config import Config, dump_config, load_config
from ratesmith.config.perils import UNNAMED, model_name
from ratesmith.errors import DataError
from ratesmith.ledger.served import Served
from ratesmith.ledger.workspace import GLM, TARIFF
from ratesmith.tariff.frame import read_tariff_csv, tariff_to_frame
from ratesmith.tariff.table import Tariff

if TYPE_CHECKING:
    from ratesmith.models.fitted import FittedModels
    from ratesmith.study.results import Study

FORMAT_VERSION = 2  # in format 1 the config has only the keys of release 1.0.0, and no model is a tariff
FITTED = "fitted"  # the folder of a GBM's boosters


@dataclass(frozen=True, eq=False)
class SavedModel:
    """One of a version's models, with all that is needed to rate a policy by it."""

    config: Config
    model: str  # frequency, severity, GLM or TARIFF
    content: Tariff | FittedModels  # a GBM holds all its peril's boosters, so that any one can explain them
    peril: str = UNNAMED  # if named, `config` is that peril's, and its rates are of a policy with the cover

    @property
    def factors(self) -> list[str]:
        return list(
            self.content.levels if isinstance(self.content, Tariff) else self.content.risk[self.model].factors
        )

    @property
    def name(self) -> str:
        """What a run calls it, such as `glass_frequency`."""
        return model_name(self.peril, self.model)

    def rate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rates of rows whose factors are derived and typed."""
        if isinstance(self.content, Tariff):
            rates = self.content.rate(rows)
        else:
            rates = pl.DataFrame({self.model: self.content.risk[self.model].predict(rows)})
        return rates.rename(lambda model: model_name(self.peril, model))

    @property
    def served(self) -> Served:
        return Served(self.config, self.rate, self.factors)

    def save(self, folder: Path) -> None:
        """Write to a new `folder` all that `_load_pyfunc` needs."""
        folder.mkdir(parents=True)
        stated = {"format_version": FORMAT_VERSION, "model": self.model, "peril": self.peril}
        (folder / "served.json").write_text(json.dumps(stated))
        (folder / "config.yml").write_text(dump_config(self.config), encoding="utf-8")
        if isinstance(self.content, Tariff):
            tariff_to_frame(self.content).write_csv(folder / f"{self.model}.csv")
        else:
            self.content.save(folder / FITTED)

    @classmethod
    def of(cls, study: Study, model: str, peril: str = UNNAMED) -> SavedModel:
        """One of a study's models: a GBM by its name, the GLM or the tariff."""
        part = study.perils.get(peril, study)
        tables = {GLM: part.glm, TARIFF: part.tariff}
        return cls(part.config, model, tables.get(model, part.models), peril)


def input_columns(study: Study, model: str) -> list[str]:
    """The source columns from which a model's factors are derived."""
    return list(SavedModel.of(study, model).served.inputs)


def save_served(study: Study, model: str, folder: Path) -> None:
    """Write one of a study's models to a new `folder`."""
    SavedModel.of(study, model).save(folder)


def _load_pyfunc(data: str | Path) -> Served:
    """Load the model in the folder `data`. Stored models call this function by its name."""
    folder = Path(data)
    stated = json.loads((folder / "served.json").read_text())
    if stated["format_version"] > FORMAT_VERSION:
        raise DataError("A newer ratesmith saved this model. Upgrade this one.")
    model, peril = stated["model"], stated.get("peril", UNNAMED)
    config = load_config(folder / "config.yml")
    if model in (GLM, TARIFF):
        return SavedModel(config, model, read_tariff_csv(folder / f"{model}.csv"), peril).served
    # Imported here, so that an executor rates with a tariff without loading CatBoost.
    from ratesmith.models.fitted import FittedModels

    return SavedModel(config, model, FittedModels.load(folder / FITTED), peril).served
