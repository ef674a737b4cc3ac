"""A fitted CatBoost model with a log link, and how rows reach it."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from catboost import CatBoost, CatBoostError, Pool, sum_models

from ratesmith.data.book.levels import MISSING, Levels, levels_from_json, levels_to_json, spelt_as
from ratesmith.errors import DataError
from ratesmith.stored import read_versioned, write_versioned

_FLOAT32_MAX = float(np.finfo(np.float32).max)


@dataclass(frozen=True, eq=False)
class Encoding:
    """How the factors reach CatBoost: as Float32 numbers, ranks, and categories with no nulls."""

    factors: list[str]
    ranked: Mapping[str, Levels] = field(default_factory=dict)  # zones, and categories that have an order
    # CatBoost ranks a null below every number, so a monotone constraint would bind it too. Each of these
    # factors gets a second, unconstrained input that says whether it is null.
    null_flags: Sequence[str] = ()
    spellings: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of the unranked categories

    def inputs(self, rows: pl.DataFrame) -> pl.DataFrame:
        def encode(column: pl.Series) -> pl.Series:
            if (levels := self.ranked.get(column.name)) is not None:
                # An unseen value has no evidence either way, so it takes the middle rank.
                ranks = np.array([*range(levels.missing), np.nan, (levels.missing - 1) / 2], np.float32)
                return pl.Series(column.name, ranks[levels.locate(column)])
            if column.dtype == pl.String:
                column = spelt_as(column, self.spellings.get(column.name, ()))
                return column.fill_null(MISSING) if column.has_nulls() else column
            numbers = column.cast(pl.Float64).to_numpy().clip(-_FLOAT32_MAX, _FLOAT32_MAX)
            return pl.Series(column.name, numbers.astype(np.float32), nan_to_null=True)

        flags = [rows[name].is_null().cast(pl.Float32).alias(f"_null_{name}") for name in self.null_flags]
        return pl.DataFrame([*(encode(rows[factor]) for factor in self.factors), *flags])

    def by_factor(self, values: np.ndarray) -> np.ndarray:
        """`values`, whose last axis is the inputs, with each null flag's added to its factor's."""
        merged = values[..., : len(self.factors)].copy() if self.null_flags else values
        for flag, name in enumerate(self.null_flags, len(self.factors)):
            merged[..., self.factors.index(name)] += values[..., flag]
        return merged


def make_pool(inputs: pl.DataFrame, **columns: Any) -> Pool:
    """Inputs that have no null category, as CatBoost takes them."""

    def plain(column: pl.Series) -> Any:
        if column.dtype != pl.String:
            return column.to_numpy()
        # As pandas categories, each distinct value is hashed once and not once for each row.
        coded = column.to_arrow().dictionary_encode()
        categories = pd.Index(coded.dictionary.to_pylist(), dtype=object)
        return pd.Categorical.from_codes(coded.indices.to_numpy(), categories, validate=False)

    categorical = [name for name, dtype in inputs.schema.items() if dtype == pl.String]
    frame = pd.DataFrame({column.name: plain(column) for column in inputs}, copy=False)
    return Pool(frame, cat_features=categorical, **columns)


@dataclass(frozen=True, eq=False)
class RiskModel:
    """Predicts a rate (claims per unit of exposure, or cost per claim) from the factors alone."""

    booster: CatBoost
    encoding: Encoding

    @property
    def factors(self) -> list[str]:
        return self.encoding.factors

    def inputs(self, rows: pl.DataFrame) -> pl.DataFrame:
        inputs = self.encoding.inputs(rows)
        # A user's own model may treat a factor as a number where the config has a category, or the reverse.
        categorical = {self.factors[i] for i in self.booster.get_cat_feature_indices()}
        return inputs.with_columns(
            rows[name].cast(pl.Int64).cast(pl.String).fill_null(MISSING)
            if name in categorical
            else rows[name].replace({"true": "1", "false": "0"}).cast(pl.Float32, strict=False)
            for name, dtype in inputs.schema.items()
            if (name in categorical) != (dtype == pl.String)
        )

    def log_predict(self, rows: pl.DataFrame) -> np.ndarray:
        if rows.is_empty():
            return np.empty(0)
        return self.booster.predict(make_pool(self.inputs(rows)), prediction_type="RawFormulaVal")

    def predict(self, rows: pl.DataFrame) -> np.ndarray:
        return np.exp(self.log_predict(rows))

    def save(self, folder: Path) -> None:
        ranked = [levels_to_json(levels) for levels in self.encoding.ranked.values()]
        content = {"factors": self.factors, "zones": ranked, "null_flags": list(self.encoding.null_flags)}
        write_versioned(folder / "model.json", content | {"spellings": self.encoding.spellings})
        try:
            self.booster.save_model(str(folder / "model.cbm"))
        except CatBoostError as error:  # CatBoost reports a full disk as its own error
            raise OSError(f"cannot write {folder / 'model.cbm'}: {error}") from None

    @classmethod
    def load(cls, folder: Path) -> RiskModel:
        saved = read_versioned(Path(folder) / "model.json")
        try:
            booster = CatBoost().load_model(str(Path(folder) / "model.cbm"))
        except CatBoostError:
            raise DataError(f"{folder}/model.cbm is missing or damaged. Restore it from the run.") from None
        ranked = {levels["factor"]: levels_from_json(levels) for levels in saved["zones"]}
        return cls(booster, Encoding(saved["factors"], ranked, saved["null_flags"], saved["spellings"]))


def loss_function(booster: CatBoost) -> str:
    """The name of the loss that a fitted model minimised, without its parameters."""
    params = json.loads(booster.get_metadata().get("params", "{}"))
    return str(params.get("loss_function", {}).get("type", "unknown"))


def as_json(booster: CatBoost, pool: Pool | None = None) -> dict[str, Any]:
    """The model as CatBoost exports it, with the hash of every category in `pool`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.json"
        booster.save_model(str(path), format="json", pool=pool)
        return json.loads(path.read_text(encoding="utf-8"))


def with_settled_leaves(booster: CatBoost) -> CatBoost:
    """The same predictions, with SHAP values that do not depend on the batch.

    A monotone constraint can put a value in a leaf that no training row met. CatBoost then adds whichever
    rows it is explaining to the leaf weights. Giving such leaves a token weight, once, prevents that.
    """
    scale, bias = booster.get_scale_and_bias()
    if scale != 1:  # CatBoost refuses to explain a scaled model, and summing folds the scale into the leaves
        params, booster = booster.get_metadata()["params"], sum_models([booster])
        booster.get_metadata()["params"] = params
        booster.set_scale_and_bias(1, bias)
    weights = booster.get_leaf_weights()
    if not ((weights == 0) & (booster.get_leaf_values() != 0)).any():
        return booster
    model, token = as_json(booster), max(1e-6 * float(weights[weights > 0].min()), 1e-9)
    for tree in model.get("oblivious_trees", ()):
        tree["leaf_weights"] = [
            w or token * (v != 0) for w, v in zip(tree["leaf_weights"], tree["leaf_values"], strict=True)
        ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.json"
        path.write_text(json.dumps(model), encoding="utf-8")
        return CatBoost().load_model(str(path), format="json")
