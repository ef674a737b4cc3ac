"""Keep results by peril while a study runs, and put the perils' names in the tables when it ends."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ratesmith.data.book.passes import Aggregation
from ratesmith.errors import GateError, in_peril
from ratesmith.model_id import UNNAMED
from ratesmith.results import Results, result_table
from ratesmith.review.peril_results import named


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

    def replace(self, peril: str, found: Results) -> None:
        """As `add`, but in place of all that has been kept for the peril."""
        self.by_peril[peril] = Results()
        self.add(peril, found)

    def compute(self, aggregations: Sequence[tuple[str, Aggregation[Results]]]) -> None:
        """Compute some perils' aggregations in one pass over the book, and keep the results."""
        answers = Aggregation.all([aggregation for _, aggregation in aggregations]).compute()
        for (peril, _), found in zip(aggregations, answers, strict=True):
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
