"""The steps of a solve. Read `solve_by_steps` first."""

from dataclasses import replace
from functools import partial

import numpy as np

from pyome._numerics import Floats
from pyome._progress import now_at, working
from pyome.errors import SolverError, check_choice
from pyome.fitting.active_set import clear_active_set, next_plan
from pyome.fitting.certificate import LIMITS, Attempt, certify, check_slopes
from pyome.fitting.plan import (
    Plan,
    Planner,
    check_constraints,
    drop_domain_constraints,
    forget_binding,
    separation_error,
    working_polyhedron,
)
from pyome.fitting.recovery import approach, meet_nonlinear_constraints, solve_by_cutting_planes
from pyome.fitting.run import collect, launch, store_duals
from pyome.formulation.model import Problem
from pyome.formulation.model_constraints import ModelConstraints
from pyome.formulation.user_edits import check_objective_is_entropy, check_own_parts
from pyome.likelihoods.capabilities import SeparationTest
from pyome.likelihoods.separation import Separation
from pyome.solvers.run import SolverChoice

STARTS = ("auto", "uniform")
#: How often the set of binding constraints may be corrected. Once is nearly always enough.
CORRECTIONS = 12
#: A point that misses no constraint by more than this is feasible but for rounding.
FEASIBLE = 1e-12


def solve_by_steps(
    planner: Planner,
    choice: SolverChoice,
    uniform: bool,
    hint: Floats | None = None,
    plan: Plan | None = None,
) -> Attempt:
    restrictions = planner.restrictions
    # 1. The pilot settles whether an estimate exists, the supports, and what will bind.
    now_at("finding a start")
    if plan is None:
        plan = planner.plan(hint)
    if plan.separation:
        if bounded := _bounded_by_nonlinear_rows(planner, plan, choice, uniform):
            return bounded
        plan = _penalized_instead(planner, plan.separation)
    plan, floor = _meet_constraints(restrictions, plan, choice)
    if uniform and (nearer := approach(restrictions, plan, choice)):
        plan, uniform = nearer, False
    tried = []
    while True:
        # 2. Load the start, write the binding rows into the model, scale it, and call the solver.
        now_at(f"solving with {choice.name}")
        run = launch(restrictions, plan, choice, uniform)
        # 3. Read back θ, p and the multipliers, in the user's units.
        estimate = collect(restrictions, plan, run)
        # 4. Judge them, whatever the solver says of its own work.
        now_at("checking the result")
        certificate = certify(estimate.with_edges, run.solution.residuals, floor)
        result = Attempt(estimate, certificate, run.solution.report, choice.threshold)
        if result.succeeded:
            check_slopes(restrictions, estimate)
            if not restrictions.problem.private:
                store_duals(restrictions, estimate.with_edges, run)
            return result
        # 5. If the wrong constraints were taken to bind, go round again.
        tried.append(plan.binding)
        better = _corrected(restrictions, plan, result) if choice.assist else None
        if better is None or better.binding in tried or len(tried) == CORRECTIONS:
            return _penalized_if_flat(planner, plan, choice, uniform) or result
        plan = better


def attempt(
    problem: Problem,
    choice: SolverChoice,
    start: str = "auto",
    hint: Floats | None = None,
) -> Attempt:
    """Solve the model as it now stands, and once more with a closer pilot if that fails.

    `hint` is a working point near the estimate, from which the pilot may set out.
    """
    check_choice("start", start, STARTS)
    if not problem.private:
        check_own_parts(problem)
    problem.model.dual.clear()
    _reset(problem)
    # A solver may wander to where terms overflow. The certificate rejects what is not finite.
    with (
        working("Fitting", hidden=choice.may_print),
        np.errstate(all="ignore"),
        problem.spec.likelihood.one_thread(),
        ModelConstraints(problem).lifted() as restrictions,
    ):
        uniform = start == "uniform" or not choice.assist
        if not choice.assist:
            restrictions.refuse_l1_constraints("assist=False")

        def solve(tight: bool) -> Attempt:
            new_planner = partial(_planner, restrictions, tight)
            steps = partial(solve_by_steps, choice=choice, uniform=uniform, hint=hint)
            return solve_by_cutting_planes(restrictions, new_planner, steps)

        try:
            result = solve(tight=uniform)
            users_limit = result.report.status in LIMITS and (choice.options or choice.time_limit)
            if not (result.succeeded or uniform or users_limit):
                result = solve(tight=True)
        except np.linalg.LinAlgError as error:
            raise SolverError(
                "The supports or constraints force fitted values so far from the data that the"
                " information is singular to within rounding error. Loosen them."
            ) from error
    return result


def _reset(problem: Problem) -> None:
    """Undo what the last solve did to the model."""
    clear_active_set(problem)
    problem.unpenalize()


def _planner(restrictions: ModelConstraints, tight: bool) -> Planner:
    problem = restrictions.problem
    _reset(problem)
    drop_domain_constraints(restrictions)
    check_constraints(problem.spec.likelihood, restrictions.linear)
    return Planner(problem, restrictions, tight)


def _bounded_by_nonlinear_rows(
    planner: Planner, plan: Plan, choice: SolverChoice, uniform: bool
) -> Attempt | None:
    """The separation test cannot see a nonlinear constraint that cuts off the divergence."""
    if planner.restrictions.is_linear.all():
        return None
    finite = planner.penalized(planner.spec.penalty, plan.separation).newton
    bounded = replace(plan, newton=finite, separation=Separation())
    try:
        result = solve_by_steps(planner, choice, uniform, plan=bounded)
    except SolverError:
        return None
    return result if result.succeeded else None


def _penalized_instead(planner: Planner, separation: Separation) -> Plan:
    problem, spec = planner.problem, planner.spec
    if spec.method == "exact":
        raise separation_error(separation, spec.likelihood)
    check_objective_is_entropy(problem, str(separation))
    problem.penalize(spec.penalty)
    return planner.penalized(spec.penalty, separation)


def _penalized_if_flat(
    planner: Planner, failed: Plan, choice: SolverChoice, uniform: bool
) -> Attempt | None:
    """A maximum that rounding hides is treated as separation.

    The pilot's point shows that, and not the solver's: a solver that failed may be anywhere.
    """
    if planner.spec.method != "auto" or planner.problem.penalty:
        return None
    if not (flat := SeparationTest.of(planner.likelihood).flat_parameters(failed.newton.point)):
        return None
    separation = Separation("quasi-complete", tuple(flat), {}, "; ".join(flat.values()))
    clear_active_set(planner.problem)
    return solve_by_steps(planner, choice, uniform, plan=replace(failed, separation=separation))


def _meet_constraints(
    restrictions: ModelConstraints, plan: Plan, choice: SolverChoice
) -> tuple[Plan, float]:
    """A plan that allows for nonlinear constraints, and a height that the estimate must reach."""
    linear = np.delete(restrictions.is_linear, plan.as_written).all()
    if choice.assist and not linear:
        return meet_nonlinear_constraints(restrictions, plan, choice), -np.inf
    rows = working_polyhedron(restrictions.problem.spec.likelihood, restrictions.linear)
    feasible = not (rows.violation(plan.newton.point) > FEASIBLE).any()
    floor = plan.newton.value if linear and plan.has_score.all() and feasible else -np.inf
    if not choice.assist:
        plan = forget_binding(restrictions, plan)
    return plan, floor


def _corrected(restrictions: ModelConstraints, plan: Plan, result: Attempt) -> Plan | None:
    """A plan with other binding constraints, if signs or slacks show that these were wrong."""
    if len(restrictions) == len(plan.as_written) or not result.has_wrong_active_set:
        return None
    return next_plan(restrictions, plan, result.estimate.point, result.estimate.eta)
