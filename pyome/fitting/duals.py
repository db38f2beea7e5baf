"""After a solver run: read the estimate out of the model, and store its duals."""

from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr import EqualityExpression

from pyome._arrays import Floats, Mask
from pyome._rounding import SUM_ROUNDING
from pyome.constraints.absolute import at_kinks
from pyome.fitting.auxiliary_moves import Following
from pyome.fitting.estimate import ConstraintState, Duals, Estimate, FittedErrors, OtherConstraint
from pyome.fitting.plan import Plan
from pyome.fitting.start import Launch
from pyome.fitting.wall_rows import add_walls, walls_in
from pyome.formulation.restrictions import Restrictions

#: This share of a support's width is far below rounding: it is what a solve leaves of 0.
LEFT_OF_ZERO = 1e-20


def collect(restrictions: Restrictions, plan: Plan, run: Launch) -> Estimate:
    """Multipliers are those of L = H + λ0ᵀ(1 − Σp) + ηᵀ(zᵀp − θ) + λᵀ(U + Σ ν·∇g)."""
    problem, solution = restrictions.problem, run.solution
    spec, found = problem.spec, solution.sensitivities

    def sensitivities(rows: list[Any]) -> Floats:
        return np.array([found.get(id(row), np.nan) for row in rows])

    # The dispersion is a unit of the score, and is known only now. θ and p do not depend on it.
    dispersion = plan.dispersion
    if (
        not problem.penalty
        and plan.scored.all()
        and np.isfinite(spec.equations.evaluate(solution.point).value)
    ):
        dispersion = spec.likelihood.dispersion(solution.point)
        problem.set_dispersion(dispersion)
    change = dispersion / plan.dispersion

    if spec.equations.walls is not None:
        # The certificate must see every wall that the solver has reached or crossed.
        add_walls(restrictions, spec.equations.walls.reached(solution.point))
    nu = np.zeros(len(restrictions))
    for i, row in run.imposed.rows.items():
        if i in run.imposed.nu:
            nu[i] = run.imposed.nu[i].value / change
            run.imposed.nu[i].set_value(float(nu[i]), skip_validation=True)
        else:
            nu[i] = -found[id(row)] * (problem.penalty or 1.0)
    theta = np.array([variable.value for variable in problem.theta])
    if problem.penalty and not restrictions.edited:
        theta = np.clip(theta, plan.supports.low, plan.supports.high)
    state = _constraint_state(restrictions, plan, theta, nu)
    walls = tuple(walls_in(restrictions))
    # The walls are the last restrictions.
    stated, on_walls = np.split(np.arange(len(nu)), [len(nu) - len(walls)])
    errors = None
    if problem.errors is not None:
        multipliers = -sensitivities(problem.errors.observation)
        errors = FittedErrors(problem.errors.probabilities(), multipliers)
    return Estimate(
        spec=spec,
        method=plan.method,
        penalty=problem.penalty,
        point=solution.point,
        theta=theta,
        supports=plan.supports,
        p=problem.probabilities(),
        dispersion=dispersion,
        duals=Duals(
            score=-sensitivities(problem.score) * change,
            normalization=sensitivities(problem.normalization),
            expectation=-sensitivities(problem.expectation),
        ),
        constraints=state.take(stated) if walls else state,
        others=tuple(_other(row, found.get(id(row), 0.0)) for row in restrictions.others),
        scored=plan.scored,
        normalized=problem.intact("normalization"),
        edited=restrictions.edited,
        separation=plan.separation,
        edges=state.take(on_walls) if walls else None,
        walls=walls,
        undecided=bool(plan.undecided),
        tuning=plan.tuning,
        errors=errors,
    )


def _constraint_state(
    restrictions: Restrictions, plan: Plan, theta: Floats, nu: Floats
) -> ConstraintState:
    imposed, as_written = np.zeros(len(nu), bool), np.zeros(len(nu), bool)
    imposed[plan.binding] = True
    as_written[plan.as_written] = True
    tangent, width = restrictions.tangent(theta), plan.supports.high - plan.supports.low
    for i in np.flatnonzero(imposed & restrictions.is_linear):
        # A parameter on its bound is that bound, not a rounding error beside it.
        involved = restrictions.rows[i].involves
        if len(involved) == 1:
            j = involved[0]
            # Adding 0 turns −0 into 0.
            bound = -tangent.constant[i] / tangent.matrix[i, j] + 0.0
            if abs(theta[j] - bound) < SUM_ROUNDING * width[j]:
                theta[j] = restrictions.theta[j].value = bound
    theta[at_kinks(tangent.labels, tangent.matrix * imposed[:, None], theta)] = 0.0
    if imposed.any():
        theta[abs(theta) < LEFT_OF_ZERO * width] = 0.0
    pulling = nu * ~as_written
    curvature: Floats | None
    if plan.undecided or restrictions.auxiliary:
        axes = restrictions.problem.spec.equations.basis.to_user(plan.newton.axes)
        following = Following(restrictions, theta, axes)
        imposed |= _is_pressed(pulling, tangent.slack(theta), following.errors)
    if restrictions.auxiliary:
        tangent, curvature = following.in_theta(imposed, pulling)
    else:
        curvature = None if restrictions.is_linear.all() else restrictions.curvature(pulling)
    # A long sum of absolute values is more than the rows that stand for it here.
    partial = {budget.label for _, budget in restrictions.budgets}
    is_linear = restrictions.is_linear & np.array([k not in partial for k in tangent.labels], bool)
    return ConstraintState(tangent, is_linear, nu, imposed, as_written, curvature)


def _is_pressed(nu: Floats, slack: Floats, errors: Floats) -> Mask:
    """The rows that bind though a solver has stopped just short of them.

    Without its pull, a row's slack would be less by about ν·error². In a tie that is all of it.
    """
    return (nu > 0) & (slack <= 10 * nu * errors**2)


def _other(row: Any, sensitivity: float) -> OtherConstraint:
    """The multiplier is the objective gained per unit loosened, or that of left − right = 0."""
    low, body, high = row.to_bounded_expression(evaluate_bounds=True)
    level = value(body, exception=False)
    level = np.nan if level is None else level
    if row.equality:
        flipped = isinstance(row.expr, EqualityExpression) and body is row.expr.arg(1)
        return OtherConstraint(row.name, level - low, sensitivity if flipped else -sensitivity)
    slack = min(np.inf if low is None else level - low, np.inf if high is None else high - level)
    return OtherConstraint(row.name, slack, abs(sensitivity))


def store_duals(restrictions: Restrictions, estimate: Estimate, run: Launch) -> None:
    problem, duals = restrictions.problem, restrictions.problem.model.dual
    for part, values in estimate.duals._asdict().items():
        for row, dual in zip(getattr(problem, part), values.tolist(), strict=True):
            if not np.isnan(dual):
                duals[row] = dual
    if problem.errors is not None:
        found = run.solution.sensitivities
        for rows, sign in ((problem.errors.normalization, 1), (problem.errors.observation, -1)):
            duals.update((row, sign * found[id(row)]) for row in rows if id(row) in found)
    for row in run.imposed.rows.values():
        duals[row] = -run.solution.sensitivities[id(row)]
    for restriction, nu in zip(restrictions.rows, estimate.constraints.reported(), strict=True):
        if restriction.source is not None:
            # A range is two restrictions, of which at most one binds.
            duals[restriction.source] = duals.get(restriction.source, 0.0) + float(nu)
    for row, other in zip(restrictions.others, estimate.others, strict=True):
        duals[row] = other.multiplier
