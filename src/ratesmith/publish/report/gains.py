"""What each factor adds on held-out claims, and the shape that it was given."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.checks import listed
from ratesmith.publish.report.blocks import Block, interval, table
from ratesmith.publish.wording import in_words
from ratesmith.study.results import Study

FLAT = "flat"
_MOST_FLAT = 80  # factors named; a judgement


def _shape(study: Study, model: str, factor: str, shape: str) -> str:
    """A flat curve is called flat only if the price is: SHAP tables, a pair or an override can move it."""
    if shape != FLAT:
        return shape
    added = study.tables["added_levels"].filter(factor=factor)["level"].to_list()
    for found in (t for t in study.tariff.ratings[model].tables if factor in t.factors):
        fitted = found.relativities[~np.isin(found.axes[0].labels, added)]
        if not np.allclose(fitted, 1):
            return "no effect of its own shown"
    return FLAT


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
