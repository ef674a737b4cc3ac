"""Does each segment pay its cost? The tariff's premium, set against the net, uncapped money in the book."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import polars as pl

from ratesmith.checks import ALL, BALANCE_TOLERANCE, BY_PERIOD, Check, CheckResult, Severity, Stage, Z
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.experience import CostedClaims
from ratesmith.data.book.levels import Levels, Located
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.periods import Period, Periods
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, PERIOD, Book, Sums
from ratesmith.data.book.targets import Peril, Target
from ratesmith.glm.curves import Curves
from ratesmith.model_id import Measure
from ratesmith.price.table import Tariff
from ratesmith.review.actual_expected import (
    Sum,
    by_level,
    by_row,
    dispersion,
    interval,
    ratio_table,
    with_perils_added,
)

MATERIAL_GAP = 0.03  # a judgement: a smaller gap in one level is not worth a committee's time
LARGE = 10  # a judgement: a claim of so many times its usual size says little of its level
FALSE_ALARMS = 0.05  # the most that the chance may be of flagging any level of a tariff that is right

# A thin level's mix of a control differs from the book's by chance, and many are compared.
CHANCE_ERRORS = 2 * Z

ADEQUACY = Check("adequacy", "Does a level pay less than it costs, or more?", stage=Stage.PRICE)
BALANCE = Check(
    "balance", "Does the premium come to the claims in the source?", Severity.GATE, stage=Stage.PRICE
)
CONTROL_ADEQUACY = Check(
    "control_adequacy", "Does leaving out a control move money between levels?", Severity.MATERIAL
)


def _outcome(target: Target) -> str:
    """The column that a price is meant to pay for: the net cost, or with no costs the claims."""
    return CLAIMS if target.measure is Measure.FREQUENCY else INCURRED


def _excess(rows: pl.DataFrame, tariff: Tariff, peril: Peril, located: Located) -> np.ndarray | float:
    """Each row's cost above the cap on a claim; or with none, above so many times the row's usual claim."""
    if Measure.SEVERITY not in tariff.ratings:  # then a row's cost may be that of any number of claims
        return 0.0
    claims = CostedClaims.of(rows)
    cap = peril.cap.limit or LARGE * tariff.ratings[Measure.SEVERITY].rate(rows, located)[claims.row]
    return np.bincount(claims.row, (claims.amount - cap).clip(0) * claims.count, rows.height)


@dataclass(frozen=True, eq=False)
class Money:
    """Cost as the actual, against premium as the expected: by period, then by factor, Sum and level."""

    peril: Peril
    levels: Mapping[str, Levels]
    sums: Mapping[int, Mapping[str, np.ndarray]]
    expected_claims: Mapping[int, float]

    @classmethod
    def of(cls, book: Book, tariff: Tariff, peril: Peril, levels: Mapping[str, Levels]) -> Aggregation[Money]:
        """Rate every row of `book` afresh, as an engine would."""
        price, frequency = peril.price, peril.by_exposure

        def summarise(batch: pl.DataFrame) -> Sums:
            totals: Sums = {}
            for (period,), rows in batch.group_by(PERIOD):
                exposure, located = rows[EXPOSURE].to_numpy(), Located(rows)
                premium = exposure * tariff.ratings[price.name].rate(rows, located)
                excess = _excess(rows, tariff, peril, located)
                parts = by_row(rows, rows[_outcome(price)].to_numpy(), premium, excess=excess)
                totals[period, None] = exposure @ tariff.ratings[frequency.name].rate(rows, located)
                totals |= {(period, name): sums for name, sums in by_level(parts, located, levels).items()}
            return totals

        def conclude(totals: Sums) -> Money:
            periods = sorted({period for period, _ in totals})
            sums = {period: {name: totals[period, name] for name in (ALL, *levels)} for period in periods}
            return cls(peril, levels, sums, {period: totals[period, None] for period in periods})

        return Aggregation.of(book, summarise, conclude)

    @classmethod
    def together(cls, perils: Sequence[Money]) -> Money:
        """Several perils' sums on the same levels, added up."""
        first, sums, expected = perils[0], {}, {}
        for period in sorted({period for money in perils for period in money.sums}):
            found = [money for money in perils if period in money.sums]
            sums[period] = {
                name: with_perils_added([money.sums[period][name] for money in found])
                for name in (ALL, *first.levels)
            }
            expected[period] = sum(money.expected_claims[period] for money in found)
        return cls(first.peril, first.levels, sums, expected)

    def total(self, periods: Periods) -> np.ndarray:
        return sum((self.sums[period.ordinal][ALL] for period in periods), np.zeros((len(Sum), 1)))

    def by_level(self, factor: str, periods: Periods) -> np.ndarray:
        """The sums for each level, with the premium of each period scaled to that period's own cost.

        A segment that grew as costs rose would otherwise seem to be underpriced.
        """
        total = np.zeros((len(Sum), len(self.levels[factor])))
        for sums in (self.sums[period.ordinal] for period in periods):
            cost, premium = sums[ALL][[Sum.ACTUAL, Sum.EXPECTED], 0]
            scaled = sums[factor].copy()
            scaled[[Sum.EXPECTED, Sum.ULTIMATE]] *= max(cost, 0) / premium
            total += scaled
        return total

    def between_years(self, factor: str, periods: Periods) -> np.ndarray:
        """The variance of each level's cost over its premium, as the years' scatter about it shows.

        Claims that come together, as in a drought, are fewer observations than they look.
        """
        years = [tuple(some) for _, some in groupby(periods, lambda p: p.ordinal // p.grain.per_year)]
        sums = np.array(
            [self.total(year) if factor == ALL else self.by_level(factor, year) for year in years]
        )
        cost, premium = sums[:, Sum.ACTUAL], sums[:, Sum.EXPECTED]
        whole, count = premium.sum(axis=0).clip(1e-12), np.count_nonzero(premium, axis=0)
        gaps = cost - premium * cost.sum(axis=0) / whole
        return np.asarray((gaps**2).sum(axis=0) * count / (count - 1).clip(1) / whole**2)


def adequacy_table(money: Money, training: Periods, dated: bool, clustering: float) -> pl.DataFrame:
    """Rows for the total, for each period if the book is `dated`, and for each level of each rated factor.

    `clustering` is how much noisier policies' totals are than independent rows would make them.
    """
    whole = money.total(training)
    periods = [Period(training[0].grain, ordinal) for ordinal in money.sums if dated]
    by_factor = {name: money.by_level(name, training) for name in money.levels}
    tested = sum(np.count_nonzero(sums[Sum.EXPECTED]) for sums in by_factor.values())

    def rows(feature: str, labels: Sequence[str], sums: np.ndarray) -> pl.DataFrame:
        spread = dispersion(sums, whole) * clustering
        lower, upper = interval(sums, spread, FALSE_ALARMS / 2 / max(tested, 1))
        is_beyond_noise = ((lower > 1) | (upper < 1)) & (feature in money.levels)
        premium = sums[Sum.EXPECTED].clip(1e-12)
        # The cost above the cap is shared among the levels in proportion to their premium.
        capped = (sums[Sum.ACTUAL] - sums[Sum.EXCESS]) / premium + whole[Sum.EXCESS] / whole[Sum.EXPECTED]
        years = 0 if feature == BY_PERIOD else money.between_years(feature, training)
        return ratio_table(feature, labels, sums, spread).with_columns(
            is_flagged=is_beyond_noise,
            capped_to_premium=capped,
            std_error=np.sqrt(np.maximum(spread / premium, years)),
        )

    parts = [rows(ALL, [ALL], whole)]
    parts += [rows(BY_PERIOD, [period.label], money.total((period,))) for period in periods]
    parts += [rows(name, money.levels[name].labels, sums) for name, sums in by_factor.items()]
    names = {"actual": "cost", "expected": "premium", "actual_to_expected": "cost_to_premium"}
    table = pl.concat(parts).rename(names).filter(pl.col("exposure") > 0, pl.col("premium") > 0)
    return table.with_columns(
        model=pl.lit(money.peril.price.name),
        is_flagged=pl.col("is_flagged") & ((pl.col("cost_to_premium") - 1).abs() > MATERIAL_GAP),
        is_training=(pl.col("feature") != BY_PERIOD) | pl.col("level").is_in([p.label for p in training]),
    )


def adequacy_check(table: pl.DataFrame, model: str) -> CheckResult:
    """A flag for the levels that pay less than they cost, and then those that pay more, widest first."""
    ratio = pl.col("cost_to_premium")
    flagged = table.filter("is_flagged").sort(
        ratio > 1, (ratio - 1).abs(), descending=True, maintain_order=True
    )
    found = [
        f"{factor}={level} (costs {share:.0%} of its premium)"
        for factor, level, share in flagged["feature", "level", "cost_to_premium"].rows()
    ]
    advice = (
        "mispriced beyond noise. Look for a control, a fixed scale, an override or a constraint that holds "
        "it there."
    )
    return ADEQUACY.none_of(model, found, "No level is shown to pay less or more than it costs.", advice)


def balance_checks(
    money: Money, training: Periods, source: Mapping[str, float] | None, *, is_exact: bool = True
) -> list[CheckResult]:
    """Gates on the total: the tariff, rating every training row, must bring in what the claims came to.

    `source` is the claims and cost that preparation counted, by prepared column. It comes from the source
    tables and not from the rows that were fitted, so anything lost between the two fails the gate.
    """
    peril, trained = money.peril, {period.ordinal for period in training}
    expected = {peril.by_exposure: sum(money.expected_claims[ordinal] for ordinal in trained)}
    expected |= {peril.price: money.total(training)[Sum.EXPECTED, 0]}
    checks, severity = [], Severity.GATE if is_exact else Severity.FLAG
    for target, charged in expected.items():
        column = _outcome(target)
        by_period = {
            ordinal: sums[ALL][Sum.CLAIMS if column == CLAIMS else Sum.ACTUAL, 0]
            for ordinal, sums in money.sums.items()
        }
        counted = source[column] if source else sum(by_period.values())
        actual = counted - sum(amount for ordinal, amount in by_period.items() if ordinal not in trained)
        gap, what = abs(charged / actual - 1), "claims" if column == CLAIMS else "of net, uncapped cost"
        message = (
            f"In the training periods the tariff expects {charged:,.1f} {what}, and the source has "
            f"{actual:,.1f}."
        )
        passed = gap <= BALANCE_TOLERANCE
        if not is_exact:  # the rows have an error of their own, which must not be taken for the tariff's
            message = f"On rows that only approximate the book, the total is out by {gap:.2%}. "
            message += "Give --data to gate it."
        elif not passed:
            message += " Check that the prepared book has not been changed, and run again."
        checks.append(BALANCE.result(target.name, passed, gap, BALANCE_TOLERANCE, message, severity))
    return checks


def control_checks(
    model: str,
    rows: pl.DataFrame,
    price: np.ndarray,
    parts: Sequence[Curves],
    levels: Mapping[str, Levels],
    controls: Sequence[str],
) -> list[CheckResult]:
    """A flag for each control whose effect falls unevenly on the rated `levels`.

    The price charges every policy the control's average effect. A level that has more of the control than
    the average then pays too little. `parts` are the fitted models and loadings, whose product is the price.
    """
    premium, checks = price * rows[EXPOSURE].to_numpy(), []
    for control in controls:
        effects = [curves.factors[control] for curves in parts]
        left_out = np.exp(sum(e.log[e.term[0].locate(rows[control])] for e in effects))
        left_out = left_out / np.average(left_out, weights=premium) - 1
        found = []
        for name, axis in levels.items():
            charged, missed, squared = (
                level_sums(axis, rows, values)
                for values in (premium, premium * left_out, (premium * left_out) ** 2)
            )
            moved = np.abs(missed) > np.maximum(MATERIAL_GAP * charged, CHANCE_ERRORS * np.sqrt(squared))
            for i in np.flatnonzero(moved):
                found.append((charged[i] / (charged[i] + missed[i]), name, axis.labels[i]))
        named = [f"{name}={level} pays {share:.0%} of its cost" for share, name, level in sorted(found)]
        advice = (
            f"because the control {control} goes with it. If {control} is merely unknown at quote, remove "
            "it from factors."
        )
        clear = f"The control {control} moves no level's adequacy."
        checks.append(CONTROL_ADEQUACY.none_of(model, named, clear, advice))
    return checks
