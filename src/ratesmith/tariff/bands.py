"""Find a numeric factor's bands from its SHAP curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ratesmith.book.grid import fine_bands, level_sums
from ratesmith.book.levels import Bands, Levels, spell_number
from ratesmith.book.rows import EXPOSURE
from ratesmith.config import Config
from ratesmith.config.method import TariffSettings
from ratesmith.explain.explained import Explained

# An edge must save this much deviance against the GBM, and this share of all that the factor explains.
EDGE_COST = 0.2
EDGE_SHARE = 5e-5
BAND_CLAIMS = 40  # that a band must expect, or a tenth of the book's if that is fewer

Curve = tuple[np.ndarray, np.ndarray]  # by fine band: information, and information x SHAP value


def _awkwardness(edge: float) -> float:
    """What an edge costs relative to the roundest: 30 beats 35, which beats 33, which beats 33.3."""
    digits = spell_number(abs(edge)).replace(".", "").strip("0")
    return 1.0 + 0.5 * max(len(digits) - 1 - 0.5 * digits.endswith("5"), 0)


def best_edges(grid: Bands, exposure: np.ndarray, curves: Sequence[Curve], settings: TariffSettings) -> Bands:
    """The steps that follow the curves best, found exactly by dynamic programming over the fine bands."""

    def between(values: np.ndarray) -> np.ndarray:
        running = np.r_[0, np.cumsum(values[: grid.missing])]
        return running[None, :] - running[:, None]

    sums = np.array([[between(weight), between(total)] for weight, total in curves])
    gain = (sums[:, 1] ** 2 / np.maximum(sums[:, 0], 1e-9) * (sums[:, 0] > 1e-9)).sum(axis=0)
    count = grid.missing
    cost = max(EDGE_COST, EDGE_SHARE * (np.diagonal(gain, 1).sum() - gain[0, count]))
    held, claims = between(exposure), sums[0, 0]
    least_held = max(min(settings.min_exposure_share * exposure.sum(), held[0, count]), 1e-12)
    large_enough = (held >= least_held) & (claims >= min(BAND_CLAIMS, claims[0, count] / 10))
    edge_costs = cost * np.array([_awkwardness(edge) for edge in (0, *grid.edges, 0)])
    gain = np.where(large_enough, gain - edge_costs, -np.inf)

    best, came_from = [gain[0]], []
    for _ in range(1, min(settings.max_bands, count)):
        options = best[-1][:, None] + gain
        best.append(options.max(axis=0))
        came_from.append(options.argmax(axis=0))
    edges, end = [], count
    for previous in reversed(came_from[: int(np.argmax([reach[count] for reach in best]))]):
        end = previous[end]
        edges.append(grid.edges[end - 1])
    return Bands(grid.factor, tuple(reversed(edges)))


def find_bands(explained: Explained, config: Config, approved: Mapping[str, Levels]) -> dict[str, Bands]:
    """Each numeric factor's bands: as given, else as approved, else found from both models' curves."""
    bands, fitted = {}, []
    for target in explained.peril.targets:
        data, shap, rates = explained.fitted(target)
        fitted.append((data.rows, shap, data.information(rates) / data.dispersion(rates)))
    for i, name in enumerate(explained.factors):
        if not (factor := config.factors[name]).numeric:
            continue
        if factor.bands is not None:
            bands[name] = Bands(name, factor.bands)
        elif isinstance(kept := approved.get(name), Bands):
            bands[name] = Bands(name, kept.edges)
        else:
            grid = fine_bands(explained.rows, name)
            curves = [
                (level_sums(grid, rows, w), level_sums(grid, rows, w * shap[:, i]))
                for rows, shap, w in fitted
            ]
            exposure = level_sums(grid, explained.rows, explained.rows[EXPOSURE].to_numpy())
            bands[name] = best_edges(grid, exposure, curves, config.tariff)
    return bands
