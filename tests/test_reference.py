"""The manual's reference and the JSON schema are made from the code, and say what it does."""

import json
import re
import runpy
from pathlib import Path

import jsonschema
import pytest
import yaml
from typer.testing import CliRunner

import ratesmith
from ratesmith.checks import CHECKS
from ratesmith.cli import app
from ratesmith.config import dump_config
from ratesmith.config.schema import schema_text

ROOT = Path(__file__).parents[1]
CONFIGS = sorted([*ROOT.glob("conf/*.yml"), *ROOT.glob("src/ratesmith/data/simulated/*.yml")])
LEAST = {"columns": {"exposure": 1, "claim_count": "claims"}, "factors": {"age": {"type": "numeric"}}}
SHORT_FORMS = LEAST | {
    "columns": LEAST["columns"] | {"period": "year"},
    "protected": "sex",
    "data": {"keep": {"status": "live"}, "claims": {"keys": ["policy"]}, "periods": {"first": 2020}},
    "tuning": None,
    "projection": {"months_ahead": 12, "development": [1.2, 1.05], "trend": {"severity": "5%"}},
    "export": {"factors": {"age": {"absent": {"99+": 2.5}}}},
}


def faults(settings):
    """What an editor would underline. It reads YAML's dates as text."""
    validator = jsonschema.Draft202012Validator(json.loads(schema_text()))
    as_text = re.sub(r"\d{4}-\d\d-\d\d(?=:|$)", r"'\g<0>'", yaml.safe_dump(settings), flags=re.MULTILINE)
    return [fault.message for fault in validator.iter_errors(json.loads(json.dumps(yaml.safe_load(as_text))))]


def test_the_reference_is_what_the_code_gives():
    folder = ROOT / "docs/reference"
    for name, text in runpy.run_path(folder / "generate.py")["pages"]().items():
        assert (folder / name).read_text(encoding="utf-8") == text, "run `make reference`"


def test_every_setting_is_described():
    schema = json.loads(schema_text())
    blocks = {"config": schema, **schema["$defs"]}
    keys = {
        f"{name}.{key}": own for name, block in blocks.items() for key, own in block["properties"].items()
    }
    assert len(keys) > 100 and not [key for key, own in keys.items() if not own.get("description")]


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.name)
def test_the_schema_takes_every_shipped_config_as_written_and_as_stored(path):
    assert faults(yaml.safe_load(path.read_text())) == []
    assert faults(yaml.safe_load(dump_config(ratesmith.load_config(path)))) == []


def test_the_schema_takes_the_short_forms_that_the_config_does():
    assert ratesmith.load_config(SHORT_FORMS).projection.trend.severity == 0.05
    assert faults(SHORT_FORMS) == []


@pytest.mark.parametrize(
    "slip",
    [{"tarif": {}}, {"tariff": {"method": "glm"}}, {"tuning": {"trials": -1}}, {"factors": {"age": {}}}],
)
def test_the_schema_underlines_what_the_config_refuses(slip):
    assert faults(LEAST | slip)
    with pytest.raises(ratesmith.ConfigError):
        ratesmith.load_config(LEAST | slip)


def test_a_draft_points_to_a_schema_beside_it_and_leaves_a_users_file_alone(tmp_path):
    ratesmith.synthetic_book(2000).write_csv(tmp_path / "book.csv")

    def init(name):
        CliRunner().invoke(app, ["init", str(tmp_path / "book.csv"), "--out", str(tmp_path / name)])
        return (tmp_path / name).read_text()

    draft = init("first.yml")
    schema = tmp_path / draft.splitlines()[0].removeprefix("# yaml-language-server: $schema=")
    assert schema.read_text() == schema_text() and faults(yaml.safe_load(draft)) == []
    schema.write_text("mine")
    assert init("second.yml") == draft and schema.read_text() == "mine"


def test_every_check_is_named_in_a_test():
    runpy.run_path(ROOT / "docs/reference/generate.py")["checks_page"]()  # which imports every module
    tests = " ".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert not [name for name in CHECKS if not re.search(rf'"{name}"|\b{name} gate', tests)]
