"""A seeded motor book as an insurer's systems hold it: terms, claim transactions and three perils.

Every parameter is invented, at a size that is plausible for UK motor insurance. So the truth is known, and
`PERILS` gives it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from ratesmith.config import Config, load_config
from ratesmith.data.book.periods import DAYS_IN_A_YEAR

CONFIG_FILE = Path(__file__).with_name("simulated.yml")
FIRST_DAY = date(2019, 1, 1)  # of the extract. The true rates are stated at this date
VALUED_AT = date(2024, 12, 31)
LAPSE_RATE = 0.25  # at each renewal. A new policy takes the place of each that lapses
GLASS_TAKE_UP = 0.6
MAX_NCD_YEARS, NCD_YEARS_LOST = 5, 2
# Each town's postcode letters, latitude and longitude, and how urban its centre is.
TOWNS = (("NX", 53.3, -1.9, 1.0), ("QX", 52.7, -0.7, 0.5), ("SX", 52.3, -2.0, 0.7))
DISTRICTS = 40  # in each town
TOWN_RADIUS_KM, KM_PER_DEGREE = 18.0, 111.2
RATE_CHANGES = {date(2021, 1, 1): 0.06, date(2022, 7, 1): 0.08, date(2024, 1, 1): 0.09}
RECOVERED = 0.6  # of a claim's cost, where there is a recovery
RESERVE_NOISE = 0.25  # the standard deviation of the log of a reserve


def _urban() -> pl.Expr:
    """How urban a place is: about 1 in the middle of the largest town, and 0 far from any."""
    closeness = []
    for _, latitude, longitude, size in TOWNS:
        north = pl.col("latitude") - latitude
        east = (pl.col("longitude") - longitude) * np.cos(np.radians(latitude))
        radii_squared = (north**2 + east**2) * (KM_PER_DEGREE / TOWN_RADIUS_KM) ** 2
        closeness.append(size * (-radii_squared / 2).exp())
    return pl.sum_horizontal(closeness)


@dataclass(frozen=True)
class Rate:
    """A true frequency or severity: `base` on `FIRST_DAY`, its yearly `trend`, and log relativities."""

    base: float
    trend: float
    urban: float = 0.0
    youth: float = 0.0  # at 17. It fades by a factor of e every eight years
    per_ncd_year: float = 0.0
    per_vehicle_group: float = 0.0  # from group 20
    per_log_mileage: float = 0.0  # from 8,000 miles

    def at(self, rows: pl.DataFrame, years: float | np.ndarray) -> np.ndarray:
        """Each row's rate, `years` after `FIRST_DAY`."""
        log_relativity = (
            self.urban * _urban()
            + self.youth * ((17 - pl.col("driver_age")) / 8).exp()
            + self.per_ncd_year * pl.col("ncd_years")
            + self.per_vehicle_group * (pl.col("vehicle_group") - 20)
            + self.per_log_mileage * (pl.col("annual_mileage") / 8000).log()
        )
        relativity = np.exp(rows.select(log_relativity).to_series().to_numpy())
        return np.asarray(self.base * relativity * (1 + self.trend) ** years)


@dataclass(frozen=True)
class TruePeril:
    """One peril's true rates, and how its claims run off."""

    frequency: Rate  # claims a year, with those that close at nil
    severity: Rate  # the cost of a claim that is paid, before any recovery
    spread: float  # the standard deviation of the log of that cost
    days_to_report: float  # on average
    days_to_settle: float  # on average, from the report
    first_reserve: float  # as a share of that cost
    nil_share: float
    recovery_share: float = 0.0
    cover: str | None = None  # the column that is 1 where a policy has the cover, if it is optional

    def covered(self, rows: pl.DataFrame) -> np.ndarray:
        return rows[self.cover].to_numpy() if self.cover else np.ones(rows.height)

    def cost(self, rows: pl.DataFrame, on: date) -> np.ndarray:
        """Each row's expected ultimate cost for a year of exposure, at the level of a loss date."""
        years = (on - FIRST_DAY).days / DAYS_IN_A_YEAR
        kept = (1 - self.nil_share) * (1 - self.recovery_share * RECOVERED)
        return np.asarray(
            kept * self.covered(rows) * self.frequency.at(rows, years) * self.severity.at(rows, years)
        )


PERILS = {
    "injury": TruePeril(
        Rate(0.028, -0.02, urban=0.7, youth=1.0, per_ncd_year=-0.10, per_log_mileage=0.25),
        Rate(6500.0, 0.07, youth=0.3),
        spread=0.9,
        days_to_report=110,
        days_to_settle=420,
        first_reserve=0.6,
        nil_share=0.08,
    ),
    "damage": TruePeril(
        Rate(0.10, 0.0, 0.4, 0.7, per_ncd_year=-0.09, per_vehicle_group=0.008, per_log_mileage=0.2),
        Rate(1700.0, 0.05, urban=0.1, per_vehicle_group=0.018),
        spread=0.7,
        days_to_report=20,
        days_to_settle=100,
        first_reserve=0.85,
        nil_share=0.05,
        recovery_share=0.1,
    ),
    "glass": TruePeril(
        Rate(0.08, 0.0, urban=-0.2, per_log_mileage=0.6),
        Rate(280.0, 0.09, per_vehicle_group=0.022),
        spread=0.4,
        days_to_report=8,
        days_to_settle=15,
        first_reserve=1.0,
        nil_share=0.01,
        cover="glass_cover",
    ),
}


def _postcodes() -> pl.DataFrame:
    """Invented districts round each town. They are the same in every book."""
    random = np.random.default_rng(0)
    districts = []
    for letters, latitude, longitude, _ in TOWNS:
        for number in range(1, DISTRICTS + 1):
            north, east = random.normal(0, 1.2 * TOWN_RADIUS_KM / KM_PER_DEGREE, 2)
            east /= np.cos(np.radians(latitude))
            districts.append((f"{letters}{number}", round(latitude + north, 4), round(longitude + east, 4)))
    return pl.DataFrame(districts, ["postcode", "latitude", "longitude"], orient="row")


def _new_policies(count: int, first_id: int, random: np.random.Generator) -> pl.DataFrame:
    age = 17 + np.floor(63 * random.beta(1.3, 2.2, count))
    mileage = np.clip(np.round(random.lognormal(np.log(8000), 0.45, count), -2), 1000, 40_000)
    whole_numbers = {
        "policy_id": first_id + np.arange(count),
        "driver_age": age,
        "ncd_years": np.minimum(random.binomial(MAX_NCD_YEARS, np.clip((age - 14) / 45, 0.1, 0.7)), age - 17),
        "vehicle_group": 1 + np.floor(50 * random.beta(2, 2.6, count)),
        "annual_mileage": mileage,
        "glass_cover": random.random(count) < GLASS_TAKE_UP,
    }
    postcodes = _postcodes()
    risks = pl.DataFrame({name: values.astype(np.int64) for name, values in whole_numbers.items()})
    return risks.hstack(postcodes[random.integers(0, postcodes.height, count)])


def _renewed(
    terms: pl.DataFrame, claims: pl.DataFrame, newcomers: pl.DataFrame, lapses: np.ndarray
) -> pl.DataFrame:
    """Next year's risks, in the order of `terms`. A glass claim costs no discount."""
    at_fault = claims.filter(pl.col("peril") != "glass")["policy_id"].implode()
    step = pl.when(pl.col("policy_id").is_in(at_fault)).then(-NCD_YEARS_LOST).otherwise(1)
    older = terms.with_columns(pl.col("driver_age") + 1, (pl.col("ncd_years") + step).clip(0, MAX_NCD_YEARS))
    return pl.DataFrame([newcomers[c].zip_with(pl.Series(lapses), older[c]) for c in newcomers.columns])


def _transactions(terms: pl.DataFrame, name: str, random: np.random.Generator) -> pl.DataFrame:
    """One peril's claims on `terms`, as the movements in their incurred cost until they are closed."""
    peril, first_day = PERILS[name], np.datetime64(FIRST_DAY)
    start, end = ((terms[c].to_numpy() - first_day).astype(int) for c in ("start_date", "end_date"))
    days = end - start + 1
    yearly = peril.covered(terms) * peril.frequency.at(terms, (start + days / 2) / DAYS_IN_A_YEAR)
    term = np.repeat(np.arange(terms.height), random.poisson(yearly * days / DAYS_IN_A_YEAR))
    count, risks = len(term), terms[term]

    def mean_one(spread: float) -> np.ndarray:
        return random.lognormal(-(spread**2) / 2, spread, count)

    lost = start[term] + random.integers(0, days[term])
    reported = lost + random.exponential(peril.days_to_report, count).astype(int)
    open_for = 2 + random.gamma(3, peril.days_to_settle / 3, count).astype(int)
    cost = peril.severity.at(risks, lost / DAYS_IN_A_YEAR) * mean_one(peril.spread)
    settled = cost * (random.random(count) >= peril.nil_share)
    recovery = RECOVERED * settled * (random.random(count) < peril.recovery_share)
    stages = {  # the day of each kind of transaction, and the incurred cost after it
        "reserve": (reported, cost * peril.first_reserve * mean_one(RESERVE_NOISE)),
        "review": (reported + open_for // 2, cost * peril.first_reserve**0.5 * mean_one(RESERVE_NOISE)),
        "settlement": (reported + open_for, settled),
        "recovery": (reported + 2 * open_for, settled - recovery),
    }
    booked, incurred = (np.array(column) for column in zip(*stages.values(), strict=True))
    claims = risks.select(
        "policy_id",
        claim_ref=pl.format("{}{}-{}", pl.lit(name[0].upper()), "year", pl.int_range(1, pl.len() + 1)),
        peril=pl.lit(name),
        loss_date=pl.Series(first_day + lost),
    )
    movements = np.diff(incurred.round(2), axis=0, prepend=0).round(2)
    return pl.concat(
        claims.with_columns(booked_on=pl.Series(first_day + day), kind=pl.lit(kind), amount=pl.Series(amount))
        for kind, day, amount in zip(stages, booked, movements, strict=True)
    ).filter(pl.col("amount") != 0)


def _charged() -> pl.Expr:
    """What a term pays for a year, on a cruder tariff that leaves out the mileage and knows only the town."""
    age = pl.col("driver_age")
    town = pl.col("postcode").str.head(2).replace_strict({"NX": 1.15, "QX": 0.92, "SX": 1.0})
    risk = (
        pl.when(age < 21).then(1.9).when(age < 25).then(1.45).when(age < 35).then(1.12).otherwise(1.0)
        * town
        * 0.92 ** pl.col("ncd_years")
        * 1.012 ** (pl.col("vehicle_group") - 20)
    )
    rises = (
        pl.when(pl.col("start_date") >= day).then(1 + change).otherwise(1)
        for day, change in RATE_CHANGES.items()
    )
    return (math.prod(rises, start=565 * risk + 30 * pl.col("glass_cover") + 40)).round(2)


def simulated_book(
    in_force: int = 25_000, seed: int = 42, valued_at: date = VALUED_AT
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The policy terms and claim transactions of an extract that runs from `FIRST_DAY` to `valued_at`.

    Args:
        in_force: The number of policies on cover on any day, which is each year's exposure.
        seed: The random seed.
        valued_at: The date of the extract. A later date gives the same book, with what has happened since.

    >>> terms, transactions = simulated_book(1000)
    >>> terms.height, transactions.columns
    (7000, ['policy_id', 'claim_ref', 'peril', 'loss_date', 'booked_on', 'kind', 'amount'])
    """
    random = np.random.default_rng(seed)
    # No term starts on 1 January, so each of the first year's terms reaches into the extract.
    renews_on = pl.Series(np.datetime64(FIRST_DAY) + random.integers(1, 365, in_force))
    risks = _new_policies(in_force, 1, random)
    all_terms, all_claims = [], []
    for number, year in enumerate(range(FIRST_DAY.year - 1, valued_at.year + 1), start=1):
        start = renews_on.dt.offset_by(f"{year - FIRST_DAY.year}y")
        terms = risks.with_columns(
            start_date=start.clip(FIRST_DAY), end_date=start.dt.offset_by("1y").dt.offset_by("-1d"), year=year
        )
        claims = pl.concat(_transactions(terms, name, random) for name in PERILS)
        all_terms.append(
            terms.select(
                "policy_id", "start_date", "end_date", *risks.columns[1:], current_premium=_charged()
            )
        )
        all_claims.append(claims)
        newcomers = _new_policies(in_force, 1 + number * in_force, random)
        risks = _renewed(terms, claims, newcomers, random.random(in_force) < LAPSE_RATE)
    return (
        pl.concat(all_terms).filter(pl.col("start_date") <= valued_at).sort("policy_id", "start_date"),
        pl.concat(all_claims).filter(pl.col("booked_on") <= valued_at).sort("booked_on", "claim_ref"),
    )


def simulated_config() -> Config:
    """The config that `ratesmith demo` uses. It suits any `simulated_book`."""
    return load_config(CONFIG_FILE)
