"""Spark with Delta on this machine. There is no metastore: tables are addressed by their folder."""

from __future__ import annotations

import logging
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ratesmith.errors import SetupError
from ratesmith.lakehouse.jars import delta_jars, find_java, require_local_extra, spark_home
from ratesmith.privacy import private_folder

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
_DEFAULT_MEMORY = "4g"  # the JVM's heap; a judgement of what a laptop can spare
_SMALLEST_EXECUTOR_MB = 1024  # Spark's own default for an executor

# These make the JVM start fast.
JAVA_OPTIONS = (
    "-XX:ReservedCodeCacheSize=256m -XX:+UseParallelGC "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote -XX:-UsePerfData"
)
# A small run is a few hundred short queries, and the JVM's quick compiler serves it best. On a large book the
# optimising one makes each pass three times as fast, if it is kept for the code that runs once for each row.
_QUICK_COMPILER = "-XX:TieredStopAtLevel=1"
_BOTH_COMPILERS = (
    "-XX:Tier4InvocationThreshold=300000 -XX:Tier4MinInvocationThreshold=100000 "
    "-XX:Tier4CompileThreshold=500000 -XX:Tier4BackEdgeThreshold=1000000"
)
_LARGE_BYTES = 20e6  # of Parquet: about a million rows, whose passes repay the 6 seconds that it costs

SETTINGS = {
    "spark.app.name": "ratesmith",
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.sql.catalogImplementation": "in-memory",
    # As on Databricks serverless.
    "spark.sql.ansi.enabled": "true",
    "spark.sql.session.timeZone": "UTC",
    # Nothing listens beyond this machine.
    "spark.driver.host": LOOPBACK,
    "spark.driver.bindAddress": LOOPBACK,
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "ERROR",
    # The job bounds what it collects by its own memory budget.
    "spark.driver.maxResultSize": "0",
    # Under any lower limit, Spark measures a batch afresh for each row that it sends to Python.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    # The defaults suit a cluster: 200 and 50 tasks for a table of ten rows.
    "spark.sql.shuffle.partitions": str(os.cpu_count() or 2),
    "spark.databricks.delta.snapshotPartitions": "1",
    # File statistics cost a fifth of a small commit and read, and the job has no large file to skip.
    "spark.databricks.delta.stats.collect": "false",
    "spark.databricks.delta.stats.skipping": "false",
    "spark.databricks.delta.replaceWhere.dataColumns.metrics.enabled": "false",
    # Work that only the UI, or a Connect client's own jars, would use.
    "spark.sql.ui.explainMode": "simple",
    "spark.sql.maxPlanStringLength": "1000",
    "spark.sql.artifact.isolation.enabled": "false",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    "spark.sql.codegen.cache.maxEntries": "2000",
}


def local_spark(workspace: Path, master: str | None = None, *, data_bytes: int = 0) -> SparkSession:
    """This process's Spark session, started if need be, with its scratch files and log in `workspace/spark`.

    `master` defaults to RATESMITH_SPARK_MASTER, else every core. `data_bytes` is the most that it may read.
    A process has one JVM, so a later call returns the running session and ignores its arguments.
    """
    require_local_extra()
    from pyspark import SparkConf, SparkContext
    from pyspark.errors import PySparkRuntimeError
    from pyspark.java_gateway import launch_gateway
    from pyspark.sql import SparkSession

    if SparkContext._active_spark_context is not None:
        return SparkSession.builder.getOrCreate()

    master = _checked_master(master or os.environ.get("RATESMITH_SPARK_MASTER") or "local[*]")
    memory = _checked_memory(os.environ.get("RATESMITH_SPARK_MEMORY") or _DEFAULT_MEMORY)
    find_java()
    class_path = os.pathsep.join(map(str, delta_jars()))
    folder = Path(workspace).resolve() / "spark"
    try:
        private_folder(folder)  # Spark's scratch files and its log may hold rows
        log = (folder / "spark.log").open("ab")
    except OSError as error:
        raise SetupError(
            f"The workspace {workspace} cannot be written: {error.strerror}.\nName a folder that can."
        ) from None

    os.environ.update(
        SPARK_HOME=str(_home(folder, master)),
        SPARK_LOCAL_IP=LOOPBACK,
        SPARK_LOCAL_HOSTNAME=LOOPBACK,
        SPARK_SCALA_VERSION="2.13",
        PYSPARK_PYTHON=sys.executable,
    )
    java_options = f"{_BOTH_COMPILERS if data_bytes > _LARGE_BYTES else _QUICK_COMPILER} {JAVA_OPTIONS}"
    chosen = {
        **SETTINGS,
        "spark.driver.extraJavaOptions": java_options,
        "spark.executor.extraJavaOptions": java_options,
        "spark.master": master,
        "spark.driver.memory": memory,
        "spark.driver.extraClassPath": class_path,
        "spark.executor.extraClassPath": class_path,
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
    }
    if "," not in str(folder):  # Spark splits this setting at commas, so otherwise keep its default
        chosen["spark.local.dir"] = str(folder / "scratch")
    if master.startswith("local-cluster"):  # or each executor takes 1 GB, whatever the master offers it
        chosen["spark.executor.memory"] = master.rpartition(",")[2].strip(" ]") + "m"
    conf = SparkConf(loadDefaults=False).setAll(list(chosen.items()))
    _log.info("Starting Spark as %s with %s of memory. Its own log is %s", master, memory, log.name)
    with log:
        try:
            # The JVM writes to the log, so that the terminal shows the job's progress alone.
            gateway = SparkContext._gateway or launch_gateway(conf, {"stdout": log, "stderr": log})
        except PySparkRuntimeError:
            raise SetupError(
                f"Java stopped before Spark had started. Its reason is at the end of {log.name}.\n"
                f"If it could not reserve {memory} of memory, set RATESMITH_SPARK_MEMORY lower, such as 2g."
            ) from None
    return SparkSession(SparkContext(conf=conf, gateway=gateway))


def _checked_master(master: str) -> str:
    cluster = re.fullmatch(r"local-cluster\[[1-9]\d*, *[1-9]\d*, *(\d+)\]", master)
    if not (
        re.fullmatch(r"local(\[(\*|[1-9]\d*)\])?", master)
        or (cluster and int(cluster[1]) >= _SMALLEST_EXECUTOR_MB)
    ):
        raise SetupError(
            f"The Spark master {master!r} is not a local one that can start.\nSet RATESMITH_SPARK_MASTER to "
            "local[CORES], or to local-cluster[EXECUTORS,CORES,MEGABYTES] "
            f"with {_SMALLEST_EXECUTOR_MB} megabytes or more."
        )
    return master


def _checked_memory(memory: str) -> str:
    if not re.fullmatch(r"[1-9]\d*g|([5-9]|[1-9]\d+)\d\dm", memory, re.IGNORECASE):
        raise SetupError(f"RATESMITH_SPARK_MEMORY is {memory!r}.\nGive 500m or more, such as 1500m or 8g.")
    return memory


def _home(folder: Path, master: str) -> Path:
    """Spark's home. A local cluster writes its executors' files there, so it gets one in the workspace."""
    if not master.startswith("local-cluster"):
        return spark_home()
    home = folder / "cluster"
    home.mkdir(exist_ok=True)
    for part in ("bin", "jars", "python"):
        (home / part).unlink(missing_ok=True)
        (home / part).symlink_to(spark_home() / part)
    (home / "RELEASE").touch()
    return home
