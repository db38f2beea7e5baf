"""The KKT conditions of a program, measured apart from the solver."""

from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats, Indices
from pyome._rounding import TINY
from pyome.solvers.dense import dense_jacobian
from pyome.solvers.program import Program

#: For recovering multipliers: nearer to a bound than this, a variable or row is on it.
AT_BOUND = 1e-7


class Residuals(NamedTuple):
    feasibility: float
    stationarity: float


def violation(program: Program, x: Floats) -> float:
    rows = program.constraints(x)
    gaps = [
        program.row_lower - rows,
        rows - program.row_upper,
        program.lower - x,
        x - program.upper,
    ]
    return float(np.concatenate(gaps).max(initial=0.0))


def residuals(program: Program, x: Floats, y: Floats, entropic: Indices) -> Residuals:
    """How far x is from feasible, and how far a projected step along −∇L would move x or c(x).

    The curvature of p·log p is 1/p, so there a slope r is worth a move of p·(exp(−r) − 1).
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


def recover_multipliers(program: Program, x: Floats, entropic: Indices) -> Floats:
    """The least-squares y of ∇f + Jᵀy = 0, over the binding rows and the free variables."""
    jacobian = dense_jacobian(program, x)
    values, gradient = program.constraints(x), program.gradient(x)
    y = np.zeros(len(values))
    if not np.isfinite(jacobian.sum() + gradient.sum() + values.sum()):
        return y + np.nan
    binding = np.minimum(values - program.row_lower, program.row_upper - values) < AT_BOUND
    weights = 1.0 * (np.minimum(x - program.lower, program.upper - x) > AT_BOUND)
    # log p is known less well where p is small.
    weights[entropic] *= abs(x[entropic])
    y[binding] = np.linalg.lstsq((jacobian[binding] * weights).T, -gradient * weights)[0]
    return y
