"""The editor's tools. Each turns a selection of levels into ordinary overrides."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import spsolve

from ratesmith.checks import listed
from ratesmith.config.modelling import Override
from ratesmith.editor.edits import Edit, identity
from ratesmith.editor.views import FactorView
from ratesmith.errors import ConfigError
from ratesmith.publish.wording import in_words

MOST_OVERRIDES = 2000  # from one edit. A judgement: more is no longer a config that anyone can read
FIGURES = 5  # that an agreed relativity is written to
SMOOTHING = 1.0  # the penalty on a curve's second differences, against the average level's weight
Tool = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
"""From the selected levels' relativities, their weights and an amount, to their new relativities."""


def _smooth(values: np.ndarray, weights: np.ndarray, amount: float) -> np.ndarray:
    """Whittaker-Henderson graduation of the logs."""
    if len(values) < 3:
        raise ConfigError("Smoothing needs three levels or more. Select them.")
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(len(values) - 2, len(values)))
    system = sparse.csc_array(sparse.diags_array(weights) + SMOOTHING * bends.T @ bends)
    return np.asarray(np.exp(spsolve(system, weights * np.log(values))))


def _monotone(rising: bool) -> Tool:
    return lambda values, weights, _: np.asarray(
        isotonic_regression(values, weights=weights, increasing=rising).x
    )


_TOOLS: dict[str, tuple[str, Tool]] = {
    "set": ("set to {:.4g}", lambda values, weights, amount: np.full(len(values), amount)),
    "step": ("moved by {:+.1%}", lambda values, weights, amount: values * (1 + amount)),
    "average": (
        "levelled",
        lambda values, weights, _: np.full(len(values), np.average(values, weights=weights)),
    ),
    "smooth": ("smoothed", _smooth),
    "rising": ("made rising", _monotone(True)),
    "falling": ("made falling", _monotone(False)),
}
_NEED_AN_ORDER = ("smooth", "rising", "falling")
TOOLS = (*_TOOLS, "limit", "restore")


def _title(view: FactorView, selected: Sequence[int], done: str) -> str:
    is_all = len(selected) >= view.axis.missing > 1
    levels = "" if is_all else " " + listed([view.axis.labels[at] for at in selected], 3)
    return f"{view.factor}{levels} {done}, in {in_words(view.model.name).lower()}"


def _refixed(view: FactorView, now: np.ndarray, selected: list[int], tool: str, amount: float) -> Edit:
    """A `fix` for each level that the tool moves. The base stays at 1, so to move it is to move the rest."""
    axis, (done, change) = view.axis, _TOOLS[tool]
    if tool in _NEED_AN_ORDER:
        if not view.is_ordered:
            raise ConfigError(
                f"{view.factor} has no order, so it has no curve. Level it to its average instead."
            )
        selected = [at for at in selected if at < axis.missing]
    weights, wanted = view.exposure[selected] + 1e-9 * view.exposure.max(), now.copy()
    wanted[selected] = change(now[selected], weights / weights.mean(), amount) if selected else []
    if not (np.isfinite(wanted) & (wanted > 0)).all():
        raise ConfigError("A relativity must be above 0. Give a larger amount.")
    wanted /= wanted[axis.base]
    moved = np.flatnonzero(np.abs(wanted / now - 1) > 10.0 ** (1 - FIGURES) / 2).tolist()
    own = {"factor": view.factor, "model": view.model.name, "against": axis.labels[axis.base]}
    adds = [own | {"level": axis.labels[at], "fix": float(f"{wanted[at]:.{FIGURES}g}")} for at in moved]
    return Edit(_title(view, selected, done.format(amount)), adds=adds)


def _limited(view: FactorView, selected: list[int], amount: float) -> Edit:
    if not view.pricer.live:
        raise ConfigError("There is no live tariff to limit a move from. Start the editor with --live.")
    if not 0 <= amount < 1:
        raise ConfigError("A move is limited to between 0% and 100%. Give another amount.")
    own, axis = {"factor": view.factor, "model": view.model.name}, view.axis
    is_all = len(selected) >= axis.missing
    levels = [{}] if is_all else [{"level": axis.labels[at]} for at in selected if at != axis.base]
    return Edit(
        _title(view, selected, f"held within {amount:.1%} of the live tariff"),
        adds=[own | level | {"max_move": amount} for level in levels],
    )


def _restored(view: FactorView, selected: list[int], overrides: Sequence[Override]) -> Edit:
    is_all, chosen = len(selected) >= view.axis.missing, set(selected)
    gone = [
        identity(override)
        for override in overrides
        if (override.model, override.factor) == (view.model.name, view.factor)
        and (is_all or (override.level is not None and view.axis.find(override.level) in chosen))
    ]
    if not gone:
        raise ConfigError(
            "This model has no override of just those levels. To take away one of the whole factor, select "
            "every level. Another model's is restored in that model."
        )
    return Edit(_title(view, selected, "restored"), removes=gone)


def use_tool(
    tool: str,
    view: FactorView,
    now: np.ndarray,
    levels: Sequence[int],
    amount: float,
    overrides: Sequence[Override],
) -> Edit:
    """The edit that `tool` makes of the `levels` of a table whose relativities are `now`."""
    selected = sorted(set(levels))
    if not selected or selected[0] < 0 or selected[-1] >= len(view.axis):
        raise ConfigError("Select one or more of the table's levels first.")
    if view.pricer.parent.config.factors[view.factor].fixed:
        raise ConfigError(f"{view.factor} is fixed in the config. Change it under fixed, and fit again.")
    if tool == "restore":
        return _restored(view, selected, overrides)
    edit = (
        _limited(view, selected, amount) if tool == "limit" else _refixed(view, now, selected, tool, amount)
    )
    if not edit.adds:
        raise ConfigError("That changes nothing. Relativities are against the base level, which is always 1.")
    if len(edit.adds) > MOST_OVERRIDES:
        raise ConfigError(
            f"That would take {len(edit.adds):,} overrides. Select fewer levels, without the base."
        )
    return edit
