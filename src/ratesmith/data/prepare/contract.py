"""The data contract: what can be wrong with a row, how to mend it, and the message that says so."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from ratesmith.data.prepare.working_columns import FAULTS, PLACE, POLICY
from ratesmith.errors import DataError

LINE = "_ratesmith_line"  # a row's line in the text file that it came from
ROW = "_ratesmith_row"  # or else its row in the sheet or table
TOTALS_ROWS = "_ratesmith_totals"  # in a file's first row, how many totals rows were left out, if any were
READERS_COLUMNS = (LINE, ROW, TOTALS_ROWS)
MAX_LEVELS = 50_000  # a judgement: above France's 35,000 communes, and below most books' policy ids
MAX_FAULTS_SHOWN = 30  # about a screen
_MAX_VALUE_SHOWN = 60  # characters, so that a fault fits on a line

QUARANTINE_SCHEMA = pl.Schema(
    {
        "source": pl.String,
        "line": pl.Int64,
        "policy_id": pl.String,
        "column_name": pl.String,
        "fault": pl.String,
        "value": pl.String,
    }
)

# A row's faults travel as one string, because that crosses Arrow and Spark at no cost when it is null.
_FIELD, _RECORD = "\x1f", "\x1e"

EMPTY = "empty"
NEGATIVE = "negative"
FRACTIONAL = "not whole numbers"
INFINITE = "infinite"
NOT_A_NUMBER = "not numbers"
NOT_A_DATE = "not readable dates"
NO_LOG = "0 or less, so have no log"
NOT_POSITIVE = "not above 0"
NEGATIVE_PREMIUM = "premiums below 0"
REPEATED = "repeats, so a claim cannot tell which row is its own"
UNMATCHED_REVERSAL = "reversals that match none of their policy's rows"
BEFORE_THE_START = "before the start date"
ENDLESS = "too long after the start date for a term"
UNDATED_CLAIMS = "terms in two periods or more, with claims that have no date"
REPEATED_CLAIM = "repeats of a claim reference"
TIED_VALUATIONS = "one of two valuations of a claim on its latest date"
IN_NO_PERIL = "claims that fall in no peril"
IN_TWO_PERILS = "claims that fall in two perils or more"
NOT_THE_PERILS_SUM = "not the sum of the perils, so a claim falls in none or in two"
NOT_YES_OR_NO = "not yes, no or a number"

# These say that the config misreads the table, so they stop the run even under quarantine.
ALWAYS_STOP = (
    UNDATED_CLAIMS,
    REPEATED_CLAIM,
    TIED_VALUATIONS,
    IN_NO_PERIL,
    IN_TWO_PERILS,
    NOT_THE_PERILS_SUM,
)
# Setting these rows aside would change the price, so it is never advised.
CHANGE_THE_PRICE = (REPEATED, UNMATCHED_REVERSAL, ENDLESS, *ALWAYS_STOP)


def not_a_period(length: str) -> str:
    return f"not {length}s or readable dates"


_DATE_HINT = (
    "Write dates with the year in full, and not as serial numbers. "
    "For dates such as 01/02/2024, set data.dates: day_first or month_first."
)
_HINTS = {
    NOT_A_NUMBER: "For numbers such as 1,234 or 0,5, set data.decimal: point or comma. "
    "A factor that holds text needs type: categorical.",
    NOT_A_DATE: _DATE_HINT,
    **dict.fromkeys(
        map(not_a_period, ("year", "quarter", "month")),
        "A period is a date, or is written as 2022, 2019/20, FY21, 2022Q4, 2022-11 or 202211, "
        f"and is no longer than data.period_length. {_DATE_HINT}",
    ),
    IN_NO_PERIL: "List that value under a peril's claims. Only if this tariff is not to pay for them, "
    "leave them out with data.claims.drop.",
    IN_TWO_PERILS: "Change the perils' claims so that each row of the claims table matches one.",
    NOT_THE_PERILS_SUM: "Add the peril that is missing. If the column is not meant to be their sum, "
    "remove it from columns.",
    NOT_YES_OR_NO: "For other codes, derive the column with flag: {in: [...]}.",
    NO_LOG: "A clip in the derived column can set a lower limit.",
    REPEATED: "If they are renewals or mid-term changes, set columns.start_date, columns.end_date and "
    "data.claims.loss_date. Otherwise list under data.claims.keys enough columns to single out one row.",
    UNMATCHED_REVERSAL: "A reversal needs the policy, period and factors of the row that it reverses, and "
    "no more exposure or claims. Correct it, or take both rows out with data.drop.",
    ENDLESS: "For cover with no end yet, leave out columns.exposure.",
    UNDATED_CLAIMS: "Give a claims table and set data.claims.loss_date. Or set columns.period to the start "
    "date, to keep each term whole in the period in which it starts.",
    REPEATED_CLAIM: "Name the reference in data.claims.claim_id, and set data.claims.rows: transactions if a "
    "claim's rows add up, or valuations (with as_at) if the latest stands. If each row is a claim of its "
    "own, set rows: claims and no claim_id.",
    TIED_VALUATIONS: "If they are parts of the claim, such as its covers, list that column's values under "
    "data.claims.keep, and they are added up. Otherwise remove the one that does not stand.",
}


class Fault(NamedTuple):
    """One thing that is wrong with a column, the rows where it is, and the values to quote."""

    column: str
    kind: str
    rows: pl.Series
    values: pl.Series


def fault_text(column: str, kind: str, value: pl.Expr) -> pl.Expr:
    """A fault as it is kept in FAULTS."""
    shown = value.cast(pl.String).fill_null("").str.slice(0, _MAX_VALUE_SHOWN).str.replace_all(r"\p{Cc}", " ")
    return pl.lit(f"{column}{_FIELD}{kind}{_FIELD}") + shown


def _add_fault(faults: pl.Expr, fault: pl.Expr) -> pl.Expr:
    return pl.coalesce(faults + _RECORD + fault, faults, fault)


def with_fault(rows: pl.DataFrame, where: pl.Expr, column: str, kind: str, value: pl.Expr) -> pl.DataFrame:
    """`rows`, with one more fault in the FAULTS of those that `where` picks."""
    found = rows.select(where.fill_null(False)).to_series()
    if not found.any():
        return rows
    return rows.with_columns(
        _add_fault(pl.col(FAULTS), pl.when(found).then(fault_text(column, kind, value))).alias(FAULTS)
    )


def faults_by_row(faults: Iterable[Fault]) -> pl.Expr:
    """The FAULTS column of a batch."""
    merged: pl.Expr = pl.lit(None, pl.String)
    for column, kind, rows, values in faults:
        found = pl.when(rows).then(fault_text(column, kind, pl.lit(values)))
        merged = pl.lit(pl.select(_add_fault(merged, found)).to_series())
    return merged


def list_faults(rows: pl.DataFrame, source: str) -> pl.DataFrame:
    """One row of QUARANTINE_SCHEMA for each fault, from rows that have PLACE, POLICY and FAULTS."""
    faulty = rows.select(PLACE, POLICY, FAULTS).drop_nulls(FAULTS)
    each = faulty.with_columns(pl.col(FAULTS).str.split(_RECORD)).explode(FAULTS)
    parts = pl.col(FAULTS).str.split_exact(_FIELD, 2).struct.rename_fields(["column_name", "fault", "value"])
    listed = each.select(parts.struct.unnest(), source=pl.lit(source), line=PLACE, policy_id=POLICY)
    return listed.select(list(QUARANTINE_SCHEMA)).cast(QUARANTINE_SCHEMA)


def first_faults(faults: pl.DataFrame) -> pl.DataFrame:
    """The first example of each kind of fault, with its `count`.

    It also accepts its own results from several batches, stacked, and adds up their counts.
    """
    counted = faults if "count" in faults.columns else faults.with_columns(count=pl.lit(1, pl.Int64))
    return (
        counted.sort("line", "policy_id", "value", "column_name", nulls_last=True)
        .group_by("source", "column_name", "fault", maintain_order=True)
        .agg(pl.col("line", "policy_id", "value").first(), pl.col("count").sum())
    )


def without_values(examples: pl.DataFrame) -> pl.DataFrame:
    """The examples of faults, with no policy's id or value to quote."""
    return examples.with_columns(policy_id=None, value=None)


def describe_faults(examples: pl.DataFrame, source: str, rows: int, unit: str) -> list[str]:
    """A line for each kind of fault in one table, then any hints. `unit` is "line" or "row"."""
    lines = []
    examples = examples.filter(pl.col("source") == source)
    for fault in examples.head(MAX_FAULTS_SHOWN).iter_rows(named=True):
        place = fault["policy_id"] and f"policy {fault['policy_id']}"
        place = place if fault["line"] is None else f"{unit} {fault['line']}"
        example = ", ".join(part for part in (place, fault["value"]) if part)
        column = fault["column_name"] + (" (claims table)" if source == "claims" else "")
        counted = f"{column}: {fault['count']:,} of {rows:,} rows are {fault['fault']}"
        lines.append(f"{counted} (first: {example})." if example else f"{counted}.")
    if examples.height > MAX_FAULTS_SHOWN:
        lines.append(f"And {examples.height - MAX_FAULTS_SHOWN} more.")
    return [*lines, *dict.fromkeys(_HINTS[kind] for kind in examples["fault"] if kind in _HINTS)]


def limit_levels(counts: Mapping[str, int]) -> None:
    """Refuse a categorical factor with so many levels that it must be an identifier."""
    if lines := [
        f"{factor} has {count:,} levels, and the limit is {MAX_LEVELS:,}. Group them, or leave it out."
        for factor, count in counts.items()
        if count > MAX_LEVELS
    ]:
        raise DataError("\n".join(lines))


def place_column(columns: Sequence[str]) -> tuple[str | None, str]:
    """The column that says where each row came from, if any, and the word for its numbers."""
    return (LINE, "line") if LINE in columns else (ROW if ROW in columns else None, "row")
