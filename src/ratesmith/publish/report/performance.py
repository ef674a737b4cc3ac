"""The report's sections on how well the tariff predicts, and on what it changes."""

from __future__ import annotations

import polars as pl

from ratesmith.model_id import Measure, price_among
from ratesmith.publish import charts as draw
from ratesmith.publish import verdict
from ratesmith.publish.charts.rows import held_out_fold
from ratesmith.publish.report.blocks import EXPOSURE, LEVEL, MODEL, Block, Chapter, charts, interval, table
from ratesmith.publish.report.factors import risk_models
from ratesmith.publish.wording import in_words
from ratesmith.study.study import Study

# Rows shown in each table. They are judgements of what a committee will read.
_MOST_DISAGREEMENTS, _MOST_FLAGS, _MOST_SEGMENTS = 20, 25, 8

_MOVE = {"Before": "before:amount", "After": "after:amount", "Change": "change:+.1%"}
BEYOND_NOISE = (
    pl.col("exceeds_noise").replace_strict({True: "yes", False: "no"}, default=None).fill_null("not tested")
)


def against_glm(study: Study) -> Chapter:
    rows = study.results.glm_relativities
    apart = rows.filter("disagrees").sort(
        (pl.col("shap_relativity") / pl.col("relativity")).log().abs(), descending=True
    )
    about = (
        "Two methods, fitted to the same claims on the same levels. SHAP relativities are shrunk "
        "towards 1 where data "
        "is thin, and share credit between correlated factors. Material disagreements: "
        f"{apart.height or 'none'}."
    )
    columns = MODEL | LEVEL | {"SHAP": "shap_relativity:.3f", "GLM": "relativity:.3f"}
    columns |= {"GLM 95% interval": "ci", "Note": "flag:words"}
    caption = "Where they disagree, widest first"
    listed = table(apart.with_columns(ci=interval()), columns, caption, most=_MOST_DISAGREEMENTS)
    drawn = charts(draw.shap_against_glm_chart, study, risk_models(study))
    return Chapter("SHAP against GLM", [about, drawn, listed])


def accuracy(study: Study) -> Chapter:
    about = (
        f"{held_out_fold(study)}: tuning, banding and the choice of pairs never saw these rows. "
        "The GLM has a free value for each level; the GAM has smoothing splines and credibility. "
        "Lower deviance and higher Gini are better; deviance leaves out the overall level. "
        "A/E is actual over expected. Gain kept is the share of the GBM's improvement on a constant rate."
    )
    held_out = verdict.held_out_scores(study.results)
    notes = "; ".join(verdict.score_notes(held_out))
    caption = f"Scorecard ({notes})" if notes else "Scorecard"
    scores = table(held_out, verdict.SCORE_COLUMNS | {"AUC": "auc:.3f"}, caption, grouped=True)
    clear = (pl.col("lower_ci") > 0) | (pl.col("upper_ci") < 0)
    better = (pl.col("difference") < 0) == (pl.col("metric") == "deviance")
    side = pl.when(better).then(pl.lit("better")).otherwise(pl.lit("worse"))
    compared = study.results.comparisons.filter(pl.col("difference") != 0, candidate="tariff").with_columns(
        ci=interval("+.5f"), finding=pl.when(clear).then(side).otherwise(pl.lit("within noise"))
    )
    columns = MODEL | {"Against": "against:words", "Metric": "metric:words", "Difference": "difference:+.5f"}
    columns |= {"95% interval": "ci", "The tariff is": "finding"}
    # To lose to a live tariff that was trained on this fold is no fault, and its check then passes.
    unfair = study.results.validation_log.filter("passed", check="tariff_against_live")["model"].to_list()
    excused = (pl.col("against") == "live") & pl.col("model").is_in(unfair)
    is_worse = clear & ~better & ~excused
    differences = table(
        compared, columns, "The tariff, less each other candidate", flag=is_worse, grouped=True
    )
    grids = [
        charts(draw.calibration_chart, study, [model])
        + charts(draw.lift_chart, study, [model])
        + charts(draw.double_lift_chart, study, [model], ["tariff"], ["glm", "live", "incumbent"])
        + charts(draw.lorenz_chart, study, [model])
        for model in study.tariff.ratings
    ]
    return Chapter("Accuracy", [about, scores, differences, *grids])


def importance(study: Study) -> Chapter:
    about = (
        "How much each factor moves the GBM's predictions. It says nothing of cause, and "
        "correlated factors share it."
    )
    return Chapter("Importance", [about, charts(draw.importance_chart, study, risk_models(study))])


def change(study: Study) -> Chapter:
    drift, limits = study.results.drift, study.config.drift
    if drift.is_empty() and study.live is None:
        return Chapter("Drift and dislocation", ["There is no live tariff or earlier run to compare with."])
    flagged = drift.filter("is_flagged").sort(
        pl.col("change").abs(), descending=True, nulls_last=True, maintain_order=True
    )
    about = (
        f"A relativity or a premium is flagged if it moved more than {limits.from_previous:.0%} since the "
        f"last run, or {limits.from_live:.0%} from the live tariff; so are new and vanished levels, and "
        "shifts in the mix. "
        f"Flagged: {flagged.height or 'none'}. Drift "
        f"{'blocks' if limits.action == 'block' else 'does not block'} the export."
    )
    columns = {"From": "against:words", "Kind": "kind:words"} | MODEL | LEVEL | _MOVE
    columns |= {"Beyond noise": "noise"}
    flagged = flagged.with_columns(noise=BEYOND_NOISE)
    flags = table(flagged, columns, "Flagged, largest first", flag=pl.col("exceeds_noise"), most=_MOST_FLAGS)
    price = price_among(study.tariff.models)
    models = dict.fromkeys([Measure.FREQUENCY.value, price, *study.tariff.summed])
    blocks: list[Block] = [about, flags, charts(draw.dislocation_chart, study, models)]
    segments = study.results.dislocation_segments.filter(model=price).sort("change", maintain_order=True)
    rises, falls = segments.filter(pl.col("change") > 0).reverse(), segments.filter(pl.col("change") < 0)
    for way, rows in (("rises", rises), ("falls", falls)):
        caption = f"Segments whose {in_words(price).lower()} {way} most"
        blocks.append(table(rows.head(_MOST_SEGMENTS), LEVEL | EXPOSURE | _MOVE, caption))
    return Chapter("Drift and dislocation", blocks)


def folds_and_tuning(study: Study) -> Chapter:
    about = (
        "Each fold trains on earlier periods and is scored on a later one."
        if study.facts.out_of_time
        else "With no period column, folds are splits by policy, and every figure is not out of time."
    )
    folds = {
        "Peril": "peril:words",
        "Fold": "fold",
        "Role": "role:words",
        "Trained on": "train_periods",
        "Scored on": "test_periods",
    }
    folds |= {"Training rows": "train_rows:,", "Scored rows": "test_rows:,"}
    settings = {
        "Depth": "depth:.0f",
        "Learning rate": "learning_rate:.3g",
        "L2": "l2_leaf_reg:.3g",
        "Trees": "trees:,.0f",
    }
    names = [source.partition(":")[0] for source in settings.values()]
    chosen = pl.DataFrame(
        [{"model": model} | {n: p.get(n) for n in names} for model, p in study.facts.parameters.items()]
    )
    trials = study.config.tuning.trials
    how = f"chosen in {trials} trials" if trials else "fixed, with early stopping"
    tables = [
        table(study.results.folds, folds, "Folds"),
        table(chosen, MODEL | settings, f"CatBoost's settings, {how}"),
    ]
    drawn = charts(draw.tuning_chart, study, risk_models(study)) if trials > 1 else []
    return Chapter("Folds and tuning", [about, *tables, drawn])
