"""What an amendment may change in a stored result, and what it inherits. Nothing is trained."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from ratesmith.checks import BY_PERIOD, Note, Stage, listed
from ratesmith.config import Config
from ratesmith.config.changes import changed_keys, stored_values, with_found_settings
from ratesmith.config.data import lineage
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.periods import grain_of, periods_in
from ratesmith.data.book.rows import CHARGED, WRITTEN, Book, LocalBook
from ratesmith.data.book.sample import in_periods, stands_for, training_sample
from ratesmith.data.prepare.policies import PolicyTable, charged_columns
from ratesmith.errors import ConfigError
from ratesmith.price.finish import Extracted
from ratesmith.price.table import Tariff
from ratesmith.projection.bridge import with_base_rate
from ratesmith.projection.projected import source_totals
from ratesmith.results import TABLES_OF_THE_PRICE, Results
from ratesmith.review.candidates import Candidates
from ratesmith.review.one_ways import one_ways
from ratesmith.review.scorecard import TARIFF
from ratesmith.study.pricing import BalancingData
from ratesmith.study.stored import Stored

AMENDABLE = ("tariff.overrides", "tariff.accept_loadings", "premium", "drift", "export", "job")
_BEFORE = "before the amendment"


def amended_config(given: Config, stored: Config, title: str) -> Config:
    """The config of an amendment, or ConfigError if `given` changes what only a new run can change."""
    charged = (name for column in charged_columns(given).values() for name in lineage(column, given.derived))
    was = (name for column in charged_columns(stored).values() for name in lineage(column, stored.derived))
    fitted = PolicyTable(stored.changed(premium=None), (), None).needed
    fitted += [name for name in (*stored.data.claims.keys, stored.data.claims.amount) if name]
    only_charged = {*charged, *was} - {name for column in fitted for name in lineage(column, stored.derived)}
    if keys := changed_keys(given, stored, [*AMENDABLE, *(f"derived.{name}" for name in only_charged)]):
        raise ConfigError(
            f"The config differs from that of {title} in {listed(keys)}, which would need training again.\n"
            f"Start a new run. Or restore {stored_values(given, stored, keys)}, and change only "
            f"{', '.join(AMENDABLE)}."
        )
    _require_same_models(given, stored, title)
    return with_found_settings(given, stored)


def _require_same_models(given: Config, stored: Config, title: str) -> None:
    """Refuse an override that is as it was stored, but for a `model` that it leaves to the default."""
    models = defaultdict(list)
    for override in stored.tariff.overrides:
        models[override.model_dump_json(exclude={"model"})].append(override.model)
    for override in given.tariff.overrides:
        were = models[override.model_dump_json(exclude={"model"})]
        if were and override.model not in were and "model" not in override.model_fields_set:
            raise ConfigError(
                f"An override of {override.factor} names no model, and so is of {override.model}. In {title} "
                f"it is of {were[0]}.\nGive it `model: {were[0]}` to keep its meaning, or "
                f"`model: {override.model}` to change it."
            )


def needs_preparing(config: Config, stored: Config, columns: Collection[str]) -> bool:
    """Whether a premium reads anything that a book with these `columns`, prepared under `stored`, lacks."""

    def read(each: Config) -> dict[str, Any]:
        sources = charged_columns(each).items()
        return {
            column: [(n, each.derived.get(n)) for n in lineage(name, each.derived)]
            for column, name in sources
        }

    is_undated = config.columns.has_terms and WRITTEN not in columns
    is_kept = all(read(stored).get(column) == how for column, how in read(config).items())
    return bool(config.premium and (is_undated or not is_kept))


def still_named(columns: Iterable[str], config: Config) -> list[str]:
    """A parent's prepared `columns`, less any premiums that `config` no longer names."""
    return [name for name in columns if not name.startswith(CHARGED) or name in charged_columns(config)]


def balancing_data_in_book(parent: Stored, book: Book) -> BalancingData:
    """From the whole book that `parent` was trained on, restated as it was then."""
    record = parent.record
    book = record.projection.applied_to(book)
    rows = training_sample(book, parent.config).rows
    training = tuple(p for p in periods_in(rows, grain_of(parent.config)) if p.ordinal in record.periods)
    counted = source_totals(parent.results.reconciliation)
    return BalancingData(parent.peril, book, in_periods(rows, training), training, counted, record.projection)


def balancing_data_in_rows(parent: Stored, rows: pl.DataFrame, lost: Sequence[str]) -> BalancingData:
    """From the training rows that a folder keeps, in which the factors `lost` have only made-up values."""
    return BalancingData(
        parent.peril,
        LocalBook(rows),
        rows,
        periods_in(rows, grain_of(parent.config)),
        source_totals(parent.results.reconciliation, "frequency model"),
        parent.record.projection,
        like=parent.tariff if lost or (stands_for(rows) > 1).any() else None,
        lost_factors=lost,
    )


@dataclass(frozen=True, eq=False)
class AmendedPeril:
    """One peril of a stored result, to be finished again."""

    parent: Stored
    tables: Extracted
    balancing: BalancingData
    config: Config
    has_whole_book: bool

    def _caveats(self) -> list[Note]:
        """Notes that say which figures are still those of the price before it was amended."""
        model, lost = self.parent.peril.price.name, self.balancing.lost_factors
        message = (
            f"Amended from {self.parent.title} with no retraining. The test fold's scores, lift and "
            f"one-ways, and the checks on controls and proxies, are of the price {_BEFORE}."
        )
        notes, faults = [Note(model, "amendment", message, stage=Stage.PRICE)], []
        if not self.has_whole_book and self.parent.facts(self.balancing.rows).out_of_time:
            faults.append(f"have only the training periods, so any other period's adequacy is from {_BEFORE}")
        if self.balancing.like:
            what = f"hold encoded values for {listed(lost)}" if lost else "are a sample"
            faults.append(f"{what}, so the new base rates are approximate and the one-ways are not refreshed")
        if faults:
            message = f"The folder's rows {'; and they '.join(faults)}. Give --data to use the whole book."
            notes.append(Note(model, "amendment_rows", message, stage=Stage.PRICE))
        return notes

    def inherited(self) -> Results:
        """The parent's results that came from its book and its models, and so hold for any price of them."""
        old = self.parent.results
        note = pl.col("note").str.strip_suffix(f"; {_BEFORE}") + f"; {_BEFORE}"
        return Results(self._caveats()) + replace(
            Results.of({n: rows for n, rows in old.filled().items() if n not in TABLES_OF_THE_PRICE}),
            validation_log=old.validation_log.filter(stage=Stage.TRAINING),
            notes=old.notes.filter(stage=Stage.TRAINING),
            scorecard=old.scorecard.with_columns(note),
        )

    def aggregations(self, tariff: Tariff) -> list[Aggregation[Results]]:
        """The parent's one-ways, with the new tariff in its place on the training rows."""
        table, peril = self.parent.results.one_ways, self.parent.peril
        if table.is_empty() or self.balancing.like:
            return [Aggregation.known(Results(one_ways=table))]
        amended = Candidates(peril, {t.name: {TARIFF: tariff.ratings[t.name].rate} for t in peril.targets})
        keys = ["model", "sample", "candidate", "feature", "level"]

        def refreshed(fresh: pl.DataFrame) -> Results:
            return Results(one_ways=table.update(fresh.with_columns(sample=pl.lit("training")), on=keys))

        book, levels = self.balancing.training_book, self.parent.record.levels
        return [one_ways(book, amended, levels, self.config.review.one_ways).then(refreshed)]

    def completed(self, tariff: Tariff, found: Results) -> Results:
        """`found`, with the bridge. A period that a folder's rows lack keeps the parent's adequacy."""
        found += Results(bridge=with_base_rate(self.parent.results.bridge, tariff.price.base_rate))
        if self.has_whole_book:
            return found
        table, is_lost = found.adequacy, pl.col("feature").is_in(list(self.balancing.lost_factors))
        periods = pl.concat(each.filter(feature=BY_PERIOD) for each in (table, self.parent.results.adequacy))
        periods = periods.unique("level", keep="first").sort("level")
        adequacy = pl.concat([table.head(1), periods, table.slice(1).remove(feature=BY_PERIOD)])
        segments = found.dislocation_segments.remove(is_lost)
        return replace(found, adequacy=adequacy, dislocation_segments=segments)
