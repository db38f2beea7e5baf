"""Every constraint on θ that a ConcreteModel holds, however the user put it there."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import (
    EqualityExpression,
    ExpressionReplacementVisitor,
    UnaryFunctionExpression,
    identify_variables,
)
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_sd
from pyomo.repn import generate_standard_repn

from pyome._arrays import Floats, Indices, Mask
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ConstraintError
from pyome.formulation.components import check_components
from pyome.formulation.problem import Problem, linear_expression
from pyome.formulation.steepness import SteepTermsAsNumbers, values


@dataclass(frozen=True, eq=False)
class Restriction:
    """g(θ) ≥ 0, or g(θ) = 0. `source` is the Pyomo constraint or variable that states it."""

    label: str
    source: Any
    g: Any
    equality: bool
    #: The positions in θ that g depends on.
    involves: Indices
    #: For a linear g, its coefficients followed by its constant.
    linear: Floats | None

    def relation(self, equality: bool) -> Any:
        return self.g == 0 if equality else self.g >= 0


class _WithoutHyperbolics(ExpressionReplacementVisitor):
    """Pyomo cannot differentiate these, so they are written with exp and log."""

    FORMULAS: ClassVar[dict[str, Callable[[Any], Any]]] = {
        "sinh": lambda x: (pyo.exp(x) - pyo.exp(-x)) / 2,
        "cosh": lambda x: (pyo.exp(x) + pyo.exp(-x)) / 2,
        "tanh": lambda x: 1 - 2 / (1 + pyo.exp(2 * x)),
        "asinh": lambda x: pyo.log(x + pyo.sqrt(x**2 + 1)),
        "acosh": lambda x: pyo.log(x + pyo.sqrt(x**2 - 1)),
        "atanh": lambda x: pyo.log((1 + x) / (1 - x)) / 2,
    }

    def exitNode(self, node: Any, data: Any) -> Any:
        new = super().exitNode(node, data)
        formula = isinstance(new, UnaryFunctionExpression) and self.FORMULAS.get(new.getname())
        return formula(new.arg(0)) if formula else new


class Restrictions:
    """The constraints on θ in written order, and the other constraints that a user has added."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.theta = problem, problem.theta
        self._position = {id(variable): j for j, variable in enumerate(self.theta)}
        self.rows: list[Restriction] = []
        self.others: list[Any] = []
        #: Whether the model holds any change but constraints on θ.
        self.edited = False
        self._fixed = [variable for variable in self.theta if variable.fixed]
        self._limited = [v for v in self.theta if v.fixed or v.has_lb() or v.has_ub()]

    @contextmanager
    def lifted(self) -> Iterator["Restrictions"]:
        """Read the model, and free θ during a solve: its fixed values and bounds become rows."""
        check_components(self.problem.model)
        for variable in self.theta:
            if not variable.is_continuous():
                raise ConstraintError(
                    f"{variable.name} must be continuous, and has the domain {variable.domain}."
                    " To compare whole numbers, fix it at each in turn."
                )
        levels = [variable.value for variable in self._fixed]
        limits = [(v.value, v.value) if v.fixed else v.bounds for v in self._limited]
        stated = []
        try:
            for variable in self._limited:
                # Pyomo counts the ends of the domain among the bounds, so the domain goes first.
                domain, variable.domain = variable.domain, pyo.Reals
                stated.append((variable, domain, (variable.lower, variable.upper)))
                variable.fixed, variable.bounds = False, (None, None)
            self._read_constraints()
            for variable, (low, high) in zip(self._limited, limits, strict=True):
                self._add_sides(None, variable, low, high, variable.index())
            self.edited = bool(self.others) or self.problem.edited()
            yield self
        finally:
            for variable, domain, bounds in stated:
                variable.domain, variable.bounds = domain, bounds
            for variable, value in zip(self._fixed, levels, strict=True):
                variable.fix(value, skip_validation=True)

    def _read_constraints(self) -> None:
        problem, stated = self.problem, self.problem.spec.constraints
        own = {id(row) for row in problem.normalization + problem.expectation + problem.score}
        for i in np.flatnonzero(problem.intact("stated")):
            row, linear = problem.stated[i], np.append(stated.matrix[i], stated.constant[i])
            involves, equality = np.flatnonzero(stated.matrix[i]), bool(stated.equality[i])
            self.rows.append(
                Restriction(stated.labels[i], row, row.body, equality, involves, linear)
            )
            own.add(id(row))
        for row in problem.model.component_data_objects(pyo.Constraint, active=True):
            if id(row) in own:
                continue
            free = list(identify_variables(row.expr, include_fixed=False))
            if not free or any(id(variable) not in self._position for variable in free):
                self.others.append(row)
            elif isinstance(row.expr, EqualityExpression):
                self._add(row.name, row, row.expr.arg(0) - row.expr.arg(1), True)
            else:
                low, body, high = row.to_bounded_expression(evaluate_bounds=True)
                self._add_sides(row, body, low, high, row.name)

    def _add_sides(self, source: Any, body: Any, low: Any, high: Any, name: str) -> None:
        def label(sign: str, bound: float) -> str:
            alone = source is not None and (low is None or high is None or low == high)
            return name if alone else f"{name} {sign} {bound:.12g}"

        if low is not None and low == high:
            self._add(label("==", low), source, body - low, True)
            return
        if low is not None:
            self._add(label(">=", low), source, body - low, False)
        if high is not None:
            self._add(label("<=", high), source, high - body, False)

    def _add(self, label: str, source: Any, g: Any, equality: bool) -> None:
        form = generate_standard_repn(g, quadratic=False)
        if self._fixed and not form.is_linear():
            row = Restriction(label, source, g, equality, self._involved(g), None)
            settle = SteepTermsAsNumbers(self._fixed, lambda term: self._differentiate(term, row))
            g = settle.walk_expression(g)
            if not pyo.is_potentially_variable(g):
                # Pyomo takes no constraint without a variable.
                g = g + 0 * self._fixed[0]
            form = generate_standard_repn(g, quadratic=False)
        linear = None
        if form.is_linear():
            linear = np.zeros(len(self.theta) + 1)
            linear[[self._position[id(v)] for v in form.linear_vars]] = form.linear_coefs
            linear[-1] = form.constant
            if not np.isfinite(linear).all():
                raise ConstraintError(f"The constraint {label} holds a number that is not finite.")
        self.rows.append(Restriction(label, source, g, equality, self._involved(g), linear))

    def _involved(self, expression: Any) -> Indices:
        free = identify_variables(expression, include_fixed=False)
        return np.array(sorted(self._position[id(variable)] for variable in free), np.intp)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def is_linear(self) -> Mask:
        return np.array([row.linear is not None for row in self.rows], bool)

    @cached_property
    def _table(self) -> LinearConstraints:
        """All rows, with zeros for the nonlinear ones."""
        table = np.zeros((len(self), len(self.theta) + 1))
        for i in np.flatnonzero(self.is_linear):
            table[i] = self.rows[i].linear
        equality = np.array([row.equality for row in self.rows], bool)
        labels = tuple(row.label for row in self.rows)
        return LinearConstraints(table[:, :-1], table[:, -1], equality, labels)

    @cached_property
    def linear(self) -> LinearConstraints:
        if self.is_linear.all():
            return self._table
        return self._table.take(np.flatnonzero(self.is_linear))

    @cached_property
    def _gradients(self) -> dict[int, list[Any]]:
        nonlinear = np.flatnonzero(~self.is_linear).tolist()
        return {i: self._differentiate(self.rows[i].g, self.rows[i]) for i in nonlinear}

    def _differentiate(self, expression: Any, row: Restriction) -> list[Any]:
        if not pyo.is_potentially_variable(expression):
            return [0.0] * len(row.involves)
        try:
            found = reverse_sd(_WithoutHyperbolics().walk_expression(expression))
        except (DifferentiationException, TypeError) as error:
            raise ConstraintError(
                f"The constraint {row.label} must be a smooth function of theta that Pyomo can"
                f" differentiate: {error}"
            ) from error
        return [found.get(self.theta[j], 0.0) for j in row.involves]

    def tangent(self, theta: Floats) -> LinearConstraints:
        """All rows, the nonlinear ones replaced by their tangents at θ."""
        table = self._table
        if self.is_linear.all():
            return table
        matrix, constant = table.matrix.copy(), table.constant.copy()
        for variable, value in zip(self.theta, theta.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        for i, gradient in self._gradients.items():
            matrix[i, self.rows[i].involves] = values(gradient)
            constant[i] = values([self.rows[i].g])[0] - matrix[i] @ theta
        return LinearConstraints(matrix, constant, table.equality, table.labels)

    def curvature(self, multipliers: Floats) -> Floats:
        """Σ ν_i·∇²g_i at the model's current θ."""
        total = np.zeros((len(self.theta), len(self.theta)))
        for i, gradient in self._gradients.items():
            if multipliers[i]:
                row = self.rows[i]
                second = [values(self._differentiate(entry, row)) for entry in gradient]
                total[np.ix_(row.involves, row.involves)] += multipliers[i] * np.array(second)
        return total

    def pull(self, binding: Sequence[int], nu: Sequence[Any]) -> list[Any]:
        """Σ ν_i·∂g_i/∂θ_j for each j, as Pyomo expressions."""
        columns = self._table.matrix[list(binding)].T
        pulls = [linear_expression(column, nu) if column.any() else 0.0 for column in columns]
        for i, multiplier in zip(binding, nu, strict=True):
            for j, slope in zip(self.rows[i].involves, self._gradients.get(i, ()), strict=False):
                pulls[j] = pulls[j] + multiplier * slope
        return pulls
