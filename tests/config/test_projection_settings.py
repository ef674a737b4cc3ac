from datetime import date

import pytest
import yaml

from ratesmith.config import dump_config, load_config, parse_config
from ratesmith.config.changes import changed_keys
from ratesmith.errors import ConfigError

BOOK = {
    "columns": {"period": "year", "exposure": 1, "policy_id": "policy", "incurred": "amount"},
    "factors": {"area": {"type": "categorical"}},
    "data": {"claims": {"rows": "transactions", "claim_id": "claim", "as_at": "booked"}},
}
PERILS = {"glass": {"claims": {"cover": "G"}}, "injury": {"claims": {"cover": "I"}}}
DEVELOPED = {"projection": {"development": "chain_ladder"}}


def stored(settings):
    config = load_config(BOOK | settings)
    assert parse_config(dump_config(config)) == config
    return parse_config(dump_config(config))


@pytest.mark.parametrize(
    ("settings", "buffer"),
    [
        ({}, 0),
        ({"projection": "none"}, 1),
        (DEVELOPED, 0),
        (DEVELOPED | {"validation": {"min_train_periods": 3}}, 0),
        (DEVELOPED | {"validation": {"ibnr_buffer": 1}}, 1),
        (DEVELOPED | {"data": {}}, 1),  # there is no history to develop by
        ({"projection": {"development": [1.4, 1.1]}}, 0),
        ({"projection": {"to": "2026-07-01", "development": "none"}}, 1),
    ],
)
def test_only_developed_claims_need_no_buffer_and_one_that_is_asked_for_stays(settings, buffer):
    assert stored(settings).validation.ibnr_buffer == buffer


def test_a_peril_has_its_own_development_trends_and_buffer():
    own = {"development": {"costs": {2020: [5, 8], 2021: [6]}, "tail": 1.1}, "trend": {"severity": "8%"}}
    perils = PERILS | {"injury": PERILS["injury"] | {"projection": own}}
    config = stored({"perils": perils, "projection": {"to": "2026-07-01", "development": "none"}})
    glass, injury = (config.for_peril(name) for name in PERILS)
    assert injury.projection.trend.model_dump(exclude_none=True) == {"frequency": "fitted", "severity": 0.08}
    assert injury.projection.development.costs == {"2020": (5, 8), "2021": (6,)}
    assert (injury.validation.ibnr_buffer, injury.projection.to) == (0, date(2026, 7, 1))
    assert (glass.validation.ibnr_buffer, glass.projection.development.costs) == (1, "final")


def test_a_triangles_file_is_found_from_the_configs_folder(tmp_path):
    development = {"counts": "chain_ladder", "costs": "paid.csv"}
    (tmp_path / "motor.yml").write_text(yaml.safe_dump(BOOK | {"projection": {"development": development}}))
    found = load_config(tmp_path / "motor.yml").projection.development
    assert (found.counts, found.costs) == ("chain_ladder", str(tmp_path / "paid.csv"))


def test_a_valuation_date_that_a_run_found_is_no_change_to_its_config():
    def config(**dates):
        return load_config(BOOK | {"projection": {"months_ahead": 18, **dates}})

    run = config(valued_at="2024-06-30")
    assert run.projection.priced_for == date(2025, 12, 31)
    assert changed_keys(config(), run, ()) == []
    assert changed_keys(config(valued_at="2024-07-31"), run, ()) == ["projection.valued_at"]


@pytest.mark.parametrize(
    ("projection", "others", "fault"),
    [
        ({"to": 20260701}, {}, "written as 2024-12-31"),
        ({"to": "2026-07-01", "months_ahead": 12}, {}, "Keep one"),
        ({"to": "2026-07-01", "trend": {"severity": 5}}, {}, "such as 0.05 or 5%"),
        ({"to": "2026-07-01", "trend": 0.05}, {}, "which measure"),
        ({"to": "2026-07-01", "trend": {"severty": 0.05}}, {}, "Did you mean 'severity'"),
        ("fitted", {}, "Write none"),
        ({"exclude": {2024: "A"}, "lasting": {2024: "B"}}, {}, "Keep one"),
        ({"development": "chainladder"}, {}, "Write chain_ladder"),
        ({"development": [1.4, 0]}, {}, "factors from each age"),
        ({"development": {"costs": {2020: [1, "x"]}}}, {}, "2020 must list"),
        (
            {"development": [1.4], "valued_at": "2024-12-31"},
            {"data": {"period_length": "month"}},
            "months is",
        ),
        ({"to": "2026-07-01"}, {"columns": {"exposure": 1}}, "when the claims were"),
    ],
)
def test_a_fault_names_its_remedy(projection, others, fault):
    with pytest.raises(ConfigError, match=fault):
        load_config(BOOK | others | {"projection": projection})
