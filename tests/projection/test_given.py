"""A given triangle is read by its labels, however it is laid out."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.config.data import Data
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.errors import DataError, GateError
from ratesmith.projection.given import given_triangle
from ratesmith.projection.projecting import project

YEARS = range(2019, 2025)


def emerged(months):
    """The share of a year's cost that is known, if losses fall evenly and take 0.7 years to emerge."""
    years = np.asarray(months) / 12
    earned = np.minimum(years, 1)
    return earned - 0.7 * (np.exp((earned - years) / 0.7) - np.exp(-years / 0.7))


def cells(step=12, first=None):
    ages = range(first or step, 73, step)
    rows = [
        (str(y), age, 1e6 * 1.1 ** (y - 2019) * emerged(age))
        for y in YEARS
        for age in ages
        if age <= 12 * (2025 - y)
    ]
    return pl.DataFrame(rows, ["origin", "age", "amount"], orient="row")


def wide(long, heading=None):
    return long.with_columns(age=pl.col("age") if heading is None else heading).pivot("age", index="origin")


def with_a_total(table):
    return pl.concat([table, table.drop("origin").sum().select(pl.lit("Total").alias("origin"), pl.all())])


def developed(costs, **more):
    """The projection of a book of those years, whose counts are taken as they are."""
    book = pl.DataFrame({"year": list(YEARS) * 2, "zone": ["A"] * 6 + ["B"] * 6, "n": 1, "cost": 100.0})
    config = ratesmith.load_config(
        {
            "columns": {"period": "year", "exposure": 1, "claim_count": "n", "incurred": "cost"},
            "factors": {"zone": {"type": "categorical"}},
            "projection": {"valued_at": "2024-12-31", "development": {"costs": costs, **more}},
        }
    )
    return project(LocalBook(prepare_book(book, config).rows), config)


VALUED = pl.col("origin").cast(int) + pl.col("age") // 12 - 1
LAYOUTS = {
    "months": wide(cells()),
    "counted from 1": wide(cells(), pl.col("age") // 12),
    "counted from 0": wide(cells(), pl.col("age") // 12 - 1),
    "with words": wide(cells(), pl.format("{} months", "age")).rename({"origin": "Accident year"}),
    "quarters": wide(cells(3)),
    "quarters, counted": wide(cells(3), pl.col("age") // 3),
    "half years": wide(cells(6)),
    "valued on 30 June": wide(cells(12, 6)),
    "by year of valuation": wide(cells(), VALUED),
    "newest first": wide(cells()).reverse(),
    "long": cells().sample(fraction=1, shuffle=True, seed=1),
    "long, by date": cells().with_columns(age=pl.format("{}-12-31", VALUED)),
    "a total": with_a_total(wide(cells())),
    "an ultimate": wide(cells()).with_columns(Ultimate=2e6),
    "filled past the diagonal": wide(
        cells()
        .join(
            cells().select("origin").unique().join(cells().select("age").unique(), how="cross"),
            on=["origin", "age"],
            how="right",
        )
        .sort("origin", "age")
        .with_columns(pl.col("amount").forward_fill())
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_true_factors(tmp_path, layout):
    LAYOUTS[layout].write_csv(tmp_path / "t.csv")
    factors = [each.costs for each in developed(str(tmp_path / "t.csv")).projection.periods.values()]
    between_points = layout == "valued on 30 June"
    assert factors == pytest.approx(1 / emerged(np.arange(72, 0, -12)), rel=0.05 if between_points else 1e-3)


def test_a_workbook_is_read_and_what_is_left_out_is_named(tmp_path):
    with_a_total(wide(cells(3))).write_excel(tmp_path / "t.xlsx")
    found = developed(str(tmp_path / "t.xlsx"), months=3)
    assert found.projection.periods[2024].costs == pytest.approx(1 / emerged(12), rel=1e-3)
    said = found.described(found.timeline.runoff.periods).notes.filter(
        topic="development", model="pure_premium"
    )
    assert "Left out of the triangle: the row Total." in said["message"].item()


def test_cells_after_the_valuation_are_not_used(tmp_path):
    wide(cells()).write_csv(tmp_path / "t.csv")
    found = given_triangle(str(tmp_path / "t.csv"), "costs", Data(), valued_at=date(2022, 12, 31))
    assert found.origins == ["2019", "2020", "2021", "2022"] and np.isfinite(found.cells).sum() == 10


@pytest.mark.parametrize("shares", [[0.47, 0.76, 0.91, 1], [47, 76, 91, 100]])
def test_shares_are_refused_as_factors_with_the_factors_that_they_mean(shares):
    with pytest.raises(
        GateError, match=r"development_factors gate.*shares of the ultimate.*\[1.617, 1.197, 1.099\]"
    ):
        developed(shares)
    assert developed([0.95, 0.98, 0.99]).projection.periods[2024].costs < 1


def test_a_tail_that_is_given_as_a_rise_is_refused_with_the_factor_that_it_means():
    with pytest.raises(GateError, match=r"to add 2%, give 1\.02"):
        developed([1.6, 1.2, 1.1], tail=0.02)


def test_a_spreadsheets_triangle_may_have_decimal_commas_nils_for_the_future_and_an_empty_column(tmp_path):
    (tmp_path / "t.csv").write_text("Origin;12;24;36;\n2021;100,5;150;160;\n2022;0;90;0;\n2023;70;0;0;\n")
    found = given_triangle(str(tmp_path / "t.csv"), "costs", Data())
    assert found.origins == ["2021", "2022", "2023"]
    np.testing.assert_array_equal(found.cells, [[100.5, 150, 160], [0, 90, np.nan], [70, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("origin,amount\n2021,5\n2022,8\n", "is not a triangle"),
        ("origin,12,24,48\n2021,5,8,9\n2022,4,6,\n", "not evenly spaced"),
        ("origin,12,2022-12-31\n2021,5,8\n2022,4,\n", "not all ages"),
        ("origin,1,2\n2021,5,lots\n2022,4,\n", "no number"),
        ("origin,1,2\n2021,5,8\n2021,4,\n", "repeated"),
        ("origin,age,amount\n2021,12,5\n2021,12,8\n", "repeated"),
        ("origin,1,2\n2021,,5\n2022,4,\n", "shows no development"),
        ("origin,1,2\n", "is not a triangle"),
    ],
)
def test_a_file_that_is_no_triangle_is_refused(tmp_path, text, fault):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(DataError, match=fault):
        given_triangle(str(tmp_path / "t.csv"), "costs", Data())
