"""Time this tree's commands beside an earlier release's, and count every process in their memory.

python benchmarks/speed.py [--release FOLDER_OR_GIT_REF] [--cases CASE ...] [--rows N ...] [--repeats N]
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq
import yaml
from harness import BY_SPARK, ROOT, fremtpl2, fremtpl2_config, public_file, show, show_machine
from processes import Usage, watching
from truth import synthetic_config, true_relativities

import ratesmith
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.simulated.synthetic import synthetic_chunks
from ratesmith.store.folder import read_tariff

SEED = 7
CASES = (
    "fit-pg16",
    "fit-freMTPL2",
    "fit-fremotor1",
    "run-pg16",
    "run-pg16-by-spark",
    "run-synthetic",
    "run-synthetic-by-spark",
)
WARMING_ROWS = 8000
RELEASE, TODAY = "release", "this tree"


@dataclass(frozen=True)
class Timed:
    seconds: float
    usage: Usage
    results: Path


def write_book(path: Path, rows: int) -> None:
    schema = ratesmith.synthetic_book(10).to_arrow().schema
    with pq.ParquetWriter(path, schema) as writer:
        for chunk in synthetic_chunks(rows, SEED):
            writer.write_table(chunk.to_arrow())


def errors(results: Path) -> dict[str, str]:
    """The root mean square error of a synthetic book's exported log relativities."""
    export = next((results / "exports").rglob("manifest.json")).parent
    tariff, config = read_tariff(export)
    truth = true_relativities(
        prepare_book(ratesmith.synthetic_book(1_000_000, SEED), config).rows, tariff.levels
    )
    cells = pl.read_csv(export / "tariff.csv", schema_overrides={"level": pl.String}).rename(
        {"factor": "feature"}
    )
    error = ((pl.col("relativity") / pl.col("truth")).log() ** 2).mean().sqrt()
    found = truth.join(cells, on=["model", "feature", "level"]).group_by("model").agg(error).sort("model")
    return {f"{model} error": f"{value:.2%}" for model, value in found.rows()}


def inputs(book: str, rows: int, folder: Path) -> list[str | Path]:
    """A command's arguments for one book. Any files that it needs are written to `folder`."""
    if book == "pg16":
        data, claims = public_file("pg16trainpol").resolve(), public_file("pg16trainclaim").resolve()
        return ["--config", ROOT / "conf/pg16.yml", "--data", data, "--claims", claims]
    data, config = folder / "book.parquet", folder / "config.yml"
    if book == "fremotor1":
        settings = yaml.safe_load((ROOT / "conf/fremotor1.yml").read_text())
        config.write_text(
            yaml.safe_dump({k: v for k, v in settings.items() if k != "premium"}, sort_keys=False)
        )
        data, claims = (public_file(f"fremotor1{part}0304a").resolve() for part in ("prem", "sev"))
        return ["--config", config, "--data", data, "--claims", claims]
    if book == "freMTPL2":
        fremtpl2()[0].write_parquet(data)
        config.write_text(yaml.safe_dump(fremtpl2_config(), sort_keys=False))
    else:
        write_book(data, rows)
        settings = synthetic_config().model_dump(mode="json", by_alias=True, exclude_defaults=True)
        config.write_text(yaml.safe_dump(settings, sort_keys=False))  # with no key that a release may lack
    return ["--config", config, "--data", data]


def source_of(release: str, scratch: Path) -> Path:
    """The `src` folder of a release, given as a checkout or as a git ref of this repository."""
    if (Path(release) / "src/ratesmith").is_dir():
        return Path(release).resolve() / "src"
    archive = subprocess.run(["git", "archive", release, "src"], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(f"{release} is neither a checkout of ratesmith nor a git ref. Give one as --release.")
    subprocess.run(["tar", "-x", "-C", scratch], input=archive.stdout, check=True)
    return scratch / "src"


def timed(
    source: Path, command: str, arguments: list[str | Path], folder: Path, name: str = "results"
) -> Timed:
    """Run one command of the ratesmith in `source`, start-up included, into a new folder."""
    place = Path(tempfile.mkdtemp(dir=folder))
    results, log = place / name, place / "log"
    whole = ["-m", "ratesmith", command, *arguments, "--out" if command == "fit" else "--workspace", results]
    environment, start = os.environ | {"PYTHONPATH": str(source)}, time.perf_counter()
    with log.open("w") as output:
        process = subprocess.Popen([sys.executable, *whole], env=environment, stdout=output, stderr=output)
        with watching(process.pid) as usage:
            process.wait()
            seconds = time.perf_counter() - start
    if process.returncode:
        sys.exit(f"{command} failed, from {source}:\n{log.read_text()}")
    return Timed(seconds, usage, results)


def compare(case: str, rows: int, sources: dict[str, Path], repeats: int) -> list[dict[str, str]]:
    """A row for each source, from its quickest run. They take turns, as a machine's speed may drift."""
    command, book, *by_spark = case.split("-")
    results = BY_SPARK if by_spark else "results"
    table = []
    with tempfile.TemporaryDirectory() as scratch:
        arguments, runs = inputs(book, rows, Path(scratch)), {name: [] for name in sources}
        for name in list(sources) * repeats:
            runs[name].append(timed(sources[name], command, arguments, Path(scratch), results))
        best = {name: min(found, key=lambda run: run.seconds) for name, found in runs.items()}
        for name, run in best.items():
            usage = run.usage
            row = {"case": f"{case}, {rows:,} rows" if rows else case, "code": name}
            row["seconds"] = f"{run.seconds:.0f}"
            if RELEASE in best:
                row["of the release's"] = f"{run.seconds / best[RELEASE].seconds:.2f}"
            row["CPU seconds"] = f"{usage.cpu_seconds:.0f}"
            held = {
                "peak GB": usage.together,
                "driver": usage.driver,
                "JVM": usage.jvm,
                "a worker": usage.worker,
            }
            row |= {part: f"{size / 2**30:.1f}" if size else "" for part, size in held.items()}
            table.append(row | (errors(run.results) if rows else {}))
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--release", help="a checkout or a git ref, to run in this same environment")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000_000], help="of the synthetic book")
    parser.add_argument("--repeats", type=int, default=1)
    chosen = parser.parse_args()
    show_machine()
    with tempfile.TemporaryDirectory() as scratch:
        sources = {RELEASE: source_of(chosen.release, Path(scratch))} if chosen.release else {}
        sources[TODAY] = ROOT / "src"
        warming = inputs("synthetic", WARMING_ROWS, Path(scratch))
        for source in sources.values():  # Python and Numba compile on the first run after an install
            timed(source, "fit", warming, Path(scratch))
        for case in chosen.cases:
            for rows in chosen.rows if "synthetic" in case else [0]:
                show(case, compare(case, rows, sources, chosen.repeats))


if __name__ == "__main__":
    main()
