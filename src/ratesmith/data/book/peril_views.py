"""A book with perils: see the prepared rows as one peril's alone.

Beside its totals, such a book has each peril's count, cost and share of the row's exposure, in columns named
by `of_peril`. A peril that a policy may lack also has its `cover_factor`, which is COVERED or NOT_COVERED.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.passes import View
from ratesmith.data.book.rows import EXPOSURE, Book, of_peril
from ratesmith.model_id import UNNAMED, cover_factor

COVERED, NOT_COVERED = "yes", "no"
SHARE = "_share"  # of the row's exposure. Unlike years, a share survives cutting a term and sampling


def _rows_of(rows: pl.DataFrame, name: str, perils: tuple[str, ...]) -> pl.DataFrame:
    # One peril's name may end another's, so a column belongs to the longest name that fits it.
    suffixes = sorted((of_peril("", peril) for peril in perils), key=len, reverse=True)
    suffix_of = {c: next((s for s in suffixes if c.endswith(s)), None) for c in rows.columns if c[0] == "_"}
    own = {c.removesuffix(s): c for c, s in suffix_of.items() if s == of_peril("", name)}
    share = pl.col(own.pop(SHARE))
    rows = rows.filter(share > 0).with_columns(pl.col(EXPOSURE) * share, **own)
    return rows.drop(column for column, suffix in suffix_of.items() if suffix)


def peril_rows(rows: pl.DataFrame, config: Config, name: str) -> pl.DataFrame:
    """The prepared rows that have a peril's cover, with its exposure and claims in place of the totals."""
    return rows if name == UNNAMED else _rows_of(rows, name, tuple(config.perils))


def peril_book(book: Book, config: Config, name: str) -> Book:
    """`book` as `peril_rows` sees it. Nothing is copied or prepared again."""
    return book if name == UNNAMED else View(book, partial(_rows_of, name=name, perils=tuple(config.perils)))


def each_policy_once(parts: Mapping[str, pl.DataFrame]) -> pl.DataFrame:
    """From each peril's rows, the rows that have any cover, each taken from the first peril that it has."""
    found, unseen = [], pl.lit(True)
    for name, rows in parts.items():
        found.append(rows.filter(unseen))
        if cover_factor(name) not in rows.columns:
            break
        unseen &= pl.col(cover_factor(name)) == NOT_COVERED
    return pl.concat(found, how="diagonal")
