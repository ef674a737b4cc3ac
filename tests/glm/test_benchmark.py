"""What a run says of its benchmark GLM, and of any fit that did not converge."""

from dataclasses import replace
from functools import partialmethod

import numpy as np
import pytest
import statsmodels.api as sm
from books import CATEGORY, simulate

from ratesmith.errors import ConvergenceWarning

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def drawn():
    random = np.random.default_rng(0)
    young, far = random.integers(0, 2, (2, 4000))
    factors = {"young": CATEGORY, "far": CATEGORY}
    return simulate(random, {"young": young, "far": far}, factors, 0.4 * young + far, rate=0.3)


def failures(study, check):
    return study.tables["validation_log"].filter(check=check, passed=False)["message"].to_list()


def notes(study):
    return study.tables["notes"].filter(topic="benchmark_glm")["message"].to_list()


def test_a_glm_that_is_too_large_for_statsmodels_is_said_to_be_ours_and_has_the_same_figures(
    drawn, monkeypatch
):
    theirs = drawn.fit()
    monkeypatch.setattr("ratesmith.glm.plain.DENSE_LIMIT", 10)
    ours = drawn.fit()
    assert not notes(theirs) and "too large for statsmodels" in notes(ours)[0]
    assert not failures(theirs, "convergence") and not failures(ours, "convergence")
    found, wanted = (study.tables["glm_relativities"]["upper_ci"].to_list() for study in (ours, theirs))
    assert found == pytest.approx(wanted)


def test_a_failure_of_statsmodels_fails_the_check(drawn, monkeypatch):
    monkeypatch.setattr(sm.GLM, "fit", partialmethod(sm.GLM.fit, maxiter=1, max_start_irls=1))
    with pytest.warns(ConvergenceWarning):
        (message,) = failures(drawn.fit(), "convergence")
    assert (
        message.startswith("frequency: the benchmark GLM did not converge") and "not statsmodels" in message
    )


def test_curves_that_stop_short_fail_the_check(drawn, monkeypatch):
    monkeypatch.setattr("ratesmith.glm.fit.MOST_ROUNDS", 4)
    with pytest.warns(ConvergenceWarning):
        (message,) = failures(drawn.fit(), "convergence")
    assert "the fit stopped short" in message


def test_a_gbm_that_has_learned_too_little_disagrees_with_the_glm_and_a_twin_factor_is_aliased(drawn):
    twinned = replace(drawn, rows=drawn.rows.with_columns(twin="young"))
    study = twinned.fit(
        factors=drawn.config["factors"] | {"twin": CATEGORY},
        tariff={"method": "shap"},
        training={"max_trees": 10, "learning_rate": 0.01},
    )
    assert "far=" in failures(study, "glm_agreement")[0]
    assert failures(study, "aliased_levels")[0].startswith("twin=")
