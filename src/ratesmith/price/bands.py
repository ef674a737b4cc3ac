"""Cut a numeric factor's bands from its fitted curves, so that they are round, even, and follow no noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.modelling import TariffSettings
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.levels import Bands, Levels, spell_number
from ratesmith.data.book.rows import EXPOSURE

# An edge must save this much deviance against the curves, and this share of all that the factor explains.
# Both were chosen on simulated books: lower values add bands and no accuracy.
EDGE_COST, EDGE_SHARE = 0.06, 3e-5
# Further costs, in edges: for an untidy band, and for a change of width from one band to the next.
UNTIDY_COST, CHANGE_COST = 3.0, 1.0
COST_STEP, FULL = 1.2, 0.75  # to meet `max_bands`, costs rise by steps. The result must use this share of it
TIDY_WIDTHS = (1, 2, 5)  # times a power of ten
# A band's price should be within this share of the curve, however few policies it has. Each further such
# share is worth this many edges.
NEAR, STRAYING_COST = 0.1, 100.0
FLAT_BANDS = 5  # for a factor with no effect, so that its experience can still be read by level
FLAT_INFORMATION = 400  # enough for that many bands to pay for their edges

Curve = tuple[np.ndarray, np.ndarray]  # by fine band: the information, and the log effect


def _awkwardness(edge: float) -> float:
    """What an edge costs relative to the roundest: 30 beats 35, which beats 33, which beats 33.3."""
    digits = spell_number(abs(edge)).replace(".", "").strip("0")
    return 1.0 + 0.5 * max(len(digits) - 1 - 0.5 * digits.endswith("5"), 0)


def _widths(edges: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """For the band between each two edges: its log width, and whether it is untidy. An open band is neither.

    A tidy band has one of TIDY_WIDTHS, and starts at a multiple of that, as [6000, 8000) does.
    """
    bounds = np.array([np.nan, *edges, np.nan])
    with np.errstate(all="ignore"):
        width = bounds[None, :] - bounds[:, None]
        leading, steps = width / 10 ** np.floor(np.log10(width) + 1e-9), bounds[:, None] / width
        tidy = np.isin(leading.round(6), TIDY_WIDTHS) & (np.abs(steps - steps.round()) < 1e-6)
        return np.log(width), ~tidy & np.isfinite(width)


def _best_path(worth: np.ndarray, widths: np.ndarray, change_cost: float) -> list[int]:
    """The inner bounds of the bands whose `worth`, less the cost of their changes of width, is greatest."""
    last = len(worth) - 1
    best, came_from = np.full(worth.shape, -np.inf), np.zeros(worth.shape, int)  # by a band's two bounds
    best[0] = worth[0]
    for start in range(1, last):
        with np.errstate(invalid="ignore"):
            changed = np.abs(widths[:start, start, None] - widths[start]) > 1e-6
        options = best[:start, start, None] - change_cost * changed
        best[start], came_from[start] = options.max(axis=0) + worth[start], options.argmax(axis=0)
    bounds, start, end = [], int(best[:, last].argmax()), last
    while start:
        bounds.append(start)
        start, end = int(came_from[start, end]), start
    return bounds[::-1]


def _between(values: np.ndarray) -> np.ndarray:
    """The sum of `values` between each two bounds."""
    running = np.r_[0, np.cumsum(values)]
    return running[None, :] - running[:, None]


def _straying(exposure: np.ndarray, log_price: np.ndarray) -> np.ndarray:
    """For the band between each two bounds: how far its log price is from the curve's, at most."""
    count, held = len(exposure), _between(exposure)
    inside = (np.arange(count + 1)[:, None] <= np.arange(count)) & (exposure > 0)
    with np.errstate(all="ignore"):
        charged = np.log(_between(exposure * np.exp(log_price)) / held)[:, 1:]
        highest = np.maximum.accumulate(np.where(inside, log_price, -np.inf), axis=1)
        lowest = np.minimum.accumulate(np.where(inside, log_price, np.inf), axis=1)
        worst = np.nan_to_num(np.maximum(highest - charged, charged - lowest), posinf=0, neginf=0)
    return np.c_[np.zeros(count + 1), worst]


def best_edges(
    grid: Bands,
    exposure: np.ndarray,
    curves: Sequence[Curve],
    settings: TariffSettings,
    prices: Sequence[np.ndarray] = (),
) -> Bands:
    """The bands that follow `curves` best for their cost, by dynamic programming.

    Where claims are few, `curves` ask for few bands. So a band also pays for straying from any of the log
    `prices`, and bands go on for as long as one of those moves.
    """
    count = grid.missing
    sums = np.array([[_between(w[:count]), _between((w * log)[:count])] for w, log in curves])
    gain = (sums[:, 1] ** 2 / np.maximum(sums[:, 0], 1e-9) * (sums[:, 0] > 1e-9)).sum(axis=0)
    held = _between(exposure[:count])
    large_enough = held >= max(
        min((settings.min_exposure_share or 0) * exposure.sum(), held[0, count]), 1e-12
    )
    widths, untidy = _widths(grid.edges)
    edges_paid = np.array([_awkwardness(edge) for edge in (0, *grid.edges, 0)]) + UNTIDY_COST * untidy
    cost = max(EDGE_COST, EDGE_SHARE * (np.diagonal(gain, 1).sum() - gain[0, count]))
    for log_price in prices:
        gain -= cost * STRAYING_COST * (_straying(exposure[:count], log_price[:count]) / NEAR - 1).clip(0)
    gain, most = np.where(large_enough, gain, -np.inf), settings.max_bands - 1
    bounds = fewer = _best_path(gain - cost * edges_paid, widths, cost * CHANGE_COST)
    while len(fewer) > most:  # dearer edges give fewer bands, which are still tidy
        bounds, cost = fewer, cost * COST_STEP
        fewer = _best_path(gain - cost * edges_paid, widths, cost * CHANGE_COST)
    while len(bounds) > most:  # but they may give far fewer, so the last to go are also dropped one by one
        ends = np.array([0, *bounds, count])
        loss = gain[ends[:-2], ends[1:-1]] + gain[ends[1:-1], ends[2:]] - gain[ends[:-2], ends[2:]]
        bounds = np.delete(bounds, loss.argmin()).tolist()
    chosen = fewer if len(fewer) >= FULL * most else bounds
    return Bands(grid.factor, tuple(grid.edges[i - 1] for i in chosen))


def kept_bands(config: Config, approved: Mapping[str, Levels]) -> dict[str, Bands]:
    """The bands that need no finding: those that the config gives, or else the approved tariff's."""
    kept = {}
    for name, factor in config.factors.items():
        if factor.edges is not None:
            kept[name] = Bands(name, factor.edges)
        elif factor.numeric and isinstance(live := approved.get(name), Bands) and live.edges:
            kept[name] = Bands(name, live.edges)
    return kept


def find_bands(
    grid: Bands,
    rows: pl.DataFrame,
    curves: Sequence[Curve],
    settings: TariffSettings,
    prices: Sequence[np.ndarray] = (),
) -> Bands:
    """The best bands for `curves`; or if they need only one, a few of about equal exposure."""
    exposure = level_sums(grid, rows, rows[EXPOSURE].to_numpy())
    if (found := best_edges(grid, exposure, curves, settings, prices)).edges or not grid.edges:
        return found
    # Bands that follow the share of the book below each value are round, and about equal in exposure.
    share = exposure / exposure.sum()
    few = settings.changed(max_bands=min(FLAT_BANDS, settings.max_bands))
    return best_edges(grid, exposure, [(FLAT_INFORMATION * share, np.cumsum(share))], few)
