"""What local Spark needs besides Python: a Java that it supports, and Delta's jars."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from urllib.parse import urlsplit
from xml.sax.saxutils import quoteattr

from ratesmith.errors import SetupError

JAVA_VERSIONS = range(17, 22)  # Spark 4 supports Java 17 and 21
FETCH_SECONDS = 600  # a judgement: ample for 10 MB of jars on a slow link
_INSTALL_JAVA = (
    "Install Java 17 or 21 (Debian: apt-get install openjdk-17-jre-headless) and set JAVA_HOME to it."
)


def find_java() -> Path:
    """The `java` that Spark will start: JAVA_HOME's, else the one on the PATH."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    if java is None:
        cause = f"JAVA_HOME is {home}, which has no bin/java" if home else "there is no java on the PATH"
        raise SetupError(
            f"Local Spark needs Java, and {cause}.\n{_INSTALL_JAVA} `ratesmith fit` needs no Java."
        )
    try:
        banner = subprocess.run([java, "-version"], capture_output=True, text=True, errors="replace").stderr
    except OSError as error:
        banner = str(error)
    # Java 8 calls itself 1.8.
    found = re.search(r'version "(?:1\.)?(\d+)', banner)
    if found is None:
        raise SetupError(f"{java} does not run: {banner.strip()}\n{_INSTALL_JAVA}")
    if int(found[1]) not in JAVA_VERSIONS:
        raise SetupError(f"{java} is Java {found[1]}, on which Spark does not run.\n{_INSTALL_JAVA}")
    return Path(java)


def spark_home() -> Path:
    """The folder of the installed pyspark, which holds Spark's own jars and scripts."""
    return Path(str(_installed("pyspark").locate_file("pyspark")))


def require_local_extra() -> None:
    for package in ("pyspark", "delta-spark", "mlflow"):
        _installed(package)


def delta_jars() -> list[Path]:
    """The jars that match delta-spark and pyspark: in the folder RATESMITH_JARS, or fetched to the cache."""
    delta = _installed("delta-spark").version
    spark = ".".join(_installed("pyspark").version.split(".")[:2])
    # Delta lists 30 more jars as dependencies. Spark ships most of them, and the rest serve other catalogs.
    jars = {name: f"{name}-{delta}.jar" for name in (f"delta-spark_{spark}_2.13", "delta-storage")}
    named = os.environ.get("RATESMITH_JARS")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "ratesmith", "jars")
    folder = Path(named or cache).expanduser().resolve()
    missing = {name: file for name, file in jars.items() if not (folder / file).is_file()}
    if missing and named:
        raise SetupError(
            f"RATESMITH_JARS names {folder}, which lacks {', '.join(missing.values())}.\n"
            "Copy them there, or unset RATESMITH_JARS to have them fetched."
        )
    if missing:
        try:
            _fetch(missing, delta, folder)
        except OSError as error:
            raise SetupError(
                f"The jars cannot be kept in {folder}: {error.strerror}.\n"
                "Set XDG_CACHE_HOME to a folder that you can write to."
            ) from None
    return [folder / file for file in jars.values()]


def _installed(package: str) -> metadata.Distribution:
    try:
        return metadata.distribution(package)
    except metadata.PackageNotFoundError:
        raise SetupError(
            f"Running the job locally needs {package}, which is not installed.\n"
            'Install ratesmith with its `local` extra (in a clone: pip install ".[local]"), '
            "or use `ratesmith fit`, which needs no Spark."
        ) from None


def _fetch(jars: Mapping[str, str], version: str, folder: Path) -> None:
    """Download each artifact to its file with Spark's Ivy, which knows Maven Central and checks checksums."""
    mirror = os.environ.get("RATESMITH_MAVEN_MIRROR", "")
    if "@" in urlsplit(mirror).netloc:
        raise SetupError(
            "RATESMITH_MAVEN_MIRROR holds a login, which cannot be used.\n"
            "Download the jars from that mirror yourself, and set RATESMITH_JARS to their folder."
        )
    root = f" root={quoteattr(mirror)}" if mirror else ""
    wanted = "".join(f'<dependency org="io.delta" name="{name}" rev="{version}"/>' for name in jars)
    ivy = [str(find_java()), "-jar", str(next((spark_home() / "jars").glob("ivy-*.jar")))]
    ivy += ["-settings", "settings.xml", "-ivy", "ivy.xml", "-cache", "cache"]
    ivy += ["-retrieve", "[artifact]-[revision].[ext]"]
    folder.mkdir(parents=True, exist_ok=True)
    # Staged beside the cache and renamed into it, so that another process never sees half a jar.
    with tempfile.TemporaryDirectory(dir=folder) as name:
        staging = Path(name)
        (staging / "settings.xml").write_text(
            '<ivysettings><settings defaultResolver="maven"/><resolvers>'
            f'<ibiblio name="maven" m2compatible="true" usepoms="false"{root}/></resolvers></ivysettings>',
            encoding="utf-8",
        )
        (staging / "ivy.xml").write_text(
            '<ivy-module version="2.0"><info organisation="ratesmith" module="jars"/>'
            f"<dependencies>{wanted}</dependencies></ivy-module>"
        )
        try:
            done = subprocess.run(
                ivy, cwd=staging, capture_output=True, text=True, errors="replace", timeout=FETCH_SECONDS
            )
            said = done.stdout + done.stderr
        except subprocess.TimeoutExpired:
            said = f"timed out after {FETCH_SECONDS} seconds"
        if not all((staging / file).is_file() for file in jars.values()):
            reason = re.search(
                r"invalid sha1|(Server access error|Host \S+ not found|timed out).*", said, re.I
            )
            raise SetupError(
                f"{', '.join(jars.values())} could not be fetched from "
                f"{mirror or 'Maven Central'}: {reason[0] if reason else 'not found there'}.\n"
                "Set RATESMITH_MAVEN_MIRROR to a Maven repository that you can reach, "
                "or RATESMITH_JARS to a folder that holds them."
            )
        for file in jars.values():
            (staging / file).replace(folder / file)
