"""A seeded UK motor book for 2019-24, drawn from parameters that are known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ratesmith.config import Config, load_config

FIRST_YEAR, LAST_YEAR = 2019, 2024
AREAS = ("A", "B", "C", "D", "E", "F")
CHUNK_ROWS = 1_000_000  # each chunk has its own random stream, so a change would change large books


@dataclass(frozen=True)
class Effects:
    """One model's true parameters, on the log scale but for `base`.

    `base` is the rate in area A with no NCD, vehicle group 0, age 25-70, 8,000 miles and no convictions.
    """

    base: float
    area: tuple[float, ...]
    per_ncd_year: float
    per_vehicle_group: float
    under_25: float
    over_70: float
    convictions: float
    per_log_mileage: float

    def rate(self, rows: pl.DataFrame) -> np.ndarray:
        age = pl.col("driver_age")
        log_relativity = (
            pl.col("area_band").replace_strict(AREAS, self.area, return_dtype=pl.Float64)
            + self.per_ncd_year * pl.col("ncd_years")
            + self.per_vehicle_group * pl.col("vehicle_group")
            + self.under_25 * (age < 25)
            + self.over_70 * (age > 70)
            + self.convictions * (pl.col("conviction_points") > 0)
            + self.per_log_mileage * (pl.col("annual_mileage") / 8000).log()
        )
        return self.base * np.exp(rows.select(log_relativity).to_series().to_numpy())


# Every parameter of the book is invented, at a size that is plausible for UK motor insurance.
FREQUENCY = Effects(0.055, (0.0, 0.10, 0.20, 0.35, 0.50, 0.65), -0.12, 0.025, 0.55, 0.30, 0.45, 0.20)
SEVERITY = Effects(1800.0, (0.0, 0.02, 0.05, 0.08, 0.12, 0.18), 0.0, 0.018, 0.25, 0.0, 0.10, 0.0)
GAMMA_SHAPE = 1.5  # of one claim's cost
INTERACTION = 0.04  # log-frequency per vehicle group above 25, for drivers under 25
INFLATION = 0.06  # of claim costs, a year
REPORTED = 0.8  # the share of an immature year's claims that are known so far


@dataclass(frozen=True)
class Truth:
    """Which features a synthetic book has. `frequency` and `severity` give its true rates.

    Args:
        interaction: Whether frequency rises faster with vehicle group for drivers under 25.
        short_terms_at_low_ncd: Whether short terms are commoner with few no-claims years. If not, a fifth
            of all terms are short.
        inflation: Whether claim costs rise by 6% a year.
        immature: Whether only 80% of the last year's claims have been reported.

    >>> truth = Truth(interaction=True)
    >>> rows = synthetic_book(20_000, seed=1, truth=truth)
    >>> expected = (truth.frequency(rows) * rows["exposure_years"].to_numpy()).sum()
    >>> bool(0.9 < rows["claim_count"].sum() / expected < 1.1)
    True
    """

    interaction: bool = False
    short_terms_at_low_ncd: bool = False
    inflation: bool = True
    immature: bool = True

    def frequency(self, rows: pl.DataFrame) -> np.ndarray:
        """Each row's expected reported claims per year of exposure."""
        rate = FREQUENCY.rate(rows)
        if self.interaction:
            young = rows["driver_age"].to_numpy() < 25
            rate *= np.exp(INTERACTION * young * (rows["vehicle_group"].to_numpy() - 25))
        if self.immature:
            rate *= np.where(rows["accident_year"].to_numpy() == LAST_YEAR, REPORTED, 1.0)
        return rate

    def severity(self, rows: pl.DataFrame) -> np.ndarray:
        """Each row's expected cost per claim, in the money of its year."""
        years = rows["accident_year"].to_numpy() - FIRST_YEAR
        return SEVERITY.rate(rows) * (1 + INFLATION if self.inflation else 1.0) ** years


def _risks(rows: int, first_id: int, random: np.random.Generator) -> pl.DataFrame:
    """Policies that stay for two years, so that one policy's rows span periods as in a real book."""
    policy, renewal = np.divmod(np.arange(rows), 2)
    policies, years = (rows + 1) // 2, LAST_YEAR - FIRST_YEAR + 1
    age = 17 + np.floor(68 * random.beta(1.5, 2.2, policies))[policy] + renewal
    # Nobody has more claim-free years than years of driving, and older drivers have built up more.
    earned = random.binomial(5, np.clip((age - 14) / 45, 0.1, 0.72))
    points = random.choice([0, 3, 6, 9], policies, p=[0.87, 0.09, 0.03, 0.01])
    mileage = np.clip(np.round(random.lognormal(np.log(8000), 0.45, policies), -2), 1000, 40_000)
    area = random.choice(len(AREAS), policies, p=[0.22, 0.21, 0.19, 0.16, 0.13, 0.09])
    # The last year wraps round to the first, which keeps the years equal in size.
    year = FIRST_YEAR + (random.integers(0, years, policies)[policy] + renewal) % years
    whole_numbers = {
        "accident_year": year,
        "ncd_years": np.minimum(earned, age - 17),
        "vehicle_group": 1 + np.floor(50 * random.beta(2, 2.4, policies))[policy],
        "driver_age": age,
        "annual_mileage": mileage[policy],
        "conviction_points": points[policy],
    }
    return pl.DataFrame(
        {name: values.astype(np.int32) for name, values in whole_numbers.items()}
    ).with_columns(policy_id=pl.Series(first_id + policy), area_band=pl.Series(AREAS).gather(area[policy]))


def _chunk(rows: int, seed: int, number: int, truth: Truth) -> pl.DataFrame:
    random = np.random.default_rng([seed, number])
    risks = _risks(rows, 1 + number * CHUNK_ROWS, random)
    chance = 0.85 - 0.16 * risks["ncd_years"].to_numpy() if truth.short_terms_at_low_ncd else 0.2
    short = random.random(rows) < chance
    exposure = np.where(short, np.round(random.uniform(0.05, 0.7, rows), 3), 1.0)
    claims = random.poisson(truth.frequency(risks) * exposure)
    incurred = random.gamma(GAMMA_SHAPE * claims, truth.severity(risks) / GAMMA_SHAPE)
    status = np.where(random.random(rows) < 0.01, 2, short)
    return risks.select(
        "policy_id",
        "accident_year",
        pl.Series("exposure_years", exposure),
        pl.Series("claim_count", claims, pl.Int32),
        pl.Series("incurred", np.round(incurred, 2)),
        pl.Series("status", ["full_term", "short_term", "void"]).gather(status),
        *("area_band", "ncd_years", "vehicle_group", "driver_age", "annual_mileage", "conviction_points"),
    )


def synthetic_chunks(rows: int, seed: int = 42, truth: Truth | None = None) -> Iterator[pl.DataFrame]:
    """The same book as `synthetic_book`, a million rows at a time."""
    for number, start in enumerate(range(0, max(rows, 1), CHUNK_ROWS)):
        yield _chunk(min(CHUNK_ROWS, rows - start), seed, number, truth or Truth())


def synthetic_book(rows: int = 100_000, seed: int = 42, truth: Truth | None = None) -> pl.DataFrame:
    """An invented UK motor book for 2019-24, with the columns of `pricing.motor.claims_exposure`.

    Args:
        rows: The number of policy years, which is the number of rows returned.
        seed: The random seed. The same arguments always give the same book.
        truth: Which features the book has. The default is `Truth()`.
    """
    return pl.concat(synthetic_chunks(rows, seed, truth))


def demo_config() -> Config:
    """A config that suits any `synthetic_book`. It takes no arguments."""
    return load_config(Path(__file__).with_name("demo.yml"))
