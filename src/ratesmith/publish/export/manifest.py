"""manifest.json: what an export holds, where it came from, and a checksum of each file."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import polars as pl

from ratesmith.errors import DataError
from ratesmith.stored import FORMAT_VERSION

MANIFEST = "manifest.json"
FORMAT = "ratesmith-export"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_manifest(folder: Path, contents: Mapping[str, Any]) -> None:
    """Write the manifest, with the SHA-256 of every other file now in the folder."""
    files = sorted(path for path in folder.rglob("*") if path.is_file() and path != folder / MANIFEST)
    checksums = {path.relative_to(folder).as_posix(): checksum(path) for path in files}
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **contents, "checksums": checksums}
    text = json.dumps(manifest, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def seal(folder: Path) -> None:
    """Renew the checksums, after adding files to an export that is still being built."""
    write_manifest(folder, read_manifest(folder))


def _is_inside(name: str) -> bool:
    """Whether a file name from a manifest stays inside the manifest's folder."""
    path = PurePosixPath(name)
    return (
        bool(path.parts) and not path.is_absolute() and ".." not in path.parts and not {"\\", ":"} & set(name)
    )


def read_manifest(folder: str | Path) -> dict[str, Any]:
    path = Path(folder) / MANIFEST
    remedy = "Give the folder that `ratesmith fit` or the job's export wrote."
    try:
        manifest = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise DataError(f"{folder} holds no {MANIFEST}. {remedy}") from None
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}. Restore the file, or export again.") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise DataError(f"{path} was not written by ratesmith. {remedy}")
    version = manifest.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, and this ratesmith reads up to {FORMAT_VERSION}. "
            "Upgrade ratesmith."
        )
    parts = [manifest.get(key) for key in ("checksums", "config", "base_rates", "lineage")]
    whole = isinstance(version, int) and all(isinstance(part, dict) for part in parts)
    if not whole or not all(map(_is_inside, manifest["checksums"])):
        raise DataError(f"{path} is damaged. Restore the file, or export again.")
    return manifest


def checksum_fault(folder: Path, name: str, manifest: Mapping[str, Any]) -> str | None:
    """What is wrong with one of the export's files, if anything."""
    try:
        intact = checksum(folder / name) == manifest["checksums"].get(name)
    except FileNotFoundError:
        return f"{name} is missing"
    except OSError as error:
        return f"{name} cannot be read ({error.strerror})"
    return None if intact else f"{name} has changed since it was written"


def verify_checksums(folder: str | Path) -> list[str]:
    """Each file that the manifest lists and that is missing or changed. Empty if all is well."""
    try:
        manifest = read_manifest(folder)
    except DataError as error:
        return [str(error)]
    return [
        fault for name in manifest["checksums"] if (fault := checksum_fault(Path(folder), name, manifest))
    ]


def training_ranges(ranges: pl.DataFrame) -> dict[str, list[float]]:
    """From the table `ranges`: each numeric factor's lowest and highest value, over every peril."""
    ranges = (
        ranges.drop_nulls("lowest")
        .group_by("factor", maintain_order=True)
        .agg(pl.min("lowest"), pl.max("highest"))
    )
    return {factor: ends for factor, *ends in ranges.rows()}
