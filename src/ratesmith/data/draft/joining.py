"""Draft how a claims table joins the policies, and what its rows are."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

from ratesmith.config.perils import PERIL_NAME
from ratesmith.config.section import name_words
from ratesmith.data.book.periods import Grain
from ratesmith.data.draft.page import Draft, listed, quoted
from ratesmith.data.draft.profile import IDENTIFIER, NEARLY_ALL, Profile, named, share
from ratesmith.data.draft.timing import reads_as
from ratesmith.data.prepare.claims import looks_like_a_reference, repeats_a_reference
from ratesmith.data.prepare.working_columns import loosely

_POLICY = r"(policy|pol|contract|police|polizza|poliza|polis|vertrag)"
_LABEL = r"(id|no|nb|nr|number|num|ref\w*|key|code)"
_POLICY_ID = rf"^{_POLICY} ?{_LABEL}?$|^{_LABEL} ?{_POLICY}$"
_LOSS = r"loss|accident|occur|incident|event|\bdol\b|claim|sinist|surven|schaden"
_NOT_THE_LOSS = r"report|notif|settl|clos|open|pay|paid|valu|trans|book"
_AS_AT = r"valu|as (at|of)|snapshot|extract|trans|book|pay|paid|movement|posted"
_PERIL = r"peril|cover|guarantee|garantie|cause|head|(claim|loss) (type|kind)"
_PERILS = "perils: # to price each apart. Add `covered: COLUMN` to one that not every policy has"
_LEAST_MATCH = 0.5  # a judgement: a key that finds a policy for fewer claims is the wrong key
_MOST_ROWS_TO_A_KEY = 10  # a judgement: a value that more rows share, on average, is an attribute
_MOST_KINDS = 12  # of cover or status; a column with more is not offered as a filter

Pair = tuple[Profile, Profile]  # a column of the policies, and its match among the claims


@dataclass(frozen=True)
class Listing:
    """What the rest of the draft needs to know of the claims. `claim_rows` is None unless each row is one."""

    loss_dates: list[Profile]
    claim_rows: int | None


def policy_id_candidates(columns: Sequence[Profile]) -> list[Profile]:
    found = [column for column in columns if column.named(_POLICY_ID) and column.kind != "date"]
    # A column called policy or contract may hold the kind of cover.
    found = [column for column in found if column.named(IDENTIFIER) or column.levels > _MOST_KINDS]
    return found or [column for column in columns if column.named("^id$")]


def _offer_perils(draft: Draft, kinds: Profile) -> None:
    """Offer a peril for each value of a column of the claims."""
    names: dict[str, str] = {}
    for number, value in enumerate(kinds.values.drop_nulls().unique().sort(), 1):
        name = name_words(value).replace(" ", "_")
        usable = re.fullmatch(PERIL_NAME, name) and name not in names
        names[name if usable else f"peril_{number}"] = value
    draft.offers[_PERILS] = [f"{n}: {{claims: {{{quoted(kinds)}: {listed([v])}}}}}" for n, v in names.items()]


def _key(columns: Sequence[Profile], *, loose: bool = False) -> pl.Series:
    key = pl.concat_str([column.spelled.fill_null("") for column in columns], separator="\x1f")
    return pl.select(loosely(key) if loose else key).to_series()


def _match(pairs: Sequence[Pair], *, loose: bool = True) -> float:
    """The share of the claims that find a policy on these keys."""
    ours, theirs = zip(*pairs, strict=True)
    return share(_key(theirs, loose=loose).is_in(_key(ours, loose=loose).implode()))


def _distinct(pairs: Sequence[Pair], *, loose: bool = False) -> int:
    return _key([ours for ours, _ in pairs], loose=loose).n_unique()


def _possible_keys(
    policies: Sequence[Profile], claims: Sequence[Profile], times: Sequence[Profile]
) -> list[Pair]:
    """Identifiers that both tables have and that match, the policy's first; then any of `times` that do."""
    ids = policy_id_candidates(policies)
    claims = [column for column in claims if not column.is_row_number or column.named(_POLICY_ID)]
    pairs = [(ours, theirs) for ours in ids for theirs in claims if theirs.named(_POLICY_ID)]
    others = [c for c in policies if c.named(IDENTIFIER, "claim|clm")]
    for ours in (*sorted(others, key=lambda column: -column.levels), *times):
        if not any(ours is paired for paired, _ in pairs):
            pairs += [(ours, theirs) for theirs in claims if name_words(theirs.name) == name_words(ours.name)]
    return [pair for pair in pairs if _match([pair]) >= _LEAST_MATCH]


def _choose_keys(possible: Sequence[Pair], times: Sequence[Profile]) -> list[Pair]:
    """The first identifier, and each other key that tells more policy rows apart or dates the claim."""
    if not possible or possible[0][0] in times:
        return []
    keys = [possible[0]]
    for pair in possible[1:]:
        wanted = _distinct([*keys, pair]) > _distinct(keys) or (pair[0] in times and pair[0].levels > 1)
        if wanted and _match([*keys, pair]) >= _LEAST_MATCH:
            keys.append(pair)
    return keys


def _ask_for_keys(draft: Draft, policies: Sequence[Profile], claims: Sequence[Profile]) -> None:
    """No name says which the key is, so list the pairs of columns whose values match."""

    def may_identify(column: Profile) -> bool:
        is_whole = column.kind == "text" or column.whole_between(0, np.inf)
        return (
            is_whole
            and column.levels >= len(column.values) / _MOST_ROWS_TO_A_KEY
            and (not column.is_row_number or column.named(IDENTIFIER))
        )

    pairs = product(
        filter(may_identify, policies), (c for c in claims if may_identify(c) and not c.is_row_number)
    )
    found = [
        f"{{{quoted(ours)}: {quoted(theirs)}}}"
        for ours, theirs in pairs
        if _match([(ours, theirs)]) >= NEARLY_ALL
    ]
    question = "are these the same identifier?" if found else "no column of the claims matches a policy's"
    options = ", ".join(found or ["{policy column: claims column}"])
    draft.add("claims", f"keys: {{choose: [{options}]}} # FILL IN: {question}")


def _draft_rows(draft: Draft, claims: Sequence[Profile], key: pl.Series) -> bool:
    """Ask what the rows are if a claim reference repeats. Gives whether it does."""
    references = [column for column in claims if looks_like_a_reference(column.name)]
    rows = key.to_frame("key")

    def repeats(column: Profile) -> bool:
        found = repeats_a_reference(column.name, pl.col("reference"), pl.col("key"))
        return rows.with_columns(reference=column.spelled).select(found.any()).item()

    repeated, dates = list(filter(repeats, references)), named(claims, "date", _AS_AT)
    dates += [c for c in claims if c.kind != "date" and c.named(_AS_AT) and reads_as(c, Grain.YEAR)]
    if repeated:
        draft.settle("claims", "claim_id", repeated, "the column that one claim's rows share")
        question = "a claim has several rows. Transactions add up; of valuations the latest stands"
        draft.ask("claims", "rows", ["transactions", "valuations"], question)
        if dates:
            draft.settle("claims", "as_at", dates, "the date of each transaction or valuation")
            heading = "projection: # to price at ultimate and at a future date. Remove ibnr_buffer with it"
            draft.offers[heading] = ["development: chain_ladder", "trend: fitted", "months_ahead: 12"]
    elif any(column.named("valu|as (at|of)|snapshot|trans") and column.levels > 1 for column in dates):
        question = "the rows are dated as if a claim could have several. If it can, set claim_id too"
        draft.ask("claims", "rows", ["claims", "transactions", "valuations"], question)
    return bool(repeated)


def draft_join(
    draft: Draft,
    policies: Sequence[Profile],
    claims: Sequence[Profile],
    terms: Sequence[Profile],
    periods: Sequence[Profile],
) -> Listing:
    """Draft `data.claims`. A key is an identifier, a period or a term's date, and never an attribute."""
    losses = named(claims, "date", _LOSS, _NOT_THE_LOSS)
    # A loss date places a claim better than a year does, which may be the accident's or the policy's.
    times = [] if losses and terms else [*periods, *terms]
    keys = _choose_keys(_possible_keys(policies, claims, times), times)
    if not keys:
        _ask_for_keys(draft, policies, claims)
        return Listing(losses if terms else [], None)
    ours, theirs = zip(*keys, strict=True)
    same = all(a.name == b.name for a, b in keys)
    written = listed(ours) if same else "{" + ", ".join(f"{quoted(a)}: {quoted(b)}" for a, b in keys) + "}"
    draft.add("claims", f"keys: {written} # they find a policy for {_match(keys):.1%} of the rows")
    draft.use(*(column for column in ours if column not in times))
    if _match(keys) > _match(keys, loose=False) and _distinct(keys, loose=True) == _distinct(keys):
        draft.set("claims", "match", "loose", "the tables differ in leading zeros, case or punctuation")
    others = [column for column in claims if column not in theirs]
    repeated = _draft_rows(draft, others, _key(theirs))
    for column in others:
        if column.kind == "text" and 1 < column.levels <= _MOST_KINDS and not column.named(IDENTIFIER):
            kinds = listed(column.values.drop_nulls().unique().sort())
            draft.add(
                "claims", f"# keep: {{{quoted(column)}: {kinds}}} # all are priced, unless you list fewer"
            )
            if column.named(_PERIL) and _PERILS not in draft.offers:
                _offer_perils(draft, column)
    needs_dates = terms or (
        periods and not set(ours) & set(periods) and _distinct(keys) < len(ours[0].values)
    )
    return Listing(losses if needs_dates else [], None if repeated else len(claims[0].values))
