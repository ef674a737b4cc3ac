"""A version's folder of files: put in place whole, and checked against what `runs` recorded."""

from __future__ import annotations

import shutil
from pathlib import Path

from ratesmith.errors import SetupError
from ratesmith.publish.export.manifest import MANIFEST, checksum, verify_checksums
from ratesmith.store.runs import Run
from ratesmith.store.workspace import Workspace


def export_faults(workspace: Workspace, run: Run) -> list[str]:
    """A message for each of a version's files that has changed since its export.

    `runs` holds the checksum of the manifest, and the manifest holds those of the other files.
    """
    folder = workspace.export_folder(run.model_version)
    if not (folder / MANIFEST).is_file():
        return [f"{folder / MANIFEST} is missing."]
    if checksum(folder / MANIFEST) != run.manifest_sha256:
        return [f"{folder / MANIFEST} has changed since the export."]
    return list(verify_checksums(folder))


def copy_files(source: Path, target: Path) -> None:
    """Copy a folder's files, with the manifest last, because a manifest marks a folder as complete.

    Permissions are not copied, as a Volume does not take them.
    """
    for path in sorted(source.rglob("*"), key=lambda path: path == source / MANIFEST):
        if path.is_file():
            copy = target / path.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)


def put_in_place(built: Path, target: Path, run: Run) -> None:
    """Copy a finished folder to `target`, replacing only what an earlier attempt of this run left there."""
    staging = target.with_name(f".{target.name}.partial")
    if target.exists():
        manifest = target / MANIFEST
        ours = (
            f'"{run.mlflow_run_id}"' in manifest.read_text("utf-8") if manifest.exists() else staging.exists()
        )
        if not ours and any(target.iterdir()):
            raise SetupError(f"{target} holds files that this run did not write. Move them away, and rerun.")
        staging.mkdir(exist_ok=True)  # tells a rerun that a target with no manifest is ours to replace
        manifest.unlink(missing_ok=True)
        shutil.rmtree(target)
    try:
        shutil.rmtree(staging, ignore_errors=True)
        copy_files(built, staging)
        if faults := verify_checksums(staging):
            raise OSError(" ".join(faults))
        try:
            staging.rename(target)
        except OSError:  # a Volume may not rename a folder
            copy_files(staging, target)
    except OSError:
        shutil.rmtree(target, ignore_errors=True)
        shutil.rmtree(staging, ignore_errors=True)
        raise
    shutil.rmtree(staging, ignore_errors=True)
