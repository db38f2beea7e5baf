"""Writes the active set into the ConcreteModel, and corrects a wrong guess of it.

Adding g(θ) ≥ 0 beside U(θ) = 0 changes nothing or is infeasible, since U = 0 has fixed θ. The
constrained maximum instead solves U + Σ ν_i·∇g_i = 0 and g_i = 0 over the constraints that bind.
With `assist=False` the solver is not told which those are, and gets complementarity conditions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from pyome._numerics import Floats
from pyome.fitting.auxiliary import Linearization
from pyome.fitting.newton.cutting_planes import working_polyhedron
from pyome.fitting.newton.penalized import with_entropy
from pyome.fitting.newton.step import newton_step, whitening
from pyome.fitting.plan import Plan, holding
from pyome.formulation.expressions import add_beside, remove
from pyome.formulation.model import Problem
from pyome.formulation.model_constraints import (
    ModelConstraints,
    add_balance,
    add_complementarity,
    needed_equalities,
)

#: With assist=False, each domain constraint brings a multiplier, and the Hessian in those is dense.
MOST_DOMAIN_CONSTRAINTS = 1000
#: There, an inequality is left out if its slack is this many times what the supports let it change
#: by, as with a bound of 1e20 that stands for infinity. Its multiplier is 0, and the product of the
#: two would magnify a solver's rounding beyond any tolerance. The certificate still checks it.
REMOTE_SLACK = 1000.0


class ActiveSet(NamedTuple):
    """The Pyomo constraints and multiplier variables in `m.active_set`, by position."""

    relations: dict[int, Any]
    nu: dict[int, Any]


def clear_active_set(problem: Problem) -> None:
    """Remove what the last solve wrote."""
    if problem.active_set is not None:
        remove(problem.active_set)
        problem.active_set = None
        problem.set_pull([0.0] * len(problem.pull))


@contextmanager
def imposing(constraints: ModelConstraints, plan: Plan) -> Iterator[ActiveSet]:
    """Write the plan's constraints into `m.active_set`: the binding ones as equalities.

    The constraints as the user stated them are deactivated meanwhile, since a second copy of a
    binding one would leave an interior-point method no interior. The block stays in the model.
    """
    clear_active_set(constraints.problem)
    any_to_write = plan.binding or plan.undecided or plan.as_written
    written = _write(constraints, plan) if any_to_write else ActiveSet({}, {})
    sources = [each.source for each in constraints.on_theta if each.source is not None]
    for source in sources:
        source.deactivate()
    try:
        yield written
    finally:
        for source in sources:
            source.activate()


def _write(constraints: ModelConstraints, plan: Plan) -> ActiveSet:
    problem, on_theta, size = constraints.problem, constraints.on_theta, len(constraints.theta)
    block = problem.active_set = add_beside(problem.model, "active_set", pyo.Block(concrete=True))
    # Messages call a constraint by the user's name for it.
    block._pyome_labels = [each.label for each in on_theta]
    equalities = dict.fromkeys(plan.binding, True)
    equalities |= {i: on_theta[i].equality for i in (*plan.undecided, *plan.as_written)}
    # An index set is slow to make, and serves only someone who reads the model.
    block.row = pyo.Constraint(pyo.Any if problem.private else list(equalities))
    relations = {i: block.row.add(i, on_theta[i].relation(equalities[i])) for i in equalities}
    if plan.undetermined:
        block.held = pyo.Constraint(list(plan.undetermined))
        for k in plan.undetermined:
            block.held[k] = constraints.auxiliary[k] == constraints.auxiliary[k].value
    # The penalized problem has no score equations, so its multipliers are the solver's own duals.
    if problem.penalty or not (positions := [*plan.binding, *plan.undecided]):
        return ActiveSet(relations, {})
    block.nu = pyo.Var(pyo.Any if problem.private else positions, initialize=0.0, dense=False)
    nu = {i: block.nu[i] for i in positions}
    terms = constraints.pull(positions, list(nu.values()))
    problem.set_pull(terms[:size])
    add_balance(block, {k: t for k, t in enumerate(terms[size:]) if k not in plan.undetermined})
    add_complementarity(block, constraints, {i: nu[i] for i in plan.undecided})
    return ActiveSet(relations, nu)


def corrected_plan(
    constraints: ModelConstraints, plan: Plan, point: Floats, eta: Floats
) -> Plan | None:
    """The plan with the active set of a Newton step from `point`. None if there is no such step."""
    problem, supports = constraints.problem, plan.supports
    equations, basis = problem.spec.equations, problem.spec.equations.basis
    theta = basis.to_user(point)
    positions = np.setdiff1d(np.arange(len(constraints)), plan.as_written)
    tangent = constraints.tangent(theta).take(positions)
    if not (len(tangent) and np.isfinite(tangent.constant).all()):
        return None
    held = holding(equations, ~plan.has_score, theta)
    polyhedron = working_polyhedron(equations, tangent).joined(held)
    here = equations.regularized(equations.evaluate(point)).divided_by(plan.dispersion)
    if problem.penalty:
        here = with_entropy(here, basis, problem.penalty, eta, supports.tilt(theta).variance)
    local = None
    if constraints.auxiliary:
        local = Linearization(constraints, theta, basis.to_user(whitening(here.information)[0]))
        newton = local.step(point, here, polyhedron, positions)
    else:
        newton = newton_step(point, here, polyhedron, equations.domain_constraints)
    if newton is None:
        return None
    binding = newton.binding_among(positions)
    free = tuple(local.undetermined(binding).tolist()) if local else ()
    binding += constraints.add_domain_constraints(newton.domain_constraints)
    if not constraints.is_linear.all():
        # The quadratic model lacks the constraints' curvature, so its step can overshoot.
        newton = replace(newton, step=0 * point)
    if not problem.penalty:
        supports = supports.covering(basis.to_user(newton.target), equations.ranges())
    return replace(plan, newton=newton, binding=binding, supports=supports, undetermined=free)


def unassisted_plan(constraints: ModelConstraints, plan: Plan) -> Plan:
    """The plan for `assist=False`, which leaves it to the solver to find the active set.

    The warm start still settles what the problem is: the supports, φ, and the method.
    """
    constraints.add_all_domain_constraints(MOST_DOMAIN_CONSTRAINTS)
    on_theta = constraints.on_theta
    positions = [i for i in range(len(on_theta)) if i not in plan.as_written]
    theta = constraints.problem.spec.equations.basis.to_user(plan.newton.target)
    tangent = constraints.tangent(theta)
    reach = abs(tangent.matrix) @ (plan.supports.high - plan.supports.low)
    remote = tangent.slack(theta) > REMOTE_SLACK * (1 + reach)
    # The supports do not limit an auxiliary variable.
    remote[[i for i in positions if len(on_theta[i].auxiliary)]] = False
    undecided = tuple(i for i in positions if not (on_theta[i].equality or remote[i]))
    return replace(plan, binding=needed_equalities(constraints, positions), undecided=undecided)
