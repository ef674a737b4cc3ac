"""The tables of levels on a factor's page."""

from __future__ import annotations

import polars as pl

from ratesmith.model_id import Measure, ModelId
from ratesmith.publish.charts.factors import tariff_by_level
from ratesmith.publish.charts.rows import MOST_LEVELS, charted_levels, is_ordered, is_summarised
from ratesmith.publish.report.blocks import ADEQUACY, EXPOSURE, SIZE, PageTable, interval, table
from ratesmith.study.study import Study

_MOST_VALUES = 15  # levels listed below their zones; a judgement
_SHORT = {Measure.FREQUENCY: "Freq.", Measure.SEVERITY: "Sev.", Measure.PURE_PREMIUM: "Pure premium"}


def _largest(rows: pl.DataFrame, most: int) -> pl.DataFrame:
    return rows.top_k(most, by=["exposure", "position"]).sort("position")


def _tariff_columns(study: Study, factor: str, model: str) -> dict[str, str]:
    """A model's column. Before the pure premium's go the loadings, if they vary by this factor."""
    own = {f"{_SHORT[ModelId.read(model).measure]} tariff": f"{model}:.3f"}
    cells = study.results.loadings.filter(pl.col("factor_2").is_null(), factor=factor)
    varies = model == Measure.PURE_PREMIUM and Measure.SEVERITY in study.tariff.ratings and cells.height
    return {"Loadings": "loadings:.3f", **own} if varies else own


def _with_loadings(rows: pl.DataFrame) -> pl.DataFrame:
    if Measure.SEVERITY not in rows.columns:
        return rows
    parts = pl.col(Measure.FREQUENCY) * pl.col(Measure.SEVERITY)
    return rows.with_columns(loadings=pl.col(Measure.PURE_PREMIUM) / parts)


def levels_table(study: Study, factor: str) -> PageTable | None:
    """Each level or zone: its size, the tariff's relativity and interval, the GBM's, and its adequacy."""
    every, by_zone = study.results.relativities.filter(feature=factor), is_summarised(study, factor)
    rows = every.filter(model=pl.col("model").first()).select(
        "level", "claim_count", "is_base", "position", exposure="exposure_weight"
    )
    caption = (
        "Zones. The tariff is the mean of a zone's levels, against the base zone" if by_zone else "Levels"
    )
    if rows.height > MOST_LEVELS + 2 and not is_ordered(study, factor):
        caption, rows = f"The {MOST_LEVELS} largest of {rows.height:,} levels", _largest(rows, MOST_LEVELS)
    if axis := charted_levels(study, factor):  # they have a price even where they have no data
        seen = set(every["level"])
        unseen = [label for label in axis.labels if label not in seen][-MOST_LEVELS:]
        rows = pl.concat([rows, pl.DataFrame({"level": unseen}, {"level": pl.String})], how="diagonal")
    columns = {"Zone" if by_zone else "Level": "name", **SIZE}
    for model in study.tariff.ratings:
        agreed = tariff_by_level(study, study.tariff, factor, model)
        shap = every.filter(pl.col("exposure_weight") > 0, model=model)
        shap = shap.select("level", pl.col("relativity").alias(f"{model}_shap"))
        rows = rows.join(shap, on="level", how="left", maintain_order="left")
        rows = rows.with_columns(pl.Series(model, [agreed.get(level) for level in rows["level"]], pl.Float64))
        bounds = study.results.tariff_intervals.filter(model=model, feature=factor)
        bounds = bounds.select("level", interval(".2f").alias(f"{model}_ci"))
        rows = rows.join(bounds.clear() if by_zone else bounds, on="level", how="left", maintain_order="left")
        measure = ModelId.read(model).measure
        columns |= _tariff_columns(study, factor, model) | {f"{_SHORT[measure]} 95% interval": f"{model}_ci"}
        if measure is not Measure.PURE_PREMIUM or len(study.tariff.ratings) == 1:
            columns[f"{_SHORT[measure]} GBM"] = f"{model}_shap:.3f"
    money = study.results.adequacy.filter(feature=factor).select("level", "cost_to_premium", "is_flagged")
    rows = rows.join(money.clear() if by_zone else money, on="level", how="left", maintain_order="left")
    name = pl.when("is_base").then(pl.col("level") + " (base)").otherwise("level")
    rows = _with_loadings(rows).with_columns(name=name)
    return table(rows, columns | ADEQUACY, caption, flag=pl.col("is_flagged"), most=rows.height)


def values_table(study: Study, factor: str) -> PageTable | None:
    """The largest levels of a factor that is rated level by level, and charted by zone."""
    if not is_summarised(study, factor):
        return None
    zones = study.results.zones.filter(factor=factor).select("level", "zone")
    rows = _largest(study.results.adequacy.filter(feature=factor), _MOST_VALUES)
    rows = rows.join(zones, on="level", how="left", maintain_order="left")
    columns = {"Level": "level", "Zone": "zone", **SIZE}
    for model, rating in study.tariff.ratings.items():
        prices = rating.main[factor].look_up(rows.select(pl.col("level").alias(factor)))
        rows = rows.with_columns(pl.Series(model, prices))
        columns |= _tariff_columns(study, factor, model)
    caption = f"The {rows.height} largest levels, as exported"
    return table(_with_loadings(rows), columns | ADEQUACY, caption, flag=pl.col("is_flagged"))


def fixed_table(study: Study, factor: str) -> PageTable | None:
    """Each fixed relativity beside the one that the claims indicate."""
    gap = pl.col("fixed") / pl.col("indicated") - 1
    rows = study.results.fixed.filter(feature=factor).with_columns(gap=gap)
    columns = {"Level": "level", **EXPOSURE, "Fixed": "fixed:.3f", "Indicated": "indicated:.3f"}
    columns |= {"Fixed against indicated": "gap:+.0%"}
    return table(rows, columns, "The fixed scale, and what the claims indicate")


def layers_table(study: Study, factor: str) -> PageTable | None:
    """For an excess or a limit: what the fitted sizes alone give, beside what the claims show."""
    columns = {"Level": "level", **EXPOSURE, "From the fitted sizes": "fitted:.3f"}
    columns |= {"As reported": "observed:.3f", "Times the nearest sold": "extrapolation:.2f"}
    rows = study.results.layers.filter(feature=factor)
    is_beyond = pl.col("extrapolation").ne_missing(1)
    return table(rows, columns, "Layers. Amber is beyond what was sold", flag=is_beyond, most=rows.height)
