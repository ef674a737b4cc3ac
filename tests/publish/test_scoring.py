import csv
import subprocess
import sys

import polars as pl
import pytest

from ratesmith.errors import ConfigError, DataError, SetupError
from ratesmith.study.api.rating_files import score_file

QUOTES = (
    "id,age,area,post code,frequency\n002,22.0,007,AB1,monthly\n001,21,7,AB2,\n003,,Z,AB2,x\n004,70,NA,,y\n"
)


@pytest.fixture
def quotes(tmp_path):
    (tmp_path / "quotes.csv").write_text(QUOTES)
    return tmp_path / "quotes.csv"


def test_rows_are_kept_as_written_and_in_order_with_their_rates(
    exported, tariff, quotes, tmp_path, monkeypatch
):
    monkeypatch.setattr("ratesmith.study.api.rating_files._BATCH_ROWS", 3)
    scored = score_file(exported, quotes, tmp_path / "new" / "rated.csv")
    header, *rows = csv.reader((tmp_path / "new" / "rated.csv").read_text().splitlines())
    assert header == [
        "id",
        "age",
        "area",
        "post code",
        "frequency_input",
        "frequency",
        "severity",
        "pure_premium",
        "refer",
    ]
    assert [row[:5] for row in rows] == [line.split(",") for line in QUOTES.splitlines()[1:]]
    age, area, postcode = (table.relativities for table in tariff.ratings["severity"].tables)
    cells = [(3, 4, 0), (2, 5, 1), (-1, -1, 1), (4, 7, -2)]
    expected = [2345.678901234567 * age[a] * area[b] * postcode[c] for a, b, c in cells]
    assert [float(row[6]) for row in rows] == pytest.approx(expected, rel=1e-14)
    assert "area: 1 of 4 rows hold an unseen level ('Z'), and are rated as (other)." in scored.warnings


def test_factors_are_derived_as_they_were_for_fitting(export, configure, tariff, tmp_path):
    folder = export(configure(derived={"age": {"from": "months", "divide": 12}}))
    rows = pl.DataFrame({"months": [263, 264], "area": "A", "post code": "AB2", "drivers": [[1], [2]]})
    rows.write_parquet(tmp_path / "quotes.parquet")
    scored = score_file(folder, tmp_path / "quotes.parquet", tmp_path / "rated.csv")
    low, high = pl.read_csv(tmp_path / "rated.csv")["severity"]
    assert high / low == pytest.approx(tariff.ratings["severity"].tables[0].relativities[3])
    assert "CSV cannot hold 'drivers'" in scored.warnings[0]


def test_an_input_is_never_overwritten(exported, quotes, tmp_path):
    (tmp_path / "alias.csv").symlink_to(quotes)
    for out in (
        quotes,
        tmp_path / "alias.csv",
        exported / "tariff.csv",
        tmp_path,
        tmp_path / "rated.parquet",
    ):
        with pytest.raises(ConfigError, match="Give --out"):
            score_file(exported, quotes, out)
    assert quotes.read_text() == QUOTES


def test_a_failure_leaves_the_earlier_output(exported, quotes, tmp_path, monkeypatch):
    out = tmp_path / "rated.csv"
    out.write_text("earlier")

    def fill_the_disk(rows, file):
        file.write(b"id,ag")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pl.DataFrame, "write_csv", fill_the_disk)
    with pytest.raises(SetupError, match="No space left"):
        score_file(exported, quotes, out)
    quotes.write_text(QUOTES.replace("70", "seventy"))
    with pytest.raises(DataError, match="seventy"):
        score_file(exported, quotes, out)
    assert out.read_text() == "earlier"
    assert sorted(tmp_path.iterdir()) == [quotes, out]


def test_the_command_starts_without_the_heavy_libraries(exported, risks, tmp_path):
    risks.write_parquet(tmp_path / "quotes.parquet")
    command = [
        "score",
        "--tariff",
        exported,
        "--data",
        tmp_path / "quotes.parquet",
        "--out",
        tmp_path / "rated.csv",
    ]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ratesmith", *command], capture_output=True, text=True
    )
    assert done.stdout.startswith(f"Rated {risks.height:,} rows"), done.stderr[-500:]
    assert "Warning: area: 50 of 1,050 rows hold an unseen level ('Z')" in done.stderr
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "polars" in imported
    assert not imported & {
        "catboost",
        "numba",
        "pandas",
        "scipy",
        "jinja2",
        "matplotlib",
        "xlsxwriter",
        "pyspark",
    }
