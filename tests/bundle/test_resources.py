"""The resources, against the typed models that Databricks generates from its CLI's schema."""

import re
import tomllib
from collections import defaultdict

import pytest
import yaml
from bundle.access import PLACES, manuals_table
from databricks.bundles.experiments import MlflowExperiment
from databricks.bundles.jobs import Job
from databricks.bundles.registered_models import RegisteredModel
from databricks.bundles.schemas import Schema
from databricks.bundles.volumes import Volume

from ratesmith.config import load_config
from ratesmith.store.workspace import REGISTERED, SOURCE_TABLE, row_volume_of

MODELS = {
    "jobs": Job,
    "schemas": Schema,
    "volumes": Volume,
    "experiments": MlflowExperiment,
    "registered_models": RegisteredModel,
}
PROD = {"service_principal": "1234-abcd", "notify": "pricing@example.com"}


@pytest.fixture(params=["dev", "staging", "prod"])
def target(request, bundle):
    return bundle(request.param, **({} if request.param == "dev" else PROD))


def parameters(job):
    return {parameter["name"]: parameter["default"] for parameter in job["parameters"]}


def test_databricks_knows_every_field_and_value(target):
    assert set(target["resources"]) == set(MODELS)
    for kind, resources in target["resources"].items():
        for resource in resources.values():
            assert MODELS[kind].from_dict(resource).as_dict() == resource


def test_the_models_would_catch_a_slip(bundle):
    job = bundle("dev")["resources"]["jobs"]["monthly"]
    job["tasks"][1]["depends"] = []
    with pytest.raises(ValueError, match="depends"):
        Job.from_dict(job)


def test_the_monthly_job_is_three_dependent_tasks_at_six_on_the_15th(target):
    job = target["resources"]["jobs"]["monthly"]
    assert {
        task["task_key"]: [d["task_key"] for d in task.get("depends_on", [])] for task in job["tasks"]
    } == {
        "data_prep": [],
        "train_and_extract": ["data_prep"],
        "export": ["train_and_extract"],
    }
    assert job["schedule"] == {"quartz_cron_expression": "0 0 6 15 * ?", "timezone_id": "Europe/London"}
    told = [target["var"]["notify"]]
    assert job["email_notifications"] == dict.fromkeys(
        ["on_failure", "on_success", "on_duration_warning_threshold_exceeded"], told
    )
    assert parameters(job)["source_table"] == SOURCE_TABLE.replace("pricing", target["var"]["catalog"])
    assert load_config(parameters(job)["config"]).name == "motor"


def test_the_refresh_is_weekly_and_an_approval_never_runs_by_itself(target):
    jobs = target["resources"]["jobs"]
    assert jobs["refresh"]["schedule"]["quartz_cron_expression"] == "0 0 6 ? * MON"
    assert {key for key, job in jobs.items() if "schedule" in job} == {"monthly", "refresh"}
    assert [parameters(jobs["approve"])[name] for name in ("version", "approved_by", "reason")] == [""] * 3


def test_every_task_is_a_notebook_on_serverless_with_the_wheel(target, checkout):
    used = set()
    for job in target["resources"]["jobs"].values():
        assert job["max_concurrent_runs"] == 1
        environments = {each["environment_key"]: each["spec"] for each in job["environments"]}
        for task in job["tasks"]:
            assert environments[task["environment_key"]]["dependencies"] == [
                "-r ../resources/requirements.txt",
                "../dist/*.whl",
            ]
            assert task["disable_auto_optimization"] and "libraries" not in task
            assert set(task["notebook_task"]) == {"notebook_path"}
            used.add((checkout / "resources" / task["notebook_task"]["notebook_path"]).resolve())
    assert used == set((checkout / "notebooks").glob("*.py"))
    assert all(file.read_text().startswith("# Databricks notebook source\n") for file in used)
    assert target["artifacts"]["ratesmith"]["dynamic_version"]


def test_the_jobs_pins_are_the_tested_versions_and_leave_the_platforms_packages_alone(checkout):
    def lines(name):
        return {line.lower() for line in (checkout / name).read_text().splitlines() if line[0] != "#"}

    pins = lines("resources/requirements.txt")
    assert pins <= lines("constraints.txt")
    pinned, shipped = (
        {line.split("==")[0] for line in each} for each in (pins, lines(".ci/databricks-5.txt"))
    )
    needed = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]["dependencies"]
    assert not pinned & shipped and {line.split(">=")[0] for line in needed} <= pinned | shipped


def test_an_upgrade_keeps_the_releases_resources(target):
    """A deploy deletes a resource whose key has gone, and remakes one whose name has changed."""
    made = {
        kind: {key: each["name"].split("_")[-1] for key, each in resources.items()}
        for kind, resources in target["resources"].items()
    }
    assert made["registered_models"] == {"frequency": "frequency", "severity": "severity", "glm": "glm"}
    assert (made["schemas"]["results"], made["volumes"]["exports"]) == ("rating", "exports")
    assert set(made["experiments"]) == {"runs"} and set(made["jobs"]) >= {
        "monthly",
        "refresh",
        "approve",
        "audit",
    }


def test_every_development_job_keeps_to_the_renamed_resources(bundle):
    dev = bundle("dev")["resources"]
    schema = "pricing.dev_analyst_motor_rating"
    expected = {
        "schema": schema,
        "export_root": "/Volumes/pricing/dev_analyst_motor_rating/exports",
        "experiment": "/Users/pricing-analyst@example.com/[dev analyst] ratesmith-dev",
    } | {f"{model}_model": f"{schema}.dev_analyst_{model}" for model in REGISTERED}
    for job in dev["jobs"].values():
        assert parameters(job).items() >= expected.items()
    for resource in (dev["volumes"]["exports"], *dev["registered_models"].values()):
        assert f"{resource['catalog_name']}.{resource['schema_name']}" == schema
    assert "{catalog_name}.{schema_name}.{name}".format(**dev["volumes"]["row_files"]) == row_volume_of(
        schema
    )


def test_production_runs_as_its_service_principal_and_cannot_be_destroyed(bundle):
    prod = bundle("prod", **PROD)
    assert prod["run_as"] == {"service_principal_name": "1234-abcd"}
    assert prod["workspace"]["root_path"] == "/Workspace/Users/1234-abcd/.bundle/ratesmith/prod"
    assert prod["bundle"]["deployment"]["fail_on_active_runs"]
    for kind in MODELS.keys() - {"jobs"}:
        assert all(resource["lifecycle"]["prevent_destroy"] for resource in prod["resources"][kind].values())
    assert not SOURCE_TABLE.startswith(parameters(prod["resources"]["jobs"]["monthly"])["schema"] + ".")


@pytest.mark.parametrize("left_out", PROD)
def test_production_has_no_default_identity_or_address(bundle, left_out):
    with pytest.raises(KeyError, match=left_out):
        bundle("prod", **{name: value for name, value in PROD.items() if name != left_out})


def test_every_job_warns_of_a_long_run_before_it_is_stopped(target):
    for job in target["resources"]["jobs"].values():
        (rule,) = job["health"]["rules"]
        assert rule["metric"] == "RUN_DURATION_SECONDS" and rule["value"] < job["timeout_seconds"]
        assert job["email_notifications"]["on_duration_warning_threshold_exceeded"]


def test_staging_shares_no_source_result_or_name_with_prod(bundle):
    staging, prod = (
        parameters(bundle(name, **PROD)["resources"]["jobs"]["monthly"]) for name in ("staging", "prod")
    )
    names = [
        {job["name"] for job in bundle(name, **PROD)["resources"]["jobs"].values()}
        for name in ("staging", "prod")
    ]
    assert not names[0] & names[1] and "ratesmith approve" in names[1]
    written = [
        "source_table",
        "schema",
        "export_root",
        "experiment",
        *(f"{model}_model" for model in REGISTERED),
    ]
    assert all(staging[name] != prod[name] for name in written)


def test_classic_compute_moves_every_task_to_a_cluster(bundle):
    for job in bundle("prod", "classic", node_type="large", workers="2", **PROD)["resources"][
        "jobs"
    ].values():
        assert "environments" not in job
        # No earlier runtime has environment 5's packages, which are the wheel's floors.
        assert int(job["job_clusters"][0]["new_cluster"]["spark_version"].split(".")[0]) >= 18
        assert {task["job_cluster_key"] for task in job["tasks"]} == {
            job["job_clusters"][0]["job_cluster_key"]
        }
        assert all("notebook_task" in task and len(task["libraries"]) == 2 for task in job["tasks"])


def test_the_manual_lists_every_variable(checkout):
    manual = (checkout / "docs/deploying.md").read_text()
    listed = re.findall(r"^\| `(\w+)`", manual.split("\n## Variables")[1].split("\n## ")[0], re.MULTILINE)
    files = [checkout / "targets.yml", *checkout.glob("compute/*.yml")]
    assert set(listed) == {name for file in files for name in yaml.safe_load(file.read_text())["variables"]}


def test_each_job_that_leaves_work_half_done_can_be_repaired(target):
    jobs = target["resources"]["jobs"]
    assert all(len(jobs[key]["tasks"]) > 1 for key in ("monthly", "amend", "refresh"))


def may_read(resources, place, group):
    """By Unity Catalog's rules, in which a schema's grants pass to all that is in it."""
    kind, _, key = place.partition(".")
    found = []
    for each in [resources[kind][key]] if key else resources[kind].values():
        if kind in ("jobs", "experiments"):
            found.append(any(given["group_name"] == group for given in each["permissions"]))
            continue
        (schema,) = (
            s for s in resources["schemas"].values() if s["name"] == each.get("schema_name", each["name"])
        )
        grants = [*schema["grants"], *each.get("grants", [])]
        held = {
            privilege for given in grants if given["principal"] == group for privilege in given["privileges"]
        }
        needed = {"schemas": "SELECT", "volumes": "READ_VOLUME", "registered_models": "EXECUTE"}[kind]
        found.append("ALL_PRIVILEGES" in held or {"USE_SCHEMA", needed} <= held)
    return any(found)


@pytest.mark.parametrize("name", ["staging", "prod"])
def test_the_grants_are_those_of_the_manuals_table(bundle, checkout, name):
    target, table = bundle(name, **PROD), manuals_table(checkout)
    resources, groups = (
        target["resources"],
        [target["var"][role] for role in ("operators", "approvers", "readers")],
    )
    assert (
        set(table)
        == set(PLACES.values())
        >= {f"{k}.{key}" for k in ("schemas", "volumes") for key in resources[k]}
    )
    for place, (has_rows, *readable) in table.items():
        assert [may_read(resources, place, group) for group in groups] == readable
        assert readable == [True, not has_rows, not has_rows]


@pytest.mark.parametrize("name", ["staging", "prod"])
def test_the_set_up_grants_what_a_target_uses_and_no_table_that_it_does_not(bundle, checkout, name):
    var, granted = bundle(name, **PROD)["var"], defaultdict(set)
    manual = (checkout / "docs/deploying.md").read_text()
    for privileges, on, to in re.findall(r"^GRANT (.+) ON \w+ (\S+) TO `(.+)`;", manual, re.MULTILINE):
        granted[to] |= {(privilege, on) for privilege in privileges.split(", ")}
    source = var["source_table"]
    assert granted[f"{name.upper()}-APPLICATION-ID"] == {
        ("USE CATALOG", var["catalog"]),
        ("CREATE SCHEMA", var["catalog"]),
        ("USE CATALOG", source.split(".")[0]),
        ("USE SCHEMA", source.rpartition(".")[0]),
        ("SELECT", source),
    }
    for role in ("operators", "approvers", "readers"):
        assert {privilege for privilege, on in granted[var[role]] if on.split(".")[0] == var["catalog"]} == {
            "USE CATALOG"
        }


def test_only_a_release_signs_in(checkout):
    workflow = yaml.safe_load((checkout / ".github/workflows/bundle.yml").read_text())
    jobs = workflow["jobs"]
    assert workflow["permissions"] == {"contents": "read"}
    assert {name for name, job in jobs.items() if "permissions" in job} == {"staging", "prod"}
    assert jobs["staging"]["if"] == "github.event_name == 'release'"
    assert "staging" in jobs["prod"]["needs"] and "if" not in jobs["prod"]
