"""Keep results by peril while a study runs, and put the perils' names in the tables when it ends."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl

from ratesmith.book.loadings import LIMITS, LOADINGS
from ratesmith.book.passes import Question
from ratesmith.errors import GateError, in_peril
from ratesmith.model_id import UNNAMED, Measure, with_peril
from ratesmith.prepare.reconcile import PREPARED, WITH_THE_COVER, steps_of
from ratesmith.results import PREMIUM_TABLES, Results, result_table

_OF_THE_SUM = ("perils", "combined_error", *PREMIUM_TABLES)


def named(table: pl.DataFrame, peril: str) -> pl.DataFrame:
    """One of a peril's tables, with the peril in the names of its models, or in a column of its own."""
    if peril == UNNAMED:
        return table
    if "peril" in table.columns:
        table = table.with_columns(peril=pl.lit(peril))
    if "step" in table.columns and "rule" in table.columns:
        table = table.with_columns(pl.col("step").replace(PREPARED, WITH_THE_COVER))
    if "model" in table.columns:
        table = table.with_columns(model=with_peril(peril, "") + pl.col("model"))
    return table


def results_of(whole: Results, peril: str) -> Results:
    """One peril's rows of published results, with the names that it had for its own models."""
    if peril == UNNAMED:
        return whole
    names = {with_peril(peril, own): str(own) for own in (*Measure, *LOADINGS, LIMITS)}
    own = {}
    for name, table in whole.filled().items():
        if name in _OF_THE_SUM:
            continue
        if "model" in table.columns:
            table = table.filter(pl.col("model").is_in(list(names))).with_columns(
                pl.col("model").replace(names)
            )
        own[name] = table.filter(peril=peril) if "peril" in table.columns else table
    return Results.of(own | {"reconciliation": steps_of(whole.reconciliation, peril)})


class Findings:
    """The results so far, by peril. Those of the whole price are under UNNAMED, and come first."""

    def __init__(self) -> None:
        self.by_peril = {UNNAMED: Results()}

    def __getitem__(self, peril: str) -> Results:
        return self.by_peril.get(peril, Results())

    def add(self, peril: str, found: Results) -> None:
        """Keep what a step found, or raise GateError if one of its gates failed."""
        with self.working_on(peril):
            self.by_peril[peril] = self[peril] + found.gated()

    def ask(self, questions: Sequence[tuple[str, Question[Results]]]) -> None:
        """Answer some perils' questions in one pass over the book, and keep the answers."""
        answers = Question.all([question for _, question in questions]).answer()
        for (peril, _), found in zip(questions, answers, strict=True):
            self.add(peril, found)

    @contextmanager
    def working_on(self, peril: str) -> Iterator[None]:
        """Name the peril in any error from this block. A failed gate's log follows the checks so far."""
        try:
            with in_peril(peril):
                yield
        except GateError as error:
            own = [] if error.log is None else [named(error.log, peril)]
            error.log = result_table("validation_log", [self.published().validation_log, *own])
            raise

    def published(self) -> Results:
        """Every peril's results together, with the perils in their names."""
        parts = (
            Results.of({name: named(table, peril) for name, table in found.filled().items()})
            for peril, found in self.by_peril.items()
        )
        return sum(parts, Results())
