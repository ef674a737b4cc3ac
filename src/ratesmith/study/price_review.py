"""What a committee asks of a finished price: is it enough, and what does it change?

A fit and an amendment both review their price here, for each peril and for any sum of them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import polars as pl

from ratesmith.checks import ALL, Check, Stage
from ratesmith.config import Config
from ratesmith.config.modelling import Drift
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.rows import KEY, Book
from ratesmith.model_id import UNNAMED
from ratesmith.price.dislocation import lost_factors
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.rules import PRICE
from ratesmith.projection.outlook import summed
from ratesmith.results import Results
from ratesmith.review.actual_expected import clustering, squared_errors
from ratesmith.review.adequacy import Money, adequacy_check, adequacy_table, balance_checks
from ratesmith.review.dislocation import dislocation
from ratesmith.review.drift import drift_checks, tariff_drift, whole_price_drift
from ratesmith.review.peril_results import Priced
from ratesmith.study.findings import Findings
from ratesmith.study.pricing import BalancingData, peril_weights
from ratesmith.study.study import EarlierRun

DISLOCATION = Check("dislocation", "Can the book be rated under the live tariff too?", stage=Stage.PRICE)


def _clustering(price: Price, balancing: Mapping[str, BalancingData]) -> float:
    """How much noisier a policy's claims are, over its periods and these perils, than independent rows'."""
    keys, errors = [], []
    for peril, own in balancing.items():
        counts = own.peril.by_exposure.experience(own.rows)
        rates = price.tariffs[peril].ratings[counts.model].rate(own.rows)
        keys.append(counts.rows[KEY].to_numpy())
        errors.append(counts.score(counts.balanced_by_period(rates)))
    return float(clustering(squared_errors(keys, errors)))


def _adequacy(
    price: Price, balancing: Mapping[str, BalancingData], levels: Mapping[str, Levels], *, gated: bool
) -> Aggregation[Results]:
    """The premium of these perils together against their cost: by level, by period and in total."""
    lost = {factor for own in balancing.values() for factor in own.lost_factors}
    known = {factor: axis for factor, axis in levels.items() if factor not in lost}
    training = tuple(sorted({period for own in balancing.values() for period in own.training}))

    def judge(parts: list[Money]) -> Results:
        money, checks = Money.together(parts), []
        table = adequacy_table(money, training, len(money.sums) > 1, _clustering(price, balancing))
        for own, part in zip(balancing.values(), parts, strict=True) if gated else ():
            checks += balance_checks(part, training, own.counted, is_exact=own.like is None)
        return Results([*checks, adequacy_check(table, money.peril.price.name)], adequacy=table)

    parts = [Money.of(own.book, price.tariffs[peril], own.peril, known) for peril, own in balancing.items()]
    return Aggregation.all(parts).then(judge)


def _dislocation(
    book: Book, config: Config, model: str, live: Price, price: Price, only: Sequence[str] = ()
) -> Aggregation[Results]:
    """Rate the book under both prices, if it still has every factor of the live one, of the same type.

    The check is logged under `model`. The changes are measured for every model, or `only` these.
    """
    lost = lost_factors(live, config)
    advice = "only in the live tariff, so price changes cannot be measured. Keep it as a control."
    check = DISLOCATION.none_of(model, lost, "The book is rated under both tariffs.", advice)
    if lost:
        return Aggregation.known(Results([check]))
    return dislocation(book, RatingPlan(live), RatingPlan(price), only).then(
        lambda tables: Results([check], dislocation=tables[0], dislocation_segments=tables[1])
    )


def _is_a_sum(price: Price, earlier: EarlierRun | None) -> bool:
    """Whether either of two prices is a sum of perils, so that they must be compared as wholes too."""
    return bool(earlier and (price.perils or earlier.tariff.perils))


def price_aggregations(
    price: Price, balancing: Mapping[str, BalancingData], book: Book, config: Config, live: EarlierRun | None
) -> list[tuple[str, Aggregation[Results]]]:
    """Adequacy and dislocation, of each peril and of any sum. They can share one pass over `book`."""
    aggregations = []
    for peril, own in balancing.items():
        tariff = price.tariffs[peril]
        aggregations.append((peril, _adequacy(price, {peril: own}, tariff.levels, gated=True)))
        if live and (before := live.tariff.tariffs.get(peril)):
            pair, settings = (Price.of(before), Price.of(tariff)), config.for_peril(peril)
            aggregations.append((peril, _dislocation(own.book, settings, own.peril.by_exposure.name, *pair)))
    if price.perils:
        aggregations.append((UNNAMED, _adequacy(price, balancing, price.levels, gated=False)))
    if live and _is_a_sum(price, live):
        aggregations.append((UNNAMED, _dislocation(book, config, PRICE, live.tariff, price, only=[PRICE])))
    return aggregations


def drift_from(
    settings: Drift,
    live: EarlierRun | None,
    previous: EarlierRun | None,
    moves_since: Callable[[EarlierRun, float], pl.DataFrame | None],
) -> Results:
    """The table `drift` and its flags. `moves_since` gives any rows for an earlier run and its limit."""
    found = Results()
    for against, run, limit in (
        ("previous", previous, settings.from_previous),
        ("live", live, settings.from_live),
    ):
        if run and (moves := moves_since(run, limit)) is not None:
            moves = moves.with_columns(against=pl.lit(against))
            found += Results(drift_checks(moves), drift=moves)
    return found


def review_drift(
    price: Price, settings: Drift, live: EarlierRun | None, previous: EarlierRun | None, findings: Findings
) -> None:
    """Add the moves from the earlier runs to `findings`, which has each peril's intervals and adequacy."""

    def of_peril(peril: str, run: EarlierRun, limit: float) -> pl.DataFrame | None:
        then, now = run.of_peril(peril), Priced(price.tariffs[peril], findings[peril])
        return tariff_drift(then, now, limit, settings.mix_shift) if then else None

    def of_the_sum(run: EarlierRun, limit: float) -> pl.DataFrame | None:
        return whole_price_drift(run.tariff, price, limit) if _is_a_sum(price, run) else None

    for peril in price.tariffs:
        findings.add(peril, drift_from(settings, live, previous, partial(of_peril, peril)))
    findings.add(UNNAMED, drift_from(settings, live, previous, of_the_sum))


def split_by_peril(price: Price, balancing: Mapping[str, BalancingData], findings: Findings) -> Results:
    """The range of a sum, and the table `perils`: what each brings in and costs, on its true exposure."""
    if not price.perils:
        return Results()
    weights = peril_weights(balancing)
    totals = pl.concat(
        findings[peril]
        .adequacy.filter(feature=ALL)
        .with_columns(
            pl.col("exposure", "premium", "cost") * own.as_written(own.training),
            share=pl.col("premium") * weights[peril],
            peril=pl.lit(peril),
            base_rate=price.tariffs[peril].price.base_rate,
        )
        for peril, own in balancing.items()
    )
    totals = totals.with_columns(pl.col("share") / pl.sum("share"))
    ranges = pl.concat(findings[peril].cost_range for peril in price.perils)
    whole = summed(ranges, totals["share"].to_numpy(), PRICE) if ranges.height else pl.DataFrame()
    return Results(perils=totals, cost_range=whole)
