"""The model of how a level moves with time, on levels whose history is known."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from histories import small_books

from ratesmith.config.projection import TwoStep
from ratesmith.data.book.periods import Grain, Period
from ratesmith.errors import ConfigError
from ratesmith.model_id import Measure
from ratesmith.projection.outlook import Outlook
from ratesmith.projection.points import Points
from ratesmith.projection.restatement import in_years
from ratesmith.projection.trend import Trended
from ratesmith.projection.trend_checks import departure_checks

VALUED_AT, TO = in_years(date(2025, 1, 1)), in_years(date(2026, 1, 1))


def trended(levels, setting="fitted", claims=5000, measure=Measure.FREQUENCY, grain=Grain.YEAR):
    count = len(levels)
    periods = tuple(Period(grain, 2025 * grain.per_year - count + at) for at in range(count))
    years, seasons = np.array([(in_years(p.midpoint), p.ordinal % grain.per_year) for p in periods]).T
    points = Points(years, seasons, np.array(levels, float), np.full(count, claims), np.zeros(count), False)
    return Trended(measure, setting, periods, points, np.ones(count, bool), np.ones(count, bool), VALUED_AT)


def flags(trend):
    return {check.check: check for check in departure_checks(trend, TO) if not check.passed}


def test_a_shock_is_named_with_its_effect_on_the_price_and_its_remedy():
    (check,) = flags(trended([1, 0.7, 0.8, 1, 1, 1], 0.0)).values()
    assert check.check == "shock_period" and check.value == pytest.approx(6 / 5.5 - 1)
    assert "8% too low: set projection.exclude: {2020: A shock, 2021: A shock}" in check.message


def test_a_shock_is_found_among_seasons():
    levels = np.tile([1.3, 0.9, 0.8, 1.0], 6) * np.where(np.isin(np.arange(24), [5, 6, 7]), 0.6, 1)
    assert (
        "In 2020Q2, 2020Q3, 2020Q4, "
        in flags(trended(levels, 0.0, 1500, grain=Grain.QUARTER))["shock_period"].message
    )


@pytest.mark.parametrize(
    ("rates", "side"), [([0.02, 0.02, 0.12, 0.12, 0.02, 0.02], "high"), ([0.03] * 4 + [0.1] * 2, "low")]
)
def test_a_bend_is_named_and_either_kind_of_past_mends_it(rates, side):
    logs = np.log1p(rates)
    levels, truth = np.exp(logs.cumsum() - logs / 2), np.exp(logs.sum() + logs[-1])
    bent = trended(levels, claims=20_000, measure=Measure.SEVERITY)
    (check,) = flags(bent).values()
    assert check.check == "trend_bend" and f"too {side}" in check.message
    assert bent.mean_at(TO) * (1 + check.value) == pytest.approx(truth, rel=0.02)
    for past in ("observed", dict(zip(range(2019, 2025), rates, strict=True))):
        mended = replace(bent, setting=TwoStep(past=past, future=rates[-1]))
        assert mended.mean_at(TO) == pytest.approx(truth, rel=0.002) and not flags(mended)


def test_a_past_rate_runs_to_the_valuation_and_yearly_rates_must_reach_back_to_the_book():
    path = trended([1] * 6, TwoStep(past=0.1, future=0.02)).trend_path
    assert path.index(np.array([VALUED_AT - 3]), VALUED_AT + 2) == pytest.approx(1.1**3 * 1.02**2)
    with pytest.raises(ConfigError, match="starts in 2023, but the book starts in 2019"):
        trended([1] * 6, TwoStep(past={2023: 0.1, 2024: 0.1}, future=0)).mean_at(TO)


@pytest.mark.parametrize("claims", [100, 5000])
def test_steady_levels_are_seldom_flagged_and_the_range_holds_the_next_year(claims):
    random, flagged, held = np.random.default_rng(0), [], []
    for _ in range(60):
        levels = random.poisson(claims * random.lognormal(0, 0.01, 7)) / claims
        trend = trended(levels[:6], claims=claims)
        lower, upper = Outlook.of([trend], dict.fromkeys(range(2019, 2025), 0), 0, TO).ends
        flagged.append(bool(flags(trend)))
        held.append(lower <= levels[6] / trend.mean_at(TO) <= upper)
    assert (
        np.mean(flagged) <= 0.05 and np.mean(held) >= 0.93 and upper / lower < 1 + 10 / np.sqrt(claims) + 0.15
    )


def test_a_trend_is_believed_in_full_on_a_large_book_and_in_part_on_a_small_one():
    levels = 1.08 ** np.arange(4)
    assert trended(levels, claims=50_000).trend_path.rate == pytest.approx(0.08, abs=0.002)
    assert 0.02 < trended(levels, claims=150).trend_path.rate < 0.06
    in_full, with_credibility = (float(share.strip("%")) for share in small_books(60).values())
    assert with_credibility < 0.7 * in_full
