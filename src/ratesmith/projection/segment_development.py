"""Develop a segment that is unlike the book by its own pattern, and name one that is too new to tell."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ratesmith.checks import Check, CheckResult, Finding, Note, Severity, listed, misses, weighed
from ratesmith.config import Config
from ratesmith.data.book.data_levels import plain_levels
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.rows import MOVED_BY, OPENED
from ratesmith.model_id import Measure
from ratesmith.projection.chain_ladder import ChainLadder
from ratesmith.projection.development import HISTORY
from ratesmith.projection.restatement import SEGMENT_DEVELOPMENT, Shift
from ratesmith.projection.runoff import ROW, Runoff, sums_by_cell
from ratesmith.projection.timeline import HISTORY_COLUMN, Timeline

# These are judgements.
MATERIAL = 0.05  # of a segment's claims or cost
FALSE_ALARMS = 0.01  # the chance of flagging any level by mistake. Each peril runs that risk twice
BANDS = 6  # of a numeric factor, where none are given
LEAST_ROWS = 30  # with claims, for their sum to be near enough normal
UNLIKE = 0.5  # the prior size of a segment's gap in a log link, as a share of that link
LEAST_UNLIKE = 0.02  # which is added to that size
UNSEEN = 0.1  # the share of a segment's ultimate that may rest on ages that it has never reached

SEGMENT_DEVELOPMENT_CHECK = Check(
    "segment_development",
    "Is a level too new to tell whether its claims are cheaper or only less developed?",
    Severity.GATE,
)


@dataclass(frozen=True, eq=False)
class Segments:
    """One measure's movements, to be split by level. `column` is OPENED or MOVED_BY."""

    runoff: Runoff
    column: str
    ladder: ChainLadder

    @property
    def _seen(self) -> np.ndarray:
        """Which links each origin shows."""
        return self.runoff.known[:, :-1] & self.runoff.known[:, 1:] & (self.ladder.volumes > 0)

    def surprises(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row with claims: how far it has developed beyond the book's factors, and its latest total.

        Both are 0 for a row whose period has been seen at only one age.
        """
        moves, seen = self.runoff.movements, self._seen
        origin, column, amount = (moves[name].to_numpy() for name in ("origin", "column", self.column))
        # A movement is development if it came within a link, and then raises what each later link expects.
        expected = np.pad((seen * (self.ladder.links - 1))[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
        came = np.pad(seen, ((0, 0), (1, 0)))
        surprise, counted = amount * (came - expected)[origin, column], amount * seen[origin].any(axis=1)
        rows, height = moves[ROW].to_numpy(), self.runoff.claimed.height
        return np.bincount(rows, surprise, height), np.bincount(rows, counted, height)

    def sums(self, levels: Levels, codes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum of `values`, one for each movement, by level, origin and age."""
        row, origin, column = (self.runoff.movements[name].to_numpy() for name in (ROW, "origin", "column"))
        return sums_by_cell((codes[row], origin, column), values, (len(levels), *self.runoff.known.shape))

    def own_patterns(self, levels: Levels, codes: np.ndarray) -> np.ndarray:
        """By period and level: the log of its own factor to ultimate over the book's, with credibility."""
        amounts, seen, links = self.runoff.movements[self.column].to_numpy(), self._seen, self.ladder.links
        moved, squares = (self.sums(levels, codes, each) for each in (amounts, amounts**2))
        held, added, noise = (
            (cells * seen).sum(axis=1)
            for cells in (moved.cumsum(axis=2)[..., :-1], moved[..., 1:], squares[..., 1:])
        )
        with np.errstate(all="ignore"):
            # A level that has had no large movement shows too little scatter, so the book's is the least.
            variance = np.maximum(noise, held * noise.sum(axis=0) / held.sum(axis=0)) / (held * links) ** 2
            prior = (UNLIKE * np.abs(np.log(links)) + LEAST_UNLIKE) ** 2
            gaps = np.log((1 + added / held) / links) * prior / (prior + variance)
        gaps = np.where(np.isfinite(gaps) & (held > 0), gaps, 0)
        return np.pad(gaps[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1))).T[self.runoff.columns]

    def unmeasured(self, levels: Levels, codes: np.ndarray, buffer: int) -> Iterator[tuple[float, str]]:
        """Each level whose cost is unlike the rest's, but is too new to show how it develops.

        It gives the share of the newest period's cost that is at stake, and a sentence. The newest `buffer`
        periods are not in the price.
        """
        moves, to_ultimate = self.runoff.movements, self.ladder.to_ultimate
        counts, costs = (
            self.sums(levels, codes, moves[name].to_numpy()).sum(axis=2) for name in (OPENED, MOVED_BY)
        )
        oldest = self.runoff.columns[(counts.cumsum(axis=1) >= LEAST_ROWS).argmax(axis=1)]
        to_come = to_ultimate[oldest] / self.ladder.tail - 1
        is_priced = counts[:, : counts.shape[1] - buffer].sum(axis=1) >= LEAST_ROWS
        # It is new if, with its share of the newer periods' claims, it would have had many in the older.
        is_older = self.runoff.columns > oldest[:, None]
        older, newer = ((counts.sum(axis=0) * which).sum(axis=1) for which in (is_older, ~is_older))
        due = older * (counts * ~is_older).sum(axis=1) / newer.clip(1)
        for at in np.flatnonzero(is_priced & (to_come > UNSEEN) & (due > 10 * LEAST_ROWS)):
            others = (costs.sum(axis=0) - costs[at]) / (counts.sum(axis=0) - counts[at]).clip(1)
            if (own := costs[at].sum()) <= 0 or (usual := others @ counts[at]) <= 0:
                continue
            # Development can explain no more of the gap than is still to come, or may be.
            move = float(np.clip(usual / own, 1 / (1 + to_come[at]), (1 + to_come[at]) ** 2))
            yield (
                abs(move - 1) * costs[at, -1] / max(costs[:, -1].sum(), 1e-12),
                f"{levels.factor}={levels.labels[at]} is too new for its development to be measured. Its "
                f"claims cost {own / usual:.0%} of the others' so far, and are given the book's "
                f"{to_come[at]:+.0%}. If they are only reserved differently, its price {misses(move)}.",
            )


def _too_new(model: str, segments: Segments, timeline: Timeline, share: float) -> CheckResult:
    """The gate `segment_development`. An override of the level, or a lasting change, settles it."""
    config, claimed, found = timeline.config, segments.runoff.claimed, list[tuple[float, str]]()
    agreed = {override.factor for override in config.standing_overrides}
    for name in (name for name in config.rated_factors if name not in agreed):
        levels = plain_levels(claimed, name, config.factors[name], BANDS)
        found += segments.unmeasured(levels, levels.locate(claimed[name]), config.validation.ibnr_buffer)
    newest = segments.runoff.periods[-1]
    is_settled = any(each.ordinal >= newest.ordinal - newest.grain.per_year for each in timeline.lasting)
    if is_settled or not found:
        return weighed(
            SEGMENT_DEVELOPMENT_CHECK, model, 0, "No level is too new for its development to be told."
        )
    stake, sentence = max(found)
    remedy = (
        "If so, agree its relativity under tariff.overrides. If its claims really differ, set "
        f"projection.lasting: {{{newest.label}: your reason}}."
    )
    return weighed(SEGMENT_DEVELOPMENT_CHECK, model, stake * share, f"{sentence}\n{remedy}")


def _develop_measure(
    model: str, segments: Segments, config: Config
) -> tuple[list[Note], tuple[Levels, np.ndarray] | None]:
    """The own patterns of the one factor that most plainly needs them, if any does, with a note of that."""
    claimed, (surprise, latest) = segments.runoff.claimed, segments.surprises()
    # The variance of one row's surprise, as a share of the average row's total.
    pooled, tested = (surprise**2).sum() * np.count_nonzero(latest) / max(latest.sum() ** 2, 1e-12), []
    for name in config.rated_factors:
        levels = plain_levels(claimed, name, config.factors[name], BANDS)
        codes, columns = levels.locate(claimed[name]), (surprise, surprise**2, latest, latest != 0)
        gap, scatter, total, count = (np.bincount(codes, values, len(levels)) for values in columns)
        error = np.sqrt(np.maximum(scatter, pooled * total**2 / count.clip(1)))
        enough = np.flatnonzero((count >= LEAST_ROWS) & (total > 0) & (error > 0))
        tested += [
            (abs(gap[at]) / error[at], gap[at] / total[at], levels, levels.labels[at]) for at in enough
        ]
    limit = -ndtri(FALSE_ALARMS / 2 / max(len(tested), 1))
    found = [each for each in tested if each[0] > limit and abs(each[1]) > MATERIAL]
    found.sort(key=lambda each: -each[0])
    if not found:
        return [], None
    levels = found[0][2]
    named = listed([f"{axis.factor}={label} ({share:+.0%})" for _, share, axis, label in found], 4)
    message = (
        f"{named} developed by this much of its total more than the book's factors expect. So each level of "
        f"{levels.factor} is developed by its own pattern, with credibility."
    )
    own = segments.own_patterns(levels, levels.locate(claimed[levels.factor]))
    return [Note(model, SEGMENT_DEVELOPMENT_CHECK.name, message, len(found))], (levels, own)


def develop_segments(timeline: Timeline, share: float) -> tuple[list[Finding], list[Shift]]:
    """What is found of the segments, and what takes each row from the book's development to its segment's.

    `share` is the peril's share of the whole cost.
    """
    checks, patterns = list[Finding](), {}
    for measure, each in timeline.developed.items():
        if each.source == HISTORY and each.ladder:
            segments = Segments(timeline.runoff, HISTORY_COLUMN[measure], each.ladder)
            notes, patterns[measure] = _develop_measure(measure.value, segments, timeline.config)
            checks += notes
            if measure is Measure.PURE_PREMIUM:
                checks.append(_too_new(measure.value, segments, timeline, share))
    shifts = []
    if counts := patterns.get(Measure.FREQUENCY):
        shifts.append(timeline.shift(SEGMENT_DEVELOPMENT, counts[0], True, counts[1]))
    if costs := patterns.get(Measure.PURE_PREMIUM):
        shifts.append(timeline.shift(SEGMENT_DEVELOPMENT, costs[0], False, costs[1]))
        if counts:  # the costs' pattern includes the counts', and the average cost's must not
            shifts.append(timeline.shift(SEGMENT_DEVELOPMENT, counts[0], False, -counts[1]))
    return checks, shifts
