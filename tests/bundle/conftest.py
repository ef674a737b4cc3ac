"""The bundle's YAML, resolved for a target by the rules that Databricks documents for its CLI."""

import os
import re
from functools import reduce
from pathlib import Path

import pytest
import yaml
from bundle.stand_in import StandIn

ROOT = Path(__file__).parents[2]
USER = "pricing-analyst@example.com"
REFERENCE = re.compile(r"\$\{([^}]*)\}")


def merged(base, over, key=None):
    if isinstance(base, dict) and isinstance(over, dict):
        return base | {key: merged(base.get(key), value, key) for key, value in over.items()}
    if key == "tasks" and base:
        by_key = ({task["task_key"]: task for task in tasks} for tasks in (base, over))
        return list(merged(*by_key).values())
    return over


def renamed_for_development(resources):
    for kind in ("schemas", "registered_models"):
        for resource in resources[kind].values():
            resource["name"] = f"dev_analyst_{resource['name']}"
    for experiment in resources["experiments"].values():
        folder, _, name = experiment["name"].rpartition("/")
        experiment["name"] = f"{folder}/[dev analyst] {name}"


def resolved(value, tree):
    """Every ${reference} replaced. One that leads nowhere, or to a variable with no value, is a KeyError."""
    if isinstance(value, dict):
        return {key: resolved(item, tree) for key, item in value.items()}
    if isinstance(value, list):
        return [resolved(item, tree) for item in value]
    if isinstance(value, str):
        return REFERENCE.sub(lambda m: resolved(reduce(dict.__getitem__, m[1].split("."), tree), tree), value)
    return value


def load_bundle(target, compute="serverless", **given):
    tree = yaml.safe_load((ROOT / "databricks.yml").read_text())
    for pattern in tree["include"]:  # each overrides what came before
        for file in sorted(ROOT.glob(pattern.replace("serverless", compute))):
            tree = merged(tree, yaml.safe_load(file.read_text()))
    declared, chosen = tree.pop("variables"), tree.pop("targets")[target]
    given = chosen.pop("variables", {}) | given
    assert set(given) <= set(declared)
    known = {
        "var": {name: about["default"] for name, about in declared.items() if "default" in about} | given,
        "bundle": {"target": target, "git": {"commit": "0123abc"}},
        "workspace": {"current_user": {"userName": USER}, "file_path": str(ROOT)},
    }
    tree = merged(merged(tree, chosen), known)
    if tree["mode"] == "development":
        renamed_for_development(tree["resources"])
    return resolved(tree, tree)


@pytest.fixture(scope="session")
def bundle():
    return load_bundle


@pytest.fixture(scope="session")
def checkout():
    return ROOT


@pytest.fixture
def jobs_api(serve, tmp_path, monkeypatch):
    """A workspace for the SDK to ask."""
    workspace = StandIn("chair@example.com")
    for name in [name for name in os.environ if name.startswith("DATABRICKS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("DATABRICKS_CONFIG_FILE", str(tmp_path / "profiles"))
    monkeypatch.setenv("DATABRICKS_HOST", serve(workspace.answer))
    monkeypatch.setenv("DATABRICKS_TOKEN", "dummy")
    return workspace
