"""Settings of the method: factors, folds, models, explanations, the tariff and its review."""

from __future__ import annotations

import math
from datetime import date
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ratesmith.config.projection import Day
from ratesmith.config.section import REQUIRED, File, Level, Section, Text, number, setting
from ratesmith.model_id import Measure

MAX_BANDS, MAX_PAIRS = 200, 20  # far more than a committee would read

THIN_SHARE = 0.001
LoadingName = Literal["nil_claims", "large_losses", "recoveries", "off_balance"]


class Factor(Section):
    """One rating factor. A control is modelled but not exported."""

    type: Literal["categorical", "numeric"] = setting(
        REQUIRED, "Whether the factor's values are categories or numbers."
    )
    base: Level | None = setting(
        None,
        "The base level: a category, or any number in the base band. By default it is the live tariff's, "
        "or else the one with most exposure.",
    )
    bands: tuple[float, ...] | None = setting(
        None,
        "The inner edges, which are otherwise found. A band holds `lower <= x < upper`, and the outer two"
        " are open.",
        max_length=MAX_BANDS,
    )
    monotone: Literal["increasing", "decreasing"] | None = setting(
        None, "The way in which the price must move with the factor. A null is left free."
    )
    unknown: tuple[Level, ...] = setting(
        (), "Placeholders, such as an age of 118. They are rated as `(missing)`.", max_length=MAX_BANDS
    )
    control: bool = setting(
        False, "Model the factor, and do not charge for it. It is not for a field that is unknown at quote."
    )
    zones: int | None = setting(
        None,
        "Group the levels into this many rating zones, for an engine that cannot hold them all. `0` shows"
        " the GBM up to 1,000 levels one by one.",
        ge=0,
        le=100,
    )
    order: tuple[Level, ...] | None = setting(
        None,
        "A category's levels, in order. They are then smoothed like bands, and may be `monotone`.",
        min_length=2,
        max_length=MAX_BANDS,
    )
    fixed: dict[Level, Annotated[float, Field(gt=0)]] | None = setting(
        None,
        "Each level's whole effect on the price, as the business has set it. For a number with no "
        "`bands`, each key starts a band.",
        min_length=1,
        max_length=1000,
    )
    location: tuple[Text, Text] | None = setting(
        None, "The columns of each level's latitude and longitude, in degrees, for smoothing over a map."
    )
    lookup: File = setting(
        None,
        "A file with this factor's column and those two, as a path from the config's folder. It may list "
        "places that have no policy.",
    )

    @property
    def numeric(self) -> bool:
        return self.type == "numeric"

    @property
    def placeholders(self) -> list[float] | list[str]:
        """The values of `unknown`, as the factor's column holds them."""
        return [float(value) for value in self.unknown] if self.numeric else list(self.unknown)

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
        if strays := [value for value in self.unknown if math.isnan(number(value))]:
            raise ValueError(f"unknown lists {strays[0]!r}, which is not a number. List numbers alone.")
        if math.isnan(number(self.base or 0)):
            raise ValueError(f"base {self.base!r} is not a number. Give a value inside the base band.")
        if self.bands is None and any(
            key != "(missing)" and math.isnan(number(key)) for key in self.fixed or ()
        ):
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
    ibnr_buffer: int = setting(
        1,
        "The periods that are left between training and test, and out of the final fit. Where claims are "
        "developed, the default is 0.",
        ge=0,
    )
    min_train_periods: int = setting(2, "The training periods in the first fold.", ge=1)
    train_periods: int | None = setting(
        None, "A number makes the training window roll. By default it holds every earlier period.", ge=1
    )


class Tuning(Section):
    trials: int = setting(
        20, "Optuna's trials for each model. `0` uses fixed settings, with early stopping.", ge=0, le=1000
    )
    parallel: int = setting(
        1,
        "The trials that are proposed at a time. The job runs them on Spark's executors, unless a fold is"
        " too large for one.",
        ge=1,
        le=64,
    )


class Training(Section):
    """CatBoost settings. One that is given here is fixed, and not tuned."""

    depth: int | None = setting(None, "The depth of each tree. Left out, it is tuned.", ge=1, le=8)
    learning_rate: float | None = setting(
        None, "The share of each tree's step that is taken. Left out, it is tuned.", gt=0, le=1
    )
    l2_leaf_reg: float | None = setting(
        None,
        "The penalty on a leaf, in claims: one that expects this many takes half a step. Left out, it is "
        "tuned.",
        ge=0,
    )
    max_trees: int = setting(1500, "The most trees in a model.", ge=1, le=10_000)
    average: int = setting(
        1,
        "The models to average, each on its own sample of claim-free rows and at a nearby depth.",
        ge=1,
        le=20,
    )
    memory_gb: float = setting(
        4.0,
        "The driver's budget for training rows. Past it, claim-free rows are sampled and reweighted.",
        gt=0,
    )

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
    cap: float | None = setting(
        None, "Cap each claim at this amount, which a projection moves with severity.", gt=0
    )
    quantile: float | None = setting(
        None, "Or cap it at this quantile of the training rows' positive claims.", ge=0.5, lt=1
    )

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.cap is not None and self.quantile is not None:
            raise ValueError("cap and quantile both set the cap. Keep one.")
        return self


class Explain(Section):
    shap: Literal["path", "interventional"] = setting(
        "interventional",
        "What an unknown factor is taken to be: drawn from the whole book, or averaged down the tree's "
        "`path`.",
    )
    normalise: Literal["base", "mean"] = setting(
        "base",
        "What is 1 in `relativities`, `glm_relativities` and `curves`. The tariff's base levels are "
        "always 1.",
    )
    bootstrap: int = setting(
        0, "The refits, 10 or more, from which to measure the width of the GBM's intervals.", ge=0, le=1000
    )

    @field_validator("bootstrap")
    @classmethod
    def _enough_refits(cls, refits: int) -> int:
        if 0 < refits < 10:
            raise ValueError("fewer than 10 refits cannot measure a spread. Ask for 10 or more, or 0.")
        return refits


class Override(Section):
    """An agreed change to one level, or to every level of a factor when `level` is left out."""

    factor: Text = setting(REQUIRED, "The rated factor.")
    level: Level | None = setting(
        None, "A category, a zone, a band's label or a number in the band. Left out, it is every level."
    )
    model: Text = setting(
        "pure_premium",
        "`pure_premium` for the whole price, which in a book with no costs is `frequency`. `frequency` or "
        "`severity` for that table of every peril that uses the factor. Or one peril's, such as "
        "`glass_pure_premium`.",
    )
    fix: float | None = setting(None, "The relativity.", gt=0)
    cap: float | None = setting(None, "The most that the relativity may be.", gt=0)
    floor: float | None = setting(None, "The least that it may be.", gt=0)
    max_move: float | None = setting(
        None,
        "The most that it may move in a year of valuations, as a share: against the base level, or for a "
        "pure premium against the book's average price. With no live tariff it does nothing, and says so.",
        ge=0,
        lt=1,
    )
    against: Level | None = setting(
        None, "The base level when it was agreed. If the base has since changed, the run stops and says so."
    )
    until: Day = setting(None, "The last valuation at which it applies.")
    reason: Text = setting(REQUIRED, "Why it was agreed.", min_length=1)
    author: Text = setting(REQUIRED, "Who agreed it.", min_length=1)

    @property
    def rule(self) -> str:
        """What it asks, in words."""
        given = {name: getattr(self, name) for name in ("fix", "floor", "cap", "max_move")}
        return ", ".join(f"{name} {value:g}" for name, value in given.items() if value is not None)

    def applies_on(self, day: date) -> bool:
        return self.until is None or day <= self.until

    @property
    def is_of_pure_premium(self) -> bool:
        return self.model.endswith(Measure.PURE_PREMIUM)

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
    method: Literal["shap", "refit"] = setting(
        "refit",
        "`refit` exports smooth curves fitted to the claims. `shap` exports the GBM's SHAP relativities. "
        "In both, the GBM proposes any two-way tables.",
    )
    max_interactions: Annotated[int, Field(ge=0, le=MAX_PAIRS)] | Literal["auto"] = setting(
        0,
        f"The most two-way tables, over both models, up to {MAX_PAIRS}. `auto` takes as many as held-out "
        "claims bear out, and pairs a factor with many levels too, by its zones.",
    )
    max_two_way_cells: int = setting(
        450, "The most rows in one two-way table. Under `auto`, a zone counts as one level.", ge=4, le=2500
    )
    max_bands: int = setting(80, "The most bands to find for a factor.", ge=2, le=MAX_BANDS)
    min_exposure_share: float | None = setting(
        None,
        "The least exposure in a found band, and thinner categories may be pooled. Left out, bands go on for "
        f"as long as the curve moves, and categories may be pooled under {THIN_SHARE}.",
        ge=0,
        le=0.25,
    )
    keep_bands: bool = setting(
        True, "Keep the live tariff's bands, zones and base levels, where the config gives none."
    )
    band_labels: Literal["interval", "whole"] = setting(
        "interval",
        "`whole` writes `[22, 25)` as `22-24` and `[3, 4)` as `3`, where the factor is in whole numbers. "
        "`init` drafts it.",
    )
    overrides: tuple[Override, ...] = setting(
        (), "Agreed changes to the fitted relativities. Where two of one level disagree, the later holds."
    )
    accept_loadings: dict[LoadingName, Annotated[Text, Field(min_length=1)]] = setting(
        {}, "For each loading that fails its gate and is right, the reason."
    )

    @property
    def pooling_share(self) -> float:
        return THIN_SHARE if self.min_exposure_share is None else self.min_exposure_share

    @property
    def most_pairs(self) -> int:
        return MAX_PAIRS if self.max_interactions == "auto" else self.max_interactions


class Incumbent(Section):
    """The model in use today: columns of its predictions, or a file of its factor tables."""

    frequency: Text | None = setting(None, "The column of today's predicted claims per unit of exposure.")
    severity: Text | None = setting(None, "The column of today's predicted cost per claim.")
    table: File = setting(None, "Or a CSV of today's factor tables, as a path from the config's folder.")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.table and (self.frequency or self.severity):
            raise ValueError("give prediction columns or a table, not both.")
        return self


class OneWays(Section):
    credibility_k: float = setting(500, "k in the credibility n / (n + k), for n claims.", gt=0)
    pool: bool = setting(False, "Join thin adjacent bands, and thin categories.")
    order: Literal["level", "exposure"] = setting(
        "level", "The order of the levels. By `exposure`, the largest is first."
    )


class Review(Section):
    one_ways: OneWays = setting(OneWays(), "How the one-ways are set out.")
    ebm: bool = setting(False, "Add the EBM challenger to the scorecard. It needs the `ebm` extra.")
    incumbent: Incumbent = setting(Incumbent(), "The model in use today, as a benchmark on the scorecard.")
    stability_periods: int | None = setting(
        None,
        "The periods in each stability window. `0` skips the refits. By default it is all but two years, "
        "or two thirds of shorter periods.",
        ge=0,
    )
    proxy_threshold: float = setting(
        0.3, "The strength above which a factor is flagged as a proxy.", gt=0, le=1
    )


class Drift(Section):
    from_previous: float = setting(
        0.05,
        "Flag a relativity, base rate or average premium that moved more than this since the last run.",
        gt=0,
    )
    from_live: float = setting(0.15, "Flag one that moved more than this from the live tariff.", gt=0)
    mix_shift: float = setting(0.1, "Flag a factor whose population stability index is above this.", gt=0)
    action: Literal["alert", "block"] = setting(
        "alert", "Whether drift only raises an alert, or holds up the export."
    )
