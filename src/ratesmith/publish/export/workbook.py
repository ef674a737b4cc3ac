"""Write the tariff as a formatted Excel workbook, at full precision, and read it back."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from io import BytesIO
from pathlib import Path
from typing import Any

import fastexcel
import numpy as np
import polars as pl
import xlsxwriter

from ratesmith.config import Config
from ratesmith.data.book.levels import MISSING
from ratesmith.model_id import COMBINED
from ratesmith.price.frame import listed_levels
from ratesmith.price.members import read_at
from ratesmith.price.premium.formula import MINIMUM, RULES, Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating
from ratesmith.publish.export.cells import listed_relativities, table_of_cells
from ratesmith.publish.export.premium import EXPRESSIONS

SUMMARY, STEPS = "Summary", "Premium"
HEADER_ROW = 2
NAVY = "#1F3A5F"
_LONGEST_SHEET_NAME = 27  # Excel allows 31 characters, and a repeated name needs 4 for its number
_LEAST_COLOUR_RANGE = 1.05  # a judgement: with a narrower scale, a flat table would look steep

_TEXT = {"num_format": "@", "valign": "top"}
_STYLES: dict[str, dict[str, Any]] = {
    "title": _TEXT | {"bold": True, "font_size": 14, "font_color": NAVY},
    "note": _TEXT | {"italic": True, "font_color": "#5B6775"},
    "header": _TEXT | {"bold": True, "font_color": "white", "bg_color": NAVY},
    "header_right": _TEXT | {"bold": True, "font_color": "white", "bg_color": NAVY, "align": "right"},
    "text": _TEXT,
    "base": _TEXT | {"bold": True},
    "link": _TEXT | {"font_color": "#1A5FB4", "underline": 1},
    "bound": {},
    "money": {"num_format": "#,##0.00####"},
    "input": {"num_format": "#,##0.00####", "bg_color": "#FDF3DD"},
    "relativity": {"num_format": "0.0000"},
    "rate": {"num_format": "#,##0.000000", "align": "left"},
}
_HEAT = {"type": "3_color_scale", "min_color": "#9CC3E4", "mid_color": "#FFFFFF", "max_color": "#F2B08A"}


class _Sheet:
    """A worksheet on which text is always text: never a formula, a number, a date or a link."""

    def __init__(self, book: Any, styles: Mapping[str, Any], name: str, title: str, note: str) -> None:
        stem = re.sub(r"[^\w .-]", "_", name)[:_LONGEST_SHEET_NAME].strip()
        # Excel keeps the name History for itself.
        taken = {"history", *(sheet.name.lower() for sheet in book.worksheets())}
        choices = (stem if n == 1 else f"{stem} {n}" for n in range(1, 999))
        self.name = next(choice for choice in choices if choice and choice.lower() not in taken)
        self.cells, self.styles = book.add_worksheet(self.name), styles
        self.cells.hide_gridlines(2)
        self.cells.fit_to_pages(1, 0)
        self.put(0, 0, [title], "title")
        self.put(1, 0, [note], "note")

    def put(self, row: int, first: int, values: Iterable[str | float | None], style: str) -> None:
        look = self.styles[style]
        for column, value in enumerate(values, first):
            if isinstance(value, str) and value.startswith("<r>") and value.endswith("</r>"):
                # XlsxWriter would take this for its own markup.
                self.cells.write_rich_string(row, column, "<", "r", value[2:], look)
            elif isinstance(value, str):
                self.cells.write_string(row, column, value, look)
            elif value is not None:
                self.cells.write_number(row, column, value, look)

    def table(self, header: Sequence[str], levels: Sequence[str], relativities: np.ndarray) -> None:
        """Levels down the side, and their relativities in the first columns beside them."""
        self.put(HEADER_ROW, 0, header[:1], "header")
        self.put(HEADER_ROW, 1, header[1:], "header_right")
        for row, (level, values) in enumerate(
            zip(levels, relativities.tolist(), strict=True), HEADER_ROW + 1
        ):
            self.put(row, 0, [level], "text")
            self.put(row, 1, values, "relativity")
        self.cells.set_column(0, 0, min(60, max(14, *map(len, [header[0], *levels])) + 2))
        self.cells.set_column(1, len(header), min(30, max(13, *map(len, header[1:])) + 2))
        self.cells.freeze_panes(HEADER_ROW + 1, 1)
        self.cells.repeat_rows(HEADER_ROW)
        last = (HEADER_ROW + len(levels), relativities.shape[1])
        reach = max(_LEAST_COLOUR_RANGE, relativities.max(), 1 / relativities[relativities > 0].min())
        scale: dict[str, Any] = dict(_HEAT)
        for end, value in (("min", 1 / reach), ("mid", 1), ("max", reach)):
            scale |= {f"{end}_type": "num", f"{end}_value": value}
        self.cells.conditional_format(HEADER_ROW + 1, 1, *last, scale)


def _one_way(book: Any, styles: Mapping[str, Any], tariff: Price, factor: str, config: Config) -> _Sheet:
    axis = tariff.levels[factor]
    models = {model: rating.main[factor] for model, rating in tariff.ratings.items() if factor in rating.main}
    listed = listed_levels(axis)
    banded, zoned = any(row.lower is not None for row in listed), any(row.group for row in listed)
    note = f"Base level: {axis.labels[axis.base]}." + (" A band holds lower <= x < upper." if banded else "")
    if factor in config.factors and (unknown := config.factors[factor].unknown):
        note += f" Rate {', '.join(unknown)} as {MISSING}."
    sheet = _Sheet(book, styles, factor, factor, note)
    values = np.column_stack(
        [read_at(table, axis)[[row.position for row in listed]] for table in models.values()]
    )
    header = ["level", *models, *(["lower", "upper"] if banded else []), *(["zone"] if zoned else [])]
    sheet.table(header, [row.level for row in listed], values)
    for row, level in enumerate(listed, HEADER_ROW + 1):
        if level.position == axis.base:
            sheet.put(row, 0, [level.level], "base")
        sheet.put(row, len(models) + 1, [level.lower, level.upper] if banded else [level.group], "bound")
    return sheet


def _two_way(
    book: Any, styles: Mapping[str, Any], model: str, table: FactorTable
) -> tuple[_Sheet, list[str]]:
    sides = [[row.level for row in listed_levels(axis)] for axis in table.axes]
    factors, values = list(table.factors), listed_relativities(table)
    if len(sides[1]) > len(sides[0]):  # a sheet has far more rows than columns
        sides, factors, values = sides[::-1], factors[::-1], values.T
    note = f"{factors[0]} down, {factors[1]} across. It multiplies the one-way tables."
    name = f"{factors[0][:9]} x {factors[1][:9]} {model.split('_')[-1][:4]}"
    sheet = _Sheet(book, styles, name, f"{' x '.join(factors)}: {model}", note)
    sheet.table([factors[0], *sides[1]], sides[0], values)
    return sheet, factors


def _steps(book: Any, styles: Mapping[str, Any], plan: RatingPlan) -> None:
    """The steps after the tables, with formulas that work them for any pure premium."""
    assert plan.formula
    note = "After the tables, these steps apply in order. Type in the shaded cells to price another policy."
    sheet = _Sheet(book, styles, STEPS, "From pure premium to premium", note)
    # The example is the base risk, paying now about what it would pay as new business.
    cost = sum(plan.price.ratings[model].base_rate for model in plan.price.summed or [plan.price.single])
    charged = float(f"{plan.formula.steps(np.array(cost), np.nan)[MINIMUM]:.3g}")
    after = plan.formula.steps(np.array(cost), charged)
    sheet.put(HEADER_ROW, 0, ["Step", "Value", "So far", "Rule"], "header")
    inputs = {
        "Pays now": charged,
        **({"Exposure": 1.0} if plan.formula.is_per_policy else {}),
        "Pure premium": cost,
    }
    for row, (name, value) in enumerate(inputs.items(), HEADER_ROW + 1):
        sheet.put(row, 0, [name], "text")
        sheet.put(row, 2, [value], "input")
    first = HEADER_ROW + 1 + len(inputs)
    cells = {"charged": f"C{HEADER_ROW + 2}", "size": f"C{HEADER_ROW + 3}"}
    cells["new"] = f"C{first + 1 + list(after).index(MINIMUM)}"
    for row, (step, value) in enumerate(plan.formula.constants.items(), first):
        sheet.put(row, 0, [step, None, None, RULES[step].replace("`", "")], "text")
        sheet.put(row, 1, [value], "money")
        formula = EXPRESSIONS[step].format(before=f"C{row}", value=f"B{row + 1}", **cells)
        sheet.cells.write_formula(row, 2, f"={formula}", styles["money"], float(after[step]))
    sheet.cells.set_column(0, 2, 16)
    sheet.cells.set_column(3, 3, 90)


def read_steps(path: Path) -> Formula | None:
    sheet = fastexcel.read_excel(path.read_bytes()).load_sheet(STEPS, header_row=HEADER_ROW).to_polars()
    return Formula.read(dict(sheet["Step", "Value"].rows()))


def write_workbook(
    path: Path, plan: RatingPlan, config: Config, adjustments: pl.DataFrame, lineage: Mapping[str, str]
) -> None:
    """A summary, a sheet for each factor, and a grid for each two-way table."""
    tariff, buffer = plan.price, BytesIO()  # a Volume takes no random writes
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        # A fixed date, so that the same tariff and lineage give the same checksum.
        book.set_properties({"title": f"{config.name} tariff", "created": datetime(2000, 1, 1)})
        styles = {name: book.add_format(style) for name, style in _STYLES.items()}
        note = "Rate = base rate x one relativity from each table. "
        if plan.formula:
            note += f"The sheet {STEPS} has the steps that follow."
        else:
            note += "Risk cost only: no expenses or profit."
        if config.data.exposure_unit:
            note += f" Rates are for {config.data.exposure_unit}."
        if tariff.perils:
            note += f" The price is {' + '.join(tariff.summed)}. The model {COMBINED} only approximates it."
        summary = _Sheet(book, styles, SUMMARY, f"{config.name} tariff", note)
        if plan.formula:
            _steps(book, styles, plan)
        contents: list[list[Any]] = [
            [_one_way(book, styles, tariff, factor, config).name, "all", factor] for factor in tariff.levels
        ]
        for model, rating in tariff.ratings.items():
            for table in rating.two_way:
                sheet, factors = _two_way(book, styles, model, table)
                contents.append([sheet.name, model, *factors])
        blocks: dict[tuple[str, ...], Sequence[Sequence[Any]]] = {
            ("Model", "Base rate"): [[model, rating.base_rate] for model, rating in tariff.ratings.items()],
            ("Sheet", "Model", "Factor", "Second factor"): contents,
            ("Already in the base rate", "Value", "Model", "Note"): adjustments.select(
                "adjustment", "value", "model", "message"
            ).rows(),
            ("Lineage", ""): [[key, str(value)] for key, value in lineage.items()],
        }
        row = HEADER_ROW
        for header, lines in blocks.items():
            if lines:
                summary.put(row, 0, [*header, "", ""][:4], "header")
                for row, line in enumerate(lines, row + 1):  # noqa: B020
                    for column, value in enumerate(line):
                        summary.put(row, column, [value], "text" if isinstance(value, str) else "rate")
                    if lines is contents:
                        summary.cells.write_url(row, 0, f"internal:'{line[0]}'!A1", styles["link"], line[0])
                row += 2
        summary.cells.set_column(0, 3, 30)
    path.write_bytes(buffer.getvalue())


def read_workbook(path: Path, config: Config) -> Price:
    """Rebuild the tariff from the workbook's cells alone, so that the export gate can check them."""
    book = fastexcel.read_excel(path.read_bytes())

    def load(sheet: str) -> tuple[list[tuple[Any, ...]], np.ndarray]:
        text, numbers = (
            book.load_sheet(sheet, header_row=None, skip_rows=HEADER_ROW, dtypes=kind).to_polars()
            for kind in ("string", "float")
        )
        return text.fill_null("").rows(), numbers.to_numpy()

    lines, numbers = load(SUMMARY)
    first, second, *_ = [*(row for row, line in enumerate(lines) if not line[0]), len(lines)]
    base_rates = {lines[row][0]: float(numbers[row, 1]) for row in range(1, first)}
    tables: dict[str, list[FactorTable]] = {model: [] for model in base_rates}
    for sheet, model, factor, factor_2 in lines[first + 2 : second]:
        (header, *rows), values = load(sheet)
        down = [row[0] for row in rows]
        if factor_2:
            labels = [[level for level in down for _ in header[1:]], list(header[1:]) * len(down)]
            tables[model].append(table_of_cells([factor, factor_2], labels, values[1:, 1:].ravel(), config))
            continue
        for each in (model for model in header if model in tables):
            tables[each].append(table_of_cells([factor], [down], values[1:, header.index(each)], config))
    ratings = {model: Rating(rate, tuple(tables[model])) for model, rate in base_rates.items()}
    return Price.read(ratings, config.covers)
