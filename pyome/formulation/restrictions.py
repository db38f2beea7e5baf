"""Every constraint on θ that a ConcreteModel holds, however the user put it there."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import EqualityExpression, identify_variables
from pyomo.repn import generate_standard_repn

from pyome._arrays import Floats, Indices, Mask
from pyome.constraints.absolute import Budget
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ConstraintError
from pyome.formulation.auxiliary import find_auxiliary, start_inside
from pyome.formulation.components import check_components
from pyome.formulation.problem import Problem
from pyome.formulation.quick_expressions import linear_expression
from pyome.formulation.restriction_row import Restriction, differentiate
from pyome.formulation.steepness import SteepTermsAsNumbers, values


class Restrictions:
    """The constraints on θ in written order, and the other constraints that a user has added."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.theta = problem, problem.theta
        intact = [problem.stated[i] for i in np.flatnonzero(problem.intact("stated"))]
        own = set(map(id, problem.normalization + problem.expectation + problem.score + intact))
        own.update(map(id, problem.errors.rows if problem.errors else ()))
        active = problem.model.component_data_objects(pyo.Constraint, active=True)
        self._added = [row for row in active if id(row) not in own]
        self.auxiliary, self._with_auxiliary = find_auxiliary(problem, self._added)
        self._variables = self.theta + self.auxiliary
        self._position = {id(variable): j for j, variable in enumerate(self._variables)}
        self.rows: list[Restriction] = []
        self.others: list[Any] = []
        #: Long sums of absolute values, by source. `rows` holds only some of their sign rows.
        self.budgets: list[tuple[Any, Budget]] = []
        #: Whether the model holds any change but constraints on θ.
        self.edited = False
        self._fixed = [variable for variable in self.theta if variable.fixed]
        self._limited = [v for v in self._variables if v.fixed or v.has_lb() or v.has_ub()]

    @contextmanager
    def lifted(self) -> Iterator["Restrictions"]:
        """Read the model, and free θ during a solve: its fixed values and bounds become rows."""
        if not self.problem.private:
            check_components(self.problem.model)
        for variable in self._variables:
            if not variable.is_continuous():
                raise ConstraintError(
                    f"{variable.name} must be continuous, and has the domain {variable.domain}."
                    " To compare whole numbers, fix it at each in turn."
                )
        levels = [variable.value for variable in self._fixed]
        limits = [(v.value, v.value) if v.fixed else (v.lower, v.upper) for v in self._limited]
        stated = []
        start_inside(self.auxiliary)
        try:
            self.problem.solving = True
            for variable in self._limited:
                # Pyomo counts the ends of the domain among the bounds, so the domain goes first.
                domain, variable.domain = variable.domain, pyo.Reals
                stated.append((variable, domain, (variable.lower, variable.upper)))
                variable.fixed, variable.bounds = False, (None, None)
            self._read_constraints()
            for variable, (low, high) in zip(self._limited, limits, strict=True):
                in_theta = self._position[id(variable)] < len(self.theta)
                name = variable.index() if in_theta else variable.name
                self._add_sides(None, variable, low, high, name)
            self.edited = bool(self.others) or self.problem.edited()
            yield self
        finally:
            self.problem.solving = False
            for variable, domain, bounds in stated:
                variable.domain, variable.bounds = domain, bounds
            for variable, value in zip(self._fixed, levels, strict=True):
                variable.fix(value, skip_validation=True)

    def _read_constraints(self) -> None:
        problem, stated = self.problem, self.problem.spec.constraints
        budgets = dict(stated.budgets)
        for i in np.flatnonzero(problem.intact("stated")).tolist():
            row, linear = problem.stated[i], np.append(stated.matrix[i], stated.constant[i])
            if budget := budgets.get(i):
                self.budgets.append((row, budget))
                self.rows.append(self.linear_row(budget.label, row, linear))
                continue
            involves, equality = np.flatnonzero(stated.matrix[i]), bool(stated.equality[i])
            self.rows.append(
                Restriction(stated.labels[i], row, row.body, equality, involves, linear)
            )
        theta = set(map(id, self.theta))
        for row in self._added:
            free = set(map(id, identify_variables(row.expr, include_fixed=False)))
            if not (free and free <= theta) and id(row) not in self._with_auxiliary:
                self.others.append(row)
            elif isinstance(row.expr, EqualityExpression):
                self._add(row.name, row, row.expr.arg(0) - row.expr.arg(1), True)
            else:
                low, body, high = row.to_bounded_expression()
                self._add_sides(row, body, low, high, row.name)

    def linear_row(self, label: str, source: Any, linear: Floats) -> Restriction:
        g = linear_expression(linear[:-1], self.theta, linear[-1])
        return Restriction(label, source, g, False, np.flatnonzero(linear[:-1]), linear)

    def set_rows(self, rows: list[Restriction]) -> None:
        if len(rows) != len(self.rows):
            self.rows = rows
            for name, member in vars(Restrictions).items():
                if isinstance(member, cached_property):
                    vars(self).pop(name, None)

    def refuse_budgets(self, purpose: str) -> None:
        for _, budget in self.budgets:
            raise ConstraintError(
                f"{purpose} needs every row of a constraint, and a sum of {len(budget.terms)}"
                f" absolute values has 2^{len(budget.terms)}. State it in Pyomo instead: give each"
                " term a variable t, with -t <= term <= t, and bound the sum of those."
            )

    def _add_sides(self, source: Any, body: Any, low: Any, high: Any, name: str) -> None:
        least = -np.inf if low is None else pyo.value(low)
        most = np.inf if high is None else pyo.value(high)

        def label(sign: str, bound: float) -> str:
            alone = source is not None and (least == most or np.isinf([least, most]).any())
            return name if alone else f"{name} {sign} {bound:.12g}"

        if least == most:
            self._add(label("==", least), source, body - low, True)
            return
        if least != -np.inf:
            self._add(label(">=", least), source, body - low, False)
        if most != np.inf:
            self._add(label("<=", most), source, high - body, False)

    def _add(self, label: str, source: Any, g: Any, equality: bool) -> None:
        form = generate_standard_repn(g, quadratic=False)
        if self._fixed and not form.is_linear():
            row = self._row(label, source, g, equality)
            settle = SteepTermsAsNumbers(self._fixed, lambda term: self._differentiate(term, row))
            g = settle.walk_expression(g)
            if not pyo.is_potentially_variable(g):
                # Pyomo takes no constraint without a variable.
                g = g + 0 * self._fixed[0]
            form = generate_standard_repn(g, quadratic=False)
        row = self._row(label, source, g, equality)
        if form.is_linear() and not np.isfinite([*form.linear_coefs, form.constant]).all():
            raise ConstraintError(f"The constraint {label} holds a number that is not finite.")
        if form.is_linear() and not len(row.auxiliary):
            linear = np.zeros(len(self.theta) + 1)
            linear[[self._position[id(v)] for v in form.linear_vars]] = form.linear_coefs
            linear[-1] = form.constant
            row = replace(row, linear=linear)
        self.rows.append(row)

    def _row(self, label: str, source: Any, g: Any, equality: bool) -> Restriction:
        free, size = identify_variables(g, include_fixed=False), len(self.theta)
        used = np.array(sorted(self._position[id(variable)] for variable in free), np.intp)
        return Restriction(
            label, source, g, equality, used[used < size], None, used[used >= size] - size
        )

    def _columns(self, row: Restriction) -> Indices:
        """The positions of a row's variables, in θ followed by the auxiliary ones."""
        return np.append(row.involves, len(self.theta) + row.auxiliary)

    @property
    def as_written(self) -> list[int]:
        """The rows on a parameter with no score row, which no multiplier can pull."""
        scored = self.problem.scored()
        return [i for i, row in enumerate(self.rows) if not scored[row.involves].all()]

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
        variables = [self._variables[j] for j in self._columns(row)]
        return differentiate(expression, variables, row.label)

    def tangent(self, theta: Floats) -> LinearConstraints:
        """All rows, the nonlinear ones replaced by their tangents at θ and the model's t."""
        table = self._table
        if self.is_linear.all():
            return table
        matrix, constant = table.matrix.copy(), table.constant.copy()
        for variable, value in zip(self.theta, theta.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        for i, gradient in self._gradients.items():
            involves = self.rows[i].involves
            matrix[i, involves] = values(gradient[: len(involves)])
            constant[i] = values([self.rows[i].g])[0] - matrix[i] @ theta
        return LinearConstraints(matrix, constant, table.equality, table.labels)

    def auxiliary_slopes(self) -> Floats:
        """∂g/∂t for each row and auxiliary variable, at the model's current values."""
        slopes = np.zeros((len(self), len(self.auxiliary)))
        for i, gradient in self._gradients.items():
            row = self.rows[i]
            slopes[i, row.auxiliary] = values(gradient[len(row.involves) :])
        return slopes

    def curved_auxiliary(self, rows: Sequence[int]) -> list[int]:
        """The positions of the auxiliary variables that enter any of these rows nonlinearly."""
        forms = [generate_standard_repn(self.rows[i].g, quadratic=False) for i in rows]
        curved = {id(variable) for form in forms for variable in form.nonlinear_vars}
        return [k for k, variable in enumerate(self.auxiliary) if id(variable) in curved]

    def curvature(self, multipliers: Floats) -> Floats:
        """Σ ν_i·∇²g_i in θ and then t, at the model's current values."""
        total = np.zeros((len(self._variables), len(self._variables)))
        for i, gradient in self._gradients.items():
            if multipliers[i]:
                row, columns = self.rows[i], self._columns(self.rows[i])
                second = [values(self._differentiate(entry, row)) for entry in gradient]
                total[np.ix_(columns, columns)] += multipliers[i] * np.array(second)
        return total

    def pull(
        self, binding: Sequence[int], nu: Sequence[Any], with_parameters: bool = False
    ) -> list[Any]:
        """Σ ν_i·∂g_i/∂x for each x in θ and then t, as Pyomo expressions.

        `with_parameters` keeps a Param in a linear row as it is, in place of its present value.
        """
        gradients = self._gradients
        if with_parameters:
            gradients = {i: self._differentiate(self.rows[i].g, self.rows[i]) for i in binding}
        matrix = self._table.matrix[list(binding)] * (not with_parameters)
        pulls = [linear_expression(column, nu) if column.any() else 0.0 for column in matrix.T]
        pulls += [0.0] * len(self.auxiliary)
        for i, multiplier in zip(binding, nu, strict=True):
            for j, slope in zip(self._columns(self.rows[i]), gradients.get(i, ()), strict=False):
                pulls[j] = pulls[j] + multiplier * slope
        return pulls
