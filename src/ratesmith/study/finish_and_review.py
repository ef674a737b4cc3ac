"""From fitted tables to a reviewed price and its premium. A fit and an amendment both end here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Protocol

from ratesmith.config import Config
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.rows import Book
from ratesmith.model_id import UNNAMED
from ratesmith.price.finish import Extracted
from ratesmith.price.phasing import Phasing
from ratesmith.price.premium.current_rates import CurrentRates
from ratesmith.price.premium.setting import set_premium
from ratesmith.price.premium.today import Today
from ratesmith.price.price import Price
from ratesmith.price.table import Tariff
from ratesmith.results import Results
from ratesmith.study.change_analysis import Comparison
from ratesmith.study.findings import Findings
from ratesmith.study.price_review import price_aggregations, review_drift, split_by_peril
from ratesmith.study.pricing import BalancingData, make_price
from ratesmith.study.study import EarlierRun


class Unfinished(Protocol):
    """One peril whose tables have been fitted, in this run or in the one that is being amended."""

    @property
    def tables(self) -> Extracted: ...

    @property
    def balancing(self) -> BalancingData: ...

    def aggregations(self, tariff: Tariff) -> list[Aggregation[Results]]:
        """Whatever else it needs summed under its finished `tariff`, in the review's pass over the book."""

    def completed(self, tariff: Tariff, found: Results) -> Results:
        """Its results so far, with those that follow from that pass."""


def finish_and_review(
    perils: Mapping[str, Unfinished],
    book: Book,
    config: Config,
    findings: Findings,
    current: CurrentRates | None,
    phasing: Phasing,
    live: EarlierRun | None,
    previous: EarlierRun | None,
    policies: Book | None = None,
    progress: Callable[[str], None] = lambda step: None,
) -> Price:
    """The price as it is published. Its tables and checks are added to `findings`, and a gate may raise.

    `book` is not restated. A premium is set on it, or on `policies` if they are given, from the `current`
    rates. Overrides follow `phasing`, and changes are measured from `live` and `previous`.
    """
    progress("Finishing the price")
    balancing = {name: peril.balancing for name, peril in perils.items()}
    tables = {name: peril.tables for name, peril in perils.items()}
    price = make_price(tables, balancing, config, phasing, findings)

    progress("Checking that the price pays for the claims, and what it changes")
    aggregations = price_aggregations(price, balancing, book, config, live)
    for name, peril in perils.items():
        aggregations += [(name, each) for each in peril.aggregations(price.tariffs[name])]
    findings.compute(aggregations)
    for name, peril in perils.items():
        findings.replace(name, peril.completed(price.tariffs[name], findings[name]))
    findings.add(UNNAMED, split_by_peril(price, balancing, findings))
    review_drift(price, config.drift, live, previous, findings)

    policies = policies or book
    today = Today.of(policies, config)
    if live or previous:
        today = Aggregation.known(today.compute())
    if current:
        progress("Setting the premium")
        with findings.working_on(UNNAMED):
            premium = _premium(price, balancing, policies, today, current, findings.published())
        findings.add(UNNAMED, premium)
    if live or previous:
        comparison = Comparison(config, price, findings.published(), balancing)
        findings.add(UNNAMED, comparison.against(live, previous, policies, today.compute()))
    return price


def _premium(
    price: Price,
    balancing: Mapping[str, BalancingData],
    book: Book,
    today: Aggregation[Today],
    current: CurrentRates,
    reviewed: Results,
) -> Results:
    shares = dict(reviewed.perils["peril", "share"].rows()) or {UNNAMED: 1.0}
    trend = sum(
        shares[peril] * ((1 + own.projection.frequency.rate) * (1 + own.projection.severity.rate) - 1)
        for peril, own in balancing.items()
    )
    training = tuple(sorted({period for own in balancing.values() for period in own.training}))
    return set_premium(price, book, today, training, current, reviewed, trend)
