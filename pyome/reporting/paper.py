"""The coefficient table as a journal prints it.

A level is named as in "dose: 10 mg", and each factor's reference level has a row. Ratios stand
beside the estimates where the link has them, and numbers keep only the digits that their intervals
resolve. The notes say how the model was fitted and what was constrained, and name no function.
"""

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pyome._document import Table, number
from pyome.constraints.linear import stated_label
from pyome.errors import ArgumentError
from pyome.inference.results import Results
from pyome.inference.smooths import smooth_lines, smooth_notes
from pyome.inference.tables import near_separation_notes
from pyome.likelihoods.capabilities import ErrorSupports

#: A smaller p-value is shown as a bound.
SMALLEST_P_SHOWN = 0.001
#: A number that needs more decimals, or has more whole digits, is easier to read with an exponent.
MOST_DECIMALS, MOST_WHOLE_DIGITS = 6, 10
#: A note lists no more constraints than this, and counts the rest.
MOST_CONSTRAINTS_LISTED = 12
RELATIONS = {">=": "≥", "<=": "≤", "==": "="}
#: How the notes name each method of `conf_int`.
INTERVALS = {
    "wald": "are Wald's",
    "profile": "are from the profile likelihood",
    "constrained": "allow for the constraints",
}


class Labels:
    """Names for a reader in place of a formula's, such as "dose: 10 mg" for dose[T.10 mg]."""

    def __init__(self, fit: Results) -> None:
        design = fit._likelihood.design
        names = [*fit.params.index, *RELATIONS]
        self._labels: dict[str, str] = {}
        #: The label of each factor's reference level, by the first of the factor's columns.
        self._references: dict[str, str] = {}
        every_column = set(design.aliasing.names if design.aliasing else design.names)
        for column, variables in zip(design.names, design.column_terms, strict=False):
            # A column's name joins its variables by colons, each with any level in brackets.
            pattern = ":".join(rf"({re.escape(v)})(?:\[(.*)\])?" for v in variables)
            if not (match := re.fullmatch(pattern, column, re.DOTALL)):
                continue
            parts = []
            for variable, level in zip(match.groups()[::2], match.groups()[1::2], strict=True):
                factor = design.factors.get(variable)
                plain = (factor and factor.column) or variable
                # Under other contrasts, or in a spline, a column is the effect of no single level.
                if level and (level.startswith("T.") or (factor and level in factor.levels)):
                    parts.append(f"{plain}: {level.removeprefix('T.')}")
                else:
                    parts.append(variable if level is None else f"{variable}[{level}]")
                levels = factor.levels if factor and len(variables) == 1 else ()
                omitted = [each for each in levels if f"{variable}[T.{each}]" not in every_column]
                if len(omitted) == 1 and f"{plain}: {omitted[0]}" not in self._references.values():
                    self._references[column] = f"{plain}: {omitted[0]}"
            self._labels[column] = " × ".join(parts)
        self._columns = sorted(design.names, key=len, reverse=True)
        self._known = re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))

    def of(self, name: str) -> str:
        """The label of a parameter."""
        prefix, column = self.split(name)
        return prefix + self._labels.get(column, column)

    def reference_before(self, name: str) -> str | None:
        """The label of the reference level, if this parameter is the first of its factor."""
        prefix, column = self.split(name)
        label = self._references.get(column)
        return label and prefix + label

    def within(self, text: str) -> str:
        """A constraint's text with labels in place of names, and signs such as ≥."""

        def label(match: re.Match[str]) -> str:
            if match[0] in RELATIONS:
                return RELATIONS[match[0]]
            return match[0] if self.of(match[0]) == match[0] else f"[{self.of(match[0])}]"

        return self._known.sub(label, text)

    def split(self, name: str) -> tuple[str, str]:
        """The label of the response's level in a multinomial's "y[b]:x", and the column x."""
        if name not in self._columns:
            for column in self._columns:
                if name.endswith(f"]:{column}"):
                    response, _, level = name[: -len(column) - 2].partition("[")
                    return f"{response} = {level}, ", column
        return "", name


def paper_table(fit: Results, alpha: float, ends: pd.DataFrame, needs_ratios: bool) -> Table:
    """A row for each parameter and each reference level. `ends` are the intervals."""
    labels, interval = Labels(fit), f"{100 * (1 - alpha):g}% CI"
    header = ["Term", "Estimate", interval]
    try:
        ratios = fit._as_ratios(ends)
        header += [ratios.columns[0].replace("_", " ").capitalize(), interval]
    except ArgumentError:
        if needs_ratios:
            raise
        ratios = None
    rows, p_values = [], np.asarray(fit._pvalues(ends.attrs["method"]))
    baselines, lines = _baselines(fit), smooth_lines(fit._covariance, len(header) + 1)
    for (name, low, high), estimate, p in zip(ends.itertuples(), fit.params, p_values, strict=True):
        if name in lines:
            rows += lines[name]
            continue
        if reference := labels.reference_before(name):
            rows.append(
                [reference, "0", "reference", *["1", "reference"] * (ratios is not None), ""]
            )
        magnitude = _magnitude(estimate, low, high)
        row = [
            labels.of(name),
            *_with_interval([_rounded(x, magnitude) for x in (estimate, low, high)]),
        ]
        if ratios is not None and name in ratios.index and labels.split(name)[1] not in baselines:
            # The width of the estimate's interval is the relative width of the ratio's.
            digits = 3 if magnitude is None else min(max(3, 2 - magnitude), MOST_WHOLE_DIGITS)
            row += _with_interval([number(x, digits) for x in ratios.loc[name]])
        rows.append([*row, *[""] * (len(header) - len(row)), _p_value(p)])
    if isinstance(fit._likelihood, ErrorSupports):
        return Table(header[:2], [row[:2] for row in rows])
    return Table([*header, "p"], rows)


def _baselines(fit: Results) -> set[str]:
    """The columns whose exp(θ) is a baseline's odds or rate, and so no ratio.

    They are the intercept, and the levels of a factor that takes its place.
    """
    design = fit._likelihood.design
    levels = {f"{name}[{level}]" for name, each in design.factors.items() for level in each.levels}
    return {"Intercept", "const", *levels}


def _magnitude(estimate: float, low: float, high: float) -> int | None:
    """The power of ten of the interval's width. An infinite end is left out."""
    finite = [x for x in (estimate, low, high) if math.isfinite(x)]
    width = max(finite) - min(finite)
    return math.floor(math.log10(width)) if width else None


def _rounded(value: float, magnitude: int | None) -> str:
    """With two digits of the interval's width, or three if the width is 1 or more."""
    if magnitude is None or not math.isfinite(value) or value == 0:
        return number(value, 4 if magnitude is None else 3)
    decimals = 1 - magnitude + (magnitude >= 0)
    if decimals > MOST_DECIMALS or abs(value) >= 10**MOST_WHOLE_DIGITS:
        digits = math.floor(math.log10(abs(value))) + 1 + decimals
        return number(value, min(max(digits, 2), np.finfo(float).precision))
    return f"{value:z.{max(decimals, 0)}f}"


def _with_interval(texts: list[str]) -> list[str]:
    estimate, low, high = texts
    return [estimate, "" if low == high == "-" else f"({low}, {high})"]


def _p_value(p: float) -> str:
    if math.isnan(p):
        return ""
    return f"<{SMALLEST_P_SHOWN}" if p < SMALLEST_P_SHOWN else f"{p:.3f}"


def paper_notes(fit: Results, ends: pd.DataFrame) -> list[str]:
    """What a reader needs who has only the table."""
    estimate, likelihood = fit._estimate, fit._likelihood
    model = likelihood.title + f": {likelihood.design.formula}" * bool(likelihood.design.formula)
    method = estimate.method_label
    found = [f"Model: {model}. Observations: {fit.nobs:,}. Method: {method}.", *likelihood.notes()]
    if estimate.separation:
        found.append(str(estimate.separation))
    found += _constraint_notes(fit)
    if isinstance(likelihood, ErrorSupports):
        return [*found, "The estimates depend on the supports, and have no intervals or tests."]
    if estimate.penalty:
        found.append("The estimates depend on the supports and on tau.")
    found.append(
        f"CI is the confidence interval. Intervals and p-values {INTERVALS[ends.attrs['method']]}."
    )
    if estimate.inequality_binds and ends.attrs["method"] == "wald":
        found.append("They take the binding constraints as equalities, and so are not valid.")
    found += smooth_notes(fit._covariance) + near_separation_notes(fit._covariance)
    return found + fit._covariance.notes() + fit._standard_error_warnings


def _constraint_notes(fit: Results) -> Iterator[str]:
    labels, binds = Labels(fit), fit.constraints["binds"]
    binds = binds.groupby(binds.index.map(stated_label), sort=False).any()
    groups = {
        "Constraints that bind": binds.index[binds],
        "Constraints that do not bind": binds.index[~binds],
        "The estimate is on the boundary of the model's range, with": fit.edges.index,
    }
    for heading, texts in groups.items():
        if len(texts):
            listed = "; ".join(map(labels.within, texts[:MOST_CONSTRAINTS_LISTED]))
            more = len(texts) - MOST_CONSTRAINTS_LISTED
            yield f"{heading}: {listed}{f'; and {more:,} more' * (more > 0)}."
