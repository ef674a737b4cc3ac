"""Claims as systems book them: transactions, valuations, covers, and keys that do not quite match."""

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ratesmith import ConfigError, DataError, GateError, fit, load_config, one_ways, synthetic_book
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.prepare.shortfalls import shortfall_checks

POLICIES = pl.DataFrame({"id": ["01", "02", "03"], "area": list("ABA")})


def config(data=None, **claims):
    return load_config(
        {
            "columns": {"policy_id": "id", "exposure": 1, "incurred": "cost"},
            "factors": {"area": {"type": "categorical"}},
            "data": {"claims": claims} | (data or {}),
        }
    )


def table(header, *rows):
    return pl.DataFrame(rows, header.split(), orient="row", strict=False)


def amounts(prepared):
    assert prepared.rows["_claims"].to_list() == prepared.rows["_amounts"].list.len().to_list()
    return prepared.rows["_amounts"].to_list()


def step(prepared, name):
    return prepared.reconciliation.filter(step=name).select("claim_count", "incurred").row(0)


PAYMENTS = table(
    "id claim_ref cost",
    *[("01", "a", 60.0), ("01", "b", 5.0), ("01", "a", 40.0)],
    *[("02", "a", 100.1), ("02", "a", 200.2), ("02", "a", -300.3)],
)


def test_transactions_add_up_to_whole_claims_within_a_policy(same_in_batches):
    prepared = same_in_batches(POLICIES, config(claim_id="claim_ref", rows="transactions"), PAYMENTS)
    assert amounts(prepared) == [[5, 100], [0], []]
    assert step(prepared, "claims combined") == (-3, 0)


@pytest.mark.parametrize(("last_day", "flags"), [("2024-03-01", [0.25]), ("2024-04-01", [])])
def test_a_transaction_that_was_loaded_twice_is_counted_and_flagged(last_day, flags, same_in_batches):
    paid = table(
        "id claim_ref booked cost",
        *[("01", "a", "2024-03-01", 50.0), ("01", "b", "2024-03-01", 50.0), ("02", "a", "2024-03-01", 50.0)],
        ("01", "a", last_day, 50.0),
    )
    settings = config(claim_id="claim_ref", rows="transactions", as_at="booked")
    prepared = same_in_batches(POLICIES, settings, paid)
    assert amounts(prepared) == [[50, 100], [50], []]
    checks = shortfall_checks(prepared.reconciliation, settings, "")
    assert [check.value for check in checks if check.check == "copied_claims" and not check.passed] == flags


@pytest.mark.parametrize(
    "name", ["claim_ref", "ClaimNo", "IDclaim", "Loss number", "num_sinistre", "reference"]
)
@pytest.mark.parametrize("on_invalid", ["stop", "quarantine"])
def test_a_repeated_reference_stops_the_run_until_the_rows_are_explained(name, on_invalid):
    claims = PAYMENTS.rename({"claim_ref": name})
    with pytest.raises(
        DataError, match=rf"(?s){name} .*repeats of a claim reference.*data.claims.rows"
    ) as stop:
        prepare_book(POLICIES, config({"on_invalid": on_invalid}), claims)
    assert "quarantine" not in str(stop.value)
    assert prepare_book(POLICIES, config(rows="claims"), claims).rows["_claims"].sum() == 6


def test_a_reference_alone_does_not_say_whether_rows_add_up():
    with pytest.raises(DataError, match=r"data.claims.rows: transactions"):
        prepare_book(POLICIES, config(claim_id="claim_ref"), PAYMENTS)
    with pytest.raises(ConfigError, match="needs as_at"):
        config(claim_id="claim_ref", rows="valuations")


def test_a_count_and_numbering_within_a_policy_are_not_repeats():
    claims = table("id claim_id claim_nb cost", ("01", "CL1", 1, 5), ("01", "CL2", 1, 6), ("02", "CL1", 1, 7))
    assert amounts(prepare_book(POLICIES, config(), claims)) == [[5, 6], [7], []]


VALUED = {"claim_id": "ref", "rows": "valuations", "as_at": "on"}
VALUATIONS = table(
    "id ref on status cost",
    ("01", "a", "2024-12-31", "open", 70),
    ("01", "a", "2023-12-31", "open", 900),
    ("02", "b", "2023-12-31", "closed", 30),
    ("03", "c", "2023-12-31", "open", 500),
    ("03", "c", "2024-12-31", "refused", 0),
)


def test_each_claims_latest_valuation_stands_and_a_filter_revives_no_earlier_one(same_in_batches):
    assert amounts(prepare_book(POLICIES, config(**VALUED), VALUATIONS)) == [[70], [30], [0]]
    prepared = same_in_batches(POLICIES, config(**VALUED, drop={"status": "refused"}), VALUATIONS)
    assert amounts(prepared) == [[70], [30], []]
    assert step(prepared, "claims valued again") == (-2, -1400)


def test_two_valuations_on_one_date_add_up_only_as_listed_parts():
    claims = table(
        "id ref on cover cost", ("01", "a", "2024-12-31", "x", 1), ("01", "a", "2024-12-31", "y", 2)
    )
    with pytest.raises(DataError, match=r"(?s)two valuations.*data.claims.keep"):
        prepare_book(POLICIES, config(**VALUED), claims)
    assert amounts(prepare_book(POLICIES, config(**VALUED, keep={"cover": ["x", "y"]}), claims))[0] == [3]


def test_a_filtered_table_is_counted_itself_and_a_misspelt_filter_shows():
    claims = table("id cover cost", ("01", "TPL", 10), ("01", "Glass", 2), ("02", "Glass", 3))
    settings = config(keep={"cover": "tpl"}).model_dump()
    settings["columns"]["claim_count"] = "all_covers"
    policies = POLICIES.with_columns(all_covers=pl.Series([2, 1, 0]))
    assert amounts(prepare_book(policies, load_config(settings), claims)) == [[10], [], []]
    assert step(prepare_book(POLICIES, config(drop={"cover": "Glas"}), claims), "claims drop: cover") == (
        0,
        0,
    )


def test_one_unreadable_payment_sets_its_whole_claim_aside():
    claims = table("id ref cost", ("01", "a", "5"), ("01", "a", "?"), ("01", "b", "7"))
    settings = config({"on_invalid": "quarantine"}, claim_id="ref", rows="transactions")
    assert amounts(prepare_book(POLICIES, settings, claims))[0] == [7]


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.sampled_from(["01", "02", "2", "9", None]), st.sampled_from("abc"), st.integers(-5, 50))
    )
)
def test_transactions_match_a_plain_sum_in_any_batches(same_in_batches, rows):
    rows = [("01", "a", 1), *rows]
    totals = {}
    for policy, reference, cost in rows:
        totals[policy, reference] = totals.get((policy, reference), 0) + cost
    expected = [
        sorted(cost for (owner, _), cost in totals.items() if owner == policy) for policy in POLICIES["id"]
    ]
    settings = config(claim_id="ref", rows="transactions")
    assert amounts(same_in_batches(POLICIES, settings, table("id ref cost", *rows))) == expected


def checks(prepared, settings):
    return {check.check: check for check in shortfall_checks(prepared.reconciliation, settings, "frequency")}


@pytest.mark.parametrize(
    ("stray", "flagged", "stopped"), [(4, False, False), (6, True, False), (51, True, True)]
)
def test_lost_cost_is_flagged_above_half_a_percent_and_stops_above_five(stray, flagged, stopped):
    claims = table("id cost", *[("01", (1000 - stray) / 400)] * 400, ("77", stray))
    found = checks(prepare_book(POLICIES, config(), claims), config())
    assert found["lost_money"].value == pytest.approx(stray / 1000)
    failed = not found["lost_money"].passed
    assert (failed, failed and found["lost_money"].is_gate) == (flagged, stopped)


def test_near_matches_are_shown_and_can_be_accepted_as_keys(same_in_batches):
    claims = table("id cost", ("01", 1), ("2", 2), ("3", 3), ("x9", 4))
    message = checks(same_in_batches(POLICIES, config(), claims, 9), config())["lost_money"].message
    assert "'#' (a policy has '0#'), 'a#'." in message  # which is stored, so it names no policy
    assert (
        "'2' (a policy has '02'), '3' (a policy has '03'), 'x9'"
        in prepare_book(POLICIES, config(), claims).strays
    )
    assert "data.claims.match: loose" in message
    assert amounts(prepare_book(POLICIES, config(match="loose"), claims)) == [[1], [2], [3]]


def test_claims_from_before_the_periods_wanted_are_not_lost():
    settings = config().model_dump()
    settings["columns"]["period"], settings["data"]["periods"] = "year", {"first": 2021}
    claims = table("id year cost", ("01", 2021, 1), ("01", 2015, 900))
    prepared = prepare_book(POLICIES.with_columns(year=2021), load_config(settings), claims)
    assert step(prepared, "claims outside the periods") == (-1, -900)
    assert checks(prepared, load_config(settings))["lost_money"].value == 0


@pytest.mark.slow
def test_cost_with_no_count_stops_a_fit_until_its_share_is_accepted(settings, tmp_path, caplog):
    uncounted = pl.col("claim_count") * (pl.col("policy_id") % 14 > 0)
    rows = synthetic_book(6000).with_columns(claim_count=uncounted)
    share = rows.filter(claim_count=0)["incurred"].sum() / rows["incurred"].sum()
    with pytest.raises(GateError, match=rf"(?s){share:.1%} of cost.*data.max_lost_share") as stop:
        fit(rows, settings, out=tmp_path / "out")
    assert stop.value.log.filter("is_gate", ~pl.col("passed"))["check"].to_list() == ["lost_money"]
    one_ways(rows, settings)
    assert f"{share:.1%} of cost" in caplog.text
    log = fit(rows, settings | {"data": {"max_lost_share": share + 0.01}}).tables["validation_log"]
    assert not log.filter(check="lost_money")["passed"].item()
