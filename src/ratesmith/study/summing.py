"""Add the perils' studies up into one price, and review that price as a whole."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from ratesmith.book.passes import answers
from ratesmith.book.perils import each_policy_once
from ratesmith.book.periods import grain_of, periods_in
from ratesmith.book.reconcile import steps_of
from ratesmith.book.rows import EXPOSURE, PERIOD, Book
from ratesmith.book.sample import draws
from ratesmith.book.shortfalls import shortfall_checks
from ratesmith.config import Config
from ratesmith.config.peril_settings import UNNAMED, model_name
from ratesmith.errors import ConfigError
from ratesmith.experience.measures import COMBINED, Measure
from ratesmith.review.adequacy import ALL, Money, adequacy_checks, adequacy_table
from ratesmith.review.drift import whole_price_drift
from ratesmith.review.gates import price_checks
from ratesmith.study.findings import Findings
from ratesmith.study.perils import named
from ratesmith.study.results import SCHEMAS, EarlierRun, Facts, Study, result_table
from ratesmith.study.reviewing import drift_from, review_dislocation
from ratesmith.tariff.engine import added_table, with_engine_levels, without_levels
from ratesmith.tariff.frame import tariff_to_frame
from ratesmith.tariff.summing import closest_table, combined_error, side_by_side
from ratesmith.tariff.table import Tariff

PRICE = Measure.PURE_PREMIUM.value
COMBINED_ROWS = 200_000  # that the single table is fitted to. A judgement: their prices have no noise
# These tables are made afresh, and not stacked from the perils'. In an amendment, theirs are the parent's.
_OF_THE_WHOLE = ("tariff", "added_levels", "perils", "combined_error")


@dataclass(frozen=True, eq=False)
class Summand:
    """One peril's study, the book that it was balanced to, and its training rows that are in memory."""

    study: Study
    book: Book
    rows: pl.DataFrame


@dataclass(frozen=True)
class _ByPeril:
    """Stands where the Study of several perils has nothing of its own, and says where to look."""

    member: str

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "member":
            raise AttributeError(name)
        raise ConfigError(f"Each peril has its own {self.member}. Use study.perils[NAME].{self.member}.")


def screen_whole_book(reconciliation: pl.DataFrame | None, config: Config) -> Findings:
    """The reconciliation of a book with perils, and its lost money, before its claims are divided."""
    if reconciliation is None or not config.perils:
        return Findings()
    return Findings.of(
        shortfall_checks(reconciliation, config, PRICE), reconciliation=steps_of(reconciliation, UNNAMED)
    )


def _tariff(perils: Mapping[str, Summand], config: Config) -> tuple[Tariff, Findings]:
    parts = {n: without_levels(p.study.tariff, p.study.tables["added_levels"]) for n, p in perils.items()}
    rows = each_policy_once({name: peril.rows for name, peril in perils.items()})
    rows = rows.filter(draws(rows, config.seed, COMBINED) < COMBINED_ROWS / rows.height)
    fitted = side_by_side(parts, config)
    single = closest_table(fitted, rows, config)
    fitted = Tariff({**fitted.ratings, COMBINED: single})
    tariff = with_engine_levels(fitted, config)
    return tariff, Findings.of(
        price_checks(Tariff({COMBINED: single}), config),
        tariff=tariff_to_frame(tariff),
        added_levels=added_table(fitted, config),
        combined_error=combined_error(fitted, rows),
    )


def _adequacy(perils: Mapping[str, Summand], tariff: Tariff, config: Config) -> Findings:
    """The whole premium against the whole cost, even by a factor that some peril does not rate on."""
    money = Money.together(
        answers(
            [Money.of(p.book, p.study.tariff, p.study.models.peril, tariff.levels) for p in perils.values()]
        )
    )
    training = sorted({period for p in perils.values() for period in periods_in(p.rows, grain_of(config))})
    table = adequacy_table(money, tuple(training), len(money.sums) > 1, clustering=1)
    return Findings.of(adequacy_checks(table, PRICE), adequacy=table)


def _as_written(peril: Summand) -> float:
    """What turns the training rows' exposure back into that of the source, if a projection restated it."""
    projection, by_period = peril.study.models.projection, peril.rows.group_by(PERIOD).agg(pl.sum(EXPOSURE))
    if not projection.periods:
        return 1.0
    held = by_period.sort(PERIOD).rows()
    return sum(years / projection.multipliers(period)[0] for period, years in held) / sum(y for _, y in held)


def _split(perils: Mapping[str, Summand], tariff: Tariff) -> Findings:
    """The table `perils`: what each brings in and costs, over the true exposure of its training rows.

    On restated exposure, a peril whose claims are reported slowly would seem a smaller part of the price.
    """
    totals = pl.concat(
        p.study.tables["adequacy"]
        .filter(feature=ALL)
        .with_columns(pl.col("exposure", "premium", "cost") * _as_written(p))
        .with_columns(peril=pl.lit(name), base_rate=tariff.ratings[model_name(name, PRICE)].base_rate)
        for name, p in perils.items()
    )
    return Findings.of(perils=totals.with_columns(share=pl.col("premium") / pl.col("premium").sum()))


def _review_whole_price(
    book: Book, config: Config, tariff: Tariff, live: EarlierRun | None, previous: EarlierRun | None
) -> Findings:
    """Drift and dislocation of the whole price, from each earlier run if either it or this one has perils."""
    live, previous = (
        run if run and (tariff.perils or run.tariff.perils) else None for run in (live, previous)
    )
    drift = drift_from(
        config, live, previous, lambda run, limit: whole_price_drift(run.tariff, tariff, limit)
    )
    changes = review_dislocation(book, config, PRICE, live.tariff if live else None, tariff, only=[PRICE])
    return drift + changes.answer()


def _with_findings(study: Study, findings: Findings) -> Study:
    """`study` with more rows in its tables."""
    more = {name: table for name, table in findings.tables().items() if table.height}
    tables = {name: result_table(name, [study.tables[name], table]) for name, table in more.items()}
    return replace(study, tables={**study.tables, **tables})


def _facts(parts: Mapping[str, Study]) -> Facts:
    """Those of the peril with most rows, with every peril's parameters."""
    largest = max((study.facts for study in parts.values()), key=lambda facts: facts.training_rows)
    parameters = {
        model_name(n, m): p for n, study in parts.items() for m, p in study.facts.parameters.items()
    }
    return replace(largest, parameters=parameters, large_loss_cap=None, tweedie_power=None)


def whole_study(
    perils: Mapping[str, Summand],
    book: Book,
    config: Config,
    opening: Findings,
    live: EarlierRun | None,
    previous: EarlierRun | None,
) -> Study:
    """The Study of all the perils. `opening` is what was found of the whole book before any was studied."""
    if not config.perils:  # it is the whole already, though an earlier run may have had perils
        study = perils[UNNAMED].study
        return _with_findings(
            replace(study, live=live), _review_whole_price(book, config, study.tariff, live, previous)
        )
    parts = {name: peril.study for name, peril in perils.items()}
    tariff, pricing = _tariff(perils, config)
    findings = (opening + pricing).gated() + _split(perils, tariff) + _adequacy(perils, tariff, config)
    findings += _review_whole_price(book, config, tariff, live, previous)
    tables = findings.tables()
    for table in SCHEMAS.keys() - _OF_THE_WHOLE:
        tables[table] = result_table(
            table, [tables[table], *(named(s.tables[table], n) for n, s in parts.items())]
        )
    glm = Tariff({model_name(n, m): r for n, study in parts.items() for m, r in study.glm.ratings.items()})
    models: Any = _ByPeril("models")
    state: Any = _ByPeril("shap_state")
    return Study(config, _facts(parts), tariff, glm, tables, models, state, live, parts)
