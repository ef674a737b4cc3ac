import hashlib
from importlib import metadata

import pytest

from ratesmith.errors import SetupError
from ratesmith.lakehouse.jars import delta_jars, find_java, require_local_extra

DELTA = metadata.version("delta-spark")
STORAGE = f"delta-storage-{DELTA}.jar"


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "my cache"))
    monkeypatch.delenv("RATESMITH_JARS", raising=False)
    return tmp_path / "my cache/ratesmith/jars"


@pytest.fixture
def mirror(serve, monkeypatch):
    """Starts a Maven repository in which each jar holds its own path."""

    def start(status=200, damaged=False):
        asked = []

        def answer(request):
            asked.append(request.path)
            jar = request.path.removesuffix(".sha1").encode()
            if request.path.endswith(".sha1"):
                return status, hashlib.sha1(jar).hexdigest().encode()
            return status, jar[:-1] if damaged else jar

        monkeypatch.setenv("RATESMITH_MAVEN_MIRROR", serve(answer) + "/maven")
        return asked

    return start


@pytest.mark.slow
def test_jars_are_fetched_once_from_a_mirror(mirror, empty_cache):
    asked = mirror()
    jars = delta_jars()
    assert sorted(empty_cache.iterdir()) == jars
    assert jars[1].read_text() == f"/maven/io/delta/delta-storage/{DELTA}/{STORAGE}"
    asked.clear()
    assert delta_jars() == jars and asked == []


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "cause"), [({"status": 404}, "not found"), ({"damaged": True}, "sha1")])
def test_a_failed_download_leaves_nothing_in_the_cache(mirror, empty_cache, fault, cause):
    mirror(**fault)
    with pytest.raises(SetupError, match=f"(?s){STORAGE}.*{cause}.*RATESMITH_JARS"):
        delta_jars()
    assert list(empty_cache.iterdir()) == []


def test_a_mirror_with_a_login_is_refused_without_showing_it(serve, monkeypatch):
    url = serve(lambda request: (404, b""))
    monkeypatch.setenv("RATESMITH_MAVEN_MIRROR", url.replace("//", "//user:t0ken@"))
    with pytest.raises(SetupError, match="holds a login") as error:
        delta_jars()
    assert "t0ken" not in str(error.value)


def test_a_named_folder_is_used_and_never_filled(mirror, tmp_path, monkeypatch):
    asked = mirror()
    monkeypatch.setenv("RATESMITH_JARS", str(tmp_path))
    spark = metadata.version("pyspark").rpartition(".")[0]
    (tmp_path / f"delta-spark_{spark}_2.13-{DELTA}.jar").touch()
    with pytest.raises(SetupError, match=f"which lacks {STORAGE}"):
        delta_jars()
    (tmp_path / STORAGE).touch()
    assert delta_jars() == sorted(tmp_path.glob("*.jar")) and asked == []


@pytest.mark.parametrize(
    ("banner", "message"),
    [
        ('openjdk version "21.0.4" 2024-07-16', None),
        ('Picked up JAVA_TOOL_OPTIONS: -Xss2m\nopenjdk version "17" 2021-09-14', None),
        ('java version "1.8.0_402"', "is Java 8,"),
        ('openjdk version "25.0.1" 2025-10-21', "is Java 25,"),
        ("Unable to locate a Java Runtime.", "does not run: Unable to locate"),
    ],
)
def test_only_a_java_that_spark_supports_is_accepted(tmp_path, monkeypatch, banner, message):
    java = tmp_path / "bin/java"
    java.parent.mkdir()
    java.write_text(f"#!/bin/sh\necho '{banner}' >&2\n")
    java.chmod(0o755)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    if message is None:
        assert find_java() == java
    else:
        with pytest.raises(SetupError, match=f"(?s){message}.*Install Java 17"):
            find_java()


def test_missing_java_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(SetupError, match="has no bin/java"):
        find_java()
    monkeypatch.delenv("JAVA_HOME")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SetupError, match="no java on the PATH"):
        find_java()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("sys.path", [])
    with pytest.raises(SetupError, match=r"(?s)needs pyspark.*`local` extra"):
        require_local_extra()
