"""A draft gives the book's true totals, or waits for a choice that then does."""

import re
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
import yaml

from ratesmith import ConfigError
from ratesmith.config import parse_config
from ratesmith.data.draft import draft_config
from ratesmith.study.api.sources import prepared

SIZE = 3000
RANDOM = np.random.default_rng(7)
BOOK = pl.DataFrame(
    {
        "policy_no": np.arange(SIZE) + 5000,
        "zone": RANDOM.choice(["north", "south"], SIZE),
        "exposure": RANDOM.choice([0.2, 0.4, 0.6, 0.8, 1, 1, 1], SIZE),
        "n_claims": RANDOM.poisson(0.3, SIZE),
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
START = pl.lit(date(2020, 1, 1)) + pl.duration(days=ROW % 1095)


def noise(*values):
    return pl.Series(np.random.default_rng(len(values)).choice(values, SIZE))


@pytest.fixture
def draft(tmp_path):
    """Drafts, makes the `choices` that the draft must be waiting for, and gives the config and the totals."""

    def run(policies, claims=None, **choices):
        paths = [None if rows is None else tmp_path / f"{n}.csv" for n, rows in enumerate((policies, claims))]
        for rows, path in zip((policies, claims), paths, strict=True):
            if path:
                rows.write_csv(path)
        text = draft_config(*paths)
        for key, choice in choices.items():
            with pytest.raises(ConfigError, match="waiting for your choice"):
                parse_config(text)
            text, found = re.subn(rf"{key}: \{{choose: \[[^]]*{choice}[^]]*\]\}}", f"{key}: {choice}", text)
            assert found == 1, text
        config = parse_config(text)
        rows = prepared(paths[0], config, paths[1]).rows
        return config, rows.select("_exposure", "_claims", "_incurred").sum().row(0)

    return run


PAID = {"paid": COST // 4, "case_reserve": pl.when(COST > 0).then(COST - COST // 4)}
GLASS = COUNT * (ROW % 3 == 0)
SETTLED = {
    "paid and reserve": BOOK.with_columns(paid=COST // 4, reserve=COST - COST // 4).drop("incurred"),
    "paid, reserve and their sum": BOOK.with_columns(**PAID),
    "an average": BOOK.with_columns(mean_claim_cost=(COST / COUNT).fill_nan(None)).drop("incurred"),
    "a flag for a claim": BOOK.with_columns(clm=(COUNT > 0).cast(int)),
    "last year's claims": BOOK.with_columns(num_claims=noise(0, 0, 1, 2)),
    "written and earned": BOOK.rename({"exposure": "earned_exposure"}).with_columns(written_exposure=1),
    "days": BOOK.with_columns(days_on_risk=pl.col("exposure") * 365.25).drop("exposure"),
    "row numbers": BOOK.with_row_index(""),
    "exposure's log": BOOK.with_columns(w=pl.col("exposure").log(), ln_expo=pl.col("exposure").log()),
    "dates and periods": BOOK.with_columns(
        sold=START.dt.strftime("%d/%m/%y"),
        quoted=START.dt.strftime("%d%b%Y"),
        issue_date=START.dt.strftime("%Y%m%d"),
        birth_year=noise(1960, 1970, 1980),
        month=START.dt.month(),
    ),
    "another peril": BOOK.with_columns(windscreen=noise(0, 0, 0, 0, 1)),
}


@pytest.mark.parametrize("name", SETTLED)
def test_what_the_data_settles_needs_no_edit_and_adds_no_factor(draft, name):
    config, totals = draft(SETTLED[name])
    assert totals == pytest.approx(TRUE)
    assert config.rated_factors == ["zone"]


ASKED = {
    "a reserve that is never released": (
        BOOK.with_columns(**PAID).drop("incurred"),
        {"incurred": "paid_and_case_reserve"},
    ),
    "another peril's cost": (
        BOOK.with_columns(theft_cost=noise(0, 0, 0, 0, 0, 90)),
        {"incurred": "incurred"},
    ),
    "two perils": (
        BOOK.with_columns(n_claims_glass=GLASS, incurred_glass=COST * (GLASS > 0) // 2),
        {"claim_count": "n_claims", "incurred": "incurred"},
    ),
    "an average that does not say so": (
        BOOK.with_columns((COST / COUNT).fill_nan(0)),
        {"incurred": "total_cost"},
    ),
    "a count by another name": (
        BOOK.rename({"n_claims": "k"}).with_columns(no_claims=noise(0, 3, 9)),
        {"claim_count": "k"},
    ),
    "written exposure alone": (
        BOOK.rename({"exposure": "written_exposure"}),
        {"exposure": "written_exposure"},
    ),
    "no unit": (BOOK.with_columns(pl.col("exposure") * 12), {"exposure": "years_from_months"}),
    "recoveries": (BOOK.with_columns(COST + 7 * COUNT, recoveries=7 * COUNT), {"incurred": "net_cost"}),
    "a reserve by another name": (
        BOOK.with_columns(paid=COST // 4, to_come=COST - COST // 4).drop("incurred"),
        {"incurred": "paid_and_to_come"},
    ),
    "a year or a month": (BOOK.with_columns(period=noise("2010-11", "2011-12")), {"period_length": "year"}),
}


@pytest.mark.parametrize("name", ASKED)
def test_what_it_does_not_settle_waits_for_a_choice(draft, name):
    policies, choices = ASKED[name]
    assert draft(policies, **choices)[1] == pytest.approx(TRUE)


def test_a_protected_trait_is_known_by_its_name_or_its_values(draft):
    traits = {name: noise(0, 1) for name in ("isFemale", "DRVSEX", "Geschlecht", "ethnic_group")}
    traits |= {"x1": noise("M", "F", "U"), "title": noise("Mr", "Mrs", "Ms")}
    config, _ = draft(BOOK.with_columns(**traits, essex=noise(0, 1), size=noise("S", "M", "L")))
    assert (config.protected, config.rated_factors) == (tuple(traits), ["zone", "essex", "size"])


@pytest.mark.parametrize(
    ("label", "length"), [("FY%y", "year"), ("%Y%m", "month"), ("%Y-%m", "month"), ("%YQ%q", "quarter")]
)
def test_a_period_keeps_its_own_length(draft, label, length):
    config, _ = draft(BOOK.with_columns(calendar_period=START.dt.strftime(label)))
    assert (config.columns.period, config.data.period_length, config.rated_factors) == (
        "calendar_period",
        length,
        ["zone"],
    )


def test_a_key_is_an_identifier_that_matches_and_never_an_attribute_or_a_row_number(draft):
    claims = CLAIMS.join(BARE, "policy_no").rename({"policy_no": "PolicyRef"}).with_row_index("id", 1)
    config, totals = draft(BARE.with_row_index("id", 1), claims)
    assert config.data.claims.keys == {"policy_no": "PolicyRef"}
    assert totals == pytest.approx(TRUE)
    with pytest.raises(ConfigError, match=r"keys.*waiting"):
        draft(BARE, claims.with_columns(pl.col("PolicyRef") + SIZE))
    renamed = BARE.rename({"policy_no": "akte"}), CLAIMS.rename({"policy_no": "bezug"})
    assert draft(*renamed, keys="{akte: bezug}", incurred="amount")[1] == pytest.approx(TRUE)


def test_keys_that_lost_their_zeros_are_matched_loosely(draft):
    padded = BARE.with_columns(pl.col("policy_no").cast(str).str.zfill(8))
    assert draft(padded, CLAIMS)[1] == pytest.approx(TRUE)


def test_a_repeated_claim_reference_waits_to_be_explained(draft):
    claims = CLAIMS.with_columns(claim_number=ROW + 100)
    valued = [claims.with_columns(pl.col("amount") * k, valuation_year=2025 - k) for k in (1, 2)]
    assert draft(BARE, pl.concat(valued), rows="valuations")[1] == pytest.approx(TRUE)


TERMS = BOOK.drop("exposure").with_columns(inception=START, expiry=START.dt.offset_by("1y"))


def test_terms_are_cut_where_the_claims_have_dates(draft):
    claims = CLAIMS.join(TERMS, "policy_no").select(
        "policy_no", "amount", date_of_loss=pl.col("inception") + timedelta(9)
    )
    config, totals = draft(TERMS.drop("n_claims", "incurred"), claims)
    assert config.columns.cuts_terms and totals == pytest.approx((SIZE, *TRUE[1:]), rel=1e-3)


def test_terms_that_were_cancelled_or_have_not_run_out_are_asked_about(draft):
    cancelled = TERMS.with_columns(cancelled_on=pl.when(COUNT == 0).then("inception"))
    assert draft(cancelled, **{"from": "end_or_cancellation"})[1][0] == BOOK.filter(COUNT > 0).height
    newest = pl.col("inception") > date(2022, 9, 1)
    config, totals = draft(TERMS.with_columns(COUNT * ~newest, COST * ~newest), earned_to="2022-12-30")
    days = TERMS.select((config.data.earned_to - pl.col("inception")).dt.total_days() + 1).to_series()
    assert totals[0] == pytest.approx((days / 365.25).clip(upper_bound=1).sum(), rel=0.002)


def test_the_perils_that_a_draft_offers_share_out_the_cost(tmp_path):
    kinds = np.resize(["Third party", "GLASS", "Dégâts d'eau", "2: other"], CLAIMS.height)
    claims = CLAIMS.with_columns(cover=kinds)
    BARE.write_parquet(tmp_path / "policies.parquet")
    claims.write_parquet(tmp_path / "claims.parquet")
    settings, offer = draft_config(tmp_path / "policies.parquet", tmp_path / "claims.parquet").split(
        "# perils:"
    )
    config = parse_config(settings + "perils:" + offer.replace("\n# ", "\n"))
    steps = prepared(BARE, config, claims).reconciliation.filter(step="with the cover")
    assert list(config.perils) == ["peril_1", "degats_d_eau", "glass", "third_party"]
    assert steps["incurred"].to_list() == claims.group_by("cover").sum().sort("cover")["amount"].to_list()


def test_coordinates_locate_the_column_that_decides_them(draft):
    place = noise(*range(40))
    config, _ = draft(BOOK.with_columns(sector=place, Lat=51 + place % 7 / 9, Lng=place // 7 / 9))
    assert list(config.factors) == ["zone", "sector"] and config.factors["sector"].location == ("Lat", "Lng")


SO_FAR = pl.when(ROW % 5 < 2).then(0.3).otherwise(1) * pl.col("amount")
LEFT = pl.col("amount") - SO_FAR


def test_a_total_beside_its_parts_is_counted_once(draft):
    claims = CLAIMS.select(
        "policy_no", paid=SO_FAR, bi_reserve=0.6 * LEFT, pd_reserve=0.4 * LEFT, total_reserve=LEFT
    )
    assert draft(BARE, claims)[1] == pytest.approx(TRUE)


@pytest.mark.parametrize(
    ("columns", "whole"),
    [
        (
            {"paid": SO_FAR, "initial_reserve": 0.9 * pl.col("amount"), "outstanding": LEFT},
            "paid_and_outstanding",
        ),
        ({"loss": 0.77 * pl.col("amount"), "alae": 0.23 * pl.col("amount")}, "loss_and_alae"),
        (
            {
                "bi_paid": 0.6 * SO_FAR,
                "pd_paid": 0.4 * SO_FAR,
                "bi_reserve": 0.6 * LEFT,
                "pd_reserve": 0.4 * LEFT,
            },
            "bi_paid_and_pd_paid_and_bi_reserve_and_pd_reserve",
        ),
    ],
)
def test_where_the_whole_cost_is_not_plain_it_is_among_the_choices(draft, columns, whole):
    assert draft(BARE, CLAIMS.select("policy_no", **columns), incurred=whole)[1] == pytest.approx(TRUE)


def test_an_estimated_payroll_is_no_reserve(draft):
    payroll = pl.Series(np.random.default_rng(0).lognormal(12, 1, SIZE).round())
    book = BOOK.with_columns(paid=0.7 * COST, reserve=0.3 * COST, estimated_payroll=payroll).drop("incurred")
    assert draft(book)[1] == pytest.approx(TRUE)


def test_a_key_may_count_from_one_and_a_count_may_be_yes_or_no(draft):
    from_one = pl.col("policy_no") - 4999
    assert draft(BARE.with_columns(from_one), CLAIMS.with_columns(from_one))[1] == pytest.approx(TRUE)
    answers = BARE.with_columns(claim=np.where(BOOK["n_claims"] > 0, "Yes", "No"), incurred=BOOK["incurred"])
    assert draft(answers)[1][1] == (BOOK["n_claims"] > 0).sum()


def test_what_may_be_the_exposure_or_a_count_is_no_factor_and_nor_is_marital_status(tmp_path):
    random = np.random.default_rng(0)
    BARE.select(
        "zone",
        member_months=random.integers(1, 13, SIZE),
        hours_worked=random.integers(500, 90_000, SIZE),
        num_injuries=random.poisson(0.4, SIZE),
        marital_status=random.choice(["single", "married"], SIZE),
    ).write_csv(tmp_path / "book.csv")
    drafted = yaml.safe_load(draft_config(tmp_path / "book.csv", None))
    assert list(drafted["factors"]) == ["zone"] and drafted["protected"] == ["marital_status"]
