"""Draft the claim count and the cost. The data must bear them out, and they must agree with each other."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ratesmith.config.section import name_words
from ratesmith.data.draft.money import PAID, RECOVERY, RESERVE, Cost, Money
from ratesmith.data.draft.page import Draft, quoted
from ratesmith.data.draft.profile import IDENTIFIER, Profile, named
from ratesmith.data.draft.timing import is_calendar

_HISTORY = r"histor|prior|previous|prev\b|past|free|ncd|ncb|bonus|discount|last \d|\d ?y"
_CLAIMS, _NUMBER = r"(claims?|clms?|losses)", r"(counts?|cnt|nb|num|number|no|n)"
_COUNT = (
    rf"{_CLAIMS} ?{_NUMBER}\b|\b{_NUMBER} ?(of )?{_CLAIMS}|^{_CLAIMS}$|^{_NUMBER}$|sinist|siniest|schaden"
)
_AVERAGE = r"\b(avg|average|mean|sev|severity)\b|per claim"
MONEY = (
    r"\b(costs?|loss(es)?|amount|amt|charges?|montant|cout|importe|coste|betrag)\b|aufwand"
    rf"|incurred|(claim|clm).*(cst|size)|{PAID}|{RESERVE}"
)
_NOT_COST = rf"{_HISTORY}|prem|insured|ratio|excess|deductible|limit|\bcount\b|{IDENTIFIER}"

# These are judgements. Nil claims are common, while a cost without a claim is a mistake.
_COST_WITH_A_COUNT, _COUNT_WITH_A_COST = 0.9, 0.5
# Two claims cost at least twice what one does, at the median. Their average costs about the same as one.
_AVERAGE_BELOW, _TOTAL_ABOVE = 1.4, 1.8
_FEWEST_TO_COMPARE = 30
_MOST_CLAIMS = 1e7
_LEAST_MONEY = 1000  # whole numbers that are all smaller are ages, days or codes


def count_candidates(columns: Sequence[Profile]) -> list[Profile]:
    """The columns that are named and valued as counts, but for any that only says whether another is 0."""
    counts = [c for c in columns if c.named(_COUNT, _HISTORY) and c.whole_between(-99, _MOST_CLAIMS)]
    counts = [c for c in counts if not (c.is_row_number or (c.named(MONEY) and _is_money(c)))]
    counts += [c.answers for c in columns if c.named(rf"\b{_CLAIMS}\b|claimed", _HISTORY) and c.answers]

    def only_flags(flag: Profile, count: Profile) -> bool:
        return count.amounts.max() > 1 and np.array_equal(flag.amounts, count.amounts > 0)

    return [flag for flag in counts if not any(only_flags(flag, count) for count in counts)]


def _is_money(column: Profile) -> bool:
    is_other = column.whole_between(-_LEAST_MONEY, _LEAST_MONEY) or is_calendar(column)
    return column.kind == "number" and not is_other


def _falls_like_a_count(column: Profile) -> bool:
    """Whether it is mostly 0, and less often each next whole number, with more than a flag's two values."""
    if not (column.whole_between(0, _LEAST_MONEY) and column.levels > 2):
        return False
    nil, one, two = np.bincount(column.amounts.astype(int), minlength=3)[:3]
    return bool(nil > max(one, len(column.amounts) / 2) and one > two > 0)


def _own_money(columns: Sequence[Profile], counts: Sequence[Profile]) -> Money:
    """The money in a policy table that goes with claims: that which is nil wherever there is none.

    Where nothing shows which rows had none, as in aggregated cells, only the names are left.
    """
    numbers = [c for c in columns if c.kind == "number" and c not in counts and not c.named(_NOT_COST)]
    numbers = [
        c
        for c in numbers
        if _is_money(c)
        or (c.named(f"{MONEY}|{RECOVERY}") and np.abs(c.amounts).max() > 1 and not is_calendar(c))
    ]
    unclaimed = np.all([count.amounts == 0 for count in counts], axis=0) if counts else np.zeros(1, bool)

    def goes_with_claims(column: Profile) -> bool:
        amounts, is_named = np.abs(column.amounts), column.named(f"{MONEY}|{RECOVERY}|{_AVERAGE}")
        if (
            unclaimed.sum() >= _FEWEST_TO_COMPARE
            and amounts[unclaimed].sum() <= amounts.sum() * (1 - _COST_WITH_A_COUNT) * unclaimed.mean()
        ):
            return True
        return is_named and ((amounts == 0).mean() > 0.5 or unclaimed.sum() < _FEWEST_TO_COMPARE)

    return Money.of(list(filter(goes_with_claims, numbers)))


def _listed_money(claims: Sequence[Profile], policies: Sequence[str]) -> Money:
    """The money in a claims table, but for what describes the policy."""
    numbers = named(claims, "number", "", _NOT_COST)
    own = [c for c in numbers if c.named(f"{MONEY}|{RECOVERY}") or name_words(c.name) not in policies]
    varied = [
        c
        for c in own
        if (c.named(MONEY) and not is_calendar(c)) or (_is_money(c) and c.levels > _FEWEST_TO_COMPARE)
    ]
    return Money.of([c for c in own if c in varied or c.named(RECOVERY)])


def _agree(count: Profile, cost: Cost) -> bool:
    """Whether the rows that have a cost are those that have a claim."""
    claimed, amounts = count.amounts != 0, np.abs(cost.amounts)
    if not claimed.any():
        return not amounts.any()
    has_count = amounts[claimed].sum() >= _COST_WITH_A_COUNT * amounts.sum()
    return bool(has_count and (amounts[claimed] > 0).mean() >= _COUNT_WITH_A_COST)


def _growth(count: Profile, cost: Cost) -> float | None:
    """The median cost of a row with several claims, over that of a row with the fewest."""
    costed = (cost.amounts > 0) & (count.amounts > 0)
    counts, amounts = count.amounts[costed], cost.amounts[costed]
    few = counts <= (np.quantile(counts, 0.25) if costed.any() else 0)
    many = counts >= 2 * counts[few].max(initial=0)
    enough = min(few.sum(), many.sum()) >= _FEWEST_TO_COMPARE
    return float(np.median(amounts[many]) / np.median(amounts[few])) if enough else None


def _draft_cost(draft: Draft, money: Money, costs: list[Cost], count: Profile | None) -> None:
    """Set the cost if only one of `costs` is likely, and else ask. None of `money` is a factor."""
    draft.use(*money.columns)
    money.describe(draft)
    options, question = (
        [cost.drafted(draft) for cost in costs],
        "the whole cost of the claims that are counted",
    )
    if len(costs) == 1 and count is not None:
        is_average, growth = costs[0].parts[0].named(_AVERAGE), _growth(count, costs[0])
        if is_average or (growth is not None and growth < _AVERAGE_BELOW):
            total = draft.derive("total_cost", f"from: {quoted(options[0])}, times: {quoted(count)}")
            is_sure = is_average and (growth is None or growth < _TOTAL_ABOVE)
            options, question = (
                [total] if is_sure else [total, *options],
                "is the column each claim's average, or the total?",
            )
    if options and money.recoveries:
        net = options[0]
        for column in money.recoveries:
            net = draft.derive(
                "net_cost",
                f"from: {quoted(net)}, {'minus' if column.amounts.sum() > 0 else 'plus'}: {quoted(column)}",
            )
        options.insert(1, net)
        question += ", net of recoveries: have they been taken off already?"
    if options:
        draft.settle("columns", "incurred", options, question)
    else:
        draft.add("columns", "# incurred: cost # name the column of claim costs to model severity too")


def draft_own_outcomes(draft: Draft) -> Profile | None:
    """Draft the count and cost of a table that holds its own claims. Gives the count, if that is settled."""
    columns = list(draft.free)
    counts = count_candidates(columns)
    money = _own_money(columns, counts)
    costs = money.totals()
    pairs = [(count, cost) for count in counts for cost in costs if _agree(count, cost)]
    draft.use(*counts)
    draft.cost = costs[0].parts[0] if costs else None
    if pairs:
        counts = [count for count in counts if any(count is n for n, _ in pairs)]
        costs = [cost for cost in costs if any(cost is c for _, c in pairs)]
    if len(counts) == 1 and (pairs or not (costs or counts[0].named("^no claims?$"))):
        draft.set("columns", "claim_count", counts[0])
        _draft_cost(draft, money, costs, counts[0])
        return counts[0]
    question, others = (
        "the number of claims, of the same peril as the cost",
        [c for c in columns if c not in (*counts, *money.columns)],
    )
    if not pairs and costs:
        whole = [
            c for c in others if c.whole_between(0, _MOST_CLAIMS) and c.levels > 1 and not c.amounts.all()
        ]
        counts += [c for c in whole if any(_agree(c, cost) for cost in costs)]
        question = "the number of claims. No column that is named as a count agrees with the cost"
    elif not pairs:
        counts += filter(_falls_like_a_count, others)
    if counts:
        draft.ask("columns", "claim_count", counts, question)
    elif costs:
        draft.add("columns", "# claim_count: with none, the pure premium is modelled directly")
    else:
        draft.add("columns", "claim_count: # FILL IN: the column of claim counts, or give a claims table")
    _draft_cost(draft, money, costs, None)
    return None


def draft_listed_outcomes(
    draft: Draft, claims: Sequence[Profile], policies: Sequence[Profile], claim_rows: int | None
) -> Profile | None:
    """Draft the cost from the columns of a claims table. Gives the policies' count, if they have one.

    That count is used only if it adds up to `claim_rows`, the number of claims if each row is one.
    """
    agreeing = [count for count in count_candidates(draft.free) if count.amounts.sum() == claim_rows]
    if len(agreeing) == 1:
        draft.set("columns", "claim_count", agreeing[0], "its total is the claims table's")
    else:
        draft.add("columns", "# claim_count is left out, so claims are counted in the claims table")
    money = _listed_money(claims, [name_words(column.name) for column in policies])
    if len(money.columns) == 1 and not money.columns[0].named(MONEY):
        draft.ask(
            "columns", "incurred", money.columns, "each claim's cost. Remove this line for frequency alone"
        )
    else:
        _draft_cost(draft, money, money.totals(), None)
    return agreeing[0] if len(agreeing) == 1 else None
