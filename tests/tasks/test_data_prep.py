from datetime import date, timedelta
from decimal import Decimal

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pyspark.errors import PySparkException

from ratesmith.config import load_config
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.errors import ConfigError, DataError
from ratesmith.lakehouse.tables import Table
from ratesmith.store.results import quickest_book, snapshot
from ratesmith.store.runs import all_runs
from ratesmith.store.workspace import SOURCE_TABLE, Workspace
from ratesmith.tasks.data_prep import data_prep
from ratesmith.tasks.job import Job, start_run
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.spark_preparation import pinned_sources

pytestmark = pytest.mark.usefixtures("on_executors")

# A real table's awkwardness: decimals, dates, booleans, nullable integers, odd names and an unused struct.
POLICIES = pl.DataFrame(
    {
        "Policy No.": [1, 2, 3, 3, 4, 5, 5, 6, 7, 8, 9, None],
        "start date": [date(2020 + i % 3, 1 + i, 28) for i in range(11)] + [date(2020, 1, 28)],
        "earned": [Decimal(f"{x:.2f}") for x in (1, 0.25, 1, 1, 0, 0.5, 0.5, -1, 1, 0.7, 1, 1)],
        "n": [1, 2, 0, 0, 1, 1, 0, 0, 0, 0, 0, 1],
        "vehicle.group": [1, None, 3, 3, 1, 2, 2, 1, 1, 2, 3, 1],
        "garaged": [True, False, None, None, True, True, False, True, True, False, True, True],
        "status": ["live"] * 6 + ["void"] + ["live"] * 5,
        "notes": [{"by": "a"}] * 12,
        "_ratesmith_row": range(1, 13),
    }
)
CLAIMS = pl.DataFrame(
    {
        "Policy No.": [1.0, 2.0, 2.0, 3.0, 4.0, 5.0, 99.0, None, 8.0],
        "paid": ["100", "250.5", "-20", "7", "9", "30", "1", "2", "x"],
        "_ratesmith_row": range(1, 10),
    }
)
SETTINGS = {
    "columns": {"period": "start date", "exposure": "earned", "claim_count": "n", "incurred": "paid"},
    "factors": {"vehicle.group": {"type": "categorical"}, "garaged": {"type": "categorical"}},
    "data": {"claims": {"keys": ["Policy No."]}, "drop": {"status": ["void"]}},
}


@pytest.fixture(scope="module")
def sources(spark, tmp_path_factory):
    workspace = local_workspace(spark, tmp_path_factory.mktemp("awkward"), lambda step: None)
    for name, rows in (("policies", POLICIES), ("claims", CLAIMS)):
        workspace.table(name).overwrite(spark.createDataFrame(rows.to_arrow()).repartition(3), "a test")
    return workspace


@pytest.fixture
def awkward(sources, copy_of):
    return copy_of(sources)


@pytest.mark.parametrize("small", [0, 1], ids=["on the executors", "on the driver"])
def test_spark_refuses_and_then_prepares_an_awkward_book_as_one_machine_does(
    awkward, stored, monkeypatch, small
):
    monkeypatch.setattr("ratesmith.lakehouse.book.SMALL_BOOK_BATCHES", small)

    def job(config):
        return Job(awkward, config, "awkward", "pricing.motor.policies", "pricing.motor.claims")

    with pytest.raises(DataError) as local:
        prepare_book(POLICIES, load_config(SETTINGS), CLAIMS)
    with pytest.raises(DataError, match="1 of 12 rows are negative") as refused:
        data_prep(job(load_config(SETTINGS)))
    assert str(refused.value) == str(local.value)
    assert stored(awkward, "runs")["status", "message"].rows() == [("refused", refused.value.redacted)]
    assert "(first: " in str(refused.value) and "policy " not in refused.value.redacted

    config = load_config(SETTINGS | {"data": SETTINGS["data"] | {"on_invalid": "quarantine"}})
    run, expected = data_prep(job(config)), prepare_book(POLICIES, config, CLAIMS)
    assert (run.model_version, run.snapshot_rows) == (1, 7)
    found = quickest_book(awkward, run).collect(lambda rows: rows)
    assert found["_key"].n_unique() == 7
    assert_frame_equal(found.sort("_key"), expected.rows.sort("_key"))
    assert_frame_equal(run.reconciled.select(expected.reconciliation.columns), expected.reconciliation)
    assert_frame_equal(stored(awkward, "quarantine_v1"), expected.quarantined, check_row_order=False)


def test_executors_refuse_an_identifier_whose_values_are_spread_over_batches(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("ratesmith.data.prepare.contract.MAX_LEVELS", 50)
    monkeypatch.setattr("ratesmith.data.book.rows.BATCH_ROWS", 20)
    workspace, number = local_workspace(spark, tmp_path, lambda step: None), pl.int_range(60)
    workspace.source(SOURCE_TABLE).overwrite(
        pl.select(id=number, code=number, n=number % 2, years=1), "a test"
    )
    columns = {"exposure": "years", "claim_count": "n", "policy_id": "id"}
    config = load_config({"columns": columns, "factors": {"code": {"type": "categorical"}}})
    with pytest.raises(DataError, match="code has 60 levels, and the limit is 50"):
        data_prep(Job(workspace, config, "codes"))
    assert not workspace.table("snapshot_v1").path.exists()


def test_a_view_is_read_once_and_recorded_with_no_version(spark, tmp_path):
    """Its exposure differs at each reading, so only one reading can give a snapshot that reconciles."""
    for schema in ("viewed", "viewed_rows"):
        spark.sql(f"CREATE SCHEMA {schema} LOCATION '{tmp_path / schema}'")
    spark.sql(
        "CREATE VIEW viewed.book AS SELECT id % 3 AS `zone code`, CAST(id % 7 = 0 AS INT) AS n, "
        "0.5 + unix_micros(current_timestamp()) % 99991 / 2e5 AS years FROM range(0, 100, 1, 1)"
    )
    config = load_config(
        {
            "columns": {"exposure": "years", "claim_count": "n"},
            "factors": {"zone code": {"type": "categorical"}},
        }
    )
    workspace = Workspace(spark, "viewed", tmp_path, progress=lambda step: None)
    run = data_prep(Job(workspace, config, "viewed", "viewed.book"))
    assert all_runs(workspace)[0].source_version is None and "read once" in run.lineage["source_version"]
    kept = snapshot(workspace, run).collect(lambda rows: rows)["_exposure"].sum()
    assert run.reconciled.filter(step="source")["exposure"].item() == pytest.approx(kept, rel=1e-12)
    assert not spark.catalog.tableExists("viewed_rows.snapshot_v1_policies")


@pytest.mark.parametrize("refused", ["version", "read"])
def test_a_table_that_refuses_time_travel_has_no_version(sources, copy_of, monkeypatch, refused):
    """Only Unity Catalog has row filters, so its error is stood in for."""
    monkeypatch.setenv("RATESMITH_TABLES", "spark")
    awkward = copy_of(sources)

    def raising(text):
        def refuse(*arguments):
            raise PySparkException(text)

        monkeypatch.setattr(Table, refused, refuse)

    policies = "ROW_LEVEL_SECURITY_COLUMN_MASK", "ROW_LEVEL_SECURITY", "COLUMN_MASKS"
    by_policy = [f"{policy}_FEATURE_NOT_SUPPORTED.TIME_TRAVEL" for policy in policies]
    for refusal in (*by_policy, "FGAC_TIME_TRAVEL_NOT_SUPPORTED"):
        raising(f"[{refusal}]")
        assert pinned_sources(awkward, "pricing.motor.policies", None)["source_version"] is None
    raising("The cluster is shutting down")
    with pytest.raises(PySparkException, match="shutting down"):
        pinned_sources(awkward, "pricing.motor.policies", None)


def test_a_missing_source_table_is_named(awkward):
    with pytest.raises(DataError, match=r"no table pricing\.motor\.absent"):
        data_prep(Job(awkward, load_config(SETTINGS), "absent", "pricing.motor.absent"))


@pytest.mark.usefixtures("route")
def test_two_runs_that_saw_the_same_newest_version_get_different_ones(spark, tmp_path, configured, stored):
    workspace = local_workspace(spark, tmp_path)
    sources = {"source_table": SOURCE_TABLE, "source_version": 0}
    seen = all_runs(workspace)
    for run_id in ("one", "other"):
        start_run(Job(workspace, configured(projection="none"), run_id), seen, sources)
    assert sorted(stored(workspace, "runs").select("model_version", "run_id").rows()) == [
        (1, "one"),
        (2, "other"),
    ]


def test_names_are_checked_before_any_work(tmp_path, configured):
    workspace = local_workspace(None, tmp_path)
    with pytest.raises(ConfigError, match="run id"):
        Job(workspace, configured(), "1' OR '1")
    with pytest.raises(ConfigError, match="cannot name a table"):
        Job(workspace, configured(), "1", "a.b; DROP TABLE c")
    names = {workspace.model_name(name, "glm") for name in ("../a b", "../a_b", "___a_b")}
    assert len(names) == 3
    assert all(name.replace(".", "", 2).isidentifier() for name in names)


def test_spark_nets_combines_places_and_cuts_as_one_machine_does(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("ratesmith.data.book.rows.BATCH_ROWS", 1500)  # so that there are several buckets
    number, start = pl.int_range(pl.len()), pl.col("start")
    terms = pl.select(n=pl.int_range(300)).select(
        id=(number // 3).cast(str).str.zfill(4),
        start=pl.date(2020 + number % 3, 7, 1),
        zone=number % 4,
        years=pl.lit(1.0),
    )
    terms = terms.with_columns(end=start.dt.offset_by("1y") - timedelta(1))
    changed = terms.gather_every(5).with_columns(start=start.dt.offset_by("6mo"), years=0.5)
    policies = pl.concat([terms, changed.with_columns(years=-0.5), changed.with_columns(pl.col("zone") + 4)])
    claims = terms.select("id", ref=number, loss=start + pl.duration(days=number), cover=number % 2)
    claims = pl.concat([claims.with_columns(paid=paid) for paid in (10.0, 30.0)])
    claims = claims.with_columns(pl.col("id").replace("0007", "7"))
    listed = {"claim_id": "ref", "rows": "transactions", "loss_date": "loss", "keep": {"cover": 0}}
    columns = {
        "policy_id": "id",
        "start_date": "start",
        "end_date": "end",
        "exposure": "years",
        "incurred": "paid",
    }
    data = {"period_length": "quarter", "claims": listed}
    config = load_config({"columns": columns, "factors": {"zone": {"type": "categorical"}}, "data": data})
    workspace = local_workspace(spark, tmp_path, lambda step: None)
    for name, rows in (("policies", policies), ("claims", claims)):
        workspace.table(name).overwrite(spark.createDataFrame(rows.to_arrow()).repartition(3), "a test")
    run = data_prep(Job(workspace, config, "terms", "pricing.motor.policies", "pricing.motor.claims"))
    found, expected = (
        quickest_book(workspace, run).collect(lambda rows: rows),
        prepare_book(policies, config, claims),
    )
    assert found.select("_exposure", "_claims", "_incurred").sum().row(0) == pytest.approx(
        (300, 149, 149 * 40)
    )
    assert_frame_equal(found.sort("_key", "_period"), expected.rows.sort("_key", "_period"))
    assert_frame_equal(run.reconciled.select(expected.reconciliation.columns), expected.reconciliation)
    assert (
        "'#' (a policy has '000#')" in expected.reconciliation.filter(step="claims with no policy")["rule"][0]
    )
