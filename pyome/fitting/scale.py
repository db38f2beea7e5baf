"""Chooses the scale on which the solver sees the problem, and calls the solver on that scale.

The solver's variable u has θ = origin + T·u, where the whitening matrix T comes from the warm
start. The score equations are multiplied by Tᵀ, so that their Jacobian in u is about −1, and each
other constraint is divided by its standard error. A solver's absolute tolerances then mean the same
for any data. `solvers/scaling.py` applies what is chosen here.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pyome._numerics import SUM_ROUNDING, Floats
from pyome._threads import product
from pyome.constraints.projection import NEARLY_PARALLEL
from pyome.fitting.active_set import ActiveSet
from pyome.fitting.newton.step import rounding_unit, whitening
from pyome.fitting.newton.warm_start import MANY_PARAMETERS
from pyome.fitting.plan import Plan
from pyome.formulation.model_constraints import ModelConstraints
from pyome.likelihoods.base import Equations, Evaluation
from pyome.likelihoods.capabilities import StartingAids
from pyome.matrix.rank import upper_factor
from pyome.solvers.run import Solution, SolverChoice, run_solver
from pyome.solvers.scaling import Scaling

#: A unit of u moves θ by at most this many half-widths of its support.
LONGEST_UNIT = 10.0
#: Within this fraction of a support's width from its end, a parameter counts as being at the end.
NEAR_END = 1e-3
#: A constraint's unit is at least this fraction of its terms, or rounding alone would violate it.
LEAST_CONSTRAINT_UNIT = 1e-5
#: Beyond this variance inflation factor, rounding in the information exceeds a solver's tolerance.
ILL_CONDITIONED = 1e6
#: Points within this many standard errors are the same to the certificate.
SAME_POINT = 1e-7
#: From this many parameters on, a diagonal T is used below this variance inflation factor. It is
#: faster but less accurate, and with few parameters it gains nothing.
DIAGONAL_BELOW = ((MANY_PARAMETERS, 1e5), (10, 100.0), (0, 0.0))


def choose_scaling(
    constraints: ModelConstraints,
    plan: Plan,
    active: ActiveSet,
    start: Floats,
    uniform: bool,
    solver: str,
) -> Scaling:
    """The scale in which the information is about the identity, and each constraint's slope 1."""
    problem, supports = constraints.problem, plan.supports
    equations, to_user = problem.spec.equations, problem.spec.equations.basis.to_user
    origin = plan.newton.target if uniform else start
    whitener, mixing = _whitener_and_mixing(plan, equations, origin, problem.penalty)
    warm = not (uniform or plan.cautious or plan.as_written or constraints.edited)
    transform, limit = whitener, max(most for size, most in DIAGONAL_BELOW if len(start) >= size)
    if warm and solver == "ipopt" and _inflation(equations, start, whitener) < limit:
        # Newton's steps are the same in any coordinates. Diagonal ones keep the Jacobian as sparse
        # as the model's own, which IPOPT factors much faster.
        transform = np.diag(np.linalg.norm(whitener, axis=1))
        lengths = np.linalg.norm(equations.basis.to_working(mixing.T), axis=1)
        mixing = to_user(np.diag(lengths)).T
    has_score = np.flatnonzero(problem.intact("score"))
    if len(has_score) < len(origin):
        mixing = np.linalg.inv(upper_factor(np.linalg.inv(mixing)[has_score].T)).T

    centre, half = (supports.high + supports.low) / 2, (supports.high - supports.low) / 2
    intact = np.flatnonzero(problem.intact("expectation") & problem.intact("normalization"))
    shifts = [(problem.expectation[j], problem.normalization[j], centre[j]) for j in intact]
    factors = dict(zip(map(id, problem.expectation), (1 / half).tolist(), strict=True))
    if problem.errors is not None:
        factors |= problem.errors.constraint_factors()

    mixed, sizes, combination = [problem.score[j] for j in has_score], [], None
    if active.relations:
        theta = to_user(plan.newton.target)
        gradients = np.nan_to_num(constraints.tangent(theta).matrix)
        slopes = product(gradients, to_user(whitener))
        errors = np.linalg.norm(slopes, axis=1)
        errors[errors == 0] = 1.0
        # Constraints are held to 1e-9 in the user's units too, as far as rounding allows.
        least = LEAST_CONSTRAINT_UNIT * (abs(gradients) @ abs(theta) + errors)
        units = np.maximum(np.minimum(errors, 1), least)
        factors |= {id(relation): 1 / units[i] for i, relation in active.relations.items()}
        in_score = product(gradients[:, has_score], mixing.T)
        sizes = [(nu, 1 / (np.linalg.norm(in_score[i]) or 1.0)) for i, nu in active.nu.items()]
        only_theta = not (plan.undecided or constraints.auxiliary or constraints.edited)
        if only_theta and (change := _orthogonalizing(slopes[plan.binding])) is not None:
            mixed += [active.relations[i] for i in plan.binding]
            mixing = block_diag(mixing, change.T)
            combination = _orthogonalizing(in_score[plan.binding]) if active.nu else None

    degenerate = bool(plan.undecided and active.nu)
    scaling = Scaling(problem.theta, equations, origin, transform, start, mixed, mixing, shifts)
    return replace(
        scaling,
        constraint_factors=factors,
        sizes=sizes,
        warm=warm,
        degenerate=degenerate,
        combination=combination,
    )


def _whitener_and_mixing(
    plan: Plan, equations: Equations, origin: Floats, penalty: float
) -> tuple[Floats, Floats]:
    """The T of point = origin + T·u, and the R for which R·U has the Jacobian −1 in u."""
    supports, basis, whitener = plan.supports, equations.basis, plan.newton.whitener
    if penalty and supports.near_an_end(basis.to_user(origin), NEAR_END).any():
        # At a support's end the entropy's curvature is infinite, so that at its centre is used.
        prior = basis.hessian_to_working(np.diag(1 / supports.variance(supports.prior)))
        information = equations.evaluate(origin).information / (plan.dispersion * penalty)
        whitener = whitening(information + prior)[0]
    elif penalty:
        whitener = whitener * penalty**0.5
    unit = rounding_unit(origin, whitener)
    whitener = whitener / unit if penalty else whitener * unit
    mixing = basis.to_user(whitener).T / unit**2
    in_widths = basis.to_user(whitener) / ((supports.high - supports.low) / 2)[:, None]
    if abs(in_widths).max() <= LONGEST_UNIT:
        return whitener, mixing
    # Where ℓ is almost flat, a tolerance in standard errors would accept any θ.
    _, lengths, rotation = np.linalg.svd(in_widths)
    shrink = np.maximum(lengths / LONGEST_UNIT, 1)
    return whitener @ rotation.T / shrink, shrink[:, None] * rotation @ mixing


def _inflation(equations: Equations, point: Floats, whitener: Floats) -> float:
    """The largest variance inflation factor."""
    variances = np.einsum("ij,ij->i", whitener, whitener)
    return float((equations.evaluate(point).information.diagonal() * variances).max())


def _orthogonalizing(gradients: Floats) -> Floats | None:
    """The C for which Cᵀ·gradients is orthonormal, if they are nearly parallel but independent.

    That happens to b = c and c = d if the standard error of c is far larger than the other two.
    """
    if not 1 < len(gradients) <= gradients.shape[1]:
        return None
    triangle = upper_factor(gradients.T)
    least = (abs(triangle.diagonal()) / np.linalg.norm(gradients, axis=1)).min()
    return np.linalg.inv(triangle) if SUM_ROUNDING < least < NEARLY_PARALLEL else None


def run_scaled(model: Any, scaling: Scaling, choice: SolverChoice) -> Solution:
    """Call the solver on this scale, with care for rounding if the data are ill-conditioned."""
    equations, whitener = scaling.likelihood, scaling.whitener
    if not _inflation(equations, scaling.start, whitener) > ILL_CONDITIONED:
        return run_solver(model, scaling, choice)
    # Near separation, summing the information over the observations in u keeps its digits.
    if (in_u := StartingAids.of(equations).along(whitener)) is None:
        steady = _SteadyInformation(equations, whitener)
        return run_solver(model, replace(scaling, likelihood=steady), choice)
    origin, start = (np.linalg.solve(whitener, point) for point in (scaling.origin, scaling.start))
    identity = np.eye(len(whitener))
    scaling = replace(scaling, likelihood=in_u, origin=origin, whitener=identity, start=start)
    solution = run_solver(model, scaling, choice)
    return replace(solution, point=whitener @ solution.point)


def run_unscaled(model: Any, scaling: Scaling, choice: SolverChoice) -> Solution:
    """Call the solver in the model's own units. Only the residuals are measured under `scaling`."""
    identity, equations = np.eye(len(scaling.theta)), scaling.likelihood
    whitener, origin = equations.basis.to_working(identity), 0 * scaling.origin
    plain = Scaling(scaling.theta, equations, origin, whitener, scaling.start, [], identity[:0, :0])
    plain = replace(plain, degenerate=scaling.degenerate)
    return run_solver(model, plain, choice, judged_in=scaling)


class _SteadyInformation(Equations):
    """The same equations, with the information kept while the point has all but stopped moving.

    If it is ill-conditioned, it would otherwise get a new rounding error at every iterate, and the
    multipliers that follow from it would never converge.
    """

    def __init__(self, plain: Equations, whitener: Floats) -> None:
        self.plain, self.names, self.basis = plain, plain.names, plain.basis
        self._to_errors = np.linalg.inv(whitener)
        self._kept: tuple[Floats, Floats] | None = None

    def _evaluate(self, point: Floats) -> Evaluation:
        found, kept = self.plain.evaluate(point), self._kept
        if kept is None or not abs(self._to_errors @ (point - kept[0])).max() < SAME_POINT:
            self._kept = kept = point.copy(), found.information
        return found._replace(information=kept[1])

    def curvature(self, point: Floats, direction: Floats) -> Floats:
        return self.plain.curvature(point, direction)
