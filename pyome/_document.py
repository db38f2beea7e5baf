"""The blocks that reports and explanations are made of, and the forms that they are written in.

A `Prose`, a `Formulas` and a `Table` each give themselves as plain text, HTML and LaTeX, and a
table also as Markdown. A `Report` is a titled page of facts, tables and notes.

A formula is written once, in the small part of LaTeX that `formula_text` can convert to Unicode.
Anything that may come from a user, such as a column's name, is a cell of a table or a value of a
paragraph. It is escaped in every form, and is never read as markup.
"""

import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from pyome._pickling import Picklable
from pyome.errors import import_extra

#: The length of a line of plain text.
WIDTH = 88
#: A p-value below this is near underflow, and is shown as a bound.
SMALLEST_P = 1e-300
#: Four decimals would show no digit of a p-value below this.
SMALL_P = 1e-4
#: A larger number is easier to read with an exponent.
LONGEST_WHOLE = 1e10
#: Ends the formula of a log-likelihood that omits its constant.
CONSTANT = r" + \text{const}"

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
#: The LaTeX commands that a formula may use, each with its plain text.
_AS_TEXT = _SIGNS | {name: name for name in ("log", "exp", "det")}
_AS_TEXT |= {"left": "", "right": "", "quad": "\t", ",": " "}
_SCRIPTS = {r"^\top": "ᵀ", "^{-1}": "⁻¹", "^2": "²", "^3": "³", "^*": "*", "-": "−"}
_ACCENTS = {"hat": "\u0302", "bar": "\u0304"}

#: How LaTeX prints each character that it would otherwise obey, or would not know.
_AS_LATEX = (
    {sign: rf"\ensuremath{{\{name}}}" for name, sign in _SIGNS.items()}
    | {sign: "\\" + sign for sign in "#$%&_{}"}
    # The braces stop ligatures, and stop a row's first character from being read as part of \\.
    | {sign: f"{{{sign}}}" for sign in "-[]*`"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "−": "$-$"}
    | {sign: sign for sign in "ßæÆøØœŒłŁðÐþÞ°µ±²³£€"}
)
_UNBROKEN = r'<span style="white-space:nowrap">\1</span>'
#: A number in a table's cell, as `number` writes it.
_NUMBER = re.compile(r"(-?(?:\d[\d.]*(?:e[-+]\d+)?|\binf\b))")
#: The characters that Markdown obeys. An underscore inside a word is no markup. Nor are square
#: brackets, unless a link's target follows.
_MARKUP = re.compile(r"[\\`*|~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[]|(?<=\[)\^")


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
        line = self._written(printable, lambda f: formula_text(f).replace(" ", "\xa0"))
        return textwrap.fill(line, WIDTH, break_on_hyphens=False).replace("\xa0", " ")

    def html(self) -> str:
        # A browser would start a new line between a formula and the punctuation after it.
        text = re.sub(
            r"(<math(?:(?!</math>).)*</math>[.,:])", _UNBROKEN, self._written(escape, _mathml)
        )
        return f"<p>{text}</p>"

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
        """A browser cannot break a line of MathML, so each term is an element of its own."""
        cells = ""
        for word, line in self.lines:
            terms = "<wbr>".join(_mathml(rf"\displaystyle {term}") for term in _terms(line))
            cells += f'<span>{word}</span><span style="padding-left:.7em">{terms}</span>'
        layout = "display:grid;grid-template-columns:max-content auto;align-items:baseline"
        return f'<div class="formulas" style="{layout};row-gap:.6em;line-height:2">{cells}</div>'

    def latex(self) -> str:
        rows = [rf"&\text{{{latex_text(word)}}}\quad && {line}" for word, line in self.lines]
        return "\\begin{alignat*}{2}\n" + " \\\\\n".join(rows) + "\n\\end{alignat*}"


@dataclass(frozen=True)
class Table:
    """Cells of text under a header."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: How many columns, from the left, hold words. The rest hold numbers, and align right.
    text_columns: int = 1

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        """A DataFrame, with a column for each level of its index."""
        labels = frame.index.to_frame().itertuples(index=False)
        pairs = zip(labels, frame.itertuples(index=False), strict=True)
        rows = [[cell(value) for value in (*label, *values)] for label, values in pairs]
        header = [str(name or "") for name in frame.index.names] + list(map(str, frame.columns))
        return cls(header, rows, frame.index.nlevels)

    def _aligned(self, escaped: Callable[[str], str], least: int = 0) -> list[list[str]]:
        """The header and the rows, with each cell padded to the width of its column."""
        lines = [list(map(escaped, row)) for row in (self.header, *self.rows)]
        widths = [max(least, *map(len, column)) for column in zip(*lines, strict=True)]
        pads = [str.ljust] * self.text_columns + [str.rjust] * len(widths)
        return [[pads[j](line[j], width) for j, width in enumerate(widths)] for line in lines]

    def text(self) -> str:
        head, *rows = self._aligned(printable)
        rule = ["-" * len(heading) for heading in head]
        return "\n".join("  ".join(line).rstrip() for line in (head, rule, *rows))

    def markdown(self) -> str:
        head, *rows = self._aligned(markdown_text, least=3)
        dashes = ["-" * (len(heading) - 1) for heading in head]
        rule = [f":{d}" if j < self.text_columns else f"{d}:" for j, d in enumerate(dashes)]
        return "".join(f"| {' | '.join(line)} |\n" for line in (head, rule, *rows))

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ["left"] * self.text_columns + ["right"] * len(cells)
            parts = (
                f'<{tag} style="text-align:{side}">{escape(text)}</{tag}>'
                for text, side in zip(cells, sides, strict=False)
            )
            return f"<tr>{''.join(parts)}</tr>"

        head = f"<thead>{line(self.header, 'th')}</thead>" if any(self.header) else ""
        body = "".join(line(row, "td") for row in self.rows)
        return f"<table>{head}<tbody>{body}</tbody></table>"

    def latex(self, environment: str = "longtable") -> str:
        """A longtable may run over several pages. A "tabular" needs no package."""
        count = self.text_columns
        rows = [
            [*map(latex_text, row[:count]), *map(_latex_numbers, row[count:])] for row in self.rows
        ]
        head, *body = (" & ".join(row) + r" \\" for row in (map(latex_text, self.header), *rows))
        sides = "l" * count + "r" * (len(self.header) - count)
        opening, closing = rf"\begin{{{environment}}}{{{sides}}}", rf"\end{{{environment}}}"
        return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", closing])


TextBlock = Prose | Formulas
Block = Prose | Formulas | Table


class ModelFormulas(NamedTuple):
    """What a model says of its log-likelihood and its score, for `Fit.explain`."""

    likelihood: list[TextBlock]
    score: list[TextBlock]


@dataclass(frozen=True, repr=False)
class Report(Picklable):
    """A page that prints as text, and shows as tables in a notebook. `in` searches its text."""

    title: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[Table]
    notes: Sequence[str]

    def __repr__(self) -> str:
        width = max((len(name) for name, _ in self.facts), default=0)
        facts = [f"{name + ':':<{width + 1}} {printable(fact)}" for name, fact in self.facts]
        notes = [Prose("%s", note).text() for note in self.notes]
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
    """Four decimals, or an exponent where they would all be 0."""
    if math.isnan(value):
        return "-"
    if value < SMALLEST_P:
        return f"<{SMALLEST_P:g}"
    return f"{value:.1e}" if value < SMALL_P else f"{value:.4f}"


def cell(value: Any, digits: int = 5) -> str:
    """Any value as a table shows it."""
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    return number(value, digits) if pd.api.types.is_float(value) else str(value)


def formula_number(value: float) -> str:
    """Six significant digits, for use inside a formula."""
    digits, _, power = f"{value + 0.0:.6g}".partition("e")
    return rf"{digits} \times 10^{{{int(power)}}}" if power else digits


def printable(text: str) -> str:
    """Text with control characters spelled out, so that a cell cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def markdown_text(text: str) -> str:
    """Text that Markdown shows and never obeys."""
    # "<" before a digit opens no tag, so a p-value such as <0.001 stays readable.
    escaped = _MARKUP.sub(r"\\\g<0>", printable(text))
    return re.sub(r"[&>]|<(?!\d)", lambda sign: escape(sign[0]), escaped)


def latex_text(text: str) -> str:
    """Text that LaTeX prints and never obeys. A character that pdfLaTeX lacks is its code."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", printable(text))))


def _latex_character(sign: str) -> str:
    if sign in _AS_LATEX:
        return _AS_LATEX[sign]
    accented_latin = sign < "\u017f" and unicodedata.normalize("NFD", sign)[0].isascii()
    return sign if accented_latin else f"{{[}}U+{ord(sign):04X}{{]}}"


def _latex_numbers(text: str) -> str:
    """A cell with each of its numbers set as mathematics."""
    if text == "-":
        return "--"
    parts = _NUMBER.split(text)
    parts[::2] = map(latex_text, parts[::2])
    powers = (re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", part) for part in parts[1::2])
    parts[1::2] = ["$" + part.replace("inf", r"\infty") + "$" for part in powers]
    return "".join(parts)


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


def _terms(formula: str) -> Iterator[str]:
    """The formula, cut before each sign and wide space that is outside all plain brackets."""
    depth = start = 0
    for token in re.finditer(r"\\(?:left|right).|[({})]|(?<!=) [-+=] |\\quad", formula):
        depth += (token[0] in "({") - (token[0] in ")}")
        if depth == 0 and token[0].startswith((" ", r"\quad")) and token.start():
            yield formula[start : token.start()]
            start = token.start()
    yield formula[start:]


def _mathml(formula: str) -> str:
    converter = import_extra("latex2mathml.converter", "plot", "A page with formulas")
    # A term may hold only one bracket of a pair, and a sign at its start still joins two terms.
    formula = re.sub(r"\\left|\\right|(?<=\\displaystyle)(?=  [-+=])", " {} ", formula)
    # Browsers, unlike TeX, put no space around the name of a function, and space out any minus.
    spaced = re.sub(r"(?<=[\w})]) (?=\\(log|exp))|(?<=\\log) |(?<=\\det) ", r" \\, ", formula)
    return str(converter.convert(spaced.replace("= -", "= {-}")))
