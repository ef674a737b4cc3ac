"""What the business asks of a price: its constraints and overrides, for each peril and for their sum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ratesmith.config import Config, Factor
from ratesmith.config.engine import Export
from ratesmith.config.modelling import Override
from ratesmith.data.book.levels import Categories, Levels
from ratesmith.model_id import Measure, cover_factor
from ratesmith.price.phasing import Phasing
from ratesmith.price.table import Tariff

PRICE = Measure.PURE_PREMIUM.value
Zones = Mapping[str, Levels]  # by factor: the zones that the GBM sees, whether or not the tariff has them


@dataclass(frozen=True, eq=False)
class Rules:
    """What the business asks of one peril's tables."""

    overrides: Sequence[Override]  # of the peril's own models
    factors: Mapping[str, Factor]  # those that are rated, with their constraints
    accepted_loadings: Mapping[Any, str]
    export: Export
    live: Tariff | None = None  # from which `max_move` is measured
    is_optional: bool = False  # whether a policy may lack the peril's cover
    of_the_sum: Sequence[Override] = ()  # those of the sum of the perils that reach this one

    @classmethod
    def of(cls, config: Config, peril: str, phasing: Phasing) -> Rules:
        """The rules for one of the perils in `config`."""
        own, live = config.for_peril(peril), phasing.live
        of_the_sum = [
            o for o in config.tariff.overrides if peril and o.model == PRICE and o.factor in own.factors
        ]
        return cls(
            phasing.in_force(own.tariff.overrides),
            {name: own.factors[name] for name in own.rated_factors},
            own.tariff.accept_loadings,
            own.export,
            live.tariffs.get(peril) if live else None,
            cover_factor(peril) in config.covers,
            phasing.in_force(of_the_sum),
        )

    @property
    def directions(self) -> dict[str, int]:
        """1 or -1, for each factor that is monotone."""
        return {name: factor.direction for name, factor in self.factors.items() if factor.monotone}

    def on(self, factor: str) -> list[Override]:
        """Every override that may move one of the factor's tables."""
        return [override for override in (*self.overrides, *self.of_the_sum) if override.factor == factor]

    def left_behind(self, factor: str) -> list[str]:
        """The live tariff's values, which `max_move` must hold even if the data no longer has them."""
        was, engine = self.live.levels.get(factor) if self.live else None, self.export.of(factor)
        is_limited = any(override.max_move is not None for override in self.on(factor))
        if not (is_limited and isinstance(was, Categories)) or self.factors[factor].order:
            return []
        return [value for value in was.members if engine.levels.get(value, value) not in engine.absent]


@dataclass(frozen=True, eq=False)
class PriceRules:
    """The rules for each peril, and what `max_move` is measured from."""

    perils: Mapping[str, Rules]
    phasing: Phasing

    @classmethod
    def of(cls, config: Config, phasing: Phasing) -> PriceRules:
        return cls({peril: Rules.of(config, peril, phasing) for peril in config.peril_names}, phasing)
