"""The steps that prepare a book, as functions of one batch of rows.

Spark's executors and a laptop call the same functions, so both give the same book:

1. `policies.mark` and `claims.mark` read each row on its own, in any batches.
2. `settle` takes batches that hold all the rows and claims of their policies. It nets reversals, combines
   each claim's rows, places the claims and cuts the terms.
3. `conclude` reads every batch's `Account`, and either stops the run or gives the reconciliation.
4. `prepared` gives the rows that are modelled.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import (
    AMOUNTS,
    CLAIMS,
    EXPOSURE,
    HISTORY,
    INCURRED,
    KEY,
    PERIOD,
    TERM,
    UNVALUED,
    WRITTEN,
    Sums,
    combine,
    of_peril,
)
from ratesmith.data.prepare import contract, loss_dates, matching, peril_columns, reconcile, slips
from ratesmith.data.prepare.claims import ClaimsTable, tally_claims
from ratesmith.data.prepare.keys import encrypt_keys, hash_rows
from ratesmith.data.prepare.policies import PolicyTable, charged_columns, tally_source
from ratesmith.data.prepare.proportions import describe_whole_premiums, tally_charged
from ratesmith.data.prepare.reconcile import measure
from ratesmith.data.prepare.repeats import describe_repeats, share_repeated_exposure
from ratesmith.data.prepare.reversals import net_reversals
from ratesmith.data.prepare.terms import cut_terms
from ratesmith.data.prepare.valuation import up_to_the_valuation
from ratesmith.data.prepare.working_columns import CLAIMED, FAULTS, OUTCOME, OUTCOMES, POLICY, WANTED
from ratesmith.errors import ConfigError, DataError, RowsError
from ratesmith.model_id import UNNAMED


@dataclass(frozen=True, eq=False)
class Account:
    """What some batches add to the reconciliation, with examples of their faults and unmatched keys."""

    totals: Sums
    faults: pl.DataFrame
    strays: pl.DataFrame

    @classmethod
    def of(cls, parts: Iterable[Account]) -> Account:
        """The account of several batches. Its size does not grow with their number."""
        whole = cls({}, contract.first_faults(contract.QUARANTINE_SCHEMA.to_frame()), matching.NO_STRAYS)
        for part in parts:
            whole = cls(
                combine([whole.totals, part.totals]),
                contract.first_faults(pl.concat([whole.faults, part.faults])),
                matching.first_strays(pl.concat([whole.strays, part.strays])),
            )
        return whole

    def redacted(self) -> Account:
        """The same, with no policy's id or value among its examples."""
        return Account(self.totals, contract.without_values(self.faults), matching.masked(self.strays))


@dataclass(frozen=True, eq=False)
class Settled:
    """One batch: its policy rows, each with its final OUTCOME, and all its faults, in QUARANTINE_SCHEMA."""

    rows: pl.DataFrame
    quarantined: pl.DataFrame
    account: Account


@dataclass(frozen=True)
class Preparation:
    """How one policy table, with or without a claims table, becomes a prepared book. It pickles."""

    config: Config
    policies: PolicyTable
    claims: ClaimsTable | None
    secret: str | None = None  # to encrypt the keys with, for a book that is to be stored

    @classmethod
    def of(cls, config: Config, columns: Sequence[str], claim_columns: Sequence[str] | None = None) -> Self:
        config = up_to_the_valuation(config)
        claims, settings = None, config.data.claims
        from_table = [name for name, peril in config.perils.items() if peril.claims]
        if claim_columns is not None and config.perils and not from_table:
            raise ConfigError(
                "There is a claims table, but no peril takes its claims from it. Give each peril claims, "
                "as in claims: {cover: [GLASS]}, or leave the table out."
            )
        if claim_columns is not None:
            claims = ClaimsTable.of(config, claim_columns)
        elif from_table:
            raise ConfigError(
                f"perils.{from_table[0]} takes rows of a claims table, but there is none. Give one."
            )
        elif not (config.columns.claim_count or config.has_costs):
            raise ConfigError(
                "There are no claims. Set columns.claim_count or columns.incurred, or give a claims table."
            )
        elif settings.keep or settings.drop:
            raise ConfigError("data.claims filters a claims table, but there is none. Give one.")
        return cls(config, PolicyTable(config, tuple(columns), claims), claims)

    @property
    def absent(self) -> list[str]:
        """A message for each column that is needed and missing."""
        return self.policies.absent + (self.claims.absent if self.claims else [])

    def _outcomes(self, *, from_table: bool) -> dict[str, pl.DataType]:
        """The columns that hold a row's claims. Those from the claims table are also kept one by one."""
        outcomes: dict[str, pl.DataType] = {CLAIMS: pl.Float64()}
        if self.config.has_costs:
            outcomes[INCURRED] = pl.Float64()
            if self.config.data.unknown_amounts == "average":
                outcomes[UNVALUED] = pl.Float64()
            if from_table:
                outcomes[AMOUNTS] = pl.List(pl.Float64)
        return outcomes

    @property
    def schema(self) -> pl.Schema:
        """The columns of the prepared book."""
        config = self.config
        key = pl.Binary() if self.secret else pl.Int64()
        schema: dict[str, pl.DataType] = {KEY: key, PERIOD: pl.Int64(), EXPOSURE: pl.Float64()}
        schema |= self._outcomes(from_table=bool(self.claims) and not config.perils)
        for name, peril in config.perils.items():
            own = {peril_columns.SHARE: pl.Float64(), **self._outcomes(from_table=bool(peril.claims))}
            schema |= {of_peril(column, name): dtype for column, dtype in own.items()}
        for name in filter(config.keeps_history, config.peril_names if self.claims else ()):
            schema |= {of_peril(column, name): dtype for column, dtype in HISTORY.items()}
        schema |= {**self.policies.attributes, **dict.fromkeys(config.covers, pl.String())}
        if config.columns.has_terms:
            schema |= dict.fromkeys([*TERM, WRITTEN], pl.Date())
        return pl.Schema(schema | dict.fromkeys(charged_columns(config), pl.Float64()))

    @property
    def twin_order(self) -> list[str]:
        """With no policy id, the order in which rows that share a key are numbered. Else empty."""
        if self.config.columns.policy_id:
            return []
        return [name for name in self.schema if name not in (KEY, PERIOD, EXPOSURE, *self.config.factors)]

    def settle(self, marked: pl.DataFrame, claims: pl.DataFrame | None = None) -> Settled:
        """Decide what becomes of each marked row. The batch holds every row and claim of its policies."""
        rows = peril_columns.with_shares(net_reversals(marked, self.config), self.config)
        tallies, faults, strays = [tally_source(marked), tally_charged(marked)], [], matching.NO_STRAYS
        if self.claims and claims is not None:
            unsettled, claims = claims, self.claims.settle(claims)
            whole, moves = self.claims.whole_claims(claims), self.claims.movements(unsettled, claims)
            rows, joined, strays = matching.join_claims(rows, whole, moves, self.policies)
            tallies += [tally_claims(claims, whole), joined]
            faults.append(contract.list_faults(claims, "claims"))
        else:
            rows, repeats = share_repeated_exposure(rows, self.config)
            tallies.append(repeats)
            if self.config.columns.has_terms:
                rows, cutting = cut_terms(rows, CLAIMED, self.config)
                tallies.append(cutting)
        rows = self._with_own_claims_settled(rows).with_columns(
            pl.when(pl.col(FAULTS).is_not_null())
            .then(pl.lit(reconcile.QUARANTINED))
            .when(pl.col(OUTCOME).is_in([reconcile.NO_EXPOSURE, reconcile.REVERSED]) & CLAIMED)
            .then(pl.lit(reconcile.CLAIMS_WITHOUT_EXPOSURE))
            .otherwise(OUTCOME)
            .alias(OUTCOME)
        )
        quarantined = pl.concat([contract.list_faults(rows, "policies"), *faults])
        totals = combine([*tallies, self._tally_outcomes(rows), slips.tally_rows(marked, rows)])
        return Settled(rows, quarantined, Account(totals, contract.first_faults(quarantined), strays))

    def _own_claims(self) -> dict[str, bool]:
        """The perils whose claims are columns of the policy table, and whether each has a count."""
        config = self.config
        if not config.perils:
            return {} if self.claims else {UNNAMED: bool(config.columns.claim_count)}
        return {name: bool(peril.claim_count) for name, peril in config.perils.items() if peril.incurred}

    def _with_own_claims_settled(self, rows: pl.DataFrame) -> pl.DataFrame:
        """`rows`, netted and cut: an empty cost leaves a row's claims unvalued, and a cost is a claim."""
        for name, is_counted in self._own_claims().items():
            claims, cost, is_empty = (pl.col(of_peril(each, name)) for each in (CLAIMS, INCURRED, UNVALUED))
            if not is_counted:
                rows = rows.with_columns((cost > 0).cast(pl.Float64).alias(of_peril(CLAIMS, name)))
            rows = rows.with_columns(is_empty * claims.fill_null(0) * (cost == 0))
        return rows

    def _tally_outcomes(self, rows: pl.DataFrame) -> Sums:
        config = self.config
        others = pl.col(f"^({matching.MISCOUNTED}|{UNVALUED}.*|{peril_columns.SHARE}_of_.+)$")
        rows = rows.select(OUTCOME, EXPOSURE, OUTCOMES, others)
        kept = rows.filter(WANTED)
        totals = {str(step): -measure(part) for (step,), part in rows.filter(~WANTED).group_by(OUTCOME)}
        totals[reconcile.PREPARED] = measure(kept)
        if not config.data.exposure_unit:
            totals[reconcile.LONG_EXPOSURE] = measure(kept.filter(pl.col(EXPOSURE) > 1))
        if config.has_costs:
            totals |= reconcile.odd_costs(kept)
        if config.perils:
            return totals | peril_columns.tally_perils(kept, config)
        if self.claims:
            totals[reconcile.COUNTS_DIFFER] = measure(kept.filter(matching.MISCOUNTED))
        return totals | {reconcile.UNKNOWN_AMOUNTS: reconcile.unvalued(kept)}

    def prepared(self, settled: Settled) -> pl.DataFrame:
        """The rows of one batch that are modelled, in `schema`. Twins are not yet numbered."""
        kept = settled.rows.filter(WANTED)
        anonymous = kept[POLICY].is_null()
        keys = hash_rows([kept[POLICY]])
        if anonymous.any():
            contents = hash_rows([kept[name] for name in (*sorted(self.config.factors), PERIOD, EXPOSURE)])
            keys = contents.zip_with(anonymous, keys)
        rows = kept.with_columns(keys).select(list(self.schema))
        return encrypt_keys(rows, self.secret) if self.secret else rows

    def _describe_faults(self, faults: pl.DataFrame, rows: int, claims: int) -> list[str]:
        """A line for each kind of fault, then the remedies."""
        config, (_, unit) = self.config, contract.place_column(self.policies.columns)
        lines = contract.describe_faults(faults, "policies", rows, unit)
        if self.claims:
            unit = contract.place_column(self.claims.columns)[1]
            lines += contract.describe_faults(faults, "claims", claims, unit)
        if faults["fault"].is_in(contract.CHANGE_THE_PRICE).any():
            return lines
        negative = faults.filter(column_name=str(config.columns.exposure), fault=contract.NEGATIVE).height
        stops = config.data.on_invalid == "stop"
        or_else = ", or set data.on_invalid: quarantine to set them aside" if stops else ""
        if negative and not (config.columns.policy_id or self.claims):
            netting = "If negative rows are reversals, set columns.policy_id so that they can be netted."
            return [*lines, netting, f"Only if they are not: correct them{or_else}."]
        return [*lines, f"Correct them{or_else}."]

    def _refusal(self, account: Account) -> str:
        """Every reason to refuse the book, or nothing."""
        config, totals, faults = self.config, account.totals, account.faults
        rows, left = (int(totals.get(step, [0])[0]) for step in (reconcile.SOURCE, reconcile.PREPARED))
        claims = int(totals.get(reconcile.CLAIMS_TABLE, np.zeros(4))[2])
        lines, strays = self.absent, matching.describe_strays(account.strays)
        must_stop = lines or not left or faults["fault"].is_in(contract.ALWAYS_STOP).any()
        if faults.height and (must_stop or config.data.on_invalid == "stop"):
            lines += self._describe_faults(faults, rows, claims)
        elif lines:
            lines.append("Correct the name in the config, or add the column.")
        elif not rows:
            lines.append("The data has no rows. Check that it is the right file or table.")
        elif self.claims and not totals["matched"][2]:
            lines.append(
                f"None of the {claims:,} claims matches a policy on {', '.join(self.claims.keys)}.{strays} "
                "Check the keys, dates and filters under data.claims, and that both tables spell them alike."
            )
        return "\n".join(lines + describe_repeats(totals, config) + describe_whole_premiums(totals, config))

    def conclude(self, account: Account) -> pl.DataFrame:
        """From the account of the whole book, the reconciliation, or one DataError that holds every fault."""
        config, totals, redacted = self.config, account.totals, account.redacted()
        if refusal := self._refusal(account):
            raise RowsError(refusal, self._refusal(redacted))
        rows, left = (int(totals.get(step, [0])[0]) for step in (reconcile.SOURCE, reconcile.PREPARED))
        silent, advice = loss_dates.cover_without_losses(totals, config)
        notes, details = slips.found_slips(totals, config)
        totals = totals | notes | {reconcile.NO_LOSSES: np.array([0, silent, 0, 0])}
        details |= {
            reconcile.NO_POLICY: matching.describe_strays(redacted.strays),
            reconcile.NO_LOSSES: advice,
        }
        for peril, found in loss_dates.bunched_claims(totals).items():
            step = (peril, reconcile.BUNCHED) if peril else reconcile.BUNCHED
            totals[step], details[step] = found
        table = reconcile.reconciliation(totals, config, self.policies.counts_claim_rows, details)
        if not left:
            steps = ", ".join(
                f"{step} ({-n:,})" for step, n in table.select("step", "n_rows").rows() if n < 0
            )
            raise DataError(f"All {rows:,} rows are left out: {steps}. Check the filters under data.")
        uncounted = [name for name, is_counted in self._own_claims().items() if not is_counted]
        if uncounted:  # the whole book's count would then be of rows as well as claims
            is_counted = ~pl.col("peril").is_in(uncounted).fill_null(True)
            table = table.with_columns(pl.when(is_counted).then("claim_count").alias("claim_count"))
        return table
