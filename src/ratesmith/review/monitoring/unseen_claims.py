"""Set the live tariff against the experience that it has not seen. Nothing is trained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from ratesmith.checks import ALL
from ratesmith.config import Config
from ratesmith.data.book.levels import Bands, Categories, Levels
from ratesmith.data.book.loadings import Loading
from ratesmith.data.book.peril_views import peril_book, peril_rows
from ratesmith.data.book.periods import grain_of, tells_the_time
from ratesmith.data.book.rows import Book
from ratesmith.gbm.fitted import TrainingRecord
from ratesmith.glm.curves import MANY_LEVELS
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


def _factors(config: Config, tariff: Price, fitted: Mapping[str, Levels]) -> list[Segments]:
    """The tariff's levels and the controls'. A factor with many values is also seen in zones and by name."""
    controls = {name: fitted[name] for name in config.controls if not tells_the_time(name, config)}
    factors = []
    for name, axis in (tariff.levels | controls).items():
        is_ordered = isinstance(axis, Bands) or bool(name in config.factors and config.factors[name].order)
        factors += [Segments(name, axis, is_ordered)] if len(axis) <= MOST_LEVELS else []
        if (
            isinstance(zones := fitted.get(name), Categories)
            and zones.grouped
            and zones.labels != axis.labels
        ):
            factors.append(Segments(f"{name} (zones)", zones, False))
        if isinstance(axis, Categories) and len(axis.members) > MANY_LEVELS and not is_ordered:
            factors.append(Segments(f"{name} (by name)", _by_name(axis), True))
    return factors


def _rows_of(rows: pl.DataFrame, config: Config, name: str, average: Loading | None) -> pl.DataFrame:
    return with_average_costs(peril_rows(rows, config, name), average)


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
        cls,
        config: Config,
        tariff: Price,
        models: Mapping[str, TrainingRecord],
        premium: pl.DataFrame | None = None,
    ) -> Monitor:
        fitted = {
            name: axis for each in reversed(list(models.values())) for name, axis in each.levels.items()
        }
        return cls(
            config,
            tariff,
            models,
            _factors(config, tariff, fitted),
            Results().premium if premium is None else premium,
        )

    @property
    def axes(self) -> dict[str, Levels]:
        return {factor.name: factor.axis for factor in self.factors}

    @property
    def measures(self) -> list[Measure]:
        """Those that every peril has."""
        return [m for m in Measure if all(m in tariff.ratings for tariff in self.tariff.tariffs.values())]

    def tally(self, book: Book, stages: Stages) -> Tally:
        """One pass over `book`, for every peril."""
        perils = {
            peril or ALL: Watched(
                self.tariff.tariffs[peril],
                partial(
                    _rows_of, config=self.config, name=peril, average=self.models[peril].projection.average
                ),
                stages.get(peril, {}),
            )
            for peril in self.models
        }
        plan = RatingPlan(self.tariff, Formula.in_table(self.premium))
        return Tally.of(book.total(partial(summarise, perils=perils, axes=self.axes, plan=plan)))

    def pools(self, now: Tally, then: Tally, stages: Stages) -> dict[str, tuple[Pool, Pool]]:
        """The unseen experience and that of training: of the whole price, and of each peril that has any."""
        grain, roles = grain_of(self.config), self.config.columns
        earning = grain.per_year if roles.has_terms and not roles.cuts_terms else 0  # underwriting periods
        cohorts = {}
        for peril, models in self.models.items():
            name, buffer = peril or ALL, self.config.for_peril(peril).validation.ibnr_buffer
            periods, own = models.periods, stages.get(peril, {})
            unseen = unseen_cohorts(now, then, name, periods, own, grain, buffer=buffer, earning=earning)
            if unseen and (training := training_cohorts(then, name, periods, grain)):
                cohorts[name] = unseen, training
        if cohorts and ALL not in cohorts:
            later, earlier = ([cohort for pair in cohorts.values() for cohort in pair[at]] for at in (0, 1))
            cohorts = {ALL: (later, earlier), **cohorts}
        return {
            name: (Pool(unseen, then.clustering[name]), Pool(training, then.clustering[name]))
            for name, (unseen, training) in cohorts.items()
        }

    def alerts(self, pools: Mapping[str, tuple[Pool, Pool]]) -> pl.DataFrame:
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
        self,
        book: Book,
        trained_on: Book | None,
        trend: pl.DataFrame | None = None,
        valued_at: date | None = None,
    ) -> dict[str, pl.DataFrame]:
        """The tables for the current `book`. If the book that trained the tariff is gone, it stands in.

        A projection needs the live version's table `trend`, and any date of the newest claim's valuation.
        """
        stages, trends = {}, Results() if trend is None else Results(trend=trend)
        for peril, models in self.models.items():
            stages[peril] = current_stages(
                peril_book(book, self.config, peril),
                self.config.for_peril(peril),
                models.projection,
                results_of(trends, peril).trend,
                models.periods,
                valued_at,
            )
        now = self.tally(book, stages)
        earlier = {peril: trained_stages(models.projection) for peril, models in self.models.items()}
        return self.tables(now, self.tally(trained_on, earlier) if trained_on else now, stages)
