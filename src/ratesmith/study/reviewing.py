"""What a committee asks of a finished price: is it enough, is it stable and fair, and what changed?"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import polars as pl

from ratesmith.book.grid import level_sums
from ratesmith.book.levels import Categories
from ratesmith.book.passes import Question
from ratesmith.book.periods import grain_of, periods_in
from ratesmith.book.rows import EXPOSURE, Book
from ratesmith.checks import Check, none_of
from ratesmith.config import Config
from ratesmith.experience.measures import Family
from ratesmith.experience.targets import Peril
from ratesmith.explain.importance import importance_table
from ratesmith.explain.intervals import Noises
from ratesmith.review.adequacy import Money, adequacy_checks, adequacy_table, balance_checks
from ratesmith.review.controls import control_checks
from ratesmith.review.dislocation import dislocation
from ratesmith.review.drift import drift_checks, drift_table
from ratesmith.review.mix import Priced
from ratesmith.review.one_ways import one_ways
from ratesmith.review.proxies import proxies_table
from ratesmith.review.reconciliation import to_the_models
from ratesmith.review.scorecard import GBM, GLM, TARIFF
from ratesmith.review.stability import stability_table
from ratesmith.study.basis import Basis
from ratesmith.study.findings import Findings
from ratesmith.study.learning import Trained
from ratesmith.study.plan import Plan
from ratesmith.study.results import EarlierRun
from ratesmith.study.rivals import Benchmark, candidates
from ratesmith.study.tabulating import fixed_table
from ratesmith.tariff.table import Tariff


def review_adequacy(
    book: Book,
    rows: pl.DataFrame,
    peril: Peril,
    config: Config,
    tariff: Tariff,
    counted: Mapping[str, float] | None,
) -> Question[Findings]:
    """Premium against cost: by level, by period, and as a gate in total.

    `rows` is a sample of the training rows.
    """
    training, counts = periods_in(rows, grain_of(config)), peril.frequency.experience(rows)
    errors = counts.score(counts.balanced_by_period(tariff.ratings[counts.model].rate(rows)))
    clustering = max(float((counts.by_policy(errors) ** 2).sum() / max((errors**2).sum(), 1e-12)), 1)

    def judge(money: Money) -> Findings:
        table = adequacy_table(money, training, len(money.sums) > 1, clustering)
        checks = [*balance_checks(money, training, counted), *adequacy_checks(table, peril.price.name)]
        return Findings.of(checks, adequacy=table)

    return Money.of(book, tariff, peril).then(judge)


def reconcile(plan: Plan, peril: Peril) -> Question[Findings]:
    """The last steps of the reconciliation."""
    steps = to_the_models(plan.book, plan.folds.final_periods, peril)
    return steps.then(lambda table: Findings.of(reconciliation=table))


def review_training(
    plan: Plan, final: Trained, tweedie: Family, tariff: Tariff, glm: Benchmark
) -> Question[Findings]:
    """One-ways over every training row of the book, and the checks on controls."""
    basis, config, price = final.basis, plan.config, final.peril.price.name
    gbms = {model: explainer.model.predict for model, explainer in final.explainers.items()}
    rivals = candidates(plan, final, tweedie, {TARIFF: tariff.ratings, GLM: glm.ratings}, {GBM: gbms})
    rates = tariff.ratings[price].rate(basis.rows)
    rated = {name: basis.levels[name] for name in config.rated_factors}
    checks = control_checks(price, basis.rows, rates, list(basis.curves.values()), rated, config.controls)
    return one_ways(basis.book, rivals, basis.levels, config.review.one_ways).then(
        lambda table: Findings.of(checks, one_ways=table.with_columns(sample=pl.lit("training")))
    )


def describe_basis(basis: Basis, places: Mapping[str, pl.DataFrame]) -> Findings:
    """The tables `fixed` and `places`."""
    findings = Findings.of(fixed=fixed_table(basis))
    for name, listed in places.items():
        values = basis.grids[name].levels
        exposure = level_sums(values, basis.rows, basis.rows[EXPOSURE].to_numpy())[
            values.locate(listed["level"])
        ]
        findings += Findings.of(places=listed.with_columns(factor=pl.lit(name), exposure=exposure))
    return findings


def _flags(
    check: str, table: pl.DataFrame, flagged: str, label: pl.Expr, clear: str, advice: str
) -> list[Check]:
    """A flag for each model in `table`, which lists the `label` of each row where `flagged` is true."""
    checks = []
    for rows in table.partition_by("model") if table.height else []:
        found = rows.filter(flagged).select(label).to_series().unique(maintain_order=True).to_list()
        checks.append(none_of(rows["model"][0], check, found, clear, advice))
    return checks


def review_models(plan: Plan, final: Trained, noises: Noises) -> Findings:
    """Importance, stability over time, and proxies for protected columns."""
    findings, config, levels = Findings(), plan.config, final.basis.levels
    level, moves = pl.format("{}={}", "feature", "level"), "moves over time by more than noise explains."
    for target in final.peril.targets:
        (data, shap, _), model = final.explained.fitted(target), target.name
        refit = final.parameters[model], config, final.basis.encoding
        stability = stability_table(
            final.experience(target), plan.folds.final_periods, noises[model], levels, *refit
        )
        findings += Findings.of(
            _flags("stability", stability, "is_unstable", level, "Every level is stable over time.", moves),
            importance=importance_table(final.explainers[model], data, shap),
            stability=stability,
        )
    proxies, pair = proxies_table(final.explained, config), pl.format("{} with {}", "feature", "protected")
    clear = "No factor tracks a protected column closely."
    advice = "may be a proxy. Justify the factor, or drop it."
    return findings + Findings.of(
        _flags("proxies", proxies, "is_flagged", pair, clear, advice), proxies=proxies
    )


def drift_from(
    config: Config,
    live: EarlierRun | None,
    previous: EarlierRun | None,
    moves_since: Callable[[EarlierRun, float], pl.DataFrame],
) -> Findings:
    """The table `drift` and its flags. `moves_since` gives the rows for an earlier run and its limit."""
    findings = Findings()
    for against, run, limit in (
        ("previous", previous, config.drift.from_previous),
        ("live", live, config.drift.from_live),
    ):
        if run:
            moves = moves_since(run, limit).with_columns(against=pl.lit(against))
            findings += Findings.of(drift_checks(moves), drift=moves)
    return findings


def review_drift(
    now: Priced, config: Config, live: EarlierRun | None, previous: EarlierRun | None
) -> Findings:
    """Moves from the earlier runs: of the tariff, or with none, of the relativities."""

    def moves_since(run: EarlierRun, limit: float) -> pl.DataFrame:
        then = Priced(run.tariff, run.relativities, run.adequacy)
        return drift_table(then, now, limit, config.drift.mix_shift)

    return drift_from(config, live, previous, moves_since)


def review_dislocation(
    book: Book, config: Config, model: str, live: Tariff | None, tariff: Tariff, only: Sequence[str] = ()
) -> Question[Findings]:
    """Rate the book under both tariffs, if it still has every factor of the live one, of the same type.

    The check is logged under `model`. The changes are measured for every model, or `only` these.
    """
    if live is None:
        return Question(book, None, lambda _: Findings())
    factors = [*config.factors, *config.covers]
    lost = [
        name
        for name, axis in live.levels.items()
        if name not in factors or config.is_numeric(name) == isinstance(axis, Categories)
    ]
    advice = "only in the live tariff, so price changes cannot be measured. Keep it as a control."
    clear = "The book is rated under both tariffs."
    check = none_of(model, "dislocation", lost, clear, advice)
    if lost:
        return Question(book, None, lambda _: Findings.of([check]))
    return dislocation(book, live, tariff, only).then(
        lambda tables: Findings.of([check], dislocation=tables[0], dislocation_segments=tables[1])
    )
