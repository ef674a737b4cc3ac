"""A map of a factor's relativities, drawn from its places alone, with no tiles or borders."""

from __future__ import annotations

import math

import numpy as np
import polars as pl

from ratesmith.model_id import price_among
from ratesmith.publish.charts import svg
from ratesmith.publish.charts.rows import NothingToChart, rows_of
from ratesmith.publish.charts.svg import Chart, Plot
from ratesmith.publish.wording import counted, in_words
from ratesmith.study.study import Study

# From cheap to dear. The middle is grey, so that an average place still shows on white.
_SHADES = ("#0b5fa5", "#4a8fc7", "#85b7dd", "#b9d4e9", "#dcdcdc", "#f5cba3", "#efa468", "#e07438", "#b8380f")
# All are judgements of what reads well.
_WIDTH, _HEIGHT, _TOP = 440, 400, 44  # of the map itself, in pixels
_SQUARES = 5, 16  # the least and greatest side of a square, in pixels
_STRAYS = 0.01  # the share of places, at each end, that sets neither the frame nor the colour scale
_LEAST_REACH = 0.05  # in logs: with a narrower scale, a flat map would look steep


def _framed(values: np.ndarray) -> np.ndarray:
    """Whether each coordinate is near enough to the rest. One overseas would shrink the map to a dot."""
    low, high = np.quantile(values, [_STRAYS, 1 - _STRAYS], method="nearest")
    return (values >= low - (high - low) / 2) & (values <= high + (high - low) / 2)


def _squares(places: pl.DataFrame) -> tuple[pl.DataFrame, int]:
    """The mean `log` of the places in each square of a grid, and a square's side.

    The grid bounds the size of the picture, and gives away no address.
    """
    north, east = places["latitude"].to_numpy(), places["longitude"].to_numpy()
    across, down = (east - east.min()) * math.cos(math.radians(north.mean())), north.max() - north
    scale = 1 / max(across.max() / _WIDTH, down.max() / _HEIGHT, 1e-9)
    side = int(np.clip(scale * math.sqrt(across.max() * down.max() / places.height), *_SQUARES))
    placed = places.with_columns(
        x=((across * scale + (_WIDTH - across.max() * scale) / 2) // side * side).astype(int),
        y=(down * scale // side * side + _TOP).astype(int),
    )
    mean = (pl.col("log") * pl.col("weight")).sum() / pl.col("weight").sum()
    return placed.group_by("x", "y", maintain_order=True).agg(mean), side


def map_chart(study: Study, factor: str, model: str | None = None) -> Chart:
    """The relativity at each of a factor's places, in the price or in another `model`."""
    price = model or price_among(study.tariff.ratings)
    # Each peril lists the places. The one with the most exposure has the most of the book.
    every = rows_of(study, "places", factor=factor)
    every = every.filter(pl.col("exposure") == pl.col("exposure").max().over("level")).unique(
        "level", maintain_order=True
    )
    table, every = study.tariff.ratings[price].main.get(factor), every.drop_nulls(["latitude", "longitude"])
    if table is None or every.is_empty():
        raise NothingToChart(f"{factor} has no place with a price. Chart a rated factor that has a location.")
    logs = np.log(table.relativities[table.axes[0].locate(every["level"])])
    every = every.with_columns(log=logs, weight=pl.col("exposure") + 1e-9)
    middle = float(np.average(logs, weights=every["weight"].to_numpy()))
    reach = max(_LEAST_REACH, float(np.quantile(np.abs(logs - middle), 1 - _STRAYS)))
    shown = every.filter(_framed(every["latitude"].to_numpy()) & _framed(every["longitude"].to_numpy()))
    squares, side = _squares(shown)

    outside = every.height - shown.height
    note = f"{counted(every.height, 'place')}{f', {outside:,} off the map' if outside else ''}. North is up. "
    plot = Plot(
        f"{svg.shorten(factor, 32)}: {in_words(price).lower()} map",
        note + "A square is its places' mean. Grey is average.",
        height=max(int(squares["y"].to_numpy().max()) + side, _TOP + _HEIGHT // 2),
    )
    steps = np.linspace(middle - reach, middle + reach, len(_SHADES))
    nearest = np.abs(squares["log"].to_numpy()[:, None] - steps).argmin(axis=1)
    for shade, (colour, step) in enumerate(zip(_SHADES, steps, strict=True)):
        if corners := squares.filter(nearest == shade).select("x", "y").rows():
            plot.stroke("".join(f"M{x} {y + side // 2}h{side}" for x, y in corners), colour, side)
        y = _TOP + 18 * (len(_SHADES) - 1 - shade)
        plot.box(_WIDTH + 26, y, 14, 18, colour)
        plot.text(_WIDTH + 45, y + 13, f"{math.exp(step):.2f}", "start")
    return plot.finish()
