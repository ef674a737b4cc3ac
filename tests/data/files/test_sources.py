"""Merged cells, folders, Delta tables and SAS files, totals rows, and files of quotes."""

from datetime import date

import deltalake
import openpyxl
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

from ratesmith import DataError, load_config
from ratesmith.data.files import excel
from ratesmith.data.files.reading import read_quotes
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.study.api.sources import lineage_of, prepared

SETTINGS = {
    "columns": {"exposure": "years", "claim_count": "n", "period": "start"},
    "factors": {"area": {"type": "categorical"}, "litres": {"type": "numeric"}},
}
CONFIG = load_config(SETTINGS)
BOOK = pl.DataFrame(
    {
        "area": ["01", "01", "a/b", None],
        "litres": [1.2, 1.2, None, 2.0],
        "start": [date(2020, 1, 1), date(2021, 1, 1), date(2021, 1, 1), date(2021, 1, 1)],
        "years": [0.25, 0.5, 1.0, 2.0],
        "n": [0, 1, 0, 2],
    }
)
EXPECTED = [
    (2020, 0.25, 0, "01", 1.2),
    (2021, 0.5, 1, "01", 1.2),
    (2021, 1, 0, "a/b", None),
    (2021, 2, 2, None, 2),
]


def rows_of(path):
    return prepared(path, CONFIG).rows.drop("_key").sort("_exposure").rows()


@pytest.mark.parametrize("margin", [0, 2])
def test_a_merged_cell_labels_every_row_that_it_spans_but_an_amount_is_not_repeated(tmp_path, margin):
    book = openpyxl.Workbook()
    for row in [[], ["Motor"], BOOK.columns, *BOOK.rows()]:
        book.active.append([None] * margin + list(row))

    def merge(top, bottom, left, right):
        book.active.merge_cells(None, top, left + margin, bottom, right + margin)
        book.save(tmp_path / "book.xlsx")

    for cells in [(2, 2, 1, 5), (4, 5, 1, 1), (4, 5, 2, 2), (5, 7, 3, 3)]:
        merge(*cells)
    assert rows_of(tmp_path / "book.xlsx") == EXPECTED
    merge(4, 5, 4, 4)
    with pytest.raises(DataError, match=r"years: 1 of 4 rows are empty \(first: row 5"):
        rows_of(tmp_path / "book.xlsx")


def test_merged_cells_are_those_of_the_sheet_that_is_read(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet("Notes").merge_range("A3:A5", "A note")
        sheet = book.add_worksheet("Cars & vans")
        sheet.merge_range("A2:A3", "01")
        for number, row in enumerate([BOOK.columns, *BOOK.cast({"start": pl.String}).rows()]):
            first = 1 if number == 2 else 0
            sheet.write_row(number, first, row[first:])
    assert rows_of(tmp_path / "book.xlsx") == EXPECTED


def test_an_empty_label_is_refused_in_a_format_whose_merged_cells_are_not_known(tmp_path, monkeypatch):
    monkeypatch.setattr(excel, "_merged_cells", lambda *_: None)  # as for xls, which nothing here can write
    BOOK.head(2).write_excel(tmp_path / "book.xlsx")
    assert rows_of(tmp_path / "book.xlsx") == EXPECTED[:2]
    BOOK.write_excel(tmp_path / "book.xlsx")
    with pytest.raises(DataError, match=r"area is empty on row 5.*Save it as xlsx"):
        rows_of(tmp_path / "book.xlsx")


def test_a_folder_of_parquet_parts_with_partitions(tmp_path):
    BOOK.write_parquet(tmp_path, partition_by="area")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part.crc").write_text("x")
    assert rows_of(tmp_path) == EXPECTED
    before = lineage_of("data", tmp_path)
    BOOK.select("n").write_parquet(tmp_path / "claims.parquet")
    assert lineage_of("data", tmp_path) != before
    with pytest.raises(DataError, match=r"claims.parquet has other columns"):
        rows_of(tmp_path)
    (tmp_path / "claims.parquet").write_text("a,b")
    with pytest.raises(DataError, match="not a whole Parquet file"):
        rows_of(tmp_path)


def test_a_delta_table_is_read_at_its_newest_version(tmp_path):
    for rows in (BOOK.with_columns(n=pl.col("n") + 5), BOOK):
        deltalake.write_deltalake(tmp_path, rows.to_arrow(), mode="overwrite", partition_by="start")
    assert rows_of(tmp_path) == EXPECTED
    next((tmp_path / "_delta_log").glob("*1.json")).write_text("{")
    with pytest.raises(DataError, match="Cannot read the Delta table"):
        rows_of(tmp_path)


def test_a_sas_transport_file(tmp_path):
    pyreadstat.write_xport(BOOK, tmp_path / "book.xpt")
    assert rows_of(tmp_path / "book.xpt") == EXPECTED


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "book.csv").write_text(text)
        return tmp_path / "book.csv"

    return save


HEADER = "area,litres,start,years,n\n"
COVERS = "Total,,2020,1,0\nbasic,1,2020,0.5,0\nbasic,2,2020,0.5,0\nTotal,,2020,1,0\nTotal,,2020,0.5,1\n"


def test_a_cover_called_total_is_kept_and_a_real_total_is_in_the_reconciliation(saved):
    assert prepared(saved(HEADER + COVERS), CONFIG).rows.height == 5
    steps = prepared(saved(HEADER + COVERS + "Total,,,3.5,1\n"), CONFIG).reconciliation
    assert steps.select("step", "n_rows", "exposure").rows() == [
        ("source", 6, 3.5),
        ("totals rows", -1, 0),
        ("prepared", 5, 3.5),
    ]


def test_a_total_that_does_not_add_up_is_neither_dropped_nor_priced(saved):
    with pytest.raises(DataError, match="line 4, looks like a total"):
        prepared(saved(HEADER + "a,1,2020,1,0\nb,1,2020,1,1\nTotal,,2020,900,80\n"), CONFIG)


def test_no_quote_is_dropped(saved):
    assert read_quotes(saved(HEADER + COVERS + "Total,,,3.5,1\n"), CONFIG).typed.height == 6


@pytest.mark.parametrize(
    ("trained_on", "quotes", "litres"),
    [
        ("comma", "area,litres\na,1.200\n", 1.2),
        ("comma", "area;litres;premium\na;1.200;310.5\n", 1.2),
        ("comma", "area;litres\na;1.200\n", 1200),
        ("point", "area;litres;premium\na;1,200;310,5\n", 1.2),
        ("point", "area;litres\na;1,200\n", None),
    ],
)
def test_quotes_are_read_with_their_own_decimal_mark(saved, trained_on, quotes, litres):
    config = load_config(SETTINGS | {"data": {"decimal": trained_on}})
    if litres is None:
        with pytest.raises(DataError, match="can be read in two ways"):
            read_quotes(saved(quotes), config)
    else:
        assert prepare_factors(read_quotes(saved(quotes), config).typed, config)["litres"].item() == litres
