import csv
import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ratesmith.config import load_config
from ratesmith.config.load import dump_config
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.errors import ConfigError
from ratesmith.price import engine as names
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.publish.export.radar import radar_rows
from ratesmith.store.folder import read_earlier_run, read_tariff


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def cells(folder, model="frequency"):
    return {(name, level): value for name, level, value in read(folder / "radar" / f"{model}.csv")[1:]}


def one_table(axis, relativities):
    return Price.of(
        Tariff({"frequency": Rating(0.1, (FactorTable((axis,), np.array(relativities, float)),))})
    )


def test_the_default_file_has_three_columns_and_base_levels_at_one(exported, tariff):
    assert sorted(path.name for path in (exported / "radar").iterdir()) == [
        "frequency.csv",
        "pure_premium.csv",
        "severity.csv",
    ]
    for model in tariff.ratings:
        assert (exported / "radar" / f"{model}.csv").read_bytes().startswith(b"FactorName,Level,Relativity\n")
        found = cells(exported, model)
        assert [found[base] for base in [("age", "[0.7, 22)"), ("area", "A"), ("post code", "AB2")]] == [
            "1.0000"
        ] * 3
    areas = {level for name, level in cells(exported) if name == "area"}
    assert areas == {*tariff.levels["area"].labels, "Two"} - {"=1+1"}


def test_an_engine_that_loads_the_files_gets_the_sample_quotes_prices(exported):
    base_rate = json.loads((exported / "manifest.json").read_bytes())["base_rates"]["pure_premium"]
    table = cells(exported, "pure_premium")
    header, *quotes = read(exported / "sample_quotes.csv")
    for quote in (dict(zip(header, row, strict=True)) for row in quotes):
        price = base_rate * np.prod(
            [float(table[f, quote[f"Level of {f}"]]) for f in ("age", "area", "post code")]
        )
        age = "(missing)" if not quote["age"] else "<22" if float(quote["age"]) < 22 else "22+"
        area = quote["Level of area"].replace("\\", "\\\\").replace("|", "\\|").replace("-1", "\\-1")
        price *= float(table["area x age", f"{area} | {age}"])
        assert price == pytest.approx(float(quote["expected_pure_premium"]), rel=4e-4)


def test_rows_for_the_delta_table_are_those_of_the_files(exported, tariff, configure):
    rows = radar_rows(tariff, configure()).filter(model="severity").drop("model").rows()
    assert rows == [(*key, float(value)) for key, value in cells(exported, "severity").items()]


def test_a_file_for_each_factor_under_the_engines_names(export, configure):
    age = {"name": "../Driver Age", "levels": {"70+": "Senior", "<22": "Young"}}
    with pytest.raises(ConfigError, match="age has no band '<22'"):
        export(configure(factors={"age": age}))
    del age["levels"]["<22"]
    folder = export(
        configure(layout="per_factor", columns={"Relativity": "Value"}, decimals=6, factors={"age": age})
    )
    files = sorted(path.name for path in (folder / "radar" / "frequency").iterdir())
    assert files == ["___Driver_Age.csv", "area.csv", "area_x____Driver_Age.csv", "post_code.csv"]
    header, *rows = read(folder / "radar" / "frequency" / files[0])
    assert header == ["Level", "Value"]
    assert [level for level, _ in rows] == [
        "<-1.5",
        "[-1.5, 0.7)",
        "[0.7, 22)",
        "[22, 70)",
        "Senior",
        "(missing)",
    ]
    assert rows[2][1] == "1.000000"


@given(st.text("a |\\-+\n"), st.text("a |\\-+\n"))
def test_a_compound_level_splits_back_into_its_two_levels(first, second):
    compound = names.escape_part(first) + names.SEPARATOR + names.escape_part(second)
    assert names.split_compound(compound) == [first, second]


def test_file_names_stay_distinct_where_case_is_ignored():
    stems = names.file_stems(["Age", "age", "a/b", "a_b", "NUL"])
    assert len({stem.lower() for stem in stems.values()} - {"nul"}) == 5


@pytest.mark.parametrize("level", ["=2*3", "+A1", "-2+3", "@SUM(A1)", "\tx", "-cmd|' /C calc'!A0"])
def test_a_formula_is_refused_until_it_is_mapped(configure, level):
    tariff = one_table(Categories.of("area", ["A", level]), [1, 2, 1, 1])
    with pytest.raises(ConfigError, match=r"as a formula.*export\.factors\.area\.levels"):
        radar_rows(tariff, configure())
    if level == level.strip():
        assert "Safe" in radar_rows(tariff, configure(area={"levels": {level: "Safe"}}))["Level"]


def test_ordinary_levels_pass(configure):
    levels = ["-1", "70+", "<22", "-1.5", "1-2", "+3", "-", "-5+"]
    rows = radar_rows(one_table(Categories.of("area", levels), [1] * 10), configure())
    assert rows["Level"].to_list()[:8] == levels
    assert "-5+" in radar_rows(one_table(Bands("age", (-5,)), [1, 2, 1]), configure())["Level"]


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"area": {"levels": {"=1+1": "A"}}}, "'A' would be exported twice"),
        ({"area": {"levels": {"=1+1": "B", "A": "B"}}}, "'B' twice"),
        ({"area": {"levels": {"=1+1": "=2"}}}, "'=2' as a formula"),
        ({"area": {"name": "age"}}, "'age' would be exported twice"),
        ({"area": {"name": "@area"}}, "'@area' as a formula"),
        ({"factors": {"post code": {"name": "area x age"}}}, "'area x age' would be exported twice"),
        ({"factors": {"aera": {}}}, "Did you mean 'area'"),
        ({"columns": {"Level": "Relativity"}}, "share a name"),
        ({"columns": {"level": "Band"}}, "Did you mean 'Level'"),
        ({"decimals": 1}, "decimals"),
        ({"area": {"engine_levels": ["A", "G"]}}, "the engine lists 'G', which the training data lacks"),
        ({"area": {"absent": {"G": "nearest"}}}, "List it, in order, in engine_levels"),
        ({"area": {"absent": {"G": "closest"}}}, "is no rule"),
        ({"area": {"absent": {"G": {"like": "Ile"}}}}, "Did you mean 'Île'"),
        ({"area": {"absent": {"G": 0}}}, "absent"),
        ({"factors": {"age": {"engine_levels": ["17-21"]}}}, "age has no band '17-21'"),
    ],
)
def test_a_bad_mapping_is_refused(tariff, configure, settings, fault):
    with pytest.raises(ConfigError, match=fault):
        radar_rows(tariff, configure(**settings))


def test_levels_that_only_the_engine_knows_follow_their_rules_in_every_file(export, configure, tariff):
    absent = {"G": "nearest", "H": 1.25, "I": {"frequency": 1.1, "severity": 2}, "J": {"like": "007"}, "A": 9}
    area = {"engine_levels": ["A", "NA", "Two", "G", "H", "I", "J"], "absent": absent}
    config = configure(area=area, factors={"post code": {"absent": {"AB5": {"like": "AB1"}, "AB6": 1.5}}})
    assert load_config(yaml.safe_load(dump_config(config))) == config
    folder = export(config)
    frequency, premium = cells(folder), cells(folder, "pure_premium")
    assert frequency["area", "A"] == "1.0000"
    assert frequency["area", "G"] == frequency["area", "Two"] != frequency["area", "(other)"]
    assert (frequency["area x age", "G | <22"], frequency["area x age", "H | <22"]) == ("1.3100", "1.0000")
    assert [table["area", level] for level in "HI" for table in (frequency, premium)] == [
        "1.2500",
        "1.2500",
        "1.1000",
        "2.2000",
    ]
    assert frequency["post code", "AB6"] == "1.5000"
    added, known = (
        pl.DataFrame({"age": [30.0], "area": [a], "post code": [p]})
        for a, p in [("J", "AB5"), ("007", "AB1")]
    )
    assert read_tariff(folder)[0].rate(added).equals(tariff.rate(known))
    assert read_earlier_run(folder).tariff.rate(added).equals(tariff.rate(known))


def test_a_tiny_relativity_is_not_rounded_away(configure):
    rows = radar_rows(
        one_table(Categories.of("area", ["A", "B", "C"]), [1, 0.00001234567, 0.0456789, 1, 1]), configure()
    )
    assert rows["Relativity"].to_list()[:3] == [1, 0.00001235, 0.04568]


def test_a_base_level_away_from_one_is_folded_into_the_base_rate(export, tariff, risks):
    rating = tariff.ratings["frequency"]
    doubled = replace(rating.tables[0], relativities=rating.tables[0].relativities * 2)
    shifted = Price.of(Tariff({"frequency": Rating(rating.base_rate, (doubled, *rating.tables[1:]))}))
    folder = export(tariff=shifted)
    assert cells(folder)["age", "[0.7, 22)"] == "1.0000"
    np.testing.assert_allclose(read_tariff(folder)[0].rate(risks), shifted.rate(risks), rtol=1e-14)
