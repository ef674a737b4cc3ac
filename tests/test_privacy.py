"""Ids, modes and spreadsheets: what a file gives away, or does, once it has left the run."""

import csv
import os

import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import ratesmith
from ratesmith.data.prepare.keys import anonymous_order, decrypt_keys, encrypt_keys, hash_rows
from ratesmith.price.frame import read_tariff_csv
from ratesmith.privacy import copy_access
from ratesmith.spreadsheet import unescaped, write_csv
from ratesmith.study.api.rating_files import score_file


def test_a_key_is_encrypted_as_the_standard_says_and_comes_back():
    """AES-128 of a block of zeros under a key of zeros is a published value."""
    rows = pl.DataFrame({"_key": [0, 2**62 - 1, 0]})
    stored = encrypt_keys(rows, "00" * 16)
    assert stored["_key"][0].hex() == stored["_key"][2].hex() == "66e94bd4ef8a2c3b884cfa59ca342b2e"
    for part in (slice(None), slice(1, 3), slice(0)):
        assert decrypt_keys(stored[part], "00" * 16).equals(rows[part])
    assert encrypt_keys(rows.clear(), "00" * 16).schema == stored.schema


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2)), min_size=1, max_size=15))
def test_saved_rows_are_the_same_whatever_the_policies_ids_are(policies):
    def saved(prefix):
        rows = pl.DataFrame(policies, ["id", "age"], orient="row")
        rows = rows.select(hash_rows([prefix + rows["id"].cast(pl.String)]), "age").sort("_key")
        order, keys = anonymous_order(rows)
        assert (
            rows[order].with_columns(new=keys).n_unique(["_key", "new"])
            == keys.n_unique()
            == rows["_key"].n_unique()
        )
        return rows[order].with_columns(keys)

    assert_frame_equal(saved("P"), saved("another "))


@given(st.lists(st.text("'=+-@\t 1a,\"", min_size=1, max_size=4), min_size=1))
@example(["=1+1", "'=1+1", "''@a", "-1", "'-1", "'"])
def test_text_comes_back_from_a_csv_file_in_which_none_is_a_formula(tmp_path_factory, texts):
    write_csv(pl.DataFrame({"=level": texts}), path := tmp_path_factory.getbasetemp() / "levels.csv")
    assert not [
        cell for cell in cells_of(path) if cell.lstrip(" ")[:1] in ("=", "@", "\t") or cell.startswith("-a")
    ]
    assert unescaped(pl.read_csv(path, infer_schema=False)).to_series().to_list() == texts


def cells_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return [cell for row in csv.reader(file) for cell in row]


@pytest.mark.slow
def test_a_label_that_is_a_formula_is_text_in_every_file_and_keeps_its_price(settings, tmp_path):
    book = ratesmith.synthetic_book(3000, seed=1).with_columns(pl.col("area_band").replace("F", "=1+1"))
    book = book.with_columns(pl.col("driver_age").cast(pl.String).replace("30", "=2+2"))
    settings |= {"data": {"on_invalid": "quarantine"}, "training": {"max_trees": 10}}
    settings |= {"export": {"factors": {"area_band": {"levels": {"=1+1": "F"}}}}}
    study = ratesmith.fit(book, settings, out=tmp_path / "fit")
    quotes = book.remove(driver_age="=2+2").head(200)
    quotes.write_parquet(tmp_path / "quotes.parquet")
    score_file(tmp_path / "fit", tmp_path / "quotes.parquet", tmp_path / "rated.csv")

    cells = {path.name: cells_of(path) for path in tmp_path.rglob("*.csv")}
    assert not [name for name, found in cells.items() if any(cell.startswith("=") for cell in found)]
    assert sum("'=1+1" in found for found in cells.values()) >= 8 and "'=2+2" in cells["quarantined.csv"]
    assert "=1+1" in read_tariff_csv(tmp_path / "fit/tariff.csv").levels["area_band"].labels
    rated = pl.read_csv(tmp_path / "rated.csv")["pure_premium"]
    assert list(rated) == pytest.approx(list(ratesmith.score(study, quotes)["pure_premium"]))
    assert [(tmp_path / name).stat().st_mode & 0o077 for name in ("rated.csv", "fit/quarantined.csv")] == [
        0,
        0,
    ]


def test_a_group_that_cannot_be_kept_passes_its_rights_to_no_other(tmp_path, monkeypatch):
    old, new = tmp_path / "old", tmp_path / "new"
    for path in (old, new):
        path.touch()
    old.chmod(0o640)
    others = [group for group in (os.getgroups() if os.geteuid() else [1]) if group != new.stat().st_gid]
    if not others:
        pytest.skip("this user is in one group")
    os.chown(old, -1, others[0])

    def refuse(*arguments):
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr(os, "chown", refuse)
        copy_access(old, new)
    assert new.stat().st_mode & 0o777 == 0o600
    copy_access(old, new)
    assert (new.stat().st_mode & 0o777, new.stat().st_gid) == (0o640, others[0])
