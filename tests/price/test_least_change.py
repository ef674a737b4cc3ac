"""Random rules on a book whose factors are correlated, judged by rating its rows again and by scipy."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

from ratesmith import load_config
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.data.book.targets import Peril
from ratesmith.model_id import UNNAMED
from ratesmith.price.finish import Extracted, Totals, finish
from ratesmith.price.frame import tariff_to_frame
from ratesmith.price.phasing import Phasing
from ratesmith.price.rules import PriceRules
from ratesmith.price.table import FactorTable, Rating

VALUES = {"age": [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, None], "area": list("ABCDE")}
AXES = {"age": Bands("age", (1, 2, 3, 4, 5), base=2), "area": Categories.of("area", VALUES["area"])}
BASES = {"age": 2, "area": 0}
ONE, THREE = (
    {UNNAMED: ["age", "area"]},
    {"fire": ["age", "area"], "theft": ["age", "area"], "glass": ["area"]},
)
BOOKS = pytest.mark.parametrize("perils", [ONE, THREE], ids=["one peril", "three perils"])
pytestmark = pytest.mark.filterwarnings("error")
SEEDS = pytest.mark.parametrize("seed", range(4))


class Book:
    """Policies, some without cover for theft, and the costs of each peril."""

    def __init__(self, perils, seed, direction=1):
        self.perils, self.direction, self.random = perils, direction, np.random.default_rng(seed)
        age = self.random.integers(0, 7, 400)
        area = (age // 2 + self.random.integers(0, 3, 400)) % 5
        rows = pl.DataFrame(
            {"age": [VALUES["age"][i] for i in age], "area": [VALUES["area"][i] for i in area]}
        )
        self.rows = {
            peril: rows.with_columns(
                _exposure=self.random.uniform(0.2, 1, 400),
                _claims=1.0,
                _incurred=self.random.gamma(9, cost, 400),
            ).head(250 if peril == "theft" else 400)
            for peril, cost in zip(perils, (10, 8, 3), strict=False)
        }

    def tables(self, paired=False, spread=0.15):
        """Random frequencies that lean the way of the constraint, and flat severities."""
        found = {}
        for peril, factors in self.perils.items():
            logs = {name: self.random.normal(0, spread, len(AXES[name])) for name in factors}
            logs.get("age", np.zeros(7))[:6] += 0.08 * self.direction * np.arange(6)
            tables = [FactorTable((AXES[n],), np.exp(log - log[BASES[n]])) for n, log in logs.items()]
            flat = Rating(1.0, tuple(FactorTable(t.axes, np.ones_like(t.relativities)) for t in tables))
            if paired and "age" in factors:
                cells = np.pad(self.random.normal(0, 0.05, (3, 5)), ((0, 1), (0, 2)))
                tables.append(FactorTable((Bands("age", (2, 4)), AXES["area"]), np.exp(cells)))
            found[peril] = Extracted({"frequency": Rating(1.0, tuple(tables)), "severity": flat}, {}, (), {})
        return found

    def finished(self, tables, overrides=(), live=None):
        monotone = "increasing" if self.direction > 0 else "decreasing"
        document = {
            "columns": {"exposure": 1}
            | ({"claim_count": "n", "incurred": "cost"} if UNNAMED in tables else {}),
            "factors": {"age": {"type": "numeric", "monotone": monotone}, "area": {"type": "categorical"}},
            "perils": {
                name: {"claim_count": f"n_{name}", "incurred": name, "factors": factors}
                | ({"covered": "has_theft"} if name == "theft" else {})
                for name, factors in self.perils.items()
                if name
            },
            "tariff": {"overrides": [{"reason": "Agreed", "author": "pricing"} | each for each in overrides]},
        }
        config = load_config(document)
        totals = {p: Totals(Peril.of(r, config.for_peril(p)).loaded(r), r) for p, r in self.rows.items()}
        result = finish(tables, PriceRules.of(config, Phasing(live=live)), totals)
        for peril, rows in self.rows.items():
            assert self.paid(result.price, peril) == pytest.approx(rows["_incurred"].sum(), rel=1e-12)
        return result

    def paid(self, price, scope, **moved):
        """What the book pays for one peril or for all, if every policy has the values in `moved`."""
        values = {
            name: pl.lit(value, self.rows[scope or next(iter(self.rows))][name].dtype)
            for name, value in moved.items()
        }
        return sum(
            rows["_exposure"].to_numpy() @ price.tariffs[peril].price.rate(rows.with_columns(**values))
            for peril, rows in self.rows.items()
            if scope in (UNNAMED, peril)
        )

    def by_level(self, price, scope, factor):
        """Each level's price over the book's average."""
        return np.array([self.paid(price, scope, **{factor: v}) for v in VALUES[factor]]) / self.paid(
            price, scope
        )

    def relativities(self, price, scope, factor):
        prices = self.by_level(price, scope, factor)
        return prices / prices[BASES[factor]]

    def assert_in_order(self, result):
        assert not [
            c for w in result.workings.values() for c in w.checks if c.check == "monotone" and not c.passed
        ]
        grid = pl.DataFrame({"area": [*VALUES["area"], None, "new"]}).join(
            pl.DataFrame({"age": VALUES["age"][:6]}), how="cross"
        )
        for tariff in result.price.tariffs.values():
            assert (self.direction * np.diff(np.log(tariff.price.rate(grid)).reshape(7, 6)) >= -1e-12).all()

    def rules_met_by(self, price, scopes):
        """A fix, a cap or a floor at random levels, all of which `price` meets, so they cannot contradict."""
        rules = []
        for scope in scopes:
            for factor in self.perils.get(scope, VALUES):
                for at, value in enumerate(self.relativities(price, scope, factor)):
                    kind = self.random.choice(["fix", "cap", "floor", None, None])
                    if kind and at != BASES[factor]:
                        rules.append((scope, factor, at, kind, value))
        return rules


def override(scope, factor, at, kind, value):
    level = {} if at is None else {"level": AXES[factor].labels[at]}
    return {"factor": factor, kind: value} | level | ({"model": f"{scope}_pure_premium"} if scope else {})


def assert_met(book, price, rules):
    found = {key: book.relativities(price, *key) for key in {rule[:2] for rule in rules}}
    for scope, factor, at, kind, value in rules:
        excess = found[scope, factor][at] / value - 1
        assert {"fix": abs(excess), "cap": excess, "floor": -excess}[kind] < 1e-9


@BOOKS
@SEEDS
def test_rules_that_can_hold_together_do_so_exactly_in_any_order(perils, seed):
    book = Book(perils, seed, (-1) ** seed)
    scopes = [UNNAMED, "theft"] if perils is THREE else [UNNAMED]
    rules, tables = book.rules_met_by(book.finished(book.tables(spread=0.02)).price, scopes), book.tables()
    overrides = [override(*rule) for rule in rules]
    result = book.finished(tables, overrides)
    assert_met(book, result.price, rules)
    book.assert_in_order(result)
    assert tariff_to_frame(book.finished(tables, overrides).price).equals(tariff_to_frame(result.price))
    shuffled = book.finished(tables, book.random.permutation(overrides).tolist()).price
    assert tariff_to_frame(shuffled)["relativity"].to_list() == pytest.approx(
        tariff_to_frame(result.price)["relativity"].to_list(), rel=1e-8
    )


@BOOKS
@pytest.mark.parametrize("seed", [0, 1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_limit_on_moves_holds_with_caps_and_floors_that_the_live_price_is_past(perils, seed):
    book = Book(perils, seed, (-1) ** seed)
    live = book.finished(book.tables()).price
    scopes = [UNNAMED, "fire"] if perils is THREE and seed == 3 else [UNNAMED]
    areas = book.relativities(live, UNNAMED, "area")
    rules = [(UNNAMED, "area", 1, "cap", areas[1] / 1.07), (UNNAMED, "area", 2, "floor", areas[2] * 1.01)]
    moves = [(scope, factor, None, "max_move", 0.05) for scope in scopes for factor in VALUES]
    overrides = book.random.permutation([override(*rule) for rule in rules + moves]).tolist()
    result = book.finished(book.tables(), overrides, live)
    assert_met(book, result.price, rules)
    book.assert_in_order(result)
    for scope, factor, *_ in moves:
        moved = book.by_level(result.price, scope, factor) / book.by_level(live, scope, factor) - 1
        assert np.abs(moved).max() < 0.05 + 1e-9


@BOOKS
@SEEDS
def test_neighbours_move_as_little_as_a_general_optimiser_can_manage(perils, seed):
    book = Book(perils, seed, (-1) ** seed)
    rules = [r for r in book.rules_met_by(book.finished(book.tables()).price, [UNNAMED]) if r[1] == "age"]
    tables = book.tables()
    free = book.finished(tables).price
    held = book.finished(tables, [override(*rule) for rule in rules]).price
    start, found = (np.log(book.relativities(price, UNNAMED, "age")) for price in (free, held))
    bounds = [(0, 0) if at == BASES["age"] else (None, None) for at in range(7)]
    for _, _, at, kind, value in rules:
        bounds[at] = None if kind == "cap" else np.log(value), None if kind == "floor" else np.log(value)
    order = {"type": "ineq", "fun": lambda logs: book.direction * np.diff(logs[:6]) + 1e-10}
    best = minimize(
        lambda logs: ((logs - start) ** 2).sum(), start, bounds=bounds, constraints=order, tol=1e-14
    )
    # With perils, the balance shifts their shares a little, and with them the levels that nothing moved.
    assert found == pytest.approx(best.x, abs=1e-6 if perils is ONE else 0.01)


@BOOKS
@SEEDS
@pytest.mark.parametrize("rule", ["average", "cap"])
def test_an_average_or_a_cap_keeps_every_policy_in_order_across_a_two_way_table(perils, seed, rule):
    book = Book(perils, seed)
    tables = book.tables(paired=True)

    def one_way(price):
        """The sum's relativities, from each peril's one-way table and the premium of its rows."""
        paid = np.zeros(7)
        for peril, rows in book.rows.items():
            rating = price.tariffs[peril].price
            table = rating.main.get("age", FactorTable((AXES["age"],), np.ones(7)))
            paid += table.relativities * (
                rows["_exposure"].to_numpy() @ (rating.rate(rows) / table.look_up(rows))
            )
        return paid / paid[BASES["age"]]

    value = one_way(book.finished(tables).price)[3:5].mean()
    rules = [(None, "cap")] if rule == "cap" else [(3, "fix"), (4, "fix")]
    result = book.finished(tables, [override(UNNAMED, "age", at, kind, value) for at, kind in rules])
    book.assert_in_order(result)
    found = one_way(result.price)
    assert found.max() < value + 1e-9 if rule == "cap" else found[3:5] == pytest.approx([value] * 2, rel=1e-9)
