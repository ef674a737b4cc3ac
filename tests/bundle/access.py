"""The manual's table of who can read what, and a search for marked policies in what a run wrote."""

import io
import re
from zipfile import ZipFile, is_zipfile

import polars as pl

# What the manual calls each place, and the bundle's resource.
PLACES = {
    "the results' tables": "schemas.results",
    "the volume `exports`": "volumes.exports",
    "the registered models": "registered_models",
    "the experiment": "experiments.runs",
    "the jobs' output": "jobs",
    "the rows' tables": "schemas.rows",
    "the volume `files`": "volumes.row_files",
}
# An id, a protected value, a column that no config names, a faulty value, and the columns of prepared rows.
MARKS = re.compile(
    rb"(?<![\d.])7731900\d{5}(?!\d)|FAITH-MARK|SURNAME-MARK|0\.8675309(?!\d)|^_key,|_log_rate$", re.M
)


def manuals_table(checkout):
    """For each place: whether it holds rows, and whether operators, approvers and readers can read it."""
    section = (checkout / "docs/privacy.md").read_text().split("\n## ")[1]
    lines = [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("| the ")]
    return {PLACES[place]: [answer == "yes" for answer in answers] for place, _, *answers in lines}


def marked(book):
    row = pl.int_range(pl.len())
    is_faulty = row.is_in(
        book["status"].eq("full_term").arg_true()[:2].to_list()
    )  # of one, a total is its value
    return book.with_columns(
        pl.col("policy_id") + 7731900 * 10**5,
        exposure_years=pl.when(is_faulty).then(-0.8675309).otherwise("exposure_years"),
        faith=pl.format("FAITH-MARK-{}", pl.col("policy_id") % 2),
        surname=pl.format("SURNAME-MARK-{}", row),
    )


def holds_a_mark(content):
    """It looks inside Parquet files and archives, which are compressed."""
    if content.startswith(b"PAR1"):
        rows = pl.read_parquet(content)
        text = rows.select(pl.selectors.string() | pl.selectors.numeric()).write_csv()
        content = f"{','.join(rows.columns)}\n{text}".encode()
    elif is_zipfile(io.BytesIO(content)):
        archive = ZipFile(io.BytesIO(content))
        return any(
            holds_a_mark(archive.read(name)) for name in archive.namelist() if not name.endswith(".py")
        )
    return bool(MARKS.search(content))


def assert_rows_are_only_where_the_manual_says(checkout, folders):
    for place, (has_rows, *_) in manuals_table(checkout).items():
        files = [path for path in folders[place].rglob("*") if path.is_file()]
        with_marks = [path for path in files if holds_a_mark(path.read_bytes())]
        assert files and bool(with_marks) == has_rows, (place, with_marks)
