"""A whole solve of a ConcreteModel, judged by the certificate. A failure is a result here."""

from dataclasses import dataclass, replace

import numpy as np

from pyome._arrays import Floats
from pyome.errors import SolverError, check_choice
from pyome.fitting.active_set import clear_active_set
from pyome.fitting.certificate import Certificate, blames_active_set, certify
from pyome.fitting.correction import next_plan
from pyome.fitting.duals import collect, store_duals
from pyome.fitting.estimate import Estimate
from pyome.fitting.nonlinear_start import meet_nonlinear_constraints
from pyome.fitting.plan import Plan, Planner, check_constraints, separation_error, working_rows
from pyome.fitting.slopes import check_slopes
from pyome.fitting.start import launch
from pyome.fitting.wall_rows import drop_walls
from pyome.formulation.own_parts import check_objective_is_entropy, check_own_parts
from pyome.formulation.problem import Problem
from pyome.formulation.restrictions import Restrictions
from pyome.likelihoods.separation import Separation
from pyome.solvers.program import Status
from pyome.solvers.run import SolverChoice, SolverReport

STARTS = ("auto", "uniform")
LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
#: How often the set of binding constraints may be corrected. Once is nearly always enough.
CORRECTIONS = 12


@dataclass(frozen=True, eq=False)
class Attempt:
    estimate: Estimate
    certificate: Certificate
    report: SolverReport

    @property
    def succeeded(self) -> bool:
        return self.certificate.passed and self.report.status not in (*LIMITS, Status.INFEASIBLE)

    def check(self, start: str = "auto") -> None:
        """Raise a SolverError unless this is a certified solution."""
        if self.succeeded:
            return
        report, faults = self.report, "; ".join(self.certificate.failures[:2])
        if report.status in LIMITS:
            advice = "Raise the limit in options."
        elif self.estimate.edited:
            advice = (
                "Check that the changes to the model can hold: while the score rows are active,"
                " they fix theta, and only a constraint on theta alone can move it."
            )
        elif start == "uniform":
            advice = 'Try start="auto", or narrower supports.'
        elif report.name != "ipopt":
            advice = 'Try solver="ipopt".'
        else:
            advice = (
                "The likelihood may have no single maximum, or constraints may force fitted values"
                ' far from the data. method="penalized" always has a finite solution.'
            )
        raise SolverError(
            f"{report.name} gave no certified solution"
            + (f": at its last point, {faults}." if faults else ".")
            + f" {advice} (Its own status: {report.status}. {report.message})"
        )


def attempt(
    problem: Problem,
    choice: SolverChoice,
    start: str = "auto",
    hint: Floats | None = None,
) -> Attempt:
    """`hint` is a working point near the estimate, from which the pilot may set out."""
    check_choice("start", start, STARTS)
    check_own_parts(problem)
    problem.model.dual.clear()
    _reset(problem)
    # A solver may wander to where terms overflow. The certificate rejects what is not finite.
    with (
        np.errstate(all="ignore"),
        problem.spec.likelihood.one_thread(),
        Restrictions(problem).lifted() as restrictions,
    ):
        uniform = start == "uniform"
        try:
            result = _plan_and_solve(restrictions, choice, uniform, uniform, hint)
            users_limit = result.report.status in LIMITS and (choice.options or choice.time_limit)
            if not (result.succeeded or uniform or users_limit):
                result = _plan_and_solve(restrictions, choice, uniform, True, hint)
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


def _plan_and_solve(
    restrictions: Restrictions,
    choice: SolverChoice,
    uniform: bool,
    tight: bool,
    hint: Floats | None,
) -> Attempt:
    problem, spec = restrictions.problem, restrictions.problem.spec
    _reset(problem)
    drop_walls(restrictions)
    check_constraints(spec.likelihood, restrictions.linear)
    planner = Planner(problem, restrictions, tight)
    plan = planner.plan(hint)
    if not plan.separation:
        return _solve(restrictions, plan, choice, uniform)

    penalized = None
    if not restrictions.is_linear.all():
        # The linear program cannot see a nonlinear constraint that cuts off the divergence.
        penalized = planner.penalized(spec.penalty, plan.separation)
        bounded = replace(plan, newton=penalized.newton, separation=Separation())
        try:
            if (result := _solve(restrictions, bounded, choice, uniform)).succeeded:
                return result
        except SolverError:
            pass
    if spec.method == "exact":
        raise separation_error(plan.separation, spec.likelihood)
    check_objective_is_entropy(problem, str(plan.separation))
    problem.penalize(spec.penalty)
    penalized = penalized or planner.penalized(spec.penalty, plan.separation)
    return _solve(restrictions, penalized, choice, uniform)


def _solve(restrictions: Restrictions, plan: Plan, choice: SolverChoice, uniform: bool) -> Attempt:
    """Solve on the expected active set, and again if signs or slacks show that it was wrong."""
    treated = np.ones(len(restrictions), bool)
    treated[plan.as_written] = False
    # A feasible point of the pilot is one that the estimate must not be lower than.
    floor, rows = -np.inf, working_rows(restrictions.problem.spec.likelihood, restrictions.linear)
    if not restrictions.is_linear[treated].all():
        plan = meet_nonlinear_constraints(restrictions, plan, choice)
    elif plan.scored.all() and not (rows.violation(plan.newton.point) > 1e-12).any():
        floor = plan.newton.value
    tried = []
    for _ in range(CORRECTIONS):
        run = launch(restrictions, plan, choice, uniform)
        estimate = collect(restrictions, plan, run)
        certificate = certify(estimate.with_edges, run.solution.residuals, floor)
        result = Attempt(estimate, certificate, run.solution.report)
        if result.succeeded:
            check_slopes(restrictions, estimate)
            store_duals(restrictions, estimate.with_edges, run)
        nothing_to_correct = len(restrictions) == len(plan.as_written)
        if result.succeeded or nothing_to_correct or not blames_active_set(certificate):
            break
        tried.append(plan.binding)
        better = next_plan(restrictions, plan, estimate.point, estimate.eta)
        if better is None or better.binding in tried:
            break
        plan = better
    return result
