"""The marginal likelihoods and the joint fit, against dense textbook formulas and statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from modelling import experience
from scipy.stats import multivariate_normal, norm

from ratesmith.data.book.levels import Categories
from ratesmith.glm.credibility import Credibility, Map
from ratesmith.glm.joint import LongTable, ShortTable, fit_jointly
from ratesmith.glm.priors import Prior, fit_prior
from ratesmith.glm.shapes import for_ordered
from ratesmith.glm.sizes import SizePrior
from ratesmith.glm.solver import Quadratic


def textbook(covariance, weight, means):
    """The evidence for effects with this prior covariance, and their posterior mean."""
    noise = np.diag(1 / weight)
    evidence = 2 * (
        multivariate_normal(cov=noise + covariance).logpdf(means)
        - multivariate_normal(cov=noise).logpdf(means)
    )
    return evidence, covariance @ np.linalg.solve(covariance + noise, means)


@given(st.integers(0, 10_000))
@settings(max_examples=15)
def test_the_evidence_is_twice_the_log_ratio_of_normal_densities(seed):
    random = np.random.default_rng(seed)
    weight = random.uniform(1, 50, 30)
    means = random.normal(0, 0.3, 30)
    columns = random.normal(0, 0.2, (30, 4))
    found = Quadratic(np.diag(weight), weight * means).absorbing(columns)[1]
    assert found == pytest.approx(textbook(columns @ columns.T, weight, means)[0])

    degrees = random.uniform(50, 52, (30, 2))
    degrees[:3] = np.nan
    prior, field = Credibility(0.02, 0.001, Map.of(degrees)), np.zeros((30, 30))
    field[3:, 3:] = 0.001 * np.linalg.inv(prior.places.precision.toarray())
    evidence, effects = textbook(0.02 * np.eye(30) + field, weight, means)
    assert prior.evidence(weight, weight * means) == pytest.approx(evidence)
    assert prior.shrinker(weight)(weight * means) == pytest.approx(effects)


@pytest.mark.parametrize(
    ("truth", "shapes"),
    [
        (lambda x: 0 * x, set()),
        (lambda x: x / 100, {"slope"}),
        (lambda x: x / 100 + 0.4 * (x >= 17), {"slope", "jumps"}),
        (lambda x: ((x - 19.5) / 25) ** 2, {"curve"}),
    ],
)
def test_a_table_takes_the_shapes_that_made_its_claims(truth, shapes):
    values, weight = np.arange(40.0), np.r_[np.full(40, 500.0), 0]
    means = np.r_[truth(values) - truth(values).mean(), 0]
    prior = fit_prior(
        for_ordered(values, weight), Quadratic(np.diag(weight), weight * means), SizePrior.learned()
    )
    assert set(prior.shapes) == shapes


def two_factors(seed):
    random = np.random.default_rng(seed)
    town = random.integers(0, 60, 6000)
    size = np.where(random.random(6000) < 0.8, town % 3, random.integers(0, 3, 6000))
    rates = 0.6 * np.exp(0.3 * norm.ppf((town + 0.5) / 60) + 0.2 * size)
    columns = {"_key": range(6000), "_exposure": 1.0, "_claims": random.poisson(rates) * 1.0}
    rows = pl.DataFrame(columns | {"town": town.astype(str), "size": size.astype(str)})
    return experience("frequency", rows), *(Categories.of(n, sorted(set(rows[n]))) for n in ("town", "size"))


def free(axis, size=100):
    return ShortTable((axis,), prior=Prior({}, size * np.eye(len(axis))))


def test_with_free_priors_the_joint_fit_is_statsmodels_glm():
    data, town, size = two_factors(0)
    design = np.c_[
        np.eye(60)[town.locate(data.rows["town"])], np.eye(3)[size.locate(data.rows["size"])][:, 1:]
    ]
    theirs = sm.GLM(data.actual, design, sm.families.Poisson()).fit().mu
    assert fit_jointly(data, [free(town), free(size)]).rates == pytest.approx(theirs, rel=1e-3)


def test_a_long_table_gives_what_a_dense_one_with_its_variance_gives():
    data, town, size = two_factors(1)
    long = fit_jointly(data, [free(size), LongTable((town,), Credibility(0.01))])
    variance = long.effects[("town",)].prior.own
    assert variance == pytest.approx(0.3**2, rel=0.25)
    assert long.rates == pytest.approx(
        fit_jointly(data, [free(size), free(town, variance**0.5)]).rates, rel=2e-3
    )


def test_leaving_out_other_levels_gives_the_likelihood_that_their_prior_implies():
    random = np.random.default_rng(0)
    design, outcomes, columns = (
        random.normal(size=(30, 7)),
        random.normal(size=30),
        random.normal(size=(4, 2)),
    )
    kept = np.array([0, 1, 1, 0, 0, 1, 0], bool)
    found = Quadratic(design.T @ design, design.T @ outcomes).within(kept, columns)
    others = design[:, ~kept] @ columns  # integrated out, they add to the noise in the outcomes
    weighed = design[:, kept].T @ np.linalg.inv(np.eye(30) + others @ others.T)
    assert np.allclose(found.information, weighed @ design[:, kept])
    assert np.allclose(found.score, weighed @ outcomes)
