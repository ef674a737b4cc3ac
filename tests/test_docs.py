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

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": ROOT / "README.md"} | {
    path.relative_to(ROOT / "docs").as_posix(): path for path in sorted((ROOT / "docs").rglob("*.md"))
}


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
    assert {"start.md", "home.md", "commercial.md", "data.md", "exports.md", "operating.md"} <= {
        page for page, _ in CONFIGS
    }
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


def test_the_readmes_links_resolve():
    """`make site` checks those of the other pages."""
    page = "README.md"
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The claims are far from")
def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in ("python.md", "report.md"):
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
        if arguments[0] == "init":
            assert "Check it, then run" in result.output
    assert Path("april/tariff.csv").read_text() == Path("march/tariff.csv").read_text()
    assert Path("rated.csv").read_text().splitlines()[0].endswith("frequency,severity,pure_premium,refer")


@pytest.mark.slow
def test_the_tutorial_shows_the_extract_that_it_writes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write, *others = commands("tutorial.md", "sh")
    assert CliRunner().invoke(app, write, catch_exceptions=False).exit_code == 0
    assert all(Path(word).exists() for words in others for word in words if word.startswith("extract/"))
    for sample, name in zip(blocks("tutorial.md", "csv"), ("policies", "claims"), strict=True):
        assert set(sample.splitlines()) <= set(Path(f"extract/{name}.csv").read_text().splitlines())

    config = Path("extract/motor.yml").read_text()
    shown, decided = map(yaml.safe_load, blocks("tutorial.md", "yaml"))
    written = yaml.safe_load(config)
    assert shown == {key: written[key] for key in shown}
    written["perils"]["injury"] |= decided
    assert ratesmith.load_config(written).perils["injury"].projection.trend.severity == 0.07

    assert "would replace" in str(CliRunner().invoke(app, write).exception)
