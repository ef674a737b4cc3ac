"""The claims' history and the date of valuation, on books small enough to work by hand."""

from datetime import UTC, date, datetime

import numpy as np
import polars as pl
import pytest

from ratesmith.config import load_config
from ratesmith.data.book.peril_views import peril_book
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, MOVED_BY, OPENED, LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.prepare.valuation import dated
from ratesmith.errors import ConfigError
from ratesmith.projection.runoff import Runoff

POLICIES = pl.DataFrame({"policy": [1, 2, 3], "year": [2021, 2022, 2023], "area": "A"})
NAN = np.nan


def configured(rows="transactions", claims=None, projection=None, **sections):
    return load_config(
        {
            "columns": {"period": "year", "exposure": 1, "policy_id": "policy", "incurred": "amount"},
            "factors": {"area": {"type": "categorical"}},
            "data": {"claims": {"rows": rows, "claim_id": "claim", "as_at": "on", **(claims or {})}},
            "projection": {"development": "chain_ladder", **(projection or {})},
        }
        | sections
    )


def table(*rows):
    return pl.DataFrame(rows, ["policy", "claim", "on", "amount", "kind"][: len(rows[0])], orient="row")


def triangles(book, config):
    runoff = Runoff.of(book, config)
    return [runoff.triangle(pl.col(measure)) for measure in (OPENED, MOVED_BY)]


TRANSACTIONS = table(
    (1, "a", "2021-12-31", 100),
    (1, "a", "2022-01-01", 50),
    (1, "b", "2022-06-01", 30),
    (1, "b", "2023-12-31", -30),
    (2, "c", "2022-03-01", 10),
    (2, "c", "2022-03-01", 5),
    (2, "c", "2024-01-01", 1000),
    (3, "d", "2023-05-01", 7),
    (3, "e", "2024-02-01", 9),
)


def test_transactions_make_triangles_and_those_after_the_valuation_do_not_count():
    config = configured(projection={"valued_at": "2023-12-31"})
    book = prepare_book(POLICIES, config, TRANSACTIONS)
    counts, costs = triangles(LocalBook(book.rows), config)
    np.testing.assert_array_equal(counts, [[1, 2, 2], [1, 1, NAN], [1, NAN, NAN]])
    np.testing.assert_array_equal(costs, [[100, 180, 150], [15, 15, NAN], [7, NAN, NAN]])
    assert book.rows[CLAIMS, INCURRED].rows() == [(2, 150), (1, 15), (1, 7)]
    assert book.reconciliation.filter(step="claims after the valuation")["incurred"].item() == -1009


def test_a_valuation_in_mid_year_has_mid_year_diagonals_and_no_later_period():
    config = configured(projection={"valued_at": "2022-06-30"})
    book = LocalBook(prepare_book(POLICIES, config, TRANSACTIONS).rows)
    runoff = Runoff.of(book, config)
    assert runoff.column_ages.tolist() == [6, 18]
    assert runoff.loss_dates == [date(2021, 7, 2), date(2022, 4, 1)]
    np.testing.assert_array_equal(triangles(book, config)[1], [[NAN, 180], [15, NAN]])


VALUATIONS = table(
    (1, "a", "2021-12-31", 100, "glass"),
    (1, "a", "2022-12-31", 150, "injury"),
    (1, "a", "2024-12-31", 900, "injury"),
    (1, "b", "2021-12-31", 40, "glass"),
    (1, "b", "2023-12-31", 40, "declined"),
    (2, "c", "2022-12-31", 10, "glass"),
    (2, "c", "2022-12-31", 20, "injury"),
    (2, "c", "2023-12-31", 25, "injury"),
)
AS_AT_2023 = {"claims": {"drop": {"kind": "declined"}}, "projection": {"valued_at": "2023-12-31"}}


def test_a_claim_that_was_declined_later_is_in_the_history_until_then():
    config = configured("valuations", **AS_AT_2023)
    book = prepare_book(POLICIES, config, VALUATIONS)
    counts, costs = triangles(LocalBook(book.rows), config)
    assert (counts[0].tolist(), costs[0].tolist()) == ([2, 2, 1], [140, 190, 150])
    assert book.rows[INCURRED].to_list() == [150, 25, 0]


@pytest.mark.parametrize(
    ("peril", "expected"),
    [("glass", [[140, 40, 0], [10, 10, NAN]]), ("injury", [[0, 150, 150], [20, 25, NAN]])],
)
def test_each_perils_history_follows_a_claim_that_moves_or_has_parts(peril, expected):
    perils = {name: {"claims": {"kind": name}} for name in ("glass", "injury")}
    config = configured("valuations", perils=perils, **AS_AT_2023)
    book = peril_book(LocalBook(prepare_book(POLICIES, config, VALUATIONS).rows), config, peril)
    np.testing.assert_array_equal(triangles(book, config.for_peril(peril))[1][:2], expected)
    assert book.collect(lambda rows: rows)[INCURRED].to_list()[:2] == [expected[0][2], expected[1][1]]


def test_a_history_that_starts_late_is_not_taken_for_development():
    config = configured("valuations")
    late = table((1, "a", "2022-12-31", 100), (1, "a", "2023-12-31", 110), (3, "d", "2023-12-31", 7))
    costs = triangles(LocalBook(prepare_book(POLICIES, config, late).rows), config)[1]
    np.testing.assert_array_equal(costs[0], [NAN, 100, 110])


def test_the_valuation_ends_the_earning_of_terms():
    columns = {"start_date": "start", "end_date": "end", "policy_id": "policy", "incurred": "amount"}
    config = configured(projection={"valued_at": "2023-06-30"}, columns=columns)
    terms = POLICIES.with_columns(start=pl.date("year", 1, 1), end=pl.date("year", 12, 31))
    assert prepare_book(terms, config, TRANSACTIONS).rows[EXPOSURE][-1] == pytest.approx(181 / 365.25)


def test_the_valuation_is_the_last_date_in_the_claims_or_else_today():
    ahead, policies = {"months_ahead": 12}, LocalBook(POLICIES)
    found = dated(configured(projection=ahead), policies, LocalBook(TRANSACTIONS)).projection
    assert (found.valued_at, found.priced_for) == (date(2024, 2, 1), date(2025, 2, 1))
    today = dated(configured(projection=ahead, data={}), policies, None).projection.valued_at
    assert abs((today - datetime.now(UTC).date()).days) <= 1


def test_one_mistyped_date_is_not_taken_for_the_valuation():
    claims = pl.concat([*[TRANSACTIONS] * 100, table((3, "d", "2042-01-01", 1))])
    assert dated(configured(), LocalBook(POLICIES), LocalBook(claims)).projection.valued_at == date(
        2024, 2, 1
    )


@pytest.mark.parametrize("labels", [["2021/22", "2022/23"], ["2021-2022", "2022-2023"], ["FY21", "FY22"]])
def test_years_that_are_not_the_calendars_need_their_offset(labels):
    policies = POLICIES.head(2).with_columns(year=pl.Series(labels))
    with pytest.raises(ConfigError, match="period_offset"):
        dated(configured(), LocalBook(policies), None)
    config = configured(projection={"period_offset": 3, "valued_at": "2023-03-31"})
    book = prepare_book(policies, dated(config, LocalBook(policies), None), TRANSACTIONS.head(6))
    runoff = Runoff.of(LocalBook(book.rows), config)
    assert (runoff.ages.tolist(), runoff.loss_dates[0]) == ([24, 12], date(2021, 9, 30))


@pytest.mark.parametrize("labels", [["2011-11", "2011-12"], ["2021Q1", "2022Q2"], ["2020-01-02", "AY2021"]])
def test_calendar_labels_need_none(labels):
    config = configured()
    assert dated(config, LocalBook(pl.DataFrame({"year": labels})), None) == config
