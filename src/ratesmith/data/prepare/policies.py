"""The policy table: type, derive, filter and check each row on its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.config import Config, Factor
from ratesmith.data.book.periods import DAYS_IN_A_YEAR, grain_of, ordinal_of
from ratesmith.data.book.rows import (
    CHARGED,
    CLAIMS,
    EXPOSURE,
    INCUMBENT,
    INCURRED,
    PERIOD,
    UNVALUED,
    WRITTEN,
    Sums,
    coordinates,
    of_peril,
)
from ratesmith.data.prepare import contract, peril_columns, reconcile
from ratesmith.data.prepare.claims import ClaimsTable
from ratesmith.data.prepare.columns import TypedColumns, absent_columns, describe_absent
from ratesmith.data.prepare.contract import TOTALS_ROWS
from ratesmith.data.prepare.period_labels import is_outside
from ratesmith.data.prepare.terms import DAYS, end_where_earned, read_terms
from ratesmith.data.prepare.values import only_where
from ratesmith.data.prepare.working_columns import (
    END,
    FAULTS,
    JOIN,
    OUTCOME,
    PLACE,
    POLICY,
    REVERSAL,
    START,
    WANTED,
    loosely,
)
from ratesmith.model_id import UNNAMED

_CLIPPED = {name: f"_clipped{name}" for name in (EXPOSURE, CLAIMS, INCURRED)}


def without_placeholders(values: pl.Series, factor: Factor) -> pl.Series:
    """A typed factor, with a null for each value that only stands for an unknown one."""
    if not factor.unknown:
        return values
    return only_where(values, ~values.is_in(factor.placeholders).fill_null(False))


def type_factor(typed: TypedColumns, name: str, config: Config) -> pl.Series:
    factor = config.factors[name]
    values = typed.number(name) if factor.numeric else typed.category(name)
    return without_placeholders(values, factor).alias(name)


def charged_columns(config: Config) -> dict[str, str]:
    """The user's column for each prepared column of premiums."""
    settings = config.premium
    named = {UNNAMED: settings.charged, **settings.charged_by_peril} if settings and settings.charged else {}
    return {of_peril(CHARGED, peril): name for peril, name in named.items()}


@dataclass(frozen=True)
class PolicyTable:
    """How to read a policy table that has these `columns`, beside the `claims` table if there is one."""

    config: Config
    columns: tuple[str, ...]
    claims: ClaimsTable | None

    @property
    def counts_claim_rows(self) -> bool:
        """Whether claims are counted in the claims table. A policy's own count knows no filter or date."""
        config, settings = self.config, self.config.data.claims
        count = None if config.perils else config.columns.claim_count
        has_count = count is not None and not absent_columns([count], config.derived, self.columns)
        must = settings.count_from == "claims" or settings.keep or settings.drop or settings.loss_date
        return self.claims is not None and bool(must or not has_count)

    @property
    def _incumbent(self) -> dict[str, str]:
        named = {column: getattr(self.config.review.incumbent, model) for model, column in INCUMBENT.items()}
        return {column: name for column, name in named.items() if name}

    @property
    def _coordinates(self) -> dict[str, str]:
        """The user's column behind each prepared coordinate. It is optional where there is a lookup file."""
        return {
            column: name
            for factor, settings in self.config.factors.items()
            for column, name in zip(coordinates(factor), settings.location or (), strict=False)
            if not (settings.lookup and absent_columns([name], self.config.derived, self.columns))
        }

    @property
    def needed(self) -> list[str]:
        """The columns that the config asks of this table."""
        config, roles = self.config, self.config.columns
        outcomes = list(self.claims.keys) if self.claims else [roles.claim_count, roles.incurred]
        names = [roles.policy_id, roles.period, roles.exposure_column, roles.start_date, roles.end_date]
        for peril in config.perils.values():
            names += [peril.claim_count, peril.incurred, peril.exposure, peril.covered]
        names += [*charged_columns(config).values(), *outcomes, *config.factors, *config.protected]
        names += [*config.data.keep, *config.data.drop, *self._incumbent.values()]
        return [name for name in (*names, *self._coordinates.values()) if name]

    @property
    def absent(self) -> list[str]:
        """A message for each column that is needed and missing."""
        return describe_absent(absent_columns(self.needed, self.config.derived, self.columns), self.columns)

    @property
    def attributes(self) -> pl.Schema:
        """The columns that pass to the prepared book as they are read."""
        factors = {n: pl.Float64() if f.numeric else pl.String() for n, f in self.config.factors.items()}
        protected = dict.fromkeys(self.config.protected, pl.String())
        return pl.Schema(
            {**dict.fromkeys([*self._incumbent, *self._coordinates], pl.Float64()), **factors, **protected}
        )

    @property
    def schema(self) -> pl.Schema:
        """The columns that `mark` gives."""
        measures = EXPOSURE, CLAIMS, INCURRED, UNVALUED
        of_perils = (of_peril(column, name) for name in self.config.perils for column in measures)
        floats = [*measures, *_CLIPPED.values(), *of_perils, *charged_columns(self.config)]
        whole = dict.fromkeys([PERIOD, PLACE, TOTALS_ROWS], pl.Int64())
        text = dict.fromkeys([POLICY, JOIN, OUTCOME, FAULTS], pl.String())
        term = {START: pl.Date(), END: pl.Date(), WRITTEN: pl.Date(), REVERSAL: pl.Boolean()}
        return pl.Schema({**dict.fromkeys(floats, pl.Float64()), **whole, **text, **term, **self.attributes})

    def _exposure(self, typed: TypedColumns, terms: pl.DataFrame) -> pl.Series:
        given = self.config.columns.exposure
        if given is None:
            return terms.select(DAYS / DAYS_IN_A_YEAR).to_series()
        if not isinstance(given, str):
            return typed.constant(given, pl.Float64)
        exposure = typed.required(given, typed.number(given))
        typed.note(given, contract.NEGATIVE, exposure < 0)
        return exposure

    def _measures(self, typed: TypedColumns, terms: pl.DataFrame) -> dict[str, pl.Series]:
        config, roles, nil = self.config, self.config.columns, typed.constant(0, pl.Float64)
        measures = {EXPOSURE: self._exposure(typed, terms), CLAIMS: typed.constant(None, pl.Float64)}
        # What the claims table replaces is read only to reconcile it, so its faults do not count.
        unchecked = typed.unchecked()
        counter, coster = unchecked if self.counts_claim_rows else typed, unchecked if self.claims else typed
        if count := roles.claim_count:
            measures[CLAIMS] = counter.count(count)
        cost = coster.amount(roles.incurred) if roles.incurred else nil
        measures[INCURRED], measures[UNVALUED] = cost.fill_null(0), cost.is_null().cast(pl.Float64)
        if not (count or self.claims):
            measures[CLAIMS] = (measures[INCURRED] > 0).cast(pl.Float64)
        if config.perils:
            measures |= peril_columns.read_perils(typed, measures, config, has_claims_table=bool(self.claims))
        clipped = unchecked.clipped | typed.clipped
        measures[_CLIPPED[EXPOSURE]] = clipped.get(roles.exposure_column or "", nil)
        owners = config.perils.values() or [roles]  # the perils' own clips, in place of the totals'
        measures[_CLIPPED[CLAIMS]] = sum((clipped.get(each.claim_count or "", nil) for each in owners), nil)
        measures[_CLIPPED[INCURRED]] = sum((clipped.get(each.incurred or "", nil) for each in owners), nil)
        for column, name in (self._incumbent | charged_columns(config)).items():
            if column == CHARGED or column in self._incumbent:
                measures[column] = typed.required(name, typed.number(name))
                typed.note(name, contract.NOT_POSITIVE, measures[column] <= 0)
            else:  # a policy without a peril's cover pays nothing for it
                measures[column] = typed.amount(name).fill_null(0)
                typed.note(name, contract.NEGATIVE_PREMIUM, measures[column] < 0)
        return measures | {column: typed.number(name) for column, name in self._coordinates.items()}

    def _outcome(self, typed: TypedColumns) -> pl.Expr:
        """The first reason, if there is one, to leave each row out without checking it."""
        config = self.config
        first = last = pl.col(PERIOD)
        if config.columns.cuts_terms:
            first, last = (ordinal_of(pl.col(day), grain_of(config)) for day in (START, END))
        return pl.coalesce(
            pl.when(is_outside(first, last, config)).then(pl.lit(reconcile.OUTSIDE_PERIODS)),
            typed.left_out(config.data),
            pl.when((pl.col(EXPOSURE) == 0) | (DAYS == 0)).then(pl.lit(reconcile.NO_EXPOSURE)),
        )

    def mark(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Type, derive, filter and check one batch. Every row stays, marked with what is to become of it."""
        config, roles = self.config, self.config.columns
        typed = TypedColumns(rows, config.derived, config.data, config.outcome_columns)
        place, _ = contract.place_column(self.columns)
        nothing = typed.constant(None, pl.String)
        period = typed.required(roles.period, typed.period(roles.period)) if roles.period else None
        policy = typed.category(roles.policy_id) if roles.policy_id else nothing
        terms = read_terms(typed, config)
        marked = pl.DataFrame(
            {
                PERIOD: typed.constant(0, pl.Int64) if period is None else period,
                **self._measures(typed, terms),
                **{name: type_factor(typed, name, config) for name in config.factors},
                **{name: typed.category(name) for name in config.protected},
                PLACE: rows.get_column(place) if place else nothing,
                TOTALS_ROWS: rows.get_column(TOTALS_ROWS, default=nothing),
                POLICY: policy,
                WRITTEN: terms[START],
                JOIN: typed.key(self.claims.keys) if self.claims else policy,
            }
        ).hstack(terms)
        if self.claims and config.data.claims.match == "loose":
            marked = marked.with_columns(loosely(pl.col(JOIN)))
        if config.data.earned_to and roles.exposure_column:
            marked = end_where_earned(marked, config.data.earned_to, config.data.exposure_is)
        marked = marked.with_columns(self._outcome(typed).alias(OUTCOME))
        others = contract.faults_by_row(fault for fault in typed.faults if fault.kind != contract.NEGATIVE)
        marked = marked.with_columns(
            pl.when(WANTED).then(contract.faults_by_row(typed.faults)).alias(FAULTS),
            (WANTED & (pl.col(EXPOSURE) < 0) & others.is_null()).fill_null(False).alias(REVERSAL),
        )
        return marked.select(list(self.schema)).cast(self.schema)


def tally_source(marked: pl.DataFrame) -> Sums:
    """The reconciliation's first steps: the policy table as it was given, and what reading it changed."""
    moved = (marked[name].filter(marked[name].is_finite()).sum() for name in _CLIPPED.values())
    clipped, totals_rows = np.array([0, *moved], float), np.array([marked[TOTALS_ROWS].sum(), 0, 0, 0], float)
    source = reconcile.measure(marked) - clipped + totals_rows
    return {reconcile.SOURCE: source, reconcile.TOTALS: -totals_rows, "clipped": clipped}
