"""Chooses the scale on which the solver sees the problem, from the pilot's curvature."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pyome._arrays import Floats
from pyome._rounding import SUM_ROUNDING
from pyome.constraints.projection import NEARLY_PARALLEL
from pyome.fitting.active_set import Imposed
from pyome.fitting.ascent import rounding_unit, whitening
from pyome.fitting.pilot import WIDE
from pyome.fitting.plan import Plan
from pyome.formulation.restrictions import Restrictions
from pyome.likelihoods.conditioning import upper_factor
from pyome.likelihoods.equations import Equations, Evaluation
from pyome.solvers.run import Solution, SolverChoice, run_solver
from pyome.solvers.scaling import Scaling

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
    restrictions: Restrictions, plan: Plan, parts: Imposed, start: Floats, uniform: bool
) -> Scaling:
    """In u, the information is about the identity, and each row moves by about 1 per unit of u."""
    problem, supports = restrictions.problem, plan.supports
    likelihood = problem.spec.equations
    origin = plan.newton.target if uniform else start
    axes, mixing = _axes_and_mixing(plan, likelihood, origin, problem.penalty)
    scored = np.flatnonzero(problem.intact("score"))
    if len(scored) < len(origin):
        mixing = np.linalg.inv(upper_factor(np.linalg.inv(mixing)[scored].T)).T

    centre, half = (supports.high + supports.low) / 2, (supports.high - supports.low) / 2
    intact = np.flatnonzero(problem.intact("expectation") & problem.intact("normalization"))
    shifts = [(problem.expectation[j], problem.normalization[j], centre[j]) for j in intact]
    factors = {id(row): 1 / h for row, h in zip(problem.expectation, half.tolist(), strict=True)}
    if problem.errors is not None:
        factors |= problem.errors.row_factors()

    mixed, sizes, combination = [problem.score[j] for j in scored], [], None
    if parts.rows:
        theta = likelihood.basis.to_user(plan.newton.target)
        gradients = np.nan_to_num(restrictions.tangent(theta).matrix)
        slopes = gradients @ likelihood.basis.to_user(axes)
        errors = np.linalg.norm(slopes, axis=1)
        errors[errors == 0] = 1.0
        # Rows are held to 1e-9 in the user's units too, as far as rounding allows.
        rows = np.maximum(
            np.minimum(errors, 1), LEAST_ROW_UNIT * (abs(gradients) @ abs(theta) + errors)
        )
        factors |= {id(row): 1 / rows[i] for i, row in parts.rows.items()}
        pulls = gradients[:, scored] @ mixing.T
        sizes = [(nu, 1 / (np.linalg.norm(pulls[i]) or 1.0)) for i, nu in parts.nu.items()]
        only_theta = not (plan.undecided or restrictions.auxiliary or restrictions.edited)
        if only_theta and (turn := _orthogonalizing(slopes[plan.binding])) is not None:
            mixed += [parts.rows[i] for i in plan.binding]
            mixing = block_diag(mixing, turn.T)
            combination = _orthogonalizing(pulls[plan.binding]) if parts.nu else None

    warm = not (uniform or plan.cautious or plan.as_written or restrictions.edited)
    scaling = Scaling(
        problem.theta, likelihood, origin, axes, start, mixed, mixing, shifts, factors, sizes, warm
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
    likelihood, axes = scaling.likelihood, scaling.axes
    inflation = likelihood.evaluate(scaling.start).information.diagonal() * (axes**2).sum(axis=1)
    if inflation.max() < _harmless_inflation(len(axes)) and scaling.warm and choice.name == "ipopt":
        # Newton's steps are the same along any axes. Along θ's own, a row θ_j = z_jᵀp_j holds one u
        # and not all of them, so that IPOPT factors one dense block and not two.
        scaling = replace(scaling, axes=np.diag(np.linalg.norm(axes, axis=1)))
    if not inflation.max() > INFLATED:
        return run_solver(model, scaling, choice)
    if (turned := likelihood.along(axes)) is None:
        steady = _SteadyInformation(likelihood, axes)
        return run_solver(model, replace(scaling, likelihood=steady), choice)
    origin, start = (np.linalg.solve(axes, point) for point in (scaling.origin, scaling.start))
    in_u = replace(scaling, likelihood=turned, origin=origin, axes=np.eye(len(axes)), start=start)
    solution = run_solver(model, in_u, choice)
    return replace(solution, point=axes @ solution.point)


class _SteadyInformation(Equations):
    """The same equations, with the information kept while the point has all but stopped moving.

    If it is ill-conditioned, it would otherwise get a new rounding error at every iterate, and the
    multipliers that follow from it would never settle.
    """

    def __init__(self, plain: Equations, axes: Floats) -> None:
        self.plain, self.names, self.basis = plain, plain.names, plain.basis
        self._in_errors = np.linalg.inv(axes)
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

    def row_scores(self, point: Floats) -> Floats:
        return self.plain.row_scores(point)


def _harmless_inflation(parameters: int) -> float:
    if parameters >= WIDE:
        return MILD
    return SLIGHT if parameters >= SEVERAL else 0.0


def run_unscaled(model: Any, scaling: Scaling, choice: SolverChoice) -> Solution:
    """The solver sees θ and the rows in the model's own units. Only its judge uses `scaling`."""
    identity, likelihood = np.eye(len(scaling.theta)), scaling.likelihood
    axes, origin = likelihood.basis.to_working(identity), 0 * scaling.origin
    plain = Scaling(scaling.theta, likelihood, origin, axes, scaling.start, [], identity[:0, :0])
    return run_solver(
        model, replace(plain, degenerate=scaling.degenerate), choice, judged_in=scaling
    )


def _axes_and_mixing(
    plan: Plan, likelihood: Equations, origin: Floats, penalty: float
) -> tuple[Floats, Floats]:
    """The T of point = origin + T·u, and the R for which R·U has the Jacobian −1 in u."""
    supports, to_user, axes = plan.supports, likelihood.basis.to_user, plan.newton.axes
    if penalty:
        pinned = supports.near_an_end(to_user(origin), PINNED).any()
        axes = _unpinned_axes(plan, likelihood, origin, penalty) if pinned else axes * penalty**0.5
    unit = rounding_unit(origin, axes)
    axes = axes / unit if penalty else axes * unit
    mixing = to_user(axes).T / unit**2
    reach = to_user(axes) / ((supports.high - supports.low) / 2)[:, None]
    if abs(reach).max() <= WIDEST:
        return axes, mixing
    # Where ℓ is almost flat, a tolerance in standard errors would accept any θ.
    _, spans, turn = np.linalg.svd(reach)
    shrink = np.maximum(spans / WIDEST, 1)
    return axes @ turn.T / shrink, shrink[:, None] * turn @ mixing


def _unpinned_axes(plan: Plan, likelihood: Equations, point: Floats, penalty: float) -> Floats:
    """At a support's end the penalized curvature is infinite. That at its centre stands in."""
    prior = np.diag(1 / plan.supports.variance(plan.supports.prior))
    information = likelihood.evaluate(point).information / (plan.dispersion * penalty)
    return whitening(information + likelihood.basis.hessian_to_working(prior))[0]
