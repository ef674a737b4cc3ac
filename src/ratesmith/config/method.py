"""Settings of the method: factors, folds, models, explanations, the tariff and its review."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ratesmith.config.section import Level, Section, Text

MAX_BANDS = 200  # far more than a committee would read

LoadingName = Literal["nil_claims", "large_losses", "recoveries", "off_balance"]


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


class Factor(Section):
    """One rating factor. A control is modelled but not exported."""

    type: Literal["categorical", "numeric"]
    base: Level | None = None
    bands: tuple[float, ...] | None = Field(None, max_length=MAX_BANDS)
    monotone: Literal["increasing", "decreasing"] | None = None
    control: bool = False
    zones: int | None = Field(None, ge=0, le=100)
    order: tuple[Level, ...] | None = Field(None, min_length=2, max_length=MAX_BANDS)
    fixed: dict[Level, Annotated[float, Field(gt=0)]] | None = Field(None, min_length=1, max_length=1000)
    location: tuple[Text, Text] | None = None
    lookup: str | None = None

    @property
    def numeric(self) -> bool:
        return self.type == "numeric"

    @property
    def direction(self) -> int:
        """1 if the price must rise with the factor, -1 if it must fall, else 0."""
        return {"increasing": 1, "decreasing": -1, None: 0}[self.monotone]

    @property
    def edges(self) -> tuple[float, ...] | None:
        """The inner edges of a numeric factor's bands, if given. Each fixed value starts a band."""
        if self.bands is None and self.numeric and self.fixed:
            return tuple(sorted(map(float, self.fixed.keys() - {"(missing)"}))[1:])
        return self.bands

    def _check_numeric(self) -> None:
        for key in ("zones", "order", "location"):
            if getattr(self, key) is not None:
                raise ValueError(f"{key} is for categories. Set type: categorical, or remove {key}.")
        if self.bands and any(low >= high for low, high in pairwise(self.bands)):
            raise ValueError("bands must rise strictly. List each inner edge once, smallest first.")
        if not _is_number(self.base or "0"):
            raise ValueError(f"base {self.base!r} is not a number. Give a value inside the base band.")
        if self.bands is None and not all(key == "(missing)" or _is_number(key) for key in self.fixed or ()):
            raise ValueError("fixed names bands that are not given. Add bands, or key it by lower edges.")

    def _check_categorical(self) -> None:
        if self.bands is not None or (self.monotone and not self.order):
            raise ValueError(
                "bands and monotone need an ordered factor. Set type: numeric, or remove them. "
                "For monotone, it is enough to list the levels under order."
            )
        if self.zones == 1:
            raise ValueError("one zone would rate every level alike. Ask for 2 or more, or 0 for none.")
        if self.order and len(set(self.order)) < len(self.order):
            raise ValueError("order lists a level twice. List each once.")
        if (self.order or self.fixed) and (self.zones or self.location):
            raise ValueError("zones and location cannot go with order or fixed. Keep one kind.")

    @model_validator(mode="after")
    def _fits_its_type(self) -> Self:
        self._check_numeric() if self.numeric else self._check_categorical()
        if self.lookup and not self.location:
            raise ValueError("lookup needs location, to name its latitude and longitude columns. Add it.")
        if self.fixed and self.control:
            raise ValueError("a control is not priced, so it cannot be fixed. Keep one.")
        return self


class Validation(Section):
    ibnr_buffer: int = Field(1, ge=0)
    min_train_periods: int = Field(2, ge=1)
    train_periods: int | None = Field(None, ge=1)


class Tuning(Section):
    trials: int = Field(20, ge=0, le=1000)
    parallel: int = Field(1, ge=1, le=64)


class Training(Section):
    """CatBoost settings. One that is given here is fixed, and not tuned."""

    depth: int | None = Field(None, ge=1, le=8)
    learning_rate: float | None = Field(None, gt=0, le=1)
    l2_leaf_reg: float | None = Field(None, ge=0)
    max_trees: int = Field(1500, ge=1, le=10_000)
    average: int = Field(1, ge=1, le=20)
    memory_gb: float = Field(4.0, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _explain_leaf_size(cls, data: Any) -> Any:
        if isinstance(data, dict) and "min_data_in_leaf" in data:
            raise ValueError(
                "min_data_in_leaf has no effect on CatBoost's symmetric trees. "
                "Remove it, and regularise with depth and l2_leaf_reg."
            )
        return data


class LargeLosses(Section):
    cap: float | None = Field(None, gt=0)
    quantile: float | None = Field(None, ge=0.5, lt=1)

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.cap is not None and self.quantile is not None:
            raise ValueError("cap and quantile both set the cap. Keep one.")
        return self


class Explain(Section):
    shap: Literal["path", "interventional"] = "interventional"
    normalise: Literal["base", "mean"] = "base"
    bootstrap: int = Field(0, ge=0, le=1000)

    @field_validator("bootstrap")
    @classmethod
    def _enough_refits(cls, refits: int) -> int:
        if 0 < refits < 10:
            raise ValueError("fewer than 10 refits cannot measure a spread. Ask for 10 or more, or 0.")
        return refits


class Override(Section):
    """An agreed change to one level, or to every level of a factor when `level` is left out."""

    factor: Text
    level: Level | None = None
    model: Text = "frequency"
    fix: float | None = Field(None, gt=0)
    cap: float | None = Field(None, gt=0)
    floor: float | None = Field(None, gt=0)
    max_move: float | None = Field(None, ge=0, lt=1)
    reason: Text = Field(min_length=1)
    author: Text = Field(min_length=1)

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        limits = [self.cap, self.floor, self.max_move]
        if (self.fix is None) == all(limit is None for limit in limits):
            raise ValueError("give either fix, or any of cap, floor and max_move.")
        if self.fix is not None and self.level is None:
            raise ValueError("fix needs a level. Name the one to fix.")
        if self.cap and self.floor and self.floor > self.cap:
            raise ValueError("floor is above cap. Swap them.")
        return self


class TariffSettings(Section):
    method: Literal["shap", "refit"] = "refit"
    max_interactions: int = Field(0, ge=0, le=20)
    max_two_way_cells: int = Field(450, ge=4, le=2500)
    max_bands: int = Field(40, ge=2, le=MAX_BANDS)
    min_exposure_share: float = Field(0.001, ge=0, le=0.25)
    keep_bands: bool = True
    band_labels: Literal["interval", "whole"] = "interval"
    overrides: tuple[Override, ...] = ()
    accept_loadings: dict[LoadingName, Annotated[Text, Field(min_length=1)]] = Field({})  # each with a reason


class Incumbent(Section):
    """The model in use today: columns of its predictions, or a file of its factor tables."""

    frequency: Text | None = None
    severity: Text | None = None
    table: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.table and (self.frequency or self.severity):
            raise ValueError("give prediction columns or a table, not both.")
        return self


class OneWays(Section):
    credibility_k: float = Field(500, gt=0)
    pool: bool = False
    order: Literal["level", "exposure"] = "level"


class Review(Section):
    one_ways: OneWays = OneWays()
    ebm: bool = False
    incumbent: Incumbent = Incumbent()
    stability_periods: int | None = Field(None, ge=0)
    proxy_threshold: float = Field(0.3, gt=0, le=1)


class Drift(Section):
    from_previous: float = Field(0.05, gt=0)
    from_live: float = Field(0.15, gt=0)
    mix_shift: float = Field(0.1, gt=0)
    action: Literal["alert", "block"] = "alert"
