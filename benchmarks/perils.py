"""fremotor1's six perils: each one's price against its cost, and the time for one peril and for six.

python benchmarks/perils.py
"""

from __future__ import annotations

import tempfile
from pathlib import Path

import polars as pl
import yaml
from harness import ROOT, public_file, run_command, show, show_machine

from ratesmith.store.folder import read_table


def fit(settings: dict, folder: Path) -> float:
    """The seconds that `ratesmith fit` takes, writing to `folder`/out."""
    (folder / "config.yml").write_text(yaml.safe_dump(settings, sort_keys=False))
    data, claims = (str(public_file(f"fremotor1{part}0304a")) for part in ("prem", "sev"))
    arguments = ["--config", "config.yml", "--data", data, "--claims", claims, "--out", "out"]
    return run_command("fit", *arguments, cwd=folder).seconds


def prices(out: Path) -> list[dict[str, str]]:
    """Premium and cost over both years, and the 2004 cost over the price of a tariff fitted to 2003 alone."""
    scores, gains = read_table(out, "scorecard").filter(candidate="tariff"), read_table(out, "factor_gains")
    steps, rows = read_table(out, "reconciliation").filter(step="claims without the cover"), []
    for row in read_table(out, "perils").iter_rows(named=True):
        name = row["peril"]
        held_out = scores.filter(model=f"{name}_pure_premium")["actual_to_expected"]
        used = gains.filter(pl.col("model").str.starts_with(name), pl.col("shape") != "flat")["feature"]
        rows.append(
            {
                "peril": name,
                "policy years": f"{row['exposure']:,.0f}",
                "claims": f"{row['claim_count']:,.0f}",
                "price a year": f"{row['premium'] / row['exposure']:.2f}",
                "cost a year": f"{row['cost'] / row['exposure']:.2f}",
                "2004's cost / price from 2003": f"{held_out[0]:.2f}" if len(held_out) else "too few claims",
                "factors with an effect": str(used.n_unique()),
                "claims without the cover": f"{-steps.filter(peril=name)['claim_count'].sum() + 0:,.0f}",
            }
        )
    return rows


def main() -> None:
    show_machine()
    six = yaml.safe_load((ROOT / "conf/fremotor1.yml").read_text()) | {"projection": "none"}
    del six["premium"]  # it names every peril
    liability = six["perils"]["liability"]
    one = six | {
        "perils": {"liability": liability},
        "data": six["data"] | {"claims": six["data"]["claims"] | {"keep": liability["claims"]}},
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        times = [
            {"perils": len(each["perils"]), "seconds": f"{fit(each, folder):.0f}"} for each in (one, six)
        ]
        show("Each peril's price against its cost", prices(folder / "out"))
        errors = read_table(folder / "out", "combined_error")
        show(
            "The single table's error",
            [{f"{at:g}%": f"{e:+.1%}" for at, e in errors["percentile", "error"].rows()}],
        )
    show("`ratesmith fit`", times)


if __name__ == "__main__":
    main()
