"""Checks before a first run. They only read, and each fault comes with its remedy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from ratesmith.config import Config
from ratesmith.config.section import nearest
from ratesmith.errors import RatesmithError, SetupError
from ratesmith.lakehouse.jars import delta_jars, find_java, require_local_extra
from ratesmith.lakehouse.names import quoted
from ratesmith.lakehouse.signin import signed_in

if TYPE_CHECKING:
    from databricks.sdk import WorkspaceClient

_DEPLOY = "Run `databricks bundle deploy`, then take its name from `databricks bundle summary`."


@dataclass(frozen=True)
class Finding:
    subject: str
    usable: bool
    detail: str


def examine_machine() -> Iterator[Finding]:
    """Check what `ratesmith run` needs on this machine. Jars that are not yet in the cache are fetched."""
    yield (packages := _finding("packages", _packages))
    yield _finding("java", lambda: str(find_java()))
    if packages.usable:
        yield _finding("jars", lambda: str(delta_jars()[0].parent))


def examine_workspace(
    config: Config,
    tables: Sequence[str],
    schema: str,
    volume: str,
    row_volume: str,
    experiment: str,
    profile: str | None,
) -> Iterator[Finding]:
    """Check that the signed-in user could run the job. `tables` are the policies', then any claims'."""
    try:
        client, user = signed_in(profile)
    except SetupError as error:
        yield Finding("workspace", False, str(error))
        return
    yield Finding("workspace", True, f"{client.config.host} as {user.user_name}")
    catalog = _Catalog(client, str(user.user_name), tuple(str(group.display) for group in user.groups or ()))
    columns: dict[str, list[str]] = {}
    for subject, table in zip(("source table", "claims table"), tables, strict=False):
        yield _finding(subject, partial(catalog.table, table, columns))
    if all(table in columns for table in tables):
        yield _finding("columns", lambda: _columns(config, *(columns[table] for table in tables)))
    yield _finding("schema", lambda: catalog.schema(schema, ["CREATE_TABLE", "CREATE_MODEL"], _DEPLOY))
    yield _finding("volume", lambda: catalog.volume(volume))
    row_schema = row_volume.rpartition(".")[0]
    yield _finding("row schema", lambda: catalog.schema(row_schema, ["CREATE_TABLE"], _DEPLOY))
    yield _finding("row volume", lambda: catalog.volume(row_volume))
    yield _finding("experiment", lambda: _experiment(client, experiment))


def _finding(subject: str, check: Callable[[], str]) -> Finding:
    """Run one check. It returns a detail to show if all is well, and raises if not."""
    try:
        return Finding(subject, True, check())
    except RatesmithError as error:
        return Finding(subject, False, str(error))
    except OSError as error:  # the SDK's errors, and those of the network
        return Finding(subject, False, f"It could not be checked: {error}\nMend that, and try again.")


def _packages() -> str:
    require_local_extra()
    return "pyspark, delta-spark and mlflow are installed"


def _columns(config: Config, of_policies: list[str], of_claims: list[str] | None = None) -> str:
    from ratesmith.data.prepare.steps import Preparation  # which a check of the machine does without

    if absent := Preparation.of(config, of_policies, of_claims).absent:
        raise SetupError("\n".join([*absent, "Correct the names in the config, or add the columns."]))
    return "every column that the config names is there"


def _experiment(client: WorkspaceClient, name: str) -> str:
    from databricks.sdk.errors import NotFound, PermissionDenied

    try:
        experiment = client.experiments.get_by_name(name).experiment
    except NotFound:
        experiment = None
    except PermissionDenied:
        raise SetupError(f"You may not see {name}.\nAsk its owner for CAN EDIT on the experiment.") from None
    if experiment is None:
        raise SetupError(f"There is no experiment {name}.\n{_DEPLOY}")
    if experiment.lifecycle_stage == "deleted":
        raise SetupError(
            f"{name} is deleted.\nRun: databricks experiments restore-experiment {experiment.experiment_id}"
        )
    return name


@dataclass(frozen=True)
class _Catalog:
    """Unity Catalog, as one user sees it."""

    client: WorkspaceClient
    user: str
    groups: tuple[str, ...]

    def schema(self, name: str, needs: Sequence[str], remedy: str) -> str:
        catalog = name.partition(".")[0]
        self._usable("catalog", catalog, self.client.catalogs.get, ["USE_CATALOG"], lambda: "Check its name.")
        self._usable("schema", name, self.client.schemas.get, ["USE_SCHEMA", *needs], lambda: remedy)
        return name

    def volume(self, name: str) -> str:
        self._usable(
            "volume", name, self.client.volumes.read, ["READ_VOLUME", "WRITE_VOLUME"], lambda: _DEPLOY
        )
        return name

    def table(self, name: str, columns: dict[str, list[str]]) -> str:
        """Check a source table, and note its columns in `columns`."""
        catalog, schema, short = name.split(".")
        self.schema(f"{catalog}.{schema}", [], "Check the table's name.")

        def suggest() -> str:
            others = [str(table.name) for table in self.client.tables.list(catalog, schema, max_results=0)]
            return nearest(short, others) if others else "Its schema has no tables: load the book first."

        table = self._usable("table", name, self.client.tables.get, ["SELECT"], suggest).as_dict()
        columns[name] = [column["name"] for column in table.get("columns", [])]
        is_filtered = "row_filter" in table or any("mask" in column for column in table.get("columns", []))
        if is_filtered or "VIEW" in table.get("table_type", "") or table.get("data_source_format") != "DELTA":
            why = "has a row filter or a column mask" if is_filtered else "is not a Delta table"
            return (
                f"{name} {why}, so a run reads it once and records no version.\n"
                "It prices from the rows and values that its own identity may see: check that those are all."
            )
        return name

    def _usable(
        self, kind: str, name: str, get: Callable[[str], Any], needs: Sequence[str], remedy: Callable[[], str]
    ) -> Any:
        """Fetch a Unity Catalog object with `get`, and check that the user has the privileges `needs`."""
        from databricks.sdk.errors import NotFound, PermissionDenied

        try:
            found = get(name)
            # An owner holds every privilege, though none is listed.
            held = set(needs) if found.owner in (self.user, *self.groups) else self._privileges(kind, name)
        except NotFound:
            raise SetupError(f"There is no {kind} {name}.\n{remedy()}") from None
        except PermissionDenied:
            held = set()
        if "ALL_PRIVILEGES" not in held and (lacking := [need for need in needs if need not in held]):
            grant = ", ".join(lacking).replace("_", " ")
            on = ".".join(map(quoted, name.split(".")))
            raise SetupError(
                f"{self.user} lacks {grant} on the {kind} {name}.\n"
                f"Ask its owner to run: GRANT {grant} ON {kind.upper()} {on} TO {quoted(self.user)}"
            )
        return found

    def _privileges(self, kind: str, name: str) -> set[str]:
        held, token = set(), None
        while True:  # the SDK leaves this call's pages to its caller, and a page may be empty
            page = self.client.grants.get_effective(
                kind, name, principal=self.user, max_results=0, page_token=token
            ).as_dict()
            for assignment in page.get("privilege_assignments", []):
                held |= {given.get("privilege") for given in assignment.get("privileges", [])}
            if not (token := page.get("next_page_token")):
                return held
