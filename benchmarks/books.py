"""Simulated books whose true rates are known. Each gives its policies, a config, and each policy's truth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import ratesmith
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.files.places import places_of
from ratesmith.data.prepare.in_memory import prepare_book, prepare_factors
from ratesmith.model_id import UNNAMED
from ratesmith.price.finish import Totals, finish
from ratesmith.price.phasing import Phasing
from ratesmith.price.price import Price
from ratesmith.price.rules import PriceRules
from ratesmith.price.table import Tariff
from ratesmith.study.benchmarks import fit_gam
from ratesmith.study.curves import fit_curves
from ratesmith.study.levels import settle
from ratesmith.study.tables import tabulate

NUMBER, CATEGORY = {"type": "numeric"}, {"type": "categorical"}
AREAS = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.65])
KM_PER_DEGREE = 111.2
UNTUNED = {"tuning": {"trials": 0}, "review": {"stability_periods": 0}}


@dataclass(frozen=True)
class CurvesAlone:
    """A price that was made as a run makes it, but with no GBM, and so with no two-way tables."""

    config: Any
    fit: Any  # the CurveFit
    tariff: Any  # the Price

    def rates(self, rows: pl.DataFrame) -> pl.DataFrame:
        return self.tariff.rate(prepare_factors(rows, self.config))

    def table(self, factor: str, model: str = "frequency") -> dict[str, float]:
        """A one-way table's relativities, by level."""
        table = self.tariff.ratings[model].main[factor]
        return dict(zip(table.axes[0].labels, table.relativities.tolist(), strict=True))


@threadpool_limits.wrap(1, user_api="blas")
def curves_alone(
    rows: pl.DataFrame, settings: dict[str, Any], claims: pl.DataFrame | None = None, *, gam: bool = False
) -> CurvesAlone:
    """Fit the curves to every row, and finish them. With `gam`, give the scorecard's GAM in their place."""
    config = ratesmith.load_config(settings)
    prepared = prepare_book(rows, config, claims).rows
    (banded,) = fit_curves([(prepared, config, None)], prepared, config, {}, places_of(prepared, config))
    fit = settle(LocalBook(prepared), prepared, config, banded, {}, strict=True)
    if gam:
        return CurvesAlone(config, fit, Price.of(Tariff(fit_gam(fit, config))))
    tables, totals = tabulate(fit, fit.curves, config), Totals(fit.peril, prepared)
    finished = finish({UNNAMED: tables}, PriceRules.of(config, Phasing()), {UNNAMED: totals})
    return CurvesAlone(config, fit, finished.price)


@dataclass(frozen=True)
class Book:
    rows: pl.DataFrame
    config: dict[str, Any]
    frequency: np.ndarray
    severity: np.ndarray | None = None

    def fit(self, **sections: Any) -> ratesmith.Study:
        return ratesmith.fit(self.rows, self.config | sections)

    def curves(self, **sections: Any) -> CurvesAlone:
        return curves_alone(self.rows, self.config | sections)


def simulate(
    random: np.random.Generator,
    columns: dict[str, np.ndarray],
    factors: dict[str, Any],
    logs: np.ndarray,
    severity: np.ndarray | None = None,
    rate: float = 0.1,
) -> Book:
    """Whole policy years, with Poisson claims at a mean of `rate`, and Gamma costs at any `severity`."""
    frequency = np.exp(logs) * rate / np.exp(logs).mean()
    counts = random.poisson(frequency)
    roles = {"policy_id": np.arange(len(logs)), "exposure": np.ones(len(logs)), "claim_count": counts}
    if severity is not None:
        roles["incurred"] = random.gamma(1.5 * counts, severity / 1.5)
    config = {"columns": {name: name for name in roles}, "factors": factors} | UNTUNED
    return Book(pl.DataFrame(roles | columns), config, frequency, severity)


def error(rates: np.ndarray, truth: np.ndarray) -> float:
    """The mean absolute error of a policy's price, once the overall level is taken out."""
    return float(np.abs(rates / truth * truth.sum() / rates.sum() - 1).mean())


def curves(seed: int, truth: str, count: int = 80_000) -> Book:
    """Four numbers, of which `noise` has no effect, and a category. The `truth` is smooth, bent or jumps."""
    random = np.random.default_rng(seed)
    age = np.clip(random.gamma(5, 6.5, count) + 14, 17, 90).round()
    miles = (random.lognormal(9, 0.5, count) / 100).round() * 100
    group, area = np.clip(random.normal(25, 10, count), 1, 50).round(), random.integers(0, 6, count)
    logs = {
        "smooth": 0.9 * np.exp((17 - age) / 7) + 0.25 * np.log(miles) + 0.02 * group,
        "bent": 0.0005 * (age - 50) ** 2 + miles / (miles + 6000) + 0.4 * np.tanh((group - 25) / 10),
        "jumps": 0.55 * (age < 25)
        + 0.3 * (age > 70)
        + 0.25 * np.log(miles)
        + 0.3 * (group >= 35)
        + 0.008 * group,
    }[truth]
    numbers = {"age": age, "miles": miles, "group": group, "noise": random.uniform(0, 100, count)}
    factors = dict.fromkeys(numbers, NUMBER) | {"area": CATEGORY}
    return simulate(random, numbers | {"area": area}, factors, logs + AREAS[area])


def many_factors(seed: int, count: int = 80_000) -> Book:
    """Eighty factors, a third of them categories. Only the first fifteen matter."""
    random = np.random.default_rng(seed)
    columns, factors, logs = {}, {}, np.zeros(count)
    for i in range(80):
        size = random.uniform(0.05, 0.15) * (i < 15)
        if i % 3:
            values = random.normal(size=count)
            effect = values if i % 2 else 0.8 * values + 0.4 * values**2
        else:
            values = random.integers(0, 6, count)
            effect = random.normal(size=6)[values]
        columns[f"f{i}"], factors[f"f{i}"] = values.round(2), NUMBER if i % 3 else CATEGORY
        logs += size * effect
    return simulate(random, columns, factors, logs)


def vehicle_models(seed: int, count: int = 60_000) -> Book:
    """Two hundred vehicle models, which differ a little in frequency and a lot in severity."""
    random = np.random.default_rng(seed)
    model, area = random.integers(0, 200, count), random.integers(0, 6, count)
    frequency, severity = random.normal(0, 0.1, 200), 2000 * random.lognormal(0, 0.4, 200)
    columns, factors = {"model": model, "area": area}, {"model": CATEGORY, "area": CATEGORY}
    return simulate(random, columns, factors, frequency[model] + AREAS[area], severity[model], rate=0.16)


def postcodes(seed: int, places: int, count: int, pattern: float, own: float) -> tuple[Book, pl.DataFrame]:
    """Postcodes of uneven size on a map 200 km square, and every one's place and true log effect.

    Each has its `own` effect, and a share in a `pattern` whose correlation falls as exp(-distance / 20 km).
    """
    random = np.random.default_rng(seed)
    km = random.uniform(0, 200, (places, 2))
    field = np.linalg.cholesky(np.exp(cdist(km, km) / -20)) @ random.normal(size=places) if pattern else 0
    effect, size = pattern * field + random.normal(0, own, places), random.lognormal(0, 1, places)
    place, age = random.choice(places, count, p=size / size.sum()), random.integers(18, 80, count)
    degrees = {"latitude": km[:, 0] / KM_PER_DEGREE + 1, "longitude": km[:, 1] / KM_PER_DEGREE}
    columns = {"postcode": place, "age": age} | {name: values[place] for name, values in degrees.items()}
    book = simulate(random, columns, {"postcode": CATEGORY, "age": NUMBER}, effect[place] - 0.01 * age)
    return book, pl.DataFrame({"postcode": np.arange(places), **degrees, "effect": effect})
