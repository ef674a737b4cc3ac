"""Which code made a result."""

from __future__ import annotations

import hashlib
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path


def code_version() -> str:
    """The release, with a digest of the source: a release number alone does not show an edit."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    try:
        release = version("ratesmith")
    except PackageNotFoundError:
        release = "uninstalled"
    return f"{release} (source {digest.hexdigest()[:12]})"
