"""Continuation: the named solver first solves easier problems, whose solutions start the real one.

The easier problem is the penalized one, max H + ℓ/τ. It has no score equations, so the solver can
take it from a poor start, and with any constraints as they are written. Two cases need it:

- A uniform start that is far from the estimate. Where exponentials are huge, a Newton step on U = 0
  only lowers the intercept by 1, until that meets the end of its support. Where ℓ curves upward, as
  in a Normal sample's σ, the step leads away from the root. So τ falls in stages.
- Nonlinear constraints and auxiliary variables, which the warm start cannot follow. With a small τ,
  the solution is near the constrained maximum, and shows which constraints bind.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from pyome._numerics import Floats
from pyome.errors import InfeasibleError, SolverError
from pyome.fitting.active_set import corrected_plan
from pyome.fitting.auxiliary import AUXILIARY_ERROR, Linearization
from pyome.fitting.certificate import LIMITS
from pyome.fitting.newton.penalized import PenalizedObjective
from pyome.fitting.newton.step import whitening
from pyome.fitting.plan import Plan
from pyome.fitting.run import run_plan
from pyome.formulation.model_constraints import ModelConstraints
from pyome.likelihoods.base import Equations, Likelihood
from pyome.likelihoods.capabilities import ErrorSupports, RandomEffects, StartingAids
from pyome.solvers.program import Status
from pyome.solvers.run import Solution, SolverChoice

#: A start is far if its information is the first multiple of that at the estimate, and near enough
#: below the second.
FAR_RATIO, NEAR_RATIO = 1e10, 10.0
#: Each stage aims to divide by this what ℓ lacks of its maximum.
STAGE_FACTOR = 1e6
#: Enough stages to come down from the largest floating-point number.
MAX_STAGES = 60
#: A negative curvature of less than this fraction of the largest may be rounding error.
NEGATIVE_CURVATURE = 1e-8

#: The τ at which nonlinear constraints are first met.
SMALL_PENALTY = 0.01
#: If they cannot be, the automatic supports are widened by this factor, at most so many times.
WIDENING, MAX_WIDENINGS = 8.0, 6
#: Constraints that are met this closely will do for a start.
ROUGHLY_FEASIBLE = 1e-5


def _solve_stage(
    constraints: ModelConstraints,
    plan: Plan,
    choice: SolverChoice,
    uniform: bool = False,
    penalty: float | None = None,
    likelihood: Likelihood | None = None,
    tie_auxiliary: bool = False,
) -> Solution:
    """Run the solver with a penalty, or with another likelihood, and then put the model back."""
    problem, own = constraints.problem, constraints.problem.spec.likelihood
    problem.set_likelihood(likelihood or own)
    if penalty:
        problem.penalize(penalty)
    objective = problem.penalized.expr
    if tie_auxiliary and constraints.auxiliary:
        # Auxiliary variables are loosely tied to their start, or one that is free would run off.
        theta, whitener = map(own.basis.to_user, (plan.newton.target, plan.newton.whitener))
        units = Linearization(constraints, theta, whitener * np.sqrt(problem.penalty)).units
        moves = zip(constraints.auxiliary, (AUXILIARY_ERROR * units).tolist(), strict=True)
        problem.penalized.set_value(objective - sum(((t - t.value) / u) ** 2 for t, u in moves))
    try:
        return run_plan(constraints, plan, choice, uniform).solution
    finally:
        problem.penalized.set_value(objective)
        problem.set_likelihood(own)
        if penalty:
            problem.unpenalize()


def approach_from_uniform(
    constraints: ModelConstraints, plan: Plan, choice: SolverChoice
) -> Plan | None:
    """A plan that starts where the stages have got to. None if the uniform start needs none."""
    problem, whitener = constraints.problem, plan.newton.whitener
    equations = problem.spec.equations
    point = equations.basis.to_working(plan.supports.mean(plan.supports.uniform))
    if isinstance(problem.spec.likelihood, ErrorSupports) and problem.errors is None:
        return _steepen_error_penalty(constraints, plan, choice, point)
    if problem.penalty or constraints.edited:
        return None

    def information_ratio(point: Floats) -> float:
        information = equations.evaluate(point).information / plan.dispersion
        return float((whitener.T @ information @ whitener).diagonal().max())

    if not (ratio := information_ratio(point)) > FAR_RATIO:
        if not _misleads_newton(equations, point, whitener):
            return None
        ratio = np.inf
    reached = None
    for _ in range(MAX_STAGES):
        gap = (plan.newton.value - equations.evaluate(point).value) / plan.dispersion
        penalty = max(gap / STAGE_FACTOR, 1.0)
        solution = _solve_stage(constraints, reached or plan, choice, not reached, penalty)
        if not (now := information_ratio(solution.point)) < ratio:
            break
        point, ratio, reached = solution.point, now, plan.starting_at(solution.point)
        if ratio < NEAR_RATIO or gap < STAGE_FACTOR or solution.report.status in LIMITS:
            break
    return reached


def _misleads_newton(equations: Equations, point: Floats, whitener: Floats) -> bool:
    """Whether ℓ curves upward here, or so little that a Newton step leaves a parameter's range.

    With several maxima, the start is left to decide which root the solver finds.
    """
    if RandomEffects.of(equations).variance_names:
        return True  # The score has another root where a variance is 0.
    here = equations.evaluate(point)
    information = whitener.T @ here.information @ whitener
    if not (equations.unimodal and equations.has_objective and np.isfinite(information).all()):
        return False
    sizes, root = np.linalg.eigvalsh(information), whitener @ whitening(information)[0]
    theta = equations.basis.to_user(point + root @ (here.score @ root))
    low, high = equations.ranges()
    outside = ((theta <= low) | (theta >= high)).any()
    return bool(outside or sizes[0] < -NEGATIVE_CURVATURE * abs(sizes).max())


def _steepen_error_penalty(
    constraints: ModelConstraints, plan: Plan, choice: SolverChoice, start: Floats
) -> Plan | None:
    """GME's kernel keeps the errors within their support by a steep penalty.

    A line search stalls on that, so the solver first takes gentler ones.
    """
    problem, target, reached = constraints.problem, plan.newton.target, None
    likelihood = problem.spec.likelihood
    for gentler in StartingAids.of(likelihood).continuation():
        ends = reached.newton.point if reached else start, target
        if all(gentler.evaluate(end).value == likelihood.evaluate(end).value for end in ends):
            break
        objective = PenalizedObjective(gentler, plan.supports, problem.penalty, plan.dispersion)
        stage = (reached or plan).scaled_by(whitening(objective.evaluate(target).information)[0])
        solution = _solve_stage(
            constraints, stage, choice, not reached, likelihood=cast(Likelihood, gentler)
        )
        reached = plan.starting_at(solution.point)
        if solution.report.status in LIMITS:
            break
    return reached


def meet_nonlinear_constraints(
    constraints: ModelConstraints, plan: Plan, choice: SolverChoice
) -> Plan:
    """A plan whose start and active set allow for nonlinear constraints and auxiliary variables."""
    likelihood, every = constraints.problem.spec.likelihood, list(range(len(constraints)))
    stage = replace(_defined_start(constraints, plan), binding=[], as_written=every)
    penalty = None if constraints.problem.penalty else SMALL_PENALTY
    if penalty:
        # The scale stays that of the exact problem.
        stage = stage.scaled_by(stage.newton.whitener / np.sqrt(penalty))
    solve = partial(_solve_stage, constraints, choice=choice, penalty=penalty, tie_auxiliary=True)
    for _ in range(MAX_WIDENINGS):
        solution = solve(stage)
        supports, theta = stage.supports, likelihood.basis.to_user(solution.point)
        wide_enough = supports.covering(theta, likelihood.ranges()) is supports
        if not (penalty and supports.automatic.any()) or (_is_feasible(solution) and wide_enough):
            break
        wider = supports.widened(np.full(len(theta), WIDENING), likelihood.ranges())
        stage = replace(stage, supports=wider)
    if _is_feasible(solution) and np.isfinite(constraints.auxiliary_slopes()).all():
        eta = plan.supports.tilt(theta).eta
        return corrected_plan(constraints, plan, solution.point, eta) or plan
    if solution.report.status != Status.INFEASIBLE:
        raise SolverError(
            f"{choice.name} gave no certified solution: it found no point that meets the"
            f" constraints. {solution.report.message}"
        )
    # A deletion filter leaves an irreducible infeasible subsystem.
    for i in every:
        fewer = replace(stage, as_written=[k for k in stage.as_written if k != i])
        if not _is_feasible(solve(fewer)):
            stage = fewer
    labels = [constraints.on_theta[i].label for i in stage.as_written]
    raise InfeasibleError(
        f"{choice.name} found no point inside the supports at which these hold together:"
        f" {'; '.join(labels)}. With nonlinear constraints its search is local.",
        labels,
    )


def _is_feasible(solution: Solution) -> bool:
    return solution.residuals.feasibility < ROUGHLY_FEASIBLE


def _defined_start(constraints: ModelConstraints, plan: Plan) -> Plan:
    """Move the start if a logarithm or a root is undefined at the unconstrained estimate."""
    basis, supports = constraints.problem.spec.likelihood.basis, plan.supports
    theta: Floats = np.clip(basis.to_user(plan.newton.target), *supports.inner_box())
    involved = np.zeros(len(theta), bool)
    for each in constraints.on_theta:
        involved[each.involves] |= each.linear is None
    moved = [abs(theta), -abs(theta), 0.6 * supports.high + 0.4 * supports.low]
    for guess in [theta, *(np.where(involved, other, theta) for other in moved)]:
        if np.isfinite(constraints.tangent(guess).constant).all():
            break
    return plan.starting_at(basis.to_working(guess))
