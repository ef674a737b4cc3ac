"""A registered model: what is saved of it, and how it predicts once MLflow has loaded it."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import polars as pl

from ratesmith.config import Config, dump_config, load_config
from ratesmith.config.section import fold_name
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.errors import DataError
from ratesmith.model_id import UNNAMED, with_peril
from ratesmith.price.frame import read_tariff_csv, tariff_to_frame
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.store.workspace import GLM, TARIFF

if TYPE_CHECKING:
    from ratesmith.gbm.fitted import FittedModels
    from ratesmith.study.study import Study

FORMAT_VERSION = 3  # in an earlier format the config has fewer keys; in format 1 no model is a tariff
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


@dataclass(frozen=True)
class Served:
    """A registered model as MLflow loads it. `predict` takes the source table's own columns.

    It gives claims per unit of exposure for frequency, cost per claim for severity, and cost per unit of
    exposure for pure premium.
    """

    config: Config
    rate: Callable[[pl.DataFrame], pl.DataFrame]  # of rows whose factors are derived and typed
    factors: Sequence[str] | None = None  # those that `rate` needs. By default, the config's rated ones

    @property
    def inputs(self) -> dict[str, str]:
        """Each source column that it needs, and whether it is read as a `double` or as a `string`."""
        numeric: dict[str, bool] = {}
        for name in self.config.tariff_factors if self.factors is None else self.factors:
            behind = self.config.covers.get(name, name)
            for column, as_number in _readings(behind, self.config.is_numeric(name), self.config):
                numeric[column] = numeric.get(column, True) and as_number
        return {column: "double" if as_number else "string" for column, as_number in numeric.items()}

    @property
    def optional(self) -> dict[str, str]:
        """As `inputs`, for what a renewal pays now. A new customer has none."""
        behind = _readings(name, True, self.config) if (name := self.config.renews_from) else ()
        return {
            column: "double" if as_number else "string"
            for column, as_number in behind
            if column not in self.inputs
        }

    def signature(self, columns: Sequence[str]) -> dict[str, bool]:
        """Each column that MLflow is to pass on, and whether a request must have it. It drops any other.

        Where the source table's `columns` spell one differently from the config, either will do.
        """
        config, spelled = self.config, {fold_name(column): column for column in columns}
        needed = [*config.factors, *(peril.covered for peril in config.perils.values() if peril.covered)]
        required = {source for name in needed for source, _ in _readings(name, True, config)}
        found: dict[str, bool] = {}
        for column in self.inputs | self.optional:
            spellings = dict.fromkeys([column, spelled.get(fold_name(column), column)])
            found |= dict.fromkeys(
                spellings, column in required and column in self.inputs and len(spellings) == 1
            )
        return found

    def get_raw_model(self) -> Served:
        return self

    def predict(self, rows: Any, params: object = None) -> pd.DataFrame:
        """Rate a pandas frame, a list of records, or a mapping of columns or of one policy's values."""
        is_one_policy = isinstance(rows, Mapping) and not any(map(pd.api.types.is_list_like, rows.values()))
        frame = pd.DataFrame([rows] if is_one_policy else rows).rename(columns=str)
        if len(frame) == 1 and all(isinstance(cell, list) for cell in frame.iloc[0]):
            frame = pd.DataFrame(
                frame.iloc[0].to_dict()
            )  # MLflow takes columns that are all text for one row
        # The other columns may be of any type, and are kept by name alone, for an error to suggest.
        wanted, nulls = (
            set(map(fold_name, self.inputs | self.optional)),
            pl.repeat(None, len(frame), eager=True),
        )
        cells = {name: _cells(frame[name]) if fold_name(name) in wanted else nulls for name in frame.columns}
        factors = prepare_factors(pl.DataFrame(cells), self.config, self.factors)
        return self.rate(factors).to_pandas().set_axis(frame.index)


@dataclass(frozen=True, eq=False)
class SavedModel:
    """One of a version's models, with all that is needed to rate a policy by it."""

    config: Config
    model: str  # frequency, severity, GLM or TARIFF
    content: Price | FittedModels  # a GBM holds all its peril's boosters, so that any one can explain them
    peril: str = UNNAMED  # if named, `config` is that peril's, and its rates are of a policy with the cover
    formula: Formula | None = None  # for a tariff that has a premium

    @property
    def factors(self) -> list[str]:
        return list(
            self.content.levels if isinstance(self.content, Price) else self.content.risk[self.model].factors
        )

    @property
    def name(self) -> str:
        """What a run calls it, such as `glass_frequency`."""
        return with_peril(self.peril, self.model)

    @property
    def plan(self) -> RatingPlan | None:
        """How it rates, unless it is a GBM."""
        return RatingPlan(self.content, self.formula) if isinstance(self.content, Price) else None

    def rate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rates of rows whose factors are derived and typed."""
        if isinstance(self.content, Price):
            rates = RatingPlan(self.content, self.formula).rate(rows)
        else:
            rates = pl.DataFrame({self.model: self.content.risk[self.model].predict(rows)})
        return rates.rename(lambda model: with_peril(self.peril, model))

    @property
    def served(self) -> Served:
        return Served(
            self.config if self.formula else self.config.model_copy(update={"premium": None}),
            self.rate,
            self.factors,
        )

    def save(self, folder: Path) -> None:
        """Write to a new `folder` all that `_load_pyfunc` needs."""
        folder.mkdir(parents=True)
        stated: dict[str, Any] = {"format_version": FORMAT_VERSION, "model": self.model, "peril": self.peril}
        stated["premium"] = self.formula and self.formula.constants
        (folder / "served.json").write_text(json.dumps(stated))
        (folder / "config.yml").write_text(dump_config(self.config), encoding="utf-8")
        if isinstance(self.content, Price):
            tariff_to_frame(self.content).write_csv(folder / f"{self.model}.csv")
        else:
            self.content.save(folder / FITTED)

    @classmethod
    def of(cls, study: Study, model: str, peril: str = UNNAMED) -> SavedModel:
        """One of a study's models: a GBM by its name, the GLM or the tariff."""
        part = study.perils.get(peril, study)
        content = part.tariff if model == TARIFF else part.glm if model == GLM else part.models
        return cls(part.config, model, content, peril, part.rating_plan.formula if model == TARIFF else None)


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
        price = read_tariff_csv(folder / f"{model}.csv", config.covers)
        return SavedModel(config, model, price, peril, Formula.read(stated.get("premium"))).served
    # Imported here, so that an executor rates with a tariff without loading CatBoost.
    from ratesmith.gbm.fitted import FittedModels

    return SavedModel(config, model, FittedModels.load(folder / FITTED), peril).served
