"""The report's card and section on why the indication has changed."""

from __future__ import annotations

import polars as pl

from ratesmith.checks import ALL
from ratesmith.publish import changes
from ratesmith.publish.recommendation import most_moved
from ratesmith.publish.report.blocks import LEVEL, Chapter, Note, table
from ratesmith.publish.wording import in_words
from ratesmith.results import CAUSES
from ratesmith.study.study import Study

_SEGMENTS = 6  # at each end; a judgement


def card(study: Study) -> list[Chapter]:
    if (steps := changes.walk(study.results)).is_empty():
        return []
    shown = table(steps, changes.WALK_COLUMNS, strong=pl.col("effect") == "")
    return [Chapter(changes.TITLE, [Note("On today's book. The effects multiply."), shown])]


def section(study: Study) -> Chapter | None:
    if (rows := changes.by_segment(study.results)).is_empty():
        return None
    about = (
        "Each cause is changed in turn, from the live version's to this one's. New claims are those on old "
        "periods, beyond what development expected. Judgement is overrides, excluded periods and the load "
        "for catastrophes. Relativities and overrides come to little in total, so see the segments."
    )
    shown = pl.concat([rows.filter(feature=ALL), most_moved(rows, "change", _SEGMENTS).drop("share")])
    columns = LEVEL | {in_words(cause): f"{cause}:+.1%" for cause in CAUSES} | {"In all": "change:+.1%"}
    moved = table(
        shown, columns, "The total, and the segments that moved most", strong=pl.col("feature") == ALL
    )
    history = table(
        study.results.rate_history,
        {
            "From": "day",
            "Basis": "basis:words",
            "Change": "change:+.1%",
            "Indicated": "indicated_change:+.1%",
        },
        "Changes in the rates, by this version and those that were live before it",
    )
    return Chapter("Analysis of change", [about, moved, history])
