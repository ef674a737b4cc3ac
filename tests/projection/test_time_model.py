"""The model of how a level moves with time, on levels whose history is known."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
import statsmodels.api as sm
from histories import small_books

from ratesmith.config.projection import TwoStep
from ratesmith.data.book.periods import Grain, Period
from ratesmith.errors import ConfigError
from ratesmith.model_id import Measure
from ratesmith.projection.outlook import Outlook
from ratesmith.projection.points import Points
from ratesmith.projection.readings import LIKELY
from ratesmith.projection.restatement import in_years
from ratesmith.projection.trend import Trended
from ratesmith.projection.trend_checks import rate_checks

VALUED_AT, TO = in_years(date(2025, 1, 1)), in_years(date(2026, 1, 1))


def trended(levels, setting="fitted", claims=5000, measure=Measure.FREQUENCY, grain=Grain.YEAR):
    count = len(levels)
    periods = tuple(Period(grain, 2025 * grain.per_year - count + at) for at in range(count))
    years, seasons = np.array([(in_years(p.midpoint), p.ordinal % grain.per_year) for p in periods]).T
    points = Points(years, seasons, np.array(levels, float), np.full(count, claims), np.zeros(count), False)
    return Trended(measure, setting, periods, points, np.ones(count, bool), np.ones(count, bool), VALUED_AT)


def said(trend):
    return " ".join(each.message for each in rate_checks(trend, TO))


@pytest.mark.parametrize("setting", ["fitted", 0.0])
def test_a_shock_is_taken_out_and_named(setting):
    trend = trended([1, 0.7, 0.8, 1, 1, 1], setting)
    assert (
        trend.mean_at(TO) == pytest.approx(1, abs=0.01)
        and trend.shocks[1:3] == pytest.approx([0.7, 0.8], abs=0.015)
        and "shock in 2020" in said(trend)
    )
    assert replace(trend, setting="none").mean_at(TO) == pytest.approx(5.5 / 6)


def test_a_shock_is_found_among_seasons():
    levels = np.tile([1.3, 0.9, 0.8, 1.0], 6) * np.where(np.isin(np.arange(24), [5, 6, 7]), 0.6, 1)
    trend = trended(levels, 0.0, 1500, grain=Grain.QUARTER)
    assert np.flatnonzero(trend.shocks < 0.9).tolist() == [5, 6, 7]
    assert trend.mean_at(TO) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("setting", ["fitted", 0.0])
@pytest.mark.parametrize(
    "levels", [[1.25] * 3 + [1] * 3, [1.3, 1.3, 1.15, 1, 1, 1], [1.25, 0.8, 1.25, 1.25, 1, 1]]
)
def test_a_step_is_followed_even_within_a_year_or_after_a_shock(levels, setting):
    assert trended(levels, setting, 20_000).mean_at(TO) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("rates", [[0.02, 0.02, 0.12, 0.12, 0.02, 0.02], [0.03] * 4 + [0.1] * 2])
def test_a_bend_is_followed_however_the_past_is_given(rates):
    logs = np.log1p(rates)
    levels, truth = np.exp(logs.cumsum() - logs / 2), np.exp(logs.sum() + logs[-1])
    bent = trended(levels, claims=20_000, measure=Measure.SEVERITY)
    assert bent.mean_at(TO) == pytest.approx(truth, rel=0.02) and "which is allowed for" in said(bent)
    for past in ("observed", dict(zip(range(2019, 2025), rates, strict=True))):
        given = replace(bent, setting=TwoStep(past=past, future=rates[-1]))
        assert given.mean_at(TO) == pytest.approx(truth, rel=0.003)


def test_a_given_rate_is_applied_as_it_is_to_claims_that_follow_another():
    trend = trended([1] * 6, 0.05, claims=50_000)
    assert trend.mean_at(TO) == pytest.approx(np.mean(1.05 ** (TO - trend.points.years)), rel=0.002)
    assert "too high: set projection.trend.frequency: fitted" in said(trend)


def test_a_change_in_the_newest_period_is_seen_and_the_user_can_read_it_either_way():
    trend = trended([1] * 5 + [0.8])
    assert trend.model.new_change()[0] > 0.9 > 0.1 > trended([1] * 6).model.new_change()[0]
    assert trend.without(trend.periods[-1:]).mean_at(TO) == pytest.approx(1, abs=0.01)
    assert replace(trend, lasting=trend.periods[-1:]).mean_at(TO) == pytest.approx(0.8, abs=0.01)


def test_bad_years_that_keep_coming_stay_in_the_price_and_in_the_range():
    levels = np.where(np.isin(np.arange(16), [3, 7, 12]), 4.0, 1.0)
    trend = trended(levels)
    assert trend.mean_at(TO) == pytest.approx(levels.mean(), rel=0.1) and trend.model.new_change()[0] < 0.01
    assert Outlook.of([trend], 0, TO).ends()[1] > 1 + 1.96 * levels.std() / levels.mean() / 4


def test_a_precise_line_has_the_slope_of_least_squares_and_a_wild_one_stops_the_run():
    levels = 1.06 ** np.arange(8) * np.random.default_rng(0).lognormal(0, 0.003, 8)
    slope = sm.OLS(np.log(levels), sm.add_constant(np.arange(8.0))).fit().params[1]
    rate, lower, upper = trended(levels, claims=100_000).shown
    assert rate == pytest.approx(np.expm1(slope), abs=3e-4) and lower < 0.06 < upper
    assert not rate_checks(trended(0.6 ** np.arange(4)), TO)[0].passed


@pytest.mark.parametrize("scatter", [0, 0.04])
def test_a_trends_interval_holds_the_truth(scatter):
    random, held = np.random.default_rng(0), []
    for _ in range(60):
        levels = random.poisson(2000 * 1.03 ** np.arange(6) * random.lognormal(0, scatter, 6)) / 2000
        _, lower, upper = trended(levels, claims=2000).shown
        held.append(lower <= 0.03 <= upper)
    assert np.mean(held) >= 0.85 and upper - lower < 0.15


def test_seasons_do_not_pass_for_a_trend():
    levels = 1.04 ** (np.arange(10) / 4) * np.array([1.4, 0.9, 0.7, 1.0])[np.arange(10) % 4]
    assert trended(levels, claims=1e6, grain=Grain.QUARTER).shown[0] == pytest.approx(0.04, abs=0.002)


def test_a_past_rate_runs_to_the_valuation_and_yearly_rates_must_reach_back_to_the_book():
    path = trended([1] * 6, TwoStep(past=0.1, future=0.02)).trend_path
    assert path.index(np.array([VALUED_AT - 3]), VALUED_AT + 2) == pytest.approx(1.1**3 * 1.02**2)
    with pytest.raises(ConfigError, match="starts in 2023, but the book starts in 2019"):
        trended([1] * 6, TwoStep(past={2023: 0.1, 2024: 0.1}, future=0)).mean_at(TO)


@pytest.mark.parametrize("claims", [100, 5000])
def test_steady_levels_seldom_seem_to_change_and_the_range_holds_the_next_year(claims):
    random, flagged, held = np.random.default_rng(0), [], []
    for _ in range(60):
        levels = random.poisson(claims * random.lognormal(0, 0.01, 7)) / claims
        trend = trended(levels[:6], claims=claims)
        lower, upper = Outlook.of([trend], 0, TO).ends(of_one_year=True)
        flagged.append(trend.model.new_change()[0] > LIKELY)
        held.append(lower <= levels[6] / trend.mean_at(TO) <= upper)
    assert (
        np.mean(flagged) <= 0.02 and np.mean(held) >= 0.9 and upper / lower < 1 + 10 / np.sqrt(claims) + 0.15
    )


def test_a_trend_is_believed_in_full_on_a_large_book_and_in_part_on_a_small_one():
    levels = 1.08 ** np.arange(4)
    assert trended(levels, claims=50_000).trend_path.rate == pytest.approx(0.08, abs=0.002)
    assert 0.02 < trended(levels, claims=150).trend_path.rate < 0.06
    in_full, with_credibility = (float(share.strip("%")) for share in small_books(60).values())
    assert with_credibility < 0.7 * in_full
