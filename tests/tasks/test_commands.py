"""The commands and the manual's queries, on this process's Spark session."""

import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ratesmith.cli import app
from ratesmith.config import dump_config
from ratesmith.errors import ConfigError, DataError
from ratesmith.store.approval import APPROVALS
from ratesmith.store.runs import RUNS, Status
from ratesmith.tasks.refresh import REFRESHES

MANUAL = (Path(__file__).parents[2] / "docs" / "tables.md").read_text()


def ratesmith(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_run_approve_and_query_in_a_relative_workspace(
    spark, workspace, configured, policies, without_training, monkeypatch, stored
):
    monkeypatch.chdir(workspace.folder.parent)
    Path("motor.yml").write_text(dump_config(configured()))
    policies.with_columns(policies["status"].alias("a new, odd.column")).write_csv("book.csv")
    here = ("--workspace", "workspace")

    summary = ratesmith("run", "--config", "motor.yml", "--data", "book.csv", *here)
    assert Path(re.search(r"Report +(.*)", summary)[1]) == workspace.export_folder(2) / "report.html"
    assert stored(workspace, "runs")["source_version"].n_unique() == 2
    ratesmith("approve", "v1", "--by", "pricing-committee", "--reason", "minute 4", *here)
    assert re.search(r"^1 .* LIVE .*\n2 .* exported ", ratesmith("history", *here), re.MULTILINE)
    assert "version 2" in ratesmith("diff", "1", "2", *here)
    assert "Refreshed motor version 1" in ratesmith("refresh", *here)
    assert sorted(path.name for path in Path().iterdir()) == ["book.csv", "motor.yml", "workspace"]

    queries = re.findall(r"```sql\n(.*?)```", MANUAL, re.DOTALL)
    queries = [
        re.sub(r"pricing\.motor\.(\w+)", lambda name: workspace.table(name[1]).sql, q) for q in queries
    ]
    assert [{row.model_version for row in spark.sql(query).collect()} for query in queries] == [{2}, {1}]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("history", "is not a workspace"),
        ("approve ../1 --reason why", "is not a version"),
        ("audit --on 31/03/2026", "is not a date"),
        ("refresh --claims claims.csv", "Give --data too"),
        ("diff march april", "holds no manifest"),
    ],
)
def test_a_wrong_argument_is_refused_and_creates_nothing(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ConfigError, DataError), match=cause):
        ratesmith(*arguments.split())
    assert not any(tmp_path.iterdir())


def test_the_manual_names_every_column_of_the_jobs_own_tables_and_every_status():
    assert [name for name in (*RUNS, *APPROVALS, *REFRESHES, *Status) if f"`{name}`" not in MANUAL] == []
