"""Writes a set of binding constraints into the ConcreteModel.

Adding g(θ) ≥ 0 beside U(θ) = 0 is idle or infeasible, since U = 0 has fixed θ. The constrained
maximum instead solves U + Σ ν_i·∇g_i = 0 and g_i = 0 over the constraints that bind.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyomo.core as pyo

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
def imposed(
    restrictions: Restrictions, binding: Sequence[int], as_written: Sequence[int]
) -> Iterator[Imposed]:
    """Give the solver `binding` as equalities and `as_written` unchanged, in `m.active_set`.

    The constraints as the user stated them rest meanwhile: a second copy of a binding row would
    leave an interior-point method no interior. The block stays, as part of the solved model.
    """
    problem, rows = restrictions.problem, restrictions.rows
    clear_active_set(problem)
    found = Imposed({}, {})
    if binding or as_written:
        block = add_beside(problem.model, "active_set", pyo.Block(concrete=True))
        problem.active_set = block
        # Messages call a row by the user's name for it.
        block._pyome_labels = [row.label for row in rows]
        block.row = pyo.Constraint([*binding, *as_written])
        for i in binding:
            found.rows[i] = block.row.add(i, rows[i].relation(equality=True))
        for i in as_written:
            found.rows[i] = block.row.add(i, rows[i].relation(rows[i].equality))
        if binding and not problem.penalty:
            block.nu = pyo.Var(list(binding), initialize=0.0)
            found.nu.update(block.nu.items())
            problem.set_pull(restrictions.pull(binding, list(found.nu.values())))
    resting = [row.source for row in rows if row.source is not None]
    for source in resting:
        source.deactivate()
    try:
        yield found
    finally:
        for source in resting:
            source.activate()
