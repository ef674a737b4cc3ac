import subprocess
import sys
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ratesmith.config import load_config
from ratesmith.data.files.reading import read_claims, read_policies
from ratesmith.data.prepare.in_memory import prepare_book, prepare_factors
from ratesmith.errors import ConfigError, DataError

CONF = Path(__file__).parents[3] / "conf"
MEASURES = ("n_rows", "exposure", "claim_count", "incurred")
COLUMNS = {"policy_id": "id", "period": "year", "exposure": "e", "claim_count": "n", "incurred": "cost"}


def config(columns=COLUMNS, factors=None, **sections):
    factors = factors or {"area": {"type": "categorical"}, "age": {"type": "numeric"}}
    return load_config({"columns": columns, "factors": factors, **sections})


def policies(**changes):
    rows = {"id": [1, 2, 3, 4], "year": [2020, 2020, 2021, 2022], "e": [1, 0.5, 1, 0.25], "n": [0, 1, 2, 0]}
    rows |= {"cost": [0, 100, 500, 0], "area": list("ABAB"), "age": [20, 30, 40, 50]} | changes
    return pl.DataFrame({name: values for name, values in rows.items() if values is not None}, strict=False)


def steps(prepared):
    return {
        step: tuple(numbers) for step, *numbers in prepared.reconciliation.select("step", *MEASURES).rows()
    }


def assert_reconciles(prepared):
    table = steps(prepared)
    above = list(table.values())[: list(table).index("prepared")]
    book = prepared.rows
    assert np.sum(above, axis=0) == pytest.approx(table["prepared"], abs=1e-6)
    actual = (book.height, *book.select("_exposure", "_claims", "_incurred").sum().row(0))
    assert table["prepared"] == pytest.approx(actual)


def test_every_fault_is_in_one_message():
    rows = policies(e=[-0.25, None, -1, 1], n=[0, 1.5, -1, 0], year=[2020, 2020, 2021, None], area=None)
    rows = rows.with_columns(age=pl.Series(["20", "NA", "old", "inf"]))
    with pytest.raises(DataError) as raised:
        prepare_book(rows, config())
    for line in (
        "The data has no column 'area'.",
        "e: 2 of 4 rows are negative (first: row 1, -0.25).",
        "e: 1 of 4 rows are empty (first: row 2).",
        "n: 1 of 4 rows are not whole numbers (first: row 2, 1.5).",
        "n: 1 of 4 rows are negative (first: row 3, -1.0).",
        "year: 1 of 4 rows are empty (first: row 4).",
        "age: 1 of 4 rows are not numbers (first: row 3, old).",
        "age: 1 of 4 rows are infinite (first: row 4, inf).",
        "set data.on_invalid: quarantine",
    ):
        assert line in str(raised.value)


def test_a_missing_column_is_one_fault_and_cannot_be_quarantined():
    with pytest.raises(DataError) as raised:
        prepare_book(policies(e=None), config(data={"on_invalid": "quarantine"}))
    assert "no column 'e'" in str(raised.value)
    assert "empty" not in str(raised.value)


def test_quarantine_sets_rows_aside_and_lists_each_fault():
    rows = policies(e=[1, -0.5, 1, 1], n=[0, -1, 2, 0])
    prepared = prepare_book(rows, config(data={"on_invalid": "quarantine"}))
    assert prepared.rows["age"].to_list() == [20, 40, 50]
    assert prepared.quarantined.rows() == [
        ("policies", 2, "2", "e", "negative", "-0.5"),
        ("policies", 2, "2", "n", "negative", "-1"),
    ]
    assert_reconciles(prepared)


def test_ordinary_oddities_each_have_a_rule():
    rows = policies(e=[0.0, 0, 1, 2], n=[0, 1, 2, 0], cost=[None, 100, None, 70])
    prepared = prepare_book(pl.concat([rows, policies(cost=[0, -40, 0, 0])[1]]), config())
    assert steps(prepared) == {
        "source": (5, 3.5, 4, 130),
        "zero exposure": (-1, 0, 0, 0),
        "zero exposure with claims": (-1, 0, -1, -100),
        "prepared": (3, 3.5, 3, 30),
        "of which exposure above 1": (1, 2, 0, 70),
        "of which counts without amounts": (1, 1, 2, 0),
        "of which unknown amounts": (1, 0, 2, 0),
        "of which negative costs": (1, 0.5, 1, -40),
        "of which amounts without counts": (1, 2, 0, 70),
    }


def test_filters_come_before_the_contract_and_clips_are_reconciled():
    rows = policies(e=[-1, 1, 3, 1], status=["live", "VOID", "live", None])
    data = {"periods": {"first": 2021}, "keep": {"status": ["Live", None]}, "drop": {"area": "B"}}
    prepared = prepare_book(rows, config(data=data, derived={"e": {"from": "e", "clip": [None, 1]}}))
    assert steps(prepared) == {
        "source": (4, 4, 3, 600),
        "clipped": (0, -2, 0, 0),
        "outside the periods": (-2, 0, -1, -100),
        "keep: status": (0, 0, 0, 0),
        "drop: area": (-1, -1, 0, 0),
        "prepared": (1, 1, 2, 500),
    }
    with pytest.raises(DataError, match=r"All 4 rows are left out: keep: status \(4\)"):
        prepare_book(rows, config(data={"keep": {"status": "active"}}))


def test_table_types_and_awkward_names():
    rows = pl.DataFrame(
        {
            "term.start": [datetime(2020, 12, 31, 23), datetime(2021, 1, 1)],
            "Earned Years": [Decimal("0.10"), Decimal("1.00")],
            "_claims": pl.Series([1, 0], dtype=pl.UInt8),
            "has garage": [True, None],
            "^band$": pl.Series([None, 2], dtype=pl.Int32),
            "_exposure": [9, 9],
            "born": [date(1990, 1, 1)] * 2,
            "new": [[1], [2]],
        }
    )
    columns = {"period": "term.start", "exposure": "earned_years", "claim_count": "_claims"}
    factors = {name: {"type": "categorical"} for name in ("has garage", "band")}
    settings = config(columns, factors, derived={"band": {"from": "^band$"}}, protected="born")
    assert prepare_book(rows, settings).rows.drop("_key").rows() == [
        (2020, 0.1, 1, "true", None, "1990-01-01"),
        (2021, 1, 0, None, "2", "1990-01-01"),
    ]


def test_the_period_may_be_a_factor_and_scoring_needs_no_control():
    settings = config(factors={"area": {"type": "categorical"}, "year": {"type": "numeric", "control": True}})
    book = prepare_book(policies(), settings).rows
    assert book["year"].to_list() == book["_period"].to_list() == [2020, 2020, 2021, 2022]
    assert prepare_factors(policies().select("area"), settings).equals(book.select("area"))


def test_incumbent_predictions_must_be_usable():
    settings = config(review={"incumbent": {"frequency": "glm"}})
    assert prepare_book(policies(glm=[0.1] * 4), settings).rows["_incumbent_frequency"].to_list() == [0.1] * 4
    with pytest.raises(DataError, match="glm: 1 of 4 rows are not above 0"):
        prepare_book(policies(glm=[0.1, 0, 0.1, 0.1]), settings)


def test_twenty_thousand_postcodes_pass_and_an_identifier_does_not():
    def book(levels):
        rows = policies()[0].drop("area").join(pl.DataFrame({"area": range(levels)}), how="cross")
        return prepare_book(rows, config()).rows

    assert book(20_000)["area"].n_unique() == 20_000
    with pytest.raises(DataError, match="area has 50,001 levels"):
        book(50_001)


ANONYMOUS = {role: name for role, name in COLUMNS.items() if role != "policy_id"}


def test_keys_never_change():
    """They decide splits and samples, so a change would move every stored tariff."""
    assert prepare_book(policies(), config()).rows["_key"][0] == 3822289177750954241
    assert prepare_book(policies(), config(ANONYMOUS)).rows["_key"][0] == 3723382837006011576


def cells(*values):
    return st.sampled_from(values)


MESSY = st.lists(
    st.tuples(
        cells(1, 2, 3, 4, 5, 6, None),
        cells(2020, 2021, 2021, 2019, None),
        cells(1.0, 1.0, 0.5, 0.0, -1.0, None, float("nan"), float("inf")),
        cells(0.0, 0.0, 1.0, 2.0, 0.5, None),
        cells(0.0, 100.0, -5.0, None),
        cells("A", "B", None),
        cells(20.0, None),
    ),
    max_size=25,
)


def messy_book(rows):
    schema = policies().cast({"n": pl.Float64, "cost": pl.Float64, "age": pl.Float64}).schema
    return pl.DataFrame([(9, 2020, 1.0, 1.0, 5.0, "A", 20.0), *rows], schema, orient="row")


@settings(max_examples=30)
@given(MESSY, st.integers(1, 10))
def test_any_batching_gives_the_same_book(same_in_batches, rows, buckets):
    settings = config(
        data={"on_invalid": "quarantine", "periods": {"first": 2020}, "repeated_rows": "claims"}
    )
    assert_reconciles(same_in_batches(messy_book(rows), settings, None, buckets))


@settings(max_examples=20)
@given(MESSY)
def test_keys_without_a_policy_id_are_unique_and_ignore_row_order(rows):
    rows = messy_book(rows * 2)
    settings = config(ANONYMOUS, data={"on_invalid": "quarantine"})
    forward, backward = (prepare_book(table, settings).rows.sort("_key") for table in (rows, rows.reverse()))
    assert forward["_key"].is_unique().all()
    assert forward.equals(backward)


CLAIMS = pl.DataFrame({"id": [3.0, 2.0, 3.0, 8.0, 4.0], "cost": [400, 100, 50, 999, None]})


def test_claims_join_across_types_and_those_with_no_policy_are_reported():
    prepared = prepare_book(policies(n=None, cost=None), config(), CLAIMS)
    assert prepared.rows.select("_claims", "_incurred", "_amounts").rows() == [
        (0, 0, []),
        (1, 100, [100]),
        (2, 450, [50, 400]),
        (1, 0, [0]),
    ]
    assert steps(prepared)["claims with no policy"] == (0, 0, -1, -999)
    assert_reconciles(prepared)


@pytest.mark.parametrize(("source", "counts"), [("policies", [0, 1, 2, 0]), ("claims", [0, 1, 2, 1])])
def test_counts_in_both_tables_are_taken_once(source, counts):
    prepared = prepare_book(policies(), config(data={"claims": {"count_from": source}}), CLAIMS)
    assert prepared.rows["_claims"].to_list() == counts
    assert prepared.rows["_incurred"].sum() == 550
    assert steps(prepared)["of which counts that differ"][0] == 1
    assert_reconciles(prepared)


def test_the_period_is_a_key_when_both_tables_have_it():
    renewed = policies(id=[1, 2, 1, 1], n=None)
    claims = pl.DataFrame({"id": ["1"], "year": ["2021"], "cost": [7]})
    assert prepare_book(renewed, config(), claims).rows["_incurred"].to_list() == [0, 0, 7, 0]
    with pytest.raises(DataError, match=r"id: 3 of 4 rows are repeats(.|\n)*data.claims.keys"):
        prepare_book(renewed, config(), claims.drop("year"))


def test_a_claim_goes_to_the_row_that_is_modelled_and_not_its_voided_twin():
    rows = policies(id=[3, 2, 3, 3], e=[1, 1, 1, 0], n=None, status=["void", "", "", ""])
    prepared = prepare_book(rows, config(data={"drop": {"status": "void"}}), CLAIMS)
    assert prepared.rows["_incurred"].to_list() == [100, 450]
    assert_reconciles(prepared)


@settings(max_examples=30)
@given(MESSY, st.lists(st.tuples(cells(1, 2, 3, 7, None), cells("10", "-3", "?", None)), max_size=12))
def test_no_claim_is_ever_doubled_or_lost(rows, claims):
    claims = pl.DataFrame([(9, "1"), *claims], {"ref": pl.Float64, "paid": pl.String}, orient="row")
    data = {
        "on_invalid": "quarantine",
        "claims": {"keys": {"id": "ref"}, "amount": "paid", "count_from": "claims"},
    }
    prepared = prepare_book(messy_book(rows), config(data=data | {"periods": {"first": 2020}}), claims)
    assert_reconciles(prepared)
    strays = claims.filter(pl.col("paid").ne_missing("?")).join(
        messy_book(rows), left_on=pl.col("ref").cast(pl.Int64), right_on="id", how="anti"
    )
    assert steps(prepared).get("claims with no policy", (0, 0, 0))[2] == -strays.height


def test_claims_that_cannot_be_joined_are_refused():
    with pytest.raises(DataError, match="None of the 5 claims matches a policy on id"):
        prepare_book(policies(id=list("abcd")), config(), CLAIMS)
    with pytest.raises(DataError, match="The claims table has no column 'cost'"):
        prepare_book(policies(), config(), CLAIMS.rename({"cost": "paid"}))
    with pytest.raises(ConfigError, match="needs keys"):
        prepare_book(policies(), config(ANONYMOUS), CLAIMS)


def test_scoring_imports_nothing_heavy(tmp_path):
    policies().write_parquet(tmp_path / "quotes.parquet")
    script = f"""
import sys
from ratesmith.config import load_config
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.data.files import reading
config = load_config({config().model_dump()!r})
print(prepare_factors(reading.read_quotes(sys.argv[1], config).typed, config).height)
print(*{{"pandas", "pyarrow", "scipy", "numba"}} & set(sys.modules))
"""
    ran = subprocess.run([sys.executable, "-c", script, tmp_path / "quotes.parquet"], capture_output=True)
    assert ran.stdout.split() == [b"4"], ran.stderr


def public_book(folder, name, policies, claims=None):
    settings = load_config(CONF / f"{name}.yml")
    claims = claims and read_claims(folder / claims, settings)
    prepared = prepare_book(read_policies(folder / policies, settings), settings, claims)
    assert_reconciles(prepared)
    return prepared


def test_pg16_keeps_every_policy_and_claim(public_data):
    book = public_book(public_data, "pg16", "pg16trainpol.parquet", "pg16trainclaim.parquet").rows
    amounts = book["_amounts"].explode().drop_nulls()
    assert (book.height, book["_claims"].sum(), len(amounts), (amounts < 0).sum()) == (
        87_228,
        4_568,
        4_568,
        597,
    )


@pytest.mark.slow
def test_fremtpl2_reports_its_known_quirks(public_data):
    table = steps(public_book(public_data, "freMTPL2", "freMTPL2freq.parquet", "freMTPL2sev.parquet"))
    assert table["claims with no policy"][2] == -195
    assert (table["prepared"][0], table["prepared"][2]) == (678_013, 26_639 - 195)


@pytest.mark.slow
def test_the_spanish_file_is_read_as_published(public_data):
    book = public_book(public_data, "spanish_motor", "spanish_motor.csv.gz").rows
    assert book.height == 105_555
    first = book.select("_period", "_exposure", "driver_age", "vehicle_age", "Length").row(0)
    assert first == (2015, 1, 59, 11, None)
    assert "NA" in book["Type_fuel"]
