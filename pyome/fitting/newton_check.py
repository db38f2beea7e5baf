"""A fit's problem solved again in θ alone, by Newton's method: no entropy program, no solver."""

from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome.errors import DataError, SolverError, SupportError
from pyome.fitting import pilot
from pyome.fitting.ascent import Hill, Newton, PenalizedHill, rounding_unit
from pyome.fitting.estimate import Estimate
from pyome.fitting.peak_or_plateau import changes_as_predicted
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Equations

#: After a step of fewer standard errors than this, the error is about its square.
ARRIVED = 1e-5


class Maximum(NamedTuple):
    """A working point, or None and a sentence that says why."""

    point: Floats | None
    reason: str = ""


NOT_REACHED = Maximum(None, "Newton's method did not converge.")


def constraint_rows(estimate: Estimate) -> LinearRows:
    """The constraints that enter the score equation, a nonlinear one as its tangent."""
    state = estimate.constraints
    kept = ~state.as_written & (state.is_linear | state.imposed)
    return LinearRows(
        estimate.gradients[kept], state.tangent.constant[kept], state.tangent.equality[kept]
    )


def maximum_likelihood(estimate: Estimate, rows: LinearRows | None = None) -> Maximum:
    """The maximum of the plain likelihood, within `rows` if there are any."""
    likelihood, rows = estimate.spec.likelihood, rows or LinearRows.none(len(estimate.theta))
    try:
        found = pilot.run_pilot(likelihood, rows, pilot.TIGHT)
        if not found.proven:
            if separation := likelihood.separation(rows, found.newton.target, directions=False):
                return Maximum(None, str(separation))
            likelihood.check_interior(found.newton.point)
    except (DataError, SupportError):
        return Maximum(None, "The likelihood is largest on the edge of its domain.")
    except SolverError:
        return NOT_REACHED
    if not (likelihood.single_peaked or _is_peak(likelihood, found.newton)):
        return Maximum(None, "No peak of the likelihood was found.")
    return _reached(found)


def _is_peak(likelihood: Equations, newton: Newton) -> bool:
    here = likelihood.evaluate(newton.point)
    # An axis that was repaired for want of curvature has a bend far below 1.
    bends = abs(np.diag(newton.axes.T @ here.information @ newton.axes))
    curved = (newton.curved or len(newton.binding) > 0) and bool((bends > 0.75).all())
    return curved and all(
        changes_as_predicted(likelihood, newton.point, here, axis) for axis in newton.axes.T
    )


def same_problem(estimate: Estimate) -> Maximum:
    """The θ that the fit's own method defines. Parameters with no score row keep their values."""
    equations, held = estimate.spec.equations, estimate.theta[~estimate.scored]
    rows = constraint_rows(estimate).joined(
        LinearRows(estimate.held, -held, np.ones(len(held), bool))
    )
    hill: Hill = equations
    if estimate.penalty:
        hill = PenalizedHill(equations, estimate.supports, estimate.penalty, estimate.dispersion)
    if not (equations.single_peaked or estimate.constraints.is_linear.all()):
        # A tangent lets in other peaks, which the constraint itself shuts out.
        return _reached(pilot.climb(hill, estimate.point, rows, pilot.TIGHT))
    try:
        if isinstance(hill, PenalizedHill):
            return _reached(pilot.run_penalized_pilot(hill, rows, pilot.TIGHT))
        return _reached(pilot.run_pilot(equations, rows, pilot.TIGHT))
    except SolverError:
        return NOT_REACHED


def _reached(found: pilot.Pilot | None) -> Maximum:
    if found is None:
        return NOT_REACHED
    newton = found.newton
    near = newton.size < ARRIVED * rounding_unit(newton.point, newton.axes)
    return Maximum(newton.target) if near else NOT_REACHED
