"""Corrects the guess of which constraints bind, from a point that a solver has reached."""

from dataclasses import replace

import numpy as np

from pyome._arrays import Floats
from pyome.fitting.ascent import walled_step, with_entropy
from pyome.fitting.plan import Plan, holding, working_rows
from pyome.fitting.wall_rows import add_walls
from pyome.formulation.restrictions import Restrictions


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
    newton = walled_step(point, here, rows, likelihood.walls)
    if newton is None:
        return None
    binding = treated[newton.binding[newton.binding < len(treated)]].tolist()
    binding += add_walls(restrictions, newton.walls)
    if not restrictions.is_linear.all():
        # The model lacks the constraints' curvature, so its step can overshoot.
        newton = replace(newton, step=0 * point)
    if not problem.penalty:
        supports = supports.covering(likelihood.basis.to_user(newton.target), likelihood.ranges())
    return replace(plan, newton=newton, binding=binding, supports=supports)
