"""Draft the cost of the claims, and their count."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ratesmith.data.draft.profile import CLAIM, IDENTIFIER, NEARLY_ALL, Profile
from ratesmith.data.draft.questions import Draft, Role, names
from ratesmith.data.draft.timing import is_calendar

_OF_CLAIMS = r"incurred|\bloss|reserve|outstanding|recover|\ba?lae\b"
MONEY = rf"{_OF_CLAIMS}|\b(costs?|amount|amt|paid)\b"  # the last four may be of other things than claims
COST = Role(
    "columns.incurred",
    "the claims' whole cost, paid and reserved, and net of recoveries",
    r"(total |net )?(incurred( claims| losses| cost| amount)?|loss(es)?|(claims? ?|loss )?(cost|amount))"
    r"|claims? (charge|incurred)|incurred loss",
    several="Name its parts to add them up, as in paid,reserve. To subtract one, use `derived` in the draft.",
    combine=lambda first, *others: {"from": first, "plus": list(others)},
)
COUNT = Role(
    "columns.claim_count",
    "the number of claims, of the same peril as the cost",
    r"claims|claims? ?(count|nb)|(n|nb|num|(no|number) of) ?claims",
    CLAIM,
)

# These are judgements.
OFTEN_NIL, _RARE_FLAG = 0.4, 0.8  # shares of the rows that are 0
_FEW_AMOUNTS = 20  # a column with no more values is a tariff's options, such as excesses
_MOST_CLAIMS = 100  # in a row that has any, at the median
_COST_WITH_A_COUNT = 0.9  # nil claims are common, while a cost without a claim is a mistake
_TOTAL_ABOVE, _FEWEST_TO_COMPARE = 1.4, 30  # at the median, two claims cost twice what one does


def looks_like_claims(column: Profile) -> bool:
    """Whether the values alone could be some peril's counts or costs, whatever the column is called."""
    if column.kind != "number" or column.nil_share < (OFTEN_NIL if column.levels > 2 else _RARE_FLAG):
        return False
    return 1 in column.amounts or column.levels > _FEW_AMOUNTS


def _may_count(column: Profile) -> bool:
    if column.kind == "text":
        return column.levels == 2 and bool(column.amounts.any())
    held = column.amounts[column.amounts != 0]
    is_small = not held.size or np.median(held) <= _MOST_CLAIMS or column.named(r"count|\b(n|nb|num\w*)\b")
    return column.whole_between(-np.inf, np.inf) and is_small


def _is_an_average(cost: Profile, count: Profile) -> bool:
    one, more = (cost.amounts[rows & (cost.amounts > 0)] for rows in (count.amounts == 1, count.amounts > 1))
    if min(len(one), len(more)) < _FEWEST_TO_COMPARE:
        return False
    return bool(np.median(more) < _TOTAL_ABOVE * np.median(one))


def _may_cost(column: Profile) -> bool:
    if column.kind != "number" or column.named("prem|insured"):
        return False
    return column.named(MONEY) or (
        not _may_count(column) and (column.named(CLAIM) or looks_like_claims(column))
    )


def _draft_cost(draft: Draft, money: list[Profile], rivals: list[Profile]) -> Profile | None:
    """A total's own parts are no rivals. Columns are added only on the user's word, as they may overlap."""
    for total in filter(COST.names, rivals):
        parts = sum(column.amounts for column in rivals if column is not total)
        if np.isclose(total.amounts, parts, atol=1).mean() >= NEARLY_ALL:
            rivals = [total]
    return draft.column(COST, money, lambda column: column in rivals, table=draft.claims or None)


def draft_own_outcomes(draft: Draft) -> Profile | None:
    """Draft the cost and count of a table that holds its own claims. Gives the count, or else the cost."""
    money = list(filter(_may_cost, draft.free))
    counts = [c for c in draft.free if _may_count(c) and (c.named(CLAIM) or looks_like_claims(c))]

    def is_a_rival(column: Profile) -> bool:
        averages = [_is_an_average(column, count) for count in filter(COUNT.names, counts)]
        if COST.names(column) and averages and all(averages):
            return False
        goes_with_it = any(not column.amounts[cost.amounts == 0].any() for cost in filter(COST.names, money))
        is_often_nil = column.nil_share >= OFTEN_NIL and (column.named(MONEY) or goes_with_it)
        return column.named(f"{CLAIM}|{_OF_CLAIMS}") or is_often_nil

    cost = _draft_cost(draft, money, list(filter(is_a_rival, money)))

    def has_the_cost(count: Profile) -> bool:
        spent = np.abs(cost.amounts) if cost else np.zeros_like(count.amounts)
        return spent[count.amounts != 0].sum() >= _COST_WITH_A_COUNT * spent.sum()

    counts = [c for c in counts if c in draft.free and (c.named(CLAIM) or has_the_cost(c))]
    required = not cost and not draft.is_open(COST)
    if not counts:  # in cells, a count is seldom 0 and may have any name
        counts = [c for c in draft.free if required and c.kind == "number" and _may_count(c)]
    return draft.column(COUNT, counts, has_the_cost, required=required) or cost


def draft_listed_outcomes(draft: Draft, unused: Sequence[Profile]) -> None:
    """Draft the cost from a claims table's `unused` columns. Claims are counted there, unless a flag says."""
    own = [c for c in unused if c.kind == "number" and not c.named(IDENTIFIER) and not is_calendar(c)]
    money = [
        c for c in own if c.named(MONEY) or (c.levels > _FEW_AMOUNTS and c.name not in names(draft.free))
    ]
    money = money or [c for c in own if c.levels > 1 and c.name not in names(draft.free)]
    _draft_cost(draft, money, money)
    draft.column(COUNT, [])
