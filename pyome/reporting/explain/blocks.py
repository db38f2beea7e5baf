"""The parts of an explanation. Each gives itself as text, HTML and LaTeX."""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import NamedTuple

from pyome import _document as report
from pyome._document import TextBlock, Words, printable
from pyome.errors import import_extra

# Formulas are written once, in a small part of LaTeX. Here they become text, and text LaTeX.

_GREEK = {
    name: unicodedata.lookup(f"greek small letter {name.replace('lambda', 'lamda')}")
    for name in re.findall(
        r"\w+",
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
        " upsilon phi chi psi omega",
    )
}
_SIGNS = _GREEK | {
    "Gamma": "Γ",
    "Delta": "Δ",
    "Phi": "Φ",
    "ell": "ℓ",
    "sum": "Σ",
    "nabla": "∇",
    "partial": "∂",
    "ge": "≥",
    "le": "≤",
    "to": "→",
    "in": "∈",
    "times": "×",
}
_AS_TEXT = _SIGNS | {name: name for name in ("log", "exp", "det")}
_AS_TEXT |= {"left": "", "right": "", "quad": "\t", ",": " "}
_SCRIPTS = {r"^\top": "ᵀ", "^{-1}": "⁻¹", "^2": "²", "^3": "³", "^*": "*", "-": "−"}
_ACCENTS = {"hat": "\u0302", "bar": "\u0304"}

_AS_LATEX = (
    {sign: rf"\ensuremath{{\{name}}}" for name, sign in _SIGNS.items()}
    | {sign: "\\" + sign for sign in "#$%&_{}"}
    # The braces stop ligatures, and stop a row's first character from being read as part of \\.
    | {sign: f"{{{sign}}}" for sign in "-[]*`"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "−": "$-$"}
    | {sign: sign for sign in "ßæÆøØœŒłŁðÐþÞ°µ±²³£€"}
)


def formula_text(formula: str) -> str:
    """A formula in Unicode, on one line."""
    text = formula
    for script, sign in _SCRIPTS.items():
        text = text.replace(script, sign)
    text = re.sub(r"\\text\{(.*?)\}", r"\1", text)
    text = re.sub(r"\\(hat|bar) ?(\\[a-z]+|\w)", lambda m: m[2] + _ACCENTS[m[1]], text)
    text = re.sub(r"\\(?!frac)([A-Za-z]+|,)", lambda m: _AS_TEXT[m[1]], text)
    text = re.sub(r"([_^])\{(.*?)\}", lambda m: m[1] + _grouped(m[2], "[ /]"), text)
    text = re.sub(
        r"\\frac\{(.*?)\}\{(.*?)\}",
        lambda m: f"{_grouped(m[1], '[+−]')}/{_grouped(m[2], '[ +−]')}",
        text,
    )
    return re.sub(r"(?<=[(∇]) | (?=\))", "", re.sub(" +", " ", text)).replace("\t", "  ")


def _grouped(part: str, loose: str) -> str:
    """In parentheses if a character of `loose` stands outside any that it has."""
    return f"({part})" if re.search(loose, re.sub(r"\(.*?\)", "", part)) else part


def latex_text(text: str) -> str:
    """Text that LaTeX prints and never obeys. A character that pdfLaTeX lacks is its code."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", printable(text))))


def _latex_character(sign: str) -> str:
    if sign in _AS_LATEX:
        return _AS_LATEX[sign]
    accented_latin = sign < "\u017f" and unicodedata.normalize("NFD", sign)[0].isascii()
    return sign if accented_latin else f"{{[}}U+{ord(sign):04X}{{]}}"


# The parts of an explanation. Each gives itself as text, HTML and LaTeX.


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


def from_text_blocks(text_blocks: Iterable[TextBlock]) -> list[Block]:
    return [
        Prose(text_block.template, *text_block.values)
        if isinstance(text_block, Words)
        else Formulas(*text_block.lines)
        for text_block in text_blocks
    ]


class Section(NamedTuple):
    heading: str
    blocks: Sequence[Block]
