"""Put the premium on a reviewed price. A fit and an amendment both end here."""

from __future__ import annotations

from collections.abc import Mapping

from ratesmith.data.book.rows import Book
from ratesmith.model_id import UNNAMED
from ratesmith.price.premium.current_rates import CurrentRates
from ratesmith.price.premium.setting import set_premium
from ratesmith.price.price import Price
from ratesmith.study.findings import Findings
from ratesmith.study.pricing import BalancingData


def charge(
    price: Price,
    balancing: Mapping[str, BalancingData],
    book: Book,
    current: CurrentRates,
    findings: Findings,
) -> None:
    """Add the premium's tables to `findings`, which has the price's adequacy. `book` is not restated."""
    reviewed = findings.published()
    shares = dict(reviewed.perils["peril", "share"].rows()) or {UNNAMED: 1.0}
    trend = sum(
        shares[peril] * ((1 + own.projection.frequency.rate) * (1 + own.projection.severity.rate) - 1)
        for peril, own in balancing.items()
    )
    training = tuple(sorted({period for own in balancing.values() for period in own.training}))
    with findings.working_on(UNNAMED):
        found = set_premium(price, book, training, current, reviewed, trend)
    findings.add(UNNAMED, found)
