"""A run's date comes from its extract, and dates that are out of step with it are refused."""

from datetime import UTC, date, datetime, timedelta

import polars as pl
import pytest

import ratesmith
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.valuation import as_at_day, dated_for_a_run
from ratesmith.data.simulated.systems import simulated_book
from ratesmith.errors import ConfigError, DataError, GateError

END = date(2025, 5, 31)
POLICIES, MOVES = simulated_book(3000, valued_at=END)
LOSS_RUN = MOVES.group_by("policy_id", "claim_ref", "loss_date").agg(pl.sum("amount"))
DATED = {"rows": "transactions", "claim_id": "claim_ref", "loss_date": "loss_date", "as_at": "booked_on"}
COLUMNS = {"policy_id": "policy_id", "start_date": "start_date", "end_date": "end_date", "incurred": "amount"}


def configured(claims=DATED, data=None, **sections):
    factors = {"driver_age": {"type": "numeric"}}
    return ratesmith.load_config(
        {"columns": COLUMNS, "factors": factors, "data": {"claims": claims} | (data or {})} | sections
    )


def valued(config, policies=POLICIES, claims=MOVES, as_at=None):
    listed = None if claims is None else LocalBook(claims)
    return dated_for_a_run(config, LocalBook(policies), listed, as_at).projection.valued_at


@pytest.mark.parametrize("sections", [{}, {"projection": "none"}])
def test_with_no_date_in_the_config_it_is_that_of_the_newest_claims(sections):
    assert valued(configured(**sections)) == END
    listed = configured({"loss_date": "loss_date"}, **sections)
    assert END - timedelta(15) < valued(listed, claims=LOSS_RUN) == LOSS_RUN["loss_date"].max()


def test_renewals_that_are_written_ahead_do_not_move_it():
    ahead, _ = simulated_book(3000, valued_at=END + timedelta(45))
    assert valued(configured(), ahead) == END


@pytest.mark.parametrize(
    ("key", "stale", "recent"),
    [
        ("data.earned_to", {"earned_to": "2024-12-31"}, {"earned_to": "2025-04-15"}),
        ("data.periods.last", {"periods": {"last": 2023}}, {"periods": {"last": 2024}}),
    ],
)
def test_a_fixed_date_that_leaves_out_months_of_claims_stops(key, stale, recent):
    with pytest.raises(ConfigError, match=f"{key} leaves out over two months"):
        valued(configured(data=stale))
    with pytest.raises(ConfigError, match=key):
        valued(configured(data=stale), as_at=date(2025, 4, 30))
    assert valued(configured(data=recent)) == END


def test_a_fixed_valuation_stops_unless_the_run_looks_back_on_purpose():
    config = configured(projection={"valued_at": "2024-12-31"})
    with pytest.raises(ConfigError, match=r"(?s)runs to 2025-05-31.*--as-at"):
        valued(config)
    assert valued(config, as_at=as_at_day("2023-12-31", config)) == date(2023, 12, 31)
    with pytest.raises(ConfigError, match="written as 2024-12-31"):
        as_at_day("31/12/2023", config)


def test_a_claims_feed_that_has_stalled_stops():
    stalled = MOVES.filter(pl.col("booked_on") <= date(2025, 1, 31))
    with pytest.raises(DataError, match=r"claims stop on 2025-01-31, but the policies go on to 2025-05-31"):
        valued(configured(), claims=stalled)
    year_ends = MOVES.with_columns(booked_on=pl.date(pl.col("booked_on").dt.year(), 12, 31))
    assert valued(configured(), claims=year_ends.filter(pl.col("booked_on") < END)) == date(2024, 12, 31)


def test_so_does_one_that_is_a_whole_period_behind_a_book_with_no_terms():
    years = POLICIES.with_columns(year=pl.col("start_date").dt.year()).filter(pl.col("year") < 2025)
    config = configured(
        columns={"policy_id": "policy_id", "period": "year", "exposure": 1, "incurred": "amount"}
    )
    with pytest.raises(DataError, match="the policies go on to 2024-12-31"):
        valued(config, years, MOVES.filter(pl.col("booked_on").dt.year() < 2024))


def test_undated_claims_are_valued_when_the_last_term_began_if_that_was_lately():
    def written_until(days_ago):
        last = datetime.now(UTC).date() - timedelta(days_ago)
        starts = pl.date_range(last - timedelta(900), last, eager=True)
        return last, pl.DataFrame({"start_date": starts, "end_date": starts + timedelta(364)})

    last, policies = written_until(20)
    assert valued(configured({}), policies, None) == last
    with pytest.raises(DataError, match="No term has begun since"):
        valued(configured({}), written_until(120)[1], None)


def test_given_factors_need_a_valuation():
    config = configured({}, projection={"development": [1.4]})
    with pytest.raises(ConfigError, match=r"(?s)each period's age.*--as-at"):
        valued(config, POLICIES.filter(pl.col("end_date") < END), None)


def test_a_date_to_price_for_that_has_passed_stops():
    with pytest.raises(GateError, match="2025-03-01, which is before the valuation on 2025-05-31"):
        ratesmith.fit(POLICIES, configured(projection={"to": "2025-03-01"}), claims=MOVES)
