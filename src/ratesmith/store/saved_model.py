"""A registered model: what is saved of it, and how it predicts once MLflow has loaded it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import polars as pl
import yaml

from ratesmith.config import Config, dump_config
from ratesmith.config.data import sources
from ratesmith.config.section import fold_name
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.model_id import GLM, REFER, TARIFF, UNNAMED, with_peril
from ratesmith.price.frame import read_tariff_csv, tariff_to_frame
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.referral import Scope
from ratesmith.store.migrations import migrated_config
from ratesmith.store.ratesmith_model import FITTED
from ratesmith.stored import read_versioned, write_versioned

if TYPE_CHECKING:
    from ratesmith.gbm.fitted import FittedModels
    from ratesmith.study.study import Study


def _cells(column: pd.Series) -> pl.Series:
    """A pandas column in Polars. One that mixes numbers and text becomes text, as it would be in a file."""
    try:
        return pl.Series(column)
    except (TypeError, ValueError):
        return pl.Series([None if pd.isna(value) else str(value) for value in column], dtype=pl.String)


@dataclass(frozen=True, eq=False)
class SavedModel:
    """One of a version's models, as it is registered and as MLflow loads it.

    It gives claims per unit of exposure for frequency, cost per claim for severity, and cost per unit of
    exposure for pure premium.
    """

    config: Config
    model: str  # frequency, severity, GLM or TARIFF
    content: Price | FittedModels  # a GBM holds all its peril's boosters, so that any one can explain them
    peril: str = UNNAMED  # if named, `config` is that peril's, and its rates are of a policy with the cover
    formula: Formula | None = None  # for a tariff that has a premium
    scope: Scope | None = None  # for a tariff: the rows that it can price

    @classmethod
    def of(cls, study: Study, model: str, peril: str = UNNAMED) -> SavedModel:
        """One of a study's models: a GBM by its name, the GLM or the tariff."""
        part = study.perils.get(peril, study)
        content = part.tariff if model == TARIFF else part.glm if model == GLM else part.models
        rules = (part.rating_plan.formula, study.scope) if model == TARIFF else (None, None)
        return cls(part.config, model, content, peril, *rules)

    def save(self, folder: Path) -> None:
        """Write to a new `folder` all that `load` needs."""
        premium = self.formula and self.formula.constants
        stated = {"model": self.model, "peril": self.peril, "premium": premium}
        write_versioned(folder / "served.json", stated | {"refer": self.scope and self.scope.to_json()})
        (folder / "config.yml").write_text(dump_config(self.config), encoding="utf-8")
        if isinstance(self.content, Price):
            tariff_to_frame(self.content).write_csv(folder / f"{self.model}.csv")
        else:
            self.content.save(folder / FITTED)

    @classmethod
    def load(cls, folder: Path) -> SavedModel:
        stated = read_versioned(folder / "served.json")
        model, peril = stated["model"], stated["peril"]
        config = migrated_config(yaml.safe_load((folder / "config.yml").read_text(encoding="utf-8")))
        if model in (GLM, TARIFF):
            price = read_tariff_csv(folder / f"{model}.csv", config.covers, is_escaped=False)
            scope = Scope.from_json(stated["refer"]) if stated["refer"] else None
            return cls(config, model, price, peril, Formula.read(stated["premium"]), scope)
        # Imported here, so that an executor rates with a tariff without loading CatBoost.
        from ratesmith.gbm.fitted import FittedModels

        return cls(config, model, FittedModels.load(folder / FITTED), peril)

    @property
    def name(self) -> str:
        """What a run calls it, such as `glass_frequency`."""
        return with_peril(self.peril, self.model)

    @property
    def factors(self) -> list[str]:
        return list(
            self.content.levels if isinstance(self.content, Price) else self.content.risk[self.model].factors
        )

    @property
    def plan(self) -> RatingPlan | None:
        """How it rates, unless it is a GBM."""
        return RatingPlan(self.content, self.formula) if isinstance(self.content, Price) else None

    @cached_property
    def _request_config(self) -> Config:
        """The config by which a request is read. Only a model with a premium reads what a renewal pays."""
        return self.config if self.formula else self.config.changed(premium=None)

    @cached_property
    def inputs(self) -> dict[str, bool]:
        """Each source column that it reads, and whether every policy must have it."""
        config, pays = self.config, self._request_config.renews_from
        needed = [*config.factors, *(peril.covered for peril in config.perils.values() if peril.covered)]
        required = {source for name in needed for source in sources(name, config.derived)}
        behind = [s for name in self.factors for s in sources(config.covers.get(name, name), config.derived)]
        if size := self._request_config.sizes_from:
            required.update(sized := sources(size, config.derived))
            behind += sized
        filtered = [*config.data.keep, *config.data.drop] if self.scope else []
        optional = [
            source for name in filter(None, (pays, *filtered)) for source in sources(name, config.derived)
        ]
        return {source: source in required and source in behind for source in (*behind, *optional)}

    def signature(self, columns: Sequence[str]) -> dict[str, bool]:
        """Each column that MLflow is to pass on, and whether a request must have it. It drops any other.

        Where the source table's `columns` spell one differently from the config, either will do.
        """
        spelled = {fold_name(column): column for column in columns}
        found: dict[str, bool] = {}
        for column, is_required in self.inputs.items():
            spellings = dict.fromkeys([column, spelled.get(fold_name(column), column)])
            found |= dict.fromkeys(spellings, is_required and len(spellings) == 1)
        return found

    def rate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rates of rows whose factors are derived and typed."""
        if isinstance(self.content, Price):
            rates = RatingPlan(self.content, self.formula).rate(rows)
        else:
            rates = pl.DataFrame({self.model: self.content.risk[self.model].predict(rows)})
        return rates.rename(lambda model: with_peril(self.peril, model))

    def quote(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rates of the source table's own rows. A tariff refers those that it cannot know."""
        factors = prepare_factors(rows, self._request_config, None if self.formula else self.factors)
        if not (self.scope and isinstance(self.content, Price)):
            return self.rate(factors)
        return self.scope.referred(
            self.rate(factors), self.scope.reasons(rows, factors, self.content, self.config)
        )

    def get_raw_model(self) -> SavedModel:
        """What MLflow's method of this name returns."""
        return self

    def predict(self, rows: Any, params: object = None) -> pd.DataFrame:
        """Rate the source table's own columns: a pandas frame, records, or a mapping of columns or values."""
        is_one_policy = isinstance(rows, Mapping) and not any(map(pd.api.types.is_list_like, rows.values()))
        frame = pd.DataFrame([rows] if is_one_policy else rows).rename(columns=str)
        # MLflow takes columns that are all text for one row.
        if len(frame) == 1 and all(isinstance(cell, list) for cell in frame.iloc[0]):
            frame = pd.DataFrame(frame.iloc[0].to_dict())
        # The other columns may be of any type, and are kept by name alone, for an error to suggest.
        wanted, nulls = set(map(fold_name, self.inputs)), pl.repeat(None, len(frame), eager=True)
        cells = {name: _cells(frame[name]) if fold_name(name) in wanted else nulls for name in frame.columns}
        rates = self.quote(pl.DataFrame(cells))
        found = rates.to_pandas().set_axis(frame.index)
        if REFER in rates.columns:  # a server would write NaN, which is not JSON, for any other empty value
            found = found.astype({c.name: "Float64" for c in rates.drop(REFER) if c.has_nulls()})
            found[REFER] = pd.Series(rates[REFER].to_list(), frame.index, dtype=object)
        return found
