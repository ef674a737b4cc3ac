import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ratesmith import DataError, load_config
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.book.sample import draws, stands_for, training_sample


def test_draws_are_uniform_by_policy_and_independent_between_purposes(prepared_rows):
    first, second = draws(prepared_rows, 1, "test"), draws(prepared_rows, 1, "tuning")
    assert np.histogram(first, 5, (0, 1))[0] / len(first) == pytest.approx(0.2, abs=0.015)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.04
    assert prepared_rows.with_columns(u=first).group_by("_key").agg(pl.col("u").n_unique())["u"].max() == 1


def test_past_the_budget_every_claim_stays_and_the_exposure_is_made_up(prepared_rows, settings):
    config = load_config(settings | {"training": {"memory_gb": 0.01}})
    sample = training_sample(LocalBook(prepared_rows), config)
    assert sample.rate < 0.5 and sample.rows.height < 0.6 * prepared_rows.height
    assert sample.rows["_claims"].sum() == prepared_rows["_claims"].sum()
    assert sample.rows["_exposure"].sum() == pytest.approx(prepared_rows["_exposure"].sum(), rel=0.04)
    assert stands_for(sample.rows).sum() == pytest.approx(prepared_rows.height, rel=0.04)
    shuffled = LocalBook(prepared_rows.sample(fraction=1, shuffle=True, seed=0))
    assert_frame_equal(training_sample(shuffled, config).rows, sample.rows)


def test_a_budget_too_small_for_the_claims_is_refused(prepared_rows, settings):
    with pytest.raises(DataError, match=r"training\.memory_gb is 0\.001\. Raise it"):
        training_sample(LocalBook(prepared_rows), load_config(settings | {"training": {"memory_gb": 0.001}}))
