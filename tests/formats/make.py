"""Store a small example of every format: python tests/formats/make.py NEW_FOLDER [--workspace]

Run it once when a format's version rises. An existing example stands for what users have stored, so it is
never made again. `--workspace` adds two whole workspaces, whose tests take minutes.
"""

import contextlib
import json
import shutil
import sqlite3
import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

import ratesmith
from ratesmith.data.simulated.systems import simulated_book
from ratesmith.lakehouse.session import local_spark
from ratesmith.store.approval import approve
from ratesmith.store.saved_model import SavedModel
from ratesmith.store.workspace import SOURCE_TABLE
from ratesmith.tasks.amend import amend
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.local.loading import CLAIMS_TABLE, load, stage
from ratesmith.tasks.local.pipeline import run_tasks
from ratesmith.tasks.refresh import refresh

CONFIG = {
    "columns": {"period": "year", "exposure": "exposure", "claim_count": "claims", "incurred": "cost"},
    "derived": {"trend": {"from": "year", "centre": 2021}},
    "factors": {
        "age": {"type": "numeric", "bands": [25, 60], "monotone": "decreasing"},
        "cover": {"type": "categorical", "base": "01"},
        "district": {"type": "categorical", "zones": 2},
        "postcode": {"type": "categorical"},  # with so many levels that each has its own relativity
        "trend": {"type": "numeric", "control": True},
    },
    "tuning": {"trials": 0},
    "training": {"max_trees": 8, "learning_rate": 0.4},
    "large_losses": {"cap": 3000},
    "tariff": {"method": "refit", "max_interactions": 1},
    "review": {"stability_periods": 0},
}
PERILS = {key: CONFIG[key] for key in ("tuning", "training", "review")} | {
    "columns": {"policy_id": "policy_id", "start_date": "start_date", "end_date": "end_date"},
    "data": {
        "claims": {
            "rows": "transactions",
            "claim_id": "claim_ref",
            "amount": "amount",
            "loss_date": "loss_date",
            "as_at": "booked_on",
        }
    },
    "factors": {
        "driver_age": {"type": "numeric", "bands": [30]},
        "vehicle_group": {"type": "numeric", "bands": [20]},
    },
    "perils": {
        "motor": {"claims": {"peril": ["injury", "damage"]}, "large_losses": {"cap": 10_000}},
        "glass": {"claims": {"peril": ["glass"]}, "covered": "glass_cover", "factors": ["vehicle_group"]},
    },
    "projection": {
        "months_ahead": 12,
        "development": "chain_ladder",
        "trend": {"frequency": 0, "severity": 0.05},
    },
    "premium": {
        "fixed_expense": 35,
        "variable_expense": 0.2,
        "minimum": 350,
        "charged": "current_premium",
        "renewal": {"cap": 0.5, "ceiling": "new_business"},
        "selected_change": 0.05,
    },
}
AGREED = {"reason": "Minute 5", "author": "pricing"}
IN_USE = PERILS | {
    "data": PERILS["data"] | {"on_invalid": "quarantine"},
    "factors": PERILS["factors"] | {"area": {"type": "categorical", "location": ["latitude", "longitude"]}},
    "projection": PERILS["projection"] | {"trend": {"frequency": 0, "severity": "fitted"}},
    "perils": PERILS["perils"]
    | {"glass": PERILS["perils"]["glass"] | {"projection": {"trend": {"severity": 0.03}}}},
    "tariff": {
        "overrides": [
            {"factor": "driver_age", "level": "20", "fix": 1.5, **AGREED},  # of the default model
            {"factor": "vehicle_group", "level": "5", "model": "pure_premium", "fix": 0.75, **AGREED},
        ]
    },
    "export": {"factors": {"area": {"absent": {"new": {"like": "A1"}}}}},
}
TABLES = ("runs", "approvals", "tariff", "relativities", "snapshot_v1")
CSVS = ("tariff", "extracted_tariff", "loadings", "relativities", "adequacy", "premium")
FILES = ("manifest.json", *(f"{name}.csv" for name in CSVS), "models", "shap_state", "policies.parquet")
PLACEHOLDER = "@WORKSPACE@"  # stands for the workspace's folder; test_workspace.py puts a real one back


def policies(count=1200):
    random = np.random.default_rng(0)
    age, cover, district, postcode = (
        random.choice([20, 25, 40, 70, np.nan], count),
        random.choice(["01", "1"], count),
        random.integers(0, 6, count),
        random.integers(0, 105, count),
    )
    claims = random.poisson(
        np.exp(
            0.2 * district
            + 2 * (age < 25) * (cover == "1")
            + 0.5 * np.sin(postcode)
            + 0.7 * np.isnan(age)
            - 1
        )
    )
    columns = {
        "year": 2020 + np.arange(count) % 4,
        "age": pl.Series(age).fill_nan(None),
        "cover": cover,
        "district": district,
        "postcode": [f"P{code}" for code in postcode],
        "exposure": 1.0,
    }
    paid = random.random(count) > 0.4 * (district < 3)  # so that the loading for nil claims varies
    return pl.DataFrame(columns | {"claims": claims, "cost": (random.gamma(claims, 1000) * paid).round()})


def quotes_for(rows):
    """Some of the book's policies, and two with nulls and with levels that the book lacks."""
    strangers = pl.DataFrame(
        {
            "year": 2022,
            "age": [None, 30],
            "cover": ["new", None],
            "district": [9, None],
            "postcode": ["new", None],
        }
    )
    return pl.concat([rows.head(20).select(strangers.columns), strangers], how="vertical_relaxed")


def approved_workspace(folder, rows, config, claims=None):
    """Run the job on `rows` in a new workspace, and approve version 1."""
    workspace = local_workspace(local_spark(folder), folder)
    workspace = replace(workspace, export_root=folder / "exports")  # relative, so that no path is stored
    tables = {SOURCE_TABLE: rows} | ({} if claims is None else {CLAIMS_TABLE: claims})
    files = {
        name: stage(each, "an example", Path(f"{name}.parquet").resolve()) for name, each in tables.items()
    }
    claims_table = load(workspace, files)
    run_tasks(Job(workspace, ratesmith.load_config(config), "example", SOURCE_TABLE, claims_table))
    approve(workspace, 1, "pricing-committee", "An example")
    return workspace


def copy_tables(workspace, target):
    unwanted = shutil.ignore_patterns("*.crc", "_staged_commits")
    for name in TABLES:
        shutil.copytree(workspace.table(name).path, target / "tables/pricing/motor" / name, ignore=unwanted)


def mlflow_rows(path):
    """An INSERT for each row of an MLflow database, less the tags that describe this machine."""
    with contextlib.closing(sqlite3.connect(path)) as database:
        for table in ("tags", "logged_model_tags"):
            key = "key" if table == "tags" else "tag_key"
            database.execute(
                f"DELETE FROM {table} WHERE {key} LIKE 'mlflow.source.%' OR {key} = 'mlflow.user'"
            )
        for table in ("logged_model_metrics", "logged_model_params"):  # large, and only copies of the run's
            database.execute(f"DELETE FROM {table}")
        database.execute("UPDATE runs SET user_id = 'unknown'")
        database.execute("DELETE FROM experiments WHERE name = 'Default'")
        tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        for table in sorted(set(tables) - {"alembic_version", "workspaces"}):  # a new database has these
            columns = [f'"{column[1]}"' for column in database.execute(f"PRAGMA table_info({table})")]
            rows = database.execute(f"SELECT {', '.join(f'quote({c})' for c in columns)} FROM {table}")
            if values := ",\n".join(f"({', '.join(row)})" for row in rows):
                yield f"INSERT INTO {table} ({', '.join(columns)}) VALUES\n{values};\n"


def registered_rates(workspace, models, quotes):
    """What version 1 of each registered model predicts, in columns named `registered_MODEL.OUTPUT`."""
    with workspace.tracking() as tracker:
        for model in models:
            predicted = tracker.load(workspace.model_name("motor", model), 1).predict(quotes.to_pandas())
            yield from pl.from_pandas(predicted.add_prefix(f"registered_{model}."))


def copy_workspace(folder, target):
    """Left out for size: each model's copy of the source, and the report and tables logged with the run."""
    unwanted = shutil.ignore_patterns("*.crc", "_staged_commits", "code")
    for part in ("tables", "exports", "mlflow-artifacts/models"):
        shutil.copytree(folder / part, target / part, ignore=unwanted)
    for archive in target.rglob("model.zip"):
        with zipfile.ZipFile(archive) as packed:
            kept = {name: packed.read(name) for name in packed.namelist() if name.startswith("model/")}
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
            for name, content in kept.items():
                packed.writestr(name, content)
    for commit in target.glob("tables/**/_delta_log/*.json"):  # as VACUUM would
        for action in map(json.loads, commit.read_text().splitlines()):
            if "remove" in action:
                (commit.parents[1] / action["remove"]["path"]).unlink()
    (target / "mlflow.sql").write_text("".join(mlflow_rows(folder / "mlflow.db")))
    for path in (target / "mlflow.sql", *target.rglob("MLmodel")):
        path.write_text(path.read_text().replace(str(folder), PLACEHOLDER))


def store_workspace(target, rows):
    """A whole workspace, made with the default SHAP and tariff methods, and the rates that it gives."""
    config = {key: value for key, value in CONFIG.items() if key != "tariff"}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        workspace, quotes = approved_workspace(Path("job"), rows, config), quotes_for(rows)
        rates = ratesmith.score(workspace.folder / "exports/v1", quotes)
        rates = rates.with_columns(
            registered_rates(workspace, ("frequency", "severity", "glm", "tariff"), quotes)
        )
        copy_workspace(workspace.folder, target)
        quotes.hstack(rates).write_csv(target / "expected.csv")


def store_workspace_in_use(target):
    """A whole workspace of projected perils. Version 2 amends version 1, was approved, and was rolled back.

    Version 1 was refreshed, and from then on no notification could be delivered.
    """
    terms, transactions = simulated_book(in_force=400, seed=1)
    place = pl.col("policy_id") % 9
    terms = terms.select(
        *("policy_id", "start_date", "end_date", "vehicle_group", "glass_cover", "current_premium"),
        driver_age=pl.when(pl.int_range(pl.len()) == 30).then(float("inf")).otherwise("driver_age"),
        area=pl.format("A{}", place),
        latitude=51 + place // 3,
        longitude=place % 3,
    )
    quotes = terms.head(20).select("driver_age", "vehicle_group", "glass_cover", "area", "current_premium")
    change = {"factor": "area", "level": "A4", "model": "motor_frequency", "fix": 2, **AGREED}
    overrides = [*IN_USE["tariff"]["overrides"], change]
    changed = IN_USE | {"tariff": {"overrides": overrides}, "drift": {"action": "block"}}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        workspace = approved_workspace(Path("job"), terms, IN_USE, transactions)
        workspace = replace(workspace, webhook_url="not an address")
        refresh(workspace, "weekly")
        amend(Job(workspace, ratesmith.load_config(changed), "amended"), 1, accept_drift="Minute 6")
        approve(workspace, 2, "pricing-committee", "Minute 6")
        approve(workspace, 1, "pricing-committee", "A rollback")
        models = [f"{peril}_{m}" for peril in PERILS["perils"] for m in ("frequency", "severity", "glm")]
        rates = ratesmith.score(workspace.folder / "exports/v1", quotes).with_columns(
            *registered_rates(workspace, (*models, "tariff"), quotes),
            amended=ratesmith.score(workspace.folder / "exports/v2", quotes)["pure_premium"],
        )
        copy_workspace(workspace.folder, target)
        quotes.hstack(rates).write_csv(target / "expected.csv")


def store_formats(target, rows):
    """A `fit` folder, two models' files and some Delta tables, for a tariff with a two-way table."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        study = ratesmith.fit(rows, CONFIG, out="fit")
        (target / "fit").mkdir()
        for name in FILES:
            shutil.move(Path("fit", name), target / "fit" / name)
        study.shap_state.relativities().write_csv(target / "expected_from_state.csv")
        SavedModel.of(study, "glm").save(target / "served_glm")
        SavedModel.of(study, "severity").save(target / "served_severity")

        quotes = quotes_for(rows)
        typed = quotes.with_columns(pl.col("district").cast(pl.String), trend=pl.col("year") - 2021)
        rates = {
            "glm": study.glm.rate(typed)["frequency"],
            "gbm": study.models.risk["severity"].predict(typed),
        }
        quotes.hstack(ratesmith.score(study, quotes)).with_columns(**rates).write_csv(target / "expected.csv")

        copy_tables(approved_workspace(Path("job"), rows, CONFIG), target)


def store_perils(target):
    """A `fit` folder, a registered tariff and some Delta tables, for a premium of projected perils."""
    terms, transactions = simulated_book(in_force=250, seed=1)
    quotes = terms.head(20).select("driver_age", "vehicle_group", "glass_cover", "current_premium")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        study = ratesmith.fit(terms, PERILS, claims=transactions, out="fit")
        (target / "fit").mkdir(parents=True)
        for name in (*FILES, "reconciliation.csv"):
            shutil.move(Path("fit", name), target / "fit" / name)
        SavedModel.of(study, "tariff").save(target / "served_tariff")
        quotes.hstack(ratesmith.score(study, quotes)).write_csv(target / "expected.csv")
        copy_tables(approved_workspace(Path("job"), terms, PERILS, transactions), target)


def main(target, with_workspace):
    target.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        spark = local_spark(Path(scratch))  # started here, so that its folder outlasts both jobs
        store_formats(target, policies())
        store_perils(target / "perils")
        if with_workspace:
            store_workspace(target / "workspace", policies())
            store_workspace_in_use(target / "workspace_in_use")
        spark.stop()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), "--workspace" in sys.argv)
