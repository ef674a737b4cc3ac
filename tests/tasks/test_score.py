"""Which of a table's columns go with its prices."""

import pickle

import polars as pl
import pytest

from ratesmith.config import load_config
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.errors import DataError
from ratesmith.store.saved_model import SavedModel
from ratesmith.tasks.score import _key_columns

COLUMNS = ["Policy No", "vehicle", "year", "age", "surname", "years", "n"]


def config(data=None, **roles):
    columns = {"exposure": "years", "claim_count": "n", "period": "year", **roles}
    return load_config({"columns": columns, "factors": {"age": {"type": "numeric"}}, "data": data or {}})


@pytest.mark.parametrize(
    ("settings", "keys"),
    [
        (config(policy_id="policy_no"), ["Policy No", "year"]),
        (config({"claims": {"keys": ["Policy No", "vehicle", "year"]}}), ["Policy No", "vehicle", "year"]),
        (config(), ["year", "age"]),
    ],
)
def test_the_keys_are_the_configs_and_with_none_its_factors(settings, keys):
    tariff = SavedModel(settings, "tariff", None)
    vars(tariff)["inputs"] = {"age": True}
    assert _key_columns(COLUMNS, tariff, "quotes") == keys


def test_a_refusal_from_an_executor_can_still_be_shown_without_its_values():
    with pytest.raises(DataError, match="a surname") as refusal:
        prepare_factors(pl.DataFrame({"age": ["30", "a surname"]}), config())
    arrived = pickle.loads(pickle.dumps(refusal.value))
    assert (
        "1 of 2 rows are not numbers (first: row 2)" in arrived.redacted and "surname" not in arrived.redacted
    )
