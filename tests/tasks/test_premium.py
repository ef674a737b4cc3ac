"""A premium is added by amendment, edited, approved, served, scored, monitored and audited."""

from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.cli.editing import _of_a_version
from ratesmith.errors import ConfigError, GateError
from ratesmith.lakehouse.book import SparkBook
from ratesmith.store.approval import approve
from ratesmith.store.results import replace_result
from ratesmith.store.runs import all_runs
from ratesmith.store.workspace import SOURCE_TABLE
from ratesmith.study import finish_and_review
from ratesmith.tasks.amend import amend
from ratesmith.tasks.audit import audit
from ratesmith.tasks.job import Job
from ratesmith.tasks.refresh import refresh, refresh_text
from ratesmith.tasks.score import score_table
from ratesmith.tasks.store import read_result

PREMIUM = {
    "fixed_expense": 30,
    "variable_expense": 0.2,
    "charged": "pays",
    "selected_change": 0.04,
    "renewal": {"cap": 0.5},
    "accept_rates": "They are made up",
}


def test_a_premium_from_its_amendment_to_its_audit(
    spark, workspace, configured, policies, on_executors, monkeypatch, tmp_path
):
    derived = configured().model_dump(by_alias=True)["derived"] | {
        "pays": {"from": "vehicle_group", "scale": 10, "clip": [300, 400]}
    }
    passes, each_partition, set_premium = [], SparkBook.each_partition, finish_and_review.set_premium

    def counted(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(
                SparkBook, "each_partition", lambda *given: passes.append(1) or each_partition(*given)
            )
            return set_premium(*arguments)

    monkeypatch.setattr(finish_and_review, "set_premium", counted)
    amend(Job(workspace, configured(premium=PREMIUM, derived=derived), "premium"), 1)
    assert len(passes) == 3
    monkeypatch.setattr("ratesmith.lakehouse.book.SMALL_BOOK_BATCHES", 2)

    editor = _of_a_version(2, workspace.folder, tmp_path / "edited.yml", tmp_path / "pack")
    editor.use("step", "pure_premium", "area_band", [5], -0.2)
    editor.sign(0, "Minute 5", "pricing")
    editor.save()
    assert "Version 3 is exported" in editor.amend("")
    with pytest.raises(ConfigError, match="only what the editor needs"):
        ratesmith.amend(tmp_path / "pack", tmp_path / "edited.yml", out=tmp_path / "out")
    today = policies.filter(accident_year=2024)
    rated = ratesmith.score(workspace.export_folder(3), today).drop("refer")
    np.testing.assert_allclose(np.sort(rated["renewal_premium"]), np.sort(editor.outcome.paid), rtol=1e-9)
    pays = (today["vehicle_group"] * 10).clip(300, 400)
    assert today["exposure_years"].dot(rated["premium"]) == pytest.approx(
        1.04 * today["exposure_years"].dot(pays)
    )

    approve(workspace, 3, "pricing-committee", "As edited")
    run = all_runs(workspace)[-1]
    with workspace.tracking() as tracker:
        model = tracker.load(*run.models["tariff"])
    np.testing.assert_allclose(model.predict(today.to_pandas())[rated.columns], rated, rtol=1e-12)
    assert model.predict(today.head(1).drop("vehicle_group").to_pandas())["renewal_premium"].isna().all()

    assert f"priced {policies.height:,} rows" in score_table(workspace, SOURCE_TABLE, "book", "scoring")
    priced = pl.from_arrow(workspace.table("priced_book").read().toArrow())
    priced = priced.join(
        workspace.source(SOURCE_TABLE).fetch(policies.schema), on=["policy_id", "accident_year"]
    )
    assert priced.height == policies.height
    np.testing.assert_allclose(
        priced.select(rated.columns),
        ratesmith.score(workspace.export_folder(3), priced.select(policies.columns)).drop("refer"),
    )
    query = (workspace.export_folder(3) / "sql/spark.sql").read_text()
    spark.createDataFrame(
        today.with_columns(pays=pays, convicted=(pl.col("conviction_points") > 0).cast(int)).to_arrow()
    ).createOrReplaceTempView("policies")
    assert spark.sql(query).agg({"renewal_premium": "sum"}).first()[0] == pytest.approx(
        rated["renewal_premium"].sum()
    )

    (done,) = refresh(workspace, "watch")
    ratio, plan = (
        today["incurred"].sum() / today["exposure_years"].dot(pays),
        read_result(workspace, "indication")["selected_loss_ratio"][0],
    )
    assert all(f"{figure:.1%}" in refresh_text(workspace, done) for figure in (ratio, plan))

    assert "selected change is +4.0%" in audit(workspace, datetime.now(UTC), verify=True)
    replace_result(workspace, run, "premium", read_result(workspace, "premium").with_columns(fee=1.0))
    with pytest.raises(GateError, match="premium table's formula"):
        audit(workspace, datetime.now(UTC), verify=True)
