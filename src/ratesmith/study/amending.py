"""Finish a stored result again under other overrides, and review the new price. Nothing is trained."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from ratesmith.book.passes import Question, answers
from ratesmith.book.periods import grain_of, periods_in
from ratesmith.book.reconcile import PREPARED
from ratesmith.book.rows import Book
from ratesmith.book.sample import book_in_periods, in_periods, training_sample
from ratesmith.checks import Check, listed
from ratesmith.config import Config
from ratesmith.config.changes import as_meant, changed_keys
from ratesmith.config.perils import for_peril
from ratesmith.errors import ConfigError
from ratesmith.review.adequacy import BY_PERIOD, adequacy_checks
from ratesmith.review.bridge import with_base_rate
from ratesmith.review.candidates import Candidates
from ratesmith.review.gates import loading_checks
from ratesmith.review.mix import Priced
from ratesmith.review.one_ways import one_ways
from ratesmith.review.scorecard import TARIFF
from ratesmith.study.findings import Findings
from ratesmith.study.perils import earlier_peril, working_on
from ratesmith.study.pricing import build_tariff
from ratesmith.study.projecting import source_totals
from ratesmith.study.results import EarlierRun, Study, result_table
from ratesmith.study.reviewing import review_adequacy, review_dislocation, review_drift
from ratesmith.study.stored import Stored
from ratesmith.study.summing import Summand, screen_whole_book, whole_study
from ratesmith.tariff.names import check_export_names
from ratesmith.tariff.overrides import check_overrides
from ratesmith.tariff.table import Tariff

AMENDABLE = ("tariff.overrides", "tariff.accept_loadings", "drift", "export", "job")
_COMPARISONS = ("drift", "dislocation", "dislocation_segments")  # never inherited, even if there are none now
_NOT_INHERITED = r"^(drift_|export_|dislocation$|balance$)|_notification$"  # checks
_BEFORE = "before the amendment"


@dataclass(frozen=True, eq=False)
class Evidence:
    """The rows on which a price is balanced and checked."""

    book: Book
    rows: pl.DataFrame  # the training rows in memory: all of them, or a reweighted sample
    is_whole: bool = True  # whether `book` is the whole prepared book, and not just `rows`
    is_sample: bool = False
    stand_ins: Sequence[str] = ()  # the factors whose own values are lost

    @classmethod
    def of(cls, book: Book, parent: Stored) -> Evidence:
        """The whole book that `parent` was trained on, restated as it was then."""
        book = parent.models.projection.applied_to(book)
        rows = training_sample(book, parent.config).rows
        periods = (p for p in periods_in(rows, grain_of(parent.config)) if p.ordinal in parent.models.periods)
        return cls(book, in_periods(rows, tuple(periods)))

    @property
    def is_exact(self) -> bool:
        return not (self.is_sample or self.stand_ins)


def amended_config(given: Config, stored: Config, title: str) -> Config:
    """The config of an amendment, or ConfigError if `given` changes what only a new run can change."""
    if keys := changed_keys(given, stored, AMENDABLE):
        raise ConfigError(
            f"The config differs from that of {title} in {listed(keys)}, which would need training again.\n"
            f"Start a new run, or change only {', '.join(AMENDABLE)}."
        )
    return as_meant(given, stored)


def _as_far_as_shown(found: Findings, parent: Stored, evidence: Evidence) -> Findings:
    """Adequacy and balance, as far as the rows show them. A period that they lack keeps the parent's row."""
    if evidence.is_whole:
        return found
    table = found.table("adequacy").remove(pl.col("feature").is_in(list(evidence.stand_ins)))
    periods = parent.tables["adequacy"].filter(feature=BY_PERIOD)
    periods = (
        pl.concat([table.filter(feature=BY_PERIOD), periods]).unique("level", keep="first").sort("level")
    )
    table = pl.concat([table.head(1), periods, table.slice(1).remove(feature=BY_PERIOD)])
    balance = [check for check in found.checks if check.check == "balance"]
    if not evidence.is_exact:  # the rows have an error of their own, which must not be taken for the tariff's
        message = (
            "On rows that only approximate the book, the total is out by {:.2%}. Give --data to gate it."
        )
        balance = [replace(check, is_gate=False, message=message.format(check.value)) for check in balance]
    return Findings.of([*balance, *adequacy_checks(table, parent.peril.price.name)], adequacy=table)


def _one_ways(
    parent: Stored, book: Book, evidence: Evidence, config: Config, tariff: Tariff
) -> Question[Findings]:
    """The parent's one-ways, with the new tariff in its place on the training rows."""
    table, peril = parent.tables["one_ways"], parent.peril
    if table.is_empty() or not evidence.is_exact:
        return Question(book, None, lambda _: Findings())
    rivals = Candidates(peril, {t.name: {TARIFF: tariff.ratings[t.name].rate} for t in peril.targets})
    keys = ["model", "sample", "candidate", "feature", "level"]

    def refreshed(fresh: pl.DataFrame) -> Findings:
        return Findings.of(one_ways=table.update(fresh.with_columns(sample=pl.lit("training")), on=keys))

    return one_ways(book, rivals, parent.models.levels, config.review.one_ways).then(refreshed)


def _caveats(parent: Stored, evidence: Evidence, model: str) -> list[Check]:
    """Flags that say which figures are still those of the price before it was amended."""
    message = (
        f"Amended from {parent.title} with no retraining. The test fold's scores, lift and one-ways, and the "
        f"checks on controls, are of the price {_BEFORE}."
    )
    checks = [Check(model, "amendment", False, None, None, message)]
    faults = []
    if not evidence.is_whole and parent.facts.out_of_time:
        faults.append(f"have only the training periods, so any other period's adequacy is from {_BEFORE}")
    if not evidence.is_exact:
        what = f"hold stand-ins for {listed(evidence.stand_ins)}" if evidence.stand_ins else "are a sample"
        faults.append(f"{what}, so the new base rates are approximate and the one-ways are not refreshed")
    if faults:
        message = f"The folder's rows {'; and they '.join(faults)}. Give --data to use the whole book."
        checks.append(Check(model, "amendment_rows", False, None, None, message))
    if parent.peril.pure_premium and parent.tables["extracted_tariff"].is_empty() and evidence.is_exact:
        message = "The pure premium now reproduces the net cost, so off_balance has moved every price alike."
        checks.append(Check(model, "amendment_balance", False, None, None, message))
    return checks


def _merged(parent: Stored, findings: Findings, stand_ins: Sequence[str]) -> dict[str, pl.DataFrame]:
    """The new findings' tables, and the parent's for all that they leave alone."""
    tables = {name: findings.table(name) for name in {*dict(findings.parts), *_COMPARISONS}}
    segments, log = tables["dislocation_segments"], findings.table("validation_log")
    renewed = pl.col("check").is_in(log["check"].implode()) | pl.col("check").str.starts_with("amendment")
    inherited = parent.tables["validation_log"].remove(renewed | pl.col("check").str.contains(_NOT_INHERITED))
    note = pl.col("note").str.strip_suffix(f"; {_BEFORE}") + f"; {_BEFORE}"
    tables |= {
        "validation_log": result_table("validation_log", [log, inherited]),
        "dislocation_segments": segments.remove(pl.col("feature").is_in(list(stand_ins))),
        "scorecard": parent.tables["scorecard"].with_columns(note),
    }
    return {**parent.tables, **tables}


def _amend_peril(
    parent: Stored,
    config: Config,
    evidence: Evidence,
    *,
    limits_from: Tariff | None,
    live: EarlierRun | None,
    previous: EarlierRun | None,
) -> Study:
    rows, peril, tables = evidence.rows, parent.peril, parent.extracted(evidence.rows)
    axes, price = Tariff(tables.models).levels, peril.price.name
    check_overrides(config, axes, tables.zones)
    check_export_names(axes, config)
    averages = {name: loading.average for name, loading in peril.loadings.by_name.items()}
    findings = Findings.of(_caveats(parent, evidence, price))
    findings += Findings.of(loading_checks(price, averages, config.tariff.accept_loadings))

    training = book_in_periods(evidence.book, periods_in(rows, grain_of(config)))
    like = None if evidence.is_exact else parent.tariff
    tariff, pricing = build_tariff(tables, training, rows, peril, config, limits_from, like)
    findings = (findings + pricing).gated()

    steps = parent.tables["reconciliation"]
    counted = source_totals(steps, PREPARED if evidence.is_whole else "frequency model")
    adequacy, by_level, dislocation = answers(
        [
            review_adequacy(evidence.book, rows, peril, config, tariff, counted),
            _one_ways(parent, training, evidence, config, tariff),
            review_dislocation(
                evidence.book, config, peril.frequency.name, live.tariff if live else None, tariff
            ),
        ]
    )
    findings = (findings + _as_far_as_shown(adequacy, parent, evidence)).gated()
    findings += Findings.of(bridge=with_base_rate(parent.tables["bridge"], tariff.ratings[price].base_rate))
    priced = Priced(tariff, parent.tables["relativities"], findings.table("adequacy"))
    findings += by_level + review_drift(priced, config, live, previous) + dislocation
    merged = _merged(parent, findings, evidence.stand_ins)
    return Study(config, parent.facts, tariff, parent.glm, merged, parent.models, parent.shap_state, live)


def amend_study(
    parents: Mapping[str, Stored],
    evidence: Mapping[str, Evidence],
    book: Book,
    config: Config,
    reconciliation: pl.DataFrame,
    *,
    limits_from: EarlierRun | None,
    live: EarlierRun | None,
    previous: EarlierRun | None = None,
) -> Study:
    """The Study that a stored result would have been under `config`. A failed gate raises GateError.

    `parents` and `evidence` are by peril, and `book` and `reconciliation` are of them all. `max_move` is
    measured from `limits_from`, and drift from `live` and `previous`.
    """
    perils = {}
    for name, parent in parents.items():
        limiting, rows = earlier_peril(limits_from, name), evidence[name]
        with working_on(name):
            study = _amend_peril(
                parent,
                for_peril(config, name),
                rows,
                limits_from=limiting.tariff if limiting else None,
                live=earlier_peril(live, name),
                previous=earlier_peril(previous, name),
            )
        perils[name] = Summand(study, rows.book, rows.rows)
    return whole_study(perils, book, config, screen_whole_book(reconciliation, config), live, previous)
