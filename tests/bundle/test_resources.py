"""The resources, against the typed models that Databricks generates from its CLI's schema."""

import re
import tomllib

import pytest
import yaml
from databricks.bundles.experiments import MlflowExperiment
from databricks.bundles.jobs import Job
from databricks.bundles.registered_models import RegisteredModel
from databricks.bundles.schemas import Schema
from databricks.bundles.volumes import Volume

from ratesmith.config import load_config
from ratesmith.ledger.workspace import REGISTERED, SOURCE_TABLE

MODELS = {
    "jobs": Job,
    "schemas": Schema,
    "volumes": Volume,
    "experiments": MlflowExperiment,
    "registered_models": RegisteredModel,
}
PROD = {"service_principal": "1234-abcd", "notify": "pricing@example.com"}


@pytest.fixture(params=["dev", "prod"])
def target(request, bundle):
    return bundle(request.param, **(PROD if request.param == "prod" else {}))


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
    assert job["email_notifications"] == {"on_failure": told, "on_success": told}
    assert parameters(job)["source_table"] == SOURCE_TABLE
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
                "-r ./requirements.txt",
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
    assert (made["schemas"], made["volumes"]) == ({"results": "rating"}, {"exports": "exports"})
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
    for resource in (*dev["volumes"].values(), *dev["registered_models"].values()):
        assert f"{resource['catalog_name']}.{resource['schema_name']}" == schema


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


def test_the_manual_lists_every_variable_and_a_valid_classic_cluster(bundle, checkout):
    manual = (checkout / "docs/deploying.md").read_text()
    listed = re.findall(r"^\| `(\w+)`", manual.split("\n## Variables")[1].split("\n## ")[0], re.MULTILINE)
    assert set(listed) == set(bundle("dev")["var"])
    classic = yaml.safe_load(re.search(r"```yaml\n(# resources/.*?)```", manual, re.DOTALL)[1])
    assert Job.from_dict(classic).as_dict() == classic
