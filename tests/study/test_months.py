"""A config that runs month after month: what must not move, and the walk of what does."""

import math
from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ratesmith
from ratesmith.publish.summary import summary_text
from ratesmith.results import CAUSES
from ratesmith.study.api.amending import Parent
from ratesmith.study.study import EarlierRun
from ratesmith.tasks.diff import diff_folders

pytestmark = pytest.mark.slow

SIGNED = {"reason": "Agreed", "author": "the committee"}
PREMIUM = {"fixed_expense": 20, "variable_expense": 0.2, "charged": "pays", "selected_change": 0.05}
ONE = {
    "columns": {"exposure": 1, "period": "year", "claim_count": "n_fire", "incurred": "fire"},
    "factors": {"use": {"type": "categorical", "base": "a"}, "age": {"type": "numeric", "bands": [30, 50]}},
    "projection": {"trend": {"frequency": 0, "severity": 0.05}, "segment_drift": False},
    "validation": {"ibnr_buffer": 0},
    "premium": PREMIUM,
    "tuning": {"trials": 0},
    "training": {"max_trees": 10},
    "review": {"stability_periods": 0},
}
PERILS = ONE | {
    "columns": {"exposure": 1, "period": "year"},
    "perils": {name: {"claim_count": f"n_{name}", "incurred": name} for name in ("fire", "theft")},
}


def make_book(size=6000):
    """2020 to 2025. Use b has twice the fires, and theft falls with age."""
    random = np.random.default_rng(3)
    year, age = random.integers(2020, 2026, size), random.integers(18, 70, size)
    use = random.choice(["a", "b", "c"], size, p=[0.6, 0.15, 0.25])
    rows = {"year": year, "age": age, "use": use, "pays": random.lognormal(6.9, 0.2, size)}
    for peril, frequency in (("fire", 0.6 * (1 + (use == "b"))), ("theft", 0.5 * 0.98 ** (age - 40))):
        count = rows[f"n_{peril}"] = random.poisson(frequency)
        rows[peril] = random.gamma(8 * count, 100 * 1.05 ** (year - 2026))
    return pl.DataFrame(rows)


WHOLE = make_book()
BOOK = WHOLE.filter(pl.col("year") < 2025)
TODAY = BOOK.filter(year=2024)


def overriding(*overrides):
    return {"tariff": {"overrides": [SIGNED | each for each in overrides]}}


def as_live(study):
    return EarlierRun("live", study.tariff, study.results, study.config)


def rates(study, column="premium", rows=TODAY):
    return ratesmith.score(study, rows)[column].to_numpy()


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """A fit of one peril and one of two, neither with a live tariff."""
    root = tmp_path_factory.mktemp("months")
    for name, config in (("one", ONE), ("perils", PERILS)):
        ratesmith.fit(BOOK, config, out=root / name)
    return {name: root / name for name in ("one", "perils")}


@pytest.fixture(scope="module")
def again(folders):
    """Finishes a fit again, as a run with that config would, after the study `live` has been approved."""
    configs = {"one": ONE, "perils": PERILS}
    opened = {
        n: Parent.open(folders[n], ratesmith.load_config(configs[n]), None, BOOK, None) for n in configs
    }

    def finish(live=None, kind="one", **changes):
        parent, earlier = opened[kind], live and as_live(live)
        fields = parent.version, parent.results, parent.perils, parent.balancing, parent.book, None, earlier
        return Parent(*fields).study(ratesmith.load_config(configs[kind] | changes), earlier)

    return finish


PREMIUMS = st.fixed_dictionaries(
    {},
    optional={
        "selected_change": st.sampled_from([None, 0, -0.03, 0.12]),
        "effective": st.just("2025-03-01"),
        "minimum": st.just(600),
        "renewal": st.sampled_from([{"cap": 0.1}, {"cap": 0.2, "collar": 0.05, "ceiling": "new_business"}]),
        "rate_changes": st.sampled_from([{"2024-04-01": 0.04}, {"2025-02-01": 0.09}]),
    },
)
LIMITS = [
    {"factor": "use", "max_move": 0.1},
    {"factor": "use", "level": "b", "max_move": 0.05, "model": "frequency"},
    {"factor": "age", "max_move": 0.02},
    {"factor": "use", "level": "c", "fix": 1.2},
    {"factor": "age", "cap": 1.1},
]


@settings(max_examples=6)
@given(
    st.sampled_from(["one", "perils"]), PREMIUMS, st.sets(st.sampled_from(range(5)), min_size=1, max_size=3)
)
def test_approving_the_same_config_on_the_same_data_changes_nothing(again, kind, premium, limits):
    flat = overriding(
        {"factor": "use", "level": "b", "fix": 1, "model": "frequency"}, {"factor": "age", "floor": 0.99}
    )
    config = overriding(*(LIMITS[n] for n in sorted(limits))) | {"premium": PREMIUM | premium}
    first = again(again(kind=kind, **flat), kind, **config)
    third = again(again(first, kind, **config), kind, **config)
    before, after = (ratesmith.score(study, TODAY).drop("refer") for study in (first, third))
    assert np.allclose(after, before, rtol=1e-7)
    assert third.results.rate_history.equals(first.results.rate_history)
    assert not third.results.drift["is_flagged"].any()


def test_a_cap_on_renewals_costs_money_and_moves_no_rate(again):
    free, capped = (again(premium=PREMIUM | {"renewal": each}) for each in (None, {"cap": 0.1}))
    assert rates(capped) == pytest.approx(rates(free))
    assert rates(capped).sum() == pytest.approx(1.05 * TODAY["pays"].sum())
    given_up = rates(capped, "renewal_premium").sum() - rates(capped).sum()
    assert capped.results.premium["cap_amount"][0] == pytest.approx(given_up) and given_up < 0


def test_a_new_selection_or_date_is_a_new_decision_and_one_date_can_be_revised(again):
    march, steps, study = {"effective": "2025-03-01"}, [], None
    for premium in ({}, {}, march, march | {"selected_change": 0.07}, {"selected_change": -0.02}):
        study = again(study, premium=PREMIUM | premium)
        steps.append(rates(study).sum() / TODAY["pays"].sum())
    assert steps == pytest.approx([1.05, 1.05, 1.05**2, 1.05 * 1.07, 1.05 * 1.07 * 0.98])
    assert study.results.rate_history["change"].to_list() == [0.05, 0.07, -0.02]


def test_a_change_that_was_made_outside_counts_once_and_one_of_our_own_not_again(again):
    live = again()
    for listed, times in (({"2025-02-01": 0.09}, 1.09), ({"2025-02-01": 0.05}, 1), ({"2022-02-01": 0.03}, 1)):
        premium = PREMIUM | {"rate_changes": listed}
        later = again(again(live, premium=premium), premium=premium)
        assert rates(later).sum() == pytest.approx(times * rates(live).sum())


def test_a_file_of_rates_gives_way_to_the_version_that_read_it_until_it_changes(again, tmp_path):
    def write(base):
        (tmp_path / "rates.csv").write_text(
            f"factor,level,relativity\n(base),(base),{base}\nuse,a,1\nuse,b,1\nuse,c,1\n"
        )

    premium = PREMIUM | {"current_rates": str(tmp_path / "rates.csv")}
    write(1000)
    second = again(again(premium=premium), premium=premium)
    write(1100)
    assert (rates(second).mean(), rates(again(second, premium=premium)).mean()) == pytest.approx((1050, 1100))


def test_an_override_ends_and_the_pack_gives_notice(again):
    fixed, quotes = {"factor": "use", "level": "b", "fix": 1}, pl.DataFrame({"use": ["a", "b"], "age": 40})
    far, soon, ended = (
        again(**overriding(fixed | {"until": d})) for d in ("2025-12-31", "2025-02-28", "2024-11-30")
    )
    ratios = [np.divide(*rates(study, "pure_premium", quotes)[::-1]) for study in (far, soon, ended)]
    assert ratios == pytest.approx([1, 1, 2], rel=0.1)
    said = [" ".join(summary_text(study.results).split()) for study in (far, soon, ended)]
    assert ["use=b (fix 1, until 2025-02-28): about to end" in text for text in said] == [False, True, False]
    assert not soon.results.validation_log.filter(check="overrides_ending")["passed"].item()
    assert ["have ended" in text for text in said] == [False, False, True]


def test_drift_and_diff_see_the_premium(folders, tmp_path):
    dearer = ONE | {"premium": PREMIUM | {"selected_change": 0.2}}
    drift = ratesmith.amend(folders["one"], dearer, out=tmp_path / "next", live=folders["one"])["drift"]
    flagged = drift.filter("is_flagged")
    assert set(flagged["model"]) == {"premium"} and flagged["change"][0] == pytest.approx(0.2)
    TODAY.write_csv(tmp_path / "today.csv")
    said = diff_folders(folders["one"], tmp_path / "next", tmp_path / "today.csv")
    assert "multiplier" in said and "The average premium goes from" in said and "by +20.0%" in said
    assert "Why it has changed" in (tmp_path / "next/report.html").read_text()


def moved(study, least=2e-4):
    """The causes that move the total, and their effects. Each segment's must multiply to its change."""
    walk, indication = study.results.change_analysis, study.results.indication.filter(model="pure_premium")
    assert walk["after"].to_list() == pytest.approx((1 + indication["indicated_change"]).to_list())
    assert math.prod(walk[name] for name in ("before", *CAUSES)).to_list() == pytest.approx(
        walk["after"].to_list()
    )
    return {cause: walk[cause][0] for cause in CAUSES if abs(walk[cause][0] - 1) > least}


@pytest.mark.parametrize("kind", ["one", "perils"])
def test_expenses_and_overrides_each_move_their_own_part(again, kind):
    live = again(kind=kind)
    assert moved(again(live, kind)) == pytest.approx({"rate_changes": 1 / 1.05})
    dearer = again(live, kind, premium=PREMIUM | {"variable_expense": 0.3})
    assert moved(dearer) == pytest.approx({"rate_changes": 1 / 1.05, "expenses": 0.8 / 0.7})
    agreed = again(live, kind, **overriding({"factor": "use", "level": "b", "cap": 1.2}))
    walk = agreed.results.change_analysis.filter(level="b").row(0, named=True)
    assert moved(agreed) and walk["judgement"] < 0.9
    assert [cause for cause in CAUSES if abs(walk[cause] - 1) > 1e-9] == ["rate_changes", "judgement"]


NO_FEE = ONE | {"premium": PREMIUM | {"fixed_expense": 0}}


def projected(**changes):
    return {"projection": ONE["projection"] | changes}


@pytest.mark.parametrize(
    ("book", "changes", "expected"),
    [
        (BOOK, projected(months_ahead=24, valued_at="2024-12-31"), {"time_passing": 1.05}),
        (BOOK.with_columns(pl.col("fire") * 1.1), {}, {"new_claims": 1.1}),
        (BOOK, projected(development={"tail": 1.08}, valued_at="2024-12-31"), {"development": 1.08}),
        (
            BOOK,
            projected(trend={"frequency": 0, "severity": {"past": 0.05, "future": 0.09}}),
            {"trend": 1.09 / 1.05},
        ),
    ],
)
def test_one_changed_input_moves_one_part(folders, book, changes, expected):
    study = ratesmith.fit(book, NO_FEE | changes, live=folders["one"])
    found = moved(study)
    del found["rate_changes"], found["expenses"]  # the live version's fee takes about 3% from each effect
    assert found == pytest.approx(expected, abs=0.004)


def test_a_year_on_the_rates_are_held_and_a_limit_takes_its_next_step(folders, tmp_path):
    limited, quotes = (
        ONE | overriding({"factor": "use", "max_move": 0.1}),
        pl.DataFrame({"use": ["b"], "age": 40}),
    )
    ratesmith.amend(
        folders["one"], ONE | overriding({"factor": "use", "level": "b", "fix": 1}), out=tmp_path / "0"
    )
    first = ratesmith.fit(WHOLE, limited, as_at=date(2024, 12, 31), live=tmp_path / "0", out=tmp_path / "1")
    later, newest = ratesmith.fit(WHOLE, limited, live=tmp_path / "1"), WHOLE.filter(year=2025)
    assert rates(later, rows=newest).sum() == pytest.approx(rates(first, rows=newest).sum())
    shares = [
        rates(study, "pure_premium", quotes)[0] / rates(study, "pure_premium", WHOLE).mean()
        for study in (tmp_path / "0", first, later)
    ]
    assert np.diff(np.log(shares)) == pytest.approx([np.log(1.1)] * 2, abs=0.003)
    assert moved(later)["time_passing"] == pytest.approx(1.05, abs=0.006)
    assert "The rates are held: the +5.0%" in " ".join(summary_text(later.results).split())


def test_the_parts_of_a_published_filing_multiply_to_its_total():
    """NCCI's for Florida in 2010: experience, trend, expenses and profit came to -6.8%."""
    from ratesmith.publish.changes import walk
    from ratesmith.results import Results

    parts = dict.fromkeys(CAUSES, 1.0) | {"new_periods": 0.899, "trend": 1.011, "expenses": 1.003 * 1.022}
    row = {
        "model": "premium",
        "feature": "(all)",
        "level": "(all)",
        "exposure": 1,
        "before": 1,
        "after": 0.932,
    }
    assert walk(Results(change_analysis=pl.DataFrame([row | parts])))["so_far"][-2] == "-6.8%"
