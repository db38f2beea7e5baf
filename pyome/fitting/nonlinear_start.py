"""A start that meets what the pilot cannot follow: nonlinear constraints, and auxiliary variables.

The named solver takes the penalized problem, with the constraints as written. With a small τ its
solution is near the constrained maximum, and shows which constraints bind.
"""

from dataclasses import replace

import numpy as np

from pyome._arrays import Floats
from pyome.errors import InfeasibleError, SolverError
from pyome.fitting.auxiliary_moves import LOOSE, Following
from pyome.fitting.correction import next_plan
from pyome.fitting.plan import Plan
from pyome.fitting.start import launch
from pyome.formulation.restrictions import Restrictions
from pyome.solvers.program import Status
from pyome.solvers.run import Solution, SolverChoice

SMALL_PENALTY = 0.01
WIDENINGS = 6
#: Rows that are met this closely will do for a start. The solve itself tightens them.
MET = 1e-5


def meet_nonlinear_constraints(
    restrictions: Restrictions, plan: Plan, choice: SolverChoice
) -> Plan:
    problem, likelihood = restrictions.problem, restrictions.problem.spec.likelihood
    exact = not problem.penalty
    rough = replace(_defined_start(restrictions, plan), binding=[])
    rough = replace(rough, as_written=list(range(len(restrictions))))
    if exact:
        problem.penalize(SMALL_PENALTY)
        # The scale stays that of the exact problem.
        axes = rough.newton.axes / np.sqrt(SMALL_PENALTY)
        rough = replace(rough, newton=replace(rough.newton, axes=axes))
    try:
        for _ in range(WIDENINGS):
            solution = _solve(restrictions, rough, choice)
            supports, theta = rough.supports, likelihood.basis.to_user(solution.point)
            cramped = supports.covering(theta, likelihood.ranges()) is not supports
            if not exact or not supports.automatic.any() or (_met(solution) and not cramped):
                break
            wider = supports.widened(np.full(len(theta), 8.0), likelihood.ranges())
            rough = replace(rough, supports=wider)
        if not (_met(solution) and np.isfinite(restrictions.auxiliary_slopes()).all()):
            raise _failure(restrictions, rough, choice, solution)
    finally:
        if exact:
            problem.unpenalize()
    return next_plan(restrictions, plan, solution.point, plan.supports.tilt(theta).eta) or plan


def _solve(restrictions: Restrictions, plan: Plan, choice: SolverChoice) -> Solution:
    """Auxiliary variables are loosely tied to their start, or one that is free would run off."""
    if not restrictions.auxiliary:
        return launch(restrictions, plan, choice, uniform=False).solution
    problem, to_user = restrictions.problem, restrictions.problem.spec.likelihood.basis.to_user
    axes = to_user(plan.newton.axes) * np.sqrt(problem.penalty)
    units = LOOSE * Following(restrictions, to_user(plan.newton.target), axes).units
    moves = zip(restrictions.auxiliary, units.tolist(), strict=True)
    objective = problem.penalized.expr
    problem.penalized.set_value(objective - sum(((t - t.value) / unit) ** 2 for t, unit in moves))
    try:
        return launch(restrictions, plan, choice, uniform=False).solution
    finally:
        problem.penalized.set_value(objective)


def _met(solution: Solution) -> bool:
    return solution.residuals.feasibility < MET


def _defined_start(restrictions: Restrictions, plan: Plan) -> Plan:
    """A logarithm or root may be undefined at the unconstrained estimate."""
    basis, supports = restrictions.problem.spec.likelihood.basis, plan.supports
    theta: Floats = np.clip(basis.to_user(plan.newton.target), *supports.inner_box())
    involved = np.zeros(len(theta), bool)
    for row in restrictions.rows:
        involved[row.involves] |= row.linear is None
    moved = [abs(theta), -abs(theta), 0.6 * supports.high + 0.4 * supports.low]
    for guess in [theta, *(np.where(involved, other, theta) for other in moved)]:
        if np.isfinite(restrictions.tangent(guess).constant).all():
            break
    return plan.starting_at(basis.to_working(guess))


def _failure(
    restrictions: Restrictions, plan: Plan, choice: SolverChoice, solution: Solution
) -> Exception:
    if solution.report.status != Status.INFEASIBLE:
        return SolverError(
            f"{choice.name} gave no certified solution: it found no point that meets the"
            f" constraints. {solution.report.message}"
        )
    needed = plan.as_written
    for i in plan.as_written:
        fewer = replace(plan, as_written=[k for k in needed if k != i])
        if not _met(_solve(restrictions, fewer, choice)):
            needed = fewer.as_written
    labels = [restrictions.rows[i].label for i in needed]
    return InfeasibleError(
        f"{choice.name} found no point inside the supports at which these hold together:"
        f" {'; '.join(labels)}. With nonlinear constraints its search is local.",
        labels,
    )
