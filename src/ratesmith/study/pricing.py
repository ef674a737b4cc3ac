"""Build a tariff from trained models and choices. The test fold and the final fit both come this way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import polars as pl

from ratesmith.book.rows import Book, Totals
from ratesmith.config import Config
from ratesmith.experience.targets import Peril, Target
from ratesmith.explain.explained import Means
from ratesmith.review.gates import pooling_check, price_checks
from ratesmith.study.choosing import Choices
from ratesmith.study.findings import Findings
from ratesmith.study.learning import Trained
from ratesmith.tariff.assemble import assemble, centred, product, without_controls
from ratesmith.tariff.frame import tariff_to_frame
from ratesmith.tariff.overrides import apply_overrides
from ratesmith.tariff.refit import WAYS, Refit
from ratesmith.tariff.table import Rating, Tariff

Note = tuple[str, str, float, str]  # a row of `adjustments`: model, adjustment, value and message


def _tables(
    trained: Trained, target: Target, choices: Choices, means: Means, config: Config
) -> tuple[Rating, list[Note]]:
    """One model's tables by the configured method. Two-way tables always come from the refit."""
    design, rows, model = choices.designs[target.name], trained.explained.rows, target.name
    data, _, rates = trained.explained.fitted(target)
    terms, logs, is_refit = design.terms(choices.levels), [], config.tariff.method == "refit"
    if design.pairs or is_refit:
        refit = Refit(terms, data, rates)
        logs = centred(terms, refit.cells.tables(design.blend @ refit.estimates(design.strengths)), rows)
    if not is_refit:
        logs[: len(choices.levels)] = [means[model][name].mean for name in choices.levels]
    rating, absorbed = without_controls(assemble(terms, logs, rows, data, config), data, config)
    held = "The base rate holds {} at its training average: this multiple of its base level."
    notes = [(model, f"control: {name}", value, held.format(name)) for name, value in absorbed.items()]
    shares = zip(WAYS, design.blend, strict=True) if is_refit else ()
    return rating, notes + [
        (model, f"blend: {w}", s, "This estimate's share in the refit.") for w, s in shares
    ]


def _balanced(book: Book, peril: Peril, ratings: Mapping[str, Rating]) -> dict[str, Rating]:
    """`ratings` with base rates that reproduce the totals of the whole book, and not only of the sample."""

    def actual_and_expected(rows: pl.DataFrame) -> Totals:
        found = (target.experience(rows) for target in peril.targets)
        return {d.model: np.array([d.actual.sum(), d.weight @ ratings[d.model].rate(d.rows)]) for d in found}

    totals = book.total(actual_and_expected)
    return {model: ratings[model].scaled(actual / expected) for model, (actual, expected) in totals.items()}


def build_tariff(
    trained: Trained, choices: Choices, means: Means, config: Config, live: Tariff | None
) -> tuple[Tariff, Findings]:
    """The finished tariff: tabulated, overridden as agreed and balanced, with its workings and its gates."""
    peril, ratings, notes, findings = trained.peril, {}, [], Findings()
    for target in peril.targets:
        rating, workings = _tables(trained, target, choices, means, config)
        approved = live.ratings.get(target.name) if live else None
        ratings[target.name], agreed = apply_overrides(
            rating, config.tariff.overrides, trained.experience(target), approved
        )
        notes += workings
        findings += Findings.of(
            overrides=pl.DataFrame([asdict(change) for change in agreed]),
            interactions=choices.designs[target.name].interactions,
        )
    ratings = _balanced(trained.basis.book, peril, ratings)
    if whole := peril.pure_premium:
        ratings[whole.name] = product(list(ratings.values()), peril.loadings.total)
        notes += [(whole.name, name, *note) for name, note in peril.loadings.described(peril.cap).items()]
    for name, axis in trained.basis.zoned.zones.items():
        zones = np.array(axis.groups)[list(axis.members.values())]
        findings += Findings.of(
            zones=pl.DataFrame({"factor": name, "level": list(axis.members), "zone": zones})
        )
    tariff = Tariff(ratings)
    return tariff, findings + Findings.of(
        [*price_checks(tariff, config), pooling_check(tariff, trained.explained.rows, peril, config)],
        tariff=tariff_to_frame(tariff),
        adjustments=pl.DataFrame(notes, schema=["model", "adjustment", "value", "message"], orient="row"),
    )
