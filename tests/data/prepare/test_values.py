from datetime import date, datetime
from decimal import Decimal

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ratesmith.config.section import spell_level
from ratesmith.data.prepare.period_labels import as_period
from ratesmith.data.prepare.values import as_category, as_date, as_number
from ratesmith.errors import DataError


@pytest.mark.parametrize(
    ("values", "spelled"),
    [
        (pl.Series([1, None, -2], dtype=pl.Int16), ["1", None, "-2"]),
        (pl.Series([1.0, float("nan"), 1.5, -0.0]), ["1", None, "1.5", "0"]),
        (pl.Series([0.7, 2.0], dtype=pl.Float32), ["0.7", "2"]),
        (pl.Series([Decimal("1.00"), Decimal("9.99")], dtype=pl.Decimal(3, 2)), ["1", "9.99"]),
        (pl.Series([True, False, None]), ["true", "false", None]),
        (pl.Series(["True", "FALSE", "NO"], dtype=pl.Categorical), ["true", "false", "NO"]),
        (pl.Series(["01", "1", "1.0", "1.10", "1.000", "NA"]), ["01", "1", "1", "1.10", "1.000", "NA"]),
        (pl.Series([" a\xa0b ", "e\u0301", "  "]), ["a b", "é", None]),
        (pl.Series(["(missing)", "(other)", "(base)"]), [None, "[other]", "[base]"]),
        (pl.Series([datetime(2020, 1, 2)]), ["2020-01-02"]),
        (pl.Series([None, None]), [None, None]),
    ],
)
def test_categories_have_one_spelling(values, spelled):
    assert as_category(values).to_list() == spelled


@given(
    st.lists(
        st.floats(allow_infinity=False) | st.integers(-(10**18), 10**18).map(float), min_size=1, max_size=4
    )
)
def test_a_float_is_spelled_the_same_alone_in_company_and_through_csv(numbers):
    values = pl.Series("x", numbers, pl.Float64) + 0.0
    together = as_category(values).to_list()
    assert together == [as_category(values[i : i + 1])[0] for i in range(len(values))]
    text = pl.read_csv(values.to_frame().write_csv().encode(), infer_schema=False)["x"]
    assert together == as_category(text).to_list()


@given(st.text("01.-TtRrUuEe \xa0é", min_size=1, max_size=6) | st.sampled_from(["True", "1.0", "2.000"]))
def test_a_level_in_the_config_is_spelled_as_it_is_in_the_data(text):
    assert (as_category(pl.Series([text]))[0] or "") == spell_level(text)


@given(st.integers(-99_999, 99_999))
def test_narrow_types_keep_their_digits(hundredths):
    exact = Decimal(hundredths) / 100
    for values in (pl.Series([float(exact)], dtype=pl.Float32), pl.Series([exact], dtype=pl.Decimal(38, 18))):
        assert as_number(values)[0] == float(exact)


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        ("£1,234.50", None, 1234.5),
        ("-$ 12", None, -12),
        ("(1,200.00)", None, -1200),
        ("12.5-", None, -12.5),
        ("\u22123", None, -3),
        (" £ -  ", None, 0),
        ("1'234.5", None, 1234.5),
        ("12,34,567", None, 1234567),
        ("1.5E+03", None, 1500),
        ("TRUE", None, 1),
        ("1,234", "point", 1234),
        ("1,234", "comma", 1.234),
        ("1.234,5 €", "comma", 1234.5),
        ("1\u202f234,5", "comma", 1234.5),
        ("1,234", None, None),
        ("0,5", None, None),
        ("0,500", "point", None),
        ("0.5", "comma", None),
        ("1 2", None, None),
        ("1-2", None, None),
        ("5%", None, None),
        ("-", None, None),
        ("NaN", None, None),
    ],
)
def test_numbers_in_text(text, decimal, number):
    assert as_number(pl.Series([text]), decimal)[0] == number


@given(st.dates(date(1900, 1, 1), date(2099, 12, 31)))
def test_dates_in_every_spelling(day):
    forms = [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d.%m.%Y",
        "%d %b %Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y-%m-%dT23:30:00Z",
    ]
    assert set(as_date(pl.Series([day.strftime(form) for form in forms]))) == {day}
    assert as_date(pl.Series([f"{day:%d/%m/%Y} 09:00"]), "day_first")[0] == day
    assert as_date(pl.Series([f"{day.month}/{day.day}/{day.year}"]), "month_first")[0] == day


def test_a_date_is_never_guessed():
    assert as_date(pl.Series(["01/02/2024", "01/02/24", "45000", "2023-02-30"])).count() == 0


def test_a_period_is_a_year_or_a_date():
    values = pl.Series(["2019", "2020.0", "2021-06-30", "20220101", "2019.5", "45000", "soon"])
    assert as_period(values).to_list() == [2019, 2020, 2021, 2022, None, None, None]


def test_a_nested_column_is_refused_by_name():
    with pytest.raises(DataError, match="drivers holds List"):
        as_category(pl.Series("drivers", [[1]]))
