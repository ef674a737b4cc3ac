"""--version, --verbose and the progress bars."""

import io
import logging
import sys
from importlib.metadata import version

import pytest
from typer.testing import CliRunner

from ratesmith.cli import app
from ratesmith.cli import progress as shown
from ratesmith.progress import working


def test_the_version_is_that_of_the_installed_package():
    result = CliRunner().invoke(app, ["--version"])
    assert result.exit_code == 0 and result.stdout.startswith(f"ratesmith {version('ratesmith')} (source ")


@pytest.mark.parametrize("flags", [["--verbose"], []])
def test_only_verbose_logs_and_only_to_standard_error(flags, monkeypatch):
    def compare(*folders):
        logging.getLogger("urllib3").debug("a secret")
        with working("Comparing"):
            return "No change"

    monkeypatch.setattr("ratesmith.tasks.diff.diff_folders", compare)
    result = CliRunner().invoke(app, [*flags, "diff", "./march", "./april"], catch_exceptions=False)
    assert result.stdout == "No change\n"
    assert ("Comparing took" in result.stderr) == bool(flags) and "a secret" not in result.stderr
    assert not logging.getLogger("ratesmith").handlers


@pytest.mark.parametrize("is_terminal", [True, False])
def test_bars_are_drawn_on_a_terminal_only(is_terminal, monkeypatch):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: is_terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(shown, "_BAR_AFTER_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    with shown.progress_bars(), working("Tuning [/glass]", total=4) as advance:
        advance(1)
        with working("A pass"):
            pass
    drawn = screen.getvalue()
    if is_terminal:
        assert "Tuning [/glass]" in drawn and "25%" in drawn and "A pass" in drawn
        assert "\x1b[?25h" in drawn.rpartition("\x1b[?25l")[2], "the cursor is left hidden"
    else:
        assert drawn == ""
    assert sys.stderr is screen
