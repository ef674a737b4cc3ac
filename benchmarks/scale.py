"""The whole job on synthetic books of growing size: python benchmarks/scale.py [--rows 1000000 10000000]"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq
from harness import run_command, show, show_machine
from truth import synthetic_config, true_relativities

import ratesmith
from ratesmith.book.prepare import prepare_book
from ratesmith.book.synthetic import synthetic_chunks
from ratesmith.config import dump_config
from ratesmith.publish.folder import read_tariff

SEED = 7


def write_book(path: Path, rows: int) -> None:
    schema = ratesmith.synthetic_book(10).to_arrow().schema
    with pq.ParquetWriter(path, schema) as writer:
        for chunk in synthetic_chunks(rows, SEED):
            writer.write_table(chunk.to_arrow())


def errors(export: Path) -> dict[str, str]:
    """The root mean square error of the exported log relativities."""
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    sizes, table, first = parser.parse_args().rows, [], None
    show_machine()
    for rows in sizes:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            write_book(folder / "book.parquet", rows)
            (folder / "config.yml").write_text(dump_config(synthetic_config()))
            run = run_command(
                "run",
                "--config",
                "config.yml",
                "--data",
                "book.parquet",
                "--workspace",
                "job",
                cwd=folder,
                quiet=False,
            )
            first = first or run.seconds
            measured = {
                "rows": f"{rows:,}",
                "seconds": f"{run.seconds:.0f}",
                "growth": f"{run.seconds / first:.1f}",
            }
            memory = {"Python driver's peak GB": f"{run.peak_gb:.1f}"}
            table.append(
                measured | memory | errors(next((folder / "job/exports").rglob("manifest.json")).parent)
            )
    show("ratesmith run, untuned, frequency and severity", table)


if __name__ == "__main__":
    main()
