"""Fixtures that every test may use. None of them starts Spark."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("RATESMITH_DATA", Path(__file__).parent / "../shared/data")).resolve()
    if not (folder / "pg16trainpol.parquet").exists():
        pytest.skip("the public insurance data is absent: set RATESMITH_DATA to its folder")
    return folder
