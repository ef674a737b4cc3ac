"""Weekly refreshes of a live price that stops holding, and the dashboard that shows them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from ratesmith.results import result_table
from ratesmith.store.approval import approve
from ratesmith.store.results import append_results
from ratesmith.store.runs import all_runs
from ratesmith.tasks.refresh import refresh, refresh_text

DASHBOARD = json.loads((Path(__file__).parents[2] / "dashboard/monitoring.lvdash.json").read_text())


@pytest.fixture(scope="module")
def weeks(first, copy_of, policies, load_source, new_receiver):
    """Version 1 is live, and area F's claims go up fivefold in 2024. The webhook is down in week 1."""
    webhook = new_receiver()
    workspace = copy_of(first[0].workspace)
    approve(workspace, 1, "pricing-committee", "minute 4")
    workspace = replace(workspace, webhook_url=webhook.url)
    worse = pl.when(area_band="F", accident_year=2024).then(5).otherwise(1)
    rows = policies.with_columns(pl.col("claim_count", "incurred") * worse)
    load_source(workspace, rows)
    webhook.statuses = [404, 404]  # for the drift, if there is any, and for the alert
    done = refresh(workspace, "week-1")
    webhook.statuses, webhook.bodies = [], []
    done += refresh(workspace, "week-2")
    with pytest.MonkeyPatch.context() as patch:  # the way that a large book goes
        patch.setattr("ratesmith.lakehouse.book.SMALL_BOOK_BATCHES", 0)
        done += refresh(workspace, "week-3")
    return workspace, done, rows, webhook


def test_the_approved_tariff_is_set_against_the_year_that_it_has_not_seen(weeks, first, stored):
    workspace, done, rows, _ = weeks
    found = stored(workspace, "refresh_experience").filter(run_id="week-3", measure="pure_premium")
    assert set(found["period"]) == {"2024", "(all)"} and set(found["maturity"]) == {"immature"}
    unseen = rows.filter(area_band="F", accident_year=2024)
    rates = first[1].tariff.rate(unseen.with_columns(convicted=(pl.col("conviction_points") > 0).cast(int)))
    level = found.filter(period="2024", level="F").row(0, named=True)
    assert level["actual"] == pytest.approx(unseen["incurred"].sum())
    projection = first[1].models.projection  # which takes the price back to the period
    index = np.prod(projection.index(projection.periods[2024].loss_date))
    assert level["expected"] == pytest.approx(unseen["exposure_years"] @ rates["pure_premium"] / index)
    text = refresh_text(workspace, done[-1])
    assert (
        "standing  area_band F: frequency is" in text
        and f"{rows.filter(accident_year=2024)['incurred'].sum():,.0f}" in text
    )


def test_an_alert_is_posted_until_it_is_delivered_and_then_stands(weeks, stored):
    workspace, _, _, webhook = weeks
    alerts = stored(workspace, "refresh_alerts").filter(level="F", measure="frequency").sort("run_id")
    assert alerts["is_new"].to_list() == [True, True, False]
    assert stored(workspace, "notes").filter(topic="experience_notification")["run_id"].item() == "week-1"
    [event] = [event for event in webhook.bodies if event["event"] == "experience"]
    assert event["run_id"] == "week-2" and "area_band F" in event["text"]
    assert event["largest"][0]["level"] == "F"


def test_the_dashboards_queries_run_and_give_each_widget_its_fields(weeks, spark):
    workspace, done, _, _ = weeks
    if not workspace.table("drift").exists():  # which a second version would make
        moved = {
            "model": "frequency",
            "against": "live",
            "feature": "area_band",
            "level": "F",
            "kind": "move",
        }
        moved |= {
            "before": 1,
            "after": 2,
            "change": 1,
            "threshold": 0.1,
            "is_flagged": True,
            "exceeds_noise": True,
        }
        append_results(
            workspace, all_runs(workspace)[0], {"drift": result_table("drift", [pl.DataFrame([moved])])}
        )
    tables = ["runs", "approvals", "tariff", "drift", "refreshes"]
    tables += [f"refresh_{name}" for name in ("experience", "ranking", "alerts", "drift")]
    try:
        for name in tables:
            workspace.table(name).read().createOrReplaceTempView(name)
        found = {
            dataset["name"]: pl.from_arrow(spark.sql("".join(dataset["queryLines"])).toArrow())
            for dataset in DASHBOARD["datasets"]
        }
    finally:
        for name in tables:
            spark.catalog.dropTempView(name)
    assert found["live"]["model_version", "reason"].rows() == [(1, "minute 4")]
    assert found["refreshes"].height == 3 and found["alerts"].height == done[-1].alerts
    assert found["weekly_drift"].height == done[-1].drift_flags and found["version_drift"].height == 1
    assert found["periods"]["period"].to_list() == ["2024"] * 3 and found["ranking"].height == 4
    assert found["levels"].filter(measure="frequency", level="F")["against_rest"].item() > 2
    assert found["relativities"].filter(model="frequency", level="A")["relativity"].item() == 1
    for widget in (placed["widget"] for page in DASHBOARD["pages"] for placed in page["layout"]):
        asked = set()
        for query in (each["query"] for each in widget["queries"]):
            fields = {field["name"] for field in query["fields"]}
            assert fields <= set(found[query["datasetName"]].columns)
            asked |= fields
        encodings = widget["spec"]["encodings"].values()
        shown = [each for part in encodings for each in (part if isinstance(part, list) else [part])]
        assert {each["fieldName"] for each in shown} == asked
