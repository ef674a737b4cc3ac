"""The report's sections on how the result was made: overrides, data, checks, lineage and limits."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ratesmith.data.book.periods import Period, grain_of
from ratesmith.publish.price import development_sentence, priced_for, trend_sentence
from ratesmith.publish.report.blocks import MODEL, Chapter, PageTable, table
from ratesmith.publish.wording import SHAP_METHODS, counted, in_words
from ratesmith.study.study import Study

# Rows shown. They are judgements: the strongest proxies, and room for every step or override of a real run.
_MOST_PROXIES, _MOST_RECORDS = 12, 200
_MOST_OPEN_CHECKS = 80  # in a longer log, those that passed are folded
FINDING = MODEL | {"Check": "check:words", "Finding": "message"}


def training_sentence(study: Study) -> str:
    if not study.facts.out_of_time:
        return "The book has no periods, so every figure is not out of time."
    grain, buffer = grain_of(study.config), study.config.validation.ibnr_buffer
    first, last = (Period(grain, end(study.facts.training_periods)).label for end in (min, max))
    held_back = f"the newest {counted(buffer, 'period')} held back" if buffer else "no period held back"
    held_back = held_back.replace("newest 1 ", "newest ")
    return f"Trained on {first if first == last else f'{first} to {last}'}, with {held_back} as immature."


def development_point(study: Study) -> str:
    first, *others = {training_sentence(part) for part in study.parts.values()}
    trained = "Each peril's section gives the periods that it was trained on." if others else first
    return f"{trained} {development_sentence(study.results)}"


def basis(study: Study) -> dict[str, str]:
    """The points that say what the figures mean: risk cost only, the method and the claims' maturity."""
    refit = study.config.tariff.method == "refit"
    made = (
        "The tariff is curves fitted to the claims, and any two-way tables are those that the GBM proposed."
        if refit
        else "The tariff is their mean by level."
    )
    scope, left_out = "Risk only", "Claims cost alone: no expenses, profit or demand."
    if study.config.premium:
        scope, left_out = "No demand model", "Today's customers are all taken to renew."
    return {
        scope: f"{left_out} {trend_sentence(study.results)}",
        "Method": f"SHAP values are from {SHAP_METHODS[study.config.explain.shap]}. {made}",
        "Development point": development_point(study),
    }


def proxies(study: Study) -> Chapter:
    if (rows := study.results.tariff_proxies).is_empty():
        return Chapter("Proxy check", ["Not run: the config names no protected column."])
    about = (
        "How strongly each factor's effect tracks a protected column, from 0 to 1. Protected columns are "
        "never modelled or exported. A low figure is not proof of fairness."
    )
    columns = {"Protected": "protected", "Model": "model:words", "Factor": "feature"}
    columns |= {"Measure": "measure:words", "Strength": "strength:.3f"}
    limit = study.config.review.proxy_threshold
    about += f" Pairs above {limit:g} in the tariff: {int(rows['is_flagged'].sum()) or 'none'}."
    rows = rows.sort("strength", descending=True, nulls_last=True, maintain_order=True)
    listing = table(rows, columns, "Strongest first", flag=pl.col("is_flagged"), most=_MOST_PROXIES)
    return Chapter("Proxy check", [about, listing])


def overrides(study: Study) -> Chapter:
    columns = MODEL | {"Factor": "factor", "Level": "level", "Rule": "rule", "Extracted": "extracted:.3f"}
    columns |= {"Agreed": "agreed:.3f", "Deviance cost": "deviance_cost:+.2g"}
    columns |= {"Reason": "reason", "Author": "author"}
    agreed = table(study.results.overrides, columns, "Overrides", most=_MOST_RECORDS)
    about = (
        "The base rate was rebalanced after these overrides." if agreed else "No relativity was overridden."
    )
    columns = MODEL | {"Adjustment": "adjustment", "Value": "value:.4f", "Note": "message"}
    loadings = table(
        study.results.adjustments, columns, "Loadings and adjustments, all already in the tariff"
    )
    return Chapter("Overrides and loadings", [about, agreed, loadings])


def reconciliation(study: Study) -> Chapter:
    facts = study.facts
    about = f"From the source to the {facts.training_rows:,} rows that the final models were fitted to."
    if study.perils:
        about = "From the source to the prepared book, and then to each peril's part of it."
    if facts.sample_rate < 1:
        about += f" To fit in memory, {facts.sample_rate:.1%} of claim-free rows were sampled and reweighted."
    if facts.large_loss_cap is not None:
        about += f" Claims were capped at {facts.large_loss_cap:,.0f}, and the excess is a loading."
    columns = {
        "Peril": "peril:words",
        "Step": "step",
        "Rows": "n_rows:,",
        "Exposure": "exposure:,.1f",
        "Claims": "claim_count:,.0f",
    }
    columns |= {"Cost": "incurred:,.0f", "Rule": "rule"}
    return Chapter(
        "Data reconciliation", [about, table(study.results.reconciliation, columns, most=_MOST_RECORDS)]
    )


def notes_table(notes: pl.DataFrame) -> PageTable | None:
    return table(notes, MODEL | {"Topic": "topic:words", "Note": "message"}, most=notes.height)


def notes(study: Study) -> Chapter | None:
    listing = notes_table(study.results.notes)
    return Chapter("Notes", ["These ask for no decision.", listing]) if listing else None


def checks(study: Study) -> Chapter:
    failure = pl.when("is_gate").then(pl.lit("FAILED")).otherwise(pl.lit("review"))
    result = pl.when("passed").then(pl.lit("passed")).otherwise(failure)
    log = study.results.validation_log.with_columns(result=result).sort("passed", maintain_order=True)
    columns = {"Result": "result", "Gate": "is_gate", **FINDING}
    about = "A gate that fails stops the run. Any other check asks for judgement."

    def listing(rows: pl.DataFrame) -> PageTable | None:
        return table(rows, columns, flag=~pl.col("passed"), most=rows.height)

    if log.height <= _MOST_OPEN_CHECKS:
        return Chapter("Validation log", [about, listing(log)])
    passed = log.filter("passed")
    folded = Chapter("Passed", [listing(passed)], folded=True, gist=counted(passed.height, "check"))
    return Chapter("Validation log", [about, listing(log.remove("passed"))], [folded])


def lineage_of(study: Study, lineage: Mapping[str, str]) -> Chapter:
    known = {in_words(key): str(value) for key, value in lineage.items()} | {"Seed": str(study.config.seed)}
    rows = pl.DataFrame({"item": list(known), "value": list(known.values())})
    return Chapter("Lineage", [table(rows, {"Item": "item", "Value": "value"})])


def limits(study: Study) -> Chapter:
    level = (
        "The price is right only if the trends hold until then."
        if priced_for(study.results)
        else "Base rates are at the level of the training periods, so future inflation must be added."
    )
    scope = {
        "Risk cost only": "It has no expenses, commission, reinsurance or profit: set premium in the config."
    }
    if study.config.premium:
        scope = {"Premium": "The totals assume that today's book renews as it is. Tax is not included."}
    points = {
        **scope,
        "Claims development": development_point(study),
        "Trend": f"{trend_sentence(study.results)} {level}",
        "Correlated factors": (
            "Factors that move together share an effect, so one table may not stand alone."
        ),
        "Interactions": "A pair with no two-way table is folded into its main effects, at this book's mix.",
        "Gates": (
            "They show that the price pays the total cost, that the SHAP values add up and that the files "
            "hold the tariff. Accuracy is for the scorecard."
        ),
        "Adequacy": "It is checked one factor at a time, and a thin level can be mispriced without a flag.",
        "Intervals": (
            "They count the noise in the claims, level by level. They leave out errors in the "
            "data, and change to come."
        ),
        "Unseen levels": (
            "A category that the tariff does not list is rated as (other), and an empty value as (missing)."
        ),
    }
    return Chapter("Limits", [points])
