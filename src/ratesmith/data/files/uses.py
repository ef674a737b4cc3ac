"""What the config uses each of a file's columns for, which decides how its text is read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Literal

from ratesmith.config import Config
from ratesmith.config.data import Derived
from ratesmith.data.prepare.peril_columns import claim_columns

# An amount is a number that adds up over rows: exposure, a count or a cost. The identifier is a policy's.
Use = Literal["number", "amount", "date", "period", "category", "key", "identifier"]
Uses = dict[str, set[Use]]
Named = list[tuple[str | None, Use]]


def _trace(named: Named, derived: Mapping[str, Derived]) -> Uses:
    """What each source column is used as, followed back through the derived columns."""
    uses: Uses = defaultdict(set)

    def follow(name: str, use: Use, reader: str | None = None) -> None:
        if name not in derived or name == reader:
            uses[name] |= {use, "number"} if use == "amount" else {use}
            return
        rule = derived[name]
        passed: Use = "number" if rule.computes else "category" if rule.flag or rule.prefix else use
        for source in rule.inputs:
            if source in rule.dates or source == rule.period_of:
                follow(source, "period" if rule.period_of else "date", name)
            else:
                adds_up = use == "amount" and not (rule.times or rule.per) and source != rule.minus
                follow(source, "amount" if adds_up else passed, name)

    for name, use in named:
        if name is not None:
            follow(name, use)
    return dict(uses)


def _each(use: Use, *names: str | None) -> Named:
    return [(name, use) for name in names]


def _factors(config: Config, names: Iterable[str]) -> Named:
    return [(name, "number" if config.factors[name].numeric else "category") for name in names]


def quote_uses(config: Config) -> Uses:
    return _trace(
        [
            *_factors(config, config.rated_factors),
            *_each("number", *config.covers.values(), config.renews_from, config.sizes_from),
            *_each("category", *config.data.keep, *config.data.drop),
        ],
        config.derived,
    )


def policy_uses(config: Config) -> Uses:
    roles, data, incumbent = config.columns, config.data, config.review.incumbent
    named = [
        *_each("amount", roles.exposure_column, *config.outcome_columns),
        *_each("number", *(name for p in config.perils.values() for name in (p.exposure, p.covered))),
        *_factors(config, config.factors),
        *_each("number", incumbent.frequency, incumbent.severity),
        *_each("number", *(config.premium.columns if config.premium else ())),
        *_each("number", *(name for factor in config.factors.values() for name in factor.location or ())),
        *_each("category", *config.protected, *data.keep, *data.drop),
        *_each("key", roles.policy_id, *data.claims.keys),
        *_each("identifier", roles.policy_id),
        *_each("date", roles.start_date, roles.end_date),
        *_each("period", roles.period),
    ]
    return _trace(named, config.derived)


def claim_uses(config: Config) -> Uses:
    roles, claims = config.columns, config.data.claims
    keys = tuple(claims.keys.values()) or (roles.policy_id, roles.period)
    named = [
        *_each("amount", claims.amount or roles.incurred),
        *_each("key", *keys),
        *_each("identifier", claims.keys.get(roles.policy_id or "", roles.policy_id)),
        *_each("category", claims.claim_id, *claims.keep, *claims.drop, *claim_columns(config)),
        *_each("date", claims.as_at, claims.loss_date),
    ]
    # The claims may hold a derived column ready made, or the columns to compute it from.
    return _trace(named, {}) | _trace(named, config.derived)
