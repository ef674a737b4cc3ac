"""The real Databricks CLI, on a copy of the bundle, against a stand-in workspace on loopback."""

import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from zipfile import ZipFile

import pytest
from bundle.stand_in import StandIn

from ratesmith.store.workspace import row_schema_of, row_volume_of

CLI = shutil.which("databricks")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CLI, reason="there is no `databricks` on the PATH")]

PRINCIPAL = "00000000-0000-4000-8000-000000001234"
PROD = ["-t", "prod", "--var", f"service_principal={PRINCIPAL}", "--var", "notify=pricing@example.com"]
SHIPPED = "*.yml pyproject.toml README.md .gitignore compute conf dashboard notebooks resources src"


def copy_bundle(checkout, folder):
    folder.mkdir(exist_ok=True)
    for path in (path for name in SHIPPED.split() for path in checkout.glob(name)):
        (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)


def deployment(serve, folder, user, fills_in_hosts=True):
    """A new workspace, and `bundle(...)`, which runs the CLI in `folder` as `user` and gives what it said."""
    workspace = StandIn(user)
    host = serve(workspace.answer)
    if fills_in_hosts:
        targets = folder / "targets.yml"
        targets.write_text(re.sub("https://FILL IN.*", host, targets.read_text()))
    # Nothing is inherited, so that the CLI can find no other workspace or login.
    environment = {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.defpath]),
        "HOME": str(folder.parent),
        "DATABRICKS_HOST": host,
        "DATABRICKS_TOKEN": "dummy",
        "DATABRICKS_AUTH_TYPE": "pat",
        "DATABRICKS_RATE_LIMIT": "1000",  # calls a second; at the default, uploading takes most of a minute
        "DATABRICKS_CLI_DISABLE_TELEMETRY": "1",
        "DATABRICKS_CLI_DISABLE_UPDATE_CHECK": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this backwards: it builds with the hatchling that is here
        "PIP_NO_INDEX": "1",
    }

    def databricks(*arguments, succeeds=True, cwd=folder):
        done = subprocess.run(
            [CLI, *arguments],
            cwd=cwd,
            env=environment,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert (done.returncode == 0, workspace.unknown) == (succeeds, []), done.stdout + done.stderr
        return done.stdout + done.stderr

    bundle = partial(databricks, "bundle")
    return SimpleNamespace(workspace=workspace, databricks=databricks, bundle=bundle, host=host)


@pytest.fixture(scope="module")
def deployed(serve, checkout, tmp_path_factory):
    """Each target, deployed from a folder in which a later release has left its wheel."""
    made = {}
    for target, user, arguments in (("dev", "pricing-analyst@example.com", []), ("prod", PRINCIPAL, PROD)):
        folder = tmp_path_factory.mktemp(target) / "checkout"
        copy_bundle(checkout, folder)
        (folder / "dist").mkdir()
        (folder / "dist/ratesmith-99.0-py3-none-any.whl").write_text("a later release")
        made[target] = deployment(serve, folder, user)
        made[target].validated = made[target].bundle("validate", "--strict", *arguments)
        made[target].bundle("deploy", *arguments)
    return made


@pytest.fixture(params=["dev", "prod"])
def target(request, deployed):
    return deployed[request.param]


def test_validation_has_nothing_to_say(target):
    assert "Validation OK" in target.validated and "Recommendation" not in target.validated


def test_each_job_gets_this_wheel_its_pins_and_what_was_made(target):
    workspace = target.workspace
    assert len(workspace.jobs) == 7
    for job in workspace.jobs.values():
        pins, wheel = job["environments"][0]["spec"]["dependencies"]
        assert b"catboost==" in workspace.files[pins.removeprefix("-r ")]
        assert "ratesmith/tasks/notebook.py" in ZipFile(io.BytesIO(workspace.files[wheel])).namelist()
        assert all(f"{task['notebook_task']['notebook_path']}.py" in workspace.files for task in job["tasks"])
        given = {parameter["name"]: parameter["default"] for parameter in job["parameters"]}
        volume = given["export_root"].removeprefix("/Volumes/").replace("/", ".")
        models = {("models", name) for key, name in given.items() if key.endswith("_model")}
        volumes = {("volumes", volume), ("volumes", row_volume_of(given["schema"]))}
        schemas = {("schemas", given["schema"]), ("schemas", row_schema_of(given["schema"]))}
        assert set(workspace.catalog) == {*schemas, *volumes, *models}
        assert job["tags"]["application"] == "ratesmith" and not job.get("budget_policy_id")
        assert [experiment["name"] for experiment in workspace.experiments.values()] == [given["experiment"]]
        assert "config" not in given or given["config"] in workspace.files


def test_only_prod_runs_by_itself(deployed):
    for target, paused in (("dev", "PAUSED"), ("prod", "UNPAUSED")):
        schedules = [job["schedule"] for job in deployed[target].workspace.jobs.values() if "schedule" in job]
        assert [schedule["pause_status"] for schedule in schedules] == [paused] * 2


def test_in_prod_every_group_sees_every_job_and_only_approvers_approve(deployed):
    workspace, may_run = deployed["prod"].workspace, {}
    for number, job in workspace.jobs.items():
        held = workspace.permissions[f"jobs/{number}"]
        levels = {each["group_name"]: each["permission_level"] for each in held if "group_name" in each}
        assert set(levels) == {"pricing-operators", "pricing-committee", "pricing-readers"}
        may_run[job["name"].split()[1]] = sorted(
            group for group, level in levels.items() if level != "CAN_VIEW"
        )
    operated = ["monthly", "refresh", "amend", "fetch", "score"]
    assert may_run == dict.fromkeys(operated, ["pricing-operators"]) | {  # noqa: RUF024
        "approve": ["pricing-committee"],
        "audit": ["pricing-committee", "pricing-operators"],
    }
    grants = workspace.grants["schema/pricing.motor_rating"]
    assert grants["pricing-readers"] == {"USE_SCHEMA", "SELECT", "READ_VOLUME", "EXECUTE"}
    assert set(workspace.grants) == {"schema/pricing.motor_rating", "schema/pricing.motor_rating_rows"}
    assert set(workspace.grants["schema/pricing.motor_rating_rows"]) == {"pricing-operators"}
    (experiment,) = workspace.experiments
    assert "pricing-readers" in str(workspace.permissions[f"experiments/{experiment}"])


def test_a_second_deploy_remakes_nothing_and_prod_is_not_destroyed(deployed):
    prod = deployed["prod"]
    before = set(prod.workspace.jobs), set(prod.workspace.catalog)
    prod.bundle("deploy", *PROD)
    assert "prevent_destroy" in prod.bundle("destroy", "--auto-approve", *PROD, succeeds=False)
    assert (set(prod.workspace.jobs), set(prod.workspace.catalog)) == before


def test_staging_is_paused_and_takes_a_budget_policy_and_classic_compute_is_one_line(
    serve, checkout, tmp_path
):
    copy_bundle(checkout, folder := tmp_path / "checkout")
    staging, arguments = deployment(serve, folder, PRINCIPAL), ["-t", "staging", *PROD[2:]]
    staging.bundle("deploy", *arguments, "--var", "budget_policy_id=abc")
    jobs = staging.workspace.jobs.values()
    assert {job["budget_policy_id"] for job in jobs} == {"abc"}
    assert {job["schedule"]["pause_status"] for job in jobs if "schedule" in job} == {"PAUSED"}

    settings = folder / "databricks.yml"
    settings.write_text(settings.read_text().replace("- compute/serverless.yml", "- compute/classic.yml"))
    staging.bundle("validate", "--strict", *arguments, "--var", "node_type=large")
    staging.bundle("deploy", *arguments, "--var", "node_type=large")
    for job in jobs:
        assert job["job_clusters"][0]["new_cluster"]["node_type_id"] == "large" and "environments" not in job
        for pins, wheel in (task["libraries"] for task in job["tasks"]):
            assert {pins["requirements"], wheel["whl"]} <= set(staging.workspace.files)


def test_a_target_goes_nowhere_until_it_has_a_host_and_then_nowhere_else(serve, checkout, tmp_path):
    copy_bundle(checkout, folder := tmp_path / "checkout")
    other = deployment(serve, folder, PRINCIPAL, fills_in_hosts=False)
    (tmp_path / ".databrickscfg").write_text(f"[other]\nhost = {other.host}\ntoken = dummy\n")
    for arguments in (PROD, [*PROD, "--profile", "other"], ["-t", "staging", *PROD[2:]]):
        assert "FILL IN" in other.bundle("deploy", *arguments, succeeds=False)
    prod = deployment(serve, folder, PRINCIPAL)
    assert "match" in other.bundle("deploy", *PROD, "--profile", "other", succeeds=False)
    other.bundle("deploy", *PROD)  # DATABRICKS_HOST names the other
    assert len(prod.workspace.jobs) == 7 and not other.workspace.jobs and not other.workspace.files


def test_the_dashboard_is_deployed_only_once_it_is_included(deployed, serve, checkout, tmp_path):
    assert not deployed["prod"].workspace.dashboards
    copy_bundle(checkout, folder := tmp_path / "checkout")
    settings = folder / "databricks.yml"
    settings.write_text(settings.read_text().replace("# - dashboard/", "- dashboard/"))
    prod, arguments = deployment(serve, folder, PRINCIPAL), [*PROD, "--var", "warehouse_id=abc123"]
    for each in (arguments, ["--var", "warehouse_id=abc123"]):
        prod.bundle("validate", "--strict", *each)
    prod.bundle("deploy", *arguments)
    ((number, dashboard),) = prod.workspace.dashboards.items()
    assert (dashboard["dataset_catalog"], dashboard["dataset_schema"]) == ("pricing", "motor_rating")
    assert json.loads(dashboard["serialized_dashboard"])["datasets"]
    assert "pricing-readers" in str(prod.workspace.permissions[f"dashboards/{number}"])
    prod.bundle("deploy", "--var", "warehouse_id=abc123")  # dev, beside it
    assert len(prod.workspace.dashboards) == 2


def test_the_manuals_commands_pass_their_text_whole_and_show_the_result(deployed, checkout):
    manual = (checkout / "docs/deploying.md").read_text().replace("APPLICATION-ID", PRINCIPAL)
    commands = [
        shlex.split(line) for line in re.findall(r"^ *databricks bundle (run .*)", manual, re.MULTILINE)
    ]
    reasons = []
    for command in commands:
        target = deployed["prod" if "prod" in command else "dev"]
        target.workspace.notebook = lambda job, parameters: f"{job['name']} said this"
        said = target.bundle(*command)
        job, given = target.workspace.runs[max(target.workspace.runs)]
        assert f"{job['name']} said this" in said
        assert set(given) <= {parameter["name"] for parameter in job["parameters"]}
        reasons += [given["reason"]] if "reason" in given else []
    assert "Minute 4, as amended" in reasons


def test_the_workflow_upgrades_what_it_has_deployed(deployed, checkout):
    prod, workflow = deployed["prod"], (checkout / ".github/workflows/target.yml").read_text()
    prod.bundle(*shlex.split(re.findall(r"run: databricks bundle (.*)", workflow)[-1], comments=True), *PROD)
    job, _ = prod.workspace.runs[max(prod.workspace.runs)]
    assert job["name"] == "ratesmith refresh" and "upgrade" in {task["task_key"] for task in job["tasks"]}


def test_the_manuals_way_to_approve_in_prod_needs_no_checkout(deployed, checkout, tmp_path):
    prod, manual = deployed["prod"], (checkout / "docs/deploying.md").read_text()
    (number,) = (at for at, job in prod.workspace.jobs.items() if job["name"] == "ratesmith approve")
    listing, start = re.findall(
        r"^ *databricks (jobs .*)", manual.replace("JOB-ID", str(number)), re.MULTILINE
    )
    assert str(number) in prod.databricks(*shlex.split(listing), cwd=tmp_path)
    prod.databricks(*shlex.split(start), cwd=tmp_path)
    job, given = prod.workspace.runs[max(prod.workspace.runs)]
    assert job["name"] == "ratesmith approve" and set(given) == {"version", "approved_by", "reason"}


def test_a_second_product_takes_the_manuals_one_file_and_shares_nothing(serve, checkout, tmp_path):
    copy_bundle(checkout, folder := tmp_path / "checkout")
    manual = (checkout / "docs/deploying.md").read_text()
    ((name, text),) = re.findall(r"```yaml\n# (products/\S+)\n(.*?)```", manual, re.DOTALL)
    (home := (folder / name).parent).mkdir(parents=True)
    (folder / name).write_text(text)
    shutil.copy(folder / "conf/motor.yml", folder / "conf/home.yml")
    prod = deployment(serve, folder, PRINCIPAL)
    for target in ([], ["-t", "staging", *PROD[2:]], PROD):
        assert "Validation OK" in prod.bundle("validate", "--strict", *target, cwd=home)
    for product in (folder, home, folder):
        prod.bundle("deploy", *PROD, cwd=product)

    workspace = prod.workspace
    jobs = {job["name"]: (number, job) for number, job in workspace.jobs.items()}
    assert (len(jobs), len(workspace.catalog), len(workspace.experiments)) == (14, 14, 2)
    motor, house = (jobs[f"{product} monthly"][1] for product in ("ratesmith", "ratesmith-home"))
    assert [job["schedule"]["quartz_cron_expression"] for job in (motor, house)] == [
        "0 0 6 15 * ?",
        "0 0 6 20 * ?",
    ]
    of_motor, of_home = (
        {each["name"]: each.get("default") for each in job["parameters"]} for job in (motor, house)
    )
    assert {name for name in of_home if of_home[name] == of_motor[name] and of_home[name]} == {"run_id"}
    assert of_home["source_table"] == "pricing.home.policies" and of_home["config"].endswith("conf/home.yml")
    pins, wheel = house["environments"][0]["spec"]["dependencies"]
    notebook = f"{house['tasks'][0]['notebook_task']['notebook_path']}.py"
    assert {of_home["config"], pins.removeprefix("-r "), wheel, notebook} <= set(workspace.files)
    held = workspace.permissions[f"jobs/{jobs['ratesmith-home approve'][0]}"]
    assert [each["group_name"] for each in held if each["permission_level"] == "CAN_MANAGE_RUN"] == [
        "home-committee"
    ]
    assert set(workspace.grants["schema/pricing.home_rating_rows"]) == {"home-operators"}
