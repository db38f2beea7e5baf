"""One solve of a ConcreteModel, from the warm start to the check of the result.

A model's `fit` calls `solve` in `pyome/fit.py`. That calls `attempt` here, raises an error if the
`Attempt` failed, and otherwise makes the `Fit`. `_solve` takes step 2, and `_solve_from` 3 and 4.

1. Compile. `Problem` has built the model, and `ModelConstraints` reads its constraints on θ.
2. Warm start. A few Newton steps give a `Plan`: the method, the supports, a start, a scale, and the
   constraints that are expected to bind.
3. Solve. The named solver solves the model, with those constraints as equalities.
4. Certify. The optimality conditions are checked, whatever the solver says of its own work.

If the certificate fails, these recovery steps follow, in order:

a. If the wrong constraints were taken to bind, the active set is corrected.
b. If ℓ is flat to within rounding error, method="auto" treats the data as separated.
c. The whole solve is repeated once, from a warm start that has fully converged.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyome._numerics import Floats
from pyome._progress import now_at, working
from pyome.errors import SolverError, check_choice
from pyome.fitting.active_set import clear_active_set, corrected_plan, unassisted_plan
from pyome.fitting.certificate import LIMITS, Attempt, certify, check_slopes
from pyome.fitting.continuation import approach_from_uniform, meet_nonlinear_constraints
from pyome.fitting.newton.cutting_planes import CuttingPlanes, working_polyhedron
from pyome.fitting.newton.warm_start import TIGHT, find_warm_start
from pyome.fitting.plan import Plan, Planner
from pyome.fitting.run import read_estimate, run_plan, store_duals
from pyome.formulation.model import Problem
from pyome.formulation.model_constraints import ModelConstraints
from pyome.formulation.user_edits import check_own_parts
from pyome.likelihoods.base import Evaluation
from pyome.likelihoods.capabilities import SeparationTest
from pyome.likelihoods.separation import Separation
from pyome.matrix.basis import Polyhedron
from pyome.solvers.run import SolverChoice

STARTS = ("auto", "uniform")
#: How often the active set may be corrected. Once is nearly always enough.
MAX_CORRECTIONS = 12
#: A point that violates no constraint by more than this is feasible but for rounding.
FEASIBLE = 1e-12


def attempt(
    problem: Problem, choice: SolverChoice, start: str = "auto", hint: Floats | None = None
) -> Attempt:
    """Solve the model as it now stands. A failed certificate is returned, and is not raised.

    `hint` is a guess at the estimate, in the working coordinates that `matrix/basis.py` defines.
    """
    check_choice("start", start, STARTS)
    if not problem.private:
        check_own_parts(problem)
    _reset(problem)
    uniform = start == "uniform" or not choice.assist
    solve = partial(_solve, choice=choice, uniform=uniform, hint=hint)
    # A solver may wander to where terms overflow. The certificate rejects what is not finite.
    with (
        working("Fitting", hidden=choice.may_print),
        np.errstate(all="ignore"),
        problem.spec.likelihood.one_thread(),
        ModelConstraints(problem).lifted() as constraints,
    ):
        if not choice.assist:
            constraints.refuse_l1_constraints("assist=False")
        try:
            result = _plan_and_solve(constraints, solve, tight=uniform)
            users_limit = result.report.status in LIMITS and (choice.options or choice.time_limit)
            if not (result.succeeded or uniform or users_limit):
                result = _plan_and_solve(constraints, solve, tight=True)
        except np.linalg.LinAlgError as error:
            raise SolverError(
                "The supports or constraints force fitted values so far from the data that the"
                " information is singular to within rounding error. Loosen them."
            ) from error
    return result


def _solve(planner: Planner, choice: SolverChoice, uniform: bool, hint: Floats | None) -> Attempt:
    """Find the warm start, turn to the penalized problem if the data are separated, and solve."""
    now_at("finding a start")
    plan = planner.plan(hint)
    if plan.separation and not planner.constraints.is_linear.all():
        # The separation test cannot see a nonlinear constraint that cuts off the divergence.
        finite = planner.penalized(planner.spec.penalty).newton
        bounded = replace(plan, newton=finite, separation=Separation())
        with suppress(SolverError):
            if (result := _solve_from(bounded, planner, choice, uniform)).succeeded:
                return result
    if plan.separation:
        plan = planner.for_separated_data(plan.separation)
    return _solve_from(plan, planner, choice, uniform)


def _solve_from(plan: Plan, planner: Planner, choice: SolverChoice, uniform: bool) -> Attempt:
    """Solve and certify, and recover from a wrong active set or a flat likelihood."""
    constraints, problem = planner.constraints, planner.problem
    floor = _value_to_reach(plan, planner)
    if not choice.assist:
        plan = unassisted_plan(constraints, plan)
    elif not np.delete(constraints.is_linear, plan.as_written).all():
        plan = meet_nonlinear_constraints(constraints, plan, choice)
    if uniform and (nearer := approach_from_uniform(constraints, plan, choice)):
        plan, uniform = nearer, False

    tried: list[list[int]] = []
    while True:
        now_at(f"solving with {choice.name}")
        run = run_plan(constraints, plan, choice, uniform)
        estimate = read_estimate(constraints, plan, run)
        now_at("checking the result")
        certificate = certify(estimate.with_edges, run.solution.residuals, floor)
        result = Attempt(estimate, certificate, run.solution.report, choice.threshold)
        if result.succeeded:
            check_slopes(constraints, estimate)
            if not problem.private:
                store_duals(constraints, estimate.with_edges, run)
            return result

        tried.append(plan.binding)
        if not (choice.assist and result.has_wrong_active_set) or len(tried) == MAX_CORRECTIONS:
            break
        better = corrected_plan(constraints, plan, estimate.point, estimate.eta)
        if better is None or better.binding in tried:
            break
        plan = better

    # Flatness is judged at the warm start, since a solver that failed may be anywhere.
    may_penalize = planner.spec.method == "auto" and not problem.penalty
    test = SeparationTest.of(planner.likelihood)
    if may_penalize and (flat := test.flat_parameters(plan.newton.point)):
        clear_active_set(problem)
        separation = Separation("quasi-complete", tuple(flat), {}, "; ".join(flat.values()))
        return _solve_from(planner.for_separated_data(separation), planner, choice, uniform)
    return result


def _value_to_reach(plan: Plan, planner: Planner) -> float:
    """The objective at the warm start if that is feasible, so that a lower maximum is rejected."""
    constraints = planner.constraints
    if not (plan.has_score.all() and constraints.is_linear.all()):
        return -np.inf
    violation = planner.polyhedron.violation(plan.newton.point)
    return -np.inf if (violation > FEASIBLE).any() else plan.newton.value


def _reset(problem: Problem) -> None:
    """Undo what the last solve did to the model."""
    problem.model.dual.clear()
    clear_active_set(problem)
    problem.unpenalize()


def _plan_and_solve(
    constraints: ModelConstraints, solve: Callable[[Planner], Attempt], tight: bool
) -> Attempt:
    """Make a new `Planner` and call `solve` with it. With no ℓ1 constraint, that is all.

    An ℓ1 constraint, such as |a| + |b| + … ≤ 1, stands for many linear ones, which are its facets.
    Violated facets are added as cutting planes, and the solve is repeated until the whole holds.
    """
    problem, planes = constraints.problem, None

    def planner() -> Planner:
        _reset(problem)
        constraints.drop_domain_constraints()
        if planes is not None:
            constraints.add_facets(planes.constraints)
        return Planner(constraints, tight)

    def warm_start() -> tuple[Floats, Evaluation]:
        found = planner()
        newton = find_warm_start(found.equations, found.polyhedron, TIGHT).newton
        here = found.equations.quadratic_model(newton.point)
        return newton.point, here.divided_by(newton.dispersion)

    def model(result: Attempt) -> tuple[Floats, Evaluation] | None:
        found = result.estimate
        here = found.equations.regularized(found.local, found.dispersion)
        return (found.point, here) if result.succeeded else None

    def nonlinear_tangents(point: Floats) -> Polyhedron:
        tangent = constraints.tangent(problem.spec.equations.basis.to_user(point))
        nonlinear = tangent.take(np.flatnonzero(~constraints.is_linear))
        return working_polyhedron(problem.spec.equations, nonlinear)

    if not constraints.l1_constraints:
        return solve(planner())
    planes = CuttingPlanes(problem.spec.equations, constraints.linear_and_l1(), exact_slacks=True)
    if not problem.penalty:
        # Newton's method finds most of the facets, at far less cost than the solver would.
        planes.solve(warm_start, lambda found: found)
    return planes.solve(lambda: solve(planner()), model, nonlinear_tangents)
