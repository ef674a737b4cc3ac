import polars as pl
import pytest

from ratesmith.publish.summary import summary_text
from ratesmith.results import Results, result_table


def summary(periods, levels=(), **tables):
    """`periods` gives each one's cost against a premium of 100, and whether it was trained on."""
    rows = [("(all)", "(all)", 100, True, False)]
    rows += [("(period)", label, cost, trained, False) for label, (cost, trained) in periods.items()]
    rows += [("area", level, cost, True, True) for level, cost in levels]
    ratio = pl.col("cost") / 100
    table = pl.DataFrame(rows, ["feature", "level", "cost", "is_training", "is_flagged"], orient="row")
    table = table.with_columns(model=pl.lit("pure_premium"), exposure=1, claim_count=1, premium=100)
    table = table.with_columns(
        cost_to_premium=ratio,
        capped_to_premium=ratio,
        std_error=0.04,
        lower_ci=ratio - 0.08,
        upper_ci=ratio + 0.08,
    )
    return " ".join(
        summary_text(
            Results.of(
                {n: pl.concat([result_table(n), t], how="diagonal") for n, t in tables.items()}
                | {"adequacy": table}
            )
        ).split()
    )


def test_the_cost_level_is_the_cost_weighted_middle_and_a_shortfall_needs_a_decision():
    text = summary({"2021": (50, True), "2022": (150, True), "2023": (122, False)})
    # Three quarters of the way from July 2021 to July 2022.
    assert text.startswith("The price is balanced to the cost as at April 2022")
    assert "Needs a decision - Trend. The cost in 2023 is 22% above the price." in text


@pytest.mark.parametrize("cost", [107, 80])
def test_a_gap_within_noise_or_a_surplus_is_stated_and_needs_no_decision(cost):
    text = summary({"2021": (100, True), "2022": (100, True), "2023": (cost, False)})
    assert f"2023 lies {abs(cost - 100)}% " in text and "Needs a decision" not in text


def test_short_periods_are_pooled_and_flagged_levels_are_named():
    quarters = {f"2022Q{n}": (100, True) for n in (1, 2, 3)} | {
        "2022Q4": (100, False),
        "2023Q1": (120, False),
    }
    text = summary(quarters, [("A", 130), ("B", 80)])
    assert "as at May 2022, and falls short in 1 level" in text
    assert "2022Q4 to 2023Q1 lies 10% above it (±6%)" in text
    assert "Underpriced: area A (130%). Overpriced: area B (80%)." in text


def test_the_tariff_is_judged_against_the_better_rival():
    common = {"model": "frequency", "position": 0}
    scores = [
        {"candidate": name, "deviance": deviance, "fold": "2023", "note": None, **common}
        | dict.fromkeys(["gini", "actual_to_expected", "gain_kept"], 1.0)
        for name, deviance in {"tariff": 2.0, "glm": 3.0, "gam": 1.0, "gbm": 2.0}.items()
    ]
    gaps = [
        {"candidate": "tariff", "against": name, "metric": "deviance", **common}
        | {"difference": gap, "lower_ci": gap - 0.5, "upper_ci": gap + 0.5}
        for name, gap in {"glm": -1.0, "gam": 1.0}.items()
    ]
    text = summary({}, scorecard=pl.DataFrame(scores), comparisons=pl.DataFrame(gaps))
    assert "loses to the GAM, beyond noise" in text and "as at" not in text
