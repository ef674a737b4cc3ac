"""Terms, reversals and repeated rows, against values worked out by hand or day by day."""

from collections import Counter
from datetime import date, timedelta

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ratesmith import ConfigError, DataError, load_config
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.prepare.shortfalls import shortfall_checks

TERMS = {"policy_id": "id", "start_date": "start", "end_date": "end", "incurred": "cost"}
OWN = {"policy_id": "id", "exposure": "e", "claim_count": "n", "incurred": "cost"}
DATED = {"loss_date": "loss"}


def config(columns=TERMS, **data):
    return load_config({"columns": columns, "factors": {"area": {"type": "categorical"}}, "data": data})


def table(header, *rows):
    return pl.DataFrame(rows, header.split(), orient="row", strict=False)


def rows_of(prepared):
    steps = prepared.reconciliation.select("n_rows", "exposure", "claim_count", "incurred")
    last = prepared.reconciliation["step"].index_of("prepared")
    assert steps.head(last).sum().row(0) == pytest.approx(steps.row(last), abs=1e-9)
    rows = prepared.rows.select("_period", "area", pl.col("_exposure").round(6), "_claims", "_incurred")
    return rows.rows()


def step(prepared, name):
    return prepared.reconciliation.filter(step=name).select("n_rows", "exposure", "claim_count").row(0)


def failed(prepared, settings):
    return {
        c.check: c.message for c in shortfall_checks(prepared.reconciliation, settings, "") if not c.passed
    }


RENEWED = table(
    "id start end area e",
    (1, "2022-10-20", "2023-10-19", "A", 1.0),
    (1, "2023-10-20", "2023-12-31", "B", 0.2),
)
LOSSES = table(
    "id loss cost", (1, "2022-12-31", 1), (1, "2023-01-01", 2), (1, "2023-10-19", 4), (1, "2023-10-20", 8)
)


def test_terms_are_cut_into_accident_years_and_claims_follow_their_loss_date(same_in_batches):
    prepared = same_in_batches(RENEWED, config(TERMS | {"exposure": "e"}, claims=DATED), LOSSES)
    assert rows_of(prepared) == [(2022, "A", 0.2, 1, 1), (2023, "A", 0.8, 2, 6), (2023, "B", 0.2, 1, 8)]
    by_days = prepare_book(RENEWED, config(claims=DATED), LOSSES).rows["_exposure"]
    assert by_days.to_list() == pytest.approx([73 / 365.25, 292 / 365.25, 73 / 365.25])


def test_with_a_period_column_terms_stay_whole():
    settings = config(TERMS | {"exposure": "e", "period": "start"}, claims=DATED)
    assert rows_of(prepare_book(RENEWED, settings, LOSSES)) == [(2022, "A", 1, 3, 7), (2023, "B", 0.2, 1, 8)]


def test_without_terms_a_loss_date_finds_its_calendar_period():
    policies = table("id year area", (1, 2022, "A"), (1, 2023, "B"))
    settings = config({"policy_id": "id", "period": "year", "exposure": 1, "incurred": "cost"}, claims=DATED)
    assert rows_of(prepare_book(policies, settings, LOSSES)) == [(2022, "A", 1, 1, 1), (2023, "B", 1, 3, 14)]


def test_amended_policies_are_told_the_settings_and_never_to_quarantine():
    with pytest.raises(DataError, match=r"data.claims.loss_date") as stop:
        prepare_book(RENEWED, config({"policy_id": "id", "exposure": "e", "incurred": "cost"}), LOSSES)
    assert "quarantine" not in str(stop.value)


def test_a_claim_with_no_date_cannot_be_put_in_either_period():
    policies = RENEWED.with_columns(n=pl.Series([1, 0]), cost=5)
    with pytest.raises(DataError, match=r"(?s)claims that have no date.*columns.period"):
        prepare_book(policies, config(TERMS | OWN, on_invalid="quarantine"))
    within = policies.with_columns(n=pl.Series([0, 1]), cost=pl.Series([0, 5]))
    assert rows_of(prepare_book(within, config(TERMS | OWN)))[2] == (2023, "B", 0.2, 1, 5)


def test_bad_dates_are_named():
    policies = table(
        "id start end area", (1, "2022-01-01", "2021-01-01", "A"), (2, "2022-01-01", "9999-12-31", "A")
    )
    with pytest.raises(DataError, match=r"(?s)before the start date.*too long after.*columns.exposure"):
        prepare_book(policies, config(claims=DATED), LOSSES)
    with pytest.raises(ConfigError, match="go together"):
        config({"start_date": "start", "exposure": 1})


def test_cover_is_earned_to_a_date_once_whether_it_is_given_written_earned_or_open():
    policies = table(
        "id start end area e",
        (1, "2022-10-20", "2023-10-19", "A", 1),
        (2, "2022-10-20", "2023-10-19", "B", 0.2),
    )
    settings = config(TERMS | {"exposure": "e"}, claims=DATED, earned_to="2022-12-31")
    prepared = prepare_book(policies, settings, LOSSES)
    assert rows_of(prepared) == [(2022, "A", 0.2, 1, 1), (2022, "B", 0.2, 0, 0)]
    assert not failed(prepared, settings)
    running = policies.with_columns(end=pl.Series(["9999-12-31", None]))
    earned = prepare_book(running, config(claims=DATED, earned_to="2022-12-31"), LOSSES).rows["_exposure"]
    assert earned.to_list() == pytest.approx([73 / 365.25] * 2)


def test_cover_after_the_last_loss_stops_the_run(same_in_batches):
    policies = table("id start end area", *[(i, "2023-01-01", "2023-12-31", "A") for i in range(60)])
    claims = table("id loss cost", *[(i, date(2023, 1, 1) + timedelta(3 * i), 1) for i in range(60)])
    settings = config(claims=DATED)
    message = failed(same_in_batches(policies, settings, claims), settings)["cover_without_losses"]
    assert (
        f"{187 / 365:.1%} of exposure" in message
        and "after 2023-06-27: bring the claims up to date" in message
    )
    settings = config(claims=DATED, earned_to="2023-06-30")
    assert not failed(prepare_book(policies, settings, claims), settings)


def test_overlaps_and_gaps_are_reported_and_no_claim_is_doubled():
    policies = table(
        "id start end area",
        *[(1, "2023-01-01", "2023-10-31", "A"), (1, "2023-03-01", "2023-03-31", "B")],
        (1, "2023-12-01", "2023-12-31", "C"),
    )
    claims = table("id loss cost", (1, "2023-03-15", 1), (1, "2023-04-15", 2), (1, "2023-11-15", 4))
    prepared = prepare_book(policies, config(claims=DATED), claims)
    assert prepared.rows["_incurred"].to_list() == [2, 1, 0]
    assert step(prepared, "of which overlapping terms") == pytest.approx((1, 31 / 365.25, 0))
    assert step(prepared, "of which terms after a gap") == pytest.approx((1, 30 / 365.25, 0))
    assert step(prepared, "claims outside every term") == (0, 0, -1)
    found = shortfall_checks(prepared.reconciliation, config(claims=DATED), "frequency")
    assert {"overlapping_terms", "lost_money"} <= {
        check.check for check in found if check.is_gate and not check.passed
    }


FIRST_DAY = date(2019, 11, 1)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.lists(
        st.lists(st.tuples(st.integers(0, 40), st.integers(1, 400)), min_size=1, max_size=3),
        min_size=1,
        max_size=3,
    ),
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 900)), max_size=12),
    st.sampled_from([("year", 12), ("quarter", 3), ("month", 1)]),
)
def test_cutting_agrees_with_counting_day_by_day(same_in_batches, histories, losses, grain):
    terms, owner, (length, months) = [], {}, grain
    for policy, history in enumerate(histories):
        day = 0
        for gap, days in history:
            start, day = day + gap, day + gap + days
            terms.append(
                (policy, FIRST_DAY + timedelta(start), FIRST_DAY + timedelta(day - 1), str(len(terms)))
            )
            for each in range(start, day):
                when = FIRST_DAY + timedelta(each)
                owner[policy, each] = ((12 * when.year + when.month - 1) // months, terms[-1][3])
    losses = [*losses, next(iter(owner))]
    claims = table("id loss cost", *[(policy, FIRST_DAY + timedelta(day), 1) for policy, day in losses])
    days, claimed = Counter(owner.values()), Counter(owner.get(loss) for loss in losses)
    expected = [(*cell, round(n / 365.25, 6), claimed[cell], claimed[cell]) for cell, n in days.items()]
    settings = config(claims=DATED, period_length=length)
    assert rows_of(same_in_batches(table("id start end area", *terms), settings, claims)) == expected


HEADER = "id area e n cost"


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([("A", 1, 1, 50), ("A", -1, 0, 0), ("A", 1, 0, 0)], [("A", 1, 1, 50)]),
        ([("A", 1, 1, 50), ("A", -1, -1, -50), ("B", 1, 1, 60)], [("B", 1, 1, 60)]),
        ([("A", 1, 1, 50), ("A", -1, 0, 0), ("B", 1, 0, 0)], [("B", 1, 1, 50)]),
        ([("A", -0.4, 0, 0), ("A", 1, 1, 50), ("B", 0.4, 0, 0)], [("A", 0.6, 1, 50), ("B", 0.4, 0, 0)]),
        ([("A", 0.3, 0, 0), ("A", -0.1, 0, 0), ("A", -0.2, 0, 0)], []),
    ],
    ids=["booked again", "claims reversed too", "corrected", "changed mid-term", "cancelled"],
)
def test_reversals_net_against_what_they_reverse(same_in_batches, rows, expected):
    policies = table(HEADER, (9, "A", 1, 0, 0), *[(1, *row) for row in rows])
    assert [row[1:] for row in rows_of(same_in_batches(policies, config(OWN)))] == [("A", 1, 0, 0), *expected]


def test_a_reversal_of_the_rest_of_a_term_shortens_it(same_in_batches):
    policies = table(
        "id start end area e",
        (1, "2022-10-20", "2023-10-19", "A", 1),
        *[(1, "2023-01-01", "2023-10-19", area, e) for area, e in (("A", -0.8), ("B", 0.8))],
        *[(1, "2023-08-08", "2023-10-19", area, e) for area, e in (("B", -0.2), ("C", 0.2))],
    )
    settings = config(TERMS | {"exposure": "e"}, claims=DATED)
    prepared = same_in_batches(policies, settings, LOSSES.head(3))
    assert rows_of(prepared) == [(2022, "A", 0.2, 1, 1), (2023, "B", 0.6, 1, 2), (2023, "C", 0.2, 1, 4)]
    assert not failed(prepared, settings)


def test_reversals_are_netted_before_claims_look_for_their_row():
    policies = table("id area e", (1, "A", 1), (1, "A", -1), (1, "B", 1))
    settings = config({"policy_id": "id", "exposure": "e", "incurred": "cost"})
    assert rows_of(prepare_book(policies, settings, LOSSES)) == [(0, "B", 1, 4, 15)]


def test_a_reversal_that_cannot_be_netted_is_not_sent_to_quarantine():
    policies = table(HEADER, (1, "A", 1, 0, 0), (1, "B", -1, 0, 0))
    with pytest.raises(DataError, match="match none of their policy's rows") as stop:
        prepare_book(policies, config(OWN))
    assert "quarantine" not in str(stop.value)
    with pytest.raises(DataError, match=r"reversals, set columns.policy_id"):
        prepare_book(policies, config(OWN | {"policy_id": None}))


def joined_to_claims(count):
    claimed = [(i, "A", 1, count, cost) for i in range(6) for cost in (10 + i, 20)]
    return table(HEADER, *claimed, *[(i, "A", 1, 0, 0) for i in range(6, 40)])


@pytest.mark.parametrize("count", [1, 2])
def test_exposure_repeated_on_each_claim_is_caught_and_then_counted_once(same_in_batches, count):
    with pytest.raises(DataError, match=r"(?s)6 policies.*data.repeated_rows: claims"):
        prepare_book(joined_to_claims(count), config(OWN))
    book = same_in_batches(joined_to_claims(count), config(OWN, repeated_rows="claims")).rows
    assert book.select("_exposure", "_claims", "_incurred").sum().row(0) == (40, 12, 195)
    assert (
        prepare_book(joined_to_claims(count), config(OWN, repeated_rows="separate")).rows["_exposure"].sum()
        == 46
    )


def test_a_repeated_total_is_not_added_up_and_a_fleet_is_left_alone():
    with pytest.raises(DataError, match="cost is repeated too"):
        prepare_book(
            joined_to_claims(2).with_columns(cost=pl.col("n") * 15), config(OWN, repeated_rows="claims")
        )
    fleets = pl.concat([joined_to_claims(1), joined_to_claims(1).filter(n=0)])
    assert prepare_book(fleets, config(OWN)).rows["_exposure"].sum() == 80


def test_the_claims_of_one_storm_stop_the_run_with_their_share_of_the_cost():
    policies = table("id start end area", *[(i, "2023-01-01", "2023-12-31", "A") for i in range(465)])
    daily = [(i, date(2023, 1, 1) + timedelta(i), 1) for i in range(365)]
    storm = [(i, date(2023, 11, 2), 1) for i in range(365, 465)]
    settings = config(claims=DATED)
    assert not failed(prepare_book(policies, settings, table("id loss cost", *daily)), settings)
    found = failed(prepare_book(policies, settings, table("id loss cost", *daily, *storm)), settings)
    assert "101 were lost from 2023-11-02" in found["catastrophes"] and "28%" in found["catastrophes"]
