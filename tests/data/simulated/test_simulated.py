from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ratesmith.data.simulated.systems import PERILS, VALUED_AT, simulated_book


def test_a_later_extract_holds_the_earlier_one():
    terms, claims = simulated_book(500, seed=1)
    later_terms, later_claims = simulated_book(500, seed=1, valued_at=date(2026, 6, 30))
    assert_frame_equal(later_terms.filter(pl.col("start_date") <= VALUED_AT), terms)
    assert_frame_equal(later_claims.filter(pl.col("booked_on") <= VALUED_AT), claims)
    assert later_claims.filter(pl.col("loss_date") <= VALUED_AT).height > claims.height


def test_terms_abut_and_each_claim_falls_in_one_that_covers_it():
    terms, claims = simulated_book(2000)
    gap = (pl.col("start_date") - pl.col("end_date").shift().over("policy_id")).dt.total_days()
    assert terms.select(gap).to_series().drop_nulls().unique().to_list() == [1]
    placed = claims.join(terms, on="policy_id").filter(
        pl.col("loss_date").is_between("start_date", "end_date")
    )
    assert placed.height == claims.height
    assert placed.filter(peril="glass")["glass_cover"].min() == 1
    assert (claims["booked_on"] >= claims["loss_date"]).all()


def test_claims_run_off_to_the_true_cost():
    terms, claims = simulated_book(40_000, valued_at=date(2029, 12, 31))
    middles = [date(year, 7, 2) for year in range(2019, 2025)]
    for name, peril in PERILS.items():
        expected = sum(
            peril.cost(terms.filter(pl.lit(day).is_between("start_date", "end_date")), day).sum()
            for day in middles
        )
        ultimate = claims.filter(pl.col("loss_date") <= VALUED_AT, peril=name)["amount"].sum()
        # Injury is the noisiest: the cost of its 7,000 claims has a standard error of 1.9%.
        assert ultimate == pytest.approx(expected, rel=0.05), name
