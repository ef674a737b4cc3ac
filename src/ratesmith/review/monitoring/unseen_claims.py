"""Set the live tariff against the experience that it has not seen. Nothing is trained."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from ratesmith.checks import ALL
from ratesmith.config import Config
from ratesmith.data.book.levels import MANY_LEVELS, Bands, Categories, Levels
from ratesmith.data.book.loadings import Loading
from ratesmith.data.book.peril_views import peril_book, peril_rows
from ratesmith.data.book.periods import grain_of, tells_the_time
from ratesmith.data.book.rows import Book
from ratesmith.gbm.fitted import TrainingRecord
from ratesmith.model_id import Measure
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.projection.unknown_amounts import with_average_costs
from ratesmith.results import Results
from ratesmith.review.monitoring.alerts import Segments, find_alerts
from ratesmith.review.monitoring.cohorts import Pool, training_cohorts, unseen_cohorts
from ratesmith.review.monitoring.stages import current_stages, trained_stages
from ratesmith.review.monitoring.sums import Stage, Tally, Watched, summarise
from ratesmith.review.monitoring.tables import experience_table, ranking_table, stacked
from ratesmith.review.peril_results import results_of

NAME_GROUPS = 20  # a judgement: a twentieth of a book is about the least in which a change can be seen
MOST_LEVELS = 500  # a judgement: among more, one level shows nothing, and their sums would fill the memory

Stages = Mapping[str, Mapping[int, Stage]]
"""By peril, and then by the ordinal of the period."""


def _by_name(axis: Categories) -> Categories:
    """Many values, gathered in alphabetical order. Postcodes of one town, or cars of one make, stay close."""
    groups = np.array_split(np.array(sorted(axis.members), object), NAME_GROUPS)
    members = {value: position for position, values in enumerate(groups) for value in values}
    return Categories(axis.factor, tuple(f"{values[0]}..{values[-1]}" for values in groups), members)


def _rows_of(rows: pl.DataFrame, config: Config, name: str, average: Loading | None) -> pl.DataFrame:
    return with_average_costs(peril_rows(rows, config, name), average)


def _factors(config: Config, tariff: Price, models: Mapping[str, TrainingRecord]) -> Iterator[Segments]:
    """The tariff's levels and the controls'. A factor with many values is also seen in zones and by name."""
    fitted = ChainMap(*(dict(each.levels) for each in models.values()))
    controls = {name: fitted[name] for name in config.controls if not tells_the_time(name, config)}
    for name, axis in (tariff.levels | controls).items():
        is_ordered = isinstance(axis, Bands) or bool(name in config.factors and config.factors[name].order)
        if len(axis) <= MOST_LEVELS:
            yield Segments(name, axis, is_ordered)
        zones = fitted.get(name)
        if isinstance(zones, Categories) and zones.grouped and zones.labels != axis.labels:
            yield Segments(f"{name} (zones)", zones, False)
        if isinstance(axis, Categories) and len(axis.members) > MANY_LEVELS and not is_ordered:
            yield Segments(f"{name} (by name)", _by_name(axis), True)


@dataclass(frozen=True, eq=False)
class Monitor:
    """A live tariff, with what it was trained on and the segments in which it is watched."""

    config: Config
    tariff: Price
    models: Mapping[str, TrainingRecord]  # by peril
    factors: list[Segments]
    premium: pl.DataFrame  # the live version's table of that name

    @classmethod
    def of(
        cls, config: Config, tariff: Price, models: Mapping[str, TrainingRecord], premium: pl.DataFrame
    ) -> Monitor:
        return cls(config, tariff, models, list(_factors(config, tariff, models)), premium)

    @property
    def axes(self) -> dict[str, Levels]:
        return {factor.name: factor.axis for factor in self.factors}

    @property
    def measures(self) -> list[Measure]:
        """Those that every peril has."""
        return [m for m in Measure if all(m in tariff.ratings for tariff in self.tariff.tariffs.values())]

    def tally(self, book: Book, stages: Stages) -> Tally:
        """One pass over `book`, for every peril."""
        perils = {}
        for peril, models in self.models.items():
            view = partial(_rows_of, config=self.config, name=peril, average=models.projection.average)
            perils[peril or ALL] = Watched(self.tariff.tariffs[peril], view, stages.get(peril, {}))
        plan = RatingPlan(self.tariff, Formula.in_table(self.premium))
        return Tally.of(book.total(partial(summarise, perils=perils, axes=self.axes, plan=plan)))

    def pools(self, now: Tally, then: Tally, stages: Stages) -> dict[str, Pool]:
        """The unseen experience of the whole price, and of each peril that has any."""
        pools = {}
        for peril, models in self.models.items():
            name, config = peril or ALL, self.config.for_peril(peril)
            unseen = unseen_cohorts(now, then, name, models.periods, stages.get(peril, {}), config)
            if unseen and (trained := training_cohorts(then, name, models.periods, grain_of(config))):
                pools[name] = Pool(unseen, trained, then.clustering[name])
        if pools and ALL not in pools:
            unseen = [cohort for pool in pools.values() for cohort in pool.cohorts]
            trained = [cohort for pool in pools.values() for cohort in pool.trained]
            pools = {ALL: Pool(unseen, trained, then.clustering[ALL]), **pools}
        return pools

    def alerts(self, pools: Mapping[str, Pool]) -> pl.DataFrame:
        return stacked("alerts", [find_alerts(pools, self.factors, self.measures)])

    def tables(self, now: Tally, then: Tally, stages: Stages) -> dict[str, pl.DataFrame]:
        """`experience`, `ranking` and `alerts`, from the current book and the one that trained the tariff."""
        pools = self.pools(now, then, stages)
        planned = next((cost / paid for cost, paid in self.premium["cost", "premium"].rows()), None)
        return {
            "experience": experience_table(pools, self.axes, self.measures, planned),
            "ranking": ranking_table(pools, now, then),
            "alerts": self.alerts(pools),
        }

    def review(
        self, book: Book, trained_on: Book | None, trend: pl.DataFrame, valued_at: date | None
    ) -> dict[str, pl.DataFrame]:
        """The tables for the current `book`. If the book that trained the tariff is gone, it stands in.

        A projection needs the live version's table `trend`, and any date of the newest claim's valuation.
        """
        stages, trends = {}, Results(trend=trend)
        for peril, models in self.models.items():
            own, config = peril_book(book, self.config, peril), self.config.for_peril(peril)
            fitted = results_of(trends, peril).trend
            stages[peril] = current_stages(own, config, models.projection, fitted, models.periods, valued_at)
        now = self.tally(book, stages)
        earlier = {peril: trained_stages(models.projection) for peril, models in self.models.items()}
        return self.tables(now, self.tally(trained_on, earlier) if trained_on else now, stages)
