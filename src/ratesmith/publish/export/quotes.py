"""Made-up risks that reach every level, band edge and two-way cell. None comes from the book."""

from __future__ import annotations

from itertools import pairwise, product
from typing import Any

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.data.book.peril_views import NOT_COVERED
from ratesmith.data.book.rows import CHARGED, SIZE
from ratesmith.data.prepare.peril_columns import spell_cover
from ratesmith.data.prepare.policies import without_placeholders
from ratesmith.model_id import REFER
from ratesmith.price.engine import factor_name
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.referral import Scope
from ratesmith.publish.export.premium import with_made_up_charges
from ratesmith.publish.export.sql import source_column

_STEP_BELOW_EDGE = 0.01  # a judgement: close to the edge, and still easy to type into an engine


def _just_below(bands: Bands) -> list[float]:
    """A value just below each band edge, and above the edge before it."""
    step = min([_STEP_BELOW_EDGE, *((upper - lower) / 2 for lower, upper in pairwise(bands.edges))])
    return [float(f"{edge - step:.15g}") for edge in bands.edges]


def _one_of_each(axis: Levels, unlisted: str) -> list[Any]:
    """A value that falls in each of the axis's levels. `unlisted` is the one for `(other)`."""
    if isinstance(axis, Bands):
        return [(_just_below(axis) or [0.0])[0] // 1, *map(float, axis.edges), None]
    first = {position: value for value, position in reversed(list(axis.members.items()))}
    return [*(first.get(position, unlisted) for position in range(axis.missing)), None, unlisted]


def made_up_risks(tariff: Price, *, every_value: bool = False) -> pl.DataFrame:
    """The base risk, then that risk with one factor, or one pair, changed at a time.

    A rating zone is reached through one of its values, unless `every_value` is set.
    """
    unlisted = "unlisted"
    while any(not isinstance(a, Bands) and unlisted in a.members for a in tariff.levels.values()):
        unlisted += "_"
    base = {factor: _one_of_each(axis, unlisted)[axis.base] for factor, axis in tariff.levels.items()}
    schema = {f: pl.Float64 if isinstance(axis, Bands) else pl.String for f, axis in tariff.levels.items()}
    risks = [pl.DataFrame([base], schema=schema)]

    def vary(factors: tuple[str, ...], cells: list[Any]) -> None:
        varied = pl.DataFrame(cells, schema={factor: schema[factor] for factor in factors}, orient="row")
        others = (pl.lit(base[name], schema[name]).alias(name) for name in schema if name not in factors)
        risks.append(varied.with_columns(others)[list(schema)])

    for table in (table for rating in tariff.ratings.values() for table in rating.tables):
        vary(table.factors, list(product(*(_one_of_each(axis, unlisted) for axis in table.axes))))
        for axis in table.axes:
            more = _just_below(axis) if isinstance(axis, Bands) else axis.members if every_value else []
            vary((axis.factor,), [(value,) for value in more])
    return pl.concat(risks).unique(maintain_order=True)


def _with_covers(risks: pl.DataFrame, config: Config) -> pl.DataFrame:
    """`risks` with the book's own columns for the covers, so that `score` and the SQL can rate them too."""
    for column in dict.fromkeys(config.covers.values()):
        covers = [cover for cover, source in config.covers.items() if source == column]
        has_cover = pl.all_horizontal(pl.col(covers).ne_missing(NOT_COVERED))
        own = {} if column in risks.columns else {column: has_cover.cast(pl.Int8)}
        risks = risks.with_columns(**dict.fromkeys(covers, spell_cover(has_cover)), **own)
    return risks.unique(maintain_order=True)


def sample_quotes(plan: RatingPlan, config: Config, scope: Scope) -> pl.DataFrame:
    """Each made-up risk, the engine's level for each of its factors, and its prices by the tables.

    `expected_refer` says why `score` and the SQL would give a risk no price.
    """
    tariff = plan.price
    risks, factors = made_up_risks(tariff), {name: config.factors[name] for name in config.rated_factors}
    unknown = [
        risks.head(1).with_columns(pl.lit(v).alias(n)) for n in factors for v in factors[n].placeholders
    ]
    risks = _with_covers(pl.concat([risks, *unknown]), config)
    columns = risks.get_columns()
    risks = risks.with_columns(without_placeholders(risks[n], f) for n, f in factors.items() if f.unknown)
    risks = with_made_up_charges(risks, plan)
    for column, name in ((CHARGED, config.renews_from), (SIZE, config.sizes_from)):
        if name and name not in factors:
            columns.append(risks[column].alias(source_column(name, config)))
        elif name and column == SIZE:  # such as a sum insured, which is rated too
            risks = risks.with_columns(risks[name].alias(SIZE))
    for factor, axis in tariff.levels.items():
        mapped = config.export.of(factor).levels
        located = zip(risks[factor], axis.locate(risks[factor]), strict=True)
        levels = [
            axis.labels[i] if isinstance(axis, Bands) or i >= axis.missing else value for value, i in located
        ]
        columns.append(
            pl.Series(f"Level of {factor_name([factor], config)}", [mapped.get(x, x) for x in levels])
        )
    refer = scope.referred(rates := plan.rate(risks), scope.reasons(risks, risks, tariff, config))[REFER]
    return pl.DataFrame([*columns, *(each.alias(f"expected_{each.name}") for each in (*rates, refer))])
