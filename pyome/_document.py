"""How a model or a method describes itself to `explain`, with no knowledge of the output."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

import pandas as pd

from pyome._pickling import Picklable

# How a model or a method describes itself to `explain`, with no knowledge of the output.

#: Ends the formula of a log-likelihood that omits its constant.
CONSTANT = r" + \text{const}"


class Words(NamedTuple):
    """A paragraph with $LaTeX$. Each %s takes one of `values`, which is only ever text."""

    template: str
    values: tuple[object, ...] = ()


class Display(NamedTuple):
    """Formulas in LaTeX, each on its own line."""

    lines: tuple[str, ...]


TextBlock = Words | Display


class ModelFormulas(NamedTuple):
    likelihood: list[TextBlock]
    score: list[TextBlock]


def words(template: str, *values: object) -> Words:
    return Words(template, values)


def display(*lines: str) -> Display:
    return Display(lines)


def formula_number(value: float) -> str:
    """Six significant digits, for use inside a formula."""
    digits, _, power = f"{value + 0.0:.6g}".partition("e")
    return rf"{digits} \times 10^{{{int(power)}}}" if power else digits


# A titled page of facts, tables and notes, as plain text and as HTML.

WIDTH = 88
#: A p-value below this is near underflow, and is shown as a bound.
SMALLEST_P = 1e-300
#: Four decimals would show no digit of a p-value below this.
SMALL_P = 1e-4
#: A larger number is easier to read with an exponent.
LONGEST_WHOLE = 1e10


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: How many columns, from the left, hold words. The rest hold numbers, and align right.
    text_columns: int = 1

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        """A table of numbers, with its row labels."""
        rows = [[str(label), *map(number, values)] for label, *values in frame.itertuples()]
        return cls(["", *map(str, frame.columns)], rows)

    def text(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(
            "  ".join(
                cell.ljust(width) if i < self.text_columns else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ["left" if i < self.text_columns else "right" for i in range(len(cells))]
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                    for cell, side in zip(cells, sides, strict=True)
                )
            )

        head = f"<thead>{line(self.header, 'th')}</thead>" if any(self.header) else ""
        return (
            f"<table>{head}<tbody>{''.join(line(row, 'td') for row in self.rows)}</tbody></table>"
        )


@dataclass(frozen=True, repr=False)
class Report(Picklable):
    title: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[Table]
    notes: Sequence[str]

    def __repr__(self) -> str:
        width = max((len(name) for name, _ in self.facts), default=0)
        facts = [f"{name + ':':<{width + 1}} {printable(fact)}" for name, fact in self.facts]
        notes = [
            textwrap.fill(printable(note), WIDTH, break_on_hyphens=False) for note in self.notes
        ]
        head = "\n".join([printable(self.title), *facts])
        parts = [head, *(table.text() for table in self.tables), "\n".join(notes)]
        return "\n\n".join(filter(None, parts))

    def __contains__(self, words: str) -> bool:
        return words in repr(self)

    def _repr_html_(self) -> str:
        facts = [Table(["", ""], self.facts, 2)] if self.facts else []
        tables = "".join(table.html() for table in [*facts, *self.tables])
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        # These classes stop a notebook from reading a $ in a column's name as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<p><strong>{escape(self.title)}</strong></p>{tables}{notes}</div>"


def printable(text: str) -> str:
    """Text with control characters spelled out, so that a cell cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def number(value: float, digits: int = 5) -> str:
    """A fixed number of significant digits, and a dash for nan."""
    if math.isnan(value):
        return "-"
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    if 10 ** (digits - 1) <= abs(value) < LONGEST_WHOLE:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}"


def p_value(value: float) -> str:
    if math.isnan(value):
        return "-"
    if value < SMALLEST_P:
        return f"<{SMALLEST_P:g}"
    return f"{value:.1e}" if value < SMALL_P else f"{value:.4f}"
