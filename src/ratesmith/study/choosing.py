"""Choose the tariff's structure on the rows before the test fold. The final fit only refits its values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ratesmith.book.levels import Levels
from ratesmith.experience.measures import TWEEDIE, Family
from ratesmith.explain.explainer import Pair
from ratesmith.explain.importance import ranked_pairs
from ratesmith.models.folds import parts
from ratesmith.models.loglinear import Term
from ratesmith.models.training import thinned
from ratesmith.models.tuning import Tuned
from ratesmith.models.tweedie import choose_power
from ratesmith.study.learning import Trained
from ratesmith.study.plan import Plan
from ratesmith.tariff.bands import find_bands
from ratesmith.tariff.design import Design, design_tariff
from ratesmith.tariff.levels import settle_levels

POWER_PARTS = 2  # of the five parts of the policies, how many are held out to choose the Tweedie power


@dataclass(frozen=True, eq=False)
class Choices:
    """The structure of a tariff: its levels, each model's design, and the pure premium's likelihood."""

    levels: Mapping[str, Levels]
    designs: Mapping[str, Design]
    tweedie: Family


def _tweedie(trial: Trained, levels: Mapping[str, Levels], seed: int) -> Family:
    if trial.peril.pure_premium is None:
        return TWEEDIE
    rows = thinned(trial.experience(trial.peril.frequency), seed, "tweedie").rows
    data, held_out = trial.peril.pure_premium.experience(rows), parts(rows, seed, "power") < POWER_PARTS
    return Family(choose_power(data.where(~held_out), data.where(held_out), levels))


def choose(plan: Plan, trial: Trained, tuned: Mapping[str, Tuned]) -> tuple[Choices, Choices]:
    """The choices for the test fold's tariff and for the final one, which differ only in their categories."""
    config, zoned = plan.config, trial.basis.zoned
    bands = find_bands(trial.explained, config, plan.approved)
    final_levels = plan.final_levels(bands)
    levels = settle_levels(zoned.rows, config, {**bands, **zoned.zones}, final_levels, strict=False)
    designs: dict[str, Design] = {}
    taken: dict[Pair, Term] = {}  # frequency comes first, and so has first call on the two-way tables
    for target in trial.peril.targets:
        data, _, rates = trial.explained.fitted(target)
        ranked = ranked_pairs(trial.explainers[target.name], data)
        designs[target.name] = design_tariff(data, rates, levels, ranked, tuned[target.name], config, taken)
        taken |= designs[target.name].pairs
    choices = Choices(levels, designs, _tweedie(trial, levels, config.seed))
    return choices, replace(choices, levels=final_levels)
