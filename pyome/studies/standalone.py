"""A copy of a compiled model that any NLP solver can solve, with nothing from pyome."""

from typing import Any

import pyomo.core as pyo

from pyome._arrays import Floats
from pyome.errors import ArgumentError, SeparationWarning, warn
from pyome.fitting.active_set import clear_active_set
from pyome.fitting.steps import attempt
from pyome.fitting.unassisted import add_all_walls
from pyome.fitting.wall_rows import walls_in
from pyome.formulation.complementarity import add_balance, add_complementarity, needed_equalities
from pyome.formulation.components import add_beside
from pyome.formulation.problem import Problem
from pyome.formulation.quick_expressions import linear_expression
from pyome.formulation.restrictions import Restrictions
from pyome.solvers.run import SolverChoice


def standalone(model: Any) -> Any:
    """A plain Pyomo copy of a model from `compile(form="algebraic")`, starting from uniform p.

    It holds the complementarity conditions, so its solution is the constrained estimate.
    `nu[i]` is the multiplier of the row `label[i]`. The rows are in the order of `fit.constraints`,
    except that abs() takes several. A penalized model has an empty `nu`: its constraints act as
    written, and their duals times `tau` are the multipliers.

    pyome first solves a copy, to settle the supports, the dispersion and whether an estimate
    exists. The result says nothing of which constraints bind, and `model` is left as it is.
    """
    if Problem.of(model, "standalone").spec.form != "algebraic":
        raise ArgumentError(
            'A model that stands alone holds plain expressions. Use compile(form="algebraic").'
        )
    problem = Problem.of(model.clone())
    _split_budgets(problem)
    starts = [(v, v.value) for v in problem.model.component_data_objects(pyo.Var)]
    if separation := attempt(problem, SolverChoice()).estimate.separation:
        warn(
            f"{separation} This model is the penalized one, with tau = {problem.penalty:g}.",
            SeparationWarning,
        )
    clear_active_set(problem)
    for variable, value in starts:
        variable.set_value(value, skip_validation=True)
    with Restrictions(problem).lifted() as restrictions:
        _add_conditions(restrictions)
    problem.set_uniform()
    return problem.detached()


def _split_budgets(problem: Problem) -> None:
    """A long sum of absolute values gets a variable t for each term, with −t ≤ term ≤ t."""

    def in_theta(row: Floats) -> Any:
        return linear_expression(row[:-1], problem.theta, row[-1])

    for i, budget in problem.spec.constraints.budgets:
        if problem.intact("stated")[i]:
            block = add_beside(problem.model, "absolute", pyo.Block(concrete=True))
            terms = [in_theta(term) for term in budget.terms]
            block.t = pyo.Var(range(len(terms)))
            block.sides = pyo.ConstraintList()
            for term, t in zip(terms, block.t.values(), strict=True):
                block.sides.add(term <= t)
                block.sides.add(-term <= t)
            problem.stated[i].set_value(in_theta(budget.linear) - sum(block.t.values()) >= 0)


def _add_conditions(restrictions: Restrictions) -> None:
    problem, m = restrictions.problem, restrictions.problem.model
    add_all_walls(restrictions)
    if on_walls := list(walls_in(restrictions).values()):
        edge = add_beside(m, "edge", pyo.Constraint(on_walls))
        for i in on_walls:
            edge[i] = restrictions.rows[i].relation(equality=False)
    treated = [i for i in range(len(restrictions)) if i not in restrictions.as_written]
    treated = [] if problem.penalty else treated
    nu = add_beside(m, "nu", pyo.Var(treated, initialize=0.0))
    labels = {i: restrictions.rows[i].label for i in treated}
    add_beside(m, "label", pyo.Param(treated, initialize=labels, within=pyo.Any))
    needed = needed_equalities(restrictions, treated)
    for i in treated:
        if restrictions.rows[i].equality and i not in needed:
            nu[i].fix(0.0)
    pulls = restrictions.pull(treated, list(nu.values()), with_parameters=True)
    problem.set_pull(pulls[: len(problem.theta)])
    add_balance(m, dict(enumerate(pulls[len(problem.theta) :])))
    add_complementarity(m, restrictions, dict(nu.items()))
