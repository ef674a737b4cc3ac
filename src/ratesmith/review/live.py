"""The live tariff, as a rival on a new run's scorecard."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from ratesmith.book.levels import Bands
from ratesmith.book.periods import Grain, periods_in
from ratesmith.checks import Check, listed
from ratesmith.experience.targets import Peril
from ratesmith.models.folds import Folds
from ratesmith.review.adequacy import BY_PERIOD
from ratesmith.review.scorecard import LIVE, TARIFF, Scores
from ratesmith.tariff.assemble import balanced
from ratesmith.tariff.table import Rating, Tariff

HAS_SEEN = "the live tariff was trained on this fold, which flatters it"
MAY_HAVE_SEEN = "the live tariff may have been trained on this fold, which would flatter it"


def _advantage(adequacy: pl.DataFrame, folds: Folds, grain: Grain) -> str | None:
    """Why the test fold is no fair test of the live tariff, or None if it is one.

    `adequacy` is the live version's table, which names its training periods. Release 1.0.0 stored none.
    """
    trained = adequacy.filter("is_training", feature=BY_PERIOD)["level"].to_list()
    if not (trained and folds.out_of_time):
        return MAY_HAVE_SEEN
    tested = {period.label for period in periods_in(folds.test.test, grain)}
    if tested & set(trained):
        return HAS_SEEN
    # The two runs' periods may differ in length. Then only their years can be compared.
    same_grain = all(re.sub(r"\d", "", label) == re.sub(r"\d", "", trained[0]) for label in tested)
    same_year = {label[:4] for label in tested} & {label[:4] for label in trained}
    return MAY_HAVE_SEEN if same_year and not same_grain else None


@dataclass(frozen=True, eq=False)
class LiveRival:
    """The live tariff's rating for each model that the run shares with it, and what makes it unequal."""

    ratings: Mapping[str, Rating]
    advantage: str | None
    lost: list[str]  # its factors that the book no longer has, or has as another type

    @classmethod
    def of(cls, live: Tariff, adequacy: pl.DataFrame, folds: Folds, peril: Peril, grain: Grain) -> LiveRival:
        """It rates as it was approved. If a factor is lost, its tables go and the rest is balanced anew."""
        train = folds.test.train
        lost = [
            name
            for name, axis in live.levels.items()
            if name not in train.columns or train[name].dtype.is_numeric() != isinstance(axis, Bands)
        ]
        ratings = {}
        for target in (target for target in peril.targets if target.name in live.ratings):
            rating = live.ratings[target.name]
            kept = replace(rating, tables=tuple(t for t in rating.tables if set(t.factors).isdisjoint(lost)))
            ratings[target.name] = balanced(kept, target.experience(train)) if lost else rating
        return cls(ratings, _advantage(adequacy, folds, grain), lost)

    @property
    def caveat(self) -> str:
        """What a reader of its scores must know, if anything."""
        handicap = f"the live tariff is rated without {listed(self.lost)}, which the book no longer has"
        return "; ".join(filter(None, [self.advantage, handicap if self.lost else None]))

    def check(self, scores: Scores) -> Check:
        """A flag for a tariff that loses to the live one beyond noise, on a fold that neither has seen."""
        row = scores.comparisons.filter(candidate=TARIFF, against=LIVE, metric="deviance").row(0, named=True)
        gap, loses = row["difference"], row["lower_ci"] > 0 and not self.advantage
        message = (
            f"{'The tariff loses to the live one. ' * loses}The tariff's test deviance is {abs(gap):.3g} "
            f"{'above' if gap > 0 else 'below'} the live tariff's, "
            f"{'within' if row['lower_ci'] <= 0 <= row['upper_ci'] else 'beyond'} the noise."
        )
        message += f" But {self.caveat}." if self.caveat else ""
        return Check(row["model"], f"tariff_against_{LIVE}", not loses, gap, 0, message)
