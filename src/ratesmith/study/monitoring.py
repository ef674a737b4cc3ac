"""Set the live tariff against the experience that it has not seen. Nothing is trained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from ratesmith.book.levels import Bands, Categories, Levels
from ratesmith.book.perils import peril_book, peril_rows
from ratesmith.book.periods import grain_of, tells_the_time
from ratesmith.book.rows import Book
from ratesmith.config import Config
from ratesmith.config.perils import for_peril
from ratesmith.experience.measures import Measure
from ratesmith.models.fitted import FittedModels
from ratesmith.review.adequacy import ALL
from ratesmith.review.monitoring.alerts import Segments, find_alerts
from ratesmith.review.monitoring.cohorts import Pool, training_cohorts, unseen_cohorts
from ratesmith.review.monitoring.stages import current_stages, trained_stages
from ratesmith.review.monitoring.sums import Stage, Tally, Watched, summarise
from ratesmith.review.monitoring.tables import experience_table, ranking_table, stacked
from ratesmith.smoothing.curves import MANY_LEVELS
from ratesmith.study.perils import tables_of
from ratesmith.study.results import result_table
from ratesmith.tariff.table import Tariff

NAME_GROUPS = 20  # a judgement: a twentieth of a book is about the least in which a change can be seen
MOST_LEVELS = 500  # a judgement: among more, one level shows nothing, and their sums would fill the memory

Stages = Mapping[str, Mapping[int, Stage]]
"""By peril, and then by the ordinal of the period."""


def _by_name(axis: Categories) -> Categories:
    """Many values, gathered in alphabetical order. Postcodes of one town, or cars of one make, stay close."""
    groups = np.array_split(np.array(sorted(axis.members), object), NAME_GROUPS)
    members = {value: position for position, values in enumerate(groups) for value in values}
    return Categories(axis.factor, tuple(f"{values[0]}..{values[-1]}" for values in groups), members)


def _factors(config: Config, tariff: Tariff, fitted: Mapping[str, Levels]) -> list[Segments]:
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


@dataclass(frozen=True, eq=False)
class Monitor:
    """A live tariff, with what it was trained on and the segments in which it is watched."""

    config: Config
    tariff: Tariff
    models: Mapping[str, FittedModels]  # by peril
    factors: list[Segments]

    @classmethod
    def of(cls, config: Config, tariff: Tariff, models: Mapping[str, FittedModels]) -> Monitor:
        fitted = {
            name: axis for each in reversed(list(models.values())) for name, axis in each.levels.items()
        }
        return cls(config, tariff, models, _factors(config, tariff, fitted))

    @property
    def axes(self) -> dict[str, Levels]:
        return {factor.name: factor.axis for factor in self.factors}

    @property
    def measures(self) -> list[Measure]:
        return list(Measure) if Measure.PURE_PREMIUM in self.tariff.models else [Measure.FREQUENCY]

    def tally(self, book: Book, stages: Stages) -> Tally:
        """One pass over `book`, for every peril."""
        perils = {
            peril or ALL: Watched(
                self.tariff.of_peril(peril),
                partial(peril_rows, config=self.config, name=peril),
                stages.get(peril, {}),
            )
            for peril in self.models
        }
        return Tally.of(book.total(partial(summarise, perils=perils, axes=self.axes, whole=self.tariff)))

    def pools(self, now: Tally, then: Tally, stages: Stages) -> dict[str, tuple[Pool, Pool]]:
        """The unseen experience and that of training: of the whole price, and of each peril that has any."""
        grain, roles = grain_of(self.config), self.config.columns
        earning = grain.per_year if roles.has_terms and not roles.cuts_terms else 0  # underwriting periods
        cohorts = {}
        for peril, models in self.models.items():
            name, buffer = peril or ALL, for_peril(self.config, peril).validation.ibnr_buffer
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
        return {
            "experience": experience_table(pools, self.axes, self.measures),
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
        stages, trends = {}, {"trend": result_table("trend") if trend is None else trend}
        for peril, models in self.models.items():
            stages[peril] = current_stages(
                peril_book(book, self.config, peril),
                for_peril(self.config, peril),
                models.projection,
                tables_of(trends, peril)["trend"],
                models.periods,
                valued_at,
            )
        now = self.tally(book, stages)
        earlier = {peril: trained_stages(models.projection) for peril, models in self.models.items()}
        return self.tables(now, self.tally(trained_on, earlier) if trained_on else now, stages)
