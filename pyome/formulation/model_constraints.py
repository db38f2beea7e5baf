"""Every constraint on θ that a ConcreteModel holds, however the user put it there."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import (
    EqualityExpression,
    ExpressionReplacementVisitor,
    PowExpression,
    UnaryFunctionExpression,
    identify_variables,
)
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_sd
from pyomo.repn import generate_standard_repn

from pyome._numerics import Floats, Indices, Mask
from pyome.constraints.linear import L1Constraint, LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.errors import ConstraintError
from pyome.formulation.expressions import (
    WithoutHyperbolics,
    add_beside,
    check_components,
    linear_expression,
)
from pyome.formulation.model import Problem
from pyome.formulation.user_edits import find_auxiliary, start_inside

# One constraint on θ as a Pyomo expression, and its derivatives.


@dataclass(frozen=True, eq=False)
class ModelConstraint:
    """g(θ) ≥ 0, or g(θ) = 0. `source` is the Pyomo constraint or variable that states it."""

    label: str
    source: Any
    g: Any
    equality: bool
    #: The positions in θ that g depends on.
    involves: Indices
    #: For a g that is linear in θ alone, its coefficients followed by its constant.
    linear: Floats | None
    #: The positions among the auxiliary variables that g depends on.
    auxiliary: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    def relation(self, equality: bool) -> Any:
        return self.g == 0 if equality else self.g >= 0


def differentiate(expression: Any, variables: Sequence[Any], label: str) -> list[Any]:
    """The slope in each variable, as an expression. `label` names the constraint in an error."""
    if not pyo.is_potentially_variable(expression):
        return [0.0] * len(variables)
    try:
        found = reverse_sd(WithoutHyperbolics().walk_expression(expression))
    except (DifferentiationException, TypeError) as error:
        raise ConstraintError(
            f"The constraint {label} must be a smooth function of theta that Pyomo can"
            f" differentiate: {error}"
        ) from error
    return [found.get(variable, 0.0) for variable in variables]


# Nonlinear constraints with no finite slope at a point, such as √b at b = 0.
#
# Multipliers and tolerances come from a constraint's tangent, which says nothing there.

#: A move of θ, relative to its size plus its standard error, that is well above rounding error.
NUDGE = 1e-11


def values(expressions: Sequence[Any]) -> list[float]:
    """nan where an expression is undefined."""
    found = []
    for expression in expressions:
        try:
            found.append(float(expression() if callable(expression) else expression))
        except (ArithmeticError, ValueError, TypeError):
            found.append(np.nan)
    return found


class SteepTermsAsNumbers(ExpressionReplacementVisitor):
    """Puts its value in place of a term of fixed parameters that has no finite slope in them."""

    def __init__(self, fixed: Sequence[Any], gradient: Callable[[Any], list[Any]]) -> None:
        super().__init__()
        self.fixed, self.gradient = {id(variable) for variable in fixed}, gradient

    def exitNode(self, node: Any, data: Any) -> Any:
        new = super().exitNode(node, data)
        if not isinstance(new, PowExpression | UnaryFunctionExpression):
            return new
        if any(id(v) not in self.fixed for v in identify_variables(new, include_fixed=False)):
            return new
        level, *slopes = values([new, *self.gradient(new)])
        return level if np.isfinite(level) and not np.isfinite(slopes).all() else new


def unsteady(tangent: Callable[[Floats], LinearConstraints], theta: Floats, errors: Floats) -> Mask:
    """The rows whose slope at θ is not finite, or changes by half when θ is nudged."""
    slopes = tangent(theta).matrix * errors
    steady, nudge = np.ones(len(slopes), bool), NUDGE * (abs(theta) + errors)
    # The last call puts θ back into the model.
    for moved in (theta + nudge, theta - nudge, theta):
        change = np.linalg.norm(tangent(moved).matrix * errors - slopes, axis=1)
        steady &= change <= np.linalg.norm(slopes, axis=1) / 2
    return ~steady


# Every constraint on θ that a ConcreteModel holds, however the user put it there.


class ModelConstraints:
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
        self.rows: list[ModelConstraint] = []
        self.others: list[Any] = []
        #: Long sums of absolute values, by source. `rows` holds only some of their sign rows.
        self.l1_constraints: list[tuple[Any, L1Constraint]] = []
        #: Whether the model holds any change but constraints on θ.
        self.edited = False
        self._fixed = [variable for variable in self.theta if variable.fixed]
        self._limited = [v for v in self._variables if v.fixed or v.has_lb() or v.has_ub()]

    @contextmanager
    def lifted(self) -> Iterator["ModelConstraints"]:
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
        l1_constraints = dict(stated.l1_constraints)
        for i in np.flatnonzero(problem.intact("stated")).tolist():
            row, linear = problem.stated[i], np.append(stated.matrix[i], stated.constant[i])
            if l1_constraint := l1_constraints.get(i):
                self.l1_constraints.append((row, l1_constraint))
                self.rows.append(self.linear_row(l1_constraint.label, row, linear))
                continue
            involves, equality = np.flatnonzero(stated.matrix[i]), bool(stated.equality[i])
            self.rows.append(
                ModelConstraint(stated.labels[i], row, row.body, equality, involves, linear)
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

    def linear_row(self, label: str, source: Any, linear: Floats) -> ModelConstraint:
        g = linear_expression(linear[:-1], self.theta, linear[-1])
        return ModelConstraint(label, source, g, False, np.flatnonzero(linear[:-1]), linear)

    def set_rows(self, rows: list[ModelConstraint]) -> None:
        if len(rows) != len(self.rows):
            self.rows = rows
            for name, member in vars(ModelConstraints).items():
                if isinstance(member, cached_property):
                    vars(self).pop(name, None)

    def refuse_l1_constraints(self, purpose: str) -> None:
        for _, l1_constraint in self.l1_constraints:
            count = len(l1_constraint.terms)
            raise ConstraintError(
                f"{purpose} needs every row of a constraint, and a sum of {count}"
                f" absolute values has 2^{count}. State it in Pyomo instead: give each"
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

    def _row(self, label: str, source: Any, g: Any, equality: bool) -> ModelConstraint:
        free, size = identify_variables(g, include_fixed=False), len(self.theta)
        used = np.array(sorted(self._position[id(variable)] for variable in free), np.intp)
        return ModelConstraint(
            label, source, g, equality, used[used < size], None, used[used >= size] - size
        )

    def _columns(self, row: ModelConstraint) -> Indices:
        """The positions of a row's variables, in θ followed by the auxiliary ones."""
        return np.append(row.involves, len(self.theta) + row.auxiliary)

    @property
    def as_written(self) -> list[int]:
        """The rows on a parameter with no score row, which no multiplier can pull."""
        has_score = self.problem.has_score()
        return [i for i, row in enumerate(self.rows) if not has_score[row.involves].all()]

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

    def _differentiate(self, expression: Any, row: ModelConstraint) -> list[Any]:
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


# The conditions of a constrained maximum, for a solver that is not told which constraints bind.
#
#     U + Σ ν_i·∇g_i = 0,   g ≥ 0,   ν ≥ 0,   Σ ν_i·g_i ≤ GAP
#
# An auxiliary variable t has no score, so its row is Σ ν_i·∂g_i/∂t = 0.

#: Σ ν·g is in nats, and bounds what ℓ lacks of its maximum. So θ is within √GAP standard errors.
#: With 0 an interior-point solver would have no interior, and with 1e-13 IPOPT begins to fail.
GAP = 1e-12


def needed_equalities(restrictions: ModelConstraints, rows: Sequence[int]) -> list[int]:
    """The equalities among these rows, without the linear ones that follow from others."""
    equalities = [i for i in rows if restrictions.rows[i].equality]
    linear = [i for i in equalities if restrictions.is_linear[i]]
    if not linear:
        return equalities
    matrix = np.array([restrictions.rows[i].linear for i in linear])[:, :-1]
    kept = {linear[k] for k in independent_rows(matrix)[0]}
    return [i for i in equalities if i in kept or i not in linear]


def add_complementarity(block: Any, restrictions: ModelConstraints, nu: dict[int, Any]) -> None:
    """For each inequality in `nu`, by position: ν ≥ 0, and either ν or the slack is 0."""
    pairs = [(nu[i], restrictions.rows[i].g) for i in nu if not restrictions.rows[i].equality]
    for multiplier, _ in pairs:
        multiplier.setlb(0.0)
    if pairs:
        gap = sum(multiplier * g for multiplier, g in pairs)
        add_beside(block, "complementarity", pyo.Constraint(expr=gap <= GAP))


def add_balance(block: Any, pulls: dict[int, Any]) -> None:
    """Σ ν_i·∂g_i/∂t = 0 for each auxiliary variable t, by position."""
    if pulls := {k: pull for k, pull in pulls.items() if pyo.is_potentially_variable(pull)}:
        balance = add_beside(block, "balance", pyo.Constraint(list(pulls)))
        for k, pull in pulls.items():
            balance[k] = pull == 0
