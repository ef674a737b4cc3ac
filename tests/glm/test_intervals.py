"""The exported tables' intervals and stability, against a known truth and statsmodels. No GBM is trained."""

from dataclasses import replace

import books
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from books import NUMBER, simulate

import ratesmith
from ratesmith.checks import Z
from ratesmith.data.book.periods import Grain, periods_in
from ratesmith.study.table_review import review_uncertainty
from ratesmith.study.tables import tabulate

AGES = list(range(25, 80, 5))


def reviewed(curves, method="refit", edit=lambda table: table):
    """The review of the curves' tables, as if `method` had made them, once `edit` has changed each."""
    fit, tariff = curves.fit, curves.config.tariff.model_copy(update={"method": method})
    tables = tabulate(fit, fit.curves, curves.config)
    models = {name: replace(r, tables=tuple(map(edit, r.tables))) for name, r in tables.models.items()}
    config = curves.config.model_copy(update={"tariff": tariff})
    return review_uncertainty(fit, replace(tables, models=models), periods_in(fit.rows, Grain.YEAR), config)


def errors(rows):
    return np.log(rows["upper_ci"] / rows["lower_ci"]).to_numpy() / 2 / Z


@pytest.mark.slow
def test_the_intervals_hold_a_known_curve_and_are_narrower_than_each_bands_own_claims_would_give():
    held, widths = [], []
    for book in (books.curves(seed, "bent", 15_000) for seed in range(4)):
        curves = book.curves()
        found = reviewed(curves).tariff_intervals
        for name, axis in curves.fit.axes.items():
            at, rows = axis.locate(book.rows[name]), found.filter(feature=name)
            expected = np.bincount(at, book.frequency)  # the factors are independent
            truth, others = expected / np.bincount(at), np.arange(len(expected)) != axis.base
            truth /= truth[axis.base]
            held += list(
                ((rows["lower_ci"].to_numpy() < truth) & (truth < rows["upper_ci"].to_numpy()))[others]
            )
            widths += list((errors(rows) / np.sqrt(1 / expected + 1 / expected[axis.base]))[others])
    assert np.mean(held) > 0.9 and np.median(widths) < 0.9


@pytest.fixture(scope="module")
def years():
    """Claims fall smoothly with age. Those aged 50 to 54 have far more before 2021, and far fewer after."""
    random = np.random.default_rng(0)
    age, year = random.integers(20, 80, 20_000), random.integers(2019, 2023, 20_000)
    logs = -0.01 * age + np.log(np.where(year < 2021, 1.5, 0.5)) * (age // 5 == 10)
    book = simulate(random, {"age": age, "year": year}, {"age": NUMBER | {"bands": AGES}}, logs, rate=0.4)
    return book, book.curves(columns=book.config["columns"] | {"period": "year"}, review={})


def by_statsmodels(rows, axis):
    """Each band's log relativity and standard error, from a GLM on the bands."""
    bands = np.delete(np.eye(axis.missing)[axis.locate(rows["age"])], axis.base, axis=1)
    glm = sm.GLM(rows["claim_count"].to_numpy(), sm.add_constant(bands), sm.families.Poisson()).fit()
    return (np.insert(values[1:], axis.base, 0) for values in (glm.params, glm.bse))


def test_tables_from_shap_are_judged_band_by_band_as_they_were_never_smoothed(years):
    book, curves = years
    log, error = by_statsmodels(book.rows, curves.fit.axes["age"])
    shap = reviewed(curves, "shap", lambda table: replace(table, relativities=np.exp([*log, 0])))
    assert shap.tariff_intervals["relativity"].to_numpy() == pytest.approx(np.exp(log))
    assert shap.tariff_intervals["upper_ci"].log().to_numpy() == pytest.approx(log + Z * error, abs=0.01)
    assert errors(shap.tariff_intervals) == pytest.approx(error, rel=0.03)
    assert errors(reviewed(curves).tariff_intervals).mean() < 0.9 * error.mean()


def test_a_level_that_moves_over_time_is_flagged_with_what_each_window_shows(years):
    book, curves = years
    found = reviewed(curves, "shap")
    unstable = set(found.tariff_stability.filter("is_unstable")["level"])
    assert "[50, 55)" in unstable and len(unstable) <= 2  # of twelve, one may be flagged by chance
    (check,) = found.validation_log.filter(check="tariff_stability").to_dicts()
    assert not check["passed"] and check["message"].startswith("age=[50, 55)")
    log, _ = by_statsmodels(book.rows.filter(pl.col("year") > 2020), curves.fit.axes["age"])
    last = found.tariff_stability.filter(window=found.tariff_stability["window"].max())
    assert last["relativity"].log().to_numpy() == pytest.approx(log, abs=0.05)


def test_a_table_that_is_far_from_the_claims_stretches_its_intervals_and_does_not_drag_them(years):
    def flattened(table):
        return replace(table, relativities=np.ones_like(table.relativities))

    fitted, flat = reviewed(years[1]).tariff_intervals, reviewed(years[1], edit=flattened).tariff_intervals
    assert fitted["upper_ci"].min() < 0.8 and flat["upper_ci"].min() == 1
    assert flat["lower_ci"].to_numpy() == pytest.approx(fitted["lower_ci"].to_numpy(), rel=0.05)


def test_a_fixed_benefit_has_intervals_of_no_width():
    book = books.vehicle_models(0, 3000)
    rows = book.rows.with_columns(incurred=pl.col("claim_count") * 500.0 * (1 + pl.col("area")))
    config = ratesmith.load_config(book.config | {"factors": {"area": books.CATEGORY | {"base": 0}}})
    found = reviewed(books.curves_alone(rows, config)).tariff_intervals.filter(model="severity")
    for column in ("relativity", "lower_ci", "upper_ci"):
        assert found[column].to_list() == pytest.approx([1, 2, 3, 4, 5, 6], rel=1e-3)
