"""The job dates a projection once, and its snapshot projects as a book in memory does."""

from dataclasses import replace
from datetime import date

import pytest
from projection import MID_YEAR, World

from ratesmith.config import load_config
from ratesmith.data.book.rows import INCURRED, LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.projection.projecting import project
from ratesmith.store.results import quickest_book
from ratesmith.tasks.data_prep import data_prep
from ratesmith.tasks.job import Job, as_begun
from ratesmith.tasks.local.folder import local_workspace


@pytest.mark.usefixtures("on_executors")
def test_a_repair_keeps_the_dates_that_the_run_found_and_spark_projects_alike(spark, tmp_path):
    world, workspace = (
        World(terms=4000, valued_at=MID_YEAR),
        local_workspace(spark, tmp_path, lambda step: None),
    )
    policies, claims = world.extract(0)
    for name, rows in (("policies", policies), ("claims", claims)):
        workspace.table(name).overwrite(spark.createDataFrame(rows.to_arrow()).repartition(2), "a test")
    config = load_config(world.projected(to=None, valued_at=None, months_ahead=18))
    job = Job(workspace, config, "monthly", "pricing.motor.policies", "pricing.motor.claims")
    run = data_prep(job)
    assert run.settings.projection.priced_for == date(2025, 12, 31)
    assert as_begun(job, data_prep(job)).config == run.settings

    earlier = replace(job, run_id="looking-back", as_at=date(2023, 12, 31))
    assert as_begun(job, data_prep(earlier)).config.projection.priced_for == date(2025, 6, 30)

    on_spark = project(quickest_book(workspace, run), run.settings)
    in_memory = project(LocalBook(prepare_book(policies, run.settings, claims).rows), run.settings)
    assert on_spark.projection.to_json() == in_memory.projection.to_json()
    assert on_spark.projection.periods[2024].counts > 1.5
    costs = [each.book.total(lambda rows: {0: rows[INCURRED].sum()})[0] for each in (on_spark, in_memory)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-12)
