"""Overrides, limits, drift and dislocation reach each postcode, whether a tariff has it in zones or alone."""

import numpy as np
import polars as pl
import pytest

from ratesmith import load_config
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.book.targets import Peril
from ratesmith.model_id import UNNAMED
from ratesmith.price.finish import Extracted, Totals, finish
from ratesmith.price.frame import price_from_frame, ratings_from_frame, tariff_to_frame
from ratesmith.price.overrides import check_overrides
from ratesmith.price.phasing import Phasing
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.rules import PriceRules, Rules
from ratesmith.price.table import FactorTable, Rating
from ratesmith.projection.restatement import Projection
from ratesmith.review.dislocation import dislocation
from ratesmith.review.drift import tariff_moves
from ratesmith.study.findings import Findings
from ratesmith.study.pricing import BalancingData, make_price

CODES = [f"P{i}" for i in range(200)]
QUOTES = pl.DataFrame({"postcode": CODES})
MODELS = ("frequency", "severity")


def zones_of(codes, seed):
    zone = np.random.default_rng(seed).permutation(len(codes)) % 5
    return Categories(
        "postcode", tuple(f"Zone 0{i + 1}" for i in range(5)), dict(zip(codes, zone.tolist(), strict=True))
    )


def rows_of(codes):
    random = np.random.default_rng(0)
    claims = random.poisson(1, 3 * len(codes)).astype(float)
    columns = {
        "postcode": codes * 3,
        "_exposure": 1.0,
        "_claims": claims,
        "_incurred": random.gamma(claims, 900),
    }
    return pl.DataFrame(columns)


def built(zoned, overrides=(), live=None, seed=0, base=0, codes=CODES):
    """A tariff of random relativities, with a loading that varies, and its tables."""
    random, zones, rows = np.random.default_rng(seed), zones_of(codes, seed), rows_of(codes)
    axis = (zones if zoned else Categories.of("postcode", codes)).with_base(base)

    def rating(spread):
        logs = random.normal(0, spread, len(axis))
        return Rating(1.0, (FactorTable((axis,), np.exp(logs - logs[base])),))

    config = load_config(
        {
            "columns": {"exposure": "years", "claim_count": "claims", "incurred": "cost"},
            "factors": {"postcode": {"type": "categorical"}},
            "tariff": {
                "overrides": [
                    {"factor": "postcode", "reason": "Agreed", "author": "pricing", **o} for o in overrides
                ]
            },
        }
    )
    peril = Peril.of(rows, config).loaded(rows)
    loadings = {name: Rating(1.0, ()) for name in peril.loadings.by_name} | {"large_losses": rating(0.02)}
    tables = Extracted({model: rating(0.2) for model in MODELS}, loadings, (), {"postcode": zones})
    check_overrides(Rules.of(config, UNNAMED, Phasing()), {"postcode": axis}, tables.zones, tables.models)
    findings, evidence = Findings(), BalancingData(peril, LocalBook(rows), rows, (), None, Projection())
    tariff = make_price({UNNAMED: tables}, {UNNAMED: evidence}, config, Phasing(live=live), findings)
    stored = price_from_frame(findings.published().tariff)
    assert stored.rate(QUOTES).equals(tariff.rate(QUOTES))
    return stored, findings.published().by_name()


def moves(before, after, model="frequency"):
    return (after.rate(QUOTES)[model] / before.rate(QUOTES)[model]).to_numpy()


@pytest.mark.parametrize("base", [0, 3])
@pytest.mark.parametrize("zoned", [False, True])
@pytest.mark.parametrize("live_zoned", [False, True])
def test_a_limit_holds_for_every_member_and_drift_reports_each(live_zoned, zoned, base):
    live, _ = built(live_zoned, seed=1)
    codes = [*CODES[:-5], "new"]
    free, _ = built(zoned, base=base, codes=codes)
    reported = tariff_moves(live, free).filter(model="frequency")
    change = dict(reported["level", "change"].rows())
    assert [(1 + change[code]) * (1 + change["(base)"]) for code in CODES] == pytest.approx(moves(live, free))
    assert max(abs(change[code]) for code in CODES) > 0.2

    limits = [{"max_move": 0.03, "model": model} for model in MODELS]
    held, tables = built(zoned, limits, live, base=base, codes=codes)
    for model in MODELS:
        assert moves(live, held, model).max() / moves(live, held, model).min() <= 1.03 / 0.97 + 1e-9
        reported = tariff_moves(live, held).filter(pl.col("kind") != "base_rate", model=model)
        assert reported["change"].abs().max() == pytest.approx(0.03)
    axis = held.levels["postcode"]
    shared = [*held.ratings.values(), ratings_from_frame(tables["loadings"])["large_losses"]]
    assert all(rating.main["postcode"].axes == (axis,) for rating in shared)
    if zoned:
        assert dict(tables["zones"]["level", "zone"].rows()) == {
            v: axis.groups[at] for v, at in axis.members.items()
        }


@pytest.mark.parametrize("zoned", [False, True])
@pytest.mark.parametrize("code", ["P0", "P7", "P8"])
@pytest.mark.parametrize("model", ["frequency", "pure_premium"])
def test_an_override_on_one_postcode_moves_that_one(zoned, code, model):
    (plain, _), (agreed, tables) = built(zoned), built(zoned, [{"level": code, "fix": 4, "model": model}])
    for each in (model, "pure_premium"):
        moved = moves(plain, agreed, each)
        assert [CODES[i] for i in np.flatnonzero(~np.isclose(moved, np.median(moved)))] == [code]
    assert tables["overrides"]["level", "agreed"].rows() == [(code, 4)]
    assert len(agreed.levels["postcode"]) == len(plain.levels["postcode"]) + zoned
    _, segments = dislocation(
        LocalBook(rows_of(CODES).with_columns(_period=0)), *map(RatingPlan, (plain, agreed))
    ).compute()
    assert segments.filter(pl.col("change") > 0, model=model)["level"].to_list() == [code]


@pytest.mark.parametrize(("zoned", "zone"), [(True, 2), *((False, zone) for zone in range(5))])
def test_an_override_on_a_zone_reaches_each_of_its_members(zoned, zone):
    agreed, tables = built(zoned, [{"level": f"Zone 0{zone + 1}", "fix": 2.5}])
    table = agreed.ratings["pure_premium"].main["postcode"]
    assert list(table.look_up(QUOTES) == 2.5) == [zones_of(CODES, 0).members[code] == zone for code in CODES]
    assert table.relativities[table.axes[0].base] == 1
    assert tables["overrides"].height == (1 if zoned else 40)


@pytest.mark.parametrize("live_zoned", [False, True])
def test_a_limit_on_the_price_holds_for_every_member_and_leaves_a_fixed_one_exact(live_zoned):
    live, _ = built(live_zoned, seed=1)
    held, _ = built(True, [{"max_move": 0.05}, {"level": "P7", "fix": 1.5}], live)
    table = held.ratings["pure_premium"].main["postcode"]
    assert table.look_up(QUOTES)[7] == 1.5 and table.relativities[table.axes[0].base] == 1
    assert np.abs(np.delete(moves(live, held, "pure_premium"), 7) - 1).max() == pytest.approx(0.05)


def test_a_postcode_that_leaves_its_zone_keeps_its_cells_in_a_two_way_table():
    zones, ages = zones_of(CODES, 0), Bands("age", (30,))
    cells = FactorTable((zones, ages), np.random.default_rng(0).lognormal(0, 0.1, (len(zones), len(ages))))
    flat = tuple(FactorTable((axis,), np.ones(len(axis))) for axis in (zones, ages))
    override = {"factor": "postcode", "level": "P7", "fix": 2, "reason": "Agreed", "author": "pricing"}
    factors = {"postcode": {"type": "categorical"}, "age": {"type": "numeric"}}
    config = load_config(
        {
            "columns": {"exposure": 1, "claim_count": "n"},
            "factors": factors,
            "tariff": {"overrides": [override]},
        }
    )
    rows = rows_of(CODES).with_columns(age=20.0 + pl.int_range(pl.len()) % 3 * 10)
    fitted = Rating(1.0, (*flat, cells))
    tables, totals = (
        Extracted({"frequency": fitted}, {}, (), {}),
        Totals(Peril.modelled_by(["frequency"]), rows),
    )
    price = finish({UNNAMED: tables}, PriceRules.of(config, Phasing()), {UNNAMED: totals}).price
    moved = price_from_frame(tariff_to_frame(price)).rate(rows)["frequency"].to_numpy() / fitted.rate(rows)
    assert moved / moved[0] == pytest.approx(np.where(rows["postcode"] == "P7", 2, 1))


@pytest.mark.parametrize("model", MODELS)
def test_the_costs_of_thousands_of_levels_add_up_to_the_rise_in_deviance(model):
    codes = [f"P{i}" for i in range(2000)]
    (plain, _), (agreed, tables) = (
        built(False, o, codes=codes) for o in ([], [{"cap": 1.0, "model": model}])
    )
    data = next(t for t in Peril.modelled_by(MODELS).targets if t.name == model).experience(rows_of(codes))
    before, after = (data.deviance(t.ratings[model].rate(data.rows)) for t in (plain, agreed))
    first = tables["overrides"].row(0, named=True)
    times = np.where(data.rows["postcode"] == first["level"], first["agreed"] / first["extracted"], 1)
    alone = data.deviance(data.balanced(plain.ratings[model].rate(data.rows) * times)) - before
    assert tables["overrides"].height > 100 and first["deviance_cost"] == pytest.approx(alone, abs=1e-12)
    assert tables["overrides"]["deviance_cost"].sum() == pytest.approx(after - before)
