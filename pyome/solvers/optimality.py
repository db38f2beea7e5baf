"""The Karush–Kuhn–Tucker conditions of a program, measured without the solver's help.

`residuals` says how far a point and its multipliers are from meeting them. `estimate_multipliers`
finds the multipliers that come nearest, for a solver that returns only a point.
"""

from typing import NamedTuple

import numpy as np

from pyome._numerics import TINY, Floats, Indices
from pyome.solvers.program import Program, dense_jacobian

#: The certificate allows a stationarity residual of this many times the threshold of accuracy.
STATIONARITY_FACTOR = 10.0
#: A ridge penalty on the multipliers of inequalities. With complementarity conditions they are
#: not unique, and this picks small ones. It adds about its square to the residual.
RIDGE = 1e-7
#: Bounded least squares stops when its own optimality conditions hold to rounding error.
LEAST_SQUARES_TOLERANCE = 1e-15


class Residuals(NamedTuple):
    """The largest violation of a constraint, and of the conditions on the multipliers."""

    feasibility: float
    stationarity: float


def violation(program: Program, x: Floats) -> float:
    """The largest amount by which x violates a constraint or a bound."""
    values = np.append(program.constraints(x), x)
    lower, upper = _bounds(program)
    return float(np.maximum(lower - values, values - upper).max(initial=0.0))


def _bounds(program: Program) -> tuple[Floats, Floats]:
    """The lower and upper bounds of c(x) followed by x."""
    return np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)


def residuals(program: Program, x: Floats, y: Floats, entropic: Indices) -> Residuals:
    """How far x is from feasible, and how far a projected step along −∇L would move x or c(x).

    The variables `entropic` enter the objective as p·log p, whose curvature is 1/p. For these, a
    slope r of the Lagrangian corresponds to a move of p·(exp(−r) − 1).
    """
    rows, columns = program.jacobian_structure
    slope = program.gradient(x) + np.bincount(columns, program.jacobian(x) * y[rows], len(x))
    move = -slope
    move[entropic] = np.maximum(x[entropic], TINY) * np.expm1(np.minimum(move[entropic], 700))
    values = np.clip(program.constraints(x), program.row_lower, program.row_upper)
    moves = [
        np.clip(move, program.lower - x, program.upper - x),
        np.clip(y, program.row_lower - values, program.row_upper - values),
    ]
    return Residuals(violation(program, x), float(abs(np.concatenate(moves)).max()))


def estimate_multipliers(program: Program, x: Floats, entropic: Indices) -> Floats:
    """The y that minimizes ‖∇f + Jᵀy + z‖, where z holds the multipliers of the bounds on x.

    A multiplier may be negative only at a lower bound, and positive only at an upper one. Plain
    least squares would not do: where the gradients of the binding constraints are dependent, it
    gives multipliers of the wrong sign even at the solution.
    """
    from scipy.optimize import lsq_linear

    jacobian, gradient = dense_jacobian(program, x), program.gradient(x)
    values, count = np.append(program.constraints(x), x), len(jacobian)
    if not np.isfinite(jacobian.sum() + gradient.sum() + values.sum()):
        return np.full(count, np.nan)
    lower, upper = _bounds(program)
    equality, reach = lower == upper, STATIONARITY_FACTOR * program.threshold
    at_lower, at_upper = equality | (values - lower < reach), equality | (upper - values < reach)
    # p·log p keeps p above 0 by itself. Where p is small, log p is known less well.
    at_lower[count + entropic] &= program.lower[entropic] > 0
    weights = np.ones(len(x))
    weights[entropic] = abs(x[entropic])

    binding = np.flatnonzero(at_lower | at_upper)
    of_bounds = binding[binding >= count, None] - count == np.arange(len(x))
    normals = np.vstack([jacobian[binding[binding < count]], of_bounds])
    ridge = RIDGE * np.eye(len(binding))[~equality[binding]]
    found = np.zeros(len(values))
    found[binding] = lsq_linear(
        np.vstack([(normals * weights).T, ridge]),
        np.append(-gradient * weights, np.zeros(len(ridge))),
        (np.where(at_lower, -np.inf, 0)[binding], np.where(at_upper, np.inf, 0)[binding]),
        method="bvls",
        tol=LEAST_SQUARES_TOLERANCE,
    ).x
    return found[:count]
