"""`ratesmith doctor`, with the real SDK against a stand-in workspace on loopback."""

import os
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, unquote, urlsplit

import pytest
from typer.testing import CliRunner

from ratesmith.cli import app
from ratesmith.data.simulated.synthetic import synthetic_book
from ratesmith.errors import ConfigError, SetupError

USER = "pricing-analyst@example.com"
CONFIG = str(Path(__file__).parents[2] / "conf/motor.yml")
ARGUMENTS = ["--config", CONFIG, "--schema", "pricing.rating", "--experiment", "/Shared/ratesmith"]
ME = "/api/2.0/preview/scim/v2/Me"
EXPERIMENT = "/api/2.0/mlflow/experiments/get-by-name"
UC = "/api/2.1/unity-catalog"
SOURCE = f"{UC}/tables/pricing.motor.claims_exposure"
DENIED = 403, {"error_code": "PERMISSION_DENIED", "message": "User is not authorised"}
MISSING = 404, {"error_code": "RESOURCE_DOES_NOT_EXIST", "message": "It does not exist"}


def granted(*privileges):
    return {
        "privilege_assignments": [{"principal": USER, "privileges": [{"privilege": p} for p in privileges]}]
    }


def table(*columns):
    return {"table_type": "MANAGED", "data_source_format": "DELTA", "columns": [{"name": c} for c in columns]}


@pytest.fixture
def workspace(serve, tmp_path, monkeypatch):
    """A workspace in which all is well. A reply is a body, a list of pages, or a status with a body."""
    replies = {
        "/.well-known/databricks-config": {},
        ME: {"userName": USER, "groups": [{"display": "pricing"}]},
        f"{UC}/catalogs/pricing": {"owner": "admins"},
        f"{UC}/effective-permissions/catalog/pricing": granted("USE_CATALOG"),
        f"{UC}/schemas/pricing.motor": {"owner": "pricing"},
        SOURCE: table(*synthetic_book(100).columns),
        f"{UC}/effective-permissions/table/pricing.motor.claims_exposure": granted("ALL_PRIVILEGES"),
        f"{UC}/schemas/pricing.rating": {"owner": "admins"},
        f"{UC}/effective-permissions/schema/pricing.rating": [
            granted("USE_SCHEMA"),
            {},
            granted("CREATE_TABLE", "CREATE_MODEL"),
        ],
        f"{UC}/volumes/pricing.rating.exports": {"owner": USER},
        f"{UC}/schemas/pricing.rating_rows": {"owner": USER},
        f"{UC}/volumes/pricing.rating_rows.files": {"owner": USER},
        EXPERIMENT: {"experiment": {"experiment_id": "7", "lifecycle_stage": "active"}},
    }
    asked = []

    def answer(request):
        asked.append((request.command, request.path, request.headers.get("Authorization")))
        address = urlsplit(request.path)
        reply = replies.get(unquote(address.path), MISSING)
        if isinstance(reply, list):
            page = int(dict(parse_qsl(address.query)).get("page_token", 0))
            reply = reply[page] | ({"next_page_token": str(page + 1)} if page + 1 < len(reply) else {})
        return reply if isinstance(reply, tuple) else (200, reply)

    for name in [name for name in os.environ if name.startswith(("DATABRICKS_", "ARM_", "GOOGLE_"))]:
        monkeypatch.delenv(name)
    url = serve(answer)
    monkeypatch.setenv("DATABRICKS_CONFIG_FILE", str(tmp_path / "profiles"))
    monkeypatch.setenv("DATABRICKS_HOST", url)
    monkeypatch.setenv("DATABRICKS_TOKEN", "dummy-t0ken")
    return SimpleNamespace(url=url, replies=replies, asked=asked, profiles=tmp_path / "profiles")


def doctor(*arguments):
    """The subjects at fault, and all that was printed."""
    result = CliRunner().invoke(app, ["doctor", *arguments])
    faults = [line[7:21].strip() for line in result.output.splitlines() if line.startswith("FAULT")]
    assert isinstance(result.exception, SetupError) if faults else result.exit_code == 0, result.exception
    assert "t0ken" not in result.output
    return faults, result.output


@pytest.mark.slow
def test_a_usable_workspace_passes_and_is_only_read(workspace):
    faults, said = doctor(*ARGUMENTS)
    subjects = [line[7:21].strip() for line in said.splitlines() if line.startswith("ok")]
    assert (faults, subjects) == (
        [],
        [
            "workspace",
            "source table",
            "columns",
            "schema",
            "volume",
            "row schema",
            "row volume",
            "experiment",
        ],
    )
    assert {method for method, _, _ in workspace.asked} == {"GET"}


@pytest.mark.parametrize(
    ("path", "reply", "subjects", "remedy"),
    [
        (ME, (401, {"error_code": "UNAUTHENTICATED", "message": "Expired"}), ["workspace"], "auth login"),
        (ME, (200, b"<html>Sign in to the proxy</html>"), ["workspace"], "auth login"),
        (
            f"{UC}/catalogs/pricing",
            DENIED,
            ["source table", "schema", "row schema"],
            "GRANT USE CATALOG ON CATALOG `pricing`",
        ),
        (SOURCE, DENIED, ["source table"], f"ON TABLE `pricing`.`motor`.`claims_exposure` TO `{USER}`"),
        (SOURCE, table("policy_id", "exposure_yrs"), ["columns"], "Did you mean 'exposure_yrs'?"),
        (f"{UC}/schemas/pricing.rating", MISSING, ["schema"], "bundle deploy"),
        (
            f"{UC}/effective-permissions/schema/pricing.rating",
            granted("USE_SCHEMA"),
            ["schema"],
            "GRANT CREATE TABLE, CREATE MODEL",
        ),
        (f"{UC}/volumes/pricing.rating.exports", MISSING, ["volume"], "bundle deploy"),
        (f"{UC}/volumes/pricing.rating.exports", DENIED, ["volume"], "GRANT READ VOLUME, WRITE VOLUME"),
        (
            f"{UC}/volumes/pricing.rating.exports",
            (500, {"message": "Oops"}),
            ["volume"],
            "could not be checked",
        ),
        (f"{UC}/volumes/pricing.rating_rows.files", MISSING, ["row volume"], "bundle deploy"),
        (EXPERIMENT, MISSING, ["experiment"], "bundle deploy"),
        (EXPERIMENT, DENIED, ["experiment"], "CAN EDIT"),
        (EXPERIMENT, {"experiment": {"lifecycle_stage": "deleted"}}, ["experiment"], "restore-experiment"),
    ],
)
def test_each_fault_is_found_with_its_remedy(workspace, path, reply, subjects, remedy):
    workspace.replies[path] = reply
    faults, said = doctor(*ARGUMENTS)
    assert faults == subjects and remedy in said


@pytest.mark.parametrize(
    ("kind", "column", "why"),
    [
        ({"table_type": "VIEW"}, {}, "is not a Delta table"),
        ({"row_filter": {"function_name": "a.b.own_region", "input_column_names": []}}, {}, "row filter"),
        ({}, {"mask": {"function_name": "a.b.hidden"}}, "column mask"),
    ],
)
def test_a_source_that_cannot_be_pinned_is_usable_and_explained(workspace, kind, column, why):
    assert "no version" not in doctor(*ARGUMENTS)[1]
    workspace.replies[SOURCE] |= kind
    workspace.replies[SOURCE]["columns"][0] |= column
    faults, said = doctor(*ARGUMENTS)
    assert faults == [] and why in said and "records no version" in said


def test_a_misspelt_table_is_matched_on_a_later_page(workspace):
    pages = [["brokers", "quotes"], ["renewals"], ["claims_exposure"]]
    workspace.replies[f"{UC}/tables"] = [{"tables": [{"name": name} for name in page]} for page in pages]
    faults, said = doctor(*ARGUMENTS, "--source-table", "pricing.motor.claim_exposures")
    assert faults == ["source table"] and "Did you mean 'claims_exposure'?" in said


def test_a_claims_table_s_columns_are_checked_too(workspace, tmp_path):
    config = tmp_path / "with claims.yml"
    joined = "data:\n  claims: {keys: {policy_id: policy_id}, amount: paid}\n"
    config.write_text(Path(CONFIG).read_text().replace("data:\n", joined))
    workspace.replies[f"{UC}/tables/pricing.motor.claims"] = table("policy_id", "payd") | {"owner": USER}
    faults, said = doctor(*ARGUMENTS, "--config", str(config), "--claims-table", "pricing.motor.claims")
    assert faults == ["columns"] and "Did you mean 'payd'?" in said


def test_a_profile_is_used_only_when_named_and_never_for_another_host(workspace, monkeypatch):
    login = f"host = {workspace.url}\ntoken = profile-t0ken\n"
    workspace.profiles.write_text(f"[DEFAULT]\n{login}[dev]\n{login}")
    monkeypatch.delenv("DATABRICKS_TOKEN")
    assert "Keep just one" in doctor(*ARGUMENTS, "--profile", "dev")[1]
    monkeypatch.delenv("DATABRICKS_HOST")
    assert "No workspace is named" in doctor(*ARGUMENTS)[1]
    assert "has no prod profile" in doctor(*ARGUMENTS, "--profile", "prod")[1]
    assert workspace.asked == []
    assert doctor(*ARGUMENTS, "--profile", "dev")[0] == []
    assert workspace.asked[-1][2] == "Bearer profile-t0ken"


def test_with_no_login_given_the_sdk_tries_none(workspace, monkeypatch):
    tried = []
    monkeypatch.setattr(
        "databricks.sdk.credentials_provider.DefaultCredentials.__call__", lambda *args: tried.append(args)
    )
    monkeypatch.delenv("DATABRICKS_TOKEN")
    faults, said = doctor(*ARGUMENTS)
    assert (faults, tried) == (["workspace"], []) and "no token" in said


def test_a_service_principal_signs_in_with_its_secret(workspace, monkeypatch):
    monkeypatch.delenv("DATABRICKS_TOKEN")
    monkeypatch.setenv("DATABRICKS_CLIENT_ID", "1234-abcd")
    monkeypatch.setenv("DATABRICKS_CLIENT_SECRET", "dummy")
    endpoints = {name: f"{workspace.url}/{name}" for name in ("authorization_endpoint", "token_endpoint")}
    workspace.replies["/.well-known/databricks-config"] = {"oidc_endpoint": f"{workspace.url}/oidc"}
    workspace.replies["/oidc/.well-known/oauth-authorization-server"] = endpoints
    workspace.replies["/token_endpoint"] = {
        "access_token": "issued",
        "token_type": "Bearer",
        "expires_in": 3600,
    }
    assert "Ready" in doctor(*ARGUMENTS)[1]
    assert workspace.asked[-1][2] == "Bearer issued"


@pytest.mark.parametrize(
    "arguments",
    [["--profile", "dev"], [*ARGUMENTS, "--schema", "rating"], [*ARGUMENTS, "--volume", "a.b.../c"]],
)
def test_incomplete_or_bad_names_are_refused_before_any_request(workspace, arguments):
    assert isinstance(CliRunner().invoke(app, ["doctor", *arguments]).exception, ConfigError)
    assert workspace.asked == []


@pytest.mark.slow
def test_this_machine_passes_and_every_local_fault_is_reported(tmp_path, monkeypatch):
    assert doctor()[0] == []
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    monkeypatch.setenv("RATESMITH_JARS", str(tmp_path))
    faults, said = doctor()
    assert faults == ["java", "jars"] and "Install Java 17" in said and "delta-storage" in said
