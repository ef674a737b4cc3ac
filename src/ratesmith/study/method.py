"""The method, top to bottom: a prepared book and a config in, every result of one run out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import polars as pl
from threadpoolctl import threadpool_limits

from ratesmith.config import Config
from ratesmith.data.book.rows import Book
from ratesmith.gbm.tuning import Spread
from ratesmith.price.premium.current_rates import CurrentRates
from ratesmith.results import Results
from ratesmith.review.benchmark import compare_with_shap
from ratesmith.study.benchmarks import fit_benchmark
from ratesmith.study.curves import fit_final_curves, fit_test_curves
from ratesmith.study.findings import Findings
from ratesmith.study.finish_and_review import finish_and_review
from ratesmith.study.fitted_peril import FittedPeril, fit_final
from ratesmith.study.gbm_contribution import gbm_contribution
from ratesmith.study.gbms import tune_models
from ratesmith.study.holdout import score_on_test_fold
from ratesmith.study.meanwhile import meanwhile
from ratesmith.study.plan import plan_perils
from ratesmith.study.study import EarlierRun, Study, phasing_from

Progress = Callable[[str], None]


# Its matrices are small: several threads would wait for each other for longer than they saved.
@threadpool_limits.wrap(1, user_api="blas")
def run_study(
    book: Book,
    config: Config,
    *,
    reconciliation: pl.DataFrame | None = None,
    live: EarlierRun | None = None,
    previous: EarlierRun | None = None,
    progress: Progress = lambda step: None,
    spread: Spread | None = None,
) -> Study:
    """Project, fit and test each peril, then finish and review one price. A failed gate raises GateError."""
    findings, approved = Findings(), live.tariff if live else None

    # Project: develop and trend each peril's claims, and refuse all that can be refused before training.
    progress("Gathering and screening the training rows")
    plans = plan_perils(book, config, live, reconciliation, findings)
    rows = next(iter(plans.values())).sample.rows
    phasing = phasing_from(live, max(plan.valued_at for plan in plans.values()))
    current = CurrentRates.of(config, live.rates if live else None, rows, phasing.day)

    progress("Fitting the curves and the loadings")
    curves = fit_final_curves(plans, config, approved)
    fitting, tweedies, perils = {}, {}, {}
    with meanwhile(all(plan.has_room_for_two for plan in plans.values())) as start:
        for name, plan in plans.items():
            saying = _saying(name, progress)
            with findings.working_on(name):
                # Fit: tune the GBMs before the test fold, and start the final tables on another thread.
                earlier = fit_test_curves(plan, curves[name])
                tuned, trials = tune_models(plan, earlier, saying, spread)
                fitting[name] = start(partial(fit_final, plan, curves[name], tuned))

                # Test: meanwhile, score the same method on claims that it has not seen.
                tweedies[name], scores = score_on_test_fold(plan, earlier, tuned, curves[name], saying)
            findings.add(name, trials + scores)

        for name, plan in plans.items():
            _saying(name, progress)("Fitting the final models, the tariff and the GLM benchmark")
            with findings.working_on(name):
                final, state, tables, found = fitting[name]()
                glm = fit_benchmark(final, tweedies[name], plan.config, is_published=True)
            perils[name] = FittedPeril(plan, final, state, tables, glm)
            method, frequency = config.tariff.method, final.peril.by_exposure.name
            found += compare_with_shap(glm.relativities, found.relativities, frequency, method)
            found += Results([*glm.findings, *gbm_contribution(findings[name], tables, method)])
            findings.add(name, found)

    # Finish and review: as an amendment does.
    price = finish_and_review(
        perils, book, config, findings, current, phasing, live, previous, progress=progress
    )
    fits = {name: peril.summary for name, peril in perils.items()}
    gbms = {name: peril.gbms for name, peril in perils.items()}
    return Study(config, price, findings.published(), fits, gbms, approved)


def _saying(peril: str, progress: Progress) -> Progress:
    """`progress`, with the peril's name before each step."""
    return (lambda step: progress(f"{peril}: {step}")) if peril else progress
