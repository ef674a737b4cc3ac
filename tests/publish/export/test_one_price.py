"""Every form of a tariff rates alike, whatever its labels and however a value is spelled."""

import json
import tempfile
import unicodedata
from pathlib import Path

import hypothesis
import numpy as np
import polars as pl
import pytest
from databases import in_duckdb, in_spark
from hypothesis import HealthCheck, Phase, given
from hypothesis import strategies as st

import ratesmith
from ratesmith.data.book.levels import Bands, Categories, levels_from_json, levels_to_json
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.data.prepare.values import as_category
from ratesmith.lakehouse.tables import equals
from ratesmith.price.engine import with_engine_levels
from ratesmith.price.frame import price_from_frame, tariff_to_frame
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.publish.export.manifest import read_manifest
from ratesmith.publish.export.radar import read_radar
from ratesmith.publish.export.workbook import read_workbook
from ratesmith.publish.export.writer import write_export
from ratesmith.results import SCHEMAS, Results, result_table
from ratesmith.spreadsheet import formulas_in
from ratesmith.study.study import Study
from ratesmith.tasks.local.folder import local_workspace

pytestmark = pytest.mark.filterwarnings("ignore:(area|age). ")

PIECES = [*"aK07 '\"\\|,;$é-Åệ한", "\xa0", "\u0301", "\u212a", "1.0", "TRUE", "2020-01-02", "(other)"]
TEXT = st.lists(st.sampled_from(PIECES), min_size=1, max_size=3).map("".join)
COLUMNS = {"exposure": "e", "claim_count": "n"}
FACTORS = {"age": {"type": "numeric"}, "area": {"type": "categorical"}}


def spellings(level):
    """Ways in which a source might hold a level."""
    apart = unicodedata.normalize("NFD", level)
    found = [level, apart, f"\u2003{level}\x85\v", level.replace(" ", "\xa0"), level.replace(" ", "\0")]
    found += [level.replace("ệ", "ê\u0323").replace("Å", "\u212b").replace("K", "\u212a")]
    return found + {"true": ["True"], "7": ["7.00"], "2020-01-02": ["2020-01-02 00:00:00"]}.get(level, [])


@st.composite
def cases(draw):
    """A tariff with levels added for the engine, its config, and quotes with prices worked by hand."""
    drawn = as_category(pl.Series(["St Étienne", "ệ", *draw(st.lists(TEXT, max_size=6))])).drop_nulls()
    levels = [level for level in drawn.unique(maintain_order=True) if not formulas_in([level])]
    edges = sorted(draw(st.sets(st.integers(-1, 12) | st.just(2.5), min_size=1, max_size=5)))
    ages = Bands("age", tuple(map(float, edges)), whole=draw(st.booleans()))
    coarse, areas = ages.with_edges(ages.edges[::2]), Categories.of("area", levels)
    random = np.random.default_rng(draw(st.integers(0, 99)))
    by_age, by_area, pair = (
        random.uniform(0.5, 2, n) for n in (len(ages), len(areas), (len(coarse), len(areas)))
    )
    by_age[0] = by_area[0] = pair[-1] = pair[:, -2:] = 1
    tables = FactorTable((ages,), by_age), FactorTable((areas,), by_area), FactorTable((coarse, areas), pair)
    export = {"decimals": 15, "factors": {"area": {"absent": {"new": 2.5, "twin": {"like": "ệ"}}}}}
    config = ratesmith.load_config({"columns": COLUMNS, "factors": FACTORS, "export": export})

    def price(age, at):
        band, wide = (-1 if age is None else sum(age >= e for e in cuts) for cuts in (edges, edges[::2]))
        return 0.1 * by_age[band] * (2.5 if at is None else by_area[at] * pair[wide, at])

    values = [(text, at) for at, level in enumerate(levels) for text in spellings(level)]
    values += [("new", None), ("twin", 1), ("unseen", -1), (None, -2), ("\xa0", -2)]
    numbers = [None, *(edge + step for edge in edges for step in (-0.5, 0))]
    rows = [(age, text, price(age, at)) for age in numbers for text, at in values]
    quotes = pl.DataFrame(rows, {"age": pl.Float64, "area": pl.String, "price": pl.Float64}, orient="row")
    return with_engine_levels(Price.of(Tariff({"frequency": Rating(0.1, tables)})), config), config, quotes


def exported_to(folder, tariff, config, quotes, **tables):
    book = LocalBook(prepare_factors(quotes, config))
    write_export(folder, tariff, config, book, Results(**tables), lineage={})
    return Path(folder)


def labels(tariff):
    return {frozenset(axis.labels) for table in tariff.ratings["frequency"].tables for axis in table.axes}


@pytest.mark.slow
def test_the_study_the_folder_the_table_the_sql_radar_and_excel_agree():
    @hypothesis.settings(
        max_examples=25,
        derandomize=True,
        deadline=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )
    @given(cases())
    def agree(case):
        (tariff, config, quotes), tables = case, {"relativities": result_table("relativities")}
        with tempfile.TemporaryDirectory() as scratch:
            folder = exported_to(scratch, *case)
            stored = [
                price_from_frame(tariff_to_frame(tariff)),
                read_radar(folder, read_manifest(folder), config),
                read_workbook(folder / "tariff.xlsx", config),
            ]
            forms = [
                ratesmith.score(Study(config, tariff, Results.of(tables), {}, {}), quotes),
                ratesmith.score(folder, quotes),
                in_duckdb((folder / "sql" / "duckdb.sql").read_text(encoding="utf-8"), quotes),
                *(copy.rate(prepare_factors(quotes, config)) for copy in stored),
            ]
        for rated in forms:
            np.testing.assert_allclose(rated["frequency"], quotes["price"], rtol=1e-12)
        assert all(labels(copy) == labels(tariff) for copy in stored)

    agree()


def test_spark_sql_and_delta_agree(spark, tmp_path):
    table = local_workspace(spark, tmp_path, lambda step: None).table("tariff")

    @hypothesis.settings(
        max_examples=4,
        derandomize=True,
        deadline=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )
    @given(cases())
    def agree(case):
        tariff, config, quotes = case
        with tempfile.TemporaryDirectory() as scratch:
            query = (exported_to(scratch, *case) / "sql" / "spark.sql").read_text(encoding="utf-8")
        table.replace(tariff_to_frame(tariff), equals("model", "frequency"), "a test")
        stored = price_from_frame(table.fetch(SCHEMAS["tariff"]))
        for rated in (in_spark(spark, query, quotes), stored.rate(prepare_factors(quotes, config))):
            np.testing.assert_allclose(rated["frequency"], quotes["price"], rtol=1e-12)

    agree()


@pytest.mark.parametrize(
    ("edges", "inner"),
    [((1, 3, 4), ["1-2", "3"]), ((-1, 3, 4), ["[-1, 3)", "[3, 4)"]), ((1, 2.5, 4), ["[1, 2.5)", "[2.5, 4)"])],
)
def test_whole_labels_need_whole_edges_that_are_not_negative(edges, inner):
    bands = levels_from_json(json.loads(json.dumps(levels_to_json(Bands("age", edges, whole=True)))))
    assert bands.labels[1:3] == inner
    assert bands.find(inner[0]) == bands.find(f"[{edges[0]}, {edges[1]})") == 1


@pytest.mark.slow
def test_twenty_thousand_levels_with_a_price_each_keep_their_zones(tmp_path):
    values, prices = [f"P{n}" for n in range(20_000)], 1 + np.arange(20_002) / 20_000
    tariff = Price.of(
        Tariff({"frequency": Rating(0.1, (FactorTable((Categories.of("area", values),), prices),))})
    )
    config = ratesmith.load_config({"columns": COLUMNS, "factors": {"area": FACTORS["area"]}})
    quotes = pl.DataFrame({"area": ["P10000", "Q"]})
    zones = pl.DataFrame({"factor": "area", "level": values, "zone": ["zone 01", "zone 02"] * 10_000})
    folder = exported_to(tmp_path, tariff, config, quotes, zones=zones)
    assert pl.read_csv(folder / read_manifest(folder)["zones"]["area"]).rows() == zones.drop("factor").rows()
    with pytest.warns(UserWarning, match=r"1 of 2 rows hold an unseen level \('Q'\)"):
        scored = ratesmith.score(folder, quotes)
    for rated in (scored, in_duckdb((folder / "sql" / "duckdb.sql").read_text(), quotes)):
        np.testing.assert_allclose(rated["frequency"], [0.15, 0.200005])


@pytest.mark.slow
def test_a_fit_holds_the_engines_levels_and_new_labels_are_no_drift(synthetic_rows, settings, tmp_path):
    config = settings | {"review": {"stability_periods": 0}}
    config["export"] = {"factors": {"area_band": {"absent": {"G": 2.5}}}}
    first = ratesmith.fit(synthetic_rows, config, out=tmp_path / "live")
    quotes = synthetic_rows[[0, 0]].with_columns(area_band=pl.Series(["A", "G"]))
    for source in (first, tmp_path / "live"):
        base, added = ratesmith.score(source, quotes)["pure_premium"]
        assert added == pytest.approx(2.5 * base)
    assert [level["level"] for level in read_manifest(tmp_path / "live")["added_levels"]] == ["G"]

    unbinding = {"factor": "driver_age", "level": "22-24", "cap": 9, "reason": "a test", "author": "pricing"}
    config["tariff"] = {"band_labels": "whole", "overrides": [unbinding]}
    config["export"]["factors"]["ncd_years"] = {"levels": {"3": "Three"}}
    second = ratesmith.fit(synthetic_rows, config, out=tmp_path / "next", live=tmp_path / "live")
    radar = (tmp_path / "next" / "radar" / "frequency.csv").read_text()
    assert "driver_age,22-24," in radar and "ncd_years,Three," in radar
    assert second.tables["overrides"]["level"].to_list() == ["22-24"]
    assert second.tables["drift"].filter("is_flagged").is_empty()
