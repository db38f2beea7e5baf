"""A user's auxiliary variables t, treated as implicit functions of θ.

Near a point, the constraints are g + G·dθ + B·dt. Those that bind stay at 0 as far as t can keep
them there, so dt = −B⁺G·dθ. What is left of G then constrains θ alone, and sets its standard
errors.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pyome._numerics import Floats, Indices, Mask
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.fitting.newton.step import Newton, newton_step
from pyome.formulation.model_constraints import ModelConstraints
from pyome.likelihoods.base import Evaluation
from pyome.matrix.base import DenseMatrix
from pyome.matrix.basis import Polyhedron

#: Less than this fraction of a constraint's standard error is what a solver leaves of 0.
SOLVER_NOISE = 1e-7
#: ℓ does not depend on t. Where a step needs some curvature in t all the same, it is given that of
#: a standard error this many times its unit.
AUXILIARY_ERROR = 1e4


class Linearization:
    """The constraints' slopes at θ and the model's t, with both on the scale of standard errors.

    Each column of `whitener` is a move of θ, in the user's units, by one standard error.
    """

    def __init__(self, constraints: ModelConstraints, theta: Floats, whitener: Floats) -> None:
        self.constraints, self.theta, self.whitener = constraints, theta, whitener
        self.tangent = constraints.tangent(theta)
        slopes = np.nan_to_num(constraints.auxiliary_slopes())
        in_theta = np.linalg.norm(np.nan_to_num(self.tangent.matrix) @ whitener, axis=1)
        #: For each t, a move that changes some constraint as much as a standard error of θ does.
        self.units = _units(abs(slopes), in_theta)
        self.slopes = slopes * self.units
        #: How far each constraint moves with a unit of θ and t.
        self.errors = np.hypot(in_theta, np.linalg.norm(self.slopes, axis=1))
        self.errors[self.errors == 0] = 1.0

    def undetermined(self, binding: list[int]) -> Indices:
        """The t that occur in the active set, but for which any value nearby would do."""
        used = np.unique([k for i in binding for k in self.constraints.on_theta[i].auxiliary])
        used = np.setdiff1d(used, self.constraints.curved_auxiliary(binding)).astype(np.intp)
        slopes = (self.slopes / self.errors[:, None])[binding][:, used]
        return np.delete(used, independent_rows(slopes.T)[0])

    def in_theta(self, active: Mask, nu: Floats) -> tuple[LinearConstraints, Floats]:
        """The tangents and Σ ν·∇²g, with t following the constraints that are `active` or at 0."""
        tangent, errors = self.tangent, self.errors
        slack = tangent.slack(self.theta)
        at_zero = abs(slack) <= SOLVER_NOISE * errors
        has_t = np.array([len(each.auxiliary) > 0 for each in self.constraints.on_theta])
        binds = has_t & (active | at_zero)
        inverse = np.linalg.pinv(self.slopes[binds] / errors[binds, None], SOLVER_NOISE)
        t_by_theta = -inverse @ np.nan_to_num(tangent.matrix[binds] / errors[binds, None])
        matrix = tangent.matrix + self.slopes @ t_by_theta
        # A constraint that t alone keeps at 0 says nothing about θ.
        absorbed = binds & (np.linalg.norm(matrix @ self.whitener, axis=1) <= SOLVER_NOISE * errors)
        matrix[absorbed], slack[absorbed & at_zero] = 0.0, 0.0
        jacobian = np.vstack([np.eye(len(self.theta)), self.units[:, None] * t_by_theta])
        curvature = jacobian.T @ self.constraints.curvature(nu) @ jacobian
        return replace(tangent, matrix=matrix, constant=slack - matrix @ self.theta), curvature

    def step(
        self, point: Floats, here: Evaluation, polyhedron: Polyhedron, positions: Indices
    ) -> Newton | None:
        """The Newton step in θ and t together. It moves the model's t, and gives θ's part.

        The polyhedron begins with the tangents in θ of the constraints at `positions`.
        """
        size, extra = len(point), len(self.units)
        slopes = np.zeros((len(polyhedron.constant), extra))
        slopes[: len(positions)] = AUXILIARY_ERROR * self.slopes[positions]
        polyhedron = replace(polyhedron, matrix=np.hstack([polyhedron.matrix, slopes]))
        information = block_diag(here.information, np.eye(extra))
        here = Evaluation(here.value, np.pad(here.score, (0, extra)), information)
        if (domain := self.constraints.problem.spec.equations.domain_constraints) is not None:
            padded = np.pad(domain.matrix.dense(), ((0, 0), (0, extra)))
            domain = replace(domain, matrix=DenseMatrix(padded))
        if (newton := newton_step(np.pad(point, (0, extra)), here, polyhedron, domain)) is None:
            return None
        moves = AUXILIARY_ERROR * self.units * newton.step[size:]
        for variable, move in zip(self.constraints.auxiliary, moves.tolist(), strict=True):
            variable.set_value(variable.value + move, skip_validation=True)
        whitener = newton.whitener[:size, :size]
        return replace(newton, point=point, step=newton.step[:size], whitener=whitener)


def _units(slopes: Floats, errors: Floats) -> Floats:
    """A t takes its unit from the constraints that have a standard error, and passes it on."""
    units = np.zeros(slopes.shape[1])
    while not units.all():
        moves = np.divide(errors[:, None], slopes, out=np.zeros_like(slopes), where=slopes > 0)
        new = np.where(units > 0, 0.0, moves.max(axis=0))
        if not new.any():
            break
        units, errors = units + new, np.where(errors > 0, errors, slopes @ new)
    return np.where(units > 0, units, 1.0)
