"""One slider as HTML, with the style and the script that all of them share.

Every position is written out in full, and the script only chooses which one shows. So it holds no
name or number, and is the same in every page.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

from pyome._report import Table, printable
from pyome.reporting.explain.blocks import Prose
from pyome.reporting.explain.sliders.sketch import Sketch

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
