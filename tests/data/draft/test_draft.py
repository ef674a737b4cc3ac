"""A draft gives the book's true totals, or waits for an answer that then does."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
import yaml

from ratesmith import ConfigError, DataError
from ratesmith.config import parse_config
from ratesmith.data.draft import draft_config
from ratesmith.study.api.sources import prepared

SIZE = 1500
RANDOM = np.random.default_rng(7)
BOOK = pl.DataFrame(
    {
        "policy_no": np.arange(SIZE) + 5000,
        "zone": RANDOM.choice(["north", "south"], SIZE),
        "exposure": RANDOM.choice([0.2, 0.4, 0.6, 0.8, 1, 1, 1], SIZE),
        "n_claims": RANDOM.poisson(0.4, SIZE),
    }
)
CLAIMS = BOOK.select(pl.col("policy_no").repeat_by("n_claims").explode().drop_nulls())
CLAIMS = CLAIMS.with_columns(amount=RANDOM.integers(100, 3000, CLAIMS.height))
BOOK = BOOK.join(
    CLAIMS.group_by("policy_no").agg(incurred=pl.sum("amount")), "policy_no", "left", maintain_order="left"
)
BOOK = BOOK.fill_null(0)
BARE = BOOK.drop("n_claims", "incurred")
TRUE = BOOK.select("exposure", "n_claims", "incurred").sum().row(0)
COST, COUNT, ROW = pl.col("incurred"), pl.col("n_claims"), pl.int_range(pl.len())
START = pl.lit(date(2020, 1, 1)) + pl.duration(days=ROW * 1095 // SIZE)


def noise(*values):
    return pl.Series(np.random.default_rng(len(values)).choice(values, SIZE))


@pytest.fixture
def files(tmp_path):
    def write(policies, claims=None):
        paths = [None if rows is None else tmp_path / f"{n}.csv" for n, rows in enumerate((policies, claims))]
        for rows, path in zip((policies, claims), paths, strict=True):
            if path:
                rows.write_csv(path)
        return paths

    return write


@pytest.fixture
def draft(files):
    """Drafts, being asked just the questions that are in `answers`. Gives the config and the totals."""

    def run(policies, claims=None, **answers):
        paths, asked = files(policies, claims), []

        def ask(question):
            asked.append(question.name)
            return question.read(answers[question.name])

        text, _ = draft_config(*paths, ask=ask)
        assert sorted(asked) == sorted(answers)
        if answers:
            assert draft_config(*paths, flags=answers)[0] == text
            with pytest.raises(ConfigError, match="waiting for your choice"):
                parse_config(draft_config(*paths)[0])
        config = parse_config(text)
        rows = prepared(paths[0], config, paths[1]).rows
        return config, rows.select("_exposure", "_claims", "_incurred").sum().row(0)

    return run


PAID = {"paid": COST // 4, "case_reserve": pl.when(COST > 0).then(COST - COST // 4)}
GLASS = COUNT * (ROW % 3 == 0)
BOOKS = {
    "plain names": (BOOK, {}),
    "paid, reserve and their sum": (BOOK.with_columns(**PAID), {"incurred": "incurred"}),
    "last year's claims": (
        BOOK.with_columns(num_claims=noise(0, 0, 1, 2)),
        {"claim_count": "n_claims", "incurred": "incurred"},
    ),
    "days": (BOOK.with_columns(days_on_risk=pl.col("exposure") * 365.25).drop("exposure"), {}),
    "row numbers": (BOOK.with_row_index("").with_row_index("id", 1), {"policy_id": "policy_no"}),
    "exposure's log": (
        BOOK.with_columns(w=pl.col("exposure").log(), ln_expo=pl.col("exposure").log()),
        {"exposure": "exposure"},
    ),
    "another peril's count": (BOOK.with_columns(k=noise(0, 0, 0, 1, 2), f=noise(*[0] * 9, 1)), {}),
    "a sign of a claim": (BOOK.with_columns(handler=pl.when(COUNT > 0).then(noise("Al", "Bo"))), {}),
    "a premium": (
        BOOK.with_columns(earned_premium=noise(200, 300), amount_due=noise(5, 7, 9)),
        {"incurred": "incurred"},
    ),
    "dates": (
        BOOK.with_columns(sold=START.dt.strftime("%d/%m/%y"), quoted=START.dt.strftime("%d%b%Y")),
        {"period": "none"},
    ),
    "a founding year": (BOOK.with_columns(year_founded=noise(2019, 2020, 2021)), {"period": "none"}),
    "two years": (
        BOOK.with_columns(year=noise(2020, 2021), built=noise(2017, 2018, 2019)),
        {"period": "year"},
    ),
    "a year or a month": (BOOK.with_columns(period=noise("2010-11", "2011-12")), {"period_length": "year"}),
    "paid and reserve": (BOOK.with_columns(**PAID).drop("incurred"), {"incurred": "paid, Case Reserve"}),
    "paid beside incurred": (BOOK.with_columns(paid=COST // 4), {"incurred": "incurred"}),
    "another peril's cost": (BOOK.with_columns(theft_cost=noise(0, 0, 0, 90)), {"incurred": "incurred"}),
    "two perils": (
        BOOK.with_columns(n_claims_glass=GLASS, incurred_glass=COST * (GLASS > 0) // 2),
        {"incurred": "incurred", "claim_count": "n_claims"},
    ),
    "a flag for a claim": (BOOK.with_columns(clm=(COUNT > 0).cast(int)), {"claim_count": "n_claims"}),
    "a count by another name": (BOOK.rename({"n_claims": "k"}), {"claim_count": "k"}),
    "written alone": (BOOK.rename({"exposure": "written_exposure"}), {"exposure": "written_exposure"}),
    "written and earned": (BOOK.with_columns(earned="exposure", exposure=1), {"exposure": "earned"}),
    "no unit": (BOOK.with_columns(pl.col("exposure") * 12), {"exposure_unit": "months"}),
    "a customer's number": (
        BOOK.with_columns(customer_no=pl.col("policy_no") // 2).drop("policy_no"),
        {"policy_id": "customer_no"},
    ),
}


@pytest.mark.parametrize("name", BOOKS)
def test_it_asks_just_what_is_in_doubt_and_adds_no_factor(draft, name):
    policies, answers = BOOKS[name]
    config, totals = draft(policies, **answers)
    assert totals == pytest.approx(TRUE)
    assert config.rated_factors == ["zone"]


def decoys(random, book):
    """Columns that have no role, with names or values that suggest one. The second lot are outcomes."""
    size, years, count, cost = book.height, *(book[name].to_numpy() for name in book.columns[-3:])
    others = {
        "year_founded": random.integers(2012, 2022, size),
        "model_year": random.integers(1990, 2022, size),
        "Gruendungsjahr": random.integers(2018, 2022, size),
        "HDI": random.uniform(0.5, 0.95, size).round(2),
        "flood_exposure": random.uniform(0, 1, size).round(2),
        "written_exposure": np.ceil(years),
        "policy_years": random.integers(1, 9, size),
        "broker_id": random.integers(1, 200, size),
        "policy_type_id": random.integers(1, 5, size),
        "loan_amount": random.gamma(2, 9000, size).round(),
        "rebuild_cost": random.gamma(9, 9000, size).round(),
    }
    outcomes = {
        "paid": (cost * random.uniform(0.2, 1, size)).round(),
        "incurred_12": (cost * random.uniform(0.5, 1, size)).round(),
        "prior_claims": random.poisson(0.5, size),
        "glass_claim_count": random.binomial(count, 0.4),
        "x7": random.poisson(0.2 * years),
        "hail": random.gamma(random.poisson(0.3 * years), 400).round(2),
    }
    return others | outcomes, set(outcomes)


NAMES = {
    "policy_id": ("policy_id", "IDpol", "akte"),
    "period": ("year", "AccidentYear", "jahr"),
    "exposure": ("exposure", "Earned Exposure", "dauer"),
    "claim_count": ("claim_count", "ClaimNb", "anzahl"),
    "incurred": ("incurred", "ClaimAmount", "aufwand"),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_no_decoy_is_ever_taken_for_a_role_and_no_outcome_for_a_factor(files, seed):
    random, size = np.random.default_rng(seed), 400
    roles = {role: str(random.choice(names, p=[0.45, 0.4, 0.15])) for role, names in NAMES.items()}
    is_cells = seed % 4 == 0
    years = (random.lognormal(4, 1, size) if is_cells else random.uniform(0.1, 1, size)).round(2)
    count = random.poisson(0.4 * years)
    values = (
        [f"P{row // 2}" for row in range(size)],
        random.integers(2019, 2024, size),
        years,
        count,
        random.gamma(4 * count, 250).round(2),
    )
    book = pl.DataFrame(dict(zip(roles.values(), values, strict=True)))
    extra, outcomes = decoys(random, book)
    extra = {name: column for name, column in extra.items() if random.random() < 0.2}
    absent = [role for role in roles if random.random() < 0.1 or (is_cells and role == "policy_id")]
    book = book.with_columns(**extra, zone=random.choice(["A", "B"], size)).drop(map(roles.get, absent))
    roles = {role: name for role, name in roles.items() if role not in absent}
    paths = files(book.select(random.permutation(book.columns).tolist()))

    drafted = yaml.safe_load(draft_config(*paths)[0])
    taken = {role: name for role, name in drafted["columns"].items() if isinstance(name, str)}
    assert taken.items() <= roles.items()
    if taken != drafted["columns"]:
        assert drafted["factors"] == {}
    assert not drafted["factors"].keys() & {*outcomes, *roles.values()}

    flags = dict.fromkeys(absent, "none") | roles
    flags |= {"exposure_unit": "years"} if "exposure" in roles else {"exposure": "1"}
    if "claim_count" in roles or "incurred" in roles:
        config = parse_config(draft_config(*paths, flags=flags)[0])
        assert roles.items() <= dict(config.columns).items()
        assert "zone" in config.factors and not config.factors.keys() & outcomes


def test_a_year_that_describes_the_risk_is_not_taken_for_the_period(draft):
    assert not draft(BOOK.with_columns(year=noise(*range(1985, 2022))), period="none")[0].columns.period
    renewed = BOOK.with_columns(policy_no=ROW // 3 + 5000, year=2015 + ROW // 3 % 5)
    assert not draft(renewed, period="none")[0].columns.period
    config, _ = draft(
        BOOK.with_columns(year=noise(2020, 2021), year_built=noise(*range(1960, 2020))), period="year"
    )
    assert (config.columns.period, config.rated_factors) == ("year", ["zone", "year_built"])


def test_an_average_is_not_taken_for_the_total(files):
    _, drafted = draft_config(*files(BOOK.with_columns((COST / COUNT).fill_nan(0))))
    assert [question.name for question in drafted.open] == ["incurred"]


def test_a_question_can_be_answered_in_the_draft(files):
    paths = files(BOOK.with_columns(pl.col("exposure") * 12))
    drafted = yaml.safe_load(draft_config(*paths)[0])
    assert drafted["columns"]["exposure"] == {"choose": ["exposure", "years_from_months", "years_from_days"]}
    drafted["columns"]["exposure"] = "years_from_months"
    rows = prepared(paths[0], parse_config(yaml.safe_dump(drafted)), None).rows
    assert rows["_exposure"].sum() == pytest.approx(TRUE[0])


def test_an_exposure_may_be_in_any_unit_or_be_one(draft):
    book = BOOK.with_columns(payroll=pl.col("exposure") * 1000).drop("exposure")
    config, totals = draft(book, exposure="payroll", exposure_unit="euro of payroll")
    assert (config.data.exposure_unit, totals[0]) == ("euro of payroll", pytest.approx(1000 * TRUE[0]))
    assert draft(BOOK.drop("exposure"), exposure="1")[1][0] == SIZE


def test_protected_columns_are_taken_by_a_plain_name_and_else_offered(draft, files):
    plain = BOOK.with_columns(Gender=noise(0, 1), marital_status=noise("a", "b"), size=noise("S", "M", "L"))
    config, _ = draft(plain)
    assert (config.protected, config.rated_factors) == (("Gender", "marital_status"), ["zone", "size"])
    config = parse_config(draft_config(*files(plain), flags={"protected": "size"})[0])
    assert (config.protected, config.rated_factors) == (("size",), ["zone"])

    traits = {name: noise(0, 1) for name in ("isFemale", "DRVSEX", "pet_gender", "ethnic_group")}
    book = BOOK.with_columns(**traits, x1=noise("M", "F", "U"), title=noise("Mr", "Mrs", "Ms"))
    drafted = yaml.safe_load(draft_config(*files(book))[0])
    assert (drafted["protected"], list(drafted["factors"])) == (
        {"choose": [*traits, "x1", "title"]},
        [],
    )
    config, _ = draft(book.drop("isFemale", "DRVSEX", "ethnic_group"), protected="x1,title")
    assert (config.protected, config.rated_factors) == (("x1", "title"), ["zone", "pet_gender"])


def test_factors_that_are_named_are_the_only_ones_and_have_no_role(files):
    book = BOOK.with_columns(built=noise(2019, 2020, 2021), points=noise(0, 0, 0, 1, 2))
    config = parse_config(draft_config(*files(book), flags={"factors": "built,points"})[0])
    assert (config.columns.period, config.rated_factors) == (None, ["built", "points"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"exposure": "exposur"}, "--exposure cannot be 'exposur'.*Did you mean 'exposure'"),
        ({"exposure": "none"}, "--exposure cannot be none"),
        ({"claim_count": "none", "incurred": "none"}, "--claim-count cannot be none"),
        ({"start_date": "zone"}, "--start-date cannot be 'zone'"),
        ({"rows": "claims"}, "--rows: there is nothing for it to describe"),
    ],
)
def test_a_flag_that_cannot_be_used_is_refused(files, flags, message):
    with pytest.raises(ConfigError, match=message):
        draft_config(*files(BOOK), flags=flags)


def test_a_columns_name_stays_text(tmp_path):
    names = [
        "no",
        "On",
        "null",
        "007",
        "1e3",
        "2020-01-01",
        "a: b #c",
        "*x",
        "[é]",
        "<<",
        "none",
        'it\'s "q"',
    ]
    path, off = tmp_path / "no.parquet", {"x\nprotected: [zone]": 1, "long " * 40: 1}
    BOOK.with_columns(**{name: noise("a", "b") for name in names}, **off).write_parquet(path)
    text, _ = draft_config(path)
    config = parse_config(text)
    assert config.rated_factors == list(yaml.safe_load(text)["factors"]) == ["zone", *names]
    assert (config.name, config.protected) == ("no", ())


@pytest.mark.parametrize(
    ("label", "length"), [("FY%y", "year"), ("%Y%m", "month"), ("%Y-%m", "month"), ("%YQ%q", "quarter")]
)
def test_a_period_keeps_its_own_length(draft, label, length):
    book = BOOK.with_columns(calendar_period=START.dt.strftime(label), month=START.dt.month())
    answers = {"period_length": length} if length == "month" else {}
    config, _ = draft(book, period="calendar_period", **answers)
    assert (config.columns.period, config.data.period_length) == ("calendar_period", length)
    assert config.rated_factors == ["zone"]


def test_a_key_is_an_identifier_that_matches_and_never_an_attribute_or_a_row_number(draft, files):
    claims = CLAIMS.join(BARE, "policy_no").rename({"policy_no": "PolicyRef"}).with_row_index("id", 1)
    config, totals = draft(
        BARE.with_row_index("id", 1), claims, policy_id="policy_no", keys="policy_no=PolicyRef"
    )
    assert config.data.claims.keys == {"policy_no": "PolicyRef"}
    assert totals == pytest.approx(TRUE)
    with pytest.raises(DataError, match="policy"):
        draft(BARE, claims.with_columns(pl.col("PolicyRef") + SIZE))
    renamed = BARE.rename({"policy_no": "akte"}), CLAIMS.rename({"policy_no": "bezug"})
    assert draft(*renamed, keys="akte=bezug")[1] == pytest.approx(TRUE)


def test_a_key_may_count_from_one_and_lost_zeros_are_reported(draft):
    members = [
        rows.select(pl.exclude("policy_no"), member_id=pl.col("policy_no") - 4999) for rows in (BARE, CLAIMS)
    ]
    assert draft(*members)[1] == pytest.approx(TRUE)
    with pytest.raises(DataError, match=r"set data\.claims\.match: loose"):
        draft(BARE.with_columns(pl.col("policy_no").cast(str).str.zfill(8)), CLAIMS)


def test_a_count_may_be_yes_or_no(draft):
    answers = BARE.with_columns(claim=np.where(BOOK["n_claims"] > 0, "Yes", "No"), incurred=BOOK["incurred"])
    assert draft(answers, claim_count="claim")[1][1] == (BOOK["n_claims"] > 0).sum()


def test_a_repeated_claim_reference_waits_to_be_explained(draft):
    claims = CLAIMS.with_columns(claim_number=ROW + 100)
    valued = pl.concat(claims.with_columns(pl.col("amount") * k, valuation_year=2025 - k) for k in (1, 2))
    answers = {"rows": "valuations", "claim_id": "claim_number", "as_at": "valuation_year"}
    assert draft(BARE, valued, **answers)[1] == pytest.approx(TRUE)
    halves = pl.concat([CLAIMS.with_columns(pl.col("amount") / 2, akte=pl.format("A{}", ROW))] * 2)
    assert draft(BARE, halves, rows="transactions", claim_id="akte")[1] == pytest.approx(TRUE)


SO_FAR = pl.when(ROW % 5 < 2).then(0.3).otherwise(1) * pl.col("amount")
LEFT = pl.col("amount") - SO_FAR


@pytest.mark.parametrize(
    ("columns", "whole"),
    [
        ({"paid": SO_FAR, "outstanding": LEFT, "incurred": "amount"}, "incurred"),
        (
            {"paid": SO_FAR, "bi_reserve": 0.6 * LEFT, "pd_reserve": 0.4 * LEFT, "reserve": LEFT},
            "paid,reserve",
        ),
        ({"loss": 0.77 * pl.col("amount"), "zz": 0.23 * pl.col("amount")}, "loss,zz"),
        ({"paid": "amount"}, "paid"),
    ],
)
def test_a_claims_tables_money_is_added_up_only_on_request(draft, columns, whole):
    assert draft(BARE, CLAIMS.select("policy_no", **columns), incurred=whole)[1] == pytest.approx(TRUE)


def test_a_loss_date_chooses_among_periods_only_on_request(draft):
    years = pl.concat(BARE.with_columns(pl.col("exposure") / 2, year=year) for year in (2020, 2021))
    claims = CLAIMS.with_columns(loss_date=pl.date(2020 + ROW % 2, 1 + ROW % 12, 1 + ROW % 28))
    assert draft(years, claims, loss_date="loss_date")[1] == pytest.approx(TRUE)


TERMS = BOOK.drop("exposure").with_columns(inception=START, expiry=START.dt.offset_by("1y"))
EARNED = ((date(2022, 12, 31) - TERMS["inception"]).dt.total_days() + 1).clip(upper_bound=365.25) / 365.25


def test_terms_are_cut_where_the_claims_have_dates(draft):
    claims = CLAIMS.join(TERMS, "policy_no").select("policy_no", "amount", date_of_loss="inception")
    config, totals = draft(TERMS.drop("n_claims", "incurred"), claims)
    assert config.data.earned_to is None
    assert config.columns.cuts_terms and config.data.end_date_is == "next_start"
    assert totals == pytest.approx((EARNED.sum(), *TRUE[1:]), rel=5e-3)


def test_terms_that_run_on_wait_for_the_extracts_date(draft):
    close_to_earned = pytest.approx(EARNED.sum(), rel=2e-3)
    assert draft(TERMS, earned_to="2022-12-31")[1][0] == close_to_earned
    for kind, exposure in (("written", 1), ("earned", EARNED)):
        book = TERMS.with_columns(exposure=exposure)
        assert draft(book, earned_to="2022-12-31", exposure_is=kind)[1][0] == close_to_earned
    cut_off = TERMS.with_columns(pl.col("expiry").clip(upper_bound=date(2023, 1, 1)))
    assert draft(cut_off)[1][0] == close_to_earned


def test_an_exposure_that_is_no_time_must_be_said_to_be_written_or_earned(draft):
    answers = {
        "exposure": "exposure",
        "exposure_unit": "euro",
        "earned_to": "2022-12-31",
        "exposure_is": "earned",
    }
    assert draft(TERMS.with_columns(exposure=EARNED * 500), **answers)[1][0] == pytest.approx(
        500 * EARNED.sum()
    )


def test_a_date_within_the_terms_may_end_them(draft):
    stopped = pl.when(COUNT == 0).then(pl.col("inception") + timedelta(10))
    _, totals = draft(TERMS.with_columns(off=stopped), end_date="expiry,off", earned_to="none")
    written = TERMS.with_columns(off=stopped, exposure=1)
    assert draft(written, end_date="expiry,off", earned_to="none", exposure="none")[1] == totals
    claimed = BOOK.filter(COUNT > 0).height
    assert totals[0] == pytest.approx(claimed + (SIZE - claimed) * 10 / 365.25, rel=2e-3)


def test_terms_that_do_no_work_are_left_out(draft):
    config, totals = draft(TERMS.with_columns(exposure=EARNED, year=START.dt.year()), earned_to="none")
    assert not config.columns.has_terms and totals[0] == pytest.approx(EARNED.sum())


def test_a_number_that_has_one_row_a_period_is_a_code(draft):
    config, _ = draft(BOOK.with_columns(cl=ROW // 5, year=2019 + ROW % 5, age=noise(*range(20, 70))))
    assert [config.factors[name].numeric for name in ("cl", "age")] == [False, True]


def test_dates_that_can_be_read_in_two_ways_are_not_guessed(draft):
    first = pl.date(2020 + ROW % 3, 1 + ROW % 12, 1 + ROW % 11)
    days = {"start_date": first, "end_date": first.dt.offset_by("1y")}
    book = BOOK.with_columns(**{name: day.dt.strftime("%d/%m/%Y") for name, day in days.items()})
    with pytest.raises(DataError, match=r"Set data\.dates"):
        draft(book.drop("exposure"), earned_to="none")
