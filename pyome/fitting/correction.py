"""Corrects the guess of which constraints bind, from a point that a solver has reached."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pyome._arrays import Floats, Indices
from pyome.data.matrix import DenseMatrix
from pyome.fitting.ascent import Newton, walled_step, whitening, with_entropy
from pyome.fitting.auxiliary_moves import LOOSE, Following
from pyome.fitting.plan import Plan, holding, working_rows
from pyome.fitting.wall_rows import add_walls
from pyome.formulation.restrictions import Restrictions
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Evaluation


def next_plan(restrictions: Restrictions, plan: Plan, point: Floats, eta: Floats) -> Plan | None:
    """The plan that the quadratic model at `point` suggests. None if that model is undefined."""
    problem, supports = restrictions.problem, plan.supports
    likelihood = problem.spec.equations
    theta = likelihood.basis.to_user(point)
    treated = np.setdiff1d(np.arange(len(restrictions)), plan.as_written)
    tangent = restrictions.tangent(theta).take(treated)
    if not np.isfinite(tangent.constant).all():
        return None
    rows = working_rows(likelihood, tangent).joined(holding(likelihood, ~plan.scored, theta))
    here = likelihood.stiffened(likelihood.evaluate(point)).divided_by(plan.dispersion)
    if problem.penalty:
        variance = supports.tilt(theta).variance
        here = with_entropy(here, likelihood.basis, problem.penalty, eta, variance)
    following = None
    if restrictions.auxiliary:
        axes = likelihood.basis.to_user(whitening(here.information)[0])
        following = Following(restrictions, theta, axes)
        newton = _step_with_auxiliary(following, treated, point, here, rows)
    else:
        newton = walled_step(point, here, rows, likelihood.walls)
    if newton is None:
        return None
    binding = newton.binding_among(treated)
    idle = tuple(following.idle(binding).tolist()) if following else ()
    binding += add_walls(restrictions, newton.walls)
    if not restrictions.is_linear.all():
        # The model lacks the constraints' curvature, so its step can overshoot.
        newton = replace(newton, step=0 * point)
    if not problem.penalty:
        supports = supports.covering(likelihood.basis.to_user(newton.target), likelihood.ranges())
    return replace(plan, newton=newton, binding=binding, supports=supports, idle=idle)


def _step_with_auxiliary(
    following: Following, treated: Indices, point: Floats, here: Evaluation, rows: LinearRows
) -> Newton | None:
    """The step in θ and t together. It moves the model's t, and gives θ's part."""
    restrictions, size, extra = following.restrictions, len(point), len(following.units)
    slopes = np.zeros((len(rows.constant), extra))
    slopes[: len(treated)] = LOOSE * following.slopes[treated]
    rows = rows._replace(matrix=np.hstack([rows.matrix, slopes]))
    information = block_diag(here.information, np.eye(extra))
    here = Evaluation(here.value, np.pad(here.score, (0, extra)), information)
    if (walls := restrictions.problem.spec.equations.walls) is not None:
        padded = np.pad(walls.matrix.dense(), ((0, 0), (0, extra)))
        walls = replace(walls, matrix=DenseMatrix(padded))
    if (newton := walled_step(np.pad(point, (0, extra)), here, rows, walls)) is None:
        return None
    moves = LOOSE * following.units * newton.step[size:]
    for variable, move in zip(restrictions.auxiliary, moves.tolist(), strict=True):
        variable.set_value(variable.value + move, skip_validation=True)
    return replace(newton, point=point, step=newton.step[:size], axes=newton.axes[:size, :size])
