"""A run's results as one typed value, and the columns of each table that it is published as."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import InitVar, dataclass, field, fields
from typing import Any

import numpy as np
import polars as pl

from ratesmith.checks import CheckResult, Finding, Note, enforce_log, validation_log
from ratesmith.errors import GateError

PREMIUM_TABLES = ("premium", "indication", "premium_changes", "rate_history")
CAUSES = (
    *("rate_changes", "time_passing", "new_claims", "new_periods", "development", "trend", "mix"),
    *("relativities", "expenses", "judgement"),
)
# The tables that are made afresh whenever a price is finished. An amendment inherits all the others.
TABLES_OF_THE_PRICE = frozenset(
    {"tariff", "added_levels", "extracted_tariff", "loadings", "zones", "overrides", "adjustments", "bridge"}
    | {"perils", "combined_error", "adequacy", "one_ways", "drift", "dislocation", "dislocation_segments"}
    | {"limited_moves", "change_analysis", *PREMIUM_TABLES}
)


def columns(text: str, numbers: str = "", counts: str = "", flags: str = "") -> dict[str, Any]:
    """A table's columns and their types, from their names by kind, with spaces between."""
    kinds = ((text, pl.String), (numbers, pl.Float64), (counts, pl.Int64), (flags, pl.Boolean))
    return {name: dtype for names, dtype in kinds for name in names.split()}


TARIFF_COLUMNS = (
    columns("model factor level", "lower upper")
    | columns("factor_2 level_2", "lower_2 upper_2 relativity")
    | columns("level_group level_group_2", flags="is_base")
)


def _table(row: str, own: dict[str, Any], *, by_peril: bool = False) -> Any:
    """A field of Results, with a row for each `row`. One with no model to name its peril is `by_peril`."""
    schema = own | {"position": pl.Int64}  # a row's place in its table, because Delta keeps no order
    if by_peril:
        schema["peril"] = pl.String
    empty = pl.DataFrame(schema=schema)
    return field(default_factory=lambda: empty, metadata={"row": row, "schema": schema, "empty": empty})


@dataclass(frozen=True, eq=False)
class Results:
    """Rows of the result tables. Each step of a study gives some, and they add up in order.

    Any `findings` become its `validation_log` and `notes`. A frame is given its table's columns and types.
    """

    findings: InitVar[Iterable[Finding]] = ()
    relativities: pl.DataFrame = _table(
        "level, from SHAP",
        columns(
            "model feature level",
            "relativity lower_ci upper_ci shap_lower shap_upper mean_shap shap_std exposure_weight "
            "claim_count std_error",
            "n_obs",
            "is_base is_control",
        ),
    )
    glm_relativities: pl.DataFrame = _table(
        "level, from the benchmark GLM",
        columns(
            "model feature level flag",
            "relativity lower_ci upper_ci shap_relativity",
            "",
            "is_base disagrees",
        ),
    )
    tariff: pl.DataFrame = _table("cell of the price", TARIFF_COLUMNS)
    tariff_intervals: pl.DataFrame = _table(
        "level of the price, with the 95% interval that the claims give it",
        columns("model feature level", "relativity lower_ci upper_ci"),
    )
    tariff_stability: pl.DataFrame = _table(
        "level and window of periods, for the price's tables",
        columns("model feature level window", "relativity std_error", "", "is_unstable"),
    )
    tariff_proxies: pl.DataFrame = _table(
        "protected column and table of the price",
        columns("model protected feature measure", "strength", "", "is_flagged"),
    )
    ebm_tariff: pl.DataFrame = _table("cell of the EBM challenger", TARIFF_COLUMNS)
    extracted_tariff: pl.DataFrame = _table(
        "cell of a model or a loading before any override, which is what an amendment starts from",
        TARIFF_COLUMNS,
    )
    loadings: pl.DataFrame = _table(
        "cell of a loading, in the form of `tariff`, with the loading's name as its `model`", TARIFF_COLUMNS
    )
    adequacy: pl.DataFrame = _table(
        "level, period, and the total: [premium against cost](../adequacy.md)",
        columns(
            "model feature level",
            "exposure claim_count premium cost cost_to_premium lower_ci upper_ci capped_to_premium std_error",
            "",
            "is_training is_flagged",
        ),
    )
    triangles: pl.DataFrame = _table(
        "cell of a cumulative triangle of counts (`frequency`) or costs (`pure_premium`), and the total",
        columns("model origin source", "cumulative link ultimate std_error", "age"),
    )
    development: pl.DataFrame = _table(
        "period: the factor that takes its counts or costs [to ultimate](../projection.md#development)",
        columns(
            "model period source loss_date valued_at",
            "exposure reported factor ultimate std_error",
            "age",
            "is_training",
        ),
    )
    trend: pl.DataFrame = _table(
        "period, and `(to)` for the date that is priced for: its level, and the "
        "[trend](../projection.md#trend)",
        columns(
            "model period source loss_date",
            "level lower_ci upper_ci line index shock rate rate_lower rate_upper",
            "",
            "is_used",
        ),
    )
    cost_range: pl.DataFrame = _table(
        "price: the [95% range](../projection.md#the-range) of its expected cost at the date that is priced "
        "for, as multiples of it, with the standard deviations of the log that make that up",
        columns("model", "lower upper gap development trend future scatter"),
    )
    back_test: pl.DataFrame = _table(
        "earlier valuation: the forecast for the next year, with its range, and what that year has come to",
        columns("model valued_at period", "forecast lower upper actual"),
    )
    bridge: pl.DataFrame = _table(
        "step from the reported cost of a unit of exposure to the base rate",
        columns("model step message", "multiplier value", "", "is_total"),
    )
    factor_gains: pl.DataFrame = _table(
        "factor: what it adds on the test fold, and the shape of its final curve",
        columns("model feature shape", "gain lower_ci upper_ci"),
    )
    fixed: pl.DataFrame = _table(
        "level that the config fixes", columns("model feature level", "exposure fixed indicated")
    )
    layers: pl.DataFrame = _table(
        "[excess or limit](../layers.md): its relativity from the fitted sizes alone, and from the policies "
        "that could observe it",
        columns("model feature level", "amount exposure fitted observed extrapolation"),
    )
    places: pl.DataFrame = _table(
        "level that has a `location`", columns("factor level", "latitude longitude exposure"), by_peril=True
    )
    ranges: pl.DataFrame = _table(
        "rated factor: its ends in the training rows if it is a number, and whether any was empty",
        columns("factor", "lowest highest", "", "has_empty"),
        by_peril=True,
    )
    validation_log: pl.DataFrame = _table(
        "check",
        columns("model check message", "value threshold", "", "passed is_gate") | columns("severity stage"),
    )
    notes: pl.DataFrame = _table(
        "statement about the run that asks for no decision", columns("model topic message stage", "value")
    )
    scorecard: pl.DataFrame = _table(
        "candidate, on the test fold",
        columns("model candidate fold note", "deviance gini auc actual_to_expected gain_kept"),
    )
    comparisons: pl.DataFrame = _table(
        "pair of candidates and metric",
        columns("model candidate against metric", "difference lower_ci upper_ci"),
    )
    lift: pl.DataFrame = _table(
        "bin of equal exposure", columns("model candidate", "weight actual expected", "bin")
    )
    double_lift: pl.DataFrame = _table(
        "bin of the ratio of two candidates",
        columns("model candidate against", "weight actual expected expected_against", "bin"),
    )
    lorenz: pl.DataFrame = _table(
        "point of a Lorenz curve", columns("model candidate", "weight_share actual_share")
    )
    one_ways: pl.DataFrame = _table(
        "level and candidate",
        columns(
            "model sample candidate feature level",
            "exposure claim_count actual expected actual_to_expected lower_ci upper_ci credibility",
            "n_obs",
            "is_thin",
        ),
    )
    curves: pl.DataFrame = _table(
        "point of a numeric factor's curve", columns("model feature method", "x relativity lower_ci upper_ci")
    )
    importance: pl.DataFrame = _table("factor", columns("model feature", "catboost_importance mean_abs_shap"))
    interactions: pl.DataFrame = _table(
        "pair of factors",
        columns("model feature feature_2", "strength share held_out_gain", "", "is_material is_admitted"),
    )
    overrides: pl.DataFrame = _table(
        "overridden level", columns("model factor level rule reason author", "extracted agreed deviance_cost")
    )
    zones: pl.DataFrame = _table(
        "value of a zoned factor. One that an override has split from its zone is a zone of its own",
        columns("factor level zone"),
        by_peril=True,
    )
    perils: pl.DataFrame = _table(
        "[peril](../perils.md), over its training rows",
        columns("peril", "exposure claim_count premium cost share base_rate"),
    )
    combined_error: pl.DataFrame = _table(
        "percentile of exposure: the single table's price over the sum of the perils, less 1",
        columns("", "percentile error"),
    )
    added_levels: pl.DataFrame = _table(
        "level of `tariff` that [only the engine knows](../exports.md#levels-that-the-data-lacks)",
        columns("factor level rated_like"),
    )
    adjustments: pl.DataFrame = _table(
        "loading, or control absorbed in the base rate", columns("model adjustment message", "value")
    )
    folds: pl.DataFrame = _table(
        "fold", columns("fold role train_periods test_periods", "", "train_rows test_rows"), by_peril=True
    )
    trials: pl.DataFrame = _table(
        "tuning trial",
        columns("model fold state", "learning_rate l2_leaf_reg deviance", "trial depth trees", "is_best"),
    )
    reconciliation: pl.DataFrame = _table(
        "step from source to model",
        columns("step rule", "exposure claim_count incurred", "n_rows"),
        by_peril=True,
    )
    drift: pl.DataFrame = _table(
        "comparison with an earlier run",
        columns(
            "model against feature level kind",
            "before after change threshold",
            "",
            "is_flagged exceeds_noise",
        ),
    )
    dislocation: pl.DataFrame = _table(
        "band of price change from the live tariff",
        columns("model band", "lower upper exposure exposure_share", "n_obs"),
    )
    dislocation_segments: pl.DataFrame = _table(
        "level, under the live and the new tariff",
        columns("model feature level", "exposure before after change", "n_obs"),
    )
    premium: pl.DataFrame = _table(
        "[premium](../premium.md): the constants of its formula, and a year's totals on today's book",
        columns(
            "book current_rates rates_file",
            "multiplier fee minimum cap collar ceiling policy_fee policy_minimum level exposure charged "
            "current indicated premium new_business cost claims_handling reinsurance fixed_expense "
            "variable_expense profit minimum_amount cap_amount collar_amount ceiling_amount largest_rise "
            "largest_fall baseline",
            "n_policies n_affected n_at_minimum n_at_cap n_at_collar n_at_ceiling n_above_new_business",
            "is_held",
        ),
    )
    indication: pl.DataFrame = _table(
        "level, peril and the total: the [indicated and selected changes](../premium.md#the-indication), "
        "and averages on today's book",
        columns(
            "model feature level",
            "exposure cost charged current indicated premium limits indicated_change lower upper claim_count "
            "loss_ratio by_loss_ratio credibility credible_change selected_change selected_loss_ratio change "
            "new_business",
        ),
    )
    premium_changes: pl.DataFrame = _table(
        "band of `change` from what today's policies pay, or number of `renewals` to reach the full rate",
        columns("kind band", "lower upper exposure exposure_share", "n_obs"),
    )
    rate_history: pl.DataFrame = _table(
        "[change in the rates](../months.md#a-selection-applies-once) that this version makes, or that those "
        "which were live before it made",
        columns("day basis", "change indicated_change", "", "is_dated"),
    )
    limited_moves: pl.DataFrame = _table(
        "level under a `max_move`: how far it has moved in [its year](../months.md#overrides)",
        columns("model factor level since", "lower upper moved"),
    )
    change_analysis: pl.DataFrame = _table(
        "level, and the total: what [each cause](../months.md#why-it-changed) multiplies the live version's "
        "indication by",
        columns("model feature level", f"exposure before {' '.join(CAUSES)} after"),
    )

    def __post_init__(self, findings: Iterable[Finding]) -> None:
        found = list(findings)
        if checks := [each for each in found if isinstance(each, CheckResult)]:
            object.__setattr__(self, "validation_log", validation_log(checks))
        if notes := [vars(each) for each in found if isinstance(each, Note)]:
            object.__setattr__(self, "notes", pl.DataFrame(notes, infer_schema_length=None))
        for name, rows in self.by_name().items():
            if not _is_typed(name, rows):
                object.__setattr__(self, name, result_table(name, [rows]))

    @classmethod
    def of(cls, tables: Mapping[str, Any]) -> Results:
        """Results from stored tables, by name. Any that is absent is empty."""
        return cls(**tables)

    def by_name(self) -> dict[str, pl.DataFrame]:
        """Every table under the name that it is published by, empty where it does not apply."""
        return {name: getattr(self, name) for name in SCHEMAS}

    def filled(self) -> dict[str, pl.DataFrame]:
        """The tables that have rows, by name."""
        return {name: rows for name, rows in self.by_name().items() if rows.height}

    def __add__(self, other: Results) -> Results:
        both = copy(self)  # its tables are typed already, and a study adds hundreds of times
        for name, rows in other.filled().items():
            object.__setattr__(both, name, _numbered(getattr(self, name).vstack(rows)))
        return both

    def gated(self) -> Results:
        """These results, if no gate among them failed. Otherwise GateError, with the log of every check."""
        enforce_log(self.validation_log)
        return self


SCHEMAS: dict[str, dict[str, Any]] = {table.name: table.metadata["schema"] for table in fields(Results)}
_EMPTY: dict[str, pl.DataFrame] = {table.name: table.metadata["empty"] for table in fields(Results)}


def _is_typed(name: str, rows: pl.DataFrame) -> bool:
    empty = _EMPTY[name]
    return rows is empty or (rows.columns == empty.columns and rows.dtypes == empty.dtypes)


def _numbered(rows: pl.DataFrame) -> pl.DataFrame:
    position = pl.Series("position", np.arange(rows.height, dtype=np.int64))
    return rows.rechunk().replace_column(rows.get_column_index("position"), position)


def result_table(name: str, parts: Iterable[pl.DataFrame] = ()) -> pl.DataFrame:
    """Stack `parts` under the columns of the table `name`, and number the rows."""
    schema, typed = _EMPTY[name].schema, []
    for part in (part for part in parts if part.height):
        blank = {column: None for column in ("position", "peril") if column not in part.columns}
        typed.append(part.lazy().with_columns(**blank).select(list(schema)).cast(schema).collect())
    return _numbered(pl.concat(typed)) if typed else pl.DataFrame(schema=schema)


def amended_log(log: pl.DataFrame, checks: pl.DataFrame) -> pl.DataFrame:
    """`log` with the rows of `checks` added. They replace any earlier rows for the same checks."""
    earlier = log.join(checks, on=["model", "check"], how="anti", nulls_equal=True, maintain_order="left")
    return result_table("validation_log", [earlier, checks])


@contextmanager
def following(log: pl.DataFrame) -> Iterator[None]:
    """If a gate fails in this block, put the earlier checks in `log` before its own in the error's log."""
    try:
        yield
    except GateError as error:
        raise GateError(str(error), log if error.log is None else amended_log(log, error.log)) from None
