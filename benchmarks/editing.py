"""How long the editor takes to answer an edit: python benchmarks/editing.py

The time is that of the whole request: the edit, the finished price, the premium, the gates and the reply.
"""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter as clock

import numpy as np
import polars as pl
from harness import show, show_machine
from truth import synthetic_config

import ratesmith
from ratesmith.data.simulated.systems import simulated_book, simulated_config
from ratesmith.editor.editing import Editor
from ratesmith.editor.server import make_app

PORT = 8000  # nothing listens: the requests are handed to the application
REPEATS, MANY = 7, 1000
AGE = {"factors": ["driver_age"], "levels": [0, 1]}
QUICK = {"tuning": {"trials": 0}, "training": {"max_trees": 30}, "review": {"stability_periods": 0}}


def demo(folder: Path, in_force: int = 25_000) -> str:
    """Fit the demo's three perils into `folder`. Gives the name of a frequency model."""
    terms, transactions = simulated_book(in_force)
    ratesmith.fit(
        terms, simulated_config().model_dump(by_alias=True) | QUICK, claims=transactions, out=folder
    )
    return "damage_frequency"


def many_postcodes(folder: Path, perils: tuple[str, ...] = ()) -> str:
    """Fit 100,000 policies in 1,500 postcodes, with the claims of each of `perils`, or of one."""
    random, size = np.random.default_rng(0), 100_000
    postcode, age = random.integers(0, 1500, size), random.integers(18, 80, size)
    book = {"postcode": [f"P{each}" for each in postcode], "driver_age": age, "pays": np.full(size, 500.0)}
    roles = {name: {"claim_count": f"{name}_claims", "incurred": name} for name in perils or ["cost"]}
    for name in roles:
        claims = random.poisson(0.1 * random.lognormal(0, 0.3, 1500)[postcode] * np.where(age < 25, 2, 1))
        book |= {f"{name}_claims": claims, name: random.gamma(2 * claims, 500)}
    settings = QUICK | {
        "columns": {"exposure": 1} | roles.get("cost", {}),
        "perils": roles if perils else {},
        "factors": {
            "postcode": {"type": "categorical"},
            "driver_age": {"type": "numeric", "bands": [21, 25, 40]},
        },
        "premium": {"variable_expense": 0.2, "charged": "pays"},
    }
    ratesmith.fit(pl.DataFrame(book), settings, out=folder)
    return f"{perils[0]}_frequency" if perils else "frequency"


def all_in_force(folder: Path) -> str:
    """Fit a million policies of one period, so that each is both a training row and one of today's."""
    book = ratesmith.synthetic_book(1_000_000).with_columns(pays=pl.lit(500.0))
    settings = synthetic_config().model_dump(by_alias=True) | QUICK
    settings["columns"]["period"] = None
    settings["premium"] = {"variable_expense": 0.2, "charged": "pays", "renewal": {"cap": 0.5}}
    ratesmith.fit(book, settings, out=folder)
    return "frequency"


BOOKS = {
    "the demo": demo,
    "1,500 postcodes": many_postcodes,
    "1,500 postcodes, three perils": partial(many_postcodes, perils=("fire", "theft", "water")),
    "the demo's perils, a million terms": partial(demo, in_force=143_000),
    "one peril, a million policies in force": all_in_force,
}


def seconds_to_answer(folder: Path, frequency: str) -> dict[str, str]:
    """The time to open the result, then each kind of edit's median and slowest time."""
    start = clock()
    editor = Editor(folder, folder.with_name("edited.yml"))
    times = {"opening": f"{clock() - start:.1f}"}
    client = make_app(editor, "token", PORT).test_client()

    def timed(action: str, **asked: str) -> str:
        taken = []
        for repeat in range(REPEATS):
            body = AGE | asked | {"revision": editor.revision, "amount": -0.01, "value": 0.04 + repeat / 1000}
            start = clock()
            reply = client.post(f"/token/{action}", json=body, base_url=f"http://127.0.0.1:{PORT}")
            taken.append(clock() - start)
            assert reply.status_code == 200, reply.text
        return f"{np.median(taken):.2f} ({max(taken):.2f})"

    times["step a frequency"] = timed("edit", model=frequency, tool="step")
    times["step the whole price"] = timed("edit", model="pure_premium", tool="step")
    times["change the premium"] = timed("premium", model="pure_premium", key="selected_change")
    postcodes = editor.pricer.fitted.levels.get("postcode")
    if postcodes and postcodes.missing > MANY:
        levels = [at for at in range(postcodes.missing) if at != postcodes.base]
        editor.use("step", "pure_premium", "postcode", levels[:MANY], 0.05)
        times[f"a step after {MANY:,} overrides"] = timed("edit", model="pure_premium", tool="step")
    return times


def main() -> None:
    show_machine()
    rows = []
    for name, fit in BOOKS.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch) / "fit"
            rows.append({"book": name} | seconds_to_answer(folder, fit(folder)))
    show("Seconds: the median (the slowest)", rows)


if __name__ == "__main__":
    main()
