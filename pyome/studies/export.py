"""Takes a compiled model to a solver outside pyome, as a plain Pyomo model or an AMPL .nl file.

The score equations alone fix θ, so a solver would find any binding constraint on θ infeasible.
There are two remedies. `standalone` adds a multiplier and a complementarity condition for each
constraint, and leaves the solver to find those that bind. `write_nl` finds them first, and writes
them as equalities.
"""

import os
from io import StringIO
from pathlib import Path
from typing import Any

import pyomo.core as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from pyome._document import printable
from pyome._numerics import Floats
from pyome._writing import write_file
from pyome.errors import ArgumentError, SeparationWarning, check_choice, warn
from pyome.fitting.active_set import clear_active_set
from pyome.fitting.solve import attempt
from pyome.formulation.expressions import add_beside, linear_expression
from pyome.formulation.model import Problem
from pyome.formulation.model_constraints import (
    ModelConstraints,
    add_balance,
    add_complementarity,
    needed_equalities,
)
from pyome.solvers.run import SolverChoice


def standalone(model: Any) -> Any:
    """Make a plain Pyomo copy of a compiled model, which any NLP solver can solve.

    pyome first solves another copy, to settle the supports, the dispersion and whether an estimate
    exists. The result does not reveal which constraints bind.

    Parameters
    ----------
    model : ConcreteModel
        A model from ``compile(form="algebraic")``. It is left as it is.

    Returns
    -------
    ConcreteModel
        It starts from uniform p, and holds the complementarity conditions, so that its solution is
        the constrained estimate. ``nu[i]`` is the multiplier of the constraint ``label[i]``. The
        constraints are in the order of `fit.constraints`, except that one with abs() takes several
        places. In a penalized model `nu` is empty: the constraints act as they are written, and
        their duals times `tau` are the multipliers.

    See Also
    --------
    write_nl : Write a model to an .nl file.
    """
    if Problem.of(model, "standalone").spec.form != "algebraic":
        raise ArgumentError(
            'A model that stands alone holds plain expressions. Use compile(form="algebraic").'
        )
    problem = Problem.of(model.clone())
    _add_epigraph_variables(problem)
    starts = [(v, v.value) for v in problem.model.component_data_objects(pyo.Var)]
    if separation := attempt(problem, SolverChoice()).estimate.separation:
        warn(
            f"{separation} This model is the penalized one, with tau = {problem.penalty:g}.",
            SeparationWarning,
        )
    clear_active_set(problem)
    for variable, value in starts:
        variable.set_value(value, skip_validation=True)
    with ModelConstraints(problem).lifted() as constraints:
        _add_conditions(constraints)
    problem.set_uniform()
    return problem.detached()


def _add_epigraph_variables(problem: Problem) -> None:
    """Rewrite each sum of maxima, such as |a| = max(a, −a), with a variable t ≥ each maximum."""

    def in_theta(affine: Floats) -> Any:
        return linear_expression(affine[:-1], problem.theta, affine[-1])

    for i, l1 in problem.spec.constraints.l1_constraints:
        if problem.intact("stated")[i]:
            block = add_beside(problem.model, "absolute", pyo.Block(concrete=True))
            block.t = pyo.Var(range(len(l1.pieces())))
            block.sides = pyo.ConstraintList()
            for pieces, t in zip(l1.pieces(), block.t.values(), strict=True):
                for piece in pieces:
                    block.sides.add(in_theta(piece) <= t)
            problem.stated[i].set_value(in_theta(l1.linear) - sum(block.t.values()) >= 0)


def _add_conditions(constraints: ModelConstraints) -> None:
    """Add the domain constraints, and then a multiplier and complementarity for each constraint."""
    problem, m = constraints.problem, constraints.problem.model
    constraints.add_all_domain_constraints()
    if of_domain := list(constraints.domain_positions().values()):
        edge = add_beside(m, "edge", pyo.Constraint(of_domain))
        for i in of_domain:
            edge[i] = constraints.on_theta[i].relation(equality=False)
    with_multiplier = [i for i in range(len(constraints)) if i not in constraints.as_written]
    with_multiplier = [] if problem.penalty else with_multiplier
    nu = add_beside(m, "nu", pyo.Var(with_multiplier, initialize=0.0))
    labels = {i: constraints.on_theta[i].label for i in with_multiplier}
    add_beside(m, "label", pyo.Param(with_multiplier, initialize=labels, within=pyo.Any))
    needed = needed_equalities(constraints, with_multiplier)
    for i in with_multiplier:
        if constraints.on_theta[i].equality and i not in needed:
            nu[i].fix(0.0)
    terms = constraints.pull(with_multiplier, list(nu.values()), with_parameters=True)
    problem.set_pull(terms[: len(problem.theta)])
    add_balance(m, dict(enumerate(terms[len(problem.theta) :])))
    add_complementarity(m, constraints, dict(nu.items()))


def write_nl(model: Any, path: str | os.PathLike[str], start: str = "uniform") -> None:
    """Write a model in AMPL's .nl format, for a solver outside Python.

    For a compiled model, the file holds the problem that a solver gets from `pyome.solve`. The
    binding constraints are equalities whose multipliers enter the score equations, and under
    separation the objective is the penalized one. IPOPT solves a copy first to find these.

    Parameters
    ----------
    model : ConcreteModel
        A model from ``compile(form="algebraic")``, which is left as it is. A model from
        `standalone` is written as it stands, with its present values as the start.
    path : path
        NAME.nl. The names of the variables go to NAME.col, and those of the constraints and the
        objective to NAME.row.
    start : {"uniform", "solution"}, default "uniform"
        The starting point in the file: equal probabilities, or the solution that IPOPT found.
    """
    check_choice("start", start, ("uniform", "solution"))
    stands_alone = isinstance(model, pyo.ConcreteModel) and not hasattr(model, "_pyome")
    if stands_alone and start != "uniform":
        raise ArgumentError("A model that stands alone is written with the values that it holds.")
    if not stands_alone and Problem.of(model, "write_nl").spec.form != "algebraic":
        raise ArgumentError('An .nl file holds plain expressions. Use compile(form="algebraic").')
    path = Path(path)
    if path.suffix != ".nl":
        raise ArgumentError(f"The file's name must end in .nl, unlike {path.name!r}.")
    if stands_alone:
        return _write(model, path)
    problem = Problem.of(model.clone())
    result = attempt(problem, SolverChoice())
    if start == "solution" or len(result.estimate.constraints.multipliers):
        result.check()
    active_set = problem.active_set
    with ModelConstraints(problem).lifted() as constraints:
        constraints.refuse_l1_constraints("An .nl file")
        for source in (constraint.source for constraint in constraints.on_theta):
            if source is not None and source.parent_block() is not active_set:
                source.deactivate()
        if start == "uniform":
            problem.set_uniform()
            for nu in getattr(active_set, "nu", {}).values():
                nu.set_value(0.0)
        return _write(problem.model, path)


def _write(model: Any, path: Path) -> None:
    text = StringIO()
    written = NLWriter().write(model, text, linear_presolve=False, scale_model=False)
    write_file(path, text.getvalue())
    functions = [*written.constraints, *written.objectives]
    for suffix, parts in ((".col", written.variables), (".row", functions)):
        names = "".join(printable(part.name) + "\n" for part in parts)
        write_file(path.with_suffix(suffix), names)
