"""Books with no claim count, and claims under limits: python benchmarks/other_lines.py"""

from __future__ import annotations

import warnings

import numpy as np
import polars as pl
from harness import ROOT, public_file, show, show_machine
from league import ROLES, book_named

import ratesmith
from ratesmith.data.book.experience import TWEEDIE
from ratesmith.projection.layers.observed import LayeredClaims
from ratesmith.projection.layers.sizes import Sizes

QUICK = {"tuning": {"trials": 0}, "review": {"stability_periods": 0}}


def deviance(rates: np.ndarray, cost: np.ndarray, exposure: np.ndarray) -> float:
    """The mean Tweedie deviance for a unit of exposure, with the overall level taken out."""
    rates = rates * cost.sum() / (rates @ exposure)
    return float(np.average(TWEEDIE.unit_deviances(cost / exposure, rates), weights=exposure))


def buhlmann_straub(losses: np.ndarray, payrolls: np.ndarray) -> np.ndarray:
    """Each class's credibility rate, from arrays of class by year, with the usual unbiased estimators."""
    held, weights = payrolls > 0, payrolls.sum(axis=1)
    rates, means = np.divide(losses, payrolls, out=0 * losses, where=held), losses.sum(axis=1) / weights
    within = (payrolls * (rates - means[:, None]) ** 2).sum() / (held.sum() - len(means))
    spread = weights @ (means - np.average(means, weights=weights)) ** 2 - (len(means) - 1) * within
    between = spread / (weights.sum() - weights @ weights / weights.sum())
    credibility = weights / (weights + within / between)
    return credibility * means + (1 - credibility) * np.average(means, weights=credibility)


def workers_compensation(year: int) -> dict[str, str]:
    book = pl.read_parquet(public_file("usworkcomp")).cast(pl.Float64).sort("CL", "YR")
    learn, test = book.filter(pl.col("YR") < year), book.filter(YR=year)
    losses, payrolls = (learn[name].to_numpy().reshape(test.height, -1) for name in ("LOSS", "PR"))
    rivals = {
        "constant": np.ones(test.height),
        "Buhlmann-Straub": buhlmann_straub(losses, payrolls),
        "ratesmith": ratesmith.score(ratesmith.fit(learn, ROOT / "conf/usworkcomp.yml"), test)[
            "pure_premium"
        ],
    }
    cost, payroll, row = test["LOSS"].to_numpy(), test["PR"].to_numpy() / 100, {"year": str(year)}
    for name, rates in rivals.items():
        held = np.asarray(rates)[payroll > 0], cost[payroll > 0], payroll[payroll > 0]
        scaled = held[0] * held[1].sum() / (held[0] @ held[2])
        squared = np.average((held[1] / held[2] - scaled) ** 2, weights=held[2])
        row[name] = f"{deviance(*held):.4f} ({squared:.4f})"
    return row


def without_counts(name: str) -> dict[str, str]:
    """Half the policies are learned from. Claims are capped as in the league."""
    book = book_named(name).head(200_000)
    half = book["policy"].hash(1) % 2 == 0
    learn, test = book.filter(half), book.filter(~half)
    factors = {
        c.name: {"type": "numeric" if c.dtype.is_numeric() else "categorical"} for c in book.drop(ROLES)
    }
    columns, outcome = (
        {"exposure": "exposure", "incurred": "cost"},
        (test["cost"].to_numpy(), test["exposure"].to_numpy()),
    )
    gains = []
    for count in ({"claim_count": "costed"}, {}):
        study = ratesmith.fit(learn, QUICK | {"columns": columns | count, "factors": factors})
        rates = ratesmith.score(study, test, refer=False)["pure_premium"].to_numpy()
        gains.append(deviance(np.ones(len(rates)), *outcome) - deviance(rates, *outcome))
    return {
        "book": name,
        "with counts": f"{gains[0]:.3f}",
        "without": f"{gains[1]:.3f}",
        "kept": f"{gains[1] / gains[0]:.0%}",
    }


def liability_limits() -> list[dict[str, str]]:
    """A claim whose limit is not known is left out, as it cannot be said to have observed any layer."""
    rows = pl.read_parquet(public_file("lossalaefull")).filter(pl.col("Limit") > 0)
    amounts, limits = (rows[name].cast(pl.Float64).to_numpy() for name in ("Loss", "Limit"))
    claims, at = LayeredClaims(amounts, 0 * amounts, limits), np.array([1e5, 3e5, 5e5, 1e6, 2e6, 5e6])
    fitted = Sizes.fit(amounts, claims.excesses, claims.is_censored).severity(0, at)
    columns = {
        "limit": [f"{limit:,.0f}" for limit in at],
        "claims that could reach it": [str((limits >= limit).sum()) for limit in at],
    }
    naive = np.minimum(amounts[:, None], at).mean(axis=0)
    for name, averages in (
        ("fitted", fitted),
        ("layer by layer", claims.limited_averages(at)),
        ("ignoring limits", naive),
    ):
        columns[name] = [f"{average / averages[0]:.2f}" for average in averages]
    return pl.DataFrame(columns).to_dicts()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    show_machine()
    show(
        "Workers' compensation: Tweedie deviance (squared error) of a year, from those before it",
        [workers_compensation(year) for year in (5, 6, 7)],
    )
    show("Increased limit factors", liability_limits())
    books = ("freMTPL2", "pg16", "pg17", "fremotor1 windscreen")
    show("The Tweedie deviance gained over a constant", [without_counts(name) for name in books])
