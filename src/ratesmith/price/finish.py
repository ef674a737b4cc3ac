"""Finish a price: constrain and override the fitted tables, balance them to the claims, and check them.

A fit, its test fold and an amendment all come this way, so they cannot disagree. It reads no file, makes no
pass over the book and needs no GBM. Nothing later changes a price.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from ratesmith.checks import CheckResult
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.loadings import LIMITS, OFF_BALANCE
from ratesmith.data.book.rows import INCURRED
from ratesmith.data.book.targets import Peril
from ratesmith.price.assemble import product
from ratesmith.price.gates import loading_checks, override_check, price_checks
from ratesmith.price.limits import ROUNDING
from ratesmith.price.members import on_axes
from ratesmith.price.monotone import constrained
from ratesmith.price.override_effects import Agreed
from ratesmith.price.overrides import Overriding
from ratesmith.price.price import Price
from ratesmith.price.rules import PRICE, PriceRules, Zones
from ratesmith.price.table import FactorTable, Rating, Tariff

Adjustment = tuple[str, str, float, str]  # a row of `adjustments`: model, name, value and message


@dataclass(frozen=True, eq=False)
class Extracted:
    """One peril's fitted tables, before any override and with no controls in them."""

    models: Mapping[str, Rating]
    loadings: Mapping[str, Rating]  # each holds only the tables by which it varies
    notes: tuple[Adjustment, ...]
    zones: Zones


@dataclass(frozen=True, eq=False)
class Totals:
    """What one peril's tables are balanced to: its training rows, and what each model must bring in."""

    peril: Peril
    rows: pl.DataFrame  # all of them, or a reweighted sample
    like: Tariff | None = None  # for a sample: a tariff that is balanced to the whole book
    weight: float = 1.0  # what its rows count for in a sum of perils, so that all describe the same book

    @cached_property
    def experience(self) -> dict[str, Experience]:
        """Each model's outcomes. The pure premium's is the whole net cost, which its loadings restore."""
        found = {target.name: target.experience(self.rows) for target in self.peril.reported}
        if whole := self.peril.pure_premium:
            found[whole.name] = replace(found[whole.name], actual=self.rows[INCURRED].to_numpy())
        return found

    def income(self, model: str, rating: Rating) -> float:
        """What `rating` brings in on the rows."""
        data = self.experience[model]
        return float(data.weight @ rating.rate(data.rows, data.located))

    def due(self, model: str) -> float:
        """What a model must bring in on the rows: what they cost, or what `like` brings in."""
        if self.like:
            return self.income(model, self.like.ratings[model])
        return float(self.experience[model].actual.sum())


@dataclass(frozen=True, eq=False)
class Workings:
    """How one peril's tariff came from its fitted tables."""

    overrides: Sequence[Agreed]
    loadings: Mapping[str, Rating]  # on the levels of the tariff
    off_balance: float | None  # None where the book has no costs
    checks: Sequence[CheckResult]


@dataclass(frozen=True, eq=False)
class Finished:
    """A price, with the workings of each of its perils."""

    price: Price
    workings: Mapping[str, Workings]
    of_the_sum: Mapping[str, FactorTable]  # the relativities of a sum of perils, where it has overrides
    limited_moves: pl.DataFrame


def _limits(price: Rating, unlimited: Rating, scale: float) -> dict[str, Rating]:
    """What has been done to the product of the tables, as a loading whose base rate is `scale`."""
    pairs = zip(price.tables, unlimited.tables, strict=True)
    ratios = (replace(one, relativities=one.relativities / other.relativities) for one, other in pairs)
    moved = tuple(table for table in ratios if np.abs(np.log(table.relativities)).max() > ROUNDING)
    return {LIMITS: Rating(scale, moved)} if moved else {}


def _balanced(
    models: Mapping[str, Rating], loadings: Mapping[str, Rating], price: Rating, totals: Totals
) -> tuple[Tariff, dict[str, Rating], float | None]:
    """One peril's balanced tariff, with the loadings and off-balance that take its models to its price."""
    name = totals.peril.price.name
    ratings = {**models, name: price}
    scales = {model: totals.due(model) / totals.income(model, rating) for model, rating in ratings.items()}
    tariff = Tariff({model: rating.scaled(scales[model]) for model, rating in ratings.items()})
    if name != PRICE:
        return tariff, {}, None
    unlimited = product([*models.values(), *loadings.values()])
    scale = totals.due(PRICE) / totals.income(PRICE, unlimited)
    limits = _limits(price, unlimited, tariff.price.base_rate / (scale * unlimited.base_rate))
    return tariff, {**loadings, **limits}, scale / math.prod(scales[m] for m in models if m != PRICE)


def finish(tables: Mapping[str, Extracted], rules: PriceRules, totals: Mapping[str, Totals]) -> Finished:
    """The price that the fitted `tables` become under `rules`, balanced to `totals`. Both are by peril.

    Frequency and severity meet their overrides, and their product is made monotone. That price then meets all
    its overrides together, and is balanced. A gate that fails is among the workings' checks, and is the
    caller's to enforce.
    """
    fitted, zones = {p: Tariff(own.models) for p, own in tables.items()}, {p: tables[p].zones for p in tables}
    overriding = Overriding(fitted, zones, rules, {peril: own.weight for peril, own in totals.items()})
    models = {
        p: {m: on_axes(r, overriding.members) for m, r in own.models.items()} for p, own in tables.items()
    }
    name = next(iter(totals.values())).peril.price.name

    def overridden(model: str, ratings: Mapping[str, Rating]) -> dict[str, Rating]:
        data = {peril: totals[peril].experience[model] for peril in ratings}
        premiums = {peril: totals[peril].due(model) * totals[peril].weight for peril in ratings}
        return overriding.apply(model, ratings, data, premiums, is_price=model == name)

    for part in dict.fromkeys(model for own in models.values() for model in own if model != name):
        having = {peril: own[part] for peril, own in models.items() if part in own}
        for peril, rating in overridden(part, having).items():
            models[peril][part] = rating
    prices = {}
    for peril, own in tables.items():
        loaded = [*models[peril].values(), *(on_axes(r, overriding.members) for r in own.loadings.values())]
        prices[peril] = constrained(
            product(loaded), rules.perils[peril].directions, totals[peril].experience[name]
        )

    tariffs, workings = {}, {}
    for peril, price in overridden(name, prices).items():
        axes, asked = overriding.axes[peril], rules.perils[peril]
        parts, loadings = (
            {model: on_axes(rating, axes) for model, rating in each.items()}
            for each in (models[peril], tables[peril].loadings)
        )
        tariffs[peril], loadings, off_balance = _balanced(
            parts, loadings, on_axes(price, axes), totals[peril]
        )
        averages = (
            {} if off_balance is None else totals[peril].peril.loadings.averages | {OFF_BALANCE: off_balance}
        )
        checks = [
            *loading_checks(PRICE, averages, asked.accepted_loadings),
            *price_checks(tariffs[peril].ratings, name, asked.factors, overriding.contradictions),
            override_check(name, overriding.passed[peril]),
        ]
        workings[peril] = Workings(overriding.agreed[peril], loadings, off_balance, checks)
    optional = [peril for peril in tables if rules.perils[peril].is_optional]
    whole = Price.summing(tariffs, optional)
    return Finished(whole, workings, overriding.of_the_sum, overriding.limited_moves(whole))
