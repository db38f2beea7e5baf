"""Reads whatever a ConcreteModel now holds into arrays, sorted by how each term is evaluated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr import numeric_expr as nodes

from pyome.errors import ArgumentError, ConstraintError
from pyome.formulation.kernel import Kernel
from pyome.solvers.tape import Recorder
from pyome.solvers.terms import Terms, split

#: A row whose variables are all fixed may miss its bounds by this, for rounding.
FIXED_MISS = 1e-9


class Reading:
    """Each active constraint is a row, and the objective, as a minimization, is the last row.

    row = constant + linear terms + multiples of the kernel's U_j and ℓ + taped terms, and in the
    objective also multiples of x·log x. θ comes first among the variables.
    """

    def __init__(self, model: Any, theta: list[Any]) -> None:
        self.theta, self.variables = theta, list(theta)
        self._column = {id(variable): j for j, variable in enumerate(theta)}
        self.constraints: list[Any] = []
        self.bounds: list[tuple[float, float]] = []
        self.constants: list[float] = []
        #: (row, column, coefficient)
        self.linear: list[tuple[int, int, float]] = []
        #: (row, j, coefficient), where j = len(θ) stands for ℓ.
        self.kernel: list[tuple[int, int, float]] = []
        #: (column, coefficient)
        self.entropy: list[tuple[int, float]] = []
        self.recorder = Recorder()
        #: The tape's node for each row that has one.
        self.taped: dict[int, int] = {}
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            self._read_constraint(constraint)
        self._read_objective(model)
        for _, variable in self.recorder.variables.values():
            self.column(variable)

    def column(self, variable: Any) -> int:
        column = self._column.get(id(variable))
        if column is None:
            if not variable.is_continuous():
                raise ConstraintError(f"{variable.name} must be continuous for an NLP solver.")
            column = self._column[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def _read_constraint(self, constraint: Any) -> None:
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        terms = Terms()
        split(body, 1.0, terms)
        if not terms.linear and not terms.nonlinear:
            if not low - FIXED_MISS <= terms.constant <= high + FIXED_MISS:
                raise ConstraintError(f"The fixed values violate {constraint.name}.")
            return
        self._add_row(terms)
        self.constraints.append(constraint)
        self.bounds.append((low, high))

    def _read_objective(self, model: Any) -> None:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise ArgumentError(f"The model needs one active objective, and has {len(objectives)}.")
        self.sense = 1.0 if objectives[0].is_minimizing() else -1.0
        terms, others = Terms(), []
        split(objectives[0].expr, self.sense, terms)
        for factor, term in terms.nonlinear:
            if _is_x_log_x(term) and (column := self.column(term.args[0])) >= len(self.theta):
                self.entropy.append((column, factor))
            else:
                others.append((factor, term))
        terms.nonlinear = others
        self._add_row(terms)

    def _add_row(self, terms: Terms) -> None:
        row, others = len(self.constants), []
        self.constants.append(terms.constant)
        self.linear += [(row, self.column(variable), factor) for factor, variable in terms.linear]
        for factor, term in terms.nonlinear:
            if (j := self._kernel_output(term)) is None:
                others.append((factor, term))
            else:
                self.kernel.append((row, j, factor))
        if others:
            self.taped[row] = self.recorder.sum_of(others)

    def _kernel_output(self, term: Any) -> int | None:
        if not isinstance(term, nodes.ExternalFunctionExpression):
            return None
        args, size = term.args, len(self.theta)
        if isinstance(term._fcn, Kernel) and _are_same(args[-size:], self.theta):
            return size if len(args) == size else int(args[0])
        return None


def _are_same(arguments: Sequence[Any], variables: list[Any]) -> bool:
    """Lists are compared by identity first, which is quick. J rows have J arguments each."""
    try:
        return list(arguments) == variables
    except PyomoException:
        # Two that differ made an equation, which is neither true nor false.
        return False


def _is_x_log_x(term: Any) -> bool:
    if term.__class__ is not nodes.ProductExpression:
        return False
    x, log = term.args
    is_log = log.__class__ is nodes.UnaryFunctionExpression and log.getname() == "log"
    return is_log and log.args[0] is x and x.is_variable_type()
