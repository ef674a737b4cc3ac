"""Small real books, against t-boost, EBM and a GAM: python benchmarks/league.py [--tools ratesmith]

Each public book is cut to about 300 and 1,500 claims, by policy, and every tool is scored on all its other
rows. The figure is the deviance gained over a constant, summed over the draws, as a share of the best
rival's. The rivals need the `bench` extra. `--keep` saves each tool's gains, so that it is run only once.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl
import rivals
from harness import CATEGORICAL, NUMERIC, public_file, show
from scipy.special import xlogy

import ratesmith

SIZES, DRAWS = (300, 1500), 3
RIVALS = ("t-boost", "EBM", "GAM")
ROLES = ["policy", "exposure", "claims", "costed", "cost"]
CAP = 0.99  # the quantile at which claims are capped for every tool, so that no one claim decides a score


def _read(name: str) -> pl.DataFrame:
    return pl.read_parquet(public_file(name)).with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))


def _book(rows: pl.DataFrame, claims: pl.DataFrame, keys: list[str], amount: str, **columns) -> pl.DataFrame:
    """`rows` with their claims, and only the ROLES and the factors. `columns` names policy and exposure."""
    positive = pl.col(amount).filter(pl.col(amount) > 0)
    cap = claims.select(positive.quantile(CAP)).item()
    sums = claims.group_by(keys).agg(claims=pl.len(), costed=positive.len(), cost=positive.clip(0, cap).sum())
    rows = rows.join(sums, on=keys, how="left", maintain_order="left").with_columns(**columns)
    numbers = pl.col("exposure", "claims", "costed", "cost").fill_null(0).cast(pl.Float64)
    return rows.with_columns(numbers).filter(pl.col("exposure") > 0)


def _fremtpl2() -> pl.DataFrame:
    rows, claims = (
        _read(n).with_columns(pl.col("IDpol").cast(pl.Int64)) for n in ("freMTPL2freq", "freMTPL2sev")
    )
    book = _book(
        rows, claims, ["IDpol"], "ClaimAmount", policy="IDpol", exposure=pl.col("Exposure").clip(0, 1)
    )
    return book.select(*ROLES, *CATEGORICAL, *NUMERIC)


def _pg16() -> pl.DataFrame:
    keys = ["PolicyID", "LicNb", "Year", "BeginDate", "EndDate"]
    factors = (
        "PolicyAgeCateg CompanyCreation FleetMgt Area FleetSizeCateg PayFreq VehiclAge Deduc VehiclNb "
        "SumInsured PolicyCateg BusinessType ChannelDist VehiclPower"
    )
    book = _book(
        _read("pg16trainpol"),
        _read("pg16trainclaim"),
        keys,
        "ClaimCharge",
        policy="PolicyID",
        exposure="Exposure",
    )
    return book.select(*ROLES, pl.col(factors.split()).cast(pl.String))


def _pg17() -> pl.DataFrame:
    keys = ["id_client", "id_vehicle"]
    factors = (
        "pol_bonus pol_coverage pol_duration pol_sit_duration pol_pay_freq pol_payd pol_usage drv_drv2 "
        "drv_age1 drv_age_lic1 vh_age vh_din vh_fuel vh_speed vh_type vh_value"
    )
    book = _book(
        _read("pg17trainpol"), _read("pg17trainclaim"), keys, "claim_amount", policy="id_client", exposure=1
    )
    return book.select(*ROLES, *factors.split()).drop_nulls()


def _fremotor1(guarantee: str, premium: str | None = None) -> pl.DataFrame:
    rows = _read("fremotor1prem0304a").with_columns(pl.col("Year").cast(pl.Int64))
    rows = rows.unique(["IDpol", "Year"], maintain_order=True).filter(
        pl.col(premium) > 0 if premium else True
    )
    claims = _read("fremotor1sev0304a").filter(Guarantee=guarantee)
    claims = claims.with_columns(Year=pl.col("OccurDate").dt.year().cast(pl.Int64))
    factors = (
        "DrivAge BonusMalus LicenceNb VehAge VehClass VehPower VehGas VehUsage Garage Area Region "
        "Channel PayFreq"
    )
    return _book(rows, claims, ["IDpol", "Year"], "Payment", policy="IDpol", exposure=1).select(
        *ROLES, *factors.split()
    )


BOOKS: dict[str, Callable[[], pl.DataFrame]] = {
    "freMTPL2": _fremtpl2,
    "pg16": _pg16,
    "pg17": _pg17,
    "fremotor1 liability": partial(_fremotor1, "TPL"),
    "fremotor1 windscreen": partial(_fremotor1, "Windscreen", "PremWindscreen"),
    "fremotor1 damage": partial(_fremotor1, "Damage", "PremDamAll"),
}
book_named = cache(lambda name: BOOKS[name]())


def cut(name: str, claims: int, draw: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Policies with about this many claims, and all the others."""
    book = book_named(name)
    _, policy = np.unique(book["policy"].to_numpy(), return_inverse=True)
    chosen = np.random.default_rng([draw, claims]).random(policy.max() + 1) < claims / book["claims"].sum()
    return book.filter(chosen[policy]), book.filter(~chosen[policy])


def outcomes(rows: pl.DataFrame, measure: str) -> tuple[pl.DataFrame, np.ndarray, np.ndarray]:
    """The rows that a measure is judged on, with their outcomes and weights."""
    if measure == "frequency":
        return rows, rows["claims"].to_numpy(), rows["exposure"].to_numpy()
    rows = rows.filter(pl.col("costed") > 0)
    return rows, rows["cost"].to_numpy(), rows["costed"].to_numpy()


def gain(rates: np.ndarray, test: pl.DataFrame, measure: str) -> tuple[float, float]:
    """The deviance saved on a constant, for 1,000 claims, at the test rows' level; and its error."""
    rows, actual, weight = outcomes(test, measure)

    def deviances(predicted: np.ndarray) -> np.ndarray:
        expected = weight * predicted * actual.sum() / (weight @ predicted)
        if measure == "frequency":
            return 2 * (xlogy(actual, actual / expected) - actual + expected)
        return 2 * weight * (actual / expected - np.log(actual / expected) - 1)

    saved = (deviances(np.ones(len(rates))) - deviances(rates)) * 1000 / rows["claims"].sum()
    return float(saved.sum()), float(saved.std() * np.sqrt(len(saved)))


def _rival(fit: Callable[[rivals.Task], rivals.Fitted], learn: pl.DataFrame, test: pl.DataFrame) -> dict:
    rates = {}
    for measure, family in (("frequency", "poisson"), ("severity", "gamma")):
        (rows, actual, weight), scored = outcomes(learn, measure), outcomes(test, measure)[0]
        rates[measure] = fit(rivals.Task(rows.drop(ROLES), actual, weight, scored.drop(ROLES), family)).rates
    return rates


def _ratesmith(fit: Callable, learn: pl.DataFrame, test: pl.DataFrame, **tariff) -> dict:
    """`fit` takes the rows, a config and the claims, and gives a function from rows to their rates."""
    factors = {
        c.name: {"type": "numeric" if c.dtype.is_numeric() else "categorical"} for c in learn.drop(ROLES)
    }
    learn = learn.with_row_index("row")
    each = learn.filter(pl.col("costed") > 0).select(
        "row", (pl.col("cost") / pl.col("costed")).repeat_by("costed")
    )
    config = {
        "columns": {
            "policy_id": "policy",
            "exposure": "exposure",
            "claim_count": "claims",
            "incurred": "cost",
        },
        "data": {"claims": {"keys": ["row"]}, "repeated_rows": "separate"},
        "factors": factors,
        "tariff": tariff,
        "tuning": {"trials": 0},
    }
    rate = fit(learn.drop("cost"), config, each.explode("cost"))
    return {m: rate(outcomes(test, m)[0])[m].to_numpy() for m in ("frequency", "severity")}


def _whole_study(rows: pl.DataFrame, config: dict, claims: pl.DataFrame) -> Callable:
    return partial(ratesmith.score, ratesmith.fit(rows, config, claims=claims), refer=False)


def _curves(rows: pl.DataFrame, config: dict, claims: pl.DataFrame, gam: bool = False) -> Callable:
    from books import curves_alone

    return curves_alone(rows, config, claims, gam=gam).rates


TOOLS = {
    "t-boost": partial(_rival, rivals.t_boost),
    "EBM": partial(_rival, rivals.ebm),
    "GAM": partial(_ratesmith, partial(_curves, gam=True)),
    "ratesmith": partial(_ratesmith, _whole_study, max_interactions="auto"),
    "ratesmith, no pairs": partial(_ratesmith, _whole_study),
    "curves alone": partial(_ratesmith, _curves),
}


def gains(tool: str, book: str, claims: int, folder: Path) -> dict[str, np.ndarray]:
    """By measure, a tool's mean gain over the draws, and the error of one draw's."""
    path = folder / f"{tool} - {book} - {claims}.json"
    if not path.exists():
        found = []
        for learn, test in (cut(book, claims, draw) for draw in range(DRAWS)):
            found.append({m: gain(rates, test, m) for m, rates in TOOLS[tool](learn, test).items()})
        path.write_text(json.dumps(found))
    found = json.loads(path.read_text())
    return {measure: np.mean([draw[measure] for draw in found], axis=0) for measure in found[0]}


def league(tools: list[str], folder: Path) -> None:
    entries = [
        (book, size) for book in BOOKS for size in SIZES if book_named(book)["claims"].sum() > 1.5 * size
    ]
    found = {entry: {tool: gains(tool, *entry, folder) for tool in (*RIVALS, *tools)} for entry in entries}
    for measure in ("frequency", "severity"):
        rows, shares = [], []
        for (book, claims), by_tool in found.items():
            best, error = max(tuple(by_tool[rival][measure]) for rival in RIVALS)
            row = {"book": book, "claims": claims} | {t: f"{g[measure][0]:.1f}" for t, g in by_tool.items()}
            if best > 2 * error:  # the book has a signal
                shares.append([by_tool[tool][measure][0] / best for tool in tools])
                row |= {
                    f"{tool}, share": f"{share:.0%}" for tool, share in zip(tools, shares[-1], strict=True)
                }
            rows.append(row)
        means = {t: f"{np.mean([g[t][measure][0] for g in found.values()]):.1f}" for t in (*RIVALS, *tools)}
        for name, summary, own in (("mean", np.mean, means), ("worst", np.min, {})):
            overall = zip(tools, summary(shares, axis=0), strict=True) if shares else ()
            rows.append({"book": name} | own | {f"{tool}, share": f"{share:.0%}" for tool, share in overall})
        show(f"{measure.title()}: deviance gained over a constant, for 1,000 claims", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tools", nargs="*", default=["ratesmith"], help=f"from: {', '.join(TOOLS)}")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep each tool's gains")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        league(arguments.tools, arguments.keep or Path(scratch))
