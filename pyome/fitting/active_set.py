"""Writes a set of binding constraints into the ConcreteModel.

Adding g(θ) ≥ 0 beside U(θ) = 0 is idle or infeasible, since U = 0 has fixed θ. The constrained
maximum instead solves U + Σ ν_i·∇g_i = 0 and g_i = 0 over the constraints that bind.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from scipy.linalg import block_diag

from pyome._numerics import Floats, Indices, Mask
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.fitting.newton.penalized import with_entropy
from pyome.fitting.newton.step import Newton, newton_step, whitening
from pyome.fitting.plan import Plan, add_domain_constraints, holding, working_polyhedron
from pyome.formulation.expressions import add_beside, remove
from pyome.formulation.model import Problem
from pyome.formulation.model_constraints import ModelConstraints, add_balance, add_complementarity
from pyome.likelihoods.base import Evaluation
from pyome.matrix.base import DenseMatrix
from pyome.matrix.basis import Polyhedron

# Writes a set of binding constraints into the ConcreteModel.


class Imposed(NamedTuple):
    """The Pyomo rows and multiplier variables that stand for restrictions, by their position."""

    rows: dict[int, Any]
    nu: dict[int, Any]


def clear_active_set(problem: Problem) -> None:
    if problem.active_set is not None:
        remove(problem.active_set)
        problem.active_set = None
        problem.set_pull([0.0] * len(problem.pull))


@contextmanager
def imposed(restrictions: ModelConstraints, plan: Plan) -> Iterator[Imposed]:
    """Give the solver the binding rows as equalities, and its others unchanged, in `m.active_set`.

    The constraints as the user stated them rest meanwhile: a second copy of a binding row would
    leave an interior-point method no interior. The block stays, as part of the solved model.
    """
    problem, rows = restrictions.problem, restrictions.rows
    clear_active_set(problem)
    found, unchanged = Imposed({}, {}), [*plan.undecided, *plan.as_written]
    if plan.binding or unchanged:
        block = add_beside(problem.model, "active_set", pyo.Block(concrete=True))
        problem.active_set = block
        # Messages call a row by the user's name for it.
        block._pyome_labels = [row.label for row in rows]
        block.row = pyo.Constraint(_index(problem, [*plan.binding, *unchanged]))
        for i in plan.binding:
            found.rows[i] = block.row.add(i, rows[i].relation(equality=True))
        for i in unchanged:
            found.rows[i] = block.row.add(i, rows[i].relation(rows[i].equality))
        if plan.idle:
            block.idle = pyo.Constraint(list(plan.idle))
            for k in plan.idle:
                block.idle[k] = restrictions.auxiliary[k] == restrictions.auxiliary[k].value
        if (plan.binding or plan.undecided) and not problem.penalty:
            found.nu.update(_add_multipliers(block, restrictions, plan))
    resting = [row.source for row in rows if row.source is not None]
    for source in resting:
        source.deactivate()
    try:
        yield found
    finally:
        for source in resting:
            source.activate()


def _index(problem: Problem, positions: list[int]) -> Any:
    """A set of its own is slow to make, and serves only someone who reads the model."""
    return pyo.Any if problem.private else positions


def _add_multipliers(block: Any, restrictions: ModelConstraints, plan: Plan) -> dict[int, Any]:
    pulling, size = [*plan.binding, *plan.undecided], len(restrictions.theta)
    block.nu = pyo.Var(_index(restrictions.problem, pulling), initialize=0.0, dense=False)
    nu = {i: block.nu[i] for i in pulling}
    pulls = restrictions.pull(pulling, list(nu.values()))
    restrictions.problem.set_pull(pulls[:size])
    add_balance(block, {k: pull for k, pull in enumerate(pulls[size:]) if k not in plan.idle})
    add_complementarity(block, restrictions, {i: block.nu[i] for i in plan.undecided})
    return nu


# How auxiliary variables t follow θ, so that their constraints read as constraints on θ alone.
#
# Near a point, the rows are g + G·dθ + B·dt. Those that bind stay at 0 as far as t can keep them
# there: dt = −B⁺G·dθ. What is left of G then restricts θ, and sets the standard errors.

#: Less than this share of a row is what a solver's tolerance leaves of 0.
NOISE = 1e-7
#: ℓ does not depend on t. Where a step needs some curvature in t all the same, it is given that of
#: a standard error this many times its unit.
LOOSE = 1e4


class Following:
    """The rows' slopes at θ and the model's t, with both on the scale of standard errors."""

    def __init__(self, restrictions: ModelConstraints, theta: Floats, whitener: Floats) -> None:
        """Each column of `whitener` is a move of θ, in the user's units, by one standard error."""
        self.restrictions, self.theta, self.whitener = restrictions, theta, whitener
        self.tangent = restrictions.tangent(theta)
        slopes = np.nan_to_num(restrictions.auxiliary_slopes())
        in_theta = np.linalg.norm(np.nan_to_num(self.tangent.matrix) @ whitener, axis=1)
        #: For each t, a move that changes some row about as much as a standard error of θ does.
        self.units = _units(abs(slopes), in_theta)
        self.slopes = slopes * self.units
        #: How far each row moves with a unit of θ and t.
        self.errors = np.hypot(in_theta, np.linalg.norm(self.slopes, axis=1))
        self.errors[self.errors == 0] = 1.0

    def idle(self, binding: list[int]) -> Indices:
        """The t that the binding rows hold but do not settle. Any value nearby will do for them."""
        rows = self.restrictions.rows
        held = np.unique([k for i in binding for k in rows[i].auxiliary]).astype(np.intp)
        held = np.setdiff1d(held, self.restrictions.curved_auxiliary(binding))
        slopes = (self.slopes / self.errors[:, None])[binding][:, held]
        return np.delete(held, independent_rows(slopes.T)[0])

    def in_theta(self, pressed: Mask, nu: Floats) -> tuple[LinearConstraints, Floats]:
        """The tangents and Σ ν·∇²g, with t following the rows that are `pressed` or at 0."""
        tangent, errors = self.tangent, self.errors
        slack = tangent.slack(self.theta)
        touching = abs(slack) <= NOISE * errors
        has_t = np.array([len(row.auxiliary) > 0 for row in self.restrictions.rows])
        binds = has_t & (pressed | touching)
        inverse = np.linalg.pinv(self.slopes[binds] / errors[binds, None], NOISE)
        follows = -inverse @ np.nan_to_num(tangent.matrix[binds] / errors[binds, None])
        matrix = tangent.matrix + self.slopes @ follows
        # A row that t alone keeps at 0 says nothing about θ.
        absorbed = binds & (np.linalg.norm(matrix @ self.whitener, axis=1) <= NOISE * errors)
        matrix[absorbed], slack[absorbed & touching] = 0.0, 0.0
        path = np.vstack([np.eye(len(self.theta)), self.units[:, None] * follows])
        curvature = path.T @ self.restrictions.curvature(nu) @ path
        return replace(tangent, matrix=matrix, constant=slack - matrix @ self.theta), curvature


def _units(slopes: Floats, errors: Floats) -> Floats:
    """A t takes its unit from the rows that have an error, and passes it on to its other rows."""
    units = np.zeros(slopes.shape[1])
    while not units.all():
        moves = np.divide(errors[:, None], slopes, out=np.zeros_like(slopes), where=slopes > 0)
        new = np.where(units > 0, 0.0, moves.max(axis=0))
        if not new.any():
            break
        units, errors = units + new, np.where(errors > 0, errors, slopes @ new)
    return np.where(units > 0, units, 1.0)


# Corrects the guess of which constraints bind, from a point that a solver has reached.


def next_plan(
    restrictions: ModelConstraints, plan: Plan, point: Floats, eta: Floats
) -> Plan | None:
    """The plan that the quadratic model at `point` suggests. None if that model is undefined."""
    problem, supports = restrictions.problem, plan.supports
    likelihood = problem.spec.equations
    theta = likelihood.basis.to_user(point)
    treated = np.setdiff1d(np.arange(len(restrictions)), plan.as_written)
    tangent = restrictions.tangent(theta).take(treated)
    if not np.isfinite(tangent.constant).all():
        return None
    rows = working_polyhedron(likelihood, tangent).joined(
        holding(likelihood, ~plan.has_score, theta)
    )
    here = likelihood.regularized(likelihood.evaluate(point)).divided_by(plan.dispersion)
    if problem.penalty:
        variance = supports.tilt(theta).variance
        here = with_entropy(here, likelihood.basis, problem.penalty, eta, variance)
    following = None
    if restrictions.auxiliary:
        whitener = likelihood.basis.to_user(whitening(here.information)[0])
        following = Following(restrictions, theta, whitener)
        newton = _step_with_auxiliary(following, treated, point, here, rows)
    else:
        newton = newton_step(point, here, rows, likelihood.domain_constraints)
    if newton is None:
        return None
    binding = newton.binding_among(treated)
    idle = tuple(following.idle(binding).tolist()) if following else ()
    binding += add_domain_constraints(restrictions, newton.domain_constraints)
    if not restrictions.is_linear.all():
        # The model lacks the constraints' curvature, so its step can overshoot.
        newton = replace(newton, step=0 * point)
    if not problem.penalty:
        supports = supports.covering(likelihood.basis.to_user(newton.target), likelihood.ranges())
    return replace(plan, newton=newton, binding=binding, supports=supports, idle=idle)


def _step_with_auxiliary(
    following: Following, treated: Indices, point: Floats, here: Evaluation, rows: Polyhedron
) -> Newton | None:
    """The step in θ and t together. It moves the model's t, and gives θ's part."""
    restrictions, size, extra = following.restrictions, len(point), len(following.units)
    slopes = np.zeros((len(rows.constant), extra))
    slopes[: len(treated)] = LOOSE * following.slopes[treated]
    rows = rows._replace(matrix=np.hstack([rows.matrix, slopes]))
    information = block_diag(here.information, np.eye(extra))
    here = Evaluation(here.value, np.pad(here.score, (0, extra)), information)
    if (domain_constraints := restrictions.problem.spec.equations.domain_constraints) is not None:
        padded = np.pad(domain_constraints.matrix.dense(), ((0, 0), (0, extra)))
        domain_constraints = replace(domain_constraints, matrix=DenseMatrix(padded))
    if (newton := newton_step(np.pad(point, (0, extra)), here, rows, domain_constraints)) is None:
        return None
    moves = LOOSE * following.units * newton.step[size:]
    for variable, move in zip(restrictions.auxiliary, moves.tolist(), strict=True):
        variable.set_value(variable.value + move, skip_validation=True)
    return replace(
        newton, point=point, step=newton.step[:size], whitener=newton.whitener[:size, :size]
    )
