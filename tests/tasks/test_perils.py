"""The job on a book with perils: one version, one approval, and an audit that can still verify it."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ratesmith
from ratesmith.data.simulated.systems import simulated_book, simulated_config
from ratesmith.store.approval import approve
from ratesmith.store.runs import now
from ratesmith.store.workspace import SOURCE_TABLE
from ratesmith.tasks.amend import amend
from ratesmith.tasks.audit import audit, verification_faults
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.local.loading import load, stage
from ratesmith.tasks.local.pipeline import run_tasks
from ratesmith.tasks.store import read_result

CLAIMS = "pricing.motor.claims"
PERILS = ("damage", "glass")


@pytest.fixture(scope="module")
def book():
    terms, transactions = simulated_book(in_force=2000)
    return terms, transactions.filter(pl.col("peril").is_in(PERILS))


@pytest.fixture(scope="module")
def live(spark, tmp_path_factory, book):
    """The workspace, and its approved run."""
    settings = simulated_config().model_dump(mode="json", by_alias=True, exclude_unset=True)
    settings["factors"] = {name: settings["factors"][name] for name in ("driver_age", "vehicle_group")}
    settings["factors"]["vehicle_group"]["bands"] = [10, 15, 20, 25, 30, 35, 40]
    settings["perils"] = {name: settings["perils"][name] for name in PERILS}
    settings["perils"]["glass"]["factors"] = ["vehicle_group"]
    settings |= {"training": {"max_trees": 20}, "review": {"stability_periods": 0}}
    folder = tmp_path_factory.mktemp("perils")
    workspace = local_workspace(spark, folder / "workspace", lambda step: None)
    tables = zip((SOURCE_TABLE, CLAIMS), book, strict=True)
    load(workspace, {name: stage(rows, "a test", folder / f"{name}.parquet") for name, rows in tables})
    with pytest.MonkeyPatch.context() as patch:  # the way that a large book goes
        patch.setattr("ratesmith.lakehouse.book.SMALL_BOOK_BATCHES", 0)
        run = run_tasks(Job(workspace, ratesmith.load_config(settings), "perils", claims_table=CLAIMS))
    approve(workspace, 1, "pricing-committee", "Minute 4")
    return workspace, run


def test_one_approval_puts_every_perils_models_and_their_sum_in_production(live, book):
    workspace, run = live
    names = [
        *(f"{peril}_{model}" for peril in PERILS for model in ("frequency", "severity", "glm")),
        "tariff",
    ]
    assert list(run.models) == names
    quotes, rates = book[0].head(300), {}
    with workspace.tracking() as tracker:
        for name in names:
            registered = f"pricing.motor.motor_{name}"
            model = tracker.load(registered, tracker.alias(registered, "production"))
            inputs = model.metadata.get_input_schema().input_names()
            assert ("driver_age" in inputs, "glass_cover" in inputs) == (
                "glass" not in name,
                name == "tariff",
            )
            rates[name] = pl.from_pandas(model.predict(quotes.select(inputs).to_pandas()))
    price = rates["tariff"]
    assert_frame_equal(price, ratesmith.score(workspace.export_folder(1), quotes))
    assert (price["glass_pure_premium"] > 0).equals(quotes["glass_cover"] == 1)
    covered = quotes["glass_cover"] == 1
    for column in (f"{peril}_{model}" for peril in PERILS for model in ("frequency", "severity")):
        gbm, tariff = (frame[column].filter(covered).mean() for frame in (rates[column], price))
        assert gbm == pytest.approx(tariff, rel=0.35)  # the perils differ by much more


def test_an_audit_verifies_each_peril_and_sees_a_change_to_one(live, spark, copy_of):
    workspace, run = live
    assert "Verified" in audit(workspace, now(), verify=True)
    changed = copy_of(workspace)
    for name in ("relativities", "tariff"):
        table = changed.table(name).sql
        spark.sql(f"UPDATE {table} SET relativity = relativity * 1.001 WHERE model = 'glass_severity'")
    faults = verification_faults(changed, run)
    assert len(faults) == 3 and all("First: glass_severity" in fault for fault in faults)
    assert "registered tariff" in faults[2]


def test_an_amendment_moves_one_perils_price_and_keeps_its_projected_total(live, book, copy_of):
    workspace, parent = copy_of(live[0]), live[1]
    settings = parent.settings.model_dump(mode="json", by_alias=True, exclude_unset=True)
    agreed = {"factor": "vehicle_group", "level": 35, "fix": 3, "reason": "Minute 5", "author": "pricing"}
    settings["tariff"]["overrides"] = [agreed | {"model": "glass_frequency"}]
    run = amend(Job(workspace, ratesmith.load_config(settings), "amended"), 1)
    assert verification_faults(workspace, run) == []
    before, after = (ratesmith.score(workspace.export_folder(version), book[0]) for version in (1, 2))
    assert after["damage_pure_premium"].to_numpy() == pytest.approx(before["damage_pure_premium"].to_numpy())
    moved = (after["glass_pure_premium"] / before["glass_pure_premium"]).drop_nans()
    assert moved.max() > 1.1 and moved.min() < 1
    was, still = (read_result(workspace, "perils", version)["premium"].to_numpy() for version in (1, 2))
    assert still == pytest.approx(was)
