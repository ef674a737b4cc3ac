"""How fast the command line starts and scores: python benchmarks/commands.py"""

from __future__ import annotations

import tempfile
from pathlib import Path

from harness import run_command, show, show_machine
from truth import synthetic_config

import ratesmith

REPEATS = 5


def main() -> None:
    show_machine()
    with tempfile.TemporaryDirectory() as scratch:
        folder, commands = Path(scratch), {"--help": (["--help"], 0)}
        config = synthetic_config(tariff={"method": "refit", "max_interactions": 1})
        ratesmith.fit(
            ratesmith.synthetic_book(100_000, 1, ratesmith.Truth(interaction=True)),
            config,
            out=folder / "fit",
        )
        for rows in (1_000_000, 5_000_000):
            ratesmith.synthetic_book(rows).write_parquet(folder / f"{rows}.parquet")
            arguments = ["score", "--tariff", "fit", "--data", f"{rows}.parquet", "--out", "rated.csv"]
            commands[f"score, {rows:,} rows"] = arguments, rows
        table = []
        for name, (arguments, rows) in commands.items():
            runs = sorted(
                (run_command(*arguments, cwd=folder) for _ in range(REPEATS)), key=lambda run: run.seconds
            )
            run = runs[REPEATS // 2]
            speed = f"{rows / run.seconds / 1e6:.2f}" if rows else ""
            table.append(
                {
                    "command": name,
                    "seconds": f"{run.seconds:.2f}",
                    "million rows a second": speed,
                    "peak GB": f"{run.peak_gb:.2f}",
                }
            )
    show("Median wall time, start-up included; scoring is Parquet to CSV, for three models", table)


if __name__ == "__main__":
    main()
