"""Draft the claim count and the cost. Names suggest them, and they must agree with each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ratesmith.ingest.draft.page import Draft, listed, quoted
from ratesmith.ingest.draft.profile import IDENTIFIER, Profile, named

_HISTORY = r"histor|prior|previous|prev\b|past|free|ncd|ncb|bonus|discount|last \d|\d ?y"
_CLAIMS, _NUMBER = r"(claims?|clms?|losses)", r"(counts?|cnt|nb|num|number|no|n)"
_COUNT = (
    rf"{_CLAIMS} ?{_NUMBER}\b|\b{_NUMBER} ?(of )?{_CLAIMS}|^{_CLAIMS}$|^{_NUMBER}$|sinist|siniest|schaden"
)
_PAID = r"\bpaid|payments?\b"
RESERVE = r"reserve|outstanding|\bo ?s\b|\bosl?r\b|estimate|provision|rbns|ibnr"
_RECOVERY = r"recover|salvage|subrog"
_AVERAGE = r"\b(avg|average|mean|sev|severity)\b|per claim"
_SURELY_COST = r"incurred|(claim|clm|loss).*(cost|cst|amount|amt|charge|paid|size)|cost.*claim"
MONEY = r"\b(costs?|loss(es)?|amount|amt|charges?|montant|cout|importe|coste|betrag)\b|aufwand"
_NOT_COST = rf"{_HISTORY}|prem|insured|ratio|vehicle|count|excess|deductible|\b(nb|num|n|year|date|id|no)$"

# These are judgements. Nil claims are common, while a cost without a claim is a mistake.
_COST_WITH_A_COUNT, _COUNT_WITH_A_COST = 0.9, 0.5
# Two claims cost at least twice what one does, at the median. Their average costs about the same as one.
_AVERAGE_BELOW, _TOTAL_ABOVE = 1.4, 1.8
_FEWEST_TO_COMPARE = 30
_MOST_CLAIMS = 1e7


@dataclass(frozen=True, eq=False)
class Cost:
    """A column that may be the cost, or the sum of several."""

    parts: tuple[Profile, ...]

    @property
    def amounts(self) -> np.ndarray:
        return np.sum([part.amounts for part in self.parts], axis=0)

    def drafted(self, draft: Draft) -> str:
        """Its name in the config, derived if it is a sum."""
        first, *others = self.parts
        draft.use(*self.parts)
        if not others:
            return first.name
        return draft.derive(f"{first.name}_and_reserve", f"from: {quoted(first)}, plus: {listed(others)}")


def count_candidates(columns: Sequence[Profile]) -> list[Profile]:
    """The columns that are named and valued as counts, but for any that only says whether another is 0."""
    counts = [c for c in named(columns, "number", _COUNT, _HISTORY) if c.whole_between(-99, _MOST_CLAIMS)]
    counts = [c for c in counts if not c.is_row_number and not c.named(f"{_SURELY_COST}|{_PAID}|{RESERVE}")]

    def only_flags(flag: Profile, count: Profile) -> bool:
        return count.amounts.max() > 1 and np.array_equal(flag.amounts, count.amounts > 0)

    return [flag for flag in counts if not any(only_flags(flag, count) for count in counts)]


def _cost_candidates(columns: Sequence[Profile]) -> list[Cost]:
    """Whole costs. What is paid is only part of one, if there is a reserve or an incurred cost beside it."""
    money = named(columns, "number", f"{_SURELY_COST}|{MONEY}|{_PAID}|{RESERVE}|severity", _RECOVERY)
    money = [c for c in money if c.named(_SURELY_COST, _HISTORY + "|count") or not c.named(_NOT_COST)]
    money = [column for column in money if not column.whole_between(0, 1) or not column.amounts.any()]
    reserves = [column for column in money if column.named(RESERVE, "incurred")]
    paid = [column for column in money if column.named(_PAID, "incurred") and column not in reserves]
    rest = [Cost((column,)) for column in money if column not in (*reserves, *paid)]
    sums = [Cost((column, *reserves)) for column in paid]
    if len(paid) > 1 and len(reserves) > 1:  # as for several perils: pair them in the file's order
        sums = [Cost(pair) for pair in zip(paid, reserves, strict=False)]
    if any(cost.parts[0].named("incurred") for cost in rest):
        return rest
    return rest + [
        cost for cost in sums if not any(np.allclose(cost.amounts, c.amounts, atol=1) for c in rest)
    ]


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


def _only_with_claims(columns: Sequence[Profile], count: Profile, cost: Cost) -> list[Profile]:
    """Other columns of money that are nil wherever there is no claim, as a reserve is under any name."""
    numbers = named(columns, "number", "", f"{_RECOVERY}|{IDENTIFIER}")
    money = [c for c in numbers if c.levels > _FEWEST_TO_COMPARE and c is not count and c not in cost.parts]
    unclaimed = count.amounts == 0
    return [column for column in money if unclaimed.any() and not column.amounts[unclaimed].any()]


def _draft_cost(draft: Draft, costs: list[Cost], count: Profile | None, columns: Sequence[Profile]) -> None:
    options, question = (
        [cost.drafted(draft) for cost in costs],
        "the whole cost of the claims that are counted",
    )
    if len(costs) == 1 and count is not None:
        is_average, growth = costs[0].parts[0].named(_AVERAGE), _growth(count, costs[0])
        if is_average or (growth is not None and growth < _AVERAGE_BELOW):
            total = draft.derive("total_cost", f"from: {quoted(options[0])}, times: {quoted(count)}")
            sure = is_average and (growth is None or growth < _TOTAL_ABOVE)
            options, question = (
                [total, *options * (not sure)],
                "is the column each claim's average, or the total?",
            )
        elif costs[0].parts[-1].named(_PAID) and (rest := _only_with_claims(columns, count, costs[0])):
            options.append(Cost((*costs[0].parts, *rest)).drafted(draft))
            question = f"is {quoted(rest[0])}, which only rows with claims have, part of their cost?"
    recoveries = named(columns, "number", _RECOVERY, _HISTORY)
    if len(options) == len(recoveries) == 1 and not costs[0].parts[0].named(r"\bnet\b"):
        step = "minus" if recoveries[0].amounts.sum() > 0 else "plus"
        options.append(
            draft.derive("net_cost", f"from: {quoted(options[0])}, {step}: {quoted(recoveries[0])}")
        )
        question = "the cost net of recoveries: have they been taken off already?"
    draft.use(*recoveries)
    if options:
        draft.settle("columns", "incurred", options, question)
    else:
        draft.add("columns", "# incurred: cost # name the column of claim costs to model severity too")


def draft_own_outcomes(draft: Draft) -> Profile | None:
    """Draft the count and cost of a table that holds its own claims. Gives the count, if that is settled."""
    columns = list(draft.free)
    counts, costs = count_candidates(columns), _cost_candidates(columns)
    costs = [cost for cost in costs if cost.parts[0] not in counts or len(counts) > 1]
    pairs = [(n, cost) for n in counts for cost in costs if n is not cost.parts[0] and _agree(n, cost)]
    if pairs:
        counts = [count for count in counts if any(count is n for n, _ in pairs)]
        costs = [cost for cost in costs if any(cost is c for _, c in pairs)]
    else:
        costs = [c for c in costs if c.parts[0].named(_SURELY_COST) or (c.amounts == 0).mean() > 0.5]
    if len(counts) == 1 and (pairs or not (costs or counts[0].named("^no claims?$"))):
        draft.set("columns", "claim_count", counts[0])
        _draft_cost(draft, costs, counts[0], columns)
        return counts[0]
    question = "the number of claims, of the same peril as the cost"
    if not pairs and costs:
        whole = [c for c in columns if c.whole_between(0, _MOST_CLAIMS) and c.levels > 1 and c not in counts]
        counts += [c for c in whole if any(c not in cost.parts and _agree(c, cost) for cost in costs)]
        question = "the number of claims. No column that is named as a count agrees with the cost"
    if counts:
        draft.ask("columns", "claim_count", counts, question)
    else:
        draft.add("columns", "claim_count: # FILL IN: the column of claim counts, or give a claims table")
    _draft_cost(draft, costs, None, columns)
    return None


def draft_listed_outcomes(draft: Draft, claims: Sequence[Profile], claim_rows: int | None) -> Profile | None:
    """Draft the cost from the columns of a claims table. Gives the policies' count, if they have one.

    That count is used only if it adds up to `claim_rows`, the number of claims if each row is one.
    """
    counts = count_candidates(draft.free)
    agreeing = [count for count in counts if count.amounts.sum() == claim_rows]
    if len(agreeing) == 1:
        draft.set("columns", "claim_count", agreeing[0], "its total is the claims table's")
    else:
        draft.add("columns", "# claim_count is left out, so claims are counted in the claims table")
    costs = _cost_candidates(claims)
    numbers = named(claims, "number", "", f"{IDENTIFIER}|year|{_COUNT}")
    if not costs and (numbers := [column for column in numbers if column.levels > _FEWEST_TO_COMPARE]):
        draft.ask("columns", "incurred", numbers, "each claim's cost. Remove this line for frequency alone")
    else:
        _draft_cost(draft, costs, None, claims)
    return agreeing[0] if len(agreeing) == 1 else None
