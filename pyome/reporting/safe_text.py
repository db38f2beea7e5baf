"""Tables as CSV, Markdown and LaTeX, in which the user's text stays text."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyome._report import Table, printable
from pyome.reporting.explain.notation import latex_text

# A spreadsheet runs a cell that starts so, also after spaces that it trims.
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"[-+][\d.,]*(?:\d[eE][-+]?\d+)?%?")
# An underscore inside a word is no markup. Nor are square brackets, unless a link's target follows.
_MARKUP = re.compile(r"[\\`*|~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[]|(?<=\[)\^")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def as_csv(frame: pd.DataFrame) -> str:
    """With its index, and every digit. Text that would run as a formula gets an apostrophe."""
    safe = frame.rename(columns=_name).rename_axis(_name(frame.index.name))
    if frame.index.dtype.kind == "O":
        safe = safe.rename(index=_name)
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            safe.isetitem(j, safe.iloc[:, j].astype(object).map(_cell))
    return safe.to_csv(lineterminator="\n")


def _name(name: Any) -> Any:
    if not isinstance(name, str):
        return name
    # Before Python 3.13, a lone carriage return goes unquoted, and would start a new row.
    return "'" * bool(_FORMULA.match(name)) + re.sub(r"\r\n?", "\n", name)


def _cell(cell: Any) -> Any:
    return cell if isinstance(cell, str) and _SIGNED_NUMBER.fullmatch(cell) else _name(cell)


def as_markdown(table: Table) -> str:
    lines = [[_markdown_text(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    words = table.text_columns
    rule = [":".ljust(w, "-") if j < words else ":".rjust(w, "-") for j, w in enumerate(widths)]

    def line(cells: Sequence[str]) -> str:
        pairs = enumerate(zip(cells, widths, strict=True))
        return f"| {' | '.join(c.ljust(w) if j < words else c.rjust(w) for j, (c, w) in pairs)} |\n"

    return "".join(map(line, [lines[0], rule, *lines[1:]]))


def _markdown_text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(text)).translate(_ENTITIES)


def as_latex(table: Table) -> str:
    """A tabular that needs no package."""
    words = table.text_columns
    header = " & ".join(map(latex_text, table.header))
    rows = [
        " & ".join([*map(latex_text, row[:words]), *map(_latex_number, row[words:])]) + r" \\"
        for row in table.rows
    ]
    opening = rf"\begin{{tabular}}{{{'l' * words}{'r' * (len(table.header) - words)}}}"
    lines = [opening, r"\hline", header + r" \\", r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def _latex_number(text: str) -> str:
    if text == "-":
        return "--"
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return "$" + text.replace("inf", r"\infty") + "$"
