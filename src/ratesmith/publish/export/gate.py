"""The export gate: read the written files back, rate from them, and compare with the tariff in memory."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Severity, Stage
from ratesmith.config import Config
from ratesmith.data.book.rows import Book, Largest, Sums, combine
from ratesmith.errors import DataError
from ratesmith.model_id import PREMIUM, RENEWAL_PREMIUM
from ratesmith.price.frame import read_tariff_csv
from ratesmith.price.premium.formula import CEILING, Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.publish.export.manifest import read_manifest
from ratesmith.publish.export.premium import formula_in, read_constants, with_made_up_charges
from ratesmith.publish.export.quotes import made_up_risks
from ratesmith.publish.export.radar import read_radar, rounding_error
from ratesmith.publish.export.workbook import read_steps, read_workbook

FULL_PRECISION = 1e-12  # relative; a judgement that allows for rounding in floating point and no more

_DAMAGE = (OSError, ValueError, LookupError, DataError, pl.exceptions.PolarsError, fastexcel.FastExcelError)

EXPORT = Check(
    "export",
    "Do the Radar files, `tariff.csv` and the workbook each rate as the tariff does?",
    Severity.GATE,
    stage=Stage.PRICE,
)
RENEWAL_CEILING = Check(
    "renewal_ceiling",
    "Rated from the exported files, is any renewal above the new-business price?",
    Severity.GATE,
    stage=Stage.PRICE,
)


def _largest_gaps(plan: RatingPlan, copies: Mapping[str, RatingPlan], rows: pl.DataFrame) -> Sums:
    """For each copy and model, the largest relative difference from `plan` in any row's price."""
    gaps: Sums = {"rows": np.array(rows.height)}
    expected = plan.rate(rows).fill_null(0)
    for name, copy in copies.items():
        rated = copy.rate(rows).fill_null(0)
        if plan.renews:
            gaps[name, CEILING] = Largest((rated[RENEWAL_PREMIUM] - rated[PREMIUM]).to_numpy().max())
        for rates in rated:
            found, wanted = rates.to_numpy(), expected[rates.name].to_numpy()
            # A policy without a cover pays 0 for it, so there any price at all is the whole gap.
            gaps[name, rates.name] = Largest(
                (np.abs(found - wanted) / np.where(wanted == 0, 1, wanted)).max()
            )
    return gaps


def _outline(tariff: Price) -> dict[str, list[list[str]]]:
    """The factors of each table of each model, in a form that can be compared."""
    return {
        model: sorted(sorted(t.factors) for t in rating.tables) for model, rating in tariff.ratings.items()
    }


def export_checks(
    folder: Path, tariff: Price, config: Config, book: Book, formula: Formula | None = None
) -> list[CheckResult]:
    """One gate for each kind of file and each model. `tariff` is the one that was exported.

    The book may miss a level or a two-way cell, so made-up risks that reach them all are rated too.
    """
    radar, workbook = "the Radar files", folder / "tariff.xlsx"
    readers: dict[str, tuple[Callable[[], Price], Callable[[], Formula | None]]] = {
        radar: (lambda: read_radar(folder, read_manifest(folder), config), lambda: read_constants(folder)),
        "tariff.csv": (
            lambda: read_tariff_csv(folder / "tariff.csv", config.covers),
            lambda: formula_in(read_manifest(folder)),
        ),
        workbook.name: (lambda: read_workbook(workbook, config), lambda: read_steps(workbook)),
    }
    plan, copies, damage = RatingPlan(tariff, formula), {}, {}
    for name, (read_price, read_formula) in readers.items():
        try:
            if _outline(price := read_price()) != _outline(tariff):
                raise ValueError("its tables are not the tariff's")
            copy = RatingPlan(price, formula and read_formula())
            if copy.premiums != plan.premiums:
                raise ValueError("its steps are not the premium's")
            copies[name] = copy
        except _DAMAGE as error:
            damage[name] = f"{type(error).__name__}: {error}".splitlines()[0]
    compare = partial(_largest_gaps, plan, copies)
    risks = with_made_up_charges(made_up_risks(tariff, every_value=True), plan)
    gaps = combine([book.total(compare), compare(risks)])
    rated = f"{int(gaps['rows']) - risks.height:,} rows of the book and {risks.height:,} made-up risks"
    checks = []
    for model in (*tariff.models, *plan.premiums):
        products = [model] if model in tariff.ratings else tariff.summed or [tariff.single]
        rounding = max(rounding_error(tariff.ratings[each], config.export.decimals) for each in products)
        for name in readers:
            allowed = FULL_PRECISION + (rounding if name == radar else 0)
            gap = None if name in damage else float(gaps[name, model].value)
            passed = gap is not None and gap <= allowed
            if gap is None:
                message = f"Cannot read {name} back ({damage[name]})."
            else:
                message = f"Rated from {name}, {rated} differ from the tariff by at most {gap:.4%}."
            remedy = "" if passed else " Check the disk, and export again."
            checks.append(EXPORT.result(model, passed, gap, allowed, message + remedy))
    if formula and formula.ceiling and copies:
        over = max(float(gaps[name, CEILING].value) for name in copies)
        message = f"Rated from the files, no renewal among {rated} is above the new-business price."
        if over > 0:
            message = (
                f"Rated from the files, a renewal is {over:,.2f} above the new-business price. Export again."
            )
        checks.append(RENEWAL_CEILING.result(RENEWAL_PREMIUM, over <= 0, over, 0, message))
    return checks
