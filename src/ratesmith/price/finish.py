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
from ratesmith.errors import in_peril
from ratesmith.price.assemble import product
from ratesmith.price.gates import loading_checks, price_checks
from ratesmith.price.members import on_axes
from ratesmith.price.monotone import constrained, reversals, worst_reversal
from ratesmith.price.overrides import Agreed, apply_overrides
from ratesmith.price.price import Price
from ratesmith.price.price_overrides import apply_price_overrides, limits_check
from ratesmith.price.rules import PRICE, PriceRules, Rules, Zones
from ratesmith.price.table import Rating, Tariff, rebased

UNCHANGED = 1e-12  # a change in a log relativity that is only rounding
WRITTEN_TO = 1e-3  # a reversal this small comes of writing an agreed relativity to a few figures

Note = tuple[str, str, float, str]  # a row of `adjustments`: model, adjustment, value and message


@dataclass(frozen=True, eq=False)
class Extracted:
    """One peril's fitted tables, before any override and with no controls in them."""

    models: Mapping[str, Rating]
    loadings: Mapping[str, Rating]  # each holds only the tables by which it varies
    notes: tuple[Note, ...]
    zones: Zones


@dataclass(frozen=True, eq=False)
class Totals:
    """What one peril's tables are balanced to: its training rows, and what each model must bring in."""

    peril: Peril
    rows: pl.DataFrame  # all of them, or a reweighted sample
    like: Tariff | None = None  # for a sample: a tariff that is balanced to the whole book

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


@dataclass(frozen=True, eq=False)
class _Draft:
    """One peril's models once overridden, its loadings, and their product under `monotone`."""

    models: Mapping[str, Rating]
    loadings: Mapping[str, Rating]
    agreed: Sequence[Agreed]
    pure_premium: Rating | None


def _draft(tables: Extracted, rules: Rules, totals: Totals) -> _Draft:
    data, models, directions = totals.experience, tables.models, rules.directions
    if totals.peril.pure_premium is None:  # frequency is the price, so its overrides come last
        models = {name: constrained(rating, directions, data[name]) for name, rating in models.items()}
    models, agreed = apply_overrides(models, data, rules, tables.zones)
    if totals.peril.pure_premium is None:
        return _Draft(models, {}, agreed, None)

    axes = Tariff(models).levels
    overridden = {o.factor: axes[o.factor] for o in rules.overrides if not o.is_of_pure_premium}
    loadings = {name: rebased(on_axes(rating, overridden)) for name, rating in tables.loadings.items()}

    def is_opposed(factor: str) -> bool:
        """Whether an override goes against the constraint. That is left for the gate, and not undone."""
        before, after = (
            np.array([reversals(rating, factor, directions[factor]).clip(0) for rating in each.values()])
            for each in (tables.models, models)
        )
        return bool((after > before + UNCHANGED).any())

    kept = {factor: direction for factor, direction in directions.items() if not is_opposed(factor)}
    whole = constrained(product([*models.values(), *loadings.values()]), kept, data[PRICE])
    return _Draft(
        models, loadings, agreed, whole.scaled(data[PRICE].actual.sum() / totals.income(PRICE, whole))
    )


def _without_slips(price: Rating, rules: Rules, data: Experience) -> Rating:
    """An overridden `price`, monotone again where it was flat and only rounding has tipped it."""
    tipped = {
        name: direction
        for name, direction in rules.directions.items()
        if UNCHANGED < worst_reversal(price, name, direction) < WRITTEN_TO
    }
    return constrained(price, tipped, data)


def _limits(limited: Rating, unlimited: Rating, totals: Totals) -> dict[str, Rating]:
    """As a loading that brings in nothing on balance: what has been done to the product of the tables."""
    pairs = zip(limited.tables, unlimited.tables, strict=True)
    ratios = (replace(one, relativities=one.relativities / other.relativities) for one, other in pairs)
    loading = Rating(1.0, tuple(t for t in ratios if np.abs(np.log(t.relativities)).max() > UNCHANGED))
    if not loading.tables:
        return {}
    scale = totals.income(PRICE, unlimited) / totals.income(PRICE, product([unlimited, loading]))
    return {LIMITS: loading.scaled(scale)}


def _balanced(draft: _Draft, rules: Rules, totals: Totals, zones: Zones) -> tuple[Tariff, Workings]:
    peril, ratings, loadings = totals.peril, dict(draft.models), dict(draft.loadings)
    checks, off_balance = [], None
    if limited := draft.pure_premium:
        overridden = [o.factor for o in (*rules.overrides, *rules.of_the_sum) if o.is_of_pure_premium]
        axes = {name: limited.main[name].axes[0] for name in overridden}
        ratings, loadings = ({n: on_axes(r, axes) for n, r in each.items()} for each in (ratings, loadings))
        unlimited = product([*ratings.values(), *loadings.values()])
        loadings |= _limits(limited, unlimited, totals)
        ratings[PRICE] = limited.scaled(totals.income(PRICE, unlimited) / totals.income(PRICE, limited))
    scales = {model: totals.due(model) / totals.income(model, rating) for model, rating in ratings.items()}
    if limited:
        off_balance = scales[PRICE] / math.prod(
            scales[target.name] for target in peril.targets if target.name != PRICE
        )
        averages = peril.loadings.averages | {OFF_BALANCE: off_balance}
        checks = loading_checks(PRICE, averages, rules.accepted_loadings)
    tariff = Tariff({model: rating.scaled(scales[model]) for model, rating in ratings.items()})
    checks += [
        *price_checks(tariff.ratings, peril.price.name, rules.factors),
        limits_check(tariff, rules, zones),
    ]
    return tariff, Workings(draft.agreed, loadings, off_balance, checks)


def finish(tables: Mapping[str, Extracted], rules: PriceRules, totals: Mapping[str, Totals]) -> Finished:
    """The price that the fitted `tables` become under `rules`, balanced to `totals`. Both are by peril.

    In order: the overrides of frequency and severity, `monotone` on their product, the overrides of that, and
    the balance. A gate that fails is among the workings' checks, and is the caller's to enforce.
    """
    drafts, tariffs, workings = {}, {}, {}
    for peril in tables:
        with in_peril(peril):
            drafts[peril] = _draft(tables[peril], rules.perils[peril], totals[peril])
    prices = {peril: draft.pure_premium for peril, draft in drafts.items() if draft.pure_premium}
    data, zones = {p: totals[p].experience[PRICE] for p in prices}, {p: tables[p].zones for p in tables}
    prices, agreed = apply_price_overrides(prices, data, rules, zones)
    prices = {
        peril: _without_slips(price, rules.perils[peril], data[peril]) for peril, price in prices.items()
    }
    for peril, draft in drafts.items():
        limited = replace(
            draft, pure_premium=prices.get(peril), agreed=[*draft.agreed, *agreed.get(peril, ())]
        )
        tariffs[peril], workings[peril] = _balanced(limited, rules.perils[peril], totals[peril], zones[peril])
    optional = [peril for peril in tables if rules.perils[peril].is_optional]
    return Finished(Price.summing(tariffs, optional), workings)
