"""A scale that the business has fixed is the whole of its factor's effect."""

import books
import numpy as np
import polars as pl
import pytest
from books import CATEGORY, NUMBER, simulate

import ratesmith

pytestmark = pytest.mark.slow


def table(study, factor, model="frequency"):
    rows = study.tables["tariff"].filter(pl.col("factor_2").is_null(), model=model, factor=factor)
    return dict(rows.select("level", "relativity").rows())


@pytest.mark.parametrize("method", ["refit", "shap"])
@pytest.mark.parametrize("kind", [CATEGORY, NUMBER], ids=["categorical", "numeric"])
def test_a_fixed_scale_is_the_whole_effect_and_the_other_factors_are_refitted_round_it(kind, method):
    """The scale gives far more discount than the claims earn, and the old have most of it."""
    random = np.random.default_rng(0)
    old = random.random(60_000) < 0.5
    ncd, scale = random.binomial(2, np.where(old, 0.8, 0.2)), {0: 1, 1: 0.7, 2: 0.4}
    factors = {"old": CATEGORY, "ncd": kind | {"fixed": scale}}
    book = simulate(
        random, {"old": old, "ncd": ncd}, factors, -0.1 * ncd - 0.2 * old, 2000 * 0.9**ncd, rate=0.2
    )
    study = book.fit(tariff={"method": method})
    assert list(table(study, "ncd", "pure_premium").values())[:3] == pytest.approx(list(scale.values()))
    price, cost = ratesmith.score(study, book.rows)["pure_premium"].to_numpy(), book.frequency * book.severity
    assert price[old].sum() / price.sum() == pytest.approx(cost[old].sum() / cost.sum(), rel=0.05)
    shown = study.tables["fixed"]
    assert shown["fixed"].to_list() == pytest.approx(list(scale.values()))
    assert shown["indicated"].to_list() == pytest.approx((0.9 * np.exp(-0.1)) ** np.arange(3), rel=0.1)
    assert study.tables["adequacy"].filter("is_flagged")["feature"].unique().to_list() == ["ncd"]


def test_a_fixed_scale_must_cover_every_level_that_the_data_has():
    book = books.curves(0, "smooth", 3000)
    with pytest.raises(ratesmith.ConfigError, match="has no relativity for 2, 3, 4, 5"):
        book.fit(factors={"area": CATEGORY | {"fixed": {0: 1, 1: 1.1}}, "age": NUMBER})
