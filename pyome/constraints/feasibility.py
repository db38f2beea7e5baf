"""Decide whether linear constraints can all hold, and name a smallest set that cannot."""

import numpy as np

from pyome.constraints.feasibility_scale import balanced, violated
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ConstraintError, InfeasibleError

_MOST_LISTED = 20


def check_feasible(constraints: LinearConstraints) -> None:
    """Raise InfeasibleError unless some θ satisfies every row, up to rounding."""
    finite = np.isfinite(constraints.matrix).all(axis=1) & np.isfinite(constraints.constant)
    if not finite.all():
        label = constraints.labels[int(np.argmin(finite))]
        raise ConstraintError(f"The constraint {label} holds a number that is not finite.")
    if len(constraints) == 1 and constraints.matrix.any():
        return
    if not violated(constraints, np.zeros(constraints.matrix.shape[1])).any():
        return
    constraints = balanced(constraints)
    rows, columns = constraints.matrix.shape
    if rows <= columns and np.linalg.matrix_rank(constraints.matrix) == rows:
        return

    from pyome.constraints.feasibility_search import smallest_conflict  # imports scipy.optimize

    conflict = constraints.take(smallest_conflict(constraints)).labels
    if conflict:
        raise InfeasibleError(_message(conflict), conflict=conflict)


def _message(conflict: tuple[str, ...]) -> str:
    if len(conflict) == 1:
        return f"The constraint {conflict[0]} can never hold. Correct it or remove it."
    lines = list(conflict)
    if len(lines) > _MOST_LISTED:
        half = _MOST_LISTED // 2
        lines[half:-half] = [f"... and {len(lines) - _MOST_LISTED} more ..."]
    return (
        f"These {len(conflict)} constraints contradict each other."
        " Remove or loosen at least one of them:\n    " + "\n    ".join(lines)
    )
