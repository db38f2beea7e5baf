"""The coefficient table, for other programs and for papers."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from pyome._document import Table, number, printable
from pyome._version import __version__
from pyome._writing import write_file
from pyome.analysis.statsmodels_members import StatsmodelsMembers
from pyome.errors import ConstraintWarning, warn
from pyome.inference.results import Results
from pyome.likelihoods.capabilities import ErrorSupports, Reporting
from pyome.reporting import summary as gme_summary
from pyome.reporting.explain.blocks import latex_text
from pyome.reporting.summary import coefficient_rows, interval_note, notes

# The coefficient table, for other programs and for papers.


class Exports(StatsmodelsMembers):
    def to_frame(
        self, alpha: float = 0.05, interval: str | None = None, *, ratios: bool = False
    ) -> pd.DataFrame:
        """Each `estimate`, `std_error`, `statistic` (z or t), `p_value`, `lower` and `upper`.

        `interval` is a method of `conf_int`, and has the same default. The statistic and p-value
        go with that interval. `ratios` adds exp(θ) and its interval, as `ratio`, `ratio_lower` and
        `ratio_upper`.
        """
        ends = self.conf_int(alpha, interval)
        method = ends.attrs["method"]
        columns = {"estimate": self.params, "std_error": self.bse}
        columns |= {"statistic": self._statistics(method), "p_value": self._pvalues(method)}
        parts = [pd.DataFrame(columns), ends]
        if ratios:
            names = ["ratio", "ratio_lower", "ratio_upper"]
            parts.append(self._as_ratios(ends).set_axis(names, axis=1))
        if self._estimate.inequality_binds and not isinstance(self._likelihood, ErrorSupports):
            # The summary says so in a note, but a bare table has no notes.
            warn(interval_note(self, method), ConstraintWarning)
        table = pd.concat(parts, axis=1).rename_axis("term")
        table.attrs["method"] = method
        return table

    def to_csv(
        self,
        path: Any = None,
        alpha: float = 0.05,
        interval: str | None = None,
        *,
        ratios: bool = False,
    ) -> str:
        """`to_frame` as CSV with every digit. The text is also written to any `path`."""

        return written(as_csv(self.to_frame(alpha, interval, ratios=ratios)), path)

    def to_markdown(
        self,
        path: Any = None,
        alpha: float = 0.05,
        interval: str | None = None,
        *,
        ratios: bool = False,
    ) -> str:
        """The same as a Markdown table, rounded as in the summary."""

        return written(as_markdown(self._rounded(alpha, interval, ratios)), path)

    def to_latex(
        self,
        path: Any = None,
        alpha: float = 0.05,
        interval: str | None = None,
        *,
        ratios: bool = False,
    ) -> str:
        """The same as a LaTeX tabular, rounded as in the summary."""

        return written(as_latex(self._rounded(alpha, interval, ratios)), path)

    def _rounded(self, alpha: float, interval: str | None, ratios: bool) -> Table:
        frame = self.to_frame(alpha, interval, ratios=ratios)
        table, method = (
            coefficient_rows(self, alpha, frame[["lower", "upper"]]),
            frame.attrs["method"],
        )
        # The table will be read far from any warning, so its heading names the method.
        named = "" if method == "wald" else f" ({method})"
        header = ["Term", *table.header[1:4], "p", *(limit + named for limit in table.header[5:])]
        header += ["Ratio", "Ratio lower", "Ratio upper"] * ratios
        more = frame.filter(like="ratio").to_numpy()
        pairs = zip(table.rows, more, strict=True)
        return Table(header, [[*row, *map(number, values)] for row, values in pairs])


def written(text: str, path: Any) -> str:
    if path is not None:
        write_file(path, text)
    return text


# Tables as CSV, Markdown and LaTeX, in which the user's text stays text.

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


# A fit as strict JSON. Later releases may add keys, and never remove or rename one.

FORMAT_VERSION = 1
SCALARS = ("nobs", "df_resid", "llf", "deviance", "aic", "bic", "scale", "entropy")


def to_json(fit: Results, interval: str | None = None) -> str:
    method = fit._method(interval)
    estimate, multipliers = fit._estimate, fit.multipliers
    likelihood, design = estimate.spec.likelihood, estimate.spec.likelihood.design
    separation = estimate.separation
    record = {
        "format_version": FORMAT_VERSION,
        "pyome_version": __version__,
        "model": likelihood.title,
        "formula": design.formula,
        "event": design.event,
        "dropped_rows": design.dropped,
        "counts": Reporting.of(likelihood).counts(),
        "method": fit.method,
        "penalty": fit.penalty,
        "cov_type": fit.cov_type,
        **{name: getattr(fit, name) for name in SCALARS},
        "params": fit.params.to_dict(),
        "bse": fit.bse.to_dict(),
        "tvalues": fit._series(fit._statistics(method)).to_dict(),
        "pvalues": fit._series(fit._pvalues(method)).to_dict(),
        "interval": method,
        "conf_int": fit.conf_int(method=interval).to_dict("index"),
        "support": _lists(fit.support),
        "prior": _lists(fit.prior),
        "probabilities": _lists(fit.probabilities),
        "multipliers": {
            name: getattr(multipliers, name).to_dict()
            for name in ("score", "normalization", "expectation")
        },
        "constraints": fit.constraints.reset_index().to_dict("records"),
        "edges": fit.edges.reset_index().to_dict("records"),
        "separation": {"kind": separation.kind, "diverging": separation.diverging}
        if separation
        else None,
        "certificate": asdict(fit.certificate) | {"passed": fit.certificate.passed},
        # Without the time taken, the same fit gives the same text.
        "solver": {key: value for key, value in asdict(fit.solver).items() if key != "seconds"},
        "notes": notes(fit, method),
    }
    if isinstance(likelihood, ErrorSupports):
        record |= gme_summary.record(fit)
    return strict_json(record)


def strict_json(record: dict[str, Any]) -> str:
    return json.dumps(_finite(record), indent=2, allow_nan=False)


def _lists(table: pd.DataFrame) -> dict[str, list[float]]:
    return {name: row.dropna().tolist() for name, row in table.iterrows()}


def _finite(value: Any) -> Any:
    """JSON has no nan or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
