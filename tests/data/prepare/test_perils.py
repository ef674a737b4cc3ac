"""Preparing a book with perils. Every expected total is worked by hand from a few rows."""

from datetime import date

import polars as pl
import pytest

from ratesmith import ConfigError, DataError, load_config
from ratesmith.config import dump_config, parse_config
from ratesmith.data.book.peril_views import each_policy_once, peril_rows
from ratesmith.data.prepare.in_memory import prepare_book, prepare_factors
from ratesmith.data.prepare.reconcile import steps_of
from ratesmith.data.prepare.shortfalls import shortfall_checks

FACTORS = {"area": {"type": "categorical"}, "age": {"type": "numeric"}}
IN_COLUMNS = {
    "injury": {"claim_count": "n_injury", "incurred": "injury"},
    "glass": {"claim_count": "n_glass", "incurred": "glass", "exposure": "glass_years", "factors": ["area"]},
}
IN_ROWS = {
    "injury": {"claims": {"cover": ["TPL", "PI"]}},
    "glass": {"claims": {"cover": "GLASS"}, "covered": "has"},
}
POLICIES = pl.DataFrame(
    {
        "id": ["a", "b", "c"],
        "years": [1.0, 1.0, 0.5],
        "glass_years": [0.25, None, 0.5],
        "has": ["Y", "no", "1"],
        "area": ["N", "S", "N"],
        "age": [20, 30, 40],
        "n_injury": [1, 0, 0],
        "injury": [900.0, 0, 0],
        "n_glass": [0, None, 2],
        "glass": [0.0, None, 300.0],
    }
)
CLAIMS = pl.DataFrame(
    {"id": ["a", "a", "b", "c"], "cover": ["TPL", "glass", "GLASS", "PI"], "paid": [900.0, 50, 70, 400]}
)


def config_of(perils, claims=None, **columns):
    data = {"claims": {"amount": "paid", **(claims or {})}} if claims is not None else {}
    columns = {"exposure": "years", "policy_id": "id", **columns}
    return load_config({"columns": columns, "factors": FACTORS, "perils": perils, "data": data})


def totals(rows, config, claims=None):
    book = prepare_book(rows, config, claims).rows
    own = {name: peril_rows(book, config, name) for name in config.perils}
    return {
        n: pytest.approx(r.select("_exposure", "_claims", "_incurred").sum().row(0)) for n, r in own.items()
    }


def test_each_peril_has_its_own_columns_and_exposure():
    assert totals(POLICIES, config_of(IN_COLUMNS)) == {"injury": (2.5, 1, 900), "glass": (0.75, 2, 300)}


def test_each_peril_has_its_own_rows_and_a_claim_without_the_cover_is_reported():
    config = config_of(IN_ROWS, {})
    assert totals(POLICIES, config, CLAIMS) == {"injury": (2.5, 2, 1300), "glass": (1.5, 1, 50)}
    steps = prepare_book(POLICIES, config, CLAIMS).reconciliation
    (gate,) = (c for c in shortfall_checks(steps, config, "frequency") if not c.passed)
    assert gate.check == "lost_money" and gate.is_gate
    assert "Glass claims without the cover: 25.0% of claims and 4.9% of cost" in gate.message


def test_one_peril_may_be_in_columns_and_another_in_the_claims_table():
    config = config_of(
        {"injury": IN_COLUMNS["injury"], "glass": IN_ROWS["glass"]}, {"keep": {"cover": "glass"}}
    )
    assert totals(POLICIES, config, CLAIMS) == {"injury": (2.5, 1, 900), "glass": (1.5, 1, 50)}
    steps = steps_of(prepare_book(POLICIES, config, CLAIMS).reconciliation, "")
    above = steps.head(steps["step"].index_of("prepared") + 1)["incurred"]
    assert above[-1] == above[:-1].sum() == 1020


@pytest.mark.parametrize("on_invalid", ["stop", "quarantine"])
@pytest.mark.parametrize(
    ("injury", "message"), [(["TPL"], "fall in no peril.*PI"), (["TPL", "PI", "GLASS"], "two perils")]
)
def test_a_claim_in_no_peril_or_in_two_stops_the_run(injury, message, on_invalid):
    config = config_of(IN_ROWS | {"injury": {"claims": {"cover": injury}}}, {})
    config = config.model_copy(update={"data": config.data.model_copy(update={"on_invalid": on_invalid})})
    with pytest.raises(DataError, match=message) as raised:
        prepare_book(POLICIES, config, CLAIMS)
    assert "quarantine" not in str(raised.value)


def test_totals_that_the_perils_do_not_add_up_to_stop_the_run():
    config, rows = config_of(IN_COLUMNS, incurred="all"), POLICIES.with_columns(all=pl.Series([900, 0, 300]))
    assert totals(rows, config)["glass"] == (0.75, 2, 300)
    with pytest.raises(DataError, match=r"all: 1 of 3 rows .* not the sum of the perils"):
        prepare_book(rows.with_columns(all=pl.Series([900, 250, 300])), config)


def test_a_reversal_nets_each_perils_exposure_and_claims():
    undone = POLICIES.tail(1).with_columns(
        years=-0.25, glass_years=-0.5, n_glass=pl.lit(0, pl.Int64), glass=0.0
    )
    assert totals(pl.concat([POLICIES, undone]), config_of(IN_COLUMNS))["glass"] == (0.25, 0, 0)


def test_a_cut_term_shares_a_perils_exposure_by_days():
    terms = POLICIES.with_columns(start=date(2021, 10, 20), end=date(2022, 10, 19))  # 73 days of 365 in 2021
    perils = IN_ROWS | {"glass": {"claims": {"cover": "GLASS"}, "exposure": "glass_years"}}
    config = config_of(perils, {"loss_date": "on"}, start_date="start", end_date="end")
    book = prepare_book(terms, config, CLAIMS.with_columns(on=date(2022, 1, 5))).rows
    glass = peril_rows(book, config, "glass").group_by("_period").agg(pl.sum("_exposure", "_incurred"))
    assert glass.sort("_period").to_numpy().ravel() == pytest.approx([2021, 0.15, 0, 2022, 0.6, 50])


def test_a_claim_is_split_between_its_perils_and_a_reclassified_one_is_counted_once():
    valuations = pl.DataFrame(
        [
            ("a", "both", "2021-06-30", "TPL", 500.0),
            ("a", "both", "2021-06-30", "GLASS", 60.0),
            ("a", "both", "2021-12-31", "TPL", 800.0),
            ("c", "moved", "2021-06-30", "GLASS", 90.0),
            ("c", "moved", "2021-12-31", "TPL", 200.0),
        ],
        ["id", "ref", "at", "cover", "paid"],
        orient="row",
    )
    config = config_of(IN_ROWS, {"claim_id": "ref", "rows": "valuations", "as_at": "at"})
    assert totals(POLICIES, config, valuations) == {"injury": (2.5, 2, 1000), "glass": (1.5, 1, 60)}


def test_a_peril_whose_name_ends_anothers_keeps_its_own_claims():
    config = config_of({"loss_of_use": IN_COLUMNS["injury"], "use": IN_COLUMNS["glass"]})
    assert totals(POLICIES, config) == {"loss_of_use": (2.5, 1, 900), "use": (0.75, 2, 300)}


def test_a_policy_with_several_covers_is_taken_once():
    config = config_of(dict(reversed(IN_COLUMNS.items())))
    book = prepare_book(POLICIES, config).rows
    rows = each_policy_once({name: peril_rows(book, config, name) for name in config.perils})
    assert sorted(rows["age"]) == [20, 30, 40]


def test_a_quote_must_say_whether_it_has_a_cover_unless_only_exposure_shows_it():
    assert prepare_factors(POLICIES, config_of(IN_ROWS, {}))["glass_cover"].to_list() == ["yes", "no", "yes"]
    assert prepare_factors(POLICIES["area", "age"], config_of(IN_COLUMNS))["glass_cover"].is_null().all()
    with pytest.raises(DataError, match="no column 'has'"):
        prepare_factors(POLICIES.drop("has"), config_of(IN_ROWS, {}))
    with pytest.raises(DataError, match="not yes, no or a number"):
        prepare_factors(POLICIES.with_columns(has=pl.lit("full")), config_of(IN_ROWS, {}))


@pytest.mark.parametrize(
    ("glass", "message"),
    [
        ({"claim_count": "n_glass"}, "give either incurred and any claim_count"),
        ({"claim_count": "n_glass", "incurred": "injury"}, "paid for twice"),
        ({"claim_count": "age", "incurred": "glass"}, "its own answer"),
        (IN_COLUMNS["glass"] | {"factors": ["aera"]}, "Did you mean 'area'"),
        ({"claims": {"cover": "GLASS"}}, "needs each claim's cost"),
    ],
)
def test_a_faulty_peril_is_refused(glass, message):
    with pytest.raises(ConfigError, match=message):
        config_of(IN_COLUMNS | {"glass": glass})


def test_a_perils_name_must_be_safe_in_sql_and_paths():
    with pytest.raises(ConfigError, match="cannot name a peril"):
        config_of({"../glass": IN_COLUMNS["glass"]})


def test_perils_survive_a_stored_config():
    config = config_of(IN_ROWS | {"fire": IN_COLUMNS["glass"] | {"large_losses": {"cap": 10}}}, {})
    assert parse_config(dump_config(config)) == config
    assert config.for_peril("fire").large_losses.cap == 10 and list(config.for_peril("fire").factors) == [
        "area"
    ]
