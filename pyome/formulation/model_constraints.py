"""Every constraint on θ that a ConcreteModel holds, however the user put it there.

It may be stated as text, added as a Pyomo constraint, or be a bound or a fixed value of θ.
`ModelConstraints` reads them all as g(θ) ≥ 0 or g(θ) = 0, with their tangents and curvature. A
solve appends those that it generates: the facets of ℓ1 constraints, and then domain constraints.

The last functions write the conditions for a solver that is not told which constraints bind:

    U + Σ ν_i·∇g_i = 0,   g ≥ 0,   ν ≥ 0,   Σ ν_i·g_i ≤ COMPLEMENTARITY_GAP

An auxiliary variable t has no score, so its equation is Σ ν_i·∂g_i/∂t = 0.
"""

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
from pyome.constraints.linear import L1Constraint, LinearConstraints, stated_label
from pyome.constraints.projection import independent_rows
from pyome.errors import ConstraintError, SolverError
from pyome.formulation.expressions import WithoutHyperbolics, add_beside, linear_expression
from pyome.formulation.model import Problem
from pyome.formulation.user_edits import check_components, find_auxiliary, start_inside
from pyome.likelihoods.capabilities import RestrictedDomain

#: Σ ν·g is in nats, and bounds what ℓ lacks of its maximum, so θ is within its square root in
#: standard errors. With 0 an interior-point solver would have no interior, and with 1e-13 IPOPT
#: begins to fail.
COMPLEMENTARITY_GAP = 1e-12
#: A move of θ, relative to its size plus its standard error, that is well above rounding error.
SMALL_MOVE = 1e-11


@dataclass(frozen=True, eq=False)
class ModelConstraint:
    """g(θ) ≥ 0, or g(θ) = 0. `source` is the Pyomo constraint that states it, if one does."""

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
    #: For a domain constraint, its position among the likelihood's.
    domain_position: int | None = None

    def relation(self, equality: bool) -> Any:
        """The Pyomo expression g == 0, or g >= 0."""
        return self.g == 0 if equality else self.g >= 0


class ModelConstraints:
    """The constraints of a model. They are read on entering `lifted`.

    Attributes
    ----------
    on_theta : list of ModelConstraint
        Those on θ and auxiliary variables, in the order written. Other code refers to them by their
        positions in this list.
    others : list
        The Pyomo constraints that the user added on anything else, such as p.
    auxiliary : list
        The user's variables that only help to state constraints on θ.
    l1_constraints : list of (int, L1Constraint)
        The ℓ1 constraints of many terms, each with the position that holds its linear part.
    edited : bool
        Whether the model holds any change but constraints on θ.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.theta = problem, problem.theta
        self._added = problem.added_constraints()
        self.auxiliary, self._with_auxiliary = find_auxiliary(problem, self._added)
        self._variables = self.theta + self.auxiliary
        self._position = {id(variable): j for j, variable in enumerate(self._variables)}
        self.on_theta: list[ModelConstraint] = []
        self.others: list[Any] = []
        self.l1_constraints: list[tuple[int, L1Constraint]] = []
        self.edited = False
        self._fixed = [variable for variable in self.theta if variable.fixed]

    def __len__(self) -> int:
        return len(self.on_theta)

    # Reading the model.

    @contextmanager
    def lifted(self) -> Iterator["ModelConstraints"]:
        """Read the model's constraints, with θ's bounds and fixed values removed during the block.

        Those become ordinary constraints, so that each gets a multiplier in the score equations.
        """
        limited = []
        if not self.problem.private:
            check_components(self.problem.model, self._variables)
            limited = [v for v in self._variables if v.fixed or v.has_lb() or v.has_ub()]
        levels = [variable.value for variable in self._fixed]
        limits = [(v.value, v.value) if v.fixed else (v.lower, v.upper) for v in limited]
        stated = []
        start_inside(self.auxiliary)
        try:
            self.problem.solving = True
            for variable in limited:
                # Pyomo counts the ends of the domain among the bounds, so the domain goes first.
                domain, variable.domain = variable.domain, pyo.Reals
                stated.append((variable, domain, (variable.lower, variable.upper)))
                variable.fixed, variable.bounds = False, (None, None)
            self._read_stated()
            self._read_added()
            for variable, (low, high) in zip(limited, limits, strict=True):
                in_theta = self._position[id(variable)] < len(self.theta)
                name = variable.index() if in_theta else variable.name
                self._read_range(None, variable, low, high, name)
            self._count_read = len(self)
            self.edited = bool(self.others) or self.problem.edited()
            yield self
        finally:
            self.problem.solving = False
            for variable, domain, bounds in stated:
                variable.domain, variable.bounds = domain, bounds
            for variable, value in zip(self._fixed, levels, strict=True):
                variable.fix(value, skip_validation=True)

    def _read_stated(self) -> None:
        stated = self.problem.spec.constraints
        sums, table = dict(stated.l1_constraints), np.column_stack([stated.matrix, stated.constant])
        for i in np.flatnonzero(self.problem.intact("stated")).tolist():
            source, linear = self.problem.stated[i], table[i]
            if i in sums:
                self.l1_constraints.append((len(self), sums[i]))
                self.on_theta.append(self._inequality(sums[i].label, source, linear))
                continue
            label, equality, used = stated.labels[i], bool(stated.equality[i]), linear[:-1] != 0
            self.on_theta.append(
                ModelConstraint(label, source, source.body, equality, used.nonzero()[0], linear)
            )

    def _read_added(self) -> None:
        theta = set(map(id, self.theta))
        for source in self._added:
            free = set(map(id, identify_variables(source.expr, include_fixed=False)))
            if not (free and free <= theta) and id(source) not in self._with_auxiliary:
                self.others.append(source)
            elif isinstance(source.expr, EqualityExpression):
                self._read(source.name, source, source.expr.arg(0) - source.expr.arg(1), True)
            else:
                low, body, high = source.to_bounded_expression()
                self._read_range(source, body, low, high, source.name)

    def _read_range(self, source: Any, body: Any, low: Any, high: Any, name: str) -> None:
        """low ≤ body ≤ high, as one constraint for each finite side."""
        least = -np.inf if low is None else pyo.value(low)
        most = np.inf if high is None else pyo.value(high)

        def label(sign: str, bound: float) -> str:
            alone = source is not None and (least == most or np.isinf([least, most]).any())
            return name if alone else f"{name} {sign} {bound:.12g}"

        if least == most:
            self._read(label("==", least), source, body - low, True)
            return
        if least != -np.inf:
            self._read(label(">=", least), source, body - low, False)
        if most != np.inf:
            self._read(label("<=", most), source, high - body, False)

    def _read(self, label: str, source: Any, g: Any, equality: bool) -> None:
        form = generate_standard_repn(g, quadratic=False)
        if self._fixed and not form.is_linear():
            g = _SteepTermsAsNumbers(self._fixed, label).walk_expression(g)
            if not pyo.is_potentially_variable(g):
                # Pyomo takes no constraint without a variable.
                g = g + 0 * self._fixed[0]
            form = generate_standard_repn(g, quadratic=False)
        if form.is_linear() and not np.isfinite([*form.linear_coefs, form.constant]).all():
            raise ConstraintError(f"The constraint {label} holds a number that is not finite.")
        free, size = identify_variables(g, include_fixed=False), len(self.theta)
        used, linear = np.array(sorted(self._position[id(v)] for v in free), np.intp), None
        involves, auxiliary = used[used < size], used[used >= size] - size
        if form.is_linear() and not len(auxiliary):
            linear = np.append(np.zeros(size), form.constant)
            linear[[self._position[id(v)] for v in form.linear_vars]] = form.linear_coefs
        self.on_theta.append(
            ModelConstraint(label, source, g, equality, involves, linear, auxiliary)
        )

    # The constraints that a solve generates.

    def _inequality(self, label: str, source: Any, linear: Floats) -> ModelConstraint:
        g = linear_expression(linear[:-1], self.theta, linear[-1])
        return ModelConstraint(label, source, g, False, np.flatnonzero(linear[:-1]), linear)

    def _set(self, on_theta: list[ModelConstraint]) -> None:
        if len(on_theta) != len(self):
            self.on_theta = on_theta
            for cached in ("is_linear", "_table", "linear", "_gradients"):
                vars(self).pop(cached, None)

    def linear_and_l1(self) -> LinearConstraints:
        """The user's linear and ℓ1 constraints. This removes any that a solve generated."""
        self._set(self.on_theta[: self._count_read])
        sums = [(int(self.is_linear[:i].sum()), l1) for i, l1 in self.l1_constraints]
        return replace(self.linear, l1_constraints=tuple(sums))

    def add_facets(self, known: LinearConstraints) -> None:
        """Append the facets among these constraints that are new."""
        sources = {l1.label: self.on_theta[i].source for i, l1 in self.l1_constraints}
        old, table = set(self._table.labels), np.column_stack([known.matrix, known.constant])
        new = [(label, g) for label, g in zip(known.labels, table, strict=True) if label not in old]
        facets = [self._inequality(label, sources[stated_label(label)], g) for label, g in new]
        self._set(self.on_theta + facets)

    def refuse_l1_constraints(self, purpose: str) -> None:
        """Raise a ConstraintError if a constraint has too many facets to write them all out."""
        for _, l1 in self.l1_constraints:
            advice = (
                " State the sum of absolute values in Pyomo instead: give each term a variable t,"
                " with -t <= term <= t, and bound the sum of those."
            )
            raise ConstraintError(
                f"{purpose} needs every constraint written out, and {l1.label} stands for too many"
                " linear constraints." + (advice if l1.groups is None else "")
            )

    def domain_positions(self) -> dict[int, int]:
        """From each added domain constraint's own position to that in `on_theta`."""
        own = (each.domain_position for each in self.on_theta)
        return {position: i for i, position in enumerate(own) if position is not None}

    def add_domain_constraints(self, chosen: Indices) -> list[int]:
        """Append those of these domain constraints that are new, and give the positions of all."""
        equations = self.problem.spec.equations
        if not len(chosen) or (domain := equations.domain_constraints) is None:
            return []
        # Observations with the same predictors have the same constraint, and the first stands in.
        firsts = [int(domain.copies(position)[0]) for position in chosen]
        new = np.setdiff1d(firsts, list(self.domain_positions())).astype(np.intp)
        if new.size:
            table = np.column_stack([domain.in_theta.rows(new).dense(), domain.constant[new]])
            parts = zip(RestrictedDomain.of(equations).domain_labels(new), table, new, strict=True)
            added = [
                replace(self._inequality(label, None, g), domain_position=int(position))
                for label, g, position in parts
            ]
            self._set(self.on_theta + added)
        return sorted(map(self.domain_positions().__getitem__, set(firsts)))

    def add_all_domain_constraints(self, most: float = np.inf) -> None:
        """Append every distinct domain constraint, or raise a SolverError if there are too many."""
        if (domain := self.problem.spec.equations.domain_constraints) is None:
            return
        distinct = domain.distinct(np.arange(len(domain.constant)))
        if len(distinct) > most:
            raise SolverError(
                f"{len(distinct):,} distinct rows can reach the edge of the link's range. With"
                f" assist=False each is an inequality, and the limit is {most:,}. Use assist=True,"
                " or give pyome.standalone(m) to a Pyomo solver."
            )
        self.add_domain_constraints(distinct)

    def drop_domain_constraints(self) -> None:
        """Remove them all. A new plan adds those that it needs."""
        self._set([each for each in self.on_theta if each.domain_position is None])

    # Values and derivatives.

    @property
    def as_written(self) -> list[int]:
        """Those on a parameter with no score equation, in which their multipliers could enter."""
        if (has_score := self.problem.has_score()).all():
            return []
        return [i for i, each in enumerate(self.on_theta) if not has_score[each.involves].all()]

    @cached_property
    def is_linear(self) -> Mask:
        """Which are linear in θ alone."""
        return np.array([each.linear is not None for each in self.on_theta], bool)

    @cached_property
    def _table(self) -> LinearConstraints:
        """All the constraints, with zeros for the nonlinear ones."""
        table = np.zeros((len(self), len(self.theta) + 1))
        for i in np.flatnonzero(self.is_linear):
            table[i] = self.on_theta[i].linear
        equality = np.array([each.equality for each in self.on_theta], bool)
        labels = tuple(each.label for each in self.on_theta)
        return LinearConstraints(table[:, :-1], table[:, -1], equality, labels)

    @cached_property
    def linear(self) -> LinearConstraints:
        """Those that are linear in θ alone."""
        table = self._table
        return table if self.is_linear.all() else table.take(np.flatnonzero(self.is_linear))

    @cached_property
    def _gradients(self) -> dict[int, list[Any]]:
        """By position, the slopes of each nonlinear constraint in its own variables."""
        nonlinear = np.flatnonzero(~self.is_linear).tolist()
        return {i: self._differentiate(self.on_theta[i].g, i) for i in nonlinear}

    def _columns(self, i: int) -> Indices:
        """The positions of a constraint's variables, in θ followed by the auxiliary ones."""
        return np.append(self.on_theta[i].involves, len(self.theta) + self.on_theta[i].auxiliary)

    def _differentiate(self, expression: Any, i: int) -> list[Any]:
        variables = [self._variables[j] for j in self._columns(i)]
        return _slopes(expression, variables, self.on_theta[i].label)

    def set_theta(self, theta: Floats) -> None:
        """Give the model's θ these values."""
        for variable, value in zip(self.theta, theta.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def tangent(self, theta: Floats) -> LinearConstraints:
        """All the constraints, the nonlinear ones as their tangents at θ and the model's t."""
        table = self._table
        if self.is_linear.all():
            return table
        matrix, constant = table.matrix.copy(), table.constant.copy()
        self.set_theta(theta)
        for i, gradient in self._gradients.items():
            involves = self.on_theta[i].involves
            matrix[i, involves] = _values(gradient[: len(involves)])
            constant[i] = _values([self.on_theta[i].g])[0] - matrix[i] @ theta
        return replace(table, matrix=matrix, constant=constant)

    def auxiliary_slopes(self) -> Floats:
        """∂g/∂t for each constraint and auxiliary variable, at the model's current values."""
        slopes = np.zeros((len(self), len(self.auxiliary)))
        for i, gradient in self._gradients.items():
            each = self.on_theta[i]
            slopes[i, each.auxiliary] = _values(gradient[len(each.involves) :])
        return slopes

    def curved_auxiliary(self, positions: Sequence[int]) -> list[int]:
        """The positions of the auxiliary variables that enter these constraints nonlinearly."""
        forms = [generate_standard_repn(self.on_theta[i].g, quadratic=False) for i in positions]
        curved = {id(variable) for form in forms for variable in form.nonlinear_vars}
        return [k for k, variable in enumerate(self.auxiliary) if id(variable) in curved]

    def curvature(self, multipliers: Floats) -> Floats:
        """Σ ν_i·∇²g_i in θ and then t, at the model's current values."""
        total = np.zeros((len(self._variables), len(self._variables)))
        for i, gradient in self._gradients.items():
            if multipliers[i]:
                second = [_values(self._differentiate(slope, i)) for slope in gradient]
                total[np.ix_(*[self._columns(i)] * 2)] += multipliers[i] * np.array(second)
        return total

    def pull(
        self, positions: Sequence[int], nu: Sequence[Any], with_parameters: bool = False
    ) -> list[Any]:
        """Σ ν_i·∂g_i/∂x for each x in θ and then t, as Pyomo expressions for `m.pull`.

        `with_parameters` keeps a Param in a linear constraint, in place of its present value.
        """
        gradients = self._gradients
        if with_parameters:
            gradients = {i: self._differentiate(self.on_theta[i].g, i) for i in positions}
        matrix = self._table.matrix[list(positions)] * (not with_parameters)
        terms = [linear_expression(column, nu) if column.any() else 0.0 for column in matrix.T]
        terms += [0.0] * len(self.auxiliary)
        for i, multiplier in zip(positions, nu, strict=True):
            if i in gradients:
                for j, slope in zip(self._columns(i), gradients[i], strict=True):
                    terms[j] = terms[j] + multiplier * slope
        return terms


def _slopes(expression: Any, variables: Sequence[Any], label: str) -> list[Any]:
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


def _values(expressions: Sequence[Any]) -> list[float]:
    """The value of each expression, or nan where it is undefined."""
    found = []
    for expression in expressions:
        try:
            found.append(float(expression() if callable(expression) else expression))
        except (ArithmeticError, ValueError, TypeError):
            found.append(np.nan)
    return found


class _SteepTermsAsNumbers(ExpressionReplacementVisitor):
    """Puts its value in place of a term of fixed parameters that has no finite slope in them.

    An example is √b with b fixed at 0. Multipliers and tolerances come from a constraint's tangent,
    which says nothing there.
    """

    def __init__(self, fixed: Sequence[Any], label: str) -> None:
        super().__init__()
        self.fixed, self.label = fixed, label

    def exitNode(self, node: Any, data: Any) -> Any:
        new = super().exitNode(node, data)
        if not isinstance(new, PowExpression | UnaryFunctionExpression):
            return new
        used = set(map(id, identify_variables(new, include_fixed=False)))
        if not used.issubset(map(id, self.fixed)):
            return new
        level, *slopes = _values([new, *_slopes(new, self.fixed, self.label)])
        return level if np.isfinite(level) and not np.isfinite(slopes).all() else new


def unsteady(tangent: Callable[[Floats], LinearConstraints], theta: Floats, errors: Floats) -> Mask:
    """The constraints whose slope at θ is not finite, or changes by half when θ barely moves."""
    slopes = tangent(theta).matrix * errors
    steady, move = np.ones(len(slopes), bool), SMALL_MOVE * (abs(theta) + errors)
    # The last call puts θ back into the model.
    for moved in (theta + move, theta - move, theta):
        change = np.linalg.norm(tangent(moved).matrix * errors - slopes, axis=1)
        steady &= change <= np.linalg.norm(slopes, axis=1) / 2
    return ~steady


def needed_equalities(constraints: ModelConstraints, positions: Sequence[int]) -> list[int]:
    """The equalities at these positions, without the linear ones that follow from others."""
    equalities = [i for i in positions if constraints.on_theta[i].equality]
    if not (linear := [i for i in equalities if constraints.is_linear[i]]):
        return equalities
    matrix = np.array([constraints.on_theta[i].linear for i in linear])[:, :-1]
    kept = {linear[k] for k in independent_rows(matrix)[0]}
    return [i for i in equalities if i in kept or i not in linear]


def add_complementarity(block: Any, constraints: ModelConstraints, nu: dict[int, Any]) -> None:
    """For each inequality in `nu`, by position: ν ≥ 0, and either ν or the slack is 0."""
    pairs = [(nu[i], constraints.on_theta[i].g) for i in nu if not constraints.on_theta[i].equality]
    for multiplier, _ in pairs:
        multiplier.setlb(0.0)
    if pairs:
        gap = sum(multiplier * g for multiplier, g in pairs)
        add_beside(block, "complementarity", pyo.Constraint(expr=gap <= COMPLEMENTARITY_GAP))


def add_balance(block: Any, terms: dict[int, Any]) -> None:
    """Σ ν_i·∂g_i/∂t = 0 for each auxiliary variable t. `terms` has those sums by t's position."""
    if terms := {k: term for k, term in terms.items() if pyo.is_potentially_variable(term)}:
        balance = add_beside(block, "balance", pyo.Constraint(list(terms)))
        for k, term in terms.items():
            balance[k] = term == 0
