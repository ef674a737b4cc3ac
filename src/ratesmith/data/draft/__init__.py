"""Draft a commented config from a user's own files.

Each role comes from a flag, from a column whose name and data leave no other reading, or from an answer at
the terminal. Otherwise the draft lists the columns that could serve, and will not load until one is chosen.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from ratesmith.config.data import Data
from ratesmith.data.draft import claims_table, cover, outcomes, timing
from ratesmith.data.draft.claims_table import LOSS_DATE, POLICY_ID
from ratesmith.data.draft.factors import draft_factors
from ratesmith.data.draft.profile import Profile, profile_table
from ratesmith.data.draft.questions import Answer, Draft, Question, names
from ratesmith.data.files.opening import open_table
from ratesmith.data.files.reading import drop_padding
from ratesmith.errors import ConfigError, DataError


def _profiles(path: Path, settings: Data) -> list[Profile]:
    table = drop_padding(open_table(path, (), settings, settings.sheet))
    if table.rows.is_empty():
        raise DataError(f"{path.name} has no rows. Check that it is the right file.")
    return profile_table(table)


def _draft_reading(draft: Draft, settings: Data) -> None:
    """Write how numbers and dates are read, if the values prove it. The reader refuses any left in doubt."""
    draft.set("data.on_invalid", "stop", "or quarantine, to set faulty rows aside and go on")
    if settings.encoding:
        draft.set("data.encoding", settings.encoding)
    for key, kind in (("data.decimal", "number"), ("data.dates", "date")):
        readings = {column.reading for column in draft.policies if column.kind == kind and column.reading}
        if len(readings) == 1 and readings != {"point"}:
            draft.set(key, readings.pop())


def _draft_roles(draft: Draft) -> None:
    """Settle each role in turn. A column that takes one is no candidate for the next."""
    factors = Question("factors", "the columns to rate on", (), names(draft.policies), several="With commas.")
    chosen = draft.take(draft.answer(factors, []), draft.policies)
    # An identifier that never repeats keeps no rows together, so is not worth a question.
    ids = [c for c in draft.free if POLICY_ID.names(c) or (c.may_identify and c.levels < len(c.values))]
    policy_id = draft.column(POLICY_ID, [c for c in ids if not (c.is_row_number and c.named("^id$"))])
    wants_terms = "start_date" in draft.flags
    terms = cover.draft_terms(draft)

    loss_date = None
    if terms and draft.claims:
        loss_date = draft.column(LOSS_DATE, claims_table.own_dates(draft), table=draft.claims)
    is_cut = loss_date or draft.is_open(LOSS_DATE)
    if is_cut:  # terms whose claims are dated are cut into periods, so need no column for them
        period = draft.column(timing.PERIOD, [])
    else:
        period = timing.draft_period(draft, policy_id, terms.start if terms else None)
    if period:
        timing.draft_folds(draft, [period])
    elif terms and not draft.is_open(timing.PERIOD):
        ends = terms.end.values.clip(upper_bound=terms.last_day_known(loss_date))
        timing.draft_folds(draft, [terms.start, replace(terms.end, values=ends)])

    outcome = None
    if draft.claims:
        unused, keys = claims_table.draft_join(draft, terms, period, loss_date)
        outcomes.draft_listed_outcomes(draft, claims_table.draft_rows(draft, unused, keys))
    else:
        outcome = outcomes.draft_own_outcomes(draft)

    by_policy = policy_id is not None or outcome is None or outcome.nil_share >= outcomes.OFTEN_NIL
    exposure = cover.draft_exposure(draft, terms, loss_date, by_policy)
    if terms and exposure and period and not (is_cut or wants_terms):
        cover.drop_terms_if_idle(draft, exposure)
    draft_factors(draft, chosen, (outcome, exposure, period))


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
    policies = _profiles(path, settings)
    draft = Draft(policies, _profiles(claims_path, settings) if claims_path else [], flags or {}, ask)
    _draft_reading(draft, settings)
    _draft_roles(draft)
    if unused := [f"--{name.replace('_', '-')}" for name, value in draft.flags.items() if value != "none"]:
        raise ConfigError(
            f"{', '.join(unused)}: there is nothing for it to describe. Leave it out, or give what it goes "
            "with: --claims, --exposure, --period, or --start-date and --end-date."
        )
    draft.set("tuning.trials", 0, "quick, with good fixed parameters; 20 searches for better")
    draft.set("tariff.max_interactions", "auto", "two-way tables, if the claims bear them out; 0 for none")
    draft.set("tariff.band_labels", "whole", "22-24; or interval, for [22, 25)")
    return draft.page.text(re.sub(r"\W+", "_", path.name.split(".")[0])[:100].strip("_") or "motor"), draft
