"""How long `finish` takes on the demo, which an edit must wait for: python benchmarks/finishing.py"""

from __future__ import annotations

import timeit
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from harness import show, show_machine

import ratesmith
from ratesmith.data.simulated.systems import simulated_book, simulated_config
from ratesmith.price.finish import finish
from ratesmith.price.phasing import Phasing
from ratesmith.price.rules import PriceRules
from ratesmith.study import pricing

AGREED = {"reason": "A benchmark", "author": "pricing"}
EDITS = {
    "none": [],
    "one frequency": [{"factor": "driver_age", "level": 20, "model": "damage_frequency", "cap": 1.5}],
    "the whole price": [{"factor": "driver_age", "model": "pure_premium", "cap": 1.8}],
}


def main() -> None:
    show_machine()
    (terms, transactions), config = simulated_book(), simulated_config()
    with mock.patch.object(pricing, "finish", wraps=finish) as called:
        ratesmith.fit(terms, config, claims=transactions)
    (tables, _, totals), rows = called.call_args.args, []
    for name, overrides in EDITS.items():
        settings = config.model_dump(by_alias=True, exclude_unset=True)
        settings["tariff"]["overrides"] = [override | AGREED for override in overrides]
        rules = PriceRules.of(ratesmith.load_config(settings), Phasing())
        fresh = {peril: replace(own) for peril, own in totals.items()}  # with nothing cached
        first, *later = timeit.repeat(partial(finish, tables, rules, fresh), number=1, repeat=6)
        rows.append({"overrides": name, "first call": f"{first:.2f}", "later": f"{np.median(later):.2f}"})
    show("Seconds", rows)


if __name__ == "__main__":
    main()
