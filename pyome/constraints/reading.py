"""A user's constraints, however they are given, as linear rows in a likelihood's parameters."""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any

from pyome.constraints.absolute import MOST_WRITTEN_OUT
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.matrices import is_matrix_constraint, matrix_rows
from pyome.constraints.subjects import Subjects
from pyome.constraints.text import parse_text
from pyome.errors import ConstraintError
from pyome.likelihoods.base import Likelihood


def read_constraints(
    given: Any, likelihood: Likelihood, *, budgets: bool = False
) -> LinearConstraints:
    """Text, SciPy's LinearConstraint or Bounds, or a list of these, in written order.

    Only a caller that builds a Problem may allow `budgets`, since their rows are not written out.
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
            found += parse_text(list(parts), names, subjects, likelihood.falling_link)
    if found.budgets and not budgets:
        raise ConstraintError(
            f"A sum of more than {MOST_WRITTEN_OUT} absolute values can be fitted, but not used"
            " here, since this needs all its linear rows written out."
        )
    return found
