"""The commands that open the editor, and that fetch a version for it from Databricks."""

from __future__ import annotations

import getpass
import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ratesmith.cli.options import DEMO, Folder, Profile, Version, workspace_in
from ratesmith.cli.progress import timed_progress
from ratesmith.errors import ConfigError, SetupError

if TYPE_CHECKING:
    from ratesmith.config import Config
    from ratesmith.editor.editing import Editor

app = typer.Typer()


def _of_a_version(version: int, workspace: Path, config: Path | None, pack: Path) -> Editor:
    from ratesmith.editor.editing import Editor
    from ratesmith.tasks.fetch import write_editing_pack
    from ratesmith.tasks.local.pipeline import amend_version

    def amend(path: Path, settings: Config) -> str:
        with workspace_in(workspace) as place:
            print(summary := amend_version(place, version, settings, None, None))
        return summary.rpartition("\n\n")[2]

    with workspace_in(workspace, write=False) as place:
        write_editing_pack(place, version, pack)
    return Editor(pack, config or workspace / f"v{version}-edited.yml", amend=amend)


def _of_a_folder(folder: Path, config: Path | None, live: Path | None) -> Editor:
    from ratesmith.editor.editing import Editor
    from ratesmith.store.folder import OF_VERSION, FolderVersion

    version = FolderVersion(folder).manifest.get(OF_VERSION)

    def by_the_job(path: Path, settings: Config) -> str:
        return (
            f"Version {version} is amended by its job. Deploy {path.name} as the bundle's config, and run "
            f"the amend job with the parameters {json.dumps({'version': str(version)})}."
        )

    beside = folder.resolve().with_name(f"{folder.resolve().name}-edited.yml")
    return Editor(folder, config or beside, live, by_the_job if version else None)


@contextmanager
def _alone(lock_file: Path) -> Iterator[None]:
    """Refuse a second editor of one result and config, which would overwrite the first one's unsaved work."""
    from filelock import FileLock, Timeout

    from ratesmith.publish.writing import writing_to

    with writing_to(lock_file):
        try:  # any user may take over the file that a killed editor left
            held = FileLock(lock_file, mode=0o666).acquire(blocking=False)
        except Timeout:
            raise SetupError(
                "Another editor has this result and config open. Use its page, or stop it."
            ) from None
    with held:
        try:
            yield
        finally:
            with suppress(OSError):
                lock_file.unlink()


@app.command()
def edit(
    result: Annotated[str, Argument(metavar="RESULT", help="The folder of a fit or a fetch, or a version.")],
    config: Annotated[
        Path | None, Option(metavar="FILE", help="The config to save edits in. [default: RESULT-edited.yml]")
    ] = None,
    live: Annotated[
        Path | None, Option(metavar="DIR", help="For a fit's folder: the approved result.")
    ] = None,
    workspace: Folder = DEMO,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="[default: any that is free]", show_default=False)
    ] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Move relativities and the premium in a browser, see who pays, and save the edits as overrides."""
    if not find_spec("flask"):
        raise SetupError("The editor needs Flask. Install it with: pip install 'ratesmith[editor]'")
    import webbrowser

    from ratesmith.editor.server import listen
    from ratesmith.store.runs import version_number

    version, author = version_number(result), ""
    if version is not None and live:
        raise ConfigError("--live: not for a version, whose workspace knows what is live. Leave it out.")
    with suppress(OSError, KeyError):
        author = getpass.getuser()
    with ExitStack() as stack:
        if version is None:
            editor = _of_a_folder(Path(result), config, live)
        else:
            pack = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            editor = _of_a_version(version, workspace, config, pack)
        stack.enter_context(_alone(editor.lock_file))
        server, address = listen(editor, port, author)
        print(
            f"The editor is at {address}\nEdits are saved in {editor.file.path}. Press Ctrl+C to stop.",
            flush=True,
        )
        if not no_browser:
            webbrowser.open(address)
        server.serve_forever()


@app.command()
def fetch(
    version: Version,
    out: Annotated[Path, Option(metavar="DIR", help="A new folder, to give to `ratesmith edit`.")],
    profile: Profile = None,
    job: Annotated[str, Option(metavar="NAME", help="The bundle's fetch job.")] = "ratesmith fetch",
) -> None:
    """Bring what the editor needs of a version from Databricks."""
    from ratesmith.lakehouse.jobs import file_from_job
    from ratesmith.store.folder import unpack

    if out.exists():
        raise ConfigError(f"{out} is there already, and was left as it is. Give --out a new folder.")
    timed_progress()(f"Running the job {job}")
    unpack(file_from_job(profile, job, {"version": str(version)}), out)
    print(
        f"Version {version} is in {out}, with its policies' rows. "
        f"Next: ratesmith edit {out} --config YOUR.yml"
    )
