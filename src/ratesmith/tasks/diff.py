"""Compare two tariffs: which relativities moved, and how a book's prices change as a result."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.data import lineage
from ratesmith.data.book.rows import Book, LocalBook
from ratesmith.model_id import PREMIUM, price_among
from ratesmith.price.premium.formula import RULES, Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.publish.wording import section, spell_cell, text_table
from ratesmith.review.dislocation import dislocation
from ratesmith.review.drift import tariff_moves
from ratesmith.store.folder import FolderVersion
from ratesmith.store.results import WorkspaceVersion, quickest_book
from ratesmith.store.runs import all_runs, find_version
from ratesmith.store.stored_version import StoredVersion
from ratesmith.store.workspace import Workspace
from ratesmith.study.api.sources import prepared

_MOVES, _SEGMENTS = 30, 5  # rows listed; a judgement of what can be read on a screen
_NO_CHANGE = 1e-9  # a smaller relative change is rounding in floating point


def _table(title: str, rows: pl.DataFrame, share: str = "change", spec: str = "+.1%") -> str:
    """A paragraph of `rows`, with the column `share` as a percentage."""
    percent = pl.col(share).map_elements(lambda value: format(value, spec), pl.String)
    return section(title, text_table(rows.with_columns(percent)))


def _moves(before: Price, after: Price) -> list[str]:
    """Paragraphs on the base rates and relativities that differ between two tariffs."""
    moves = tariff_moves(before, after)
    moved = moves.filter((pl.col("change").abs() > _NO_CHANGE).fill_null(True))
    if moved.is_empty():
        return ["No relativity or base rate differs."]
    ordered = moved.sort(
        pl.col("kind") == "move", -pl.col("change").abs(), nulls_last=True, maintain_order=True
    )
    cut = f"; the first {_MOVES}" if moved.height > _MOVES else ""
    return [_table(f"{moved.height} of {moves.height} rows differ{cut}", ordered.head(_MOVES))]


def _steps(before: Formula | None, after: Formula | None) -> list[str]:
    """A paragraph on the constants that differ between two premiums. There is none if neither has one."""
    was, now = (formula.constants if formula else {} for formula in (before, after))
    rows = pl.DataFrame(
        [(step, was.get(step), now.get(step)) for step in RULES if step in was | now],
        {"step": pl.String, "before": pl.Float64, "after": pl.Float64},
        orient="row",
    )
    moved = rows.remove(pl.col("before").is_close(pl.col("after"), rel_tol=_NO_CHANGE))
    if moved.is_empty():
        return ["No step of the premium differs."] if rows.height else []
    change = pl.when(pl.col("before") != 0).then(pl.col("after") / pl.col("before") - 1)
    return [_table("Steps of the premium that differ", moved.with_columns(change=change))]


def _differences(before: RatingPlan, after: RatingPlan) -> list[str]:
    return [*_steps(before.formula, after.formula), *_moves(before.price, after.price)]


def _impact(book: Book, before: RatingPlan, after: RatingPlan, whose: str) -> list[str]:
    """Paragraphs on how the prices of `book` change. `whose` names the book in the heading."""
    spread, segments = dislocation(book, before, after).compute()
    if spread.is_empty():
        return ["The two tariffs have no price in common."]
    model = PREMIUM if PREMIUM in spread["model"] else price_among(spread["model"])
    spread = spread.filter(pl.col("n_obs") > 0, model=model).select("band", "n_obs", "exposure_share")
    ranked = segments.filter(model=model).select("feature", "level", "n_obs", "before", "after", "change")
    levels = segments.filter(pl.col("feature") == pl.first("feature"), model=model)
    was, now = np.average(levels["before", "after"].to_numpy(), axis=0, weights=levels["exposure"])
    ends = " to ".join(spell_cell(rate, "amount") for rate in (was, now))
    parts = [
        f"The average {model} goes from {ends}, by {now / was - 1:+.1%}.",
        _table(f"Changes in {model} over the newest period of {whose}", spread, "exposure_share", ".1%"),
    ]
    for verb, size in (("rises", pl.col("change")), ("falls", -pl.col("change"))):
        if (most := ranked.filter(size > _NO_CHANGE).sort(-size).head(_SEGMENTS)).height:
            parts.append(_table(f"Segments whose price {verb} most", most))
    return parts


def _can_rate(prepared_by: Config, versions: Sequence[StoredVersion]) -> bool:
    """Whether a book prepared under `prepared_by` has every factor of `versions`, as each defines it."""
    return all(
        name in (*prepared_by.factors, *prepared_by.covers)
        and prepared_by.is_numeric(name) == config.is_numeric(name)
        and all(prepared_by.derived.get(n) == config.derived.get(n) for n in lineage(name, config.derived))
        for config, price in ((version.config, version.price) for version in versions)
        for name in price.levels
    )


_NO_COMMON_BOOK = "No dislocation: no book at hand has the factors of both tariffs, derived alike."


def diff_versions(workspace: Workspace, a: int, b: int) -> str:
    """Describe the change from version `a` to `b`, on the newest snapshot that both can rate."""
    runs = all_runs(workspace)
    pair = [WorkspaceVersion(workspace, find_version(runs, number)) for number in (a, b)]
    before, after = (version.rating_plan for version in pair)
    parts = [f"From version {a} to version {b}", *_differences(before, after)]
    for run in reversed(runs):
        usable = run.is_complete and run.snapshot_table and run.name == pair[1].config.name
        if usable and _can_rate(run.settings, pair):
            whose = f"the book of version {run.model_version}"
            return "\n\n".join(parts + _impact(quickest_book(workspace, run), before, after, whose))
    return "\n\n".join([*parts, _NO_COMMON_BOOK])


def diff_folders(a: Path, b: Path, data: Path | None = None, claims: Path | None = None) -> str:
    """Describe the change from one `fit` or export folder to another, on the policies in `data`."""
    pair = FolderVersion(a), FolderVersion(b)
    before, after = (version.rating_plan for version in pair)
    parts = [f"From {a} to {b}", *_differences(before, after)]
    if data is None:
        return "\n\n".join([*parts, "Add --data FILE to see how the prices of a book change."])
    for config in (pair[1].config, pair[0].config):
        if _can_rate(config, pair):
            rows = prepared(data, config, claims).rows
            return "\n\n".join(parts + _impact(LocalBook(rows), before, after, str(data)))
    return "\n\n".join([*parts, _NO_COMMON_BOOK])
