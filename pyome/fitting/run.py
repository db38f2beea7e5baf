"""One run of the solver from a plan, and the reading of its result out of the model.

The multipliers are those of the Lagrangian

    L = H + λ0ᵀ(1 − Σp) + ηᵀ(zᵀp − θ) + λᵀ(U/φ + Σ ν·∇g),

in the units of the user's data. λ0, η and λ are the solver's duals, and ν are variables of the
model. A penalized model has no score equations, and there ν is a dual too.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr import EqualityExpression

from pyome._numerics import Floats
from pyome.errors import PyomeError
from pyome.fitting.active_set import ActiveSet, imposing
from pyome.fitting.auxiliary import Linearization
from pyome.fitting.estimate import (
    ConstraintState,
    Duals,
    Estimate,
    FittedErrors,
    OtherConstraint,
    on_exact_bounds,
)
from pyome.fitting.newton.warm_start import ROUGH
from pyome.fitting.plan import Plan, Planner, check_constraints
from pyome.fitting.scale import choose_scaling, run_scaled, run_unscaled
from pyome.formulation.model_constraints import ModelConstraints
from pyome.solvers.run import Solution, SolverChoice

#: p is set to match the start's θ about as closely as that θ matches the estimate, within these
#: limits.
START_ACCURACY = 1e-6, 1e-4
#: From within this many standard errors, the solver needs one step, as it would from nearer.
ONE_STEP_AWAY = 3e-5
#: An inequality that the solver stopped short of binds if its slack is below this multiple of
#: ν·error², which is about what its multiplier adds to the slack.
BINDING_SLACK = 10


class Run(NamedTuple):
    """Where the solver ended, and the active set that it was given."""

    solution: Solution
    active_set: ActiveSet


def run_plan(constraints: ModelConstraints, plan: Plan, choice: SolverChoice, uniform: bool) -> Run:
    """Load the start, write the active set into the model, scale it, and call the solver."""
    start = _load_start(constraints, plan, uniform)
    with imposing(constraints, plan) as active_set:
        scaling = choose_scaling(constraints, plan, active_set, start, uniform, choice.name)
        run = run_scaled if choice.assist else run_unscaled
        return Run(run(constraints.problem.model, scaling, choice), active_set)


def prepare(constraints: ModelConstraints) -> None:
    """Give a newly compiled model the supports and values that a solve would start from.

    Where there is no solution yet, the start is uniform. The user may still edit the model, and a
    solve reports whatever fault remains.
    """
    problem = constraints.problem
    check_constraints(problem.spec.likelihood, constraints.linear)
    problem.set_uniform()
    with suppress(PyomeError, np.linalg.LinAlgError), problem.spec.likelihood.one_thread():
        plan = Planner(constraints, tight=False).plan()
        if not plan.separation:
            _load_start(constraints, plan, uniform=False)


def _load_start(constraints: ModelConstraints, plan: Plan, uniform: bool) -> Floats:
    """Put the plan's supports and start into the model, and give the start as a working point."""
    problem, supports, newton = constraints.problem, plan.supports, plan.newton
    equations, basis = problem.spec.equations, problem.spec.equations.basis
    problem.set_supports(supports)
    problem.set_dispersion(plan.dispersion)
    if uniform:
        return basis.to_working(problem.set_uniform())
    # The last point of the warm start has been evaluated, which saves a pass over the data. The end
    # of its step is nearer, and meets the constraints.
    start = newton.point
    worthwhile = (len(newton.binding) or newton.size <= ROUGH) and newton.size > ONE_STEP_AWAY
    if worthwhile and np.isfinite(equations.evaluate(newton.target).value):
        start = newton.target
    theta = basis.to_user(start)
    eta = supports.tilt(theta, np.clip(newton.size**2 / 100, *START_ACCURACY)).eta
    problem.set_values(theta, supports.start(eta + plan.end_multipliers))
    return start


def read_estimate(constraints: ModelConstraints, plan: Plan, run: Run) -> Estimate:
    """The values and multipliers at which the solver stopped, whether or not it converged."""
    problem, point, duals = constraints.problem, run.solution.point, run.solution.sensitivities
    equations = problem.spec.equations

    def duals_of(relations: list[Any]) -> Floats:
        return np.array([duals.get(id(relation), np.nan) for relation in relations])

    # The dispersion is a unit of the score, and is known only now. θ and p do not depend on it.
    dispersion, is_exact = plan.dispersion, not problem.penalty and plan.has_score.all()
    if is_exact and np.isfinite(equations.evaluate(point).value):
        dispersion = problem.spec.likelihood.dispersion(point)
        problem.set_dispersion(dispersion)
    change = dispersion / plan.dispersion

    if equations.domain_constraints is not None:
        # The certificate must see every domain constraint that the solver has reached or crossed.
        constraints.add_domain_constraints(equations.domain_constraints.reached(point))
    nu = np.zeros(len(constraints))
    for i, relation in run.active_set.relations.items():
        if (variable := run.active_set.nu.get(i)) is None:
            nu[i] = -duals[id(relation)] * (problem.penalty or 1.0)
        else:
            nu[i] = variable.value / change
            variable.set_value(float(nu[i]), skip_validation=True)
    theta = np.array([variable.value for variable in problem.theta])
    if problem.penalty and not constraints.edited:
        theta = np.clip(theta, plan.supports.low, plan.supports.high)
    theta, state = _constraint_state(constraints, plan, theta, nu)
    # The domain constraints come last.
    domain = tuple(constraints.domain_positions())
    stated, edges = np.split(np.arange(len(nu)), [len(nu) - len(domain)])
    errors = None
    if (parts := problem.errors) is not None:
        errors = FittedErrors(parts.probabilities(), -duals_of(parts.observation))
    return Estimate(
        spec=problem.spec,
        method=plan.method,
        penalty=problem.penalty,
        point=point,
        theta=theta,
        supports=plan.supports,
        p=problem.probabilities(),
        dispersion=dispersion,
        duals=Duals(
            score=-duals_of(problem.score) * change,
            normalization=duals_of(problem.normalization),
            expectation=-duals_of(problem.expectation),
        ),
        constraints=state.take(stated) if domain else state,
        others=tuple(_other(each, duals.get(id(each), 0.0)) for each in constraints.others),
        has_score=plan.has_score,
        normalized=problem.intact("normalization"),
        edited=constraints.edited,
        separation=plan.separation,
        edges=state.take(edges) if domain else None,
        domain_constraints=domain,
        undecided=bool(plan.undecided),
        tuning=plan.tuning,
        errors=errors,
    )


def _constraint_state(
    constraints: ModelConstraints, plan: Plan, theta: Floats, nu: Floats
) -> tuple[Floats, ConstraintState]:
    """θ, set exactly on its binding bounds, and the constraints there."""
    imposed, as_written = np.zeros((2, len(nu)), bool)
    imposed[plan.binding], as_written[plan.as_written] = True, True
    tangent, is_linear = constraints.tangent(theta), constraints.is_linear
    if plan.binding:
        theta = on_exact_bounds(theta, tangent, imposed & is_linear, plan.supports)
        constraints.set_theta(theta)
    in_score, curvature = nu * ~as_written, None
    if plan.undecided or constraints.auxiliary:
        whitener = constraints.problem.spec.equations.basis.to_user(plan.newton.whitener)
        local = Linearization(constraints, theta, whitener)
        imposed |= (in_score > 0) & (tangent.slack(theta) <= BINDING_SLACK * nu * local.errors**2)
    if constraints.auxiliary:
        tangent, curvature = local.in_theta(imposed, in_score)
    elif not is_linear.all():
        curvature = constraints.curvature(in_score)
    # An ℓ1 constraint is more than the facets that stand for it here.
    if sums := {l1.label for _, l1 in constraints.l1_constraints}:
        is_linear = is_linear & np.array([label not in sums for label in tangent.labels], bool)
    return theta, ConstraintState(tangent, is_linear, nu, imposed, as_written, curvature)


def _other(relation: Any, dual: float) -> OtherConstraint:
    """The multiplier is the objective gained per unit loosened, or that of left − right = 0."""
    low, body, high = relation.to_bounded_expression(evaluate_bounds=True)
    level = value(body, exception=False)
    level = np.nan if level is None else level
    if relation.equality:
        flipped = isinstance(relation.expr, EqualityExpression) and body is relation.expr.arg(1)
        return OtherConstraint(relation.name, level - low, dual if flipped else -dual)
    slack = min(np.inf if low is None else level - low, np.inf if high is None else high - level)
    return OtherConstraint(relation.name, slack, abs(dual))


def store_duals(constraints: ModelConstraints, estimate: Estimate, run: Run) -> None:
    """Fill the model's `dual` suffix, with the signs and units that the fit reports."""
    problem, found = constraints.problem, run.solution.sensitivities
    suffix = problem.model.dual
    for part, values in estimate.duals._asdict().items():
        pairs = zip(getattr(problem, part), values.tolist(), strict=True)
        suffix.update((relation, dual) for relation, dual in pairs if not np.isnan(dual))
    signed = [(list(run.active_set.relations.values()), -1)]
    if problem.errors is not None:
        signed += [(problem.errors.normalization, 1), (problem.errors.observation, -1)]
    for relations, sign in signed:
        suffix.update((each, sign * found[id(each)]) for each in relations if id(each) in found)
    for each, nu in zip(constraints.on_theta, estimate.constraints.reported(), strict=True):
        if each.source is not None:
            # A range is two constraints, of which at most one binds.
            suffix[each.source] = suffix.get(each.source, 0.0) + float(nu)
    for relation, other in zip(constraints.others, estimate.others, strict=True):
        suffix[relation] = other.multiplier
