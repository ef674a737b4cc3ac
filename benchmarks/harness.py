"""What the benchmarks share: the public books, and measuring a piece of work in a process of its own."""

from __future__ import annotations

import multiprocessing
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

ROOT = Path(__file__).resolve().parents[1]
# deltalake is never given a path with a +, so in this folder Spark does all that it does in a catalog.
# RATESMITH_TABLES=spark does the same, but a release that is being compared may not know it.
BY_SPARK = "by+spark"
CATEGORICAL = ["Area", "VehBrand", "VehGas", "Region"]
NUMERIC = ["VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]


def public_file(name: str) -> Path:
    path = Path(os.environ.get("RATESMITH_DATA", ROOT / "../shared/data")) / f"{name}.parquet"
    if not path.exists():
        sys.exit(f"{path} is absent. Set RATESMITH_DATA to the folder of public insurance data.")
    return path


def fremtpl2() -> tuple[pl.DataFrame, pl.DataFrame]:
    """The learn and test rows of Wüthrich and Merz, with their claim counts and exposure capped at 1."""
    counts = (
        pl.read_parquet(public_file("freMTPL2sev")).group_by(pl.col("IDpol").cast(pl.Int64)).len("ClaimNb")
    )
    rows = (
        pl.read_parquet(public_file("freMTPL2freq"))
        .drop("ClaimNb")
        .with_columns(
            pl.read_parquet(public_file("freMTPL2_published_splits"))["wm_set"],
            pl.col("IDpol").cast(pl.Int64),
            pl.col("Exposure").clip(upper_bound=1),
            pl.col(CATEGORICAL).cast(pl.String),
        )
        .join(counts, on="IDpol", how="left", maintain_order="left")
        .with_columns(pl.col("ClaimNb").fill_null(0))
    )
    return rows.filter(wm_set="learn").drop("wm_set"), rows.filter(wm_set="test").drop("wm_set")


def fremtpl2_config(**sections: Any) -> dict[str, Any]:
    """Every factor as it comes, with no bands and no tuning."""
    factors = {n: {"type": "categorical"} for n in CATEGORICAL} | {n: {"type": "numeric"} for n in NUMERIC}
    columns = {"exposure": "Exposure", "claim_count": "ClaimNb", "policy_id": "IDpol"}
    return {"columns": columns, "factors": factors, "tuning": {"trials": 0}} | sections


@dataclass(frozen=True)
class Measured:
    result: Any
    seconds: float
    peak_gb: float


def _measure(work: Callable[..., Any], arguments: Sequence[Any]) -> Measured:
    start = time.perf_counter()
    result = work(*arguments)
    seconds = time.perf_counter() - start
    return Measured(result, seconds, peak_gb())


def peak_gb(status: Path = Path("/proc/self/status")) -> float:
    """A process's peak resident memory, on Linux. getrusage would also count the parent's at the fork."""
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20


def measure(work: Callable[..., Any], *arguments: Any) -> Measured:
    """Run `work` in a fresh interpreter, so that its imports count and its peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, work, arguments).result()


_REPORTING = """
import atexit, sys
from pathlib import Path
report = Path(sys.argv.pop(1))
atexit.register(lambda: report.write_text(Path("/proc/self/status").read_text()))
from ratesmith.cli import main
main()
"""


def run_command(*arguments: str, cwd: Path) -> Measured:
    """Time the `ratesmith` command. The peak is its Python process's, without Spark's JVM or workers."""
    report, start = cwd / "status", time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", _REPORTING, report, *arguments], cwd=cwd, check=True, stdout=subprocess.DEVNULL
    )
    return Measured(None, time.perf_counter() - start, peak_gb(report))


def show(title: str, rows: Sequence[dict[str, Any]]) -> None:
    """Print a Markdown table."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([str(row.get(name, "")) for name in columns] for row in rows)]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def show_machine() -> None:
    load = f", load {os.getloadavg()[0]:.1f} at the start" if hasattr(os, "getloadavg") else ""
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}{load}", flush=True
    )
