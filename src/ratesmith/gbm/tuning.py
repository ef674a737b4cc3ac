"""Choose CatBoost's settings on the tuning folds: Optuna, early stopping and pruning."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl
from catboost import Pool

from ratesmith.config import Config
from ratesmith.data.book.data_levels import middle_values, with_values
from ratesmith.data.book.experience import Experience, thinned
from ratesmith.data.book.periods import tells_the_time
from ratesmith.gbm.booster import Encoding
from ratesmith.gbm.training import Parameters, TrainingSet, boost, default_parameters
from ratesmith.progress import Advance, working

Spread = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Maps a function over items, in order, wherever there are cores to do it."""

TREES_WITHOUT_VALIDATION = 50  # about where early stopping lands on a small book
LEARNING_TIME = 3.0  # exp(-3) leaves 5% of an effect unlearned
TRIALS_BEFORE_PRUNING = 4  # so that their median means something
RANDOM_TRIALS = 6  # before Optuna starts to aim: fewer than its usual 10, as a run has only 20 in all
# How far the final fit runs past the early stop, chosen on synthetic books. See `parameters_for`.
MOST_GROWTH, OVERRUN_RANGE, OVERRUN_CLAIMS = 1.4, (1.1, 1.8), 25_000
# A larger fold is tuned on the driver, so that no worker holds 700 MB: see benchmarks/workers.py.
MOST_WORKER_CELLS = 6_000_000
CELLS_PER_ROW = 6  # what a row's label, weight and gradients take, beside its factors


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One model's training and held-out experience in a tuning fold."""

    name: str
    train: Experience
    test: Experience


@dataclass(frozen=True, eq=False)
class Tuned:
    """The chosen settings, the log of every trial, and the mean number of claims that a fold trained on."""

    parameters: Parameters
    trials: pl.DataFrame
    claims: float | None


@dataclass(frozen=True, eq=False)
class _Attempt:
    parameters: Parameters
    effects: int  # how many factors are known to matter
    curves: list[np.ndarray] = field(default_factory=list)  # by fold: held-out deviance after each tree

    def best(self, folds: int | None = None) -> tuple[int, float]:
        """The number of trees that is best over the first `folds` together, and their mean deviance."""
        # Each tree closes a share `learning_rate` of what is left of up to `depth` effects. So it takes a
        # certain number to learn them, however noisy the held-out claims are.
        given, curves = self.parameters, self.curves[:folds]
        needed = LEARNING_TIME / given.learning_rate * max(self.effects / given.depth, 1)
        least = min(math.ceil(needed), given.trees) if self.effects else 1
        longest = max(*map(len, curves), least)
        mean = np.mean([np.pad(curve, (0, longest - len(curve)), mode="edge") for curve in curves], axis=0)
        return least + int(mean[least - 1 :].argmin()), float(mean[least - 1 :].min())


@dataclass(frozen=True, eq=False)
class _Split:
    """A fold ready for CatBoost. Its pools are built once in each process that tries settings on it."""

    train: TrainingSet
    test: TrainingSet
    flat_deviance: float  # of a constant rate
    claims_per_row: float

    @classmethod
    def of(cls, fold: HeldOut, config: Config, encoding: Encoding) -> _Split:
        # Each side's label is relative to its own mean, so inflation and immaturity cannot steer the choice.
        # A control such as the year would bring the shift back, so it is set to the middle of its range.
        years = [
            name
            for name in config.controls
            if tells_the_time(name, config) or fold.test.rows[name].n_unique() == 1
        ]
        held = replace(fold.test, rows=with_values(fold.test.rows, middle_values(fold.train.rows, years)))
        train, test = (TrainingSet.of(data, encoding) for data in (fold.train, held))
        flat = held.deviance(np.full(len(held.weight), held.rate))
        return cls(train, test, flat, fold.test.claims.sum() / fold.test.count)

    @property
    def fits_a_worker(self) -> bool:
        rows = len(self.train.label) + len(self.test.label)
        return rows * (self.train.inputs.width + CELLS_PER_ROW) <= MOST_WORKER_CELLS

    @cached_property
    def pools(self) -> tuple[Pool, Pool]:
        train = self.train.pool()
        train.quantize()
        return train, self.test.pool()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pools"}

    def attempt(self, parameters: Parameters, config: Config) -> np.ndarray:
        """The held-out deviance after each tree."""
        booster = boost(self.train, self.pools[0], parameters, config, stop_on=self.pools[1])
        (losses,) = booster.get_evals_result()["validation"].values()
        # CatBoost reports the mean loss without its constant. One true deviance restores the constant.
        fitted = np.exp(booster.predict(self.pools[1], prediction_type="RawFormulaVal"))
        test = self.test
        flat, found = (test.family.unit_deviances(test.label, r) for r in (np.ones(len(fitted)), fitted))
        gain = np.average(flat - found, weights=test.weight)
        return self.flat_deviance + self.claims_per_row * (2 * (np.array(losses) - losses[-1]) - gain)


@dataclass(frozen=True, eq=False)
class _Objective:
    splits: Sequence[_Split]
    config: Config
    effects: int
    spread: Spread | None

    def __call__(self, settings: Sequence[Parameters], limits: Sequence[float]) -> list[_Attempt]:
        """Try settings on each fold in turn, and give up on any whose deviance is above that fold's limit."""
        attempts = going = [_Attempt(each, self.effects) for each in settings]
        for split, limit in zip(self.splits, limits, strict=True):
            work, tasks = partial(split.attempt, config=self.config), [each.parameters for each in going]
            is_spread = len(tasks) > 1 and split.fits_a_worker
            curves = self.spread(work, tasks) if self.spread and is_spread else map(work, tasks)
            for attempt, curve in zip(going, curves, strict=True):
                attempt.curves.append(curve)
            going = [attempt for attempt in going if not attempt.best()[1] > limit]
        return attempts


def _search(objective: _Objective, defaults: Parameters, advance: Advance) -> list[_Attempt]:
    import optuna

    config, folds = objective.config, len(objective.splits)
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    rate, l2 = defaults.learning_rate, max(defaults.l2_leaf_reg, 1)
    space = {
        "depth": optuna.distributions.IntDistribution(2, 6),
        "learning_rate": optuna.distributions.FloatDistribution(rate / 2, rate * 2, log=True),
        "l2_leaf_reg": optuna.distributions.FloatDistribution(l2 / 10, l2 * 10, log=True),
    }
    space = {name: span for name, span in space.items() if getattr(config.training, name) is None}
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=config.seed, n_startup_trials=RANDOM_TRIALS)
    )
    study.enqueue_trial({name: getattr(defaults, name) for name in space})
    attempts: list[_Attempt] = []
    wanted = config.tuning.trials if space else 1
    while len(attempts) < wanted:
        trials = [study.ask(space) for _ in range(min(config.tuning.parallel, wanted - len(attempts)))]
        whole = [attempt for attempt in attempts if len(attempt.curves) == folds]
        bars = [np.inf] * folds
        if len(whole) >= TRIALS_BEFORE_PRUNING:
            bars = [float(np.median([attempt.best(i + 1)[1] for attempt in whole])) for i in range(folds)]
        results = objective([replace(defaults, **trial.params) for trial in trials], bars)
        for trial, attempt in zip(trials, results, strict=True):
            if len(attempt.curves) == folds:
                study.tell(trial, attempt.best()[1])
            else:
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
        attempts += results
        advance(len(results))
    return attempts


def _trials_table(model: str, folds: Sequence[str], attempts: list[_Attempt], best: _Attempt) -> pl.DataFrame:
    rows = []
    for number, attempt in enumerate(attempts):
        trees, _ = attempt.best()
        state = "complete" if len(attempt.curves) == len(folds) else "pruned"
        shared = asdict(attempt.parameters) | {"trees": trees, "state": state, "is_best": attempt is best}
        for fold, curve in zip(folds, attempt.curves, strict=False):
            deviance = float(curve[:trees][-1])
            rows.append({"model": model, "trial": number, "fold": fold, "deviance": deviance, **shared})
    return pl.DataFrame(rows)


def tune(
    whole: Experience,
    folds: Iterable[HeldOut],
    config: Config,
    encoding: Encoding,
    effects: int = 0,
    spread: Spread | None = None,
) -> Tuned:
    """CatBoost's settings for a model of `whole`. `effects` is how many factors are known to matter to it."""
    defaults, used, splits = default_parameters(whole, config), {}, []
    for fold in folds:
        if fold.train.claims.any() and fold.test.claims.any():
            thin = replace(fold, train=thinned(fold.train, config.seed, "thin for tuning"))
            if (split := _Split.of(thin, config, encoding)).train.learnable:
                used[fold.name] = float(fold.train.claims.sum())
                splits.append(split)
    if not splits:
        trees = min(TREES_WITHOUT_VALIDATION, defaults.trees)
        return Tuned(replace(defaults, trees=trees), pl.DataFrame(), None)

    objective = _Objective(splits, config, effects, spread)
    if config.tuning.trials == 0:
        attempts = objective([defaults], [np.inf] * len(splits))
    else:
        with working(f"Tuning {whole.model}", config.tuning.trials) as advance:
            attempts = _search(objective, defaults, advance)
    best = min((a for a in attempts if len(a.curves) == len(splits)), key=lambda attempt: attempt.best()[1])
    table = _trials_table(whole.model, list(used), attempts, best)
    return Tuned(replace(best.parameters, trees=best.best()[0]), table, float(np.mean(list(used.values()))))


def parameters_for(tuned: Tuned, data: Experience, config: Config) -> Parameters:
    """The tuned settings for a fit to `data`, with more trees than early stopping chose, for two reasons.

    The fit has more claims than the tuning folds had. And early stopping suits single predictions, whereas
    a table averages their noise away and is left with the shrinkage, which is worst in a small book.
    """
    if tuned.claims is None:
        return tuned.parameters
    claims = data.claims.sum()
    growth = np.clip(np.sqrt(claims / tuned.claims), 1, MOST_GROWTH)
    overrun = np.clip(np.sqrt(OVERRUN_CLAIMS / claims), *OVERRUN_RANGE)
    trees = round(float(tuned.parameters.trees * growth * overrun))
    return replace(tuned.parameters, trees=min(trees, config.training.max_trees))
