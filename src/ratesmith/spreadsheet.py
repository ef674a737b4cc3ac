"""CSV files that a spreadsheet can open safely: text that it would run as a formula gets a leading `'`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import polars as pl

_FORMULA_START = r"([\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20])"
_SIGNED_NUMBER = r"[-+]([\d.,]+([eE][-+]?\d+)?[+%]?)?$"


def _is_formula(text: pl.Expr, after: str = "") -> pl.Expr:
    """Whether a spreadsheet would run the text, or what is left of it `after` a pattern."""
    return text.str.contains(f"^{after}{_FORMULA_START}") & ~text.str.contains(f"^{after}{_SIGNED_NUMBER}")


def formulas_in(texts: Sequence[str]) -> list[str]:
    """Those texts that a spreadsheet would run on opening a CSV file.

    >>> formulas_in(["=1+1", "-A1", "-1", "-1,234.5", "70+", "<22", "-5+"])
    ['=1+1', '-A1']
    """
    given = pl.DataFrame({"text": texts}, {"text": pl.String})
    return given.filter(_is_formula(pl.col("text")))["text"].to_list()


def _escaped(text: pl.Expr) -> pl.Expr:
    # Text that looks escaped already gets one more, so that reading it back is exact.
    return pl.when(_is_formula(text, "'*")).then("'" + text).otherwise(text).name.keep()


def write_csv(rows: pl.DataFrame, path: Path) -> None:
    rows = rows.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    header = pl.DataFrame({"name": rows.columns}).select(_escaped(pl.col("name")))["name"]
    rows = rows.with_columns(_escaped(pl.selectors.string().as_expr()))
    with path.open("wb") as file:
        rows.rename(dict(zip(rows.columns, header, strict=True))).write_csv(file)


def unescaped(rows: pl.DataFrame) -> pl.DataFrame:
    """Rows that were read from such a file, with their text as it was."""
    text = pl.selectors.string().as_expr()
    return rows.with_columns(
        pl.when(_is_formula(text, "'+")).then(text.str.slice(1)).otherwise(text).name.keep()
    )
