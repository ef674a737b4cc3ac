"""The registered models: what is saved of each, and how it predicts once MLflow has loaded it."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import polars as pl

from ratesmith.book.prepare import prepare_factors
from ratesmith.config import Config, dump_config, load_config
from ratesmith.config.data import sources
from ratesmith.errors import DataError
from ratesmith.models.fitted import FittedModels
from ratesmith.study.results import Study
from ratesmith.tariff.frame import read_tariff_csv, tariff_to_frame

FORMAT_VERSION = 2  # in format 1 the config has only the keys of release 1.0.0
LOADER = "ratesmith.tasks.served"  # the module that a stored model tells MLflow to import


def _cells(column: pd.Series) -> pl.Series:
    """A pandas column in Polars. One that mixes numbers and text becomes text, as it would be in a file."""
    try:
        return pl.Series(column)
    except (TypeError, ValueError):
        return pl.Series([None if pd.isna(value) else str(value) for value in column], dtype=pl.String)


@dataclass(frozen=True)
class Served:
    """A registered model as MLflow loads it. `predict` takes the source table's own columns.

    It gives claims per unit of exposure for frequency, and cost per claim for severity.
    """

    config: Config
    rate: Callable[[pl.DataFrame], pl.DataFrame]

    def get_raw_model(self) -> Served:
        return self

    def predict(self, rows: pd.DataFrame, params: object = None) -> pd.DataFrame:
        cells = pl.DataFrame({name: _cells(rows[name]) for name in rows.columns})
        rates = self.rate(prepare_factors(cells, self.config))
        return rates.to_pandas().set_axis(rows.index)


def _rating_on(config: Config, factors: Sequence[str]) -> Config:
    """`config` with only these factors, and none marked as a control, since a GBM needs those too."""
    rated = {name: config.factors[name].model_copy(update={"control": False}) for name in factors}
    return config.model_copy(update={"factors": rated})


def input_columns(study: Study, model: str) -> list[str]:
    """The source columns from which a model's factors are derived."""
    factors = study.glm.levels if model == "glm" else study.models.risk[model].factors
    return list(dict.fromkeys(column for name in factors for column in sources(name, study.config.derived)))


def save_served(study: Study, model: str, folder: Path) -> None:
    """Write to a new `folder` all that `_load_pyfunc` needs to load one of a study's models."""
    folder.mkdir(parents=True)
    (folder / "served.json").write_text(json.dumps({"format_version": FORMAT_VERSION, "model": model}))
    (folder / "config.yml").write_text(dump_config(study.config), encoding="utf-8")
    if model == "glm":
        tariff_to_frame(study.glm).write_csv(folder / "glm.csv")
    else:
        study.models.save(folder / "fitted")


def _load_pyfunc(data: str) -> Served:
    """Load the model in the folder `data`. MLflow calls this function by its name."""
    folder = Path(data)
    stated = json.loads((folder / "served.json").read_text())
    if stated["format_version"] > FORMAT_VERSION:
        raise DataError("A newer ratesmith saved this model. Upgrade this one.")
    model, config = stated["model"], load_config(folder / "config.yml")
    if model == "glm":
        glm = read_tariff_csv(folder / "glm.csv")
        return Served(_rating_on(config, list(glm.levels)), glm.rate)
    risk = FittedModels.load(folder / "fitted").risk[model]
    return Served(_rating_on(config, risk.factors), lambda rows: pl.DataFrame({model: risk.predict(rows)}))
