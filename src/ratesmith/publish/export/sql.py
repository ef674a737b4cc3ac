"""A query that rates a table, generated from the tariff, for Spark SQL and for DuckDB."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from functools import cache, partial
from itertools import permutations, product
from unicodedata import combining, is_normalized, normalize

from ratesmith.config import Config
from ratesmith.config.data import sources
from ratesmith.config.section import RESPELLED, WHOLE_CODE, fold_name
from ratesmith.data.book.levels import MISSING, OTHER, Bands, Levels
from ratesmith.data.book.peril_views import COVERED, NOT_COVERED
from ratesmith.data.prepare.values import MIDNIGHT, NO, NO_VALUE, YES
from ratesmith.model_id import Measure
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable
from ratesmith.publish.export.premium import in_sql

_composed, _decomposed = partial(normalize, "NFC"), partial(normalize, "NFD")
_LAST_DECOMPOSABLE = 0x2FA1D
_MOST_PARTS = 4  # a letter and three marks: no language stacks more, and their orders soon multiply

SOURCE = "policies"
_SPACE = r"[\t-\r\x85\p{Z}]"  # what Python trims; \s differs from one database to the next
_PER_LINE = 10  # levels on one line of the query; a judgement of what is easy to read


@cache
def _duplicates() -> list[str]:
    """The characters that composed text never holds, such as the angstrom sign, which becomes a letter."""
    return [char for char in map(chr, range(_LAST_DECOMPOSABLE + 1)) if not is_normalized("NFC", char)]


def _letters(level: str) -> list[str]:
    """Each character, with any marks that follow it."""
    kinds = "".join("m" if combining(char) else "c" for char in level)
    return [level[found.start() : found.end()] for found in re.finditer(".m*", kinds)]


def _spellings(letter: str) -> set[str]:
    """The other ways to write a letter: its marks apart or partly joined to it, and in any order."""
    parts = _decomposed(letter)
    orders = map("".join, permutations(parts)) if len(parts) <= _MOST_PARTS else [parts]
    found = {_composed(order[:n]) + order[n:] for order in orders for n in range(len(order))}
    return {spelling for spelling in found if _composed(spelling) == letter} - {letter}


def compositions(levels: Iterable[str]) -> list[tuple[str, str]]:
    """Replacements that, made in order, turn any spelling of one of `levels` into that level.

    >>> compositions(["Île"]) == [("I\\u0302", "Î")]
    True
    """
    letters = {letter for level in levels for letter in (level if level.isascii() else _letters(level))}
    alphabet = set(_decomposed("".join(letters)))
    pairs = [(char, _decomposed(char)) for char in _duplicates() if alphabet.issuperset(_decomposed(char))]
    # A letter with two marks goes first, or the rule for one of its marks would take it apart.
    for letter in sorted(letters, key=lambda letter: (-len(_decomposed(letter)), letter)):
        pairs += [(spelling, letter) for spelling in sorted(_spellings(letter))]
    return pairs


class Spark:
    """How Spark SQL spells what differs between the dialects."""

    title = "Spark SQL"
    without = "EXCEPT"  # the keyword that leaves columns out of *
    group = "$1"  # how a replacement refers to a pattern's first group

    def name(self, name: str) -> str:
        return f"`{name.replace('`', '``')}`"

    def text(self, text: str) -> str:
        quoted = text.replace("\\", "\\\\").replace("'", "\\'")
        # Spark fills in ${...} before it parses, even inside quotes, so no brace is written as itself.
        return "'" + re.sub(r"[{\x00-\x1f]", lambda found: f"\\u{ord(found[0]):04x}", quoted) + "'"

    def composed(self, text: str, levels: Iterable[str]) -> str:
        """Spark cannot put text in NFC, so it replaces each other way to write the levels' letters."""
        pairs = ", ".join(f"ARRAY({self.text(old)}, {self.text(new)})" for old, new in compositions(levels))
        replace = "(_text, _pair) -> REPLACE(_text, _pair[0], _pair[1])"
        return f"AGGREGATE(ARRAY({pairs}), {text}, {replace})" if pairs else text


class DuckDb:
    title = "DuckDB"
    without = "EXCLUDE"
    group = r"\1"

    def name(self, name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    def text(self, text: str) -> str:
        return " || chr(0) || ".join("'" + part.replace("'", "''") + "'" for part in text.split("\0"))

    def composed(self, text: str, levels: Iterable[str]) -> str:
        return f"NFC_NORMALIZE({text})"


Dialect = Spark | DuckDb
DIALECTS: dict[str, Dialect] = {"spark": Spark(), "duckdb": DuckDb()}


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
    # The NULs go first, as DuckDB stops composing at one.
    text = sql.composed(f"REPLACE(REPLACE({text}, CHR(160), ' '), CHR(0), ' ')", axis.members)
    for pattern in (f"(?s)^{_SPACE}*(.*?){_SPACE}*$", WHOLE_CODE, MIDNIGHT):
        text = f"REGEXP_REPLACE({text}, {sql.text(pattern)}, {sql.text(sql.group)})"
    return text


def _level(axis: Levels, value: str, config: Config, sql: Dialect) -> str:
    """SQL that gives the label of the level that holds the expression `value`."""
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
            if level in axis.members:
                tests[f"{value} = {sql.text(spelling)}"] = sql.text(axis.groups[axis.members[level]])
        listed: dict[str, list[str]] = {}
        for member, position in axis.members.items():
            label = sql.text(axis.groups[position]) if axis.grouped else value
            listed.setdefault(label, []).append(sql.text(member))
        for label, members in listed.items():
            lines = (", ".join(members[at : at + _PER_LINE]) for at in range(0, len(members), _PER_LINE))
            tests[f"{value} IN (" + ",\n        ".join(lines) + ")"] = label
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
        f"It rates a table or view named {SOURCE}, and adds {', '.join([*tariff.models, *plan.premiums])} "
        "and unlisted_levels,",
        f"the number of a row's factors that are rated as {OTHER}. It reads:",
    ]
    for factor in [*tariff.levels, *([config.renews_from] if plan.renews and config.renews_from else [])]:
        kind = "a number" if config.is_numeric(factor) else "text, or a whole-number code"
        if factor not in tariff.levels:
            kind = "what the policy pays now, or NULL for new business"
        if factor in config.covers:
            factor, kind = config.covers[factor], f"yes or a number above 0, where {factor} is yes"
        if rule := config.derived.get(factor):
            steps = rule.model_dump_json(by_alias=True, exclude_defaults=True).replace('"', "")
            kind += f", which the view must derive: {_comment(steps)}"
        lines.append(f"  {_comment(source_column(factor, config))}: {kind}")
    return "".join(f"-- {line}\n" for line in lines)


def rating_query(tariff: Price, config: Config, dialect: str, formula: Formula | None = None) -> str:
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
    typed = "".join(f",\n    {_typed(axis, config, sql)} AS {values[f]}" for f, axis in tariff.levels.items())
    located = "".join(f",\n    {level} AS {column}" for level, column in levels.items())
    steps = [
        *(_values(names[key], by_model, sql) for key, by_model in tables.items()),
        f"typed AS (\n  SELECT *{typed}\n  FROM {SOURCE}\n)",
        f"located AS (\n  SELECT *{located}\n  FROM typed\n)",
    ]
    hidden = [*values.values(), *levels.values()]
    kept = []
    charged = source_column(config.renews_from or "", config)
    if charged.lower() in plan.premiums:  # it may well be called premium, as one of the results is
        hidden.append(sql.name(charged))
        kept.append(f"located.{sql.name(charged)} AS {sql.name(f'{charged}_input')}")
    columns = [f"located.* {sql.without} ({', '.join(hidden)})", *kept]
    prices = {}
    for model, rating in tariff.ratings.items():
        terms = [f"{names[key]}.{model}" for key, by_model in tables.items() if model in by_model]
        prices[model] = " * ".join([_number(rating.base_rate), *terms])
    if tariff.perils:
        prices[Measure.PURE_PREMIUM] = "\n    + ".join(prices[model] for model in tariff.summed)
    if formula:
        pays_now = f"CAST(located.{sql.name(charged)} AS DOUBLE)"
        prices |= in_sql(formula, prices[Measure.PURE_PREMIUM], pays_now, _number)
    columns += [f"{price} AS {model}" for model, price in prices.items()]
    one_ways = {table.factors: key[0] for key, by in tables.items() if len(key) == 1 for table in by.values()}
    unlisted = (f"CAST({level} = '{OTHER}' AS INT)" for level in one_ways.values())
    columns.append(f"{' + '.join(unlisted)} AS unlisted_levels")
    joins = [
        f"LEFT JOIN {name} ON "
        + " AND ".join(f"{name}.level_{n} = {level}" for n, level in enumerate(key, 1))
        for key, name in names.items()
    ]
    parts = ["WITH", ",\n".join(steps), "SELECT\n  " + ",\n  ".join(columns), "FROM located", *joins]
    return _heading(plan, config, sql) + "\n".join(parts) + "\n"
