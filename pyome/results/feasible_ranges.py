"""How far linear constraints let each parameter go, whatever the units of rows and columns."""

import numpy as np

from pyome._arrays import Floats
from pyome.errors import SolverError
from pyome.formulation.feasibility_scale import allowance, balanced
from pyome.formulation.linear import LinearConstraints

#: What `linprog` says of an unbounded program, which it may mistake for an infeasible one.
ENDLESS = (2, 3)


def feasible_ranges(constraints: LinearConstraints, theta: Floats) -> Floats:
    """The least and greatest value of each parameter, a row each. `theta` is a feasible point."""
    count, size = constraints.matrix.shape
    ranges = np.tile([-np.inf, np.inf], (size, 1))
    involved = np.flatnonzero(constraints.matrix.any(axis=0))
    if not involved.size:
        return ranges
    from scipy.optimize import linprog

    # The objectives are scaled along with the rows, and constants of 1 come back as the factors.
    table = np.vstack([constraints.matrix, np.eye(size)[involved]])
    ones = np.ones(len(table))
    scaled = balanced(LinearConstraints(table, ones, ones == 0, ("",) * len(table)))
    rows, factors, equal = scaled.matrix[:count], scaled.constant[:count], constraints.equality

    # Moves are measured from theta, in a unit that keeps the slacks above the program's tolerance.
    slack = constraints.slack(theta)
    slack = np.where(equal | (slack <= allowance(constraints, theta)), 0.0, slack * factors)
    if slack.any():
        slack /= max(slack[slack > 0].min(), 1e-12 * slack.max())
    for j, goal, unit in zip(involved, scaled.matrix[count:], scaled.constant[count:], strict=True):
        for column, side in enumerate((-1, 1)):
            found = linprog(
                -side * goal, -rows[~equal], slack[~equal], rows[equal], slack[equal], (None, None)
            )
            if found.status in ENDLESS:
                continue
            if not found.success:
                raise SolverError(
                    f"The range that the constraints allow is unclear: {found.message}"
                )
            # By duality the end is a sum of the constants, so a plain bound comes back exactly.
            weights = np.zeros(count)
            weights[~equal], weights[equal] = -found.ineqlin.marginals, found.eqlin.marginals
            ranges[j, column] = side * (weights * factors) @ constraints.constant / unit + 0.0
    return ranges
