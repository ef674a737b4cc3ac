"""Find near duplicates: levels such as West, WEST and West., and a column that follows from another."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Iterable

import polars as pl

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.data.book.levels import folded, spelt_as

log = logging.getLogger("ratesmith")

# Marks mean something between digits (1.5 or 15), before one (-1), and at the end of a grade (A- or A*).
_DECORATION = re.compile(r"(?<=\d)([^\w<>=+%]+)(?=\d)|([-.](?=\d)|[-*]$)|[^\w<>=+%]|_")
ADVICE = "differ only by width or punctuation, and are rated apart. If they are one level, respell them."

# These are judgements.
_FEWEST_REPEATS = 100  # rows that repeat a value of the source; a unique column decides every other
_SAME_ORDER = 0.99  # a rank correlation that only rounding keeps from 1
_FEWEST_ROWS = 200  # in fewer, as in a small table of cells, columns line up by design or by chance
_GLANCE_ROWS, _OTHER_ORDER = 20_000, 0.5  # in this many, a rank correlation of 0.99 could not fall so low


def _plain(level: str) -> str:
    folded = unicodedata.normalize("NFKC", level).casefold()
    between_digits = _DECORATION.sub(
        lambda mark: (mark[1] or mark[2] or "").strip() or (" " if mark[1] else ""), folded
    )
    return re.sub(r"(?<=[^\W\d])[-.](?=\d)", "", between_digits) or level


def lookalikes(levels: Iterable[str | None]) -> list[list[str]]:
    """The sets of levels that look like one.

    >>> lookalikes(["West", "WEST", "West.", "East", "1.5", "15", "A", "A-", "<25", "25"])
    [['West', 'West.']]
    """
    sets: dict[str, list[str]] = {}
    for level in {folded(level): level for level in sorted(filter(None, levels))}.values():
        sets.setdefault(_plain(level), []).append(level)
    return [spellings for spellings in sets.values() if len(spellings) > 1]


def lookalike_levels(rows: pl.DataFrame, factors: Iterable[str]) -> list[str]:
    """A phrase for each set of lookalikes among the categorical `factors` of prepared rows."""
    categorical = [name for name in factors if rows[name].dtype == pl.String]
    found = ((name, spellings) for name in categorical for spellings in lookalikes(rows[name].unique()))
    return [f"{name} ({' | '.join(spellings)})" for name, spellings in found]


def warn_of_lookalikes(rows: pl.DataFrame, factors: Iterable[str]) -> None:
    if found := lookalike_levels(rows, factors):
        log.warning("%s: %s", listed(found), ADVICE)


def respelt(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    """Prepared rows with each level spelt in one way: as the config has it, or else as most rows do."""
    for name, factor in config.factors.items():
        if factor.numeric or name not in rows.columns:
            continue
        counts = rows[name].drop_nulls().alias("level").value_counts().sort("count", "level")
        given = *config.export.of(name).levels, *(factor.fixed or ()), *(factor.order or ())
        rows = rows.with_columns(spelt_as(rows[name], (*counts["level"], *given)))
    return rows


def _same_order(rows: pl.DataFrame) -> float:
    if not all(dtype.is_numeric() for dtype in rows.dtypes):
        return 0.0
    return float(abs(rows.select(pl.corr("column", "source", method="spearman")).item()))


def _plainly_apart(sample: pl.DataFrame) -> bool:
    """Whether a sample is enough to show that `source` does not decide `column`, without ranking a book."""
    return sample.n_unique() > sample["source"].n_unique() and _same_order(sample) < _OTHER_ORDER


def follows(column: pl.Series, source: pl.Series) -> bool:
    """Whether `source` decides `column`: each of its values has one of the other's, or both rank alike.

    >>> years = pl.Series([0.25, 0.5, 1.0] * 100)
    >>> follows(years.log(), years), follows(years < 1, years), follows(years.sort(), years)
    (True, True, False)
    """
    rows = pl.DataFrame({"column": column, "source": source}).drop_nulls()
    if rows.height > _GLANCE_ROWS and _plainly_apart(rows.sample(_GLANCE_ROWS, seed=0)):
        return False
    values = rows["source"].n_unique()
    if rows.height < _FEWEST_ROWS or values < 2 or rows["column"].n_unique() < 2:
        return False
    if rows.height - values >= _FEWEST_REPEATS and rows.n_unique() == values:
        return True
    return _same_order(rows) >= _SAME_ORDER
