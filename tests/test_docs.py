"""The manual's examples run, its links lead somewhere, and it lists what the product has."""

import re
import shlex
from pathlib import Path

import pytest
import typer
import yaml
from typer.testing import CliRunner

import ratesmith
from ratesmith.cli import app
from ratesmith.config import dump_config
from ratesmith.study.results import SCHEMAS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, *languages):
    fenced = re.findall(r"^( *)```(\w*)\n(.*?)^ *```", text_of(page), re.MULTILINE | re.DOTALL)
    return [re.sub(rf"(?m)^{indent}", "", body) for indent, language, body in fenced if language in languages]


def commands(page, *languages):
    lines = (line for block in blocks(page, *languages) for line in block.replace("\\\n", " ").splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("ratesmith ")]


@pytest.mark.parametrize("page", PAGES)
def test_config_examples_load(page):
    demo = yaml.safe_load(dump_config(ratesmith.demo_config()))
    for block in blocks(page, "yaml"):
        if not block.startswith("#"):  # a first comment names some other file
            fragment = yaml.safe_load(block)
            assert ratesmith.load_config(demo | fragment).model_fields_set >= set(fragment)


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse_and_links_resolve(page):
    group = typer.main.get_command(app)
    for name, *arguments in commands(page, "sh", "console"):
        assert group.commands[name].make_context(name, arguments).params
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in ("python.md", "report.md", "data.md"):
        for block in blocks(page, "python"):
            exec(block, names)
    assert names["rates"].height == 20_000 and (tmp_path / "rebanded/state.json").exists()


def test_the_first_hour_runs_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("start.md", "python")[0], {})
    for arguments in commands("start.md", "console"):
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        if arguments[0] == "init":  # only to keep the test short
            draft = yaml.safe_load(Path("ratesmith.yml").read_text(encoding="utf-8"))
            Path("ratesmith.yml").write_text(yaml.safe_dump(draft | {"tuning": {"trials": 0}}))
    assert Path("april/tariff.csv").read_text() == Path("march/tariff.csv").read_text()
    assert Path("rated.csv").read_text().splitlines()[0].endswith("frequency,severity,pure_premium")


def test_every_result_column_is_documented():
    for name, columns in SCHEMAS.items():
        (row,) = re.findall(rf"(?m)^\| `{name}` \|.*", text_of("tables.md"))
        assert set(re.findall(r"`(\w+)`", row.split("|")[3])) == set(columns) - {"position"}
