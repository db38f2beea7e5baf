"""A program's rows as h(x) = 0 and g(x) ≤ 0 with dense Jacobians, as some libraries want them."""

from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.solvers.program import Program


def dense_jacobian(program: Program, x: Floats) -> Floats:
    jacobian = np.zeros((len(program.row_lower), len(x)))
    jacobian[program.jacobian_structure] = program.jacobian(x)
    return jacobian


class Side(NamedTuple):
    """sign·(c(x) − level) over some rows."""

    program: Program
    rows: Indices
    sign: Floats
    level: Floats

    def values(self, x: Floats) -> Floats:
        return self.sign * (self.program.constraints(x)[self.rows] - self.level)

    def jacobian(self, x: Floats) -> Floats:
        return self.sign[:, None] * dense_jacobian(self.program, x)[self.rows]

    def row_multipliers(self, own: Floats) -> Floats:
        """The program's y, from the multipliers in f + ownᵀ·values."""
        return np.bincount(self.rows, self.sign * own, len(self.program.row_lower))


def sides(program: Program) -> tuple[Side, Side]:
    """h and g. A row with two different finite bounds is in g twice."""
    low, high = program.row_lower, program.row_upper
    equal = np.flatnonzero(low == high)
    above, below = (np.flatnonzero(np.isfinite(end) & (low != high)) for end in (low, high))
    signs = np.repeat([-1.0, 1.0], [len(above), len(below)])
    return (
        Side(program, equal, np.ones(len(equal)), low[equal]),
        Side(program, np.append(above, below), signs, np.append(low[above], high[below])),
    )
