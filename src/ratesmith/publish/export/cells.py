"""Convert between a factor table and the labelled cells that an exported file lists."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ratesmith.config import Config
from ratesmith.data.book.levels import MISSING, OTHER, Bands, Categories, Levels
from ratesmith.price.frame import listed_levels
from ratesmith.price.table import FactorTable

_FIRST_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")  # in either form of label, it is an edge


def listed_relativities(table: FactorTable) -> np.ndarray:
    """The table's relativities, with one entry on each axis for each of its `listed_levels`."""
    return table.relativities[np.ix_(*([row.position for row in listed_levels(axis)] for axis in table.axes))]


def _axis(factor: str, labels: Sequence[str], config: Config) -> tuple[Levels, list[int]]:
    """The levels that a column of labels describes, and each label's position among them."""
    distinct = list(dict.fromkeys(labels))
    axis: Levels
    if config.is_numeric(factor):
        edges = {float(found[0]) for label in distinct if (found := _FIRST_NUMBER.search(label))}
        axis = Bands(factor, tuple(sorted(edges))).labelled_like(distinct)
    else:
        axis = Categories.of(factor, [label for label in distinct if label not in (MISSING, OTHER)])
    position = {label: index for index, label in enumerate(axis.labels)}
    return axis, [position[label] for label in labels]


def table_of_cells(
    factors: Sequence[str], labels: Sequence[Sequence[str]], relativities: np.ndarray, config: Config
) -> FactorTable:
    """Rebuild a table from one column of labels per factor, taking band edges from the labels alone."""
    axes, positions = zip(
        *(_axis(f, column, config) for f, column in zip(factors, labels, strict=True)), strict=True
    )
    cells = np.full([len(axis) for axis in axes], np.nan)
    cells[positions] = relativities
    if len(relativities) != cells.size or np.isnan(cells).any():
        raise ValueError(f"the table of {' x '.join(factors)} lacks a cell, or lists one twice")
    return FactorTable(axes, cells)
