"""The edits' effects: the base rate, the accuracy given up, who pays, and the checks that would fail."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from ratesmith.checks import ALL
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.editor.pricing import Outcome, Pricer
from ratesmith.price.dislocation import CHANGES, band_of, spread_rows
from ratesmith.price.price import Price
from ratesmith.publish.recommendation import most_moved
from ratesmith.publish.wording import in_words

_MOVERS = 3  # at each end


def _misfit(data: Experience, rates: np.ndarray) -> float:
    """Half the deviance, but for a term that no price changes. A net cost below 0 has a value too."""
    power = data.power
    if power == 1:
        return float(data.weight @ rates - data.actual @ np.log(rates))
    powered = rates ** (1 - power)
    return float((data.weight * rates) @ powered / (2 - power) - data.actual @ powered / (1 - power))


def _base_rate(price: Price) -> float:
    return sum(tariff.price.base_rate for tariff in price.tariffs.values())


class Effects:
    """Sets an Outcome against the fitted price, against the result as it was opened, and against today."""

    def __init__(self, pricer: Pricer) -> None:
        self.pricer, self.exposure = pricer, pricer.customers[EXPOSURE].to_numpy()
        self.data = {peril: own.experience[own.peril.price.name] for peril, own in pricer.totals.items()}

    def rates(self, price: Price) -> dict[str, np.ndarray]:
        """By peril: its price on its training rows."""
        return {
            peril: price.tariffs[peril].price.rate(data.rows, data.located)
            for peril, data in self.data.items()
        }

    def _misfit(self, rates: Mapping[str, np.ndarray]) -> float:
        return sum(_misfit(data, rates[peril]) for peril, data in self.data.items())

    @cached_property
    def _fitted_and_flat(self) -> tuple[float, float]:
        flat = {peril: np.full(len(data.weight), data.rate) for peril, data in self.data.items()}
        return self._misfit(self.rates(self.pricer.fitted)), self._misfit(flat)

    def _changes(self, outcome: Outcome, before: np.ndarray | None) -> dict[str, Any] | None:
        """The spread of today's policies' changes from `before`, and the levels that move most."""
        if before is None:
            return None
        paid, held = outcome.paid, self.exposure * (before > 0)
        change = (paid / np.where(before > 0, before, np.inf) - (before > 0)).round(12)
        at, amounts = band_of(change), (held, held * before, held * paid)
        segments = [pl.DataFrame({"feature": ALL, "level": ALL, "exposure": held.sum(), "change": 0.0})]
        for factor, axis in self.pricer.fitted.levels.items():
            exposure, old, new = (np.bincount(self.pricer.located(axis), each, len(axis)) for each in amounts)
            moved = np.divide(new - old, old, out=np.zeros(len(axis)), where=old > 0).round(6)
            segments.append(
                pl.DataFrame({"feature": factor, "level": axis.labels, "exposure": exposure, "change": moved})
            )
        return {
            "spread": spread_rows(
                np.bincount(at, before > 0, len(CHANGES)), np.bincount(at, held, len(CHANGES))
            ),
            "movers": most_moved(pl.concat(segments), "change", _MOVERS).to_dicts(),
            "rise": max(change.max(), 0),
            "fall": min(change.min(), 0),
        }

    def of(self, outcome: Outcome, rates: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The effects as the page takes them. `rates` are those of the outcome's price."""
        opened, (fitted, flat), level = self.pricer.opened, self._fitted_and_flat, outcome.level
        is_comparable = bool(opened.config.premium) == bool(outcome.config.premium)
        premium = None
        if level and outcome.parts:
            total = sum(outcome.parts.values())
            premium = {"average": total / self.exposure.sum(), "loss_ratio": outcome.parts["cost"] / total}
            premium |= {"profit": outcome.parts["profit"] / total}
            premium |= {
                "indicated": level.indicated / level.current - 1,
                "selected": level.reached / level.current - 1,
            }
        return {
            "base_rate": _base_rate(outcome.price),
            "base_rate_before": _base_rate(opened.price),
            "given_up": (self._misfit(rates) - fitted) / (flat - fitted) if flat > fitted else None,
            "premium": premium,
            "book": self.pricer.today.label,
            "from_today": self._changes(outcome, self.pricer.paying_now(outcome.config)),
            "from_opened": self._changes(outcome, opened.paid if is_comparable else None),
            "failures": [
                {
                    "is_gate": check.is_gate,
                    "title": f"{in_words(check.check)} ({check.model})",
                    "message": check.message,
                }
                for check in sorted(outcome.checks, key=lambda check: not check.is_gate)
                if not check.passed
            ],
        }
