"""A fit's problem solved again in θ alone, by Newton's method: no entropy program, no solver."""

from typing import NamedTuple

import numpy as np

from pyome._numerics import Floats
from pyome.errors import DataError, SolverError, SupportError
from pyome.fitting.estimate import Estimate
from pyome.fitting.newton import warm_start
from pyome.fitting.newton.step import Newton, Objective, PenalizedObjective, rounding_unit
from pyome.fitting.newton.warm_start import changes_as_predicted
from pyome.likelihoods.base import Equations
from pyome.likelihoods.capabilities import RestrictedDomain, SeparationTest
from pyome.matrix.basis import Polyhedron

#: After a step of fewer standard errors than this, the error is about its square.
ARRIVED = 1e-5


class ReferenceMaximum(NamedTuple):
    """A working point, or None and a sentence that says why."""

    point: Floats | None
    reason: str = ""


NOT_REACHED = ReferenceMaximum(None, "Newton's method did not converge.")


def constraint_rows(estimate: Estimate) -> Polyhedron:
    """The constraints that enter the score equation, a nonlinear one as its tangent."""
    state = estimate.constraints
    kept = ~state.as_written & (state.is_linear | state.imposed)
    return Polyhedron(
        estimate.gradients[kept], state.tangent.constant[kept], state.tangent.equality[kept]
    )


def maximum_likelihood(estimate: Estimate, rows: Polyhedron | None = None) -> ReferenceMaximum:
    """The maximum of the plain likelihood, within `rows` if there are any."""
    likelihood, rows = estimate.spec.likelihood, rows or Polyhedron.none(len(estimate.theta))
    try:
        found = warm_start.find_warm_start(likelihood, rows, warm_start.TIGHT)
        if not found.proven:
            if separation := SeparationTest.of(likelihood).separation(
                rows, found.newton.target, directions=False
            ):
                return ReferenceMaximum(None, str(separation))
            RestrictedDomain.of(likelihood).check_interior(found.newton.point)
    except (DataError, SupportError):
        return ReferenceMaximum(None, "The likelihood is largest on the edge of its domain.")
    except SolverError:
        return NOT_REACHED
    if not (likelihood.unimodal or _is_peak(likelihood, found.newton)):
        return ReferenceMaximum(None, "No peak of the likelihood was found.")
    return _reached(found)


def _is_peak(likelihood: Equations, newton: Newton) -> bool:
    here = likelihood.evaluate(newton.point)
    # An axis that was repaired for want of curvature has a bend far below 1.
    bends = abs(np.diag(newton.whitener.T @ here.information @ newton.whitener))
    curved = (newton.curved or len(newton.binding) > 0) and bool((bends > 0.75).all())
    return curved and all(
        changes_as_predicted(likelihood, newton.point, here, axis) for axis in newton.whitener.T
    )


def same_problem(estimate: Estimate) -> ReferenceMaximum:
    """The θ that the fit's own method defines. Parameters with no score row keep their values."""
    equations, held = estimate.spec.equations, estimate.theta[~estimate.has_score]
    rows = constraint_rows(estimate).joined(
        Polyhedron(estimate.held, -held, np.ones(len(held), bool))
    )
    objective: Objective = equations
    if estimate.penalty:
        objective = PenalizedObjective(
            equations, estimate.supports, estimate.penalty, estimate.dispersion
        )
    if not (equations.unimodal or estimate.constraints.is_linear.all()):
        # A tangent lets in other peaks, which the constraint itself shuts out.
        return _reached(warm_start.maximize(objective, estimate.point, rows, warm_start.TIGHT))
    try:
        if isinstance(objective, PenalizedObjective):
            return _reached(warm_start.find_penalized_warm_start(objective, rows, warm_start.TIGHT))
        return _reached(warm_start.find_warm_start(equations, rows, warm_start.TIGHT))
    except SolverError:
        return NOT_REACHED


def _reached(found: warm_start.WarmStart | None) -> ReferenceMaximum:
    if found is None:
        return NOT_REACHED
    newton = found.newton
    near = newton.size < ARRIVED * rounding_unit(newton.point, newton.whitener)
    return ReferenceMaximum(newton.target) if near else NOT_REACHED
