"""Spark for the tests that ask for it: one session, started on first use."""

import os

import pytest

from ratesmith.lakehouse.session import local_spark

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    session = local_spark(tmp_path_factory.mktemp("spark"), "local[2]")
    yield session
    session.stop()
