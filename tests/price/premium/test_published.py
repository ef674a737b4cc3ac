"""The worked examples in Werner and Modlin's Basic Ratemaking (5th edition, 2016), unrounded."""

from datetime import date
from itertools import product

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratesmith
from ratesmith.config.premium import Premium
from ratesmith.data.book.rows import CHARGED, EXPOSURE, PERIOD, LocalBook
from ratesmith.price.premium.current_rates import CURRENT, CurrentRates, parallelogram
from ratesmith.price.premium.formula import Formula
from ratesmith.price.premium.indication import credibility, full_credibility, indicated_premium, weighted
from ratesmith.price.premium.level import COST, Level

CHAPTER_5 = {date(2010, 7, 1): 0.05, date(2011, 1, 1): 0.1, date(2012, 4, 1): -0.01}
APPENDIX_A = {
    date(2011, 4, 1): -0.05,
    date(2012, 7, 1): 0.1,
    date(2013, 10, 1): 0.05,
    date(2014, 7, 1): -0.02,
    date(2015, 10, 1): 0.05,
    date(2016, 1, 1): 0.05,
}
APPENDIX_C = {date(2011, 10, 1): -0.076, date(2014, 3, 1): 0.146, date(2015, 7, 1): 0.136}


def on_level(changes, years, term):
    return np.array([parallelogram(changes, year, year + 1, term) for year in years])


def weight_of(claims, standard=None):
    return pl.select(credibility(pl.lit(claims), standard)).item()


@pytest.mark.parametrize(
    ("changes", "years", "term", "published"),
    [
        (CHAPTER_5, [2011], 1, [1.043056]),
        (CHAPTER_5, [2011], 0.5, [1.013023]),
        (CHAPTER_5, [2012], 0, [0.997481]),
        (APPENDIX_A, range(2011, 2016), 0.5, [1.215922, 1.217483, 1.130938, 1.089137, 1.099065]),
        (APPENDIX_C, range(2010, 2015), 1, [1.202915, 1.205779, 1.272421, 1.301856, 1.239043]),
    ],
)
def test_the_parallelogram(changes, years, term, published):
    assert on_level(changes, years, term) == pytest.approx(published, abs=1e-6)


def test_extension_of_exposures(tmp_path):
    (tmp_path / "rates.csv").write_text("factor,level,relativity\n(base),,1045\n(fee),,109\nclass,Y,0.7\n")
    config = {"columns": {"exposure": 1, "incurred": "cost"}, "factors": {"class": {"type": "categorical"}}}
    config = ratesmith.load_config(config | {"premium": {"current_rates": str(tmp_path / "rates.csv")}})
    units = pl.DataFrame({"class": ["Y"] * 10, PERIOD: 0})
    assert CurrentRates.of(config, None, units, date.max).added_to(units)[CURRENT].sum() == pytest.approx(
        8405
    )


def test_a_fixed_expense_is_a_fee():
    formula = Formula.of(Premium(fixed_expense=20, variable_expense=0.15, profit=0.05))
    assert formula.paid(np.array([135, 180, 225]), np.nan) == pytest.approx([193.75, 250, 306.25])
    assert formula.fee == pytest.approx(25)


def test_both_methods_of_indication():
    assert indicated_premium(
        Premium(fixed_expense=25, variable_expense=0.25, profit=0.1), 300, 1
    ) == pytest.approx(500)
    by_ratio = indicated_premium(Premium(fixed_expense=0.065, variable_expense=0.25, profit=0.1), 0.65, 1)
    assert by_ratio == pytest.approx(1.1)


def test_appendix_a_by_the_loss_ratio():
    earned = np.array([1_122_372, 1_154_508, 1_280_545, 1_369_976, 1_397_750])
    premium = earned * on_level(APPENDIX_A, range(2011, 2016), 0.5) @ [1.1342, 1.1116, 1.0879, 1.0663, 1.0452]
    losses = np.array([856_495, 867_184, 835_120, 821_509, 797_866]) * [1, 0.9799, 1.0003, 1.0282, 1.0966]
    losses = losses @ [0.9912, 0.9962, 1.0012, 1.0062, 1.0113]
    settings = Premium(claims_handling=0.143, fixed_expense=0.113, variable_expense=0.17, profit=0.05)
    # The book rounds its on-level factors, which moves the change by a hundredth of a point.
    assert indicated_premium(settings, losses / premium, 1) - 1 == pytest.approx(-0.062029, abs=1.5e-4)


def test_appendix_b_by_the_pure_premium():
    assert weight_of(683) == pytest.approx(0.795, abs=1e-3)
    cost = weighted(30_343_206 / 64_576, weight_of(683, 1082), 585.75)
    settings = Premium(reinsurance=15.68, fixed_expense=77.83, variable_expense=0.138, profit=0.05)
    assert (cost, indicated_premium(settings, cost + 29.11 + 74.57, 1)) == pytest.approx(
        (493.69, 850.84), abs=0.01
    )


def test_appendix_c_with_a_negative_profit():
    premium = on_level(APPENDIX_C, range(2010, 2015), 1) @ [
        14_904_664,
        14_494_543,
        14_442_449,
        14_834_605,
        18_265_093,
    ]
    change = indicated_premium(Premium(variable_expense=0.347, profit=-0.05), 103_860_568 / premium, 1) - 1
    assert (change, weighted(change, weight_of(283, 683), 0.185)) == pytest.approx((0.543, 0.41566), abs=5e-4)


def test_classical_credibility():
    standards = [full_credibility(chance, within) for within in (0.05, 0.1) for chance in (0.9, 0.95, 0.99)]
    assert np.round(standards).tolist() == [1082, 1537, 2654, 271, 384, 663]
    assert weighted(200, weight_of(100, 1082), 300) == pytest.approx(269.60, abs=0.005)


@pytest.fixture(scope="module")
def chapter_14():
    exposures = [
        [10000, 7500, 3000, 9000, 20000, 5000, 1875, 5000, 2000],
        [3500, 7500, 3500, 15000, 36000, 9000, 3750, 10000, 2000],
        [3500, 7500, 3500, 15000, 36000, 9000, 3750, 10000, 5000],
        [48000, 112500, 25000, 11000, 250000, 65000, 28125, 68000, 15000],
    ]

    def relativities(first, second, one, other):
        return np.array(
            [d * b * a for d, b, a in product((1 - one - other, 1 - other, 1 - one, 1), second, first)]
        )

    current = 210 * relativities((0.8, 1, 1.2), (1, 1.05, 1.2), 0.05, 0.1) + 25
    proposed = relativities((0.9, 1, 1.25), (1, 0.95, 1.3), 0.05, 0.05)
    return pl.DataFrame({EXPOSURE: np.ravel(exposures) * 1.0, CURRENT: current, COST: 200 * proposed})


@pytest.mark.parametrize(("minimum", "base"), [(0, 218.07499), (240, 197.4415)])
def test_the_base_rate_that_gives_an_average_of_250(chapter_14, minimum, base):
    assert np.average(chapter_14[CURRENT], weights=chapter_14[EXPOSURE]) == pytest.approx(242.12961, abs=1e-5)
    settings = Premium(fixed_expense=25, minimum=minimum)
    assert 200 * Level.solve(LocalBook(chapter_14), settings, 250 / 242.12961 - 1).value == pytest.approx(
        base, abs=1e-4
    )


def test_a_capped_renewal_catches_up_at_the_next():
    formula = Formula(1, 0, cap=0.15)
    first = formula.paid(np.array(120.0), 100.0)
    assert (first, formula.paid(np.array(120.0), first) / first - 1) == pytest.approx((115, 0.043), abs=5e-4)


@given(st.integers(0, 1000), st.floats(-0.3, 0.3), st.booleans(), st.booleans())
def test_new_business_pays_the_selected_total_or_the_gate_says_how_near(
    seed, change, has_collar, has_ceiling
):
    random = np.random.default_rng(seed)
    cost, charged, exposure = random.lognormal([[5], [5.4], [0]], 0.4, (3, 200))
    limits = {
        "cap": 0.2,
        "collar": 0.1 if has_collar else None,
        "ceiling": "new_business" if has_ceiling else None,
    }
    settings = Premium(fixed_expense=30, minimum=150, charged="c", selected_change=change, renewal=limits)
    rows = pl.DataFrame({EXPOSURE: exposure, COST: cost, CURRENT: charged, CHARGED: charged})
    level = Level.solve(LocalBook(rows), settings, change)
    low, paid, high = (
        exposure @ Formula.of(settings, at).new_business(cost) for at in (1e-3, level.value, 1e3)
    )
    wanted = exposure @ charged * (1 + change)
    assert paid == pytest.approx(np.clip(wanted, low, high), rel=1e-6)
    assert (
        level.checks()[0].passed == (paid == pytest.approx(wanted, rel=1e-6)) or abs(paid / wanted - 1) < 1e-6
    )
