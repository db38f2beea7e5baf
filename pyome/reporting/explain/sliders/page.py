"""What the sliders share: the refits behind them, and their HTML, style and script.

Each position of a slider is the fit's own problem with one thing changed, and is written out in
full. The script only chooses which position shows. So it holds no name or number, and is the same
in every page.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from pyome._document import Prose, Table, number, printable
from pyome._numerics import Floats
from pyome.errors import PyomeError, SeparationError, SolverError, SupportError
from pyome.fitting.estimate import Estimate
from pyome.reporting.explain.case import Case
from pyome.reporting.explain.sliders.sketch import Sketch

#: The processor time that one slider may take. A classroom example needs a tenth of it.
MOST_SECONDS = 4.0
#: How many parameters are listed beside a picture.
MOST_LISTED = 4
#: Two solves agree if they are within this many standard errors.
SAME_ESTIMATE = 1e-5
#: A solve is no more exact than this fraction of the scale, so less is shown as 0.
NEGLIGIBLE_VALUE = 1e-9
#: Why a position has no solution. An error's own message would give advice on Python arguments.
REASONS = {
    SeparationError: "The data are separated, so an estimate grows without end.",
    SupportError: "A support is too narrow: no mean of its points meets all the conditions.",
    SolverError: "One may exist, but none was found.",
}
#: A solution, or why there is none.
Outcome = Estimate | str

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
.slider table { margin: 0 0 .8rem; font-size: inherit; width: 100% }
.slider th, .slider td { padding: .15rem .25rem } .slider th { overflow-wrap: normal }
/* All positions lie in one cell, so that the page keeps its height as a slider moves. */
.positions { display: grid; grid-template-columns: minmax(0, 1fr) }
.position { grid-area: 1 / 1; display: none; gap: .5rem 1.2rem; align-content: start;
  grid-template-columns: repeat(auto-fit, minmax(min(17rem, 100%), 1fr)) }
.position.shown { display: grid }
.position p { margin: 0 0 .6rem }
.position .setting { grid-column: 1 / -1; margin: 0; font-size: 1rem; font-weight: 600 }
.position .failed { padding: .5rem .7rem; border-left: 3px solid #d95f02; background: #fdf3ea }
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
}
@media print { .every { font-size: .75rem } .every td { padding-block: 0 } }"""


@dataclass(frozen=True)
class Position:
    """What a slider shows at one of its positions."""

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
    """A slider with its introduction, and the position at which it starts."""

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


class LeftOut(Exception):
    """Why a page has no slider of some kind."""


def _processor_time() -> float:
    """With that of solvers that run in another process."""
    return sum(os.times()[:4])


class Solves:
    """The refits of one slider, which stop when they have taken too long."""

    def __init__(self, case: Case) -> None:
        self.fitted, self.refits = case.estimate, case.fit._refits
        #: The position of the parameter that is drawn, and its name.
        self.j = case.leading[0]
        self.name = case.names[self.j]
        self.case = case
        self._deadline = _processor_time() + MOST_SECONDS

    def changing(self, **changes: Any) -> Outcome:
        """`changes` are the arguments of `Refitter.varied`."""
        if _processor_time() > self._deadline:
            raise LeftOut(f"its solves would take more than {MOST_SECONDS:g} seconds.")
        try:
            return self.refits.varied(**changes)
        except tuple(REASONS) as error:
            return next(reason for kind, reason in REASONS.items() if isinstance(error, kind))
        except PyomeError as error:
            # A contradiction lists its constraints on lines of their own.
            head, *listed = (line.strip() for line in str(error).splitlines())
            return f"{head} {'; '.join(listed)}".strip()

    def remark(self, found: Estimate, has_own_setting: bool) -> str:
        """Says so if a position has the setting of the fit, and gave its estimate again."""
        same = abs(found.theta - self.fitted.theta) < SAME_ESTIMATE * self.fitted.free_errors
        return "This is the fit that the page explains." if has_own_setting and same.all() else ""

    def table(self, columns: Mapping[str, Floats], first: Sequence[int] = ()) -> Table:
        """A row for each of a few parameters, which include the `first` if there is room."""
        listed = sorted(list(dict.fromkeys([*first, *self.case.leading]))[:MOST_LISTED])
        scales = self.fitted.free_errors
        texts = {name: list(map(tidy, values, scales)) for name, values in columns.items()}
        return self.case.table(texts, shown=listed)

    def facts(self, found: Estimate) -> dict[str, str]:
        """The estimate of the parameter that is drawn, and the entropy of all the parameters."""
        estimate = tidy(found.theta[self.j], self.fitted.free_errors[self.j])
        return {"Estimate": estimate, "Entropy H": tidy(found.supports.entropy(found.p))}


def tidy(value: float, scale: float = 1.0, digits: int = 5) -> str:
    """With digits enough to show a hundredth of `scale`, and 0 for what rounding leaves of 0."""
    if abs(value) < NEGLIGIBLE_VALUE * scale:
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
