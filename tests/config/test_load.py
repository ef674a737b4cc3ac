from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ratesmith.config import dump_config, load_config, parse_config
from ratesmith.errors import ConfigError

COLUMNS = "columns: {exposure: years, claim_count: claims, incurred: cost}\n"
SMALL = COLUMNS + "factors:\n  area: {type: categorical}\n"
PUBLISHED = """
name: motor
columns:                  # role: the user's column
  period: accident_year   # optional: a year or a date
  exposure: exposure_years
  claim_count: claim_count
  incurred: incurred      # optional: without it only frequency is modelled
  policy_id: policy_id    # optional
factors:
  area_band: {type: categorical, base: A}         # default base: the level with most exposure
  driver_age: {type: numeric, bands: [22, 25, 30, 40, 55, 70], base: 30}
  ncd_years: {type: numeric, monotone: decreasing} # no bands: they are found
validation: {ibnr_buffer: 1, min_train_periods: 2, train_periods: null}  # a number = rolling window
tuning: {trials: 20}      # 0 = good fixed parameters, with early stopping
tariff: {method: shap, max_interactions: 0}       # method: shap | refit
seed: 42
"""


def test_the_published_example_loads_as_text_and_as_a_mapping():
    config = parse_config(PUBLISHED)
    assert config == load_config(yaml.safe_load(PUBLISHED))
    assert config.factors["driver_age"].bands == (22, 25, 30, 40, 55, 70)
    assert (config.tuning.trials, config.validation.train_periods) == (20, None)


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "conf").glob("*.yml")), ids=lambda p: p.name
)
def test_every_example_survives_being_stored(path):
    config = load_config(path)
    assert parse_config(dump_config(config)) == config
    assert load_config(yaml.safe_load(dump_config(config))) == config


@pytest.mark.parametrize(
    "level", ["NO", "on", "01", "007", "1e3", "1_000", "12:30", "2020-01-01", "1.10", "0x1F"]
)
def test_a_level_stays_the_text_that_was_typed(level):
    config = parse_config(f"{COLUMNS}factors:\n  {level}:\n    type: categorical\n    base: {level}\n")
    assert config.factors[level].base == level


@given(
    st.text(st.characters(codec="utf-8", exclude_categories=["Cc"]), max_size=8)
    | st.sampled_from(["null", "~"])
)
def test_any_level_survives_being_stored(level):
    config = load_config(yaml.safe_load(SMALL) | {"data": {"keep": {"status": [level, None]}}})
    assert parse_config(dump_config(config)) == config


@pytest.mark.parametrize(
    "raw",
    [
        SMALL.encode("utf-8-sig"),
        SMALL.encode("utf-16"),
        SMALL.replace("\n", "\r\n").encode(),
        SMALL.replace(" ", "\xa0", 1).replace("\n  ", "\n\xa0\xa0").encode(),
        f"# Région\n---\n{SMALL}derived:\nprotected:\ntuning:\n".encode("cp1252"),
    ],
)
def test_files_as_editors_save_them(tmp_path, raw):
    (tmp_path / "c.yml").write_bytes(raw)
    assert load_config(tmp_path / "c.yml") == parse_config(SMALL)


def test_anchors_and_merges_work():
    config = parse_config(
        f"{COLUMNS}factors:\n  a: &n {{type: numeric, bands: [1e3]}}\n  b: {{<<: *n, base: 5}}"
    )
    assert (config.factors["b"].bands, config.factors["b"].base) == ((1000,), "5")


def test_every_fault_is_in_one_message_with_its_line():
    with pytest.raises(ConfigError) as raised:
        parse_config(
            SMALL
            + "  age: {type: numerc}\n  ncd: {type: numeric, monotonic: up}\n  claims: {type: numeric}\n"
            + "tunning: {}\ntrials: 5\nseed: 1\nseed: x\ntariff: {overrides: [{factor: area, reasn: x}]}\n"
        )
    for line in (
        "factors.age.type (line 4): cannot be 'numerc'. Did you mean 'numeric'?",
        "factors.ncd.monotonic (line 5): is not a known key. Did you mean 'monotone'?",
        "The factor 'claims' is the outcome",
        "tunning (line 7): is not a known key. Did you mean 'tuning'?",
        "trials (line 8): is not a key here. It belongs under tuning.",
        "seed (line 10): is given twice (first: line 9).",
        "seed (line 10): cannot be 'x'. Give a whole number.",
        "tariff.overrides.1.reasn (line 11): is not a known key. Did you mean 'reason'?",
        "tariff.overrides.1.author (line 11): is required.",
    ):
        assert line in str(raised.value)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 40))
REFUSED = {
    "empty": ("", "is empty"),
    "a table": ("a,b\n1,2\n", "is not a config"),
    "tab": (SMALL.replace("  area", "\tarea"), "line 3: the line is indented with a tab"),
    "bracket": (SMALL + "seed: [1\n", "not valid YAML"),
    "control character": (SMALL + "\0", "not a text file"),
    "two documents": (f"{SMALL}---\n{SMALL}", "2 YAML documents"),
    "repeated factor": (SMALL + "  area: {type: numeric}\n", r"factors.area \(line 4\): is given twice"),
    "aliases": (LAUGHS, "expands to over 1,000,000"),
    "alias of itself": ("a: &a [*a]", "names no anchor"),
    "nesting": ("a: " + "[" * 50 + "]" * 50, "nested over 20"),
    "tag": (SMALL + "seed: !!python/name:int ''", "the tag"),
    "size": (SMALL + "#" * 5_000_000, "5 MB limit"),
    "factors": (SMALL + "".join(f"  f{i}: {{type: numeric}}\n" for i in range(200)), "limit is 200"),
    "name": (SMALL + "name: ../up", r"name \(line 4\)"),
    "reserved name": (SMALL + "  _exposure: {type: numeric}", "'_exposure' cannot name a factor"),
    "names by case": (SMALL + "  AREA: {type: numeric}", "differ only by case"),
    "outcome": (SMALL + "  Cost: {type: numeric}", "is the outcome 'cost'"),
    "outcome, derived": (
        SMALL + "  b: {type: numeric}\nderived: {b: {from: a, log: true}, a: {from: area, minus: claims}}",
        "'b' is derived from the outcome 'claims'",
    ),
    "outcome's source": (SMALL + "derived: {cost: {from: area, scale: 2}}", "is the outcome 'cost'"),
    "protected": (SMALL + "protected: [area]", "is the protected column"),
    "protected, derived": (
        SMALL + "protected: sex\nderived: {area: {from: sex, flag: {in: F}}}",
        "derived from the protected column 'sex'",
    ),
    "circle": (SMALL + "derived: {a: {from: b}, b: {from: a}}", "depends on itself"),
    "two sources": (SMALL + "derived: {a: {from: b, year_of: c}}", "exactly one of"),
    "clip": (SMALL + "derived: {a: {from: b, clip: [2, 1]}}", "Swap them"),
    "one column, two roles": (SMALL.replace("years", "claims"), "are both 'claims'"),
    "periods": (SMALL + "data: {periods: {first: 2020}}", "Set columns.period"),
    "encoding": (SMALL + "data: {encoding: zip}", "not an encoding"),
    "only controls": (SMALL.replace("categorical", "categorical, control: true"), "nothing to rate"),
    "export": (SMALL + "export: {factors: {aera: {name: A}}}", "Did you mean 'area'"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_refused(tmp_path, name):
    text, message = REFUSED[name]
    (tmp_path / "c.yml").write_text(text)
    with pytest.raises(ConfigError, match=message):
        load_config(tmp_path / "c.yml")


def test_an_excess_taken_off_the_cost_may_still_be_a_factor():
    config = parse_config(SMALL + "  excess: {type: numeric}\nderived: {cost: {from: gross, minus: excess}}")
    assert config.rated_factors == ["area", "excess"]


def test_twenty_thousand_mapped_postcodes_load():
    levels = "".join(f"        P{i}: Z{i}\n" for i in range(20_000))
    config = parse_config(f"{SMALL}export:\n  factors:\n    area:\n      levels:\n{levels}")
    assert len(config.export.factors["area"].levels) == 20_000


def test_a_path_is_relative_to_the_config(tmp_path):
    (tmp_path / "c.yml").write_text(SMALL + "review: {incumbent: {table: glm/tariff.csv}}")
    assert load_config(tmp_path / "c.yml").review.incumbent.table == str(tmp_path / "glm/tariff.csv")


def test_a_config_that_is_not_there(tmp_path):
    with pytest.raises(ConfigError, match="Cannot open the config"):
        load_config(tmp_path / "absent.yml")


JUNK = st.recursive(
    st.sampled_from([None, "x", "area", 1, -1.5, True]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["from", "keys", "area", 1]), inner)
    ),
    max_leaves=4,
)


@given(
    st.sampled_from(["columns", "factors", "derived", "protected", "data", "export", "tariff", "name", 3]),
    JUNK,
)
def test_junk_is_loaded_or_refused_but_never_crashes(key, junk):
    try:
        config = load_config(yaml.safe_load(SMALL) | {key: junk})
    except ConfigError as error:
        assert str(error).startswith("The config has")
    else:
        assert parse_config(dump_config(config)) == config
