"""What the GBM gives the price: two-way tables, where claims bear them out."""

from itertools import combinations

import books
import numpy as np
import polars as pl
import pytest
from books import CATEGORY, NUMBER, simulate

import ratesmith
from ratesmith.price.two_way import _gains
from ratesmith.publish.summary import summary_text

AUTO = {"max_interactions": "auto"}


def pairs(study, model="frequency"):
    return [table.factors for table in study.tariff.ratings[model].two_way]


def said(study):
    return study.tables["notes"].filter(topic="gbm_contribution")["message"][0]


def sporty(strength, seed=0, count=40_000):
    random = np.random.default_rng(seed)
    young, fast = random.random((2, count)) < 0.3
    columns = {"young": young, "fast": fast, "noise": random.integers(0, 5, count)}
    return simulate(random, columns, dict.fromkeys(columns, CATEGORY), 0.3 * young + strength * young * fast)


@pytest.mark.slow
def test_heavy_tailed_costs_with_no_interaction_seldom_admit_a_pair():
    """With the costs left whole and one split, seven of these books did."""
    admitted = 0
    for random in map(np.random.default_rng, range(20)):
        columns = {name: random.integers(0, 8, 3000) for name in "abcde"}
        book = simulate(random, columns, dict.fromkeys(columns, CATEGORY), np.zeros(3000), np.ones(3000))
        rows = book.rows.with_columns(claim_count=1, incurred=random.lognormal(7, 1.8, 3000))
        fit = books.curves_alone(rows, book.config).fit
        admitted += bool(_gains(list(combinations(columns, 2)), [], fit.curves["severity"], fit.levels, 0)[1])
    assert admitted <= 1


@pytest.mark.slow
def test_auto_finds_the_planted_pair_and_the_run_says_what_it_was_worth(tmp_path):
    book = sporty(0.8)
    study = ratesmith.fit(book.rows, book.config | {"tariff": AUTO}, out=tmp_path)
    assert pairs(study) == [("young", "fast")]
    assert "The GBM adds 1 two-way table to the curves alone" in said(study) and "beyond noise" in said(study)
    assert "The table keeps" in summary_text(study.results)
    assert "The GBM adds 1 two-way table" in (tmp_path / "report.html").read_text()
    deviance = dict(study.tables["scorecard"]["candidate", "deviance"].rows())
    assert deviance["tariff"] < deviance["curves"]

    without = book.fit()
    flag = without.tables["validation_log"].filter(check="two_way_tables").row(0, named=True)
    assert not flag["passed"] and "young x fast" in flag["message"]
    errors = [
        books.error(ratesmith.score(s, book.rows)["frequency"].to_numpy(), book.frequency)
        for s in (study, without)
    ]
    assert errors[0] < 0.04 < errors[1]


@pytest.mark.slow
def test_auto_adds_nothing_to_a_book_with_no_interaction_and_says_so():
    study = sporty(0).fit(tariff=AUTO)
    assert not pairs(study) and "The GBM adds nothing to the curves alone." in said(study)


@pytest.mark.slow
def test_a_live_pair_stays_on_evidence_that_would_not_admit_it_and_goes_with_none(tmp_path):
    first = sporty(0.8)
    ratesmith.fit(first.rows, first.config | {"tariff": AUTO}, out=tmp_path)
    weak, none = sporty(0.22, seed=3), sporty(0, seed=1)
    assert not pairs(weak.fit(tariff=AUTO))
    kept, gone = (ratesmith.fit(b.rows, b.config | {"tariff": AUTO}, live=tmp_path) for b in (weak, none))
    assert pairs(kept) == [("young", "fast")] and not pairs(gone)


@pytest.mark.slow
def test_a_factor_with_many_levels_is_paired_by_its_zones_and_can_still_be_overridden(tmp_path):
    """The young pay more only in the dear half of the postcodes."""
    random = np.random.default_rng(0)
    postcode, age = random.integers(0, 200, 50_000), random.integers(18, 70, 50_000)
    dear, young = postcode % 2 == 0, age < 30
    factors, severity = {"postcode": CATEGORY, "age": NUMBER}, np.full(50_000, 1000.0)
    book = simulate(
        random, {"postcode": postcode, "age": age}, factors, 0.6 * dear + 0.8 * dear * young, severity
    )
    config = book.config | {"tariff": AUTO}
    study = ratesmith.fit(book.rows, config, out=tmp_path / "fit")
    assert pairs(study) == [("postcode", "age")]
    price = ratesmith.score(tmp_path / "fit", book.rows)["frequency"].to_numpy()
    without = book.curves().rates(book.rows)["frequency"].to_numpy()
    assert books.error(price, book.frequency) < 0.9 * books.error(without, book.frequency)

    signed = {"factor": "postcode", "level": "3", "reason": "Agreed", "author": "pricing"}
    overrides = [signed | {"fix": 1.5, "model": "frequency"}, signed | {"fix": 2.5, "model": "pure_premium"}]
    ratesmith.amend(
        tmp_path / "fit", config | {"tariff": AUTO | {"overrides": overrides}}, out=tmp_path / "amended"
    )
    table = pl.read_csv(tmp_path / "amended/tariff.csv", infer_schema=False)
    table = table.filter(pl.col("factor_2").is_null(), factor="postcode", level="3")
    assert table["relativity"].cast(float).to_list()[::2] == pytest.approx([1.5, 2.5])
