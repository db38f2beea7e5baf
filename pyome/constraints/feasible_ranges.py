"""How far linear constraints let a parameter go, whatever the units of rows and columns."""

import numpy as np

from pyome._arrays import Floats
from pyome.constraints.feasibility_scale import allowance, balanced
from pyome.constraints.linear import LinearConstraints
from pyome.errors import SolverError

#: What `linprog` says of an unbounded program, which it may mistake for an infeasible one.
ENDLESS = (2, 3)
#: The unit is at least this share of the largest slack, so that none becomes huge.
LEAST_UNIT = 1e-8


def furthest_feasible(
    constraints: LinearConstraints, theta: Floats, j: int | Floats, side: int
) -> float:
    """The least θ_j for a `side` of −1, and the greatest for +1. `theta` is a feasible point.

    If `j` is a vector c, the result is the least or greatest cᵀθ.
    """
    direction = j if isinstance(j, np.ndarray) else np.eye(1, len(theta), j)[0]
    equal, slopes = constraints.equality, constraints.matrix @ direction
    if not np.where(equal, slopes != 0, side * slopes < 0).any():
        return side * np.inf
    from scipy.optimize import linprog

    # The objective is scaled along with the rows, and constants of 1 come back as the factors.
    table = np.vstack([constraints.matrix, direction])
    ones = np.ones(len(table))
    scaled = balanced(LinearConstraints(table, ones, ones == 0, ("",) * len(table)))
    rows, goal = scaled.matrix[:-1], scaled.matrix[-1]
    factors, unit = scaled.constant[:-1], scaled.constant[-1]

    # Moves are measured from theta, in a unit that keeps the slacks above the program's tolerance.
    slack = constraints.slack(theta)
    slack = np.where(equal | (slack <= allowance(constraints, theta)), 0.0, slack * factors)
    if slack.any():
        slack /= max(slack[slack > 0].min(), LEAST_UNIT * slack.max())
    free = (None, None)
    found = linprog(-side * goal, -rows[~equal], slack[~equal], rows[equal], slack[equal], free)
    if found.status in ENDLESS:
        return side * np.inf
    if not found.success:
        raise SolverError(f"the range that the constraints allow is unclear. {found.message}")
    # By duality the end is a sum of the constants, so a plain bound comes back exactly.
    weights = np.zeros(len(rows))
    weights[~equal], weights[equal] = -found.ineqlin.marginals, found.eqlin.marginals
    return float(side * (weights * factors) @ constraints.constant / unit) + 0.0
