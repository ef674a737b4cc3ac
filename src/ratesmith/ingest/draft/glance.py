"""The few figures by which an actuary can tell whether a book has been read rightly."""

from __future__ import annotations

from ratesmith.book import lookalikes, reconcile
from ratesmith.book.prepare import Prepared
from ratesmith.book.rows import CLAIMS, EXPOSURE, INCURRED
from ratesmith.book.shortfalls import matched_shares, shortfall_checks
from ratesmith.checks import listed
from ratesmith.config import Config


def at_a_glance(book: Prepared, config: Config) -> tuple[list[str], bool]:
    """Lines with any warnings and then the book's totals, and whether it passes the gates on its data."""
    rows, checks = book.rows, shortfall_checks(book.reconciliation, config, "")
    failed = [check for check in checks if not check.passed]
    stops = [check for check in failed if check.is_gate]
    lines = [f"{check.message}\n" for check in stops or failed]
    if alike := lookalikes.lookalike_levels(rows, config.rated_factors):
        lines.append(f"{listed(alike)}: {lookalikes.ADVICE}\n")
    exposure, claims = float(rows[EXPOSURE].sum()), float(rows[CLAIMS].sum())
    figures = {
        "exposure": f"{exposure:,.1f}",
        "claims": f"{claims:,.0f}",
        "frequency": f"{claims / exposure:.4f}",
    }
    if INCURRED in rows.columns and claims:
        cost = float(rows[INCURRED].sum())
        figures |= {"severity": f"{cost / claims:,.0f}", "pure premium": f"{cost / exposure:,.2f}"}
    if reconcile.CLAIMS_TABLE in book.reconciliation["step"]:
        of_claims, of_cost = matched_shares(book.reconciliation)
        figures["matched"] = f"{of_claims:.1%} of claims" + f", {of_cost:.1%} of cost" * (
            INCURRED in rows.columns
        )
    lines.append(f"{len(config.rated_factors)} rating factors on {rows.height:,} rows:")
    return [*lines, *(f"  {name:<13}{value}" for name, value in figures.items())], not stops
