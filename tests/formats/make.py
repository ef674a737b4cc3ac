"""Store a small example of every format: python tests/formats/make.py NEW_FOLDER

Run it once when a format's version rises. An existing example stands for what users have stored, so it is
never made again.
"""

import contextlib
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

import ratesmith
from ratesmith.lakehouse.session import local_spark
from ratesmith.ledger.approval import approve
from ratesmith.ledger.served import save_served
from ratesmith.ledger.workspace import SOURCE_TABLE
from ratesmith.local.folder import local_workspace
from ratesmith.local.loading import load, stage
from ratesmith.local.pipeline import run_tasks
from ratesmith.tasks.job import Job

CONFIG = {
    "columns": {"period": "year", "exposure": "exposure", "claim_count": "claims", "incurred": "cost"},
    "derived": {"trend": {"from": "year", "centre": 2021}},
    "factors": {
        "age": {"type": "numeric", "bands": [25, 60], "monotone": "decreasing"},
        "cover": {"type": "categorical", "base": "01"},
        "district": {"type": "categorical", "zones": 2},
        "trend": {"type": "numeric", "control": True},
    },
    "tuning": {"trials": 0},
    "training": {"max_trees": 8, "learning_rate": 0.4},
    "large_losses": {"cap": 3000},
    "tariff": {"method": "refit", "max_interactions": 1},
    "review": {"stability_periods": 0},
}
TABLES = ("runs", "approvals", "tariff", "relativities", "snapshot_v1")
FILES = ("manifest.json", "tariff.csv", "relativities.csv", "models", "shap_state")


def policies(count=600):
    random = np.random.default_rng(0)
    age, cover, district = (
        random.choice([20, 25, 40, 70], count),
        random.choice(["01", "1"], count),
        random.integers(0, 6, count),
    )
    claims = random.poisson(np.exp(0.2 * district + 2 * (age < 25) * (cover == "1") - 1))
    columns = {
        "year": 2020 + np.arange(count) % 4,
        "age": age,
        "cover": cover,
        "district": district,
        "exposure": 1.0,
    }
    return pl.DataFrame(columns | {"claims": claims, "cost": random.gamma(claims, 1000).round()})


def main(target):
    target.mkdir()
    rows = policies()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        study = ratesmith.fit(rows, CONFIG, out="fit")
        (target / "fit").mkdir()
        for name in FILES:
            shutil.move(Path("fit", name), target / "fit" / name)
        study.shap_state.relativities().write_csv(target / "expected_from_state.csv")
        save_served(study, "glm", target / "served_glm")
        save_served(study, "severity", target / "served_severity")

        strangers = pl.DataFrame(
            {"year": 2022, "age": [None, 30], "cover": ["new", None], "district": [9, None]}
        )
        quotes = pl.concat([rows.head(20).select(strangers.columns), strangers], how="vertical_relaxed")
        typed = quotes.with_columns(pl.col("district").cast(pl.String), trend=pl.col("year") - 2021)
        rates = {
            "glm": study.glm.rate(typed)["frequency"],
            "gbm": study.models.risk["severity"].predict(typed),
        }
        quotes.hstack(ratesmith.score(study, quotes)).with_columns(**rates).write_csv(target / "expected.csv")

        workspace = local_workspace(local_spark(Path("job")), Path("job"))
        workspace = replace(workspace, export_root=Path("exports"))  # relative, so that no path is stored
        load(workspace, {SOURCE_TABLE: stage(rows, "an example", Path("rows.parquet").resolve())})
        run_tasks(Job(workspace, study.config, "example"))
        approve(workspace, 1, "pricing-committee", "An example")
        for name in TABLES:
            without_checksums = shutil.ignore_patterns("*.crc", "_staged_commits")
            shutil.copytree(
                workspace.table(name).path, target / "tables/pricing/motor" / name, ignore=without_checksums
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
