"""Draft the claims' cost and count, and how a claims table finds its policies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ratesmith.config.section import name_words
from ratesmith.data.draft.profile import CLAIM, FEW_AMOUNTS, IDENTIFIER, Profile
from ratesmith.data.draft.questions import Draft, Question, Role, names
from ratesmith.data.prepare.claims import looks_like_a_reference

MONEY = r"incurred|\bloss|reserve|outstanding|recover|\b(a?lae|costs?|amount|amt|paid)\b"
_MOVEMENTS = "valu|as (at|of)|snapshot|trans"
_POLICY_ID = Role(
    "columns.policy_id",
    "the identifier that a policy keeps when it is renewed",
    plain="(policy|pol|contract) ?(id|no|nb|number|num|ref|reference)|id( pol| policy)?",
    hint="pol|contract",
)
_COST = Role(
    "columns.incurred",
    "the claims' whole cost, paid and reserved, and net of recoveries",
    plain=r"(total |net )?(incurred( claims| loss(es)?| cost| amount)?|loss(es)?"
    r"|(claims? ?|loss )?(cost|amount))|claims? (charge|incurred)",
    kind="number",
    several="Name its parts to add them up, as in paid,reserve. To subtract one, use `derived` in the draft.",
    combine=lambda first, *others: {"from": first, "plus": list(others)},
)
_COUNT = Role(
    "columns.claim_count",
    "the number of claims, of the same peril as the cost",
    plain=r"claims|claims? ?(count|nb)|(n|nb|num|(no|number) of) ?claims",
    hint=CLAIM,
    kind="number",
)
LOSS_DATE = Role(
    "data.claims.loss_date",
    "the date on which the loss occurred. With no terms, it suits only calendar periods",
    plain="(loss|accident|occur|occurrence|incident) date|date of (loss|accident)",
    hint="loss|accident|occur|incident",
)
_KEYS = Role(
    "data.claims.keys",
    "the columns that find a claim's policy",
    several="Name one or more, as in policy_no=PolicyRef,year. The policies' name goes before the =.",
    required=True,
)

# These are judgements.
_MOST_CLAIMS = 100  # in a row that has any, at the median. More may be money
_COST_WITH_A_COUNT = 0.9  # nil claims are common, while a cost without a claim is a mistake
_TOTAL_ABOVE, _FEWEST_TO_COMPARE = 1.4, 30  # at the median, two claims cost twice what one does


def draft_policy_id(draft: Draft) -> Profile | None:
    """An identifier that never repeats keeps no rows together, so is not worth a question."""
    ids = [c for c in draft.free() if _POLICY_ID.names(c) or (c.may_identify and c.repeats)]
    return draft.column(_POLICY_ID, ids)


def _may_count(column: Profile) -> bool:
    """Whether it holds small whole numbers, or yes and no."""
    held = column.amounts[column.amounts != 0]
    if column.kind == "text":
        return column.levels == 2 and held.size > 0
    return column.whole_between(-np.inf, np.inf) and (not held.size or np.median(held) <= _MOST_CLAIMS)


def _is_an_average(cost: Profile, count: Profile) -> bool:
    one, more = (cost.amounts[rows & (cost.amounts > 0)] for rows in (count.amounts == 1, count.amounts > 1))
    return min(len(one), len(more)) >= _FEWEST_TO_COMPARE and np.median(more) < _TOTAL_ABOVE * np.median(one)


def draft_own_claims(draft: Draft) -> Profile | None:
    """Draft the cost and count of a table that holds its own claims. Gives the count, or else the cost."""
    likely = [c for c in draft.free() if c.named(CLAIM) or c.looks_like_claims]
    counts = list(filter(_may_count, likely))
    money = [c for c in draft.free() if c.named(MONEY) or (c in likely and c not in counts)]
    money = [c for c in money if c.kind == "number" and not c.named("prem|insured")]
    named = [column for column in counts if column.named(CLAIM)]
    cost = draft.column(_COST, money, lambda column: not any(_is_an_average(column, n) for n in named))

    def has_the_cost(count: Profile) -> bool:
        spent = np.abs(cost.amounts) if cost else np.zeros_like(count.amounts)
        return _may_count(count) and spent[count.amounts != 0].sum() >= _COST_WITH_A_COUNT * spent.sum()

    counts = [c for c in draft.free() if c in counts or _COUNT.names(c)]
    role = replace(_COUNT, required=not cost and not draft.is_open(_COST))
    return draft.column(role, counts, has_the_cost) or cost


def draft_keys(draft: Draft, times: Sequence[str]) -> list[Profile]:
    """Draft the keys: the identifiers and `times` that both tables name alike. Gives the policies' side."""

    def is_a_key(ours: Profile, theirs: Profile) -> bool:
        if name_words(theirs.name) == "id" and not theirs.repeats:
            return False  # it may number the claims
        is_named = ours.named(IDENTIFIER) and not ours.named(CLAIM)
        alike = name_words(ours.name) == name_words(theirs.name) or all(map(_POLICY_ID.names, (ours, theirs)))
        return alike and ours.levels > 1 and (is_named or ours.may_identify or ours.name in times)

    pairs = {
        ours.name if ours.name == theirs.name else f"{ours.name}={theirs.name}": (ours, theirs)
        for ours in draft.policies
        for theirs in draft.claims
    }
    likely = [name for name, pair in pairs.items() if is_a_key(*pair)]
    paired = [column for name in likely for column in pairs[name]]
    is_sure = any(c.may_identify or _POLICY_ID.names(c) for c in paired) and len(set(paired)) == len(paired)
    question = replace(_KEYS, choices=likely, others=list(pairs))
    answer = draft.answer(question, likely if is_sure else None)
    keys = dict(names(pairs[name]) for name in (likely if answer is None else answer))
    if answer is None:
        draft.leave_open(question, [keys or {"policy column": "claims column"}])
        return []
    draft.set(question.key, keys)
    draft.take(list(keys.values()), draft.claims)
    return draft.take(list(keys), draft.policies)


def _own_columns(draft: Draft) -> list[Profile]:
    """The claims' columns that have no role yet, but for copies of the policies'."""
    return [column for column in draft.free(draft.claims) if column.name not in names(draft.policies)]


def draft_loss_date(draft: Draft, has_terms: bool) -> Profile | None:
    """Draft the date of loss. With no terms, the user must say that the periods are the calendar's."""
    dates = [column for column in _own_columns(draft) if column.kind == "date"]
    return draft.column(LOSS_DATE, dates, lambda _: has_terms, draft.claims)


def draft_claims_table(draft: Draft) -> None:
    """Draft what a row of the claims table is, and its cost. Claims are counted there, unless a flag says."""
    own = _own_columns(draft)
    references = [c for c in own if (looks_like_a_reference(c.name) or c.may_identify) and c.repeats]
    dates = [c for c in own if c.kind == "date" or (c.named(_MOVEMENTS) and c.is_calendar())]
    is_doubtful = bool(references) or any(c.named(_MOVEMENTS) and c.levels > 1 for c in dates)
    text = "what a row is. A claim's transactions add up, and of its valuations the latest stands"
    question = Question(
        "data.claims.rows", text, ["claims", "transactions", "valuations"], required=is_doubtful
    )
    rows = draft.setting(question, [])
    has_history = rows not in ([], ["claims"])
    claim_id = Role("data.claims.claim_id", "the column that one claim's rows share", required=has_history)
    as_at = Role(
        "data.claims.as_at", "each transaction's or valuation's date", required=rows == ["valuations"]
    )
    draft.column(claim_id, references if has_history else [], table=draft.claims)
    if draft.column(as_at, dates if has_history else [], table=draft.claims) and has_history:
        draft.set("validation.ibnr_buffer", 0, "none is needed, as the claims' history develops them")

    numbers = [c for c in draft.free(draft.claims) if c.kind == "number" and not c.named(IDENTIFIER)]
    money = [c for c in numbers if c.named(MONEY) or (c in own and c.levels > FEW_AMOUNTS)]
    money = [c for c in money if not c.is_calendar()] or [c for c in numbers if c in own and c.levels > 1]
    draft.column(_COST, money, table=draft.claims)
    draft.column(_COUNT, [])
