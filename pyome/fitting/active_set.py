"""Writes a set of binding constraints into the ConcreteModel.

Adding g(θ) ≥ 0 beside U(θ) = 0 is idle or infeasible, since U = 0 has fixed θ. The constrained
maximum instead solves U + Σ ν_i·∇g_i = 0 and g_i = 0 over the constraints that bind.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyomo.core as pyo

from pyome.fitting.plan import Plan
from pyome.formulation.complementarity import add_balance, add_complementarity
from pyome.formulation.components import add_beside, remove
from pyome.formulation.problem import Problem
from pyome.formulation.restrictions import Restrictions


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
def imposed(restrictions: Restrictions, plan: Plan) -> Iterator[Imposed]:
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


def _add_multipliers(block: Any, restrictions: Restrictions, plan: Plan) -> dict[int, Any]:
    pulling, size = [*plan.binding, *plan.undecided], len(restrictions.theta)
    block.nu = pyo.Var(_index(restrictions.problem, pulling), initialize=0.0, dense=False)
    nu = {i: block.nu[i] for i in pulling}
    pulls = restrictions.pull(pulling, list(nu.values()))
    restrictions.problem.set_pull(pulls[:size])
    add_balance(block, {k: pull for k, pull in enumerate(pulls[size:]) if k not in plan.idle})
    add_complementarity(block, restrictions, {i: block.nu[i] for i in plan.undecided})
    return nu
