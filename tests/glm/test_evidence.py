"""The marginal likelihoods and the penalised fit, against dense textbook formulas and statsmodels."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from modelling import experience
from scipy.stats import multivariate_normal, norm

from ratesmith.data.book.experience import Family
from ratesmith.data.book.levels import Categories
from ratesmith.glm.credibility import Credibility, Map
from ratesmith.glm.fit import FREE, Table, fit_tables
from ratesmith.glm.priors import fit_prior
from ratesmith.glm.quadratic import Quadratic
from ratesmith.glm.shapes import for_ordered
from ratesmith.glm.sizes import SizePrior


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


def free(axis, size=FREE):
    return Table.of((axis,), size * np.eye(len(axis)))


def dummies(data, *axes):
    """A column for the intercept, and one for every level."""
    blocks = [np.eye(len(axis))[axis.locate(data.rows[axis.factor])] for axis in axes]
    return np.hstack([np.ones((len(data.weight), 1)), *blocks])


def test_with_no_penalty_the_effects_and_the_covariance_of_contrasts_across_tables_are_statsmodels():
    data, town, size = two_factors(0)
    fit = fit_tables(data, [free(town), free(size)], dispersion=1.3, tolerance=1e-9)
    kept = np.r_[0, 2:61, len(town) + 2, len(town) + 3]  # all but the first level of each, and empty ones
    theirs = sm.GLM(data.actual, dummies(data, town, size)[:, kept], sm.families.Poisson()).fit(scale=1.3)
    assert fit.rates == pytest.approx(theirs.mu, rel=1e-6)
    of_town, of_size = (np.eye(len(axis))[[1, 2]] - np.eye(len(axis))[0] for axis in (town, size))
    contrasts = np.c_[np.zeros(2), of_town, of_size][:, kept]
    found = fit.covariance({("town",): of_town, ("size",): of_size})
    assert found == pytest.approx(theirs.cov_params(contrasts), rel=1e-5)


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_under_fixed_priors_the_fit_minimises_its_stated_objective(power):
    data, town, size = two_factors(2)
    data = replace(data, family=Family(power), actual=data.actual + 0.1)
    offset = np.linspace(-0.5, 0.5, len(town))
    tables = [Table.of((town,), 0.1 * np.eye(len(town)), offset), free(size, 0.05)]
    fit = fit_tables(data, tables, dispersion=2.0, tolerance=1e-12)
    design, means = dummies(data, town, size), np.r_[0, offset, np.zeros(len(size))]
    penalty = np.r_[0, np.full(len(town), 0.1**-2), np.full(len(size), 0.05**-2)]

    def objective(logs):
        return data.deviances(np.exp(design @ logs)).sum() / 2.0 + penalty @ (logs - means) ** 2

    slopes = [(objective(fit.logs + h) - objective(fit.logs - h)) / 2e-5 for h in 1e-5 * np.eye(len(means))]
    assert np.abs(slopes).max() < 1e-4
    posterior = np.linalg.inv(design.T * data.information(fit.rates) @ design / 2.0 + np.diag(penalty))
    assert np.allclose(fit.covariance({("size",): np.eye(len(size))}), posterior[-len(size) :, -len(size) :])
    assert power > 1 or fit.parameters == pytest.approx(len(means) - np.diag(posterior) @ penalty)


def test_a_long_table_gives_what_a_dense_one_with_its_variance_gives():
    data, town, size = two_factors(1)
    long = fit_tables(data, [Table((town,), Credibility(0.01)), free(size)])
    variance = long.effects[("town",)].prior.own
    assert variance == pytest.approx(0.3**2, rel=0.25)
    dense = fit_tables(data, [free(size), free(town, variance**0.5)], long.dispersion)
    assert long.rates == pytest.approx(dense.rates, rel=2e-3)
    # A long table's own covariance leaves out what its levels share, so it is only near.
    for axis, within in ((size, 1e-3), (town, 0.1)):
        contrast = {(axis.factor,): np.eye(len(axis))[[1]] - np.eye(len(axis))[0]}
        assert long.covariance(contrast) == pytest.approx(dense.covariance(contrast), rel=within)


def test_a_refit_that_gives_some_rows_no_weight_is_the_fit_to_the_others():
    data, town, size = two_factors(3)
    keep, tables = np.arange(6000) % 3 > 0, [free(size), Table((town,), Credibility(0.05))]
    again = fit_tables(data, tables, 1.0).refitted(data.reweighted(keep), tolerance=1e-9)
    assert again.rates[keep] == pytest.approx(fit_tables(data.where(keep), tables, 1.0, tolerance=1e-9).rates)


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
