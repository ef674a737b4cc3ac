"""A run's main findings, drawn from its tables. The report and the terminal summary both open with them."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import polars as pl

from ratesmith.checks import Severity, Stage, listed
from ratesmith.data.prepare import reconcile
from ratesmith.model_id import Measure, ModelId, price_among
from ratesmith.publish import price
from ratesmith.publish.adequacy import Adequacy
from ratesmith.publish.wording import CANDIDATES, EARLIER, LEAST_SHOWN, counted, in_words
from ratesmith.results import Results

# These are judgements of what fits on a first screen.
_LONGEST = 240  # characters in a message
_SHORTEST_FINDING = 60  # characters left for what was found, when a message's advice is kept whole
_MOST_FACTORS = 4  # named in a point on drift
_MOVES_PER_TABLE = 2

MOVE_COLUMNS = {"Factor": "feature", "Level": "level", "Change": "change:+.1%"}
SCORE_COLUMNS = {
    "Model": "model:words",
    "Candidate": "candidate:words",
    "Deviance": "deviance:amount",
    "Gini": "gini:.3f",
    "A/E": "actual_to_expected:.3f",
    "Gain kept": "gain_kept:.0%",
}
PERIL_SCORE_COLUMNS = {
    "Peril": "peril:words",
    "Gini": "gini:.3f",
    "A/E": "actual_to_expected:.2f",
    "GBM gain kept": "gain_kept:.0%",
    "Against GLM or GAM": "benchmark",
    "Against live": "live",
    "Against flat": "flat",
}


def _left_out(results: Results) -> list[str]:
    """A phrase for each group of claims or rows that was set aside, and so is not in the price."""
    steps = [reconcile.QUARANTINED, reconcile.CLAIMS_QUARANTINED, reconcile.NO_POLICY, reconcile.NO_TERM]
    steps += [reconcile.CLAIMS_WITHOUT_EXPOSURE, reconcile.WITHOUT_THE_COVER]
    found = []
    for row in results.reconciliation.filter(pl.col("step").is_in(steps)).iter_rows(named=True):
        nouns = {"n_rows": "row", "claim_count": "claim"}
        amounts = [counted(abs(round(row[column])), noun) for column, noun in nouns.items() if row[column]]
        if row["incurred"]:
            amounts.append(f"cost {abs(row['incurred']):,.0f}")
        if amounts:
            step = " ".join(filter(None, [row.get("peril"), row["step"]]))
            found.append(f"{step} ({', '.join(amounts)})")
    return found


def adequacy_of(results: Results) -> Adequacy | None:
    """The whole price's adequacy, if the results have it."""
    if (rows := price.price_rows(results.adequacy)).is_empty():
        return None
    failed = results.validation_log.filter(~pl.col("passed"), severity=Severity.MATERIAL)
    uncertainties = [in_words(check).lower() for check in failed["check"].unique(maintain_order=True)]
    return Adequacy(rows, price.is_projected(results), price.priced_for(results), uncertainties)


def standing(results: Results) -> dict[str, str]:
    """What stands behind the headline, by heading."""
    adequacy, reach = adequacy_of(results), price.range_sentence(results)
    return (adequacy.points() if adequacy else {}) | ({"Range": reach} if reach else {})


def headline(results: Results) -> list[str]:
    """Sentences on whether the price is adequate and the gates passed. A failed gate stands alone."""
    gates, adequacy = results.validation_log.filter("is_gate"), adequacy_of(results)
    if failed := gates.height - int(gates["passed"].sum()):
        return [f"{failed} of {counted(gates.height, 'gate')} failed."]
    passed = f"{'All ' if gates.height > 1 else ''}{counted(gates.height, 'gate')} passed."
    return [*adequacy.headline(), passed] if adequacy else [passed]


def _brief(message: str) -> str:
    """Shorten a check's message. Most list levels and then advise, so cut the list and keep the advice."""
    found, colon, advice = message.rpartition(": ")
    if len(message) <= _LONGEST or not 0 < len(advice) < _LONGEST - _SHORTEST_FINDING or not colon:
        return textwrap.shorten(message, _LONGEST, placeholder=" ...")
    return textwrap.shorten(found, _LONGEST - len(advice) - 2, placeholder=" ...") + colon + advice


def _drift_points(results: Results) -> dict[str, str]:
    points = {}
    for (against,), rows in results.drift.filter("is_flagged").group_by("against", maintain_order=True):
        kinds = ", ".join(counted(n, kind.replace("_", " ")) for kind, n in Counter(rows["kind"]).items())
        factors = listed(rows["feature"].unique(maintain_order=True).to_list(), _MOST_FACTORS)
        beyond = rows["exceeds_noise"].sum() or "none"
        by_peril = price.by_peril(replace(results, drift=rows))
        moved = [peril for peril, own in by_peril.items() if peril and own.drift.height]
        perils = f", for {listed(moved)}" if moved else ""
        points[f"Drift from the {EARLIER[str(against)]}"] = (
            f"Flagged: {kinds}, in {factors}{perils}. Shown to be beyond noise: {beyond}."
        )
    return points


def decisions(results: Results) -> dict[str, str]:
    """What needs a decision, by heading: failed gates, trend, drift, checks, data left out, overrides."""
    failed = results.validation_log.filter(~pl.col("passed").fill_null(False))
    # A cause comes before its symptoms, and the price before the models behind it.
    is_minor = pl.col("severity") != Severity.MATERIAL
    failed = failed.sort(is_minor, is_minor & (pl.col("stage") != Stage.PRICE), maintain_order=True)
    gates: dict[str, str] = {}
    flags = _drift_points(results)
    if flags:
        failed = failed.remove(check="drift", is_gate=False)
    if (adequacy := adequacy_of(results)) and (gap := adequacy.shortfall):
        # The test fold's flag on the price's overall level would make the same point again.
        failed = failed.remove(pl.col("value") > 1, check="overall_level", model=adequacy.rows["model"][0])
        advice = (
            "That is after development and trend, so review both."
            if adequacy.priced_for
            else "No trend is applied: remove `none` from projection."
        )
        flags = {
            "Trend": f"The {adequacy.outcome} in {gap.periods} is {gap.size} the price. {advice}"
        } | flags
    for (check, severity), rows in failed.group_by("check", "severity", maintain_order=True):
        first, *others = rows["model"].fill_null("all").unique(maintain_order=True)
        also = f" Also flagged for {price.models_in_words(others, results)}." if others else ""
        message = rows["message"][0]
        heading = f"{in_words(str(check))} ({price.models_in_words([first], results)})"
        point = message if severity == Severity.MATERIAL else _brief(message)
        (gates if severity == Severity.GATE else flags)[heading] = point + also
    if steps := _left_out(results):
        flags["Left out of the price"] = f"{in_words('; '.join(steps))}."
    if agreed := results.overrides.height:
        flags["Overrides"] = f"{counted(agreed, 'level')} set by judgement, to be confirmed."
    return gates | flags


def held_out_scores(results: Results) -> pl.DataFrame:
    """The test fold's scorecard, by model, with the candidates in the order that readers see them."""
    order = {name: i for i, name in enumerate(CANDIDATES)}
    rank = pl.col("candidate").replace_strict(order, default=len(order))
    return results.scorecard.sort(pl.col("position").min().over("model"), rank)


def score_notes(scores: pl.DataFrame) -> list[str]:
    """Each caution on these scores, once. A benchmark's note is the fold's, and then any of its own."""
    return list(dict.fromkeys(part for note in scores["note"] if note for part in note.split("; ")))


def _gap(results: Results, model: str, benchmark: str) -> tuple[float, bool] | None:
    """The tariff's deviance less a benchmark's, and whether that is within noise, if they were compared."""
    rows = results.comparisons.filter(model=model, candidate="tariff", against=benchmark, metric="deviance")
    if rows.is_empty() or None in (row := rows.select("difference", "lower_ci", "upper_ci").row(0)):
        return None
    difference, lower, upper = row
    return difference, lower <= 0 <= upper


def _best_benchmark(results: Results, model: str) -> tuple[str, list[str]]:
    """The better of the GLM and the GAM, and whichever of the tariff and the GBM fail to beat a flat rate."""
    scores = results.scorecard.filter(model=model)
    deviance = dict(scores["candidate", "deviance"].drop_nulls().rows())
    flat = [name for name in ("tariff", "gbm") if deviance.get(name, 0) >= deviance.get("constant", math.inf)]
    return min(("glm", "gam"), key=lambda name: deviance.get(name, math.inf)), flat


def against_benchmarks(results: Results, models: Iterable[str]) -> list[str]:
    """For each model, whether the tariff beats the better of the GLM and the GAM, and by more than noise."""
    findings = []
    for model in models:
        benchmark, flat = _best_benchmark(results, model)
        if not (gap := _gap(results, model, benchmark)):
            continue
        difference, is_noise = gap
        if is_noise:
            side = "is ahead of" if difference < 0 else "is behind" if difference > 0 else "is level with"
        else:
            side = "beats" if difference < 0 else "loses to"
        finding = f"the tariff {side} the {in_words(benchmark)}, {'within' if is_noise else 'beyond'} noise."
        if flat:
            finding += f" {'It' if 'tariff' in flat else 'The GBM'} does no better than a flat rate."
        findings.append(f"{in_words(model)}: {finding}")
    return findings


def gbm_contributions(results: Results) -> dict[str, str]:
    """By model, in words: how much of the GBM's gain the table keeps, and what the GBM added."""
    rows = results.notes.filter(topic="gbm_contribution")["model", "message"].rows()
    return {in_words(model): message for model, message in rows}


def peril_scores(results: Results) -> pl.DataFrame:
    """A row for each peril: its pure premium's test scores, and how it stands against its benchmarks."""

    def standing_of(model: str, benchmark: str) -> str:
        gap = _gap(results, model, benchmark)
        return "" if gap is None else "within noise" if gap[1] else "better" if gap[0] < 0 else "worse"

    rows = []
    for peril in price.perils_in(results):
        model = ModelId(peril, Measure.PURE_PREMIUM).name
        benchmark, flat = _best_benchmark(results, model)
        standings = {"benchmark": standing_of(model, benchmark), "live": standing_of(model, "live")}
        standings |= {"peril": peril, "flat": "no better" if "tariff" in flat else ""}
        scores = results.scorecard.filter(model=model, candidate="tariff").to_dicts()
        rows += [row | standings for row in scores]
    return pl.DataFrame(rows)


def largest_moves(results: Results) -> tuple[str, pl.DataFrame] | None:
    """A heading, and the price's largest moves from the live tariff, or else from the last run.

    Each table gives its two largest, so that one table cannot crowd out the rest.
    """
    moves = results.drift.filter(pl.col("kind").is_in(["move", "base_rate"]))
    if moves.is_empty():
        return None
    against = "live" if "live" in moves["against"] else "previous"
    moves = moves.filter(against=against)
    model, size = price_among(moves["model"]), pl.col("change").abs()
    moves = moves.filter(size >= LEAST_SHOWN, model=model).sort(size, descending=True, maintain_order=True)
    heading = f"Largest moves in {in_words(model).lower()} from the {EARLIER[against]}"
    return heading, moves.filter(pl.int_range(pl.len()).over("feature") < _MOVES_PER_TABLE)
