"""One solver run from a plan: set the start, impose the binding constraints, scale, and solve."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr import EqualityExpression
from scipy.linalg import block_diag

from pyome._numerics import SUM_ROUNDING, Floats, Mask
from pyome.constraints.linear import at_kinks
from pyome.constraints.projection import NEARLY_PARALLEL
from pyome.errors import PyomeError
from pyome.fitting.active_set import Following, Imposed, imposed
from pyome.fitting.estimate import ConstraintState, Duals, Estimate, FittedErrors, OtherConstraint
from pyome.fitting.newton import warm_start
from pyome.fitting.newton.step import rounding_unit, whitening
from pyome.fitting.newton.warm_start import MANY_PARAMETERS as WIDE
from pyome.fitting.plan import (
    Plan,
    Planner,
    add_domain_constraints,
    check_constraints,
    domain_constraints_in,
)
from pyome.formulation.model_constraints import ModelConstraints
from pyome.likelihoods.base import Equations, Evaluation
from pyome.likelihoods.capabilities import StartingAids
from pyome.matrix.rank import upper_factor
from pyome.solvers.run import Solution, SolverChoice, run_solver
from pyome.solvers.scaling import Scaling

# Chooses the scale on which the solver sees the problem, from the pilot's curvature.

#: A unit of the solver's u moves θ by at most this many half-widths of its support.
WIDEST = 10.0
#: This share of a support's width from its end, a parameter counts as pinned there.
PINNED = 1e-3
#: Past this variance inflation, rounding in the information exceeds a solver's tolerance.
INFLATED = 1e6
#: Points within this many standard errors are the same to the certificate.
SAME_POINT = 1e-7
#: Below this inflation, the solver's u need not be uncorrelated for its steps to be accurate.
MILD = 1e5
#: With fewer parameters there is less to gain from that, and with very few there is nothing.
SLIGHT, SEVERAL = 100.0, 10
#: A row's unit is at least this share of its terms, or rounding alone would break it.
LEAST_ROW_UNIT = 1e-5


def choose_scaling(
    restrictions: ModelConstraints, plan: Plan, parts: Imposed, start: Floats, uniform: bool
) -> Scaling:
    """In u, the information is about the identity, and each row moves by about 1 per unit of u."""
    problem, supports = restrictions.problem, plan.supports
    likelihood = problem.spec.equations
    origin = plan.newton.target if uniform else start
    whitener, mixing = _axes_and_mixing(plan, likelihood, origin, problem.penalty)
    has_score = np.flatnonzero(problem.intact("score"))
    if len(has_score) < len(origin):
        mixing = np.linalg.inv(upper_factor(np.linalg.inv(mixing)[has_score].T)).T

    centre, half = (supports.high + supports.low) / 2, (supports.high - supports.low) / 2
    intact = np.flatnonzero(problem.intact("expectation") & problem.intact("normalization"))
    shifts = [(problem.expectation[j], problem.normalization[j], centre[j]) for j in intact]
    factors = {id(row): 1 / h for row, h in zip(problem.expectation, half.tolist(), strict=True)}
    if problem.errors is not None:
        factors |= problem.errors.row_factors()

    mixed, sizes, combination = [problem.score[j] for j in has_score], [], None
    if parts.rows:
        theta = likelihood.basis.to_user(plan.newton.target)
        gradients = np.nan_to_num(restrictions.tangent(theta).matrix)
        slopes = gradients @ likelihood.basis.to_user(whitener)
        errors = np.linalg.norm(slopes, axis=1)
        errors[errors == 0] = 1.0
        # Rows are held to 1e-9 in the user's units too, as far as rounding allows.
        rows = np.maximum(
            np.minimum(errors, 1), LEAST_ROW_UNIT * (abs(gradients) @ abs(theta) + errors)
        )
        factors |= {id(row): 1 / rows[i] for i, row in parts.rows.items()}
        pulls = gradients[:, has_score] @ mixing.T
        sizes = [(nu, 1 / (np.linalg.norm(pulls[i]) or 1.0)) for i, nu in parts.nu.items()]
        only_theta = not (plan.undecided or restrictions.auxiliary or restrictions.edited)
        if only_theta and (turn := _orthogonalizing(slopes[plan.binding])) is not None:
            mixed += [parts.rows[i] for i in plan.binding]
            mixing = block_diag(mixing, turn.T)
            combination = _orthogonalizing(pulls[plan.binding]) if parts.nu else None

    warm = not (uniform or plan.cautious or plan.as_written or restrictions.edited)
    scaling = Scaling(
        problem.theta,
        likelihood,
        origin,
        whitener,
        start,
        mixed,
        mixing,
        shifts,
        factors,
        sizes,
        warm,
    )
    return replace(scaling, degenerate=bool(plan.undecided and parts.nu), combination=combination)


def _orthogonalizing(rows: Floats) -> Floats | None:
    """The C for which Cᵀ·rows is orthonormal, if the rows are nearly parallel but independent.

    That happens to b = c and c = d if the standard error of c is far larger than the other two.
    """
    if not 1 < len(rows) <= rows.shape[1]:
        return None
    triangle = upper_factor(rows.T)
    least = (abs(triangle.diagonal()) / np.linalg.norm(rows, axis=1)).min()
    return np.linalg.inv(triangle) if SUM_ROUNDING < least < NEARLY_PARALLEL else None


def run_scaled(model: Any, scaling: Scaling, choice: SolverChoice) -> Solution:
    """Near separation the information is ill-conditioned, and is then summed in the solver's u."""
    likelihood, whitener = scaling.likelihood, scaling.whitener
    inflation = likelihood.evaluate(scaling.start).information.diagonal() * (whitener**2).sum(
        axis=1
    )
    if (
        inflation.max() < _harmless_inflation(len(whitener))
        and scaling.warm
        and choice.name == "ipopt"
    ):
        # Newton's steps are the same along any axes. Along θ's own, a row θ_j = z_jᵀp_j holds one u
        # and not all of them, so that IPOPT factors one dense block and not two.
        scaling = replace(scaling, whitener=np.diag(np.linalg.norm(whitener, axis=1)))
    if not inflation.max() > INFLATED:
        return run_solver(model, scaling, choice)
    if (reparametrized := StartingAids.of(likelihood).along(whitener)) is None:
        steady = _SteadyInformation(likelihood, whitener)
        return run_solver(model, replace(scaling, likelihood=steady), choice)
    origin, start = (np.linalg.solve(whitener, point) for point in (scaling.origin, scaling.start))
    in_u = replace(
        scaling,
        likelihood=reparametrized,
        origin=origin,
        whitener=np.eye(len(whitener)),
        start=start,
    )
    solution = run_solver(model, in_u, choice)
    return replace(solution, point=whitener @ solution.point)


class _SteadyInformation(Equations):
    """The same equations, with the information kept while the point has all but stopped moving.

    If it is ill-conditioned, it would otherwise get a new rounding error at every iterate, and the
    multipliers that follow from it would never settle.
    """

    def __init__(self, plain: Equations, whitener: Floats) -> None:
        self.plain, self.names, self.basis = plain, plain.names, plain.basis
        self._in_errors = np.linalg.inv(whitener)
        self._kept: tuple[Floats, Floats] | None = None

    def _evaluate(self, point: Floats) -> Evaluation:
        found, kept = self.plain.evaluate(point), self._kept
        if kept is None or not abs(self._in_errors @ (point - kept[0])).max() < SAME_POINT:
            self._kept = kept = point.copy(), found.information
        return found._replace(information=kept[1])

    def curvature(self, point: Floats, direction: Floats) -> Floats:
        return self.plain.curvature(point, direction)

    def starts(self) -> list[Floats]:
        return self.plain.starts()


def _harmless_inflation(parameters: int) -> float:
    if parameters >= WIDE:
        return MILD
    return SLIGHT if parameters >= SEVERAL else 0.0


def run_unscaled(model: Any, scaling: Scaling, choice: SolverChoice) -> Solution:
    """The solver sees θ and the rows in the model's own units. Only its judge uses `scaling`."""
    identity, likelihood = np.eye(len(scaling.theta)), scaling.likelihood
    whitener, origin = likelihood.basis.to_working(identity), 0 * scaling.origin
    plain = Scaling(
        scaling.theta, likelihood, origin, whitener, scaling.start, [], identity[:0, :0]
    )
    return run_solver(
        model, replace(plain, degenerate=scaling.degenerate), choice, judged_in=scaling
    )


def _axes_and_mixing(
    plan: Plan, likelihood: Equations, origin: Floats, penalty: float
) -> tuple[Floats, Floats]:
    """The T of point = origin + T·u, and the R for which R·U has the Jacobian −1 in u."""
    supports, to_user, whitener = plan.supports, likelihood.basis.to_user, plan.newton.whitener
    if penalty:
        pinned = supports.near_an_end(to_user(origin), PINNED).any()
        whitener = (
            _unpinned_axes(plan, likelihood, origin, penalty) if pinned else whitener * penalty**0.5
        )
    unit = rounding_unit(origin, whitener)
    whitener = whitener / unit if penalty else whitener * unit
    mixing = to_user(whitener).T / unit**2
    reach = to_user(whitener) / ((supports.high - supports.low) / 2)[:, None]
    if abs(reach).max() <= WIDEST:
        return whitener, mixing
    # Where ℓ is almost flat, a tolerance in standard errors would accept any θ.
    _, spans, turn = np.linalg.svd(reach)
    shrink = np.maximum(spans / WIDEST, 1)
    return whitener @ turn.T / shrink, shrink[:, None] * turn @ mixing


def _unpinned_axes(plan: Plan, likelihood: Equations, point: Floats, penalty: float) -> Floats:
    """At a support's end the penalized curvature is infinite. That at its centre stands in."""
    prior = np.diag(1 / plan.supports.variance(plan.supports.prior))
    information = likelihood.evaluate(point).information / (plan.dispersion * penalty)
    return whitening(information + likelihood.basis.hessian_to_working(prior))[0]


# One solver run from a plan: set the start, impose the binding constraints, scale, and solve.

#: p is set to match the start's θ about as closely as that θ matches the estimate,
#: within these limits.
START_ACCURACY = 1e-6, 1e-4
#: From within this many standard errors, the solver needs one step, as it would from nearer.
NEAR_ENOUGH = 3e-5


class Launch(NamedTuple):
    solution: Solution
    imposed: Imposed


def launch(
    restrictions: ModelConstraints, plan: Plan, choice: SolverChoice, uniform: bool
) -> Launch:
    start = load_start(restrictions, plan, uniform)
    with imposed(restrictions, plan) as parts:
        scaling = choose_scaling(restrictions, plan, parts, start, uniform)
        run = run_scaled if choice.assist else run_unscaled
        return Launch(run(restrictions.problem.model, scaling, choice), parts)


def prepare(restrictions: ModelConstraints) -> None:
    """Give a new model the supports and values that a solve would start from.

    Where there is no solution yet, the start is uniform: the user may still edit the model, and
    a solve reports whatever fault remains.
    """
    problem = restrictions.problem
    check_constraints(problem.spec.likelihood, restrictions.linear)
    problem.set_uniform()
    with suppress(PyomeError, np.linalg.LinAlgError), problem.spec.likelihood.one_thread():
        plan = Planner(problem, restrictions, tight=False).plan()
        if not plan.separation:
            load_start(restrictions, plan, uniform=False)


def load_start(restrictions: ModelConstraints, plan: Plan, uniform: bool) -> Floats:
    """Put the plan's supports and start into the model, and give the start as a working point."""
    problem, supports, newton = restrictions.problem, plan.supports, plan.newton
    likelihood, basis = problem.spec.equations, problem.spec.equations.basis
    problem.set_supports(supports)
    problem.set_dispersion(plan.dispersion)
    if uniform:
        return basis.to_working(problem.set_uniform())
    # With many rows, the pilot's own point saves a pass over the data. Its target is nearer, and
    # meets the constraints.
    start = newton.point
    cheap = len(newton.binding) or newton.size <= warm_start.ROUGH
    worthwhile = cheap and newton.size > NEAR_ENOUGH
    if worthwhile and np.isfinite(likelihood.evaluate(newton.target).value):
        start = newton.target
    accuracy = np.clip(newton.size**2 / 100, *START_ACCURACY)
    eta = supports.tilt(basis.to_user(start), accuracy).eta
    problem.set_values(basis.to_user(start), supports.start(eta + plan.pressure))
    return start


# After a solver run: read the estimate out of the model, and store its duals.

#: This share of a support's width is far below rounding: it is what a solve leaves of 0.
LEFT_OF_ZERO = 1e-20


def collect(restrictions: ModelConstraints, plan: Plan, run: Launch) -> Estimate:
    """Multipliers are those of L = H + λ0ᵀ(1 − Σp) + ηᵀ(zᵀp − θ) + λᵀ(U + Σ ν·∇g)."""
    problem, solution = restrictions.problem, run.solution
    spec, found = problem.spec, solution.sensitivities

    def sensitivities(rows: list[Any]) -> Floats:
        return np.array([found.get(id(row), np.nan) for row in rows])

    # The dispersion is a unit of the score, and is known only now. θ and p do not depend on it.
    dispersion = plan.dispersion
    if (
        not problem.penalty
        and plan.has_score.all()
        and np.isfinite(spec.equations.evaluate(solution.point).value)
    ):
        dispersion = spec.likelihood.dispersion(solution.point)
        problem.set_dispersion(dispersion)
    change = dispersion / plan.dispersion

    if spec.equations.domain_constraints is not None:
        # The certificate must see every wall that the solver has reached or crossed.
        add_domain_constraints(
            restrictions, spec.equations.domain_constraints.reached(solution.point)
        )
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
    domain_constraints = tuple(domain_constraints_in(restrictions))
    # The walls are the last restrictions.
    stated, on_walls = np.split(np.arange(len(nu)), [len(nu) - len(domain_constraints)])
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
        constraints=state.take(stated) if domain_constraints else state,
        others=tuple(_other(row, found.get(id(row), 0.0)) for row in restrictions.others),
        has_score=plan.has_score,
        normalized=problem.intact("normalization"),
        edited=restrictions.edited,
        separation=plan.separation,
        edges=state.take(on_walls) if domain_constraints else None,
        domain_constraints=domain_constraints,
        undecided=bool(plan.undecided),
        tuning=plan.tuning,
        errors=errors,
    )


def _constraint_state(
    restrictions: ModelConstraints, plan: Plan, theta: Floats, nu: Floats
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
        whitener = restrictions.problem.spec.equations.basis.to_user(plan.newton.whitener)
        following = Following(restrictions, theta, whitener)
        imposed |= _is_pressed(pulling, tangent.slack(theta), following.errors)
    if restrictions.auxiliary:
        tangent, curvature = following.in_theta(imposed, pulling)
    else:
        curvature = None if restrictions.is_linear.all() else restrictions.curvature(pulling)
    # A long sum of absolute values is more than the rows that stand for it here.
    partial = {l1_constraint.label for _, l1_constraint in restrictions.l1_constraints}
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


def store_duals(restrictions: ModelConstraints, estimate: Estimate, run: Launch) -> None:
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
