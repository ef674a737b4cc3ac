"""What each factor adds on held-out claims, and the shape that it was given."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.checks import listed
from ratesmith.publish.report.blocks import Block, interval, table
from ratesmith.publish.wording import in_words
from ratesmith.study.results import Study

FLAT = "flat"
_UNSEEN_MOVE = 0.0005
_MOST_FLAT = 80  # factors named; a judgement


def moves_price(study: Study, factor: str, model: str) -> bool:
    """Whether any of a factor's tables in `model` would print as other than 1.000, at a level in the data."""
    added = study.tables["added_levels"].filter(factor=factor)["level"].to_list()
    return any(
        not np.allclose(found.relativities[~np.isin(found.axes[0].labels, added)], 1, atol=_UNSEEN_MOVE)
        for found in study.tariff.ratings[model].tables
        if factor in found.factors
    )


def _shape(study: Study, model: str, factor: str, shape: str) -> str:
    """A factor is called flat if its price is. SHAP tables, a pair or an override can move a flat curve."""
    if factor in study.tariff.levels and not moves_price(study, factor, model):
        return FLAT
    return "no effect of its own shown" if shape == FLAT and factor in study.tariff.levels else shape


def shapes(study: Study, factor: str) -> str:
    """A sentence on a factor's shape in each model."""
    rows = study.tables["factor_gains"].filter(feature=factor).select("model", "shape").rows()
    return "".join(f" {in_words(model)}: {_shape(study, model, factor, shape)}." for model, shape in rows)


def gains(study: Study) -> list[Block]:
    """A table of the factors that move each model's price, and a sentence on those that do not."""
    rows = study.tables["factor_gains"]
    found = [_shape(study, *row) for row in rows.select("model", "feature", "shape").rows()]
    rows = rows.with_columns(shape=pl.Series(found, dtype=pl.String))
    flat = "".join(
        f" Flat in {in_words(part['model'][0]).lower()}: {listed(part['feature'].to_list(), _MOST_FLAT)}."
        for part in rows.filter(shape=FLAT).partition_by("model")
    )
    lower, upper = pl.col("lower_ci"), pl.col("upper_ci")
    reading = pl.when(lower > 0).then(pl.lit("helps")).when(upper < 0).then(pl.lit("harms"))
    shown = (
        rows.filter(pl.col("shape") != FLAT)
        .sort(pl.col("position").min().over("model"), -pl.col("gain"))
        .with_columns(ci=interval("+.5f"), reading=reading.otherwise(pl.lit("within noise")))
    )
    columns = {"Model": "model:words", "Factor": "feature", "Shape": "shape", "Gain": "gain:+.5f"}
    columns |= {"95% interval": "ci", "On held-out claims": "reading"}
    about = "A factor's gain is how far the test fold's deviance rises when its tables are taken out."
    return [about + flat, table(shown, columns, "What each factor adds", flag=upper < 0, grouped=True)]
