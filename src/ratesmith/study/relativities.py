"""Group the GBMs' SHAP values by level, gate them, and put intervals on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from ratesmith.book.levels import Levels
from ratesmith.book.rows import Book
from ratesmith.config import Config
from ratesmith.explain.explained import Explained, Means
from ratesmith.explain.explainer import Explainer
from ratesmith.explain.extraction import extract
from ratesmith.explain.gates import level_checks, reference_checks
from ratesmith.explain.intervals import Noises, claims_noise
from ratesmith.explain.relativities import relativities_table
from ratesmith.explain.state import ShapState, curves_table
from ratesmith.study.findings import Findings
from ratesmith.study.learning import Trained


@dataclass(frozen=True, eq=False)
class Relativities:
    """The final GBMs' mean SHAP values by level, the noise in them, and the table that shows both."""

    means: Means
    noises: Noises
    table: pl.DataFrame
    state: ShapState


def gated_means(
    book: Book, explainers: Mapping[str, Explainer], explained: Explained, levels: Mapping[str, Levels]
) -> tuple[Means, Findings]:
    """Mean SHAP values over every row of `book`. `explained` holds the rows that are in memory."""
    means, checks = extract(book, explainers, levels, explained.peril)
    gates = Findings.of([*checks, *reference_checks(explainers, explained.rows)]).gated()
    return means, gates + Findings.of(level_checks(means, explained.peril))


def extract_relativities(final: Trained, config: Config) -> tuple[Relativities, Findings]:
    """The `relativities` and `curves` tables, and the checks on them."""
    levels = final.basis.levels
    means, findings = gated_means(final.basis.book, final.explainers, final.explained, levels)
    noises = claims_noise(final.explained, levels, config.explain.bootstrap, config.seed)
    state = ShapState.of(final.explained, levels, config)
    table = relativities_table(means, noises, config.explain.normalise, config.controls)
    curves = curves_table(state, noises, config.explain.normalise)
    return Relativities(means, noises, table, state), findings + Findings.of(
        relativities=table, curves=curves
    )
