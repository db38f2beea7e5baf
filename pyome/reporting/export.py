"""A fit for other programs and for papers: the coefficient table in each form, and JSON."""

import json
import math
import re
from dataclasses import asdict
from typing import Any

import pandas as pd

from pyome._document import Table, latex_text, markdown_text, number
from pyome._version import __version__
from pyome._writing import write_file
from pyome.analysis.groups import group_covariance, group_effects
from pyome.errors import ArgumentError, ConstraintWarning, warn
from pyome.inference.results import Results
from pyome.inference.smooths import one_row_each
from pyome.likelihoods.capabilities import ErrorSupports, Reporting
from pyome.likelihoods.smoothing import smooths_of
from pyome.reporting.paper import paper_notes, paper_table
from pyome.reporting.summary import coefficient_rows, gme_record, interval_note, notes

#: The version of the JSON. Later releases may add keys, and never remove or rename one.
FORMAT_VERSION = 1
#: The members of a fit that the JSON holds as they are.
SCALARS = ("nobs", "df_resid", "llf", "deviance", "aic", "bic", "scale", "entropy")
#: A spreadsheet runs a cell that starts in this way, also after spaces that it trims.
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"[-+][\d.,]*(?:\d[eE][-+]?\d+)?%?")


def coefficient_frame(
    fit: Results, alpha: float, interval: str | None, ratios: bool
) -> pd.DataFrame:
    """The table of `Fit.to_frame`."""
    ends = fit.conf_int(alpha, interval)
    method = ends.attrs["method"]
    columns = {"estimate": fit.params, "std_error": fit.bse}
    columns |= {"statistic": fit._statistics(method), "p_value": fit._pvalues(method)}
    parts = [pd.DataFrame(columns), ends]
    if ratios:
        names = ["ratio", "ratio_lower", "ratio_upper"]
        parts.append(fit._as_ratios(ends).set_axis(names, axis=1))
    if fit._estimate.inequality_binds and not isinstance(fit._likelihood, ErrorSupports):
        # The summary says so in a note, but a bare table has no notes.
        warn(interval_note(fit, method), ConstraintWarning)
    table = one_row_each(pd.concat(parts, axis=1), fit._covariance).rename_axis("term")
    table.attrs["method"] = method
    return table


def export_table(
    fit: Results, form: str, path: Any, alpha: float, interval: str | None, ratios: bool, style: str
) -> str:
    """The coefficient table as "csv", "markdown" or "latex", which is also written to any path."""
    if style == "paper":
        ends = fit.conf_int(alpha, interval)
        text = _in_form(form, paper_table(fit, alpha, ends, ratios), paper_notes(fit, ends))
    elif style != "plain":
        raise ArgumentError(f'style must be "plain" or "paper", not {style!r}.')
    elif form == "csv":
        text = as_csv(coefficient_frame(fit, alpha, interval, ratios))
    else:
        text = _in_form(form, _rounded(fit, alpha, interval, ratios), [])
    if path is not None:
        write_file(path, text)
    return text


def _rounded(fit: Results, alpha: float, interval: str | None, ratios: bool) -> Table:
    """The coefficient table with the digits of the summary."""
    frame = coefficient_frame(fit, alpha, interval, ratios)
    table, method = (
        coefficient_rows(fit, alpha, fit.conf_int(alpha, interval)),
        frame.attrs["method"],
    )
    # The table will be read far from any warning, so its heading names the method.
    named = "" if method == "wald" else f" ({method})"
    header = ["Term", *table.header[1:4], "p", *(limit + named for limit in table.header[5:])]
    header += ["Ratio", "Ratio lower", "Ratio upper"] * ratios
    more = frame.filter(like="ratio").to_numpy()
    pairs = zip(table.rows, more, strict=True)
    return Table(header, [[*row, *map(number, values)] for row, values in pairs])


def _in_form(form: str, table: Table, footnotes: list[str]) -> str:
    """A table with any notes below it. In CSV, each note is the first cell of a row."""
    if form == "csv":
        blanks = [""] * (len(table.header) - 1)
        rows = [*table.rows, *([note, *blanks] for note in footnotes)]
        return as_csv(pd.DataFrame(rows, columns=table.header).set_index(table.header[0]))
    below = " ".join(footnotes)
    if form == "markdown":
        return table.markdown() + f"\n{markdown_text(below)}\n" * bool(below)
    if not below:
        return table.latex("tabular") + "\n"
    paragraph = rf"\par\smallskip\footnotesize\raggedright\noindent {latex_text(below)}\par"
    return "\n".join([r"{\small\noindent", table.latex("tabular"), paragraph + "}\n"])


def as_csv(frame: pd.DataFrame) -> str:
    """A table with its index. Text that would run as a formula gets an apostrophe."""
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
    """A number with a sign is no formula, even if it is held as text."""
    return cell if isinstance(cell, str) and _SIGNED_NUMBER.fullmatch(cell) else _name(cell)


def to_json(fit: Results, interval: str | None = None) -> str:
    """The text of `Fit.to_json`."""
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
    if likelihood.smoothing is not None:
        labels = [smooth.label for smooth in smooths_of(likelihood)]
        record["edf"] = fit.edf.to_dict()
        record["smoothing"] = dict(zip(labels, likelihood.smoothing.tolist(), strict=True))
    if isinstance(likelihood, ErrorSupports):
        record |= gme_record(fit)
    if (df := fit._covariance_of(method).coefficient_df) is not None:
        record["df"] = fit._series(df).to_dict()
        record["group_covariance"] = group_covariance(estimate).to_dict()
        record["group_effects"] = group_effects(estimate).rename(index=str).to_dict()
    return strict_json(record)


def strict_json(record: dict[str, Any]) -> str:
    """JSON that any parser reads, with null for a number that is not finite."""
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
