"""The command as a user runs it, in a process of its own."""

import subprocess
import sys

import polars as pl
import pytest
import yaml

NO_LAKEHOUSE = (
    "import sys; sys.modules.update(pyspark=None, mlflow=None); from ratesmith.cli import main; main()"
)


@pytest.fixture
def fit(tmp_path, synthetic_rows, settings):
    def run(rows=synthetic_rows, **sections):
        rows.write_csv(tmp_path / "book.csv")
        (tmp_path / "motor.yml").write_text(yaml.safe_dump(settings | sections))
        arguments = ["fit", "--config", "motor.yml", "--data", "book.csv", "--out", "out"]
        return subprocess.run(
            [sys.executable, "-c", NO_LAKEHOUSE, *arguments], cwd=tmp_path, capture_output=True, text=True
        )

    return run


@pytest.mark.slow
def test_fit_needs_no_spark_and_writes_the_fixed_files(fit, tmp_path):
    done = fit()
    assert done.returncode == 0 and "gates passed" in done.stdout and "Warning" not in done.stderr, (
        done.stderr
    )
    for name in ("relativities", "glm_relativities", "tariff", "validation_log", "scorecard"):
        assert set(pl.read_csv(tmp_path / f"out/{name}.csv", infer_schema=False)["model"]) >= {
            "frequency",
            "severity",
        }
    assert (tmp_path / "out/radar/frequency.csv").read_text().splitlines()[:2] == [
        "FactorName,Level,Relativity",
        "area_band,A,1.0000",
    ]


@pytest.mark.slow
def test_bad_data_exits_2_with_the_cause_and_no_traceback(fit, synthetic_rows, tmp_path):
    done = fit(synthetic_rows.with_columns(pl.col("exposure_years") - (pl.int_range(pl.len()) == 416) * 2))
    assert done.returncode == 2 and "1 of 20,000 rows" in done.stderr and "line 418" in done.stderr
    assert "Traceback" not in done.stderr and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_failed_gate_exits_3_and_leaves_only_its_log(fit, tmp_path):
    override = {"factor": "area_band", "level": "B", "fix": 1e6, "reason": "A slip", "author": "pricing"}
    done = fit(tariff={"overrides": [override]})
    assert done.returncode == 3 and "usable_relativities gate failed" in done.stderr
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["validation_log.csv"]


def test_help_imports_no_heavy_library():
    script = (
        "import sys; sys.modules.update(polars=None, numpy=None, rich=None); "
        "from ratesmith.cli import main; main()"
    )
    for arguments in (["--help"], ["run", "--help"]):
        done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
        assert done.returncode == 0 and done.stdout.startswith("Usage"), done.stderr
