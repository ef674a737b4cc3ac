"""Price a config's overrides and premium on the rows in memory, as an amendment would."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from ratesmith.checks import CheckResult, Severity
from ratesmith.config import Config
from ratesmith.data.book.levels import Located
from ratesmith.data.book.rows import EXPOSURE, LocalBook
from ratesmith.errors import ConfigError
from ratesmith.price.dislocation import lost_factors
from ratesmith.price.engine import with_engine_levels
from ratesmith.price.premium.current_rates import CURRENT
from ratesmith.price.premium.formula import Formula, sizes
from ratesmith.price.premium.impact import charged_in
from ratesmith.price.premium.level import COST, Level
from ratesmith.price.premium.segments import segment_sums, segment_table, with_costs
from ratesmith.price.premium.selection import Selection
from ratesmith.price.premium.setting import make_up, profit_check
from ratesmith.price.premium.today import Today
from ratesmith.price.price import Price
from ratesmith.results import Results
from ratesmith.review.drift import DRIFT, premium_drift
from ratesmith.study.amending import needs_preparing, still_named
from ratesmith.study.api.amending import Parent
from ratesmith.study.findings import Findings
from ratesmith.study.price_review import review_drift
from ratesmith.study.pricing import Finisher, all_rows


@dataclass(frozen=True, eq=False)
class Outcome:
    """One config's price and checks. `paid` is each of today's policies' premium, or else its price."""

    config: Config
    price: Price
    checks: Sequence[CheckResult]
    paid: np.ndarray
    level: Level | None = None
    parts: Mapping[str, float] | None = None  # of the premium, as `make_up` gives them


class Pricer:
    """A result's fitted tables and rows, kept ready so that each edit only has to `finish` them."""

    def __init__(self, parent: Parent) -> None:
        self.parent, balancing = parent, parent.balancing
        self.live = parent.live.tariff if parent.live else None
        self.finisher = Finisher(
            {p: own.extracted() for p, own in parent.perils.items()}, balancing, parent.phasing
        )
        self.totals = self.finisher.totals
        book = all_rows(balancing) if parent.policies is None else LocalBook(parent.policies)
        self.today = Today.of(book, parent.config).compute()
        self.customers = self.today.rows(book.rows).rechunk()
        self.located = Located(self.customers)
        self._live_rates = parent.live.rates if parent.live else None
        self._current: dict[str, pl.DataFrame] = {}

    def _at_current_rates(self, config: Config) -> pl.DataFrame:
        """Today's rows with CURRENT. They are kept, as only a reloaded config can change them."""
        parent, settings = self.parent, config.premium
        assert settings
        source = settings.model_dump_json(include={"charged", "rate_changes", "term_months", "current_rates"})
        if source not in self._current:
            if parent.policies is None or needs_preparing(config, parent.config, parent.policies.columns):
                raise ConfigError(
                    "This result did not keep what that premium needs. First amend it to add one."
                )
            rows = self.customers.select(still_named(self.customers.columns, config))
            current = parent.current_rates(config, rows)
            assert current
            self._current[source] = current.added_to(rows)
        return self._current[source]

    def _drift(self, price: Price, config: Config, premiums: np.ndarray | None = None) -> list[CheckResult]:
        """A gate, if drift from the live tariff would block the export. `premiums` are for new business."""
        if config.drift.action != "block" or not self.parent.live:
            return []
        findings = Findings()
        for peril, own in self.parent.perils.items():
            findings.by_peril[peril] = Results(
                tariff_intervals=own.results.tariff_intervals, adequacy=own.results.adequacy
            )
        review_drift(price, config.drift, self.parent.live, None, findings)
        flags = int(findings.published().drift["is_flagged"].sum())
        if premiums is not None and (before := self._live_premiums) is not None:
            sums = segment_sums(self.customers, price, {"before": before, "after": premiums}, self.located)
            moves = premium_drift(
                segment_table(sums, price), pl.col("before"), pl.col("after"), config.drift.from_live
            )
            flags += int(moves["is_flagged"].sum())
        message = f"{flags} moves from the live tariff are past the limit for drift, which blocks the export."
        return [DRIFT.result("all", not flags, flags, 0, message, Severity.GATE)]

    def finished(self, config: Config) -> tuple[Price, list[CheckResult]]:
        found = self.finisher.finished(config)
        checks = [
            replace(check, model=f"{peril} {check.model}".strip())
            for peril, workings in found.workings.items()
            for check in workings.checks
        ]
        return found.price, checks

    def outcome(self, config: Config) -> Outcome:
        price, checks = self.finished(config)
        exported = with_engine_levels(price, config)
        if not (settings := config.premium):
            costs = with_costs(self.customers, exported, self.located)[COST].to_numpy()
            return Outcome(config, price, checks + self._drift(exported, config), costs)
        rows = with_costs(self._at_current_rates(config), exported, self.located)
        selection = Selection(settings, self._live_rates, self.parent.phasing.day)
        if not (level := Level.solve(LocalBook(rows), settings, selection.change)):
            raise self.today.nobody()
        cost, exposure = rows[COST].to_numpy(), rows[EXPOSURE].to_numpy()
        formula = Formula.of(settings, level.value)
        paid = formula.paid(cost, charged_in(rows), sizes(rows))
        checks += self._drift(exported, config, formula.new_business(cost, sizes(rows)))
        totals = {"exposure": exposure.sum(), "cost": exposure @ cost, "premium": exposure @ paid}
        totals["policy_years"] = exposure @ (1 / sizes(rows))
        parts = make_up(totals, settings)
        checks += [*level.checks(), profit_check(parts["profit"] / totals["premium"], settings)]
        return Outcome(config, price, checks, paid, level, parts)

    @cached_property
    def fitted(self) -> Price:
        """The price with no override."""
        config = self.parent.config
        return self.finished(config.changed(tariff=config.tariff.changed(overrides=())))[0]

    @cached_property
    def opened(self) -> Outcome:
        """The Outcome of the result as it was opened, before any edit."""
        return self.outcome(self.parent.config)

    def paying_now(self, config: Config) -> np.ndarray | None:
        """What each of today's policies pays, in the terms of an Outcome of `config`, if that is known."""
        if config.premium:
            rows = self._at_current_rates(config)
            return None if rows[CURRENT].is_nan().any() else charged_in(rows)
        return self._live_costs

    @cached_property
    def _live_costs(self) -> np.ndarray | None:
        if not self.live or lost_factors(self.live, self.parent.config):
            return None
        return with_costs(self.customers, self.live, self.located)[COST].to_numpy()

    @cached_property
    def _live_premiums(self) -> np.ndarray | None:
        formula = self._live_rates.plan.formula if self._live_rates else None
        if not formula or self._live_costs is None:
            return None
        return formula.new_business(self._live_costs, sizes(self.customers))
