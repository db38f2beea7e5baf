"""A small chart as inline SVG, for one position of a slider.

A page holds some sixty of these, which matplotlib would make too slowly and too large. Their
colours and line styles are in the style sheet of `page.py`, by class.
"""

from collections.abc import Iterable, Sequence
from html import escape
from itertools import groupby
from math import ceil, floor, log10

import numpy as np

from pyome._document import printable
from pyome._numerics import Floats

WIDTH, HEIGHT = 360, 250
#: The edges of the plotting area. SVG measures downwards.
LEFT, RIGHT, TOP, BOTTOM = 40, 346, 28, 206
LONGEST_LABEL = 46

Span = tuple[float, float]
#: An axis spans at least this fraction of its values, or it would magnify rounding error.
LEAST_SPAN = 1e-10


def round_step(least: float) -> float:
    """The first of 1, 2, 5, 10, … times a power of ten that is at least this."""
    unit = 10.0 ** floor(log10(least))
    return next(m * unit for m in (1, 2, 5, 10, 20) if m * unit >= least)


def multiples(step: float, low: float, high: float) -> list[float]:
    """From low to high, without the rounding error of a product such as 3 × 0.1."""
    return [float(f"{k * step:.14g}") for k in range(ceil(low / step), floor(high / step) + 1)]


def span_of(values: Iterable[float], margin: float = 0.08) -> Span:
    """The range of the finite values, with a margin, and never so short as to show rounding."""
    finite = [value for value in values if np.isfinite(value)]
    low, high = min(finite), max(finite)
    room = max(margin * (high - low), LEAST_SPAN * max(abs(low), abs(high))) or 1.0
    return low - room, high + room


class Sketch:
    """Axes to draw on, in the data's units. With `powers`, x is a logarithm to base 10."""

    def __init__(self, x: Span, y: Span, x_label: str, y_label: str, powers: bool = False) -> None:
        self.x, self.y = x, y
        self.description = f"{y_label} against {x_label}"
        self.parts: list[str] = []
        ticks = multiples(round_step((y[1] - y[0]) / 5), *y)
        # Long numbers push the axis to the right.
        self.left = max(LEFT, 10 + 7 * max(len(f"{tick:.14g}") for tick in ticks))
        for tick in ticks:
            self.curve(x, (tick, tick), "grid")
            self._text(self.left - 6, self._down(tick) + 4, f"{tick:.14g}", "end")
        for tick, words in self._x_ticks(powers):
            self.parts.append(f'<path class="axis" d="M{self._across(tick):.1f} {BOTTOM}v4"/>')
            self._text(self._across(tick), BOTTOM + 17, words, "middle")
        self.curve(x, (y[0], y[0]), "axis")
        self._text((self.left + RIGHT) / 2, HEIGHT - 7, x_label, "middle", "title")
        self._text(4, 13, y_label, "start", "title")

    def _x_ticks(self, powers: bool) -> list[tuple[float, str]]:
        step = round_step((self.x[1] - self.x[0]) / 7)
        ticks = multiples(max(step, 1) if powers else step, *self.x)
        named = [(tick, f"{10**tick:g}" if powers else f"{tick:.14g}") for tick in ticks]
        letters = len(named) * (2 + max((len(words) for _, words in named), default=0))
        return named[:: max(ceil(7 * letters / (RIGHT - self.left)), 1)]

    def _across(self, x: float) -> float:
        return self.left + (RIGHT - self.left) * (x - self.x[0]) / (self.x[1] - self.x[0])

    def _down(self, y: float) -> float:
        return BOTTOM + (TOP - BOTTOM) * (y - self.y[0]) / (self.y[1] - self.y[0])

    def _text(self, across: float, down: float, words: str, anchor: str, kind: str = "") -> None:
        words = printable(words)
        if len(words) > LONGEST_LABEL:
            words = words[: LONGEST_LABEL - 1] + "…"
        place = f'x="{across:.1f}" y="{down:.1f}" text-anchor="{anchor}"'
        self.parts.append(f'<text class="{kind}" {place}>{escape(words)}</text>')

    def curve(self, x: Iterable[float], y: Iterable[float], kind: str) -> None:
        """A line through the points, with a gap at each nan."""
        for drawn, run in groupby(zip(x, y, strict=True), lambda point: np.isfinite(point[1])):
            if drawn:
                path = "L".join(f"{self._across(a):.1f} {self._down(b):.1f}" for a, b in run)
                self.parts.append(f'<path class="{kind}" d="M{path}"/>')

    def dots(self, x: Iterable[float], y: Iterable[float], kind: str, radius: float = 2.2) -> None:
        self.parts += [
            f'<circle class="{kind}" cx="{self._across(a):.1f}" cy="{self._down(b):.1f}"'
            f' r="{radius}"/>'
            for a, b in zip(x, y, strict=True)
            if np.isfinite(b)
        ]

    def path(self, x: Sequence[float], y: Sequence[float], now: int) -> None:
        """The values at all positions of a slider, with the one at position `now` marked."""
        self.curve(x, y, "solved")
        self.dots(x, y, "solved")
        if np.isnan(y[now]):
            self.upright(x[now], "no solution", "now")
        self.dots([x[now]], [y[now]], "now", 5.5)

    def band(self, low: float, high: float) -> None:
        """Shades what lies between two values of x."""
        left, right = (self._across(x) for x in np.clip([low, high], *self.x))
        self.parts.insert(
            0, f'<path class="band" d="M{left:.1f} {TOP}H{right:.1f}V{BOTTOM}H{left:.1f}z"/>'
        )

    def upright(self, x: float, words: str, kind: str) -> None:
        """A vertical line, with its name on the side that has more room."""
        self.curve((x, x), self.y, kind)
        side, anchor = (-5, "end") if x > sum(self.x) / 2 else (5, "start")
        self._text(self._across(x) + side, TOP + 11, words, anchor, kind)

    def level(self, y: float, words: str, anchor: str, below: bool) -> None:
        """A horizontal line, with its name at the "start" or the "end"."""
        self.curve(self.x, (y, y), "guide")
        across = self.left + 3 if anchor == "start" else RIGHT
        self._text(across, self._down(y) + (14 if below else -5), words, anchor, "guide")

    def tangent(self, x: float, y: float, slope: float) -> None:
        """A line of that slope through the point, as far as the axes allow."""
        reach = (self.x[1] - self.x[0]) / 4
        ends: Floats = np.clip([x - reach, x + reach], *self.x)
        if slope:
            first, last = sorted(x + (edge - y) / slope for edge in self.y)
            ends = np.clip(ends, first, last)
        self.curve(ends, y + slope * (ends - x), "now")

    def svg(self) -> str:
        name = escape(printable(self.description))
        opening = f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{name}">'
        return f"{opening}{''.join(self.parts)}</svg>"
