"""Writes a compiled model in AMPL's .nl format, for solvers elsewhere."""

import os
from io import StringIO
from pathlib import Path
from typing import Any

import pyomo.core as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from pyome._report import printable
from pyome._writing import write_file
from pyome.errors import ArgumentError, check_choice
from pyome.fitting.steps import attempt
from pyome.formulation.problem import Problem
from pyome.formulation.restrictions import Restrictions
from pyome.solvers.run import SolverChoice


def write_nl(model: Any, path: str | os.PathLike[str], start: str = "uniform") -> None:
    """Write NAME.nl, and beside it the names of its variables and rows in NAME.col and NAME.row.

    `model` comes from `compile(form="algebraic")`, and is left as it is. The file holds the
    problem that a solver gets from `pyome.solve`: the binding constraints are equalities with
    their multipliers in the score, and under separation the objective is the penalized one.
    IPOPT solves a copy first to find these. `start` is "uniform" or that "solution".

    A model from `standalone` is written as it stands, with its present values as the start.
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
    with Restrictions(problem).lifted() as restrictions:
        restrictions.refuse_budgets("An .nl file")
        for row in restrictions.rows:
            if row.source is not None and row.source.parent_block() is not active_set:
                row.source.deactivate()
        if start == "uniform":
            problem.set_uniform()
            for nu in getattr(active_set, "nu", {}).values():
                nu.set_value(0.0)
        return _write(problem.model, path)


def _write(model: Any, path: Path) -> None:
    text = StringIO()
    written = NLWriter().write(model, text, linear_presolve=False, scale_model=False)
    write_file(path, text.getvalue())
    rows = [*written.constraints, *written.objectives]
    for suffix, parts in ((".col", written.variables), (".row", rows)):
        names = "".join(printable(part.name) + "\n" for part in parts)
        write_file(path.with_suffix(suffix), names)
