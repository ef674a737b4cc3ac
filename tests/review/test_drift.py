import numpy as np
import polars as pl
import pytest

from ratesmith.checks import Z
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.data.book.rows import LocalBook
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.results import Results
from ratesmith.review.dislocation import dislocation
from ratesmith.review.drift import drift_checks, tariff_drift, tariff_moves
from ratesmith.review.peril_results import Priced


def tariff(base_rate, areas, base=0, ages=((25,), [2, 1])):
    area = FactorTable(
        (Categories.of("area", list(areas)).with_base(base),), np.array([*areas.values(), 1, 1.0])
    )
    age = FactorTable((Bands("age", ages[0], len(ages[0])),), np.array([*ages[1], 1.0]))
    return Tariff({"frequency": Rating(base_rate, (area, age))})


def priced(tariff, levels, periods=()):
    """A run with each area's exposure, standard error and claims, and the claims of any `periods`."""
    rows = [("area", level, *(*values, 0.0)[:3]) for level, values in levels.items()]
    rows = pl.DataFrame(rows, ["feature", "level", "exposure", "error", "claim_count"], orient="row")
    totals = [("(period)", *each) for each in periods] + [("(all)", "(all)", rows["claim_count"].sum())]
    totals = pl.DataFrame(totals, ["feature", "level", "claim_count"], orient="row")
    rows = rows.with_columns(lower_ci=(-Z * pl.col("error")).exp(), upper_ci=(Z * pl.col("error")).exp())
    unused = dict.fromkeys(
        ["relativity", "premium", "cost", "cost_to_premium", "capped_to_premium", "std_error", "is_flagged"]
    )
    table = pl.concat([rows, totals], how="diagonal").with_columns(
        model=pl.lit("frequency"), is_training=True, **unused
    )
    return Priced(tariff, Results(tariff_intervals=table.filter(feature="area"), adequacy=table))


def test_a_new_base_level_or_a_split_band_is_no_move():
    before = tariff(0.1, {"A": 1, "B": 2})
    after = tariff(0.2, {"A": 0.5, "B": 1}, base=1, ages=((20, 25), [2, 2, 1]))
    moves = tariff_moves(Price.of(before), Price.of(after)).filter(
        ~pl.col("level").is_in(["(missing)", "(other)"])
    )
    assert moves["level"].to_list() == ["(base)", "A", "B", "<20", "[20, 25)", "25+"]
    assert moves["change"].to_list() == pytest.approx([0] * 6)


def test_moves_new_and_vanished_levels_and_mix_shift_are_flagged():
    before = tariff(0.1, {"A": 1, "B": 1, "C": 1, "D": 1, "gone": 1})
    after = tariff(0.1, {"A": 1, "B": 1.04, "C": 1.1, "D": 0.9, "new": 1})
    old = {"A": (70.0, 0.0), "B": (10.0, 0.01), "C": (10.0, 0.01), "D": (10.0, 0.1)}
    new = {"A": (40.0, 0.0), "B": (40.0, 0.01), "C": (10.0, 0.01), "D": (10.0, 0.1)}
    earlier, later = priced(before, old), priced(after, new)
    drift = tariff_drift(earlier, later, 0.05, 0.1).with_columns(against=pl.lit("previous"))
    assert drift.filter("is_flagged").select("level", "kind", "exceeds_noise").rows() == [
        ("C", "move", True),
        ("D", "move", False),
        ("new", "new_level", None),
        ("gone", "vanished_level", None),
        ("(all)", "mix_shift", None),
    ]
    assert drift.filter(kind="mix_shift")["change"].item() == pytest.approx(
        0.3 * np.log(7 / 4) + 0.3 * np.log(4)
    )
    (check,) = drift_checks(drift)
    assert not check.passed and "area=C +10.0% (beyond its noise)" in check.message


def test_dislocation_rates_the_newest_period_under_both_tariffs():
    rows = pl.DataFrame(
        {
            "_period": [2023, 2024, 2024, 2024],
            "_exposure": [9.0, 1, 1, 0.5],
            "area": list("BABB"),
            "age": [20.0, 20, 20, 40],
        }
    )
    spread, segments = dislocation(
        LocalBook(rows), *(RatingPlan(Price.of(tariff(0.1, {"A": 1, "B": b}))) for b in (1, 1.2))
    ).compute()
    assert spread.filter(pl.col("n_obs") > 0).select("band", "exposure_share").rows() == [
        ("-2% to +2%", 0.4),
        ("+15% to +25%", 0.6),
    ]
    assert dict(segments.select("level", "change").rows()) == pytest.approx(
        {"A": 0, "B": 0.2, "<25": 0.1, "25+": 0.2}
    )


def test_a_few_new_postcodes_are_ordinary_and_many_moves_are_summed_up():
    codes = {f"P{i}": 1.0 for i in range(2000)}
    before = priced(tariff(0.1, codes), {"P0": (1.0, 0.0)})

    def flags(areas):
        drift = tariff_drift(before, before._replace(tariff=tariff(0.1, areas)), 0.05, 0.1)
        (check,) = drift_checks(drift.with_columns(against=pl.lit("live")))
        return check

    assert flags(dict(list(codes.items())[:-20]) | {"new": 1.2}).passed
    assert "(vanished level) with 999 more" in flags(dict(list(codes.items())[:1000])).message
    moved = flags(codes | {f"P{i}": 1.1 for i in range(1, 500)} | {"P7": 1.39})
    assert moved.value == 499 and "area=P7 +39.0% with 498 more" in moved.message


def test_zones_that_are_drawn_afresh_are_no_shift_in_the_mix():
    def zoned(members, exposures):
        axis = Categories("area", ("Zone 01", "Zone 02"), members)
        rating = Rating(0.1, (FactorTable((axis,), np.ones(4)),))
        levels = {zone: (held, 0.1) for zone, held in zip(axis.groups, exposures, strict=True)}
        return priced(Tariff({"frequency": rating}), levels)

    before = zoned({"A": 0, "B": 0, "C": 1}, (80.0, 20.0))
    assert not tariff_drift(before, zoned({"A": 0, "B": 1, "C": 1}, (20.0, 80.0)), 0.05, 0.1)[
        "is_flagged"
    ].any()
    assert tariff_drift(before, zoned({"A": 0, "B": 0, "C": 1}, (20.0, 80.0)), 0.05, 0.1)["is_flagged"].any()


def estimated(claims, exposure, first, prior, is_dated):
    """A run on claims by year and area. With a `prior`, in claims, it has credibility."""
    counts, held = claims.sum(axis=0), exposure.sum(axis=0)
    rates, variances = (counts + prior) / (held + prior), 1 / (counts + prior)
    areas = [f"A{i}" for i in range(len(rates))]
    levels = dict(zip(areas, zip(held, np.sqrt(variances + variances[0]), counts, strict=True), strict=True))
    years = [(str(first + i), total) for i, total in enumerate(claims.sum(axis=1)) if is_dated]
    return priced(tariff(1.0, dict(zip(areas, rates / rates[0], strict=True))), levels, years)


@pytest.mark.parametrize(("areas", "yearly", "prior"), [(30, 400.0, 0), (300, 20.0, 25)], ids=["few", "many"])
@pytest.mark.parametrize("change", ["grows", "rolls", "rolls undated"])
def test_noise_allows_for_the_claims_that_two_runs_share(change, areas, yearly, prior):
    """The planted move is about two of a level's own standard errors, and over three of the difference."""
    alarms, found = [], []
    for seed in range(20):
        random = np.random.default_rng(seed)
        exposure = np.full((11, areas), yearly)
        risk = random.gamma(25, 1 / 25, areas) * np.ones((11, 1))
        risk[:, 1] = 1
        risk[10, 1] += 28 / np.sqrt(10 * yearly / 2)
        claims, first = random.poisson(exposure * risk) * 1.0, int(change != "grows")
        spans, is_dated = ((0, 10), (first, 11)), "undated" not in change
        runs = [estimated(claims[a:b], exposure[a:b], a, prior, is_dated) for a, b in spans]
        beyond = tariff_drift(*runs, 0.05, 0.1).filter(feature="area", kind="move")["exceeds_noise"]
        alarms += beyond[2:areas].to_list()
        found.append(beyond[1])
    assert 0.01 < np.mean(alarms) < 0.1 and np.mean(found) >= 0.9
