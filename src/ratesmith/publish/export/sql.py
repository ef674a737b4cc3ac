"""A query that rates a table, generated from the tariff, for Spark SQL and for DuckDB."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import product

from ratesmith.config import Config
from ratesmith.config.data import sources
from ratesmith.config.section import RESPELLED, WHOLE_CODE, fold_name
from ratesmith.data.book.levels import MISSING, OTHER, Bands, Categories, Levels, folded
from ratesmith.data.book.peril_views import COVERED, NOT_COVERED
from ratesmith.data.book.rows import CHARGED, SIZE
from ratesmith.data.prepare.reconcile import filters
from ratesmith.data.prepare.values import MIDNIGHT, NO, NO_VALUE, YES
from ratesmith.model_id import REFER, Measure
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.referral import BETWEEN_REASONS, EMPTY, LEFT_OUT, NEW_VALUE, OUT_OF_RANGE, Scope, reason
from ratesmith.price.table import FactorTable
from ratesmith.publish.export.dialects import DIALECTS, Dialect
from ratesmith.publish.export.premium import in_sql

SOURCE, UNLISTED = "policies", "unlisted_levels"
_SPACE = r"[\t-\r\x85\p{Z}]"  # what Python trims; \s differs from one database to the next
_PER_LINE = 10  # levels on one line of the query; a judgement of what is easy to read


def _number(value: float) -> str:
    """A number as a SQL literal. It has an exponent, so that SQL reads a double and not a decimal."""
    text = repr(float(value)).upper()
    return text if "E" in text else f"{text}E0"


def _comment(text: str) -> str:
    """A user's text, quoted and on one line, so that it cannot end the SQL comment that holds it."""
    return json.dumps(text).replace("${", "$ {")


def source_column(factor: str, config: Config) -> str:
    """The name of the column that the query reads for a factor.

    A factor that is derived from a column of the same name is read from `<factor>_derived`. Otherwise the
    query would rate the raw column unnoticed.
    """
    inputs = map(fold_name, sources(factor, config.derived)) if factor in config.derived else ()
    return f"{factor}_derived" if fold_name(factor) in inputs else factor


def _typed(axis: Levels, config: Config, sql: Dialect) -> str:
    """SQL that reads a factor's column as Python would: as a double, or as text spelled like a level."""
    text = f"CAST({sql.name(source_column(config.covers.get(axis.factor, axis.factor), config))} AS STRING)"
    if axis.factor in config.covers:
        word = f"LOWER(TRIM(COALESCE({text}, '')))"
        (yes, no) = (", ".join(map(sql.text, w)) for w in (YES, NO + NO_VALUE))
        return (
            f"CASE WHEN {word} IN ({no}) THEN '{NOT_COVERED}' WHEN {word} IN ({yes}) THEN '{COVERED}'\n"
            f"      WHEN CAST({text} AS DOUBLE) > 0 THEN '{COVERED}' ELSE '{NOT_COVERED}' END"
        )
    if isinstance(axis, Bands):
        # Cast through text: cast directly, a 32-bit 0.7 would fall just below a band edge of 0.7.
        return f"CAST({text} AS DOUBLE)"
    return _spelled(text, axis.members, sql)


def _spelled(text: str, levels: Iterable[str], sql: Dialect) -> str:
    """SQL for the expression `text`, spelled as a level is."""
    cased = {spelling for level in levels for spelling in (level, level.lower(), level.upper())}
    # The NULs go first, as DuckDB stops composing at one.
    text = sql.composed(f"REPLACE(REPLACE({text}, CHR(160), ' '), CHR(0), ' ')", cased)
    for pattern in (f"(?s)^{_SPACE}*(.*?){_SPACE}*$", WHOLE_CODE, MIDNIGHT):
        text = f"REGEXP_REPLACE({text}, {sql.text(pattern)}, {sql.text(sql.group)})"
    return text


def _folded(value: str, sql: Dialect) -> str:
    """SQL for `levels.folded`."""
    return f"LOWER(REGEXP_REPLACE({value}, {sql.text(_SPACE)}, ''{sql.everywhere}))"


def _folds(axis: Levels) -> bool:
    """Whether its levels can be told apart by their folded forms. An old tariff may list West and WEST."""
    return isinstance(axis, Categories) and len(axis.spellings.keys() - {OTHER, MISSING}) == len(axis.members)


def _among(value: str, listed: Iterable[str], sql: Dialect) -> str:
    texts = [sql.text(each) for each in listed]
    lines = (", ".join(texts[at : at + _PER_LINE]) for at in range(0, len(texts), _PER_LINE))
    return f"{value} IN (" + ",\n        ".join(lines) + ")"


def _level(axis: Levels, value: str, config: Config, sql: Dialect) -> str:
    """SQL for the label of the level that holds the column `value`: folded, if the label is a value."""
    factor, tests = config.factors.get(axis.factor), {}
    if factor and factor.unknown:
        spelled = (sql.text(each) if isinstance(each, str) else _number(each) for each in factor.placeholders)
        tests[f"{value} IN ({', '.join(spelled)})"] = sql.text(MISSING)
    if isinstance(axis, Bands):
        tests |= {f"{value} IS NULL OR ISNAN({value})": sql.text(MISSING)}
        tests |= {f"{value} < {_number(edge)}": sql.text(axis.labels[i]) for i, edge in enumerate(axis.edges)}
        otherwise = axis.labels[axis.missing - 1]
    else:
        tests |= {f"{value} IS NULL OR {value} IN ('', 'NaN', '{MISSING}')": sql.text(MISSING)}
        for spelling, level in RESPELLED.items():
            if level in axis.members and (axis.grouped or not _folds(axis) or folded(spelling) != level):
                tests[f"{value} = {sql.text(spelling)}"] = sql.text(axis.groups[axis.members[level]])
        matched, members = (f"{value}_folded", axis.spellings) if _folds(axis) else (value, axis.members)
        listed: dict[str, list[str]] = {}
        for member, position in members.items():
            listed.setdefault(sql.text(axis.groups[position]) if axis.grouped else matched, []).append(member)
        tests |= {_among(matched, each, sql): label for label, each in listed.items()}
        otherwise = OTHER
    cases = "".join(f"\n      WHEN {test} THEN {label}" for test, label in tests.items())
    return f"CASE{cases}\n      ELSE {sql.text(otherwise)}\n    END"


def _values(name: str, by_model: dict[str, FactorTable], sql: Dialect) -> str:
    """SQL that defines the table `name`: a row for each cell, and a column for each model's relativity."""
    axes = next(iter(by_model.values())).axes
    labels = product(*([sql.text(label) for label in axis.labels] for axis in axes))
    cells = zip(labels, *(map(_number, table.relativities.flat) for table in by_model.values()), strict=True)
    rows = ",\n".join(f"  ({', '.join([*levels, *relativities])})" for levels, *relativities in cells)
    columns = ", ".join([*(f"level_{side + 1}" for side in range(len(axes))), *by_model])
    return (
        f"-- {_comment(' x '.join(axis.factor for axis in axes))}\n{name} ({columns}) AS (VALUES\n{rows}\n)"
    )


def _heading(plan: RatingPlan, config: Config, sql: Dialect) -> str:
    tariff = plan.price
    lines = [
        f"The {_comment(config.name)} tariff, in {sql.title}. Written by ratesmith.",
        f"It rates a table or view named {SOURCE}, and adds {', '.join([*tariff.models, *plan.premiums])},",
        f"{REFER}, which says why a row has no price, and {UNLISTED}, the number of its factors that are "
        f"{OTHER}.",
        f"A column of {SOURCE} that has one of those names is {sql.clashes}. It reads:",
    ]
    kinds = {
        name: "a number" if config.is_numeric(name) else "text, or a whole-number code"
        for name in config.rated_factors
        if name in tariff.levels
    }
    kinds |= {
        column: f"yes or a number above 0, where {cover} is yes"
        for cover, column in config.covers.items()
        if cover in tariff.levels
    }
    if plan.renews and config.renews_from:
        kinds[config.renews_from] = "what the policy pays now, or NULL for new business"
    if plan.formula and config.sizes_from:
        kinds[config.sizes_from] = "the policy's exposure for a year"
    for _, name, _, _ in filters(config.data):
        kinds.setdefault(name, "if it is there, to refer what training left out")
    for name, kind in kinds.items():
        if rule := config.derived.get(name):
            steps = rule.model_dump_json(by_alias=True, exclude_defaults=True).replace('"', "")
            kind += f", which the view must derive: {_comment(steps)}"
        lines.append(f"  {_comment(source_column(name, config))}: {kind}")
    return "".join(f"-- {line}\n" for line in lines)


def _referrals(
    scope: Scope, values: Mapping[str, str], levels: Mapping[str, str]
) -> Iterator[tuple[str, str]]:
    """Each reason of `Known.unknowns`, and its test. `values` and `levels` name each factor's columns."""
    for known in scope.factors:
        value, level, tests = values[known.factor], levels[known.factor], {}
        if known.is_closed:
            tests[NEW_VALUE] = f"{level} = '{OTHER}'"
        if not known.may_be_empty:
            tests[EMPTY] = f"{level} = '{MISSING}'"
        if known.lowest is not None and known.highest is not None:
            ends = f"{_number(known.lowest)} AND {_number(known.highest)}"
            tests[OUT_OF_RANGE] = f"{level} <> '{MISSING}' AND {value} NOT BETWEEN {ends}"
        covered = " OR ".join(f"{values[cover]} <> '{NOT_COVERED}'" for cover in known.covers)
        for kind, test in tests.items():
            yield reason(kind, known.factor), f"{test} AND ({covered})" if covered else test


def _left_out(config: Config, columns: Mapping[str, str], sql: Dialect) -> dict[str, str]:
    """The same for the filters, whose columns are read as `columns`."""
    tests: dict[str, list[str]] = {}
    for _, name, values, drops in filters(config.data):
        listed = [value for value in values if value is not None]
        text = _spelled(f"CAST({columns[name]} AS STRING)", listed, sql)
        is_listed = _among(_folded(text, sql), ["", *map(folded, listed)], sql)
        test = f"{text} NOT IN ('', 'NaN', '{MISSING}') AND {'' if drops else 'NOT '}{is_listed}"
        tests.setdefault(reason(LEFT_OUT, name), []).append(f"({test})")
    return {said: " OR ".join(each) for said, each in tests.items()}


def _prices(plan: RatingPlan, tables: Mapping[str, Collection[str]]) -> dict[str, str]:
    """SQL for each model's rate, and each premium. `tables` gives the models that each table has."""
    tariff, prices = plan.price, {}
    for model, rating in tariff.ratings.items():
        terms = [f"{name}.{model}" for name, models in tables.items() if model in models]
        prices[model] = " * ".join([_number(rating.base_rate), *terms])
    if tariff.perils:
        prices[Measure.PURE_PREMIUM] = "\n    + ".join(prices[model] for model in tariff.summed)
    if plan.formula:
        prices |= in_sql(plan.formula, prices[Measure.PURE_PREMIUM], CHARGED, SIZE, _number)
    return prices


def rating_query(
    tariff: Price, config: Config, dialect: str, formula: Formula | None = None, scope: Scope | None = None
) -> str:
    """One SELECT that finds each row's levels, joins each table on them, and multiplies."""
    sql, plan = DIALECTS[dialect], RatingPlan(tariff, formula)
    values = {factor: f"_value_{n}" for n, factor in enumerate(tariff.levels, 1)}
    levels: dict[str, str] = {}  # from a level's SQL to the name of the column that holds it
    tables: dict[tuple[str, ...], dict[str, FactorTable]] = {}  # models that share levels share a table
    for model, rating in tariff.ratings.items():
        for table in rating.tables:
            found = [_level(axis, values[axis.factor], config, sql) for axis in table.axes]
            key = tuple(levels.setdefault(level, f"_level_{len(levels) + 1}") for level in found)
            if model in tables.setdefault(key, {}):
                raise ValueError(f"{model} has two tables of {table.factors}")
            tables[key][model] = table
    names = {key: f"table_{n}" for n, key in enumerate(tables, 1)}
    one_ways = {
        table.factors[0]: key[0] for key, by in tables.items() if len(key) == 1 for table in by.values()
    }

    # Each step adds some working columns to the row, by their names.
    typed = {values[factor]: _typed(axis, config, sql) for factor, axis in tariff.levels.items()}
    amounts = {CHARGED: plan.renews and config.renews_from, SIZE: formula and config.sizes_from}
    amounts = {column: source_column(name, config) for column, name in amounts.items() if name}
    typed |= {column: f"CAST({sql.name(str(name))} AS DOUBLE)" for column, name in amounts.items()}
    folds = {
        f"{values[n]}_folded": _folded(values[n], sql)
        for n, a in tariff.levels.items()
        if isinstance(a, Categories)
    }
    filtered = {name: f"_filter_{n}" for n, name in enumerate(config.data.keep | config.data.drop, 1)}
    tests = (
        dict(_referrals(scope, values, one_ways)) | _left_out(config, filtered, sql)
        if scope and scope.refers
        else {}
    )
    reasons = "".join(f",\n      CASE WHEN {test} THEN {sql.text(said)} END" for said, test in tests.items())
    refer = f"NULLIF(CONCAT_WS({sql.text(BETWEEN_REASONS)}, CAST(NULL AS STRING){reasons}), '')"

    def step(name: str, source: str, columns: Mapping[str, str]) -> str:
        added = "".join(f",\n    {expression} AS {column}" for column, expression in columns.items())
        return f"{name} AS (\n  SELECT *{added}\n  FROM {source}\n)"

    prices = _prices(plan, {names[key]: by_model for key, by_model in tables.items()})
    read = [
        *(source_column(config.covers.get(n, n), config) for n in tariff.levels),
        *map(str, amounts.values()),
    ]
    optional = {source_column(name, config): column for name, column in filtered.items()}
    steps = [
        *(_values(names[key], by_model, sql) for key, by_model in tables.items()),
        step("typed", SOURCE, typed),
        f"cleared AS (\n  {sql.cleared('typed', [*prices, REFER, UNLISTED], read, optional)}\n)",
        step("folded", "cleared", folds),
        step("located", "folded", {column: level for level, column in levels.items()}),
        step("judged", "located", {"_refer": refer}),
    ]
    hidden = [*typed, *filtered.values(), *folds, *levels.values(), "_refer"]
    columns = [f"judged.* {sql.without} ({', '.join(hidden)})"]
    columns += [f"CASE WHEN _refer IS NULL THEN {price} END AS {model}" for model, price in prices.items()]
    unlisted = " + ".join(f"CAST({level} = '{OTHER}' AS INT)" for level in one_ways.values())
    columns += [f"_refer AS {REFER}", f"{unlisted} AS {UNLISTED}"]
    joins = []
    for key, name in names.items():
        axes, matches = next(iter(tables[key].values())).axes, []
        for n, (axis, level) in enumerate(zip(axes, key, strict=True), 1):
            by_value = isinstance(axis, Categories) and not axis.grouped and _folds(axis)
            matches.append(
                f"{_folded(f'{name}.level_{n}', sql) if by_value else f'{name}.level_{n}'} = {level}"
            )
        joins.append(f"LEFT JOIN {name} ON {' AND '.join(matches)}")
    parts = ["WITH", ",\n".join(steps), "SELECT\n  " + ",\n  ".join(columns), "FROM judged", *joins]
    return _heading(plan, config, sql) + "\n".join(parts) + "\n"
