"""What the fitted sizes make of each excess and limit: its relativity, and how inflation bears on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Finding, Note, Severity, misses, weighed
from ratesmith.config import Config
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.experience import CostedClaims
from ratesmith.data.book.levels import Bands, spell_number
from ratesmith.data.book.loadings import LARGE_LOSSES
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.data.book.targets import is_counted
from ratesmith.errors import ConfigError, DataError
from ratesmith.model_id import Measure
from ratesmith.projection.layers.observed import LayeredClaims
from ratesmith.projection.layers.sizes import Sizes

# These are judgements.
RUNGS = (1, 1.5, 2, 2.5, 3, 4, 5, 7.5)  # times a power of ten: the amounts that insurers offer
REACH = 4.0  # times the highest amount that was sold, or that share of the lowest, to which a table goes on
MOST_SOLD = 30  # distinct amounts that each get a band. More than that are sums insured, and are banded
LEAST_CLAIMS = 30
OVER_THE_LIMIT = 0.01  # the share of the claims that may be
_FURTHEST = 3.0  # below the average, on the log scale: an excess that no loss reaches still has a price

CLAIMS_OVER_LIMIT = Check("claims_over_limit", "Do claims cost more than their policy's limit?")
NET_OF_EXCESS = Check(
    "net_of_excess",
    "Do the claims start at their excess, as they would if it had not been taken off?",
    Severity.GATE,
)


def ladder(rows: pl.DataFrame, name: str) -> Bands:
    """Bands that start at each amount that was sold, and at the round ones between and beyond them."""
    sold = rows[name].drop_nulls().unique().to_numpy()
    if not len(sold := sold[sold > 0]):
        return Bands(name, ())
    low, high = sold.min() / REACH, sold.max() * REACH
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    rungs = np.outer(powers, RUNGS).ravel().round(9)
    rungs = rungs[(rungs >= low) & (rungs <= high)]
    return Bands(name, tuple(np.union1d(rungs, sold if len(sold) <= MOST_SOLD else []).tolist()))


def layered_claims(rows: pl.DataFrame, config: Config) -> tuple[LayeredClaims, np.ndarray]:
    """The claims whose own cost is known, and the row that each is on."""
    if not is_counted(rows, config):
        raise ConfigError(
            "columns.excess and columns.limit need each claim's cost. Give counts, or a claims table."
        )
    costed, terms = CostedClaims.of(rows), []
    row = costed.row[costed.count == 1]
    for name, least, none in ((config.excess, 0, 0.0), (config.limit, 1e-9, np.inf)):
        values = rows[name].fill_null(none).to_numpy() if name else np.full(rows.height, none)
        if (values < least).any():
            raise DataError(
                f"{name} is {spell_number(values.min())} on some rows, which is no excess or limit. If that "
                f"means none, list it under factors.{name}.unknown."
            )
        terms.append(values[row])
    if len(row) < LEAST_CLAIMS:
        raise DataError(
            f"Only {len(row)} claims have a cost of their own, too few to show their sizes. Give a claims "
            "table, or remove columns.excess and columns.limit, and rate those as ordinary factors."
        )
    return LayeredClaims(costed.amount[costed.count == 1], *terms), row


@dataclass(frozen=True, eq=False)
class Layers:
    """A peril's claim sizes, in the money that is priced in. `excess` and `limit` name its columns."""

    sizes: Sizes
    claims: LayeredClaims  # as they were reported
    excess: str | None
    limit: str | None

    @classmethod
    def fit(cls, claims: LayeredClaims, index: np.ndarray | float, config: Config) -> Layers:
        """`index` takes each claim's loss to the money that is priced in."""
        losses = (np.minimum(claims.amounts, claims.limits) + claims.excesses) * index
        sizes = Sizes.fit(losses, claims.excesses * index, claims.is_censored)
        return cls(sizes, claims, config.excess, config.limit)

    @property
    def factors(self) -> list[str]:
        return [name for name in (self.excess, self.limit) if name]

    @property
    def _usual(self) -> list[float]:
        """The median claim's excess, and its limit."""
        return [np.quantile(each, 0.5, method="lower") for each in (self.claims.excesses, self.claims.limits)]

    def _bands(self, axis: Bands, rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each band's amount, which is its rows' mean or else its lower edge, and its exposure."""
        values, exposure = rows[axis.factor].fill_null(0).to_numpy(), rows[EXPOSURE].to_numpy()
        held, total = (level_sums(axis, rows, each) for each in (exposure, exposure * values))
        none = 0.0 if axis.factor == self.excess else np.inf  # which is what a null means
        edges = np.array([min(none, *axis.edges[:1], np.inf), *axis.edges])
        return np.r_[np.divide(total[:-1], held[:-1], out=edges, where=held[:-1] > 0).round(6), none], held

    def logs(
        self, factor: str, amounts: np.ndarray, index: float = 1.0, cap: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log frequency and severity at these amounts of one factor, with the other at its usual amount.

        They are for losses that are `index` times smaller than those priced, with severity in priced money.
        """
        excess, limit = (
            amounts if factor == name else np.full(len(amounts), other)
            for name, other in zip((self.excess, self.limit), self._usual, strict=True)
        )
        excess, limit = excess * index, np.minimum(limit * index, cap)
        return np.log(self.sizes.survival(excess)), np.log(self.sizes.severity(excess, limit))

    def offsets(self, axis: Bands, rows: pl.DataFrame, cap: float | None) -> dict[str, np.ndarray]:
        """By model: each band's log relativity. With a `cap`, what lies above it goes to the large losses."""
        amounts, exposure = self._bands(axis, rows)
        frequency, whole = self.logs(axis.factor, amounts)
        severity = self.logs(axis.factor, amounts, cap=cap or np.inf)[1]
        found = {Measure.FREQUENCY.value: frequency, Measure.SEVERITY.value: severity}
        return {
            model: (logs - np.average(logs, weights=exposure)).clip(-_FURTHEST)
            for model, logs in (found | {LARGE_LOSSES: whole - severity}).items()
        }

    def leverage(self, rows: pl.DataFrame, index: np.ndarray) -> Iterator[tuple[Bands, np.ndarray]]:
        """Each factor's bands; and by measure, period and band, the log move beyond the losses' `index`."""
        for name in self.factors:
            axis = ladder(rows, name)
            amounts = np.r_[self._bands(axis, rows)[0], self._usual[0 if name == self.excess else 1]]
            priced = self.logs(name, amounts)
            moves = np.stack([np.subtract(priced, self.logs(name, amounts, each)) for each in index], axis=1)
            # The last amount is the usual one, at which the two factors' moves must not be counted twice.
            yield axis, moves[..., :-1] - (0 if name == self.factors[0] else moves[..., -1:])

    def table(self, model: str, axis: Bands, rows: pl.DataFrame) -> pl.DataFrame:
        """One factor's rows of the table `layers`."""
        amounts, exposure = self._bands(axis, rows)
        logs, base, sold = np.sum(self.logs(axis.factor, amounts), axis=0), axis.base, amounts[exposure > 0]
        distinct, at = np.unique(amounts, return_inverse=True)
        if axis.factor == self.limit:
            observed = self.claims.limited_averages(distinct.tolist())[at]
        else:
            steps = self.claims.excess_steps(distinct.tolist())
            observed = np.where(distinct < sold.min(), np.nan, np.nancumprod(np.r_[1, steps]))[at]
        with np.errstate(all="ignore"):
            beyond = np.nan_to_num(amounts / amounts.clip(sold.min(), sold.max()), nan=1, posinf=np.nan)
            columns = {"fitted": np.exp(logs - logs[base]), "observed": observed / observed[base]}
        amount = np.where(np.isfinite(amounts), amounts, np.nan)
        columns |= {"amount": amount, "exposure": exposure, "extrapolation": beyond}
        keys = {"model": model, "feature": axis.factor, "level": axis.labels}
        return pl.DataFrame({**keys, **columns}).fill_nan(None)

    def checks(self, model: str) -> list[Finding]:
        """How far the tables go beyond what was sold, and a flag for claims that are over their limit."""
        claims, sold = self.claims, []
        for name, values in ((self.excess, claims.excesses), (self.limit, claims.limits)):
            ends = ("none" if np.isinf(end) else spell_number(end) for end in (values.min(), values.max()))
            sold += [f"{name} from {' to '.join(ends)}"] if name else []
        reach = (
            f"Sizes are fitted to {len(claims.amounts):,} claims, of which {claims.is_censored.sum():,} "
            f"reached their limit, with {' and '.join(sold)}. Beyond those the tables extrapolate, to "
            f"{REACH:g} times as far."
        )
        over = float((claims.amounts * 0.99 > claims.limits).mean())
        message = f"{over:.1%} of the claims cost more than their limit."
        if over > OVER_THE_LIMIT:
            message += (
                " They are taken to have reached it. Check columns.limit, and whether it binds expenses."
            )
        return [
            Note(model, "layer_extrapolation", reach, REACH),
            CLAIMS_OVER_LIMIT.result(model, over <= OVER_THE_LIMIT, over, OVER_THE_LIMIT, message),
            *([self._net_of_excess(model)] if self.excess else []),
        ]

    def _net_of_excess(self, model: str) -> CheckResult:
        """Claims that are net of an excess can be of any size. Losses from the ground up start at it."""
        amounts, excesses = self.claims.amounts, self.claims.excesses
        below, just_above = (amounts < excesses).sum(), (amounts < 2 * excesses).sum()
        if below or just_above < LEAST_CLAIMS:
            return NET_OF_EXCESS.result(model, True, below, None, "The claims seem net of their excess.")
        message = (
            f"No claim costs less than its excess, though {just_above:,} cost under twice it. If the amounts "
            f"are before the excess, the price {misses(1 - excesses.sum() / amounts.sum())}: derive the cost "
            f"with minus: {self.excess}. If it is a franchise, list it under factors and not under columns."
        )
        return weighed(NET_OF_EXCESS, model, excesses.sum() / amounts.sum(), message)
