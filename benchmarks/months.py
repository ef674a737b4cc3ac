"""The demo through 24 month ends, by `run` and `approve`: python benchmarks/months.py [steady|uneven]...

The config has no dates. It is edited only for a second selection, and to answer a stop by excluding the year.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import yaml
from harness import show, show_machine

import ratesmith
from ratesmith.config.projection import months_after
from ratesmith.data.simulated.systems import CONFIG_FILE, PERILS, simulated_book

MONTHS = [months_after(date(2024, 12, 31), n) for n in range(24)]
SECOND_DECISION = date(2025, 12, 31), {"selected_change": 0.04, "effective": "2026-02-01"}
COLUMNS = "valued", "stopped", "cost", "jump", "moved", "rates", "indicated"
LOCKDOWN, SURGE = (date(2025, 3, 1), date(2025, 8, 31)), (date(2026, 1, 1), date(2026, 6, 30))


def extract(day: date, kind: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """In the uneven book, a lockdown prevents a third of the claims, and a surge adds 15% to their cost."""
    policies, claims = simulated_book(valued_at=day)
    if kind == "steady":
        return policies, claims
    lost, number = pl.col("loss_date"), pl.col("claim_ref").str.extract(r"(\d+)$").cast(pl.Int64)
    claims = claims.remove(lost.is_between(*LOCKDOWN), number % 3 == 0)
    surged = pl.when(lost.is_between(*SURGE)).then(1.15).otherwise(1.0)
    return policies, claims.with_columns((pl.col("amount") * surged).round(2))


def command(folder: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    line = [sys.executable, "-m", "ratesmith", *arguments, "--workspace", "pricing"]
    return subprocess.run(line, cwd=folder, capture_output=True, text=True, check=False)


def run(folder: Path, config: dict) -> Path | None:
    """The new version's export, once it is approved. It is None if the run stopped."""
    (folder / "motor.yml").write_text(yaml.safe_dump(config, sort_keys=False))
    files = "--config", "motor.yml", "--data", "policies.parquet", "--claims", "claims.parquet"
    if (done := command(folder, "run", *files)).returncode:
        print(done.stderr[-700:], file=sys.stderr)
        return None
    export = max((folder / "pricing/exports").glob("v*"), key=lambda path: int(path.name[1:]))
    command(folder, "approve", export.name, "--by", "benchmark", "--reason", "Month end").check_returncode()
    return export


def two_years(kind: str, folder: Path) -> list[dict[str, str]]:
    config, rows, live, last = yaml.safe_load(CONFIG_FILE.read_text()), [], None, np.nan
    for day in MONTHS:
        policies, claims = extract(day, kind)
        policies.write_parquet(folder / "policies.parquet")
        claims.write_parquet(folder / "claims.parquet")
        if day == SECOND_DECISION[0]:
            config["premium"] |= SECOND_DECISION[1]
        row = dict.fromkeys(COLUMNS, "") | {"valued": f"{day:%Y-%m}"}
        if not (export := run(folder, config)):
            row["stopped"] = "yes"
            config["projection"].setdefault("exclude", {})[day.year] = "A one-off"
            export = run(folder, config)
        if export:
            today = policies.filter(pl.col("end_date") >= day)
            now = ratesmith.score(export, today, refer=False)
            truth = sum(peril.cost(today, months_after(day, 12)).sum() for peril in PERILS.values())
            cost = now["pure_premium"].sum() / truth
            row["cost"] = f"{cost:.3f}"
            if live:
                then = ratesmith.score(live, today, refer=False)
                rates = now["premium"].sum() / then["premium"].sum()
                against_the_book = now["premium"] / then["premium"] / rates - 1
                row["jump"], row["rates"] = f"{cost / last - 1:+.1%}", f"{round(rates - 1, 6) + 0.0:+.2%}"
                row["moved"] = f"{(against_the_book.abs() > 0.03).mean():.1%}"
            indication = pl.read_csv(export / "indication.csv").row(0, named=True)
            row["rates"] = row["rates"] or f"{indication['selected_change']:+.2%}"
            row["indicated"] = f"{indication['indicated_change']:+.1%}"
            live, last = export, cost
        rows.append(row)
        print(kind, *row.values(), file=sys.stderr, flush=True)
    return rows


def main() -> None:
    show_machine()
    for kind in sys.argv[1:] or ("steady", "uneven"):
        with tempfile.TemporaryDirectory() as folder:
            show(f"The {kind} book. Cost is the price over the true cost", two_years(kind, Path(folder)))


if __name__ == "__main__":
    main()
