"""Draft a commented config from a user's own files.

Each role comes from a flag, from a column whose name and data leave no other reading, or from an answer at
the terminal. Otherwise the draft lists the columns that could serve, and will not load until one is chosen.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from ratesmith.config.data import Data
from ratesmith.data.draft import claims, cover
from ratesmith.data.draft.factors import draft_factors
from ratesmith.data.draft.profile import combinations, profile_file
from ratesmith.data.draft.questions import Answer, Draft, Question, names
from ratesmith.errors import ConfigError


def _draft_roles(draft: Draft) -> None:
    """Settle each role in turn. A column that takes one is no candidate for the next."""
    factors = Question("factors", "the columns to rate on", names(draft.policies), several="With commas.")
    chosen = draft.take(draft.answer(factors, []), draft.policies)
    policy_id = claims.draft_policy_id(draft)
    terms = cover.draft_terms(draft)
    loss_date = claims.draft_loss_date(draft, has_terms=True) if terms else None
    is_cut = bool(loss_date) or draft.is_open(claims.LOSS_DATE)  # terms with dated claims give the periods
    period = draft.column(cover.PERIOD, []) if is_cut else cover.draft_period(draft, policy_id, terms)
    if dated := period or (terms.start if terms and not draft.is_open(cover.PERIOD) else None):
        cover.draft_folds(draft, dated)
    outcome = None
    if draft.claims:
        keys = claims.draft_keys(draft, [] if loss_date else names(filter(None, [period, *(terms or ())])))
        is_ambiguous = keys and combinations(*keys) < len(keys[0].values)
        if not terms and (is_ambiguous or "loss_date" in draft.flags):
            claims.draft_loss_date(draft, has_terms=False)  # to choose among a policy's periods
        claims.draft_claims_table(draft)
    else:
        outcome = claims.draft_own_claims(draft)
    exposure = cover.draft_exposure(draft, terms, has_dated_claims=is_cut)
    if exposure and period and not is_cut:
        cover.drop_terms_if_idle(draft, exposure)
    draft_factors(draft, chosen, outcome, exposure, period)


def draft_config(
    path: Path,
    claims_path: Path | None = None,
    encoding: str | None = None,
    flags: Mapping[str, str] | None = None,
    ask: Callable[[Question], Answer] | None = None,
) -> tuple[str, Draft]:
    """YAML for a first run on the policies at `path`, and the draft, which says what is still open.

    `flags` holds answers by the last part of their config key. `ask` puts any other question to the user.
    """
    try:
        settings = Data.model_validate({"encoding": encoding})
    except ValueError:
        raise ConfigError(f"{encoding!r} is not an encoding. Name one such as cp1252.") from None
    policies = profile_file(path, settings)
    draft = Draft(policies, profile_file(claims_path, settings) if claims_path else [], flags or {}, ask)
    draft.set("data.on_invalid", "stop", "or quarantine, to set faulty rows aside and go on")
    if settings.encoding:
        draft.set("data.encoding", settings.encoding)
    _draft_roles(draft)
    unused = [name for name, value in draft.flags.items() if value != "none" and name not in draft.answered]
    if unused:
        raise ConfigError(
            f"--{unused[0].replace('_', '-')}: there is nothing for it to describe. Leave it out, or give "
            "what it goes with: --claims, --exposure, --period, or --start-date and --end-date."
        )
    draft.set("tuning.trials", 0, "quick, with good fixed parameters; 20 searches for better")
    draft.set("tariff.max_interactions", "auto", "two-way tables, if the claims bear them out; 0 for none")
    draft.set("tariff.band_labels", "whole", "22-24; or interval, for [22, 25)")
    return draft.page.text(re.sub(r"\W+", "_", path.name.split(".")[0])[:100].strip("_") or "motor"), draft
