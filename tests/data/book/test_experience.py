import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from modelling import experience
from sklearn.metrics import mean_tweedie_deviance

from ratesmith.config.modelling import LargeLosses
from ratesmith.config.perils import PERIL_NAME
from ratesmith.data.book.experience import Cap
from ratesmith.data.book.loadings import Loadings
from ratesmith.data.book.targets import Peril
from ratesmith.model_id import Measure, ModelId

ROWS = pl.DataFrame(
    {
        "_exposure": 1.0,
        "_claims": [2.0, 1, 1, 0, 2, 0],
        "_incurred": [1100.0, 0, -50, 0, 150, 30],
        "_amounts": [[100.0, 1000], [0.0], [-50.0], [], [-50.0, 200], [30.0]],
    }
)


@pytest.mark.parametrize("model", ["frequency", "severity", "pure_premium"])
def test_deviance_is_scikit_learns(prepared_rows, model):
    data = experience(model, prepared_rows, power=1.3)
    rates = data.rate * np.random.default_rng(0).lognormal(0, 0.3, len(data.weight))
    theirs = mean_tweedie_deviance(
        data.actual / data.weight, rates, sample_weight=data.weight, power=data.power
    )
    assert data.deviances(rates).sum() == pytest.approx(theirs * data.weight.sum())


def test_the_cap_is_per_claim_where_claims_are_given_and_per_average_claim_where_not():
    by_claim, by_row = (Cap(500)(experience("pure_premium", rows)) for rows in (ROWS, ROWS.drop("_amounts")))
    assert (by_claim.actual.tolist(), by_claim.claims.tolist()) == (
        [600, 0, 0, 0, 200, 30],
        [2, 0, 0, 0, 1, 1],
    )
    assert (by_row.actual.tolist(), by_row.claims.tolist()) == ([1000, 0, 0, 0, 150, 0], [2, 0, 0, 0, 2, 0])
    assert Cap.of(ROWS, LargeLosses(quantile=0.75)) == Cap(200)


@pytest.mark.parametrize("rows", [ROWS, ROWS.drop("_amounts")])
def test_frequency_times_severity_times_the_loadings_is_the_whole_net_cost(rows):
    premium = experience("frequency", rows).rate * experience("severity", rows, 500).rate
    assert 6 * premium * np.prod(
        [loading.average for loading in Loadings.flat(rows, Cap(500)).by_name.values()]
    ) == pytest.approx(1230)


def test_dispersion_sees_a_policy_that_claims_year_after_year():
    random = np.random.default_rng(0)
    proneness = np.repeat(random.gamma(0.5, 2, 20_000), 5)
    rows = pl.DataFrame(
        {"_key": np.arange(100_000) // 5, "_exposure": 1.0, "_claims": random.poisson(0.1 * proneness) * 1.0}
    )
    # Five years expect 0.5 claims, and the proneness has variance 2: 1 + 0.5 x 2.
    assert experience("frequency", rows).dispersion(np.full(100_000, 0.1)) == pytest.approx(2, abs=0.15)


def test_a_peril_with_no_costs_has_no_pure_premium():
    assert [t.name for t in Peril.modelled_by(["frequency"]).reported] == ["frequency"]
    assert Peril.modelled_by(["frequency", "severity"]).price.name == "pure_premium"


@given(
    st.from_regex(PERIL_NAME, fullmatch=True) | st.sampled_from(["", "a_frequency", "b_"]),
    st.sampled_from(Measure),
)
def test_a_model_is_read_back_from_its_name(peril, measure):
    assert ModelId.read(ModelId(peril, measure).name) == ModelId(peril, measure)
