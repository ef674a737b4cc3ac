"""The prices that a run compares, the live tariff among them, each as a function from rows to rates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import mul

import numpy as np
import polars as pl

from ratesmith.checks import BY_PERIOD, Check, CheckResult, listed
from ratesmith.config.data import months_of
from ratesmith.data.book.data_levels import middle_values, with_values
from ratesmith.data.book.experience import TWEEDIE, Experience, Family
from ratesmith.data.book.folds import Folds
from ratesmith.data.book.loadings import NIL_CLAIMS
from ratesmith.data.book.targets import Peril
from ratesmith.price.assemble import balanced
from ratesmith.price.table import Rating, Tariff, unreadable
from ratesmith.results import Results
from ratesmith.review.scorecard import LIVE, TARIFF, Predictor, deviance_gap

TARIFF_AGAINST_LIVE = Check("tariff_against_live", "Does the tariff lose to the live one on the test fold?")


def uncontrolled(predict: Predictor, train: Experience, controls: list[str]) -> Predictor:
    """A GBM that rates as a tariff must, with each control at its middle value and the total rebalanced."""
    if not controls:
        return predict
    middle = middle_values(train.rows, controls)
    scale = train.total / (train.weight @ predict(with_values(train.rows, middle)))
    return lambda rows: scale * predict(with_values(rows, middle))


@dataclass(frozen=True, eq=False)
class Candidates:
    """The predictors, by model and then by candidate. A pure premium that is not given is the product.

    The pure premium is judged on capped, positive costs, so of the loadings only `nil_claims` applies.
    """

    peril: Peril
    predictors: Mapping[str, Mapping[str, Predictor]]
    tweedie: Family = TWEEDIE
    limits: Mapping[str, Predictor] = field(default_factory=dict)  # what overrides do to each one's product

    def on(self, rows: pl.DataFrame) -> Iterator[tuple[Experience, dict[str, np.ndarray]]]:
        """Each model's experience in `rows`, with every candidate's rates for it."""
        rates = {
            model: {name: predict(rows) for name, predict in by_candidate.items()}
            for model, by_candidate in self.predictors.items()
        }
        direct = None if self.peril.product else self.peril.pure_premium
        if direct:  # a finished price holds its loadings
            loaded = np.prod([loading.rate(rows) for loading in self.peril.loadings.by_name.values()], axis=0)
            own = rates[direct.name]
            own |= {name: own[name] / loaded for name in (TARIFF, LIVE) if name in own}
        for target in self.peril.targets:
            weighted = target.weights(rows) > 0
            yield target.experience(rows), {name: r[weighted] for name, r in rates[target.name].items()}
        if whole := self.peril.product:
            parts = [rates[target.name] for target in self.peril.targets]
            costed = self.peril.loadings.by_name[NIL_CLAIMS].rate(rows)
            products = {
                name: reduce(mul, (part[name] for part in parts), costed)
                for name in parts[0]
                if all(name in part for part in parts)
            }
            products |= {name: products[name] * limit(rows) for name, limit in self.limits.items()}
            yield replace(whole, family=self.tweedie).experience(rows), products | rates.get(whole.name, {})


def _is_fair(adequacy: pl.DataFrame, folds: Folds) -> bool:
    """Whether the live tariff has seen neither the test fold, nor later claims than the tested tariff has.

    `adequacy` is the live version's table, which names its training periods.
    """
    trained, ours = adequacy.filter("is_training", feature=BY_PERIOD)["level"], folds.test.train_periods
    return bool(len(trained) and ours and months_of(max(trained))[1] <= months_of(ours[-1].label)[1])


@dataclass(frozen=True, eq=False)
class LiveBenchmark:
    """The live tariff's rating for each model that the run shares with it, and what makes it unequal."""

    ratings: Mapping[str, Rating]
    lost: list[str]  # its factors that the book no longer has, or has as another type

    @classmethod
    def of(cls, live: Tariff, adequacy: pl.DataFrame, folds: Folds, peril: Peril) -> LiveBenchmark | None:
        """It rates as it was approved. If a factor is lost, its tables go and the rest is balanced anew.

        It is None where the comparison would flatter it.
        """
        if not _is_fair(adequacy, folds):
            return None
        lost, ratings = unreadable(live.levels, folds.test.train), {}
        for target in (target for target in peril.targets if target.name in live.ratings):
            rating = live.ratings[target.name].without(lost)
            ratings[target.name] = balanced(rating, target.experience(folds.test.train)) if lost else rating
        return cls(ratings, lost)

    @property
    def caveat(self) -> str:
        """What a reader of its scores must know, if anything."""
        handicap = f"the live tariff is rated without {listed(self.lost)}, which the book no longer has"
        return handicap if self.lost else ""

    def check(self, scores: Results) -> CheckResult:
        """A flag for a tariff that loses to the live one beyond noise, on a fold that neither has seen."""
        model, gap, loses, message = deviance_gap(scores, LIVE, "live tariff")
        message = f"The tariff loses to the live one. {message}" if loses else message
        message += f" But {self.caveat}." if self.caveat else ""
        return TARIFF_AGAINST_LIVE.result(model, not loses, gap, 0, message)
