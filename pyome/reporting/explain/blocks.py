"""The parts of an explanation. Each gives itself as text, HTML and LaTeX."""

import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import NamedTuple

from pyome import _report as report
from pyome._passages import Passage, Words
from pyome.errors import import_extra
from pyome.reporting.explain.notation import formula_text, latex_text


def _mathml(formula: str, display: str = "inline") -> str:
    converter = import_extra("latex2mathml.converter", "plot", "A page with formulas")
    # Browsers, unlike TeX, put no space around the name of a function, and space out any minus.
    spaced = re.sub(r"(?<=[\w})]) (?=\\(log|exp))|(?<=\\log) |(?<=\\det) ", r" \\, ", formula)
    return str(converter.convert(spaced.replace("= -", "= {-}"), display=display))


class Prose:
    """A paragraph with $formulas$. Each %s takes one of `values`, which is only ever text."""

    def __init__(self, template: str, *values: object) -> None:
        self.template, self.values = template, values

    def _written(self, words: Callable[[str], str], formula: Callable[[str], str]) -> str:
        values, parts = iter(self.values), re.split(r"(\$.*?\$|%s)", self.template)
        return "".join(
            formula(part[1:-1])
            if part.startswith("$")
            else words(str(next(values)) if part == "%s" else part)
            for part in parts
        )

    def text(self) -> str:
        # No-break spaces keep a formula on one line.
        line = self._written(report.printable, lambda f: formula_text(f).replace(" ", "\xa0"))
        return textwrap.fill(line, report.WIDTH, break_on_hyphens=False).replace("\xa0", " ")

    def html(self) -> str:
        return f"<p>{self._written(escape, _mathml)}</p>"

    def latex(self) -> str:
        return self._written(latex_text, "${}$".format)


class Formulas:
    """Displayed lines. A line may be a pair, of a word to stand before it and the formula."""

    def __init__(self, *lines: str | tuple[str, str]) -> None:
        self.lines = [("", line) if isinstance(line, str) else line for line in lines]

    def text(self) -> str:
        width = max(len(word) + 2 * bool(word) for word, _ in self.lines)
        return "\n".join(f"    {word:<{width}}{formula_text(line)}" for word, line in self.lines)

    def html(self) -> str:
        cells = "".join(
            f'<span>{word}</span><span style="justify-self:start">{_mathml(line, "block")}</span>'
            for word, line in self.lines
        )
        layout = "display:grid;grid-template-columns:max-content auto;align-items:baseline"
        return f'<div style="{layout};gap:.6em 1em;padding:.5em 1em;overflow-x:auto">{cells}</div>'

    def latex(self) -> str:
        rows = [rf"&\text{{{latex_text(word)}}}\quad && {line}" for word, line in self.lines]
        return "\\begin{alignat*}{2}\n" + " \\\\\n".join(rows) + "\n\\end{alignat*}"


class Table(report.Table):
    def latex(self) -> str:
        head, *rows = (
            " & ".join(map(self._latex_cell, row)) + r" \\" for row in (self.header, *self.rows)
        )
        sides = "l" * self.text_columns + "r" * (len(self.header) - self.text_columns)
        opening = rf"{{\small\begin{{longtable}}{{{sides}}}"
        return "\n".join([opening, head, r"\hline\endhead", *rows, r"\end{longtable}}"])

    @staticmethod
    def _latex_cell(cell: str) -> str:
        return latex_text(re.sub(r"^-(?=\d)", "−", cell))


Block = Prose | Formulas | Table


def from_passages(passages: Iterable[Passage]) -> list[Block]:
    return [
        Prose(passage.template, *passage.values)
        if isinstance(passage, Words)
        else Formulas(*passage.lines)
        for passage in passages
    ]


class Section(NamedTuple):
    heading: str
    blocks: Sequence[Block]
