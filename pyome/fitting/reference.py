"""A fit's problem solved again in θ alone, for `explain` to set beside the solver's result.

These are refits that never hand over to a solver, since their purpose is to be independent of it.
"""

from typing import NamedTuple

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.linear import LinearConstraints
from pyome.errors import DataError, SolverError, SupportError
from pyome.fitting.estimate import Estimate
from pyome.fitting.newton.cutting_planes import working_polyhedron
from pyome.fitting.newton.penalized import PenalizedObjective
from pyome.fitting.newton.step import Ascent, maximize, rounding_unit
from pyome.fitting.newton.warm_start import TIGHT
from pyome.fitting.refits import FIRST_TOLERANCE, newton_maximum
from pyome.likelihoods.capabilities import RestrictedDomain


class ReferenceMaximum(NamedTuple):
    """A working point, or None and a sentence that says why."""

    point: Floats | None
    reason: str = ""


NOT_REACHED = ReferenceMaximum(None, "Newton's method did not converge.")


def constraint_rows(estimate: Estimate) -> LinearConstraints:
    """The constraints that enter the score equation, a nonlinear one as its tangent."""
    state = estimate.constraints
    return state.tangent.take(np.flatnonzero(~state.as_written & (state.is_linear | state.imposed)))


def maximum_likelihood(
    estimate: Estimate, constraints: LinearConstraints | None = None
) -> ReferenceMaximum:
    """The maximum of the plain likelihood, within the constraints if there are any."""
    likelihood = estimate.spec.likelihood
    try:
        found = newton_maximum(likelihood, constraints or LinearConstraints.none(len(estimate.p)))
        if found.separation:
            return ReferenceMaximum(None, str(found.separation))
        if not found.ascent.proven:
            RestrictedDomain.of(likelihood).check_interior(found.point)
    except (DataError, SupportError):
        return ReferenceMaximum(None, "The likelihood is largest on the edge of its domain.")
    except SolverError:
        return NOT_REACHED
    if not (likelihood.unimodal or found.certified):
        return ReferenceMaximum(None, "No peak of the likelihood was found.")
    return _if_converged(found.ascent)


def same_problem(estimate: Estimate) -> ReferenceMaximum:
    """The θ that the fit's own method defines. Those with no score equation keep their values."""
    objective, held = estimate.equations, ~estimate.has_score
    values, count = estimate.theta[held], held.sum()
    constraints = constraint_rows(estimate) + LinearConstraints(
        np.eye(len(held))[held], -values, np.ones(count, bool), ("held",) * count
    )
    if tau := estimate.penalty:
        objective = PenalizedObjective(objective, estimate.supports, tau, estimate.dispersion)
    if not (objective.unimodal or estimate.constraints.is_linear.all()):
        # A tangent lets in other maxima, which the constraint itself shuts out.
        polyhedron = working_polyhedron(objective, constraints)
        return _if_converged(maximize(objective, estimate.point, polyhedron, TIGHT))
    try:
        return _if_converged(newton_maximum(objective, constraints).ascent)
    except SolverError:
        return NOT_REACHED


def _if_converged(ascent: Ascent | None) -> ReferenceMaximum:
    if ascent is None:
        return NOT_REACHED
    newton = ascent.newton
    near = newton.size <= FIRST_TOLERANCE * rounding_unit(newton.point, newton.whitener)
    return ReferenceMaximum(newton.target) if near else NOT_REACHED
