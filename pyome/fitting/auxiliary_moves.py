"""How auxiliary variables t follow θ, so that their constraints read as constraints on θ alone.

Near a point, the rows are g + G·dθ + B·dt. Those that bind stay at 0 as far as t can keep them
there: dt = −B⁺G·dθ. What is left of G then restricts θ, and sets the standard errors.
"""

from dataclasses import replace

import numpy as np

from pyome._arrays import Floats, Indices, Mask
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.formulation.restrictions import Restrictions

#: Less than this share of a row is what a solver's tolerance leaves of 0.
NOISE = 1e-7
#: ℓ does not depend on t. Where a step needs some curvature in t all the same, it is given that of
#: a standard error this many times its unit.
LOOSE = 1e4


class Following:
    """The rows' slopes at θ and the model's t, with both on the scale of standard errors."""

    def __init__(self, restrictions: Restrictions, theta: Floats, axes: Floats) -> None:
        """Each column of `axes` is a move of θ, in the user's units, by one standard error."""
        self.restrictions, self.theta, self.axes = restrictions, theta, axes
        self.tangent = restrictions.tangent(theta)
        slopes = np.nan_to_num(restrictions.auxiliary_slopes())
        in_theta = np.linalg.norm(np.nan_to_num(self.tangent.matrix) @ axes, axis=1)
        #: For each t, a move that changes some row about as much as a standard error of θ does.
        self.units = _units(abs(slopes), in_theta)
        self.slopes = slopes * self.units
        #: How far each row moves with a unit of θ and t.
        self.errors = np.hypot(in_theta, np.linalg.norm(self.slopes, axis=1))
        self.errors[self.errors == 0] = 1.0

    def idle(self, binding: list[int]) -> Indices:
        """The t that the binding rows hold but do not settle. Any value nearby will do for them."""
        rows = self.restrictions.rows
        held = np.unique([k for i in binding for k in rows[i].auxiliary]).astype(np.intp)
        held = np.setdiff1d(held, self.restrictions.curved_auxiliary(binding))
        slopes = (self.slopes / self.errors[:, None])[binding][:, held]
        return np.delete(held, independent_rows(slopes.T)[0])

    def in_theta(self, pressed: Mask, nu: Floats) -> tuple[LinearConstraints, Floats]:
        """The tangents and Σ ν·∇²g, with t following the rows that are `pressed` or at 0."""
        tangent, errors = self.tangent, self.errors
        slack = tangent.slack(self.theta)
        touching = abs(slack) <= NOISE * errors
        has_t = np.array([len(row.auxiliary) > 0 for row in self.restrictions.rows])
        binds = has_t & (pressed | touching)
        inverse = np.linalg.pinv(self.slopes[binds] / errors[binds, None], NOISE)
        follows = -inverse @ np.nan_to_num(tangent.matrix[binds] / errors[binds, None])
        matrix = tangent.matrix + self.slopes @ follows
        # A row that t alone keeps at 0 says nothing about θ.
        absorbed = binds & (np.linalg.norm(matrix @ self.axes, axis=1) <= NOISE * errors)
        matrix[absorbed], slack[absorbed & touching] = 0.0, 0.0
        path = np.vstack([np.eye(len(self.theta)), self.units[:, None] * follows])
        curvature = path.T @ self.restrictions.curvature(nu) @ path
        return replace(tangent, matrix=matrix, constant=slack - matrix @ self.theta), curvature


def _units(slopes: Floats, errors: Floats) -> Floats:
    """A t takes its unit from the rows that have an error, and passes it on to its other rows."""
    units = np.zeros(slopes.shape[1])
    while not units.all():
        moves = np.divide(errors[:, None], slopes, out=np.zeros_like(slopes), where=slopes > 0)
        new = np.where(units > 0, 0.0, moves.max(axis=0))
        if not new.any():
            break
        units, errors = units + new, np.where(errors > 0, errors, slopes @ new)
    return np.where(units > 0, units, 1.0)
