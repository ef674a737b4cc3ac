"""How long the editor takes to answer an edit: python benchmarks/editing.py

The time is that of the whole request: the edit, the finished price, the premium, the gates and the reply.
"""

from __future__ import annotations

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from harness import show, show_machine
from truth import synthetic_config

import ratesmith
from ratesmith.data.simulated.systems import simulated_book, simulated_config
from ratesmith.editor.editing import Editor
from ratesmith.editor.server import make_app

PORT = 8000  # nothing listens: the requests are handed to the application
REPEATS = 7
AGE = {"factors": ["driver_age"], "levels": [0, 1]}
QUICK = {"tuning": {"trials": 0}, "training": {"max_trees": 30}, "review": {"stability_periods": 0}}


def demo(folder: Path, in_force: int = 25_000) -> str:
    """Fit the demo's three perils into `folder`. Gives the name of a frequency model."""
    terms, transactions = simulated_book(in_force)
    ratesmith.fit(
        terms, simulated_config().model_dump(by_alias=True) | QUICK, claims=transactions, out=folder
    )
    return "damage_frequency"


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
    "the demo's perils, a million terms": partial(demo, in_force=143_000),
    "one peril, a million policies in force": all_in_force,
}


def seconds_to_answer(folder: Path, frequency: str) -> dict[str, str]:
    """The time to open the result, then each kind of edit's median and slowest time."""
    start = time.perf_counter()
    editor = Editor(folder, folder.with_name("edited.yml"))
    times = {"opening": f"{time.perf_counter() - start:.1f}"}
    client = make_app(editor, "token", PORT).test_client()
    edits = {
        "step a frequency": ("edit", {"model": frequency, "tool": "step"}),
        "step the whole price": ("edit", {"model": "pure_premium", "tool": "step"}),
        "change the premium": ("premium", {"model": "pure_premium", "key": "selected_change"}),
    }
    for name, (action, asked) in edits.items():
        taken = []
        for repeat in range(REPEATS):
            body = AGE | asked | {"revision": editor.revision, "amount": -0.01, "value": 0.04 + repeat / 1000}
            start = time.perf_counter()
            reply = client.post(f"/token/{action}", json=body, base_url=f"http://127.0.0.1:{PORT}")
            taken.append(time.perf_counter() - start)
            assert reply.status_code == 200, reply.text
        times[name] = f"{np.median(taken):.2f} ({max(taken):.2f})"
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
