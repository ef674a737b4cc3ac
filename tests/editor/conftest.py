"""One small result with two perils, a map, a pair, a premium and a live tariff."""

import shutil
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import yaml

import ratesmith
from ratesmith.editor.editing import Editor

CONFIG = """\
# The committee's config.
columns: {exposure: 1}
factors:
  age: {type: numeric, bands: [25, 35, 45, 55, 65], base: 35}   # kept from last year
  use: {type: categorical, base: social}
  town: {type: categorical, location: [north, east]}
  years: {type: numeric, bands: [1, 2], base: 0, monotone: decreasing}
perils:
  fire: {claim_count: n_fire, incurred: fire}
  theft: {claim_count: n_theft, incurred: theft, covered: has_theft, factors: [age, use, town]}

tariff:
  max_interactions: 1 # the engine takes one

# Agreed in March.
premium:
  fixed_expense: 20
  variable_expense: 0.2
  charged: pays
  selected_change: 0.03
  renewal: {cap: 0.3}
tuning: {trials: 0}
training: {max_trees: 40}
review: {stability_periods: 0}
"""
MARKUP = "<img src=x onerror=alert(1)>"


def book(size=10_000):
    random = np.random.default_rng(0)
    age, town, years = (
        random.integers(18, 80, size),
        random.integers(0, 30, size),
        random.integers(0, 3, size),
    )
    use, has_theft = (
        random.choice(["social", "work", MARKUP], size, p=[0.5, 0.3, 0.2]),
        random.random(size) < 0.7,
    )
    n_fire = random.poisson(
        0.3 * 0.8**years * np.exp(-0.01 * (age - 40)) * np.where((age < 35) & (use == "work"), 3, 1)
    )
    n_theft = random.poisson(0.2 * has_theft * 1.03**town)
    columns = {"age": age, "use": use, "town": [f"T{each}" for each in town], "north": 50 + town // 6 / 9}
    columns |= {
        "east": town % 6 / 9,
        "years": years,
        "has_theft": has_theft,
        "n_fire": n_fire,
        "n_theft": n_theft,
    }
    costs = {"fire": random.gamma(4 * n_fire, 250), "theft": random.gamma(4 * n_theft, 100)}
    return pl.DataFrame(columns | costs | {"pays": random.uniform(400, 600, size).round(2)})


@pytest.fixture(scope="session")
def made(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("editor"), book()
    (folder / "home.yml").write_text(CONFIG)
    ratesmith.fit(rows, folder / "home.yml", out=folder / "fit")
    cheaper = {
        "factor": "age",
        "level": 20,
        "model": "pure_premium",
        "fix": 1.0,
        "reason": "r",
        "author": "a",
    }
    earlier = yaml.safe_load(CONFIG) | {"premium": None}
    earlier["tariff"]["overrides"] = [cheaper]
    ratesmith.amend(folder / "fit", earlier, out=folder / "live")
    return folder, rows


@pytest.fixture
def here(made, tmp_path):
    """A copy of the result and its config, and a way to open them."""
    folder = shutil.copytree(made[0], tmp_path / "work")

    def editor(live=None):
        return Editor(folder / "fit", folder / "home.yml", live and folder / live)

    return SimpleNamespace(
        folder=folder, config=folder / "home.yml", rows=made[1], editor=editor, markup=MARKUP
    )
