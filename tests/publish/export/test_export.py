import csv
import hashlib
import json
import pickle
import shutil

import duckdb
import numpy as np
import openpyxl
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ratesmith.config import load_config
from ratesmith.config.section import spell_level
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.data.book.rows import LocalBook
from ratesmith.errors import DataError, GateError
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.publish.export import writer as export_module
from ratesmith.publish.export.gate import export_checks
from ratesmith.publish.export.manifest import verify_checksums
from ratesmith.spreadsheet import formulas_in
from ratesmith.store.folder import read_tariff


@pytest.fixture
def copy(exported, tmp_path):
    return shutil.copytree(exported, tmp_path / "copy")


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


def edit_cell(path, sheet, cell, value):
    book = openpyxl.load_workbook(path)
    book[sheet][cell] = value
    book.save(path)


def test_the_manifest_holds_base_rates_loadings_lineage_and_checksums(exported):
    manifest = json.loads((exported / "manifest.json").read_bytes())
    assert manifest["format_version"] == 4
    assert manifest["base_rates"]["frequency"] == 0.0712345678901234
    assert [(row["adjustment"], row["value"]) for row in manifest["loadings"]] == [("large_losses", 1.05)]
    assert manifest["lineage"]["model_version"] == "7"
    files = [path for path in exported.rglob("*.*") if path.name != "manifest.json"]
    assert manifest["checksums"] == {
        path.relative_to(exported).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in files
    }


def test_the_same_tariff_gives_the_same_bytes(export, exported):
    assert (export() / "manifest.json").read_bytes() == (exported / "manifest.json").read_bytes()


def test_changed_and_missing_files_are_found(copy):
    assert verify_checksums(copy) == []
    edit(copy / "tariff.csv", "1.31", "1.32")
    (copy / "tariff.xlsx").unlink()
    assert verify_checksums(copy) == ["tariff.csv has changed since it was written", "tariff.xlsx is missing"]
    with pytest.raises(DataError, match=r"tariff\.csv has changed"):
        read_tariff(copy)


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ('"format_version": 4', '"format_version": 5', "format version 5.*Upgrade ratesmith"),
        ('"tariff.xlsx"', '"../tariff.xlsx"', "damaged"),
        ("ratesmith-export", "a web app", "not written by ratesmith"),
        ("{", "", "Cannot read"),
    ],
)
def test_a_manifest_that_cannot_be_trusted_is_refused(copy, old, new, fault):
    edit(copy / "manifest.json", old, new)
    with pytest.raises(DataError, match=fault):
        read_tariff(copy)


DAMAGE = {
    "a wrong digit": ("radar", lambda f: edit(f / "radar/frequency.csv", "A | <22,1.3100", "A | <22,1.3200")),
    "a lost row": ("radar", lambda f: edit(f / "radar/frequency.csv", "area x age,A | <22,1.3100\n", "")),
    "a doubled row": (
        "radar",
        lambda f: edit(f / "radar/severity.csv", "area,A,1.0000\n", "area,A,1.0000\n" * 2),
    ),
    "a lost zero": ("radar", lambda f: edit(f / "radar/severity.csv", "area,007", "area,07")),
    "a NaN": ("radar", lambda f: edit(f / "radar/severity.csv", "area,A,1.0000", "area,A,NaN")),
    "a wrong base rate": ("radar", lambda f: edit(f / "manifest.json", "0.0712345", "0.0713345")),
    "a lost file": ("radar", lambda f: (f / "radar/severity.csv").unlink()),
    "a wrong cell": ("tariff", lambda f: edit(f / "tariff.csv", ",1.31,", ",1.3100001,")),
    "an empty file": ("tariff", lambda f: (f / "tariff.csv").write_text("")),
    "a typed-over cell": ("workbook", lambda f: edit_cell(f / "tariff.xlsx", "area", "B4", 1.0001)),
    "half a workbook": ("workbook", lambda f: (f / "tariff.xlsx").write_bytes(b"PK\x03\x04")),
}


FILES = {"radar": "the Radar files", "tariff": "tariff.csv", "workbook": "tariff.xlsx"}


@pytest.mark.parametrize("damage", DAMAGE)
def test_the_gate_fails_on_a_damaged_file_even_where_the_book_has_no_row(
    copy, tariff, configure, risks, damage
):
    kind, spoil = DAMAGE[damage]
    spoil(copy)
    checks = export_checks(copy, tariff, configure(), LocalBook(risks.tail(1)))
    failed, files = [check for check in checks if not check.passed], FILES[kind]
    assert failed and all(check.check == "export" and files in check.message for check in failed)


def test_the_gate_rates_the_book_with_a_function_that_pickles(exported, tariff, configure, risks):
    class Remote(LocalBook):
        def total(self, summarise):
            return super().total(pickle.loads(pickle.dumps(summarise)))

    checks = export_checks(exported, tariff, configure(), Remote(risks))
    assert [(check.passed, check.is_gate) for check in checks] == [(True, True)] * 9
    assert 0 < checks[0].value < checks[0].threshold < 1e-3
    assert f"{risks.height:,} rows of the book" in checks[0].message


def test_a_file_damaged_as_it_is_written_fails_the_export(export, monkeypatch):
    write_radar = export_module.write_radar

    def damaged(folder, *arguments):
        index = write_radar(folder, *arguments)
        edit(folder / "radar/frequency.csv", "area,A,1.0000", "area,A,1.1000")
        return index

    monkeypatch.setattr(export_module, "write_radar", damaged)
    with pytest.raises(GateError) as failure:
        export()
    failed = failure.value.log.filter(~pl.col("passed"))
    assert failed.select("model", "check").rows() == [("frequency", "export")]
    assert failed["value"][0] == pytest.approx(0.1, abs=1e-3)


def test_labels_stay_text_in_the_workbook(exported, tariff):
    book = openpyxl.load_workbook(exported / "tariff.xlsx")
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    assert [cell.value for cell in book["area"]["A"][3:]] == tariff.levels["area"].labels
    relativities = tariff.ratings["severity"].main["area"].relativities
    assert [cell.value for cell in book["area"]["C"][3:]] == pytest.approx(relativities, rel=1e-14)
    assert [cell.value for cell in book["age"][6]] == ["[0.7, 22)", 1, 1, 1, 0.7, 22]


LEVEL = (
    st.text(max_size=8) | st.sampled_from(["NULL", "#N/A", "1e5", "nan", "all", "a\r\nb", "a\x00b"])
).map(spell_level)


@settings(max_examples=10)
@given(
    st.lists(
        LEVEL.filter(lambda level: level and not formulas_in([level])), min_size=1, max_size=12, unique=True
    ),
    st.sets(st.floats(-1e15, 1e15, allow_subnormal=False), max_size=4),
    st.sampled_from(["Summary", "a/b:c*[d]?'", "frequency", "History", "\u5e74\u9f62" * 20]),
)
def test_any_levels_and_edges_come_back_from_the_files(export, levels, edges, name):
    axes = (Categories.of(name, levels), Bands("x", tuple(sorted(edges))))
    random = np.random.default_rng(0)
    tables = [
        FactorTable(a, random.lognormal(0, 2, [len(axis) for axis in a])) for a in (axes[:1], axes[1:], axes)
    ]
    tariff = Price.of(Tariff({"frequency": Rating(0.1, tuple(tables))}))
    factors = {name: {"type": "categorical"}, "x": {"type": "numeric"}}
    config = load_config({"columns": {"exposure": "e", "claim_count": "n"}, "factors": factors})
    rows = pl.DataFrame({name: levels, "x": 0.0})
    np.testing.assert_allclose(read_tariff(export(config, tariff, rows))[0].rate(rows), tariff.rate(rows))


def test_sample_quotes_reach_every_level_and_both_sides_of_every_edge(exported, tariff):
    with (exported / "sample_quotes.csv").open(newline="", encoding="utf-8") as file:
        quotes = list(csv.DictReader(file))
    assert {quote["age"] for quote in quotes} == {
        "-2.0",
        "-1.51",
        "-1.5",
        "0.69",
        "0.7",
        "21.0",
        "21.99",
        "22.0",
        "69.99",
        "70.0",
        "",
    }
    levels = {*tariff.levels["area"].members, "", "unlisted"}
    assert {quote["area"] for quote in quotes} == levels - {"=1+1"} | {"'=1+1"}
    assert float(quotes[0]["expected_frequency"]) == 0.0712345678901234 * 1.31


@pytest.mark.slow
def test_twenty_thousand_postcodes(export, postcodes):
    tariff, config = postcodes
    policies = pl.DataFrame({"postcode": ["P19999", "P20", "Q"]})
    folder = export(config, tariff, policies)
    zones = pl.read_csv(folder / "zones" / "postcode.csv")
    assert dict(zones.rows()) == {f"P{n}": f"zone {n % 20}" for n in range(20_000)}
    assert pl.read_csv(folder / "sample_quotes.csv").height == 22
    rated = duckdb.sql((folder / "sql" / "duckdb.sql").read_text()).pl()
    assert dict(rated.select("postcode", "frequency").rows()) == pytest.approx(
        {"P19999": 0.119, "P20": 0.1, "Q": 0.121}
    )
