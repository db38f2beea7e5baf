"""One slider as HTML, with the style and the script that all of them share.

Every position is written out in full, and the script only chooses which one shows. So it holds no
name or number, and is the same in every page.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import groupby
from math import ceil, floor, log10
from typing import Any

import numpy as np

from pyome._document import Prose, Table, number, printable
from pyome._numerics import Floats
from pyome.errors import PyomeError, SeparationError, SolverError
from pyome.fitting.estimate import Estimate
from pyome.likelihoods.capabilities import ErrorSupports, Reporting
from pyome.reporting.explain.case import Case

# A small chart as inline SVG. Its looks are in the page's style sheet, by class.

WIDTH, HEIGHT = 360, 250
#: The edges of the plotting area. SVG measures downwards.
LEFT, RIGHT, TOP, BOTTOM = 40, 346, 28, 206
LONGEST_LABEL = 46

Span = tuple[float, float]
#: An axis spans at least this share of its values, or it would magnify rounding error.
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


# One slider as HTML, with the style and the script that all of them share.

SCRIPT = """
for (const panel of document.querySelectorAll('.slider')) {
  const input = panel.querySelector('input');
  const positions = panel.querySelectorAll('.position');
  const show = () => {
    const now = positions[input.valueAsNumber];
    positions.forEach((position) => position.classList.toggle('shown', position === now));
    input.setAttribute('aria-valuetext', now.dataset.spoken);
  };
  input.addEventListener('input', show);
  window.addEventListener('pageshow', show);
  panel.classList.add('live');
  show();
}
"""

STYLE = """
h3, .slider { font-family: system-ui, sans-serif }
h3 { font-size: 1rem; margin: 2rem 0 0 } section { break-inside: avoid }
.slider { font-size: .85rem; line-height: 1.4; padding: 1rem; border: 1px solid #d5dbe1;
  border-radius: 8px; break-inside: avoid; overflow-wrap: anywhere }
.slider label { display: none; color: #555 }
.slider input { display: block; box-sizing: border-box; width: 100%; height: 2.2rem;
  margin: 0 0 .4rem; accent-color: #1f6fb2; cursor: pointer }
.slider table { margin: 0 0 .8rem; font-size: inherit }
.slider th, .slider td { padding: .15rem .45rem; overflow-wrap: normal }
/* All positions lie in one cell, so that the page keeps its height as a slider moves. */
.positions { display: grid; grid-template-columns: minmax(0, 1fr) }
.position { grid-area: 1 / 1; display: none; gap: .5rem 1.2rem; align-content: start;
  grid-template-columns: repeat(auto-fit, minmax(min(17rem, 100%), 1fr)) }
.position.shown { display: grid }
.position p { margin: 0 0 .6rem }
.position .setting { grid-column: 1 / -1; margin: 0; font-size: 1rem; font-weight: 600 }
.position .failed { padding: .5rem .7rem; border-left: 3px solid #d95f02; background: #fdf3ea }
.position td:first-child { width: 100%; min-width: 6rem; white-space: normal;
  overflow-wrap: anywhere }
.position svg { width: 100%; max-width: 26rem; fill: none; font-size: 12px }
.position text { fill: #555 } .position text.title { fill: #1c1c1c; font-size: 13px }
.position text.now { fill: #b34d00 }
text.now, text.guide { stroke: #fff; stroke-width: 3; paint-order: stroke }
path.grid { stroke: #e4e8ec } path.axis { stroke: #8a8f98 } path.band { fill: #1f6fb214 }
path.guide { stroke: #6b7078; stroke-dasharray: 4 3 }
path.solved { stroke: #1f6fb2; stroke-width: 2 } circle.solved { fill: #1f6fb2 }
path.now { stroke: #d95f02; stroke-width: 2 } circle.now { fill: #d95f02; stroke: #fff }
.every { margin-top: .6rem }
@media screen {
  .live label { display: block } .live .every { display: none }
  .live .position { display: grid; visibility: hidden } .live .shown { visibility: visible }
}
@media (max-width: 30rem) {
  .slider { padding: .6rem; font-size: .78rem } .position .setting { font-size: .9rem }
  .slider th, .slider td { padding-inline: .25rem } .slider th { white-space: normal }
  .position td:first-child { min-width: 4.8rem }
}
@media print { .every { font-size: .75rem } .every td { padding-block: 0 } }"""


@dataclass(frozen=True)
class Position:
    #: What was solved, in full, and as the first cell of a row.
    setting: str
    value: str
    sketch: Sketch
    #: The main numbers, by name. Empty if there is no solution.
    facts: Mapping[str, str]
    #: What happens here. If there is no solution, why not.
    remark: str
    estimates: Table | None = None

    def html(self, shown: bool) -> str:
        setting, remark = escape(printable(self.setting)), escape(printable(self.remark))
        if self.facts:
            tables = [Table(["", ""], list(self.facts.items())), self.estimates]
            numbers = "".join(table.html() for table in tables if table) + f"<p>{remark}</p>"
        else:
            numbers = f'<p class="failed"><strong>No solution.</strong> {remark}</p>'
        said = ", ".join(map(" ".join, self.facts.items())) or "no solution"
        spoken = escape(printable(f"{self.setting}: {said}"))
        return (
            f'<div class="position{" shown" * shown}" data-spoken="{spoken}">'
            f'<p class="setting">{setting}</p>{self.sketch.svg()}<div>{numbers}</div></div>'
        )


@dataclass(frozen=True)
class Panel:
    introduction: Prose
    #: What the slider sets: as its label, and as the heading of a column.
    label: str
    heading: str
    positions: Sequence[Position]
    start: int

    def html(self, key: str) -> str:
        control = (
            f'<label>{escape(printable(self.label))}<input type="range" min="0"'
            f' max="{len(self.positions) - 1}" value="{self.start}" autocomplete="off"></label>'
        )
        positions = "\n".join(each.html(k == self.start) for k, each in enumerate(self.positions))
        return (
            f'{self.introduction.html()}\n<div class="slider" id="{key}">{control}'
            f'<div class="positions">{positions}</div>{self._every_position()}</div>'
        )

    def _every_position(self) -> str:
        """What stands in for the slider in print, and without JavaScript."""
        names = list(self.positions[self.start].facts)
        missing = ["no solution", *[""] * (len(names) - 1)]
        rows = [[each.value, *(each.facts.values() or missing)] for each in self.positions]
        failed = [each for each in self.positions if not each.facts]
        reasons = "".join(
            f"<p>{escape(printable(f'No solution at {each.value}. {each.remark}'))}</p>"
            for each in failed
        )
        return f'<div class="every">{Table([self.heading, *names], rows).html()}{reasons}</div>'


# The solves behind a slider: the fit's own problem, with one thing changed.

#: The processor time that one slider may take. A classroom example needs a tenth of it.
MOST_SECONDS = 4.0
#: How many parameters are listed beside a picture.
MOST_LISTED = 4
#: Two solves agree if they are within this many standard errors.
SAME = 1e-5

#: A solution, or why there is none.
Outcome = Estimate | str
#: A solve is no more exact than this share of the scale, so less is shown as 0.
LEFT_OF_ZERO = 1e-9


class LeftOut(Exception):
    """Why a page has no slider of some kind."""


def _processor_time() -> float:
    """With that of solvers that run in another process."""
    return sum(os.times()[:4])


class Solves:
    def __init__(self, case: Case) -> None:
        self.fitted, self.refits = case.estimate, case.fit._refits
        #: The position of the parameter that is drawn, and its name.
        self.j = case.shown[0] if case.chosen else _most_telling(case)
        self.name, self.chosen = case.names[self.j], case.chosen
        self._shown = case.shown
        #: Whether the method weighs entropy against the data in a way of its own, with no τ.
        self.entropy_only = ErrorSupports.of(case.likelihood).own_method is not None
        self._deadline = _processor_time() + MOST_SECONDS

    def changing(self, **changes: Any) -> Outcome:
        """`changes` are the arguments of `Refits.varied`."""
        if _processor_time() > self._deadline:
            raise LeftOut(f"its solves would take more than {MOST_SECONDS:g} seconds.")
        try:
            return self.refits.varied(**changes)
        except SeparationError:
            return "The data are separated, so the likelihood rises without end."
        except SolverError as error:
            return f"One may exist, but none was found. {error}"
        except PyomeError as error:
            # A contradiction lists its constraints on lines of their own.
            head, *listed = (line.strip() for line in str(error).splitlines())
            return f"{head} {'; '.join(listed)}".strip()

    def is_the_fit(self, outcome: Outcome) -> bool:
        if isinstance(outcome, str):
            return False
        return bool((abs(outcome.theta - self.fitted.theta) < SAME * self.fitted.free_errors).all())

    def table(self, columns: Mapping[str, Floats], first: Sequence[int] = ()) -> Table:
        """A row for each of a few parameters, which include the `first` if there is room."""
        listed = sorted(list(dict.fromkeys([*first, self.j, *self._shown]))[:MOST_LISTED])
        names, scale = self.fitted.supports.names, self.fitted.free_errors
        rows = [
            [names[j], *(tidy(column[j], scale[j]) for column in columns.values())] for j in listed
        ]
        return Table(["Parameter", *columns], rows)

    def estimate(self, found: Estimate) -> str:
        return tidy(found.theta[self.j], self.fitted.free_errors[self.j])


def tidy(value: float, scale: float = 1.0, digits: int = 5) -> str:
    """With digits enough to show a hundredth of `scale`, and 0 for what rounding leaves of 0."""
    if abs(value) < LEFT_OF_ZERO * scale:
        return "0"
    return number(value, int(np.clip(np.log10(abs(value) / scale) + 4, digits, 15)))


def log_likelihood(found: Estimate) -> float:
    """nan for a model that has none."""
    return float(found.spec.likelihood.llf(found.point))


def nearest_solved(outcomes: Sequence[Outcome], wanted: int) -> int:
    """Where a slider starts. One with nothing to move between is left out."""
    solved = [k for k, outcome in enumerate(outcomes) if not isinstance(outcome, str)]
    if len(solved) < 2:
        reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
        raise LeftOut(" ".join(["too few of its positions have a solution.", *reasons[:1]]))
    return min(solved, key=lambda k: abs(k - wanted))


def _most_telling(case: Case) -> int:
    """The slope, or else any parameter, that the data move furthest from its support's centre."""
    supports, units = case.supports, Reporting.of(case.likelihood).slope_units()
    moved = abs(case.estimate.theta - supports.mean(supports.prior)) / (
        supports.high - supports.low
    )
    return max(case.shown, key=lambda j: (units is None or np.isfinite(units[j]), moved[j]))
