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


# A first comment in a YAML example names some other file than the config.
CONFIGS = [(page, block) for page in PAGES for block in blocks(page, "yaml") if not block.startswith("#")]
COMMANDS = [arguments for page in PAGES for arguments in commands(page, "sh", "console")]


def holds(loaded, written):
    """Whether a loaded setting has every value that was written. A short form may have become a block."""
    if isinstance(written, dict):
        return all(str(key) in loaded and holds(loaded[str(key)], value) for key, value in written.items())
    if isinstance(written, list) and isinstance(loaded, list):
        return len(loaded) == len(written) and all(map(holds, loaded, written))
    if isinstance(written, list):
        return all(holds(loaded, item) for item in written)
    if isinstance(loaded, dict):
        return bool(loaded.get(written)) or any(holds(value, written) for value in loaded.values())
    if isinstance(loaded, list):
        return holds(loaded, [written])
    return loaded == written or loaded == str(written)


def test_the_manuals_examples_are_found():
    """Tests over an empty list would pass, or skip, having checked nothing."""
    assert {"config.md", "data.md", "exports.md", "operating.md"} <= {page for page, _ in CONFIGS}
    assert {"init", "fit", "score", "approve", "doctor"} <= {arguments[0] for arguments in COMMANDS}


@pytest.mark.parametrize(("page", "block"), CONFIGS, ids=[page for page, _ in CONFIGS])
def test_a_config_example_loads_with_the_values_that_it_shows(page, block):
    demo, written = yaml.safe_load(dump_config(ratesmith.demo_config())), yaml.safe_load(block)
    loaded = yaml.safe_load(dump_config(ratesmith.load_config(demo | written)))
    assert holds(loaded, written)


@pytest.mark.parametrize("arguments", COMMANDS, ids=lambda arguments: arguments[0])
def test_a_command_parses_with_the_values_that_it_shows(arguments):
    name, *rest = arguments
    parsed = typer.main.get_command(app).commands[name].make_context(name, list(rest)).params
    assert {word for word in rest if not word.startswith("--")} <= set(map(str, parsed.values()))


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.slow
def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in ("python.md", "report.md", "data.md"):
        for block in blocks(page, "python"):
            exec(block, names)
    assert names["rates"].height == 20_000 and (tmp_path / "rebanded/state.json").exists()


@pytest.mark.slow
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


def test_the_worked_example_shows_the_extract_that_it_writes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write, *others = commands("example.md", "sh")
    assert CliRunner().invoke(app, write, catch_exceptions=False).exit_code == 0
    assert all(Path(word).exists() for words in others for word in words if word.startswith("extract/"))
    for sample, name in zip(blocks("example.md", "csv"), ("policies", "claims"), strict=True):
        assert set(sample.splitlines()) <= set(Path(f"extract/{name}.csv").read_text().splitlines())

    config = Path("extract/motor.yml").read_text()
    shown, decided = map(yaml.safe_load, blocks("example.md", "yaml"))
    written = yaml.safe_load(config)
    assert shown == {key: written[key] for key in shown}
    written["perils"]["injury"] |= decided
    assert ratesmith.load_config(written).perils["injury"].projection.trend.severity == 0.07

    assert "would replace" in str(CliRunner().invoke(app, write).exception)


def test_every_result_column_is_documented():
    for name, columns in SCHEMAS.items():
        (row,) = re.findall(rf"(?m)^\| `{name}` \|.*", text_of("tables.md"))
        assert set(re.findall(r"`(\w+)`", row.split("|")[3])) == set(columns) - {"position"}
