"""Just enough SVG for the report's charts.

A pack holds about a hundred charts. Written as text they take a fraction of a second, keep their
labels searchable, and need no fonts, scripts or plotting library. The bare numbers in this package are
sizes and offsets for the layout, in pixels. None affects a value that is drawn.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal

import polars as pl

INK, MUTED, GRID, BAR, GREY = "#1c2733", "#5b6775", "#e6eaef", "#dbe2ea", "#9aa5b1"
# Adapted from Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED = "#0b5fa5", "#e08a00", "#00896a", "#b85c96", "#56b4e9", "#c8401e"
BROWN, NAVY = "#7a4f2a", "#1f3a5f"
CHARACTER = 6.3  # the mean width of a label's characters, in pixels; an estimate for the font

Values = Sequence[float | None] | pl.Series
Shape = Literal["dot", "ring"]


@dataclass(frozen=True, repr=False)
class Chart:
    """A picture that a notebook displays by itself.

    Attributes:
        title: The chart's heading.
        svg: A whole SVG document, which can be saved as a file.
    """

    title: str
    svg: str

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return f"Chart({self.title!r})"


def as_text(text: str) -> str:
    """Text that is safe between XML tags and in attributes."""
    return escape(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", text))


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def finite(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None and math.isfinite(value)]


def spell(value: float) -> str:
    """A number for a tick or a tooltip."""
    if abs(value) >= 1e6:
        return f"{value / 1e6:.4g}m"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"


@dataclass(frozen=True)
class Scale:
    """From values to pixels. A value outside `low` to `high` is held at the edge."""

    low: float
    high: float
    start: float
    end: float
    log: bool = False

    @classmethod
    def over(cls, values: Values, start: float, end: float, log: bool = False, pad: float = 0.05) -> Scale:
        seen = [math.log(v) if log else v for v in finite(values) if v > 0 or not log] or [0.0]
        low, high = min(seen), max(seen)
        margin = max((high - low) * pad, 0.02 if log else 0) if high > low else abs(high) * 0.1 or 0.1
        low, high = (low if low == 0 and not log else low - margin), high + margin
        return cls(math.exp(low), math.exp(high), start, end, log) if log else cls(low, high, start, end)

    def __call__(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        if self.log:
            share = math.log(value / self.low) / math.log(self.high / self.low)
        else:
            share = (value - self.low) / (self.high - self.low)
        return round(self.start + share * (self.end - self.start), 1)

    @property
    def ticks(self) -> list[float]:
        if self.log and self.high / self.low > 3:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1,)):
                ticks = [t for p in powers for s in steps if self.low <= (t := s * 10.0**p) <= self.high]
                if len(ticks) <= 8:
                    break
            return ticks
        rough = (self.high - self.low) / 6.5
        power = 10 ** math.floor(math.log10(rough))
        step = next(s * power for s in (1, 2, 5, 10) if s * power >= rough)
        return [n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


class Plot:
    """A chart being drawn. Set its axes, add marks from back to front, then `finish` it."""

    x: Scale
    y: Scale

    def __init__(
        self, title: str, note: str = "", width: int = 520, height: int = 310, heading: bool = True
    ) -> None:
        self.title, self.width, self.height = title, width, height
        self.left, self.right, self.top, self.bottom = 60.0, width - 18.0, 66.0, height - 38.0
        self.marks: list[str] = []
        self.keys: dict[str, tuple[str, str]] = {}
        if heading:
            self.text(0, 14, shorten(title, width // 8), "start", INK, 'font-size="13.5" font-weight="600"')
            self.text(0, 31, shorten(note, int(width / 5.5)), "start")

    def text(self, x: float, y: float, text: str, anchor: str, colour: str = MUTED, more: str = "") -> None:
        place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
        self.marks.append(f'<text {place} fill="{colour}" {more}>{as_text(text)}</text>')

    def box(self, x: float, y: float, width: float, height: float, colour: str, tip: str = "") -> None:
        place = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
        self.marks.append(f'<rect {place} fill="{colour}">{tip and f"<title>{as_text(tip)}</title>"}</rect>')

    def stroke(self, path: str, colour: str, width: float = 1, dashed: bool = False) -> None:
        look = f'stroke="{colour}" stroke-width="{width}"' + (' stroke-dasharray="5 3"' if dashed else "")
        self.marks.append(f'<path d="{path}" fill="none" {look}/>')

    def level_axis(self, labels: Sequence[str] | pl.Series, name: str = "") -> None:
        """Put levels at x = 0, 1, 2..., slanting their labels if they would touch."""
        self.levels, self.places = labels, range(len(labels))
        slot = (self.right - self.left) / len(labels)
        shown = [shorten(label, 18) for label in labels]
        longest = max(map(len, shown)) * CHARACTER
        slanted = longest > slot - 2
        self.bottom = self.height - (18 + longest * 0.7 if slanted else 22) - (16 if name else 0)
        self.x = Scale(-0.5, len(labels) - 0.5, self.left, self.right)
        for at in range(0, len(labels), math.ceil(11 / slot)):
            x, y = self.x(at) + 3 * slanted, self.bottom + (11 if slanted else 15)
            turn = f'transform="rotate(-45 {x:.1f} {y:.1f})"' if slanted else ""
            self.text(x, y, shown[at], "end" if slanted else "middle", more=turn)
        self.text((self.left + self.right) / 2, self.height - 4, name, "middle")

    def x_axis(
        self,
        values: Values,
        name: str,
        log: bool = False,
        pad: float = 0.05,
        spelling: Callable[[float], str] = spell,
    ) -> None:
        self.x = Scale.over(values, self.left, self.right, log, pad)
        for tick in self.x.ticks:
            self.stroke(f"M{self.x(tick)} {self.bottom}V{self.top}", GRID)
            self.text(self.x(tick), self.bottom + 15, spelling(tick), "middle")
        self.text((self.left + self.right) / 2, self.height - 4, shorten(name, 70), "middle")

    def y_axis(self, values: Values, name: str, log: bool = False, pad: float = 0.05) -> None:
        self.y = Scale.over(values, self.bottom, self.top, log, pad)
        for tick in self.y.ticks:
            self.stroke(f"M{self.left} {self.y(tick)}H{self.right}", GRID)
            self.text(self.left - 6, self.y(tick) + 4, spell(tick), "end")
        self.stroke(f"M{self.left} {self.bottom}H{self.right}", MUTED)
        self.y_name(name)

    def y_name(self, name: str) -> None:
        middle = (self.top + self.bottom) / 2
        self.text(10, middle, name, "middle", more=f'transform="rotate(-90 10 {middle:.1f})"')

    def rule(self, at: float) -> None:
        self.stroke(f"M{self.left} {self.y(at)}H{self.right}", GREY)

    def diagonal(self) -> None:
        self.stroke(f"M{self.left} {self.bottom}L{self.right} {self.top}", GREY, dashed=True)

    def bars(self, heights: pl.Series, name: str, colours: Sequence[str] = (), reach: float = 0.3) -> None:
        """One bar for each level, the tallest taking the share `reach` of the plot."""
        width, tallest = min((self.right - self.left) / len(heights) * 0.76, 56), max(heights) or 1
        for at, height in enumerate(heights):
            tall = height / tallest * reach * (self.bottom - self.top)
            colour, tip = colours[at] if colours else BAR, f"{self.levels[at]}: {spell(height)}"
            self.box(self.x(at) - width / 2, self.bottom - tall, width, tall, colour, tip)
        self.keys[name] = (BAR, "box")

    def _path(self, xs: Values, ys: Values) -> str:
        points = (finite(point) for point in zip(xs, ys, strict=True))
        return "L".join(f"{self.x(point[0])} {self.y(point[1])}" for point in points if len(point) == 2)

    def line(self, xs: Values, ys: Values, colour: str, name: str, dashed: bool = False) -> None:
        if path := self._path(xs, ys):
            self.stroke(f"M{path}", colour, 1.7, dashed)
            self.keys[name] = (colour, "dashed" if dashed else "line")

    def ribbon(self, xs: Values, lower: Values, upper: Values, colour: str) -> None:
        if (below := self._path(xs, lower)) and (above := self._path(xs[::-1], upper[::-1])):
            self.marks.append(f'<path d="M{below}L{above}Z" fill="{colour}" fill-opacity="0.13"/>')

    def whiskers(self, xs: Sequence[float] | pl.Series, lower: Values, upper: Values, colour: str) -> None:
        path = "".join(
            f"M{self.x(x)} {self.y(low)}V{self.y(high)}"
            for x, low, high in zip(xs, lower, upper, strict=True)
            if low is not None and high is not None and low < high
        )
        self.stroke(path, colour, 1.2)

    def dots(
        self, xs: Values, ys: Values, colour: str, name: str, tips: Sequence[str] = (), shape: Shape = "dot"
    ) -> None:
        """A mark for each point. One that is off the scale becomes an arrowhead at the edge."""
        for at, point in enumerate(zip(xs, ys, strict=True)):
            if len(pair := finite(point)) < 2:
                continue
            x, y = self.x(pair[0]), self.y(pair[1])
            tip = f"<title>{as_text(f'{tips[at] if tips else name}: {spell(pair[1])}')}</title>"
            if self.y.low <= pair[1] <= self.y.high:
                self.marks.append(f'<circle cx="{x}" cy="{y}" {_dot(colour, shape)}>{tip}</circle>')
            else:
                back = 7 if pair[1] > self.y.high else -7
                self.marks.append(f'<path d="M{x} {y}l4 {back}h-8Z" fill="{colour}">{tip}</path>')
            self.keys.setdefault(name, (colour, shape))

    def series(
        self,
        values: Values,
        colour: str,
        name: str,
        joined: Values = (),
        shift: float = 0,
        shape: Shape = "dot",
    ) -> None:
        """A mark at each level, moved right by `shift`, and a line through the places in `joined`."""
        tips = [f"{name}, {level}" for level in self.levels]
        self.dots([at + shift for at in self.places], values, colour, name, tips, shape)
        if len(joined):
            self.line(joined, values, colour, "")

    def _legend(self) -> None:
        keys = {name: key for name, key in self.keys.items() if name}
        room = int((self.width / max(len(keys), 1) - 30) / 5.8)
        fits = sum(len(name) * 5.8 + 30 for name in keys) <= self.width + 10
        x = 0.0
        for name, (colour, shape) in keys.items():
            if shape == "box":
                self.box(x + 3, 43, 11, 10, colour)
            elif shape in ("line", "dashed"):
                self.stroke(f"M{x:.1f} 48h14", colour, 2, shape == "dashed")
            else:
                self.marks.append(f'<circle cx="{x + 9:.1f}" cy="48" {_dot(colour, shape)}/>')
            shown = name if fits else shorten(name, max(room, 3))
            self.text(x + 18, 52, shown, "start", INK)
            x += 30 + sum(8.2 if letter.isupper() else 5.8 for letter in shown)

    def finish(self) -> Chart:
        self._legend()
        size = f'viewBox="0 0 {self.width} {self.height}" width="{self.width}" height="{self.height}"'
        font = 'font-family="Segoe UI, Helvetica Neue, Arial, sans-serif" font-size="11.5"'
        label = f'role="img" aria-label="{as_text(self.title)}"'
        opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font} {label}>'
        paper = '<rect width="100%" height="100%" fill="#fff"/>'
        return Chart(self.title, "".join([opening, paper, *self.marks, "</svg>"]))


def _dot(colour: str, shape: str) -> str:
    if shape == "ring":
        return f'r="4" fill="none" stroke="{colour}" stroke-width="1.5"'
    return f'r="2.9" fill="{colour}"'
