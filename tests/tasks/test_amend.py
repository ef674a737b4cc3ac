"""An amendment is a version like any other, made with no training."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from ratesmith.errors import ConfigError, SetupError
from ratesmith.store.approval import approve
from ratesmith.store.runs import all_runs, limiting_run
from ratesmith.tasks import train_and_extract
from ratesmith.tasks.amend import amend
from ratesmith.tasks.audit import audit, history, verification_faults
from ratesmith.tasks.job import Job

AGREED = {"factor": "area_band", "level": "F", "fix": 1.25, "reason": "Minute 4", "author": "pricing"}
AGREED |= {"model": "frequency"}


def test_it_survives_a_crash_goes_live_and_is_verified_without_its_parents_snapshot(
    workspace, configured, stored, monkeypatch
):
    (parent,) = all_runs(workspace)
    job = Job(workspace, configured(tariff={"overrides": [AGREED]}, job={"keep_snapshots": 1}), "amended")
    with pytest.raises(ConfigError, match=r"(?s)in seed, which.*restore `seed: \d+`"):
        amend(replace(job, config=configured(seed=1)), 1)
    with pytest.raises(ConfigError, match="not an amendment"):
        amend(replace(job, run_id=parent.run_id), 1)

    (pack := workspace.rows_folder(1) / "editing.zip").touch()

    def killed(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(train_and_extract, "run_study", None)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(train_and_extract, "limiting_run", killed)
        amend(job, 1)
    run = amend(job, 1)
    assert (run.model_version, run.parent_version, run.status, run.trained) == (
        2,
        1,
        "exported",
        parent.trained,
    )
    cells = stored(workspace, "tariff").filter(model="frequency", factor="area_band", level="F")
    assert cells.sort("model_version")["relativity"].eq(1.25).to_list() == [False, True]
    folder = workspace.export_folder(2)
    assert '"parent_version": "1"' in (folder / "manifest.json").read_text()
    assert "Amended from version 1" in (folder / "report.html").read_text()

    assert not workspace.table("snapshot_v1").exists()
    assert [path.name for path in pack.parent.iterdir()] == ["shap_state"]  # which is the amendment's too
    approve(workspace, 2, "pricing-committee", "As amended")
    with workspace.tracking() as tracker:
        live = {model: tracker.alias(name, "production") for model, (name, _) in run.models.items()}
        tariff = tracker.load(*run.models["tariff"])
    assert live == {"frequency": 1, "severity": 1, "glm": 1, "tariff": 2}
    quotes = {"area_band": ["A", "F"], "driver_age": [30, 30], "conviction_points": [0, 0]}
    base, fixed = tariff.predict(quotes)["frequency"]
    assert fixed / base == pytest.approx(1.25)
    assert history(workspace)["is_live", "parent_version"].rows() == [(False, None), (True, 1)]
    said = audit(workspace, datetime.now(UTC), verify=True)
    assert "parent version    1" in said and "Verified" in said and "Warning" not in said


@pytest.mark.parametrize(("live", "limiting"), [(None, None), (1, 1), (2, 1), (3, 1), (4, 4)])
def test_before_format_4_a_limit_is_never_measured_from_the_parent_or_its_amendments(live, limiting):
    listed = [(1, "march", None), (2, "april", 1), (3, "april", 2), (4, "may", 3)]
    runs = [
        SimpleNamespace(model_version=v, trained=models, live_version=was, format_version=3)
        for v, models, was in listed
    ]
    assert limiting_run(runs, runs[1], live and runs[live - 1]) is (limiting and runs[limiting - 1])


def test_someone_who_may_not_read_the_rows_can_approve_and_is_told_why_they_cannot_amend(
    workspace, configured, monkeypatch
):
    monkeypatch.setattr(
        "os.access", lambda path, *arguments, **options: bool(Path(path).stat().st_mode & 0o004)
    )
    (workspace.table("snapshot_v1").path / "_delta_log").rename(workspace.folder / "unseen")
    assert approve(workspace, 1, "pricing-committee", "Minute 4").approved_at
    with pytest.raises(SetupError, match="rows holds policies' rows, and you may not read it"):
        amend(Job(workspace, configured(), "amended"), 1)
    assert "snapshot_v1 holds policies' rows" in verification_faults(workspace, all_runs(workspace)[0])[0]
