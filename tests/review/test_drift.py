import numpy as np
import polars as pl
import pytest

from ratesmith.book.levels import Bands, Categories
from ratesmith.book.rows import LocalBook
from ratesmith.review.dislocation import dislocation
from ratesmith.review.drift import drift_checks, drift_table, tariff_moves
from ratesmith.review.mix import Priced
from ratesmith.study.results import result_table
from ratesmith.tariff.table import FactorTable, Rating, Tariff


def tariff(base_rate, areas, base=0, ages=((25,), [2, 1])):
    area = FactorTable(
        (Categories.of("area", list(areas)).with_base(base),), np.array([*areas.values(), 1, 1.0])
    )
    age = FactorTable((Bands("age", ages[0], len(ages[0])),), np.array([*ages[1], 1.0]))
    return Tariff({"frequency": Rating(base_rate, (area, age))})


def relativities(**exposure_and_error):
    rows = [
        ("frequency", "area", level, 1.0, *values, False, 0.0) for level, values in exposure_and_error.items()
    ]
    return pl.DataFrame(
        rows,
        schema=[
            "model",
            "feature",
            "level",
            "relativity",
            "exposure_weight",
            "std_error",
            "is_control",
            "claim_count",
        ],
        orient="row",
    )


def test_a_new_base_level_or_a_split_band_is_no_move():
    before = tariff(0.1, {"A": 1, "B": 2})
    after = tariff(0.2, {"A": 0.5, "B": 1}, base=1, ages=((20, 25), [2, 2, 1]))
    moves = tariff_moves(before, after).filter(~pl.col("level").is_in(["(missing)", "(other)"]))
    assert moves["level"].to_list() == ["(base)", "A", "B", "<20", "[20, 25)", "25+"]
    assert moves["change"].to_list() == pytest.approx([0] * 6)


def test_moves_new_and_vanished_levels_and_mix_shift_are_flagged():
    before = tariff(0.1, {"A": 1, "B": 1, "C": 1, "D": 1, "gone": 1})
    after = tariff(0.1, {"A": 1, "B": 1.04, "C": 1.1, "D": 0.9, "new": 1})
    old = relativities(A=(70.0, 0.0), B=(10.0, 0.01), C=(10.0, 0.01), D=(10.0, 0.1))
    new = relativities(A=(40.0, 0.0), B=(40.0, 0.01), C=(10.0, 0.01), D=(10.0, 0.1))
    earlier, later = (Priced(*run, result_table("adequacy")) for run in ((before, old), (after, new)))
    drift = drift_table(earlier, later, 0.05, 0.1).with_columns(against=pl.lit("previous"))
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
        LocalBook(rows), tariff(0.1, {"A": 1, "B": 1}), tariff(0.1, {"A": 1, "B": 1.2})
    )
    assert spread.filter(pl.col("n_obs") > 0).select("band", "exposure_share").rows() == [
        ("-2% to +2%", 0.4),
        ("+15% to +25%", 0.6),
    ]
    assert dict(segments.select("level", "change").rows()) == pytest.approx(
        {"A": 0, "B": 0.2, "<25": 0.1, "25+": 0.2}
    )
