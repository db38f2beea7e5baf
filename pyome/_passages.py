"""How a model or a method describes itself to `explain`, with no knowledge of the output."""

from typing import NamedTuple

#: Ends the formula of a log-likelihood that omits its constant.
CONSTANT = r" + \text{const}"


class Words(NamedTuple):
    """A paragraph with $LaTeX$. Each %s takes one of `values`, which is only ever text."""

    template: str
    values: tuple[object, ...] = ()


class Display(NamedTuple):
    """Formulas in LaTeX, each on its own line."""

    lines: tuple[str, ...]


Passage = Words | Display


class Written(NamedTuple):
    likelihood: list[Passage]
    score: list[Passage]


def words(template: str, *values: object) -> Words:
    return Words(template, values)


def display(*lines: str) -> Display:
    return Display(lines)


def formula_number(value: float) -> str:
    """Six significant digits, for use inside a formula."""
    digits, _, power = f"{value + 0.0:.6g}".partition("e")
    return rf"{digits} \times 10^{{{int(power)}}}" if power else digits
