"""Draft a commented config from a user's own files.

A column's name suggests its role, and the data must bear it out. Where it does not, or where two columns
would do, the draft lists the choices and will not load until one is made.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.config.data import Data
from ratesmith.data.book import lookalikes
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED
from ratesmith.data.book.targets import is_counted
from ratesmith.data.draft import cover, joining, outcomes, timing
from ratesmith.data.draft.factors import draft_factors
from ratesmith.data.draft.page import Draft
from ratesmith.data.draft.profile import Profile, profile_table
from ratesmith.data.files.opening import open_table
from ratesmith.data.files.reading import drop_padding
from ratesmith.data.prepare import reconcile
from ratesmith.data.prepare.in_memory import Prepared
from ratesmith.data.prepare.shortfalls import matched_shares, shortfall_checks
from ratesmith.errors import ConfigError, DataError


def at_a_glance(book: Prepared, config: Config) -> tuple[list[str], bool]:
    """Lines with any warnings and then the book's totals, and whether it passes the gates on its data."""
    rows, checks = book.rows, shortfall_checks(book.reconciliation, config, "")
    failed = [check for check in checks if not check.passed]
    stops = [check for check in failed if check.is_gate]
    lines = [f"{check.message}\n" for check in stops or failed]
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


def _profiles(path: Path, settings: Data) -> list[Profile]:
    table = drop_padding(open_table(path, (), settings, settings.sheet))
    if table.rows.is_empty():
        raise DataError(f"{path.name} has no rows. Check that it is the right file.")
    return profile_table(table)


def _draft_reading(draft: Draft, columns: Sequence[Profile], settings: Data) -> None:
    draft.set("data", "on_invalid", "stop", "or quarantine, to set faulty rows aside and go on")
    if settings.encoding:
        draft.set("data", "encoding", settings.encoding)
    for key, kind in (("decimal", "number"), ("dates", "date")):
        readings = {column.reading for column in columns if column.kind == kind and column.reading}
        if len(readings) == 1 and readings != {"point"}:
            draft.set("data", key, readings.pop())


def draft_config(path: Path, claims_path: Path | None = None, encoding: str | None = None) -> str:
    """YAML for a first run on the policies at `path`. A line that the data cannot settle says FILL IN."""
    try:
        settings = Data.model_validate({"encoding": encoding})
    except ValueError:
        raise ConfigError(f"{encoding!r} is not an encoding. Name one such as cp1252.") from None
    columns = _profiles(path, settings)
    claims = _profiles(claims_path, settings) if claims_path else []
    draft = Draft(list(columns), {column.name.casefold() for column in (*columns, *claims)})
    _draft_reading(draft, columns, settings)
    if ids := joining.policy_id_candidates(columns):
        draft.settle("columns", "policy_id", ids, "the identifier that a policy keeps when it is renewed")

    terms, periods = cover.term_candidates(columns), timing.period_candidates(columns)
    starts = list(dict.fromkeys(term.start for term in terms)) or cover.start_candidates(columns)
    loss_dates: list[Profile] = []
    if claims:
        dates = [day for term in terms[:1] for day in (term.start, term.end)]
        listing = joining.draft_join(draft, columns, claims, dates, periods)
        count, loss_dates = (
            outcomes.draft_listed_outcomes(draft, claims, columns, listing.claim_rows),
            listing.loss_dates,
        )
    else:
        count = outcomes.draft_own_outcomes(draft)

    by_policy = bool(ids) or (count is not None and (count.amounts == 0).mean() > 0.5)
    exposures = cover.exposure_candidates(columns)
    unnamed = [] if exposures or terms else cover.may_be_exposure(draft.free, count or draft.cost)
    dated = cover.draft_cover(
        draft, terms, count, unnamed, by_policy=by_policy, places_claims=bool(loss_dates)
    )
    if loss_dates and not terms and periods[0].named(r"policy|underwrit|\b(uwy?|uy|yoa|fy)\b"):
        question = "right only if each row covers a calendar period. If not, set start_date and end_date too"
        draft.ask("claims", "loss_date", loss_dates, question)
    elif loss_dates:
        draft.settle("claims", "loss_date", loss_dates, "the date on which the loss occurred")
    if loss_dates and terms:
        timing.draft_period(draft, starts, terms[0].end, required=True)
    else:
        timing.draft_period(draft, periods or starts, None, required=dated)

    draft_factors(draft, count, next(iter(starts), None), [*exposures, *unnamed, *periods])
    draft.add("tuning", "trials: 0 # quick, with good fixed parameters; 20 searches for better")
    draft.add("tariff", "max_interactions: auto # two-way tables, if the claims bear them out; 0 for none")
    draft.set("tariff", "band_labels", "whole", "22-24; or interval, for [22, 25)")
    return draft.text(re.sub(r"\W+", "_", path.name.split(".")[0])[:100].strip("_") or "motor")
