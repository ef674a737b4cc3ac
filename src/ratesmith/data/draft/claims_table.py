"""Draft how a claims table finds its policies, and what its rows are."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from ratesmith.config.section import name_words
from ratesmith.data.draft.cover import Terms
from ratesmith.data.draft.profile import CLAIM, IDENTIFIER, MOST_ROWS_TO_A_KEY, NEARLY_ALL, Profile, share
from ratesmith.data.draft.questions import Draft, Question, Role, names
from ratesmith.data.draft.timing import PERIOD, UNDERWRITING, is_calendar
from ratesmith.data.prepare.claims import looks_like_a_reference, repeats_a_reference
from ratesmith.data.prepare.working_columns import loosely

POLICY_ID = Role(
    "columns.policy_id",
    "the identifier that a policy keeps when it is renewed",
    "(policy|pol|contract) ?(id|no|nb|number|num|ref|reference)|id( pol| policy)?",
    "pol|contract",
)
LOSS_DATE = Role(
    "data.claims.loss_date",
    "the date on which the loss occurred. With no terms, it suits only calendar periods",
    "(loss|accident|occur|occurrence|incident) date|date of (loss|accident)",
    "loss|accident|occur|incident",
)
_CLAIM_ID = Role(
    "data.claims.claim_id",
    "the column that one claim's rows share",
    "claim ?(id|no|number|ref|reference)|id claim",
)
_AS_AT = Role(
    "data.claims.as_at", "the date of each transaction or valuation", "(transaction|valuation) date|as at"
)
_MOVEMENTS = "valu|as (at|of)|snapshot|trans"

# These are judgements.
_LEAST_MATCH = 0.5  # keys that find a policy for fewer claims are the wrong keys
_MOST_KINDS = 12  # of cover or status; a column with more is not offered as a filter

Pair = tuple[Profile, Profile]  # a column of the policies, and its match among the claims


def _key(columns: Sequence[Profile]) -> pl.Series:
    return pl.select(pl.concat_str([c.spelled.fill_null("") for c in columns], separator="\x1f")).to_series()


def _match(pairs: Sequence[Pair]) -> float:
    """The share of the claims that find a policy on these keys, whatever their case or leading zeros."""
    ours, theirs = (pl.select(loosely(pl.lit(_key(side)))).to_series() for side in zip(*pairs, strict=True))
    return share(theirs.is_in(ours.implode()))


def own_dates(draft: Draft) -> list[Profile]:
    """The claims' columns of dates, but for copies of the policies'."""
    return [c for c in draft.claims if c.kind == "date" and c.name not in names(draft.policies)]


def _draft_keys(draft: Draft, times: Sequence[Profile]) -> list[Pair]:
    """Draft the keys: the identifiers and `times` that both tables name alike, if their values match."""

    def is_a_key(ours: Profile, theirs: Profile) -> bool:
        if name_words(theirs.name) == "id" and theirs.levels == len(theirs.values):
            return False  # it may number the claims
        is_named = ours.named(IDENTIFIER) and not ours.named(CLAIM)
        alike = name_words(ours.name) == name_words(theirs.name) or all(map(POLICY_ID.names, (ours, theirs)))
        return alike and ours.levels > 1 and (is_named or ours.may_identify or ours.name in names(times))

    def may_identify(column: Profile) -> bool:
        is_varied = column.levels > len(column.values) / MOST_ROWS_TO_A_KEY
        return column.may_identify or (is_varied and column.whole_between(0, float("inf")))

    pairs = {
        f"{ours.name}={theirs.name}": (ours, theirs) for ours in draft.policies for theirs in draft.claims
    }
    shared = {ours.name: (ours, theirs) for ours, theirs in pairs.values() if ours.name == theirs.name}
    pairs = {name: pair for name, pair in pairs.items() if pair not in shared.values()} | shared
    named = [name for name, pair in pairs.items() if is_a_key(*pair) and _match([pair]) >= _LEAST_MATCH]
    ours = [pairs[name][0] for name in named]
    is_sure = any(c.may_identify or POLICY_ID.names(c) for c in ours) and len(set(ours)) == len(ours)
    is_sure = is_sure and _match([pairs[name] for name in named]) >= _LEAST_MATCH
    if not is_sure:
        likely = (name for name, pair in pairs.items() if name not in named and all(map(may_identify, pair)))
        named += [name for name in likely if _match([pairs[name]]) >= NEARLY_ALL]
    text = "the columns that find a claim's policy"
    several = "Name one or more, as in policy_no=PolicyRef,year. The policies' name goes before the =."
    question = Question("data.claims.keys", text, named, list(pairs), several=several, required=True)
    answer = draft.answer(question, named if is_sure else None)
    if answer is None:
        choices = [dict([names(pairs[name])]) for name in named] or [{"policy column": "claims column"}]
        draft.leave_open(question, choices)
    keys = [pairs[name] for name in answer or ()]
    draft.take(answer and [column.name for column, _ in keys], draft.policies)
    if keys:
        is_shared = all(name in shared for name in answer or ())
        draft.set(question.key, answer if is_shared else dict(map(names, keys)))
    return keys


def draft_join(
    draft: Draft, terms: Terms | None, period: Profile | None, loss_date: Profile | None
) -> tuple[list[Profile], list[Profile]]:
    """Draft how a claim finds its row. Gives the claims' columns that have no role yet, and their keys."""
    times = [period, *((terms.start, terms.end) if terms else ())]
    keys = _draft_keys(draft, [] if loss_date else list(filter(None, times)))
    ours, theirs = [column for column, _ in keys], [column for _, column in keys]
    if not terms:
        # A loss date then serves only to choose among a policy's periods, which must be the calendar's.
        is_needed = (period or draft.is_open(PERIOD)) and period not in ours and keys
        candidates = own_dates(draft) if is_needed and _key(ours).is_duplicated().any() else []
        suits = period is not None and not period.named(UNDERWRITING)
        loss_date = draft.column(LOSS_DATE, candidates, lambda _: suits, table=draft.claims)
    return [column for column in draft.claims if column not in (*theirs, loss_date)], theirs


def draft_rows(draft: Draft, unused: Sequence[Profile], keys: Sequence[Profile]) -> list[Profile]:
    """Ask what the rows are, if one claim may have several. Gives the columns that are still `unused`."""

    def repeats(column: Profile) -> bool:
        rows = pl.DataFrame({"key": _key(keys or [column]), "reference": column.spelled})
        return rows.select(repeats_a_reference(column.name, pl.col("reference"), pl.col("key")).any()).item()

    references = [c for c in unused if looks_like_a_reference(c.name) or c.may_identify]
    references = [c for c in references if c.name not in names(draft.policies) and repeats(c)]
    dates = [c for c in unused if c in own_dates(draft) or (c.named(_MOVEMENTS) and is_calendar(c))]
    is_doubtful = references or any(column.named(_MOVEMENTS) and column.levels > 1 for column in dates)
    text = "what a row is. A claim's transactions add up, and of its valuations the latest stands"
    question = Question(
        "data.claims.rows", text, ["claims", "transactions", "valuations"], required=bool(is_doubtful)
    )
    rows, used = draft.setting(question, []), []
    if rows not in ([], ["claims"]) or "claim_id" in draft.flags:
        used.append(
            draft.column(_CLAIM_ID, references, table=draft.claims, required=rows not in (None, ["claims"]))
        )
    if rows not in ([], ["claims"]) or "as_at" in draft.flags:
        used.append(draft.column(_AS_AT, dates, table=draft.claims, required=rows == ["valuations"]))
    for column in unused:
        if column.kind == "text" and 1 < column.levels <= _MOST_KINDS and not column.named(IDENTIFIER):
            draft.kinds[column.name] = column.values.drop_nulls().unique().sort().to_list()
    if draft.kinds:
        draft.set("data.claims.keep", draft.kinds, "all are priced, unless you list fewer", off=True)
    return [column for column in unused if column not in used]
