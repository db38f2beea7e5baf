"""A user's constraints, however they are given, as linear rows in a likelihood's parameters."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.linear import MOST_WRITTEN_OUT, LinearConstraints
from pyome.constraints.shapes.effects import Subjects
from pyome.constraints.text.compile import _of, parse_text
from pyome.data.columns import listing
from pyome.errors import ConstraintError, InfeasibleError
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import Reporting

# SciPy's LinearConstraint and Bounds as linear rows. Their columns are the parameters in order.

_MOST_TERMS_SHOWN = 6


def is_matrix_constraint(given: Any) -> bool:
    # Whoever made one has imported scipy.optimize, and nobody else should wait for it.
    optimize = sys.modules.get("scipy.optimize")
    return optimize is not None and isinstance(given, optimize.LinearConstraint | optimize.Bounds)


def matrix_rows(given: Any, names: Sequence[str]) -> LinearConstraints:
    """A row for each finite end, the lower first, or one equality where the two are the same."""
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
    found = []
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
                found.append((sign * np.append(row, -end) + 0.0, comparison == "==", label))
    return _of(found, len(names))


def _in_words(row: Floats, names: Sequence[str], position: int) -> str:
    used = np.flatnonzero(row).tolist()
    if len(used) > _MOST_TERMS_SHOWN:
        return f"A[{position}] @ theta"
    text = ""
    for j in used:
        sign = (" - " if row[j] < 0 else " + ") if text else "-" * int(row[j] < 0)
        text += sign + ("" if abs(row[j]) == 1 else f"{abs(row[j]):.12g}*") + names[j]
    return text or "0"


# A user's constraints, however they are given, as linear rows in a likelihood's parameters.


def read_constraints(
    given: Any, likelihood: Likelihood, *, l1_constraints: bool = False
) -> LinearConstraints:
    """Text, SciPy's LinearConstraint or Bounds, or a list of these, in written order.

    Only a caller that builds a Problem may allow `l1_constraints`, as they are not written out.
    """
    names, found = likelihood.names, LinearConstraints.none(len(likelihood.names))
    if given is None:
        return found
    # Only a regression has columns that the parameters are effects of.
    layout, design = getattr(likelihood, "layout", None), likelihood.design
    subjects = Subjects({}) if layout is None else Subjects(design.factors, design, layout)
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping | set)
    for are_matrices, parts in groupby(given if is_list else [given], is_matrix_constraint):
        if are_matrices:
            found = sum((matrix_rows(part, names) for part in parts), found)
        else:
            found += parse_text(list(parts), names, subjects, Reporting.of(likelihood).falling_link)
    if found.l1_constraints and not l1_constraints:
        raise ConstraintError(
            f"A sum of more than {MOST_WRITTEN_OUT} absolute values can be fitted, but not used"
            " here, since this needs all its linear rows written out."
        )
    return found
