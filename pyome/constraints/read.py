"""Read a user's constraints, given as text or as SciPy's LinearConstraint or Bounds."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.linear import MOST_WRITTEN_OUT, LinearConstraints, concatenated
from pyome.constraints.means import Fitted, mean_constraints
from pyome.constraints.shapes.effects import Setting, Subjects
from pyome.constraints.text.compile import as_list, parse_text
from pyome.data.cells import locate
from pyome.data.columns import listing
from pyome.errors import ConstraintError, InfeasibleError
from pyome.likelihoods.base import Likelihood

#: The label of a matrix's row spells out up to this many terms.
MOST_TERMS_SHOWN = 6


def read_constraints(
    given: Any, likelihood: Likelihood, *, l1_constraints: bool = False, hypotheses: bool = False
) -> LinearConstraints:
    """Text, SciPy's LinearConstraint or Bounds, or a list of these, in written order.

    Only a caller that can add cutting planes may allow `l1_constraints`, which are not written out.
    `hypotheses` allows the forms of statsmodels' `t_test`, such as "a = b, c - d".
    """
    names, parts = likelihood.names, []
    for are_matrices, group in groupby(as_list(given), _is_matrix_constraint):
        if are_matrices:
            parts += [part for each in group for part in _from_matrix(each, names)]
        else:
            parts.append(parse_text(list(group), names, _subjects(likelihood), hypotheses))
    found = (
        parts[0] if len(parts) == 1 else concatenated([LinearConstraints.none(len(names)), *parts])
    )
    if found.l1_constraints and not l1_constraints:
        raise ConstraintError(
            f"A sum of more than {MOST_WRITTEN_OUT} absolute values, or fitted() with many columns"
            " left out, can be fitted but not used here: this needs every linear constraint that"
            " it stands for."
        )
    return found


def fitted_equals(
    likelihood: Likelihood, values: Mapping[str, Any], mean: float
) -> LinearConstraints:
    """The constraint fitted(column=value, ...) == mean, from each column's level or number."""
    subjects, settings = _subjects(likelihood), []
    for name, value in values.items():
        if (column := subjects.columns.get(name)) is None:
            raise ConstraintError(f"The model uses no column {name!r}.")
        position = locate([value], column.order.levels)[0] if column.is_factor else 0
        if position < 0:
            raise ConstraintError(f"{value!r} is not a level of {name}.")
        settings.append(Setting(column, float(position if column.is_factor else value)))
    label = f"fitted({', '.join(map(str, settings))}) == {mean:.12g}"
    return mean_constraints({Fitted(tuple(settings)): 1.0}, -mean, True, label, subjects)


def _subjects(likelihood: Any) -> Subjects:
    """Only a regression has columns, though another model may know of factors."""
    if (layout := getattr(likelihood, "layout", None)) is None:
        return Subjects(likelihood.design.factors)
    return Subjects(likelihood.design.factors, likelihood.design, layout)


def _is_matrix_constraint(given: Any) -> bool:
    # Whoever made one has imported scipy.optimize, and nobody else should wait for it.
    optimize = sys.modules.get("scipy.optimize")
    return optimize is not None and isinstance(given, optimize.LinearConstraint | optimize.Bounds)


def _from_matrix(given: Any, names: Sequence[str]) -> Iterator[LinearConstraints]:
    """A constraint for each finite end, the lower first, or an equality where they are the same."""
    kind, matrix = type(given).__name__, getattr(given, "A", np.eye(len(names)))
    matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
    width = matrix.shape[1] if hasattr(given, "A") else max(np.size(given.lb), np.size(given.ub))
    if width != len(names) and (hasattr(given, "A") or width != 1):
        raise ConstraintError(
            f"The {kind} has {width} {'columns' if hasattr(given, 'A') else 'entries'}, and needs"
            f" one for each of the model's {len(names)} parameters: {listing(list(names), 12)}."
        )
    ends = (
        np.broadcast_to(np.ravel(end).astype(float), len(matrix)) for end in (given.lb, given.ub)
    )
    for i, (row, low, high) in enumerate(zip(matrix, *ends, strict=True)):
        place = f"Row {i} of the {kind}"
        if not np.isfinite(row).all() or np.isnan([low, high]).any():
            raise ConstraintError(
                f"{place} holds a number that is not finite. For no bound, write -np.inf or np.inf."
            )
        side = _in_words(row, names, i)
        if low == np.inf or high == -np.inf or not (row.any() or low <= 0 <= high):
            label = f"{low:g} <= {side} <= {high:g}"
            raise InfeasibleError(f"{place} can never hold: {label}.", [label])
        sides = [("==", 1, low)] if low == high else [(">=", 1, low), ("<=", -1, high)]
        for comparison, sign, end in sides:
            if np.isfinite(end) and row.any():
                label = f"{side} {comparison} {end + 0.0:.12g}"
                table = sign * np.append(row, -end)[None] + 0.0
                yield LinearConstraints.from_table(table, [label], comparison == "==")


def _in_words(row: Floats, names: Sequence[str], position: int) -> str:
    used = np.flatnonzero(row).tolist()
    if len(used) > MOST_TERMS_SHOWN:
        return f"A[{position}] @ theta"
    text = ""
    for j in used:
        sign = (" - " if row[j] < 0 else " + ") if text else "-" * int(row[j] < 0)
        text += sign + ("" if abs(row[j]) == 1 else f"{abs(row[j]):.12g}*") + names[j]
    return text or "0"
