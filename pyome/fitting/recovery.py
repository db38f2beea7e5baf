"""From a uniform start at which exponentials are huge, to a point where the score rows can work.

There a Newton step on U = 0 only lowers the intercept by 1, whatever the scale of the rows, until
it meets the end of its support. Maximizing H + ℓ/τ slides along such an end. So the named solver
first takes that form, with a τ that falls in stages. It does the same where ℓ curves upward at
the start, as in a Normal sample's σ, since a Newton step on U = 0 leads away from the root there.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.linalg import block_diag

from pyome._numerics import Floats
from pyome.constraints.linear import L1Constraint, stated_label
from pyome.constraints.projection import project
from pyome.errors import InfeasibleError, SolverError
from pyome.fitting.active_set import LOOSE, Following, next_plan
from pyome.fitting.certificate import LIMITS, Attempt
from pyome.fitting.newton import warm_start
from pyome.fitting.newton.penalized import PenalizedObjective
from pyome.fitting.newton.step import whitening
from pyome.fitting.plan import Plan, Planner, drop_domain_constraints
from pyome.fitting.run import launch
from pyome.formulation.model_constraints import ModelConstraints
from pyome.likelihoods.base import Equations, Evaluation, Likelihood
from pyome.likelihoods.capabilities import ErrorSupports, StartingAids
from pyome.solvers.program import Status
from pyome.solvers.run import Solution, SolverChoice

# From a uniform start at which exponentials are huge, to a point where the score rows can work.

#: A start is far if its information is this many times that at the estimate, and near below NEAR.
FAR, NEAR = 1e10, 10.0
#: Each stage aims to divide by this what ℓ lacks of its maximum.
FALL = 1e6
#: A negative curvature of less than this share of the largest may be rounding error.
UPWARD = 1e-8
#: Enough to come down from the largest number.
STAGES = 60


def approach(restrictions: ModelConstraints, plan: Plan, choice: SolverChoice) -> Plan | None:
    """A plan that starts where the solver has got to. None if the uniform start is not far."""
    problem, whitener = restrictions.problem, plan.newton.whitener
    equations, supports = problem.spec.equations, plan.supports
    if isinstance(problem.spec.likelihood, ErrorSupports) and problem.errors is None:
        return _by_gentler_walls(restrictions, plan, choice)
    if problem.penalty or restrictions.edited:
        return None

    def steepness(point: Floats) -> float:
        information = equations.evaluate(point).information / plan.dispersion
        return float((whitener.T @ information @ whitener).diagonal().max())

    point = equations.basis.to_working(supports.mean(supports.uniform))
    far = steepness(point)
    if not far > FAR:
        if not _misleads_newton(equations, point, whitener):
            return None
        far = np.inf
    for stage in range(STAGES):
        lack = (plan.newton.value - equations.evaluate(point).value) / plan.dispersion
        problem.penalize(max(lack / FALL, 1.0))
        try:
            run = launch(
                restrictions, plan.starting_at(point) if stage else plan, choice, not stage
            )
        finally:
            problem.unpenalize()
        if not (now := steepness(run.solution.point)) < far:
            return plan.starting_at(point) if stage else None
        point, far = run.solution.point, now
        if far < NEAR or lack < FALL or run.solution.report.status in LIMITS:
            break
    return plan.starting_at(point)


def _misleads_newton(equations: Equations, point: Floats, whitener: Floats) -> bool:
    """Whether ℓ curves upward here, or so little that a Newton step leaves a parameter's range.

    With several maxima, the start is left to decide which root the solver finds.
    """
    here = equations.evaluate(point)
    information = whitener.T @ here.information @ whitener
    if not (equations.unimodal and equations.has_objective and np.isfinite(information).all()):
        return False
    sizes = np.linalg.eigvalsh(information)
    root = whitener @ whitening(information)[0]
    target = point + root @ (here.score @ root)
    theta, (low, high) = equations.basis.to_user(target), equations.ranges()
    return bool(sizes[0] < -UPWARD * abs(sizes).max() or ((theta <= low) | (theta >= high)).any())


def _by_gentler_walls(
    restrictions: ModelConstraints, plan: Plan, choice: SolverChoice
) -> Plan | None:
    """A line search jams on a steep wall, so the solver first takes ones that steepen in stages."""
    problem, supports = restrictions.problem, plan.supports
    likelihood = problem.spec.likelihood
    point = likelihood.basis.to_working(supports.mean(supports.uniform))
    reached = None
    for relaxed in StartingAids.of(likelihood).continuation():
        ends = (point, plan.newton.target)
        if all(relaxed.evaluate(at).value == likelihood.evaluate(at).value for at in ends):
            break
        objective = PenalizedObjective(relaxed, supports, problem.penalty, plan.dispersion)
        whitener = whitening(objective.quadratic_model(plan.newton.target).information)[0]
        stage = replace(
            reached or plan, newton=replace((reached or plan).newton, whitener=whitener)
        )
        problem.set_likelihood(cast(Likelihood, relaxed))
        try:
            run = launch(restrictions, stage, choice, reached is None)
        finally:
            problem.set_likelihood(likelihood)
        point = run.solution.point
        reached = plan.starting_at(point)
        if run.solution.report.status in LIMITS:
            break
    return reached


# A start that meets what the pilot cannot follow: nonlinear constraints, and auxiliary variables.
#
# The named solver takes the penalized problem, with the constraints as written. With a small τ its
# solution is near the constrained maximum, and shows which constraints bind.

SMALL_PENALTY = 0.01
WIDENINGS = 6
#: Rows that are met this closely will do for a start. The solve itself tightens them.
MET = 1e-5


def meet_nonlinear_constraints(
    restrictions: ModelConstraints, plan: Plan, choice: SolverChoice
) -> Plan:
    problem, likelihood = restrictions.problem, restrictions.problem.spec.likelihood
    exact = not problem.penalty
    rough = replace(_defined_start(restrictions, plan), binding=[])
    rough = replace(rough, as_written=list(range(len(restrictions))))
    if exact:
        problem.penalize(SMALL_PENALTY)
        # The scale stays that of the exact problem.
        whitener = rough.newton.whitener / np.sqrt(SMALL_PENALTY)
        rough = replace(rough, newton=replace(rough.newton, whitener=whitener))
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


def _solve(restrictions: ModelConstraints, plan: Plan, choice: SolverChoice) -> Solution:
    """Auxiliary variables are loosely tied to their start, or one that is free would run off."""
    if not restrictions.auxiliary:
        return launch(restrictions, plan, choice, uniform=False).solution
    problem, to_user = restrictions.problem, restrictions.problem.spec.likelihood.basis.to_user
    whitener = to_user(plan.newton.whitener) * np.sqrt(problem.penalty)
    units = LOOSE * Following(restrictions, to_user(plan.newton.target), whitener).units
    moves = zip(restrictions.auxiliary, units.tolist(), strict=True)
    objective = problem.penalized.expr
    problem.penalized.set_value(objective - sum(((t - t.value) / unit) ** 2 for t, unit in moves))
    try:
        return launch(restrictions, plan, choice, uniform=False).solution
    finally:
        problem.penalized.set_value(objective)


def _met(solution: Solution) -> bool:
    return solution.residuals.feasibility < MET


def _defined_start(restrictions: ModelConstraints, plan: Plan) -> Plan:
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
    restrictions: ModelConstraints, plan: Plan, choice: SolverChoice, solution: Solution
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


# A long sum of absolute values, solved with a few of its sign rows.
#
# Every sign row is a valid constraint. So a maximum under some of them that meets the sum itself is
# the maximum under all of them. Where z terms are 0 at that maximum, z + 1 rows are enough.

#: Rows are added at most this often. Each time is a Newton step, so a handful is usual.
ROUNDS = 40
#: The known rows describe a sum at θ if they miss it by less than this share of its terms.
ROUNDING = 1e-11
#: The bound on a term is this much cheaper to move than the term, so it hardly resists.
SUPPLE = 1e3


def solve_by_cutting_planes(
    restrictions: ModelConstraints,
    planner: Callable[[], Planner],
    solve: Callable[[Planner], Attempt],
) -> Attempt:
    """Solve, with sign rows added until every sum holds. `planner` plans for the rows so far."""
    if not restrictions.l1_constraints:
        return solve(planner())
    for source, l1_constraint in restrictions.l1_constraints:
        # Each term alone is within the budget, so that none can diverge.
        alone = np.eye(len(l1_constraint.terms))
        _add(restrictions, source, l1_constraint, np.vstack([alone, -alone]))
    point = None
    for _ in range(0 if restrictions.problem.penalty else ROUNDS):
        planned = planner()
        top = warm_start.find_warm_start(
            planned.equations, planned.rows, warm_start.TIGHT, point
        ).newton
        point, here = top.point, planned.equations.quadratic_model(top.point)
        if not _add_missing(restrictions, point, here.divided_by(top.dispersion)):
            break
    for _ in range(ROUNDS):
        result = solve(planner())
        found = result.estimate
        here = found.spec.equations.regularized(found.local, found.dispersion)
        if not (result.succeeded and _add_missing(restrictions, found.point, here)):
            return result
        restrictions.problem.model.dual.clear()
    raise SolverError(f"The signs of the absolute values did not settle in {ROUNDS} solves.")


def _add_missing(restrictions: ModelConstraints, point: Floats, here: Evaluation) -> bool:
    """Add rows, unless those known already give each sum's slack at this point."""
    theta = restrictions.problem.spec.equations.basis.to_user(point)
    known, missing = restrictions.linear, False
    labels = np.array([stated_label(label) for label in known.labels])
    for _, l1_constraint in restrictions.l1_constraints:
        slack = l1_constraint.linear @ np.append(theta, 1) - abs(l1_constraint.values(theta)).sum()
        size = (abs(l1_constraint.linear) + abs(l1_constraint.terms).sum(axis=0)) @ np.append(
            abs(theta), 1
        )
        missing |= known.slack(theta)[labels == l1_constraint.label].min() > slack + ROUNDING * size
    if missing:
        ahead = _signs_ahead(restrictions, theta, here)
        for (source, l1_constraint), signs in zip(restrictions.l1_constraints, ahead, strict=True):
            present = np.where(l1_constraint.values(theta) < 0, -1.0, 1.0)
            _add(restrictions, source, l1_constraint, np.vstack([*signs, present]))
    return missing


def _signs_ahead(
    restrictions: ModelConstraints, theta: Floats, here: Evaluation
) -> list[list[Floats]]:
    """For each sum, the signs of the rows that hold up the maximum of ℓ's quadratic model.

    That is a projection, once each term L has a variable t of its own with −t ≤ L ≤ t.
    """
    l1_constraints, whitener = (
        [l1_constraint for _, l1_constraint in restrictions.l1_constraints],
        whitening(here.information)[0],
    )
    to_theta = restrictions.problem.spec.equations.basis.to_user(whitener)
    rows = restrictions.tangent(theta)
    rows = rows.take(np.flatnonzero([stated_label(label) == label for label in rows.labels]))
    terms = np.vstack([l1_constraint.terms[:, :-1] for l1_constraint in l1_constraints]) @ to_theta
    values = np.concatenate([l1_constraint.values(theta) for l1_constraint in l1_constraints])
    reach = np.diag(SUPPLE * np.linalg.norm(terms, axis=1))
    totals = block_diag(*(np.ones(len(l1_constraint.terms)) for l1_constraint in l1_constraints))
    linear = np.array([l1_constraint.linear for l1_constraint in l1_constraints])
    matrix = np.block(
        [
            [-terms, reach],
            [terms, reach],
            [linear[:, :-1] @ to_theta, -totals @ reach],
            [rows.matrix @ to_theta, np.zeros((len(rows), len(values)))],
        ]
    )
    left = linear @ np.append(theta, 1) - totals @ abs(values)
    slack = np.concatenate([abs(values) - values, abs(values) + values, left, rows.slack(theta)])
    equality = np.append(np.zeros(len(slack) - len(rows), bool), rows.equality)
    found = project(np.append(here.score @ whitener, 0 * values), matrix, slack, equality)
    if found is None:
        return [[] for _ in l1_constraints]
    above, below = np.maximum(found.multipliers[: 2 * len(values)], 0).reshape(2, -1)
    slopes = np.where(values + terms @ found.point[: len(whitener)] < 0, -1.0, 1.0)
    np.divide(above - below, above + below, out=slopes, where=above + below > 0)
    return [_staircase(slopes[part > 0]) for part in totals]


def _staircase(slopes: Floats) -> list[Floats]:
    """Signs of which these slopes of |L|, each from −1 to 1, are a weighted mean."""
    steps = [np.where(slopes < 1, -1.0, 1.0)]
    for k in np.argsort(-slopes):
        if abs(slopes[k]) < 1:
            steps.append(steps[-1].copy())
            steps[-1][k] = 1.0
    return steps


def _add(
    restrictions: ModelConstraints, source: Any, l1_constraint: L1Constraint, signs: Floats
) -> None:
    # Walls are listed last, and a plan adds them again.
    drop_domain_constraints(restrictions)
    table, labels = l1_constraint.facets(signs)
    known = {row.label for row in restrictions.rows}
    new = {label: row for label, row in zip(labels, table, strict=True) if label not in known}
    added = [restrictions.linear_row(label, source, row) for label, row in new.items()]
    restrictions.set_rows(restrictions.rows + added)
