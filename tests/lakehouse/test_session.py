import subprocess
import sys

import pytest
from pyspark.errors import NumberFormatException

from ratesmith.errors import SetupError
from ratesmith.lakehouse.session import local_spark

CLUSTER = """
import os, sys, time
from pathlib import Path
from ratesmith.lakehouse.session import local_spark

spark = local_spark(Path("my, workspace"), data_bytes=10**9)
assert "Tier4" in spark.conf.get("spark.executor.extraJavaOptions")
def where(_):
    from pyspark import BarrierTaskContext
    BarrierTaskContext.get().barrier()
    yield os.getcwd(), sys.executable
while spark._jsc.sc().getExecutorIds().size() < 2:
    time.sleep(0.1)
places = spark.sparkContext.parallelize([0, 1], 2).barrier().mapPartitions(where).collect()
assert len({folder for folder, _ in places}) == 2, places
assert all("my, workspace" in folder and python == sys.executable for folder, python in places), places
assert spark.read.format("delta").load(sys.argv[1]).groupBy().sum().first()[0] == 45
"""


def test_the_session_is_private_and_like_serverless(spark, tmp_path):
    assert spark.sparkContext.uiWebUrl is None
    assert spark.conf.get("spark.driver.bindAddress") == "127.0.0.1"
    assert spark.sql("SELECT current_timezone()").first()[0] == "UTC"
    with pytest.raises(NumberFormatException, match="CAST_INVALID_INPUT"):
        spark.sql("SELECT CAST('A' AS INT)").collect()
    assert local_spark(tmp_path).sparkContext is spark.sparkContext


def test_two_executor_processes_read_another_process_s_table_in_silence(spark, tmp_path, monkeypatch):
    table = str(tmp_path / "my table")
    spark.range(10).write.format("delta").save(table)
    monkeypatch.setenv("RATESMITH_SPARK_MASTER", "local-cluster[2,1,1024]")
    done = subprocess.run(
        [sys.executable, "-c", CLUSTER, table], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert {path.name for path in tmp_path.iterdir()} == {"my table", "my, workspace"}


@pytest.fixture
def not_started(monkeypatch):
    monkeypatch.setattr("pyspark.SparkContext._active_spark_context", None)
    monkeypatch.setattr("pyspark.SparkContext._gateway", None)


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("RATESMITH_SPARK_MASTER", "local[0]", "not a local one"),
        ("RATESMITH_SPARK_MASTER", "local-cluster[2,1,1000]", "not a local one"),
        ("RATESMITH_SPARK_MEMORY", "4", "such as 1500m"),
        ("RATESMITH_SPARK_MEMORY", "100m", "500m or more"),
        ("SPARK_SUBMIT_OPTS", "-Xss1k", "Java stopped .*spark.log"),
    ],
)
def test_a_session_that_cannot_start_says_why(not_started, tmp_path, monkeypatch, variable, value, message):
    monkeypatch.setenv(variable, value)
    with pytest.raises(SetupError, match=message):
        local_spark(tmp_path)


def test_a_workspace_that_is_a_file_is_refused(not_started, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SetupError, match="cannot be written"):
        local_spark(tmp_path / "file")
