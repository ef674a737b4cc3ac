"""The registered models: what is saved of each, and how it predicts once MLflow has loaded it."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import polars as pl

from ratesmith.book.prepare import prepare_factors
from ratesmith.config import Config, dump_config, load_config
from ratesmith.config.perils import UNNAMED, model_name
from ratesmith.config.section import fold_name
from ratesmith.errors import DataError
from ratesmith.ledger.workspace import GLM, TARIFF
from ratesmith.tariff.frame import read_tariff_csv, tariff_to_frame
from ratesmith.tariff.table import Tariff

if TYPE_CHECKING:
    from ratesmith.models.fitted import FittedModels
    from ratesmith.study.results import Study

FORMAT_VERSION = 2  # in format 1 the config has only the keys of release 1.0.0, and no model is a tariff
FITTED = "fitted"  # the folder of a GBM's boosters


def _cells(column: pd.Series) -> pl.Series:
    """A pandas column in Polars. One that mixes numbers and text becomes text, as it would be in a file."""
    try:
        return pl.Series(column)
    except (TypeError, ValueError):
        return pl.Series([None if pd.isna(value) else str(value) for value in column], dtype=pl.String)


def _readings(name: str, numeric: bool, config: Config) -> Iterator[tuple[str, bool]]:
    """Each source column behind a column, and whether it is read as a number."""
    if (rule := config.derived.get(name)) is None:
        yield name, numeric
        return
    for source in rule.inputs:
        is_date = source in (*rule.dates, rule.period_of)
        as_number = not is_date and (rule.computes or (numeric and not rule.prefix and not rule.flag))
        yield from [(name, as_number)] if source == name else _readings(source, as_number, config)


@dataclass(frozen=True, eq=False)
class Served:
    """A registered model as MLflow loads it. `predict` takes the source table's own columns.

    It gives claims per unit of exposure for frequency, cost per claim for severity, and cost per unit of
    exposure for pure premium.
    """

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

    @property
    def inputs(self) -> dict[str, str]:
        """Each source column that it needs, and its type in MLflow. A date is text, read as in a file."""
        numeric: dict[str, bool] = {}
        for name in self.factors:
            behind = self.config.covers.get(name, name)
            for column, as_number in _readings(behind, self.config.is_numeric(name), self.config):
                numeric[column] = numeric.get(column, True) and as_number
        return {column: "double" if as_number else "string" for column, as_number in numeric.items()}

    def get_raw_model(self) -> Served:
        return self

    def predict(self, rows: Any, params: object = None) -> pd.DataFrame:
        """Rate a pandas frame, a list of records, or a mapping of columns or of one policy's values."""
        is_one_policy = isinstance(rows, Mapping) and not any(map(pd.api.types.is_list_like, rows.values()))
        frame = pd.DataFrame([rows] if is_one_policy else rows).rename(columns=str)
        # The other columns may be of any type, and are kept by name alone, for an error to suggest.
        wanted, nulls = set(map(fold_name, self.inputs)), pl.repeat(None, len(frame), eager=True)
        cells = {name: _cells(frame[name]) if fold_name(name) in wanted else nulls for name in frame.columns}
        factors = prepare_factors(pl.DataFrame(cells), self.config, self.factors)
        return self.rate(factors).to_pandas().set_axis(frame.index)


def as_served(study: Study, model: str, peril: str = UNNAMED) -> Served:
    """One of a study's models: a GBM by its name, the GLM or the tariff."""
    part = study.perils.get(peril, study)
    tables = {GLM: part.glm, TARIFF: part.tariff}
    return Served(part.config, model, tables.get(model, part.models), peril)


def input_columns(study: Study, model: str) -> list[str]:
    """The source columns from which a model's factors are derived."""
    return list(as_served(study, model).inputs)


def save_served(study: Study, model: str, folder: Path) -> None:
    """Write one of a study's models to a new `folder`."""
    as_served(study, model).save(folder)


def _load_pyfunc(data: str | Path) -> Served:
    """Load the model in the folder `data`. Stored models call this function by its name."""
    folder = Path(data)
    stated = json.loads((folder / "served.json").read_text())
    if stated["format_version"] > FORMAT_VERSION:
        raise DataError("A newer ratesmith saved this model. Upgrade this one.")
    model, peril = stated["model"], stated.get("peril", UNNAMED)
    config = load_config(folder / "config.yml")
    if model in (GLM, TARIFF):
        return Served(config, model, read_tariff_csv(folder / f"{model}.csv"), peril)
    # Imported here, so that an executor rates with a tariff without loading CatBoost.
    from ratesmith.models.fitted import FittedModels

    return Served(config, model, FittedModels.load(folder / FITTED), peril)
