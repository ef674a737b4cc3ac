"""A small tariff, written out by hand, with every kind of table and the most awkward labels."""

import numpy as np
import polars as pl
import pytest

from ratesmith.config import load_config
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.data.book.rows import LocalBook
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.publish.export.writer import write_export
from ratesmith.results import Results, result_table

AREAS = [
    *("A", "=1+1", "<b>", "1-2", "007", "7", 'O\'Neil, "Nord"', "NA", "-1", "70+", "x | y", "back\\slash"),
    *("${spark.app.name}", "<r>x</r>", "Île", "true", "two\nlines", "_x0041_"),
]


def _tariff():
    random = np.random.default_rng(1)
    age = Bands("age", (-1.5, 0.7, 22, 70), base=2)
    area = Categories.of("area", AREAS)
    postcode = Categories("post code", ("zone 1", "zone 2"), {"AB1": 0, "AB2": 1, "AB3": 0, "AB4": 1}, 1)
    young = Bands("age", (22,))
    towns = Categories("area", ("A +", "rest"), {value: int(n > 2) for n, value in enumerate(AREAS)})

    def one_way(axis):
        relativities = np.exp(random.normal(0, 0.4, len(axis)))
        return FactorTable((axis,), relativities / relativities[axis.base])

    pair = FactorTable((towns, young), np.array([[1.31, 0.9, 1], [0.8, 1.07, 1], [1, 1, 1], [1, 1, 1]]))
    frequency, severity = ([one_way(axis) for axis in (age, area, postcode)] for _ in range(2))
    both = [
        FactorTable(f.axes, f.relativities * s.relativities) for f, s in zip(frequency, severity, strict=True)
    ]
    return Price.of(
        Tariff(
            {
                "frequency": Rating(0.0712345678901234, (*frequency, pair)),
                "severity": Rating(2345.678901234567, tuple(severity)),
                "pure_premium": Rating(0.0712345678901234 * 2345.678901234567 * 1.05, (*both, pair)),
            }
        )
    )


@pytest.fixture(scope="session")
def tariff():
    return _tariff()


@pytest.fixture(scope="session")
def configure():
    """A config for `tariff`, given its export settings."""

    def config(*, area=None, derived=None, **export):
        area = {"levels": {"=1+1": "Two"}} | (area or {})
        factors = {"area": area} | export.pop("factors", {})
        return load_config(
            {
                "columns": {"exposure": "exposure", "claim_count": "claims", "incurred": "cost"},
                "factors": {
                    "age": {"type": "numeric"},
                    "area": {"type": "categorical"},
                    "post code": {"type": "categorical"},
                },
                "derived": derived or {},
                "export": {"factors": factors, **export},
            }
        )

    return config


@pytest.fixture(scope="session")
def risks():
    """Every combination of values at, beside and outside the tariff's levels."""
    ages = [-2.0, -1.5, 0.69, 0.7, 21.999, 22.0, 69.0, 70.0, 1e9, None]
    columns = {"age": ages, "area": [*AREAS, "a", "Z", None], "post code": ["AB1", "AB2", "AB4", "ZZ9", None]}
    age, area, postcode = (pl.DataFrame({name: values}) for name, values in columns.items())
    return age.join(area, how="cross").join(postcode, how="cross")


@pytest.fixture(scope="session")
def export(tariff, configure, risks, tmp_path_factory):
    """Export `tariff`, or another, into a new folder."""
    loading = {
        "model": "pure_premium",
        "adjustment": "large_losses",
        "message": "Above the cap.",
        "value": 1.05,
    }
    adjustments = result_table("adjustments", [pl.DataFrame([loading])])

    def write(config=None, tariff=tariff, rows=risks):
        folder = tmp_path_factory.mktemp("export")
        lineage = {"model_version": "7", "source": "=cmd()"}
        write_export(
            folder,
            tariff,
            config or configure(),
            LocalBook(rows),
            Results(adjustments=adjustments),
            lineage=lineage,
        )
        return folder

    return write


@pytest.fixture(scope="session")
def exported(export):
    """The default export. Copy it before changing it."""
    return export()


@pytest.fixture(scope="session")
def postcodes():
    """A tariff of 20,000 postcodes in 20 zones, and its config."""
    axis = Categories(
        "postcode", tuple(f"zone {n}" for n in range(20)), {f"P{n}": n % 20 for n in range(20_000)}
    )
    table = FactorTable((axis,), 1 + np.arange(22) / 100)
    config = {
        "columns": {"exposure": "e", "claim_count": "n"},
        "factors": {"postcode": {"type": "categorical"}},
    }
    return Price.of(Tariff({"frequency": Rating(0.1, (table,))})), load_config(config)
