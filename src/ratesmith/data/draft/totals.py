"""The totals by which a user can see whether a draft has read the book rightly."""

from __future__ import annotations

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.data.book import lookalikes
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED
from ratesmith.data.book.targets import is_counted
from ratesmith.data.prepare import reconcile
from ratesmith.data.prepare.in_memory import Prepared
from ratesmith.data.prepare.shortfalls import matched_shares, shortfall_checks


def at_a_glance(book: Prepared, config: Config) -> tuple[list[str], bool]:
    """Lines with any warnings and then the book's totals, and whether it passes the gates on its data."""
    rows, checks = book.rows, shortfall_checks(book.reconciliation, config, "")
    failed = [check for check in checks if not check.passed]
    stops = [check for check in failed if check.is_gate]
    lines = [f"{check.message}\n" for check in stops or failed]
    if book.strays:
        lines.append(f"{book.strays}\n")
    if alike := lookalikes.lookalike_levels(rows, config.rated_factors):
        lines.append(f"{listed(alike)}: {lookalikes.ADVICE}\n")
    exposure, claims = float(rows[EXPOSURE].sum()), float(rows[CLAIMS].sum())
    figures, has_counts = {"exposure": f"{exposure:,.1f}"}, is_counted(rows, config) or bool(config.perils)
    if has_counts:
        figures |= {"claims": f"{claims:,.0f}", "frequency": f"{claims / exposure:.4f}"}
    if INCURRED in rows.columns and claims:
        cost = float(rows[INCURRED].sum())
        figures |= {"severity": f"{cost / claims:,.0f}"} if has_counts else {}
        figures["pure premium"] = f"{cost / exposure:,.{2 if cost > exposure else 5}f}"
    if reconcile.CLAIMS_TABLE in book.reconciliation["step"]:
        of_claims, of_cost = matched_shares(book.reconciliation)
        figures["matched"] = f"{of_claims:.1%} of claims" + (
            f", {of_cost:.1%} of cost" if INCURRED in rows.columns else ""
        )
    lines.append(f"{len(config.rated_factors)} rating factors on {rows.height:,} rows:")
    return [*lines, *(f"  {name:<13}{value}" for name, value in figures.items())], not stops
