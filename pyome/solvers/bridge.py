"""From a ConcreteModel to the scaled callbacks that every in-process solver shares.

`ModelTerms` reads whatever the model now holds, with any edits of the user's, and sorts its terms
by how each is evaluated. `Bridge` scales them and evaluates them with NumPy, and gives the result
as a `Program`. Here "the functions" are the active constraints followed by the objective.
"""

import time
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr import numeric_expr as nodes

from pyome._numerics import Floats
from pyome._threads import LARGE, product
from pyome.errors import ArgumentError, ConstraintError
from pyome.formulation.expressions import Kernel
from pyome.formulation.pyomo_internals import called_function
from pyome.solvers.autodiff import Recorder, Tape, Terms, split
from pyome.solvers.guards import TimeLimitReached
from pyome.solvers.program import Program
from pyome.solvers.scaling import ScaledConstraints, ScaledVariables, Scaling

#: A constraint whose variables are all fixed may miss its bounds by this much, for rounding.
FIXED_TOLERANCE = 1e-9
#: p is raised to this before its logarithm is taken, since some solvers step onto the bound p = 0.
SMALLEST_P = 1e-300


class ModelTerms:
    """The terms of a model's active constraints and of its objective, written as a minimization.

    Each function is a constant, plus linear terms, plus multiples of the kernel's U_j and ℓ, plus
    other nonlinear terms, which are recorded for automatic differentiation. The objective may also
    hold multiples of x·log x. The first variables are θ.
    """

    def __init__(self, model: Any, theta: list[Any]) -> None:
        self.theta, self.variables = theta, list(theta)
        self._column = {id(variable): j for j, variable in enumerate(theta)}
        self.constraints: list[Any] = []
        self.bounds: list[tuple[float, float]] = []
        self.constants: list[float] = []
        #: The linear terms, as (function, column, coefficient).
        self.linear: list[tuple[int, int, float]] = []
        #: The multiples of U_j, as (function, j, coefficient). j = len(θ) stands for ℓ.
        self.kernel: list[tuple[int, int, float]] = []
        #: The objective's multiples of x·log x, as (column, coefficient).
        self.entropy: list[tuple[int, float]] = []
        self.recorder = Recorder()
        #: By function, the recorded node that sums its other nonlinear terms.
        self.taped: dict[int, int] = {}
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            self._read_constraint(constraint)
        self._read_objective(model)
        for _, variable in self.recorder.variables.values():
            self.column(variable)

    def column(self, variable: Any) -> int:
        """The position of a variable, which is appended if it is new."""
        column = self._column.get(id(variable))
        if column is None:
            # Asking a variable is slow, and nearly all are probabilities.
            if variable.domain is not pyo.NonNegativeReals and not variable.is_continuous():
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
            if not low - FIXED_TOLERANCE <= terms.constant <= high + FIXED_TOLERANCE:
                raise ConstraintError(f"The fixed values violate {constraint.name}.")
            return
        self._add_function(terms)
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
        self._add_function(terms)

    def _add_function(self, terms: Terms) -> None:
        function, others = len(self.constants), []
        self.constants.append(terms.constant)
        self.linear += [
            (function, self.column(variable), factor) for factor, variable in terms.linear
        ]
        for factor, term in terms.nonlinear:
            if (j := self._kernel_output(term)) is None:
                others.append((factor, term))
            else:
                self.kernel.append((function, j, factor))
        if others:
            self.taped[function] = self.recorder.sum_of(others)

    def _kernel_output(self, term: Any) -> int | None:
        """j if the term is the kernel's U_j(θ), len(θ) if it is ℓ(θ), and otherwise None."""
        if not isinstance(term, nodes.ExternalFunctionExpression):
            return None
        args, size = term.args, len(self.theta)
        if isinstance(called_function(term), Kernel) and _are_same(args[-size:], self.theta):
            return size if len(args) == size else int(args[0])
        return None


def _are_same(arguments: Sequence[Any], variables: list[Any]) -> bool:
    """Whether these are the same variables. Lists compare by identity first, which is quick."""
    try:
        return list(arguments) == variables
    except PyomoException:
        # Comparing two different variables builds an equation, which has no truth value.
        return False


def _is_x_log_x(term: Any) -> bool:
    if term.__class__ is not nodes.ProductExpression:
        return False
    x, log = term.args
    is_log = log.__class__ is nodes.UnaryFunctionExpression and log.getname() == "log"
    return is_log and log.args[0] is x and x.is_variable_type()


class _Values(NamedTuple):
    """All the functions at one point, and their Jacobian in the dense variables."""

    key: bytes
    functions: Floats
    dense_jacobian: Floats


def _table(entries: Iterable[tuple[Any, ...]], width: int) -> Floats:
    """Tuples of equal length as a matrix. `np.array` is slow to find the shape of so many."""
    return np.fromiter(chain.from_iterable(entries), float).reshape(-1, width)


class Bridge:
    """Evaluates a scaled model and its derivatives.

    The solver's x begins with the dense variables: θ, the multipliers ν, and any variable in a
    recorded nonlinear term. The others, which are mostly p, enter the constraints linearly and the
    objective also as p·log p, so their derivatives are sparse. `x_scale` converts the variables
    between the model's units and the solver's, and `f_scale` does the same for the functions.
    """

    def __init__(self, model: Any, scaling: Scaling) -> None:
        self.scaling, self.terms = scaling, ModelTerms(model, scaling.theta)
        self.evaluations, self.deadline = 0, np.inf
        self._values: _Values | None = None
        self._order_variables()
        self._scale_linear_terms()
        self._prepare_nonlinear_terms()

    def _order_variables(self) -> None:
        """Put the dense variables first."""
        terms, scaling = self.terms, self.scaling
        size = len(scaling.theta)
        sized = [terms.column(variable) for variable, _ in scaling.sizes]
        taped = [terms.column(variable) for _, variable in terms.recorder.variables.values()]
        dense = sorted({*range(size), *sized, *taped})
        order = dense + sorted(set(range(len(terms.variables))).difference(dense))
        self.variables = [terms.variables[column] for column in order]
        self.dense, self._position = len(dense), np.argsort(order)
        self.x_scale = ScaledVariables(scaling, self.variables, self.dense)

    def _scale_linear_terms(self) -> None:
        """Scale the bounds, and the linear terms, which go into a dense and a sparse matrix."""
        terms, count = self.terms, len(self.terms.constants)
        self.f_scale = ScaledConstraints(self.scaling, terms.constraints)
        low, high = np.array([*terms.bounds, (0.0, 0.0)], float).T
        # An equality's right-hand side is moved to the left, so that equalities can be combined.
        level = np.where(low == high, low, 0.0)
        self.row_lower, self.row_upper = (
            ((b - level) * self.f_scale.factors)[:-1] for b in (low, high)
        )
        entries = _table(terms.linear, 3)
        rows, columns = entries[:, 0].astype(np.intp), self._position[entries[:, 1].astype(np.intp)]
        in_dense = columns < self.dense
        block = np.zeros((count, self.dense))
        np.add.at(block, (rows[in_dense], columns[in_dense]), entries[in_dense, 2])
        self.constants = self.f_scale.scaled(
            np.array(terms.constants) - level + block @ self.x_scale.centre
        )
        self.dense_linear = self.f_scale.scaled(product(block, self.x_scale.transform))
        self.sparse_rows, self.sparse_columns, self.sparse_values = self.f_scale.scaled_entries(
            rows[~in_dense], columns[~in_dense], entries[~in_dense, 2], len(self.variables)
        )

    def _prepare_nonlinear_terms(self) -> None:
        """Scale the kernel's terms, build the tape, and find the sparsity of the Jacobian."""
        terms, size = self.terms, len(self.scaling.theta)
        count = len(terms.constants)
        # The objective holds Σ entropy_weights·p·log p over the variables `entropic`.
        pairs = _table(terms.entropy, 2)
        weights = np.bincount(
            self._position[pairs[:, 0].astype(np.intp)], pairs[:, 1], len(self.variables)
        )
        self.entropic = np.flatnonzero(weights)
        self.entropy_weights = weights[self.entropic]
        # The entries of the dense Jacobian that depend on x.
        varying = np.zeros((count, self.dense), bool)
        self.tape: Tape | None = None
        if terms.kernel:
            table = np.zeros((count, size + 1))
            for function, j, factor in terms.kernel:
                table[function, j] += factor
            table = self.f_scale.scaled(table)
            self.kernel_functions = np.flatnonzero(table.any(axis=1))
            table, inverse = table[self.kernel_functions], self.scaling.likelihood.basis.inverse
            # These functions hold by_score·U + by_value·ℓ, with U in working coordinates.
            self.by_score = (
                table[:, :size] if inverse is None else product(table[:, :size], inverse.T)
            )
            self.by_value = table[:, size]
            varying[self.kernel_functions, :size] = True
            if self.scaling.warm and size > LARGE and not terms.taped:
                # Two levels of a factor share no observation, so much of the information may be 0.
                # `has_full_jacobian` checks that such an entry was not 0 by chance.
                varying &= self._at(self.x_scale.scaled(self.scaling.start)).dense_jacobian != 0
        if terms.taped:
            outputs, self.taped_functions = list(terms.taped.values()), list(terms.taped)
            self.tape = Tape(terms.recorder, outputs, self.variables[: self.dense])
            varying[self.taped_functions] = True
            varying[self.f_scale.mixed] = varying[self.f_scale.mixed].any(axis=0)
        filled = (varying | (self.dense_linear != 0))[:-1]
        self.pattern = np.divmod(np.flatnonzero(filled), self.dense)

    def _at(self, x: Floats) -> _Values:
        """The values at x. The last point is cached, since solvers ask for its parts in turn."""
        key = x.tobytes()
        if self._values is None or self._values.key != key:
            if time.perf_counter() > self.deadline:
                raise TimeLimitReached
            self.evaluations += 1
            with np.errstate(all="ignore"):
                self._values = _Values(key, *self._evaluate(x))
        return self._values

    def _evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        size, whitener = len(self.scaling.theta), self.scaling.whitener
        functions = self.constants + self.dense_linear @ x[: self.dense]
        functions += np.bincount(
            self.sparse_rows, self.sparse_values * x[self.sparse_columns], len(functions)
        )
        p = np.maximum(x[self.entropic], SMALLEST_P)
        functions[-1] += self.entropy_weights @ (p * np.log(p))
        jacobian = self.dense_linear.copy()
        if self.terms.kernel:
            found = self.scaling.likelihood.evaluate(self.x_scale.working_point(x))
            functions[self.kernel_functions] += (
                self.by_score @ found.score + self.by_value * found.value
            )
            slopes = self.by_value[:, None] * found.score - product(
                self.by_score, found.information
            )
            jacobian[self.kernel_functions, :size] += product(slopes, whitener)
        if self.tape is not None:
            taped = np.zeros((len(functions), self.dense + 1))
            values, slopes = self.tape.evaluate(
                self.x_scale.model_values(x)[: self.dense], self.x_scale.transform
            )
            taped[self.taped_functions] = np.column_stack([values, slopes])
            taped = self.f_scale.scaled(taped)
            functions += taped[:, 0]
            jacobian += taped[:, 1:]
        return functions, jacobian

    def has_full_jacobian(self, x: Floats) -> bool:
        """Whether the Jacobian's sparsity pattern includes every entry that is nonzero at x."""
        jacobian = self._at(x).dense_jacobian[:-1]
        return np.count_nonzero(jacobian != 0) == np.count_nonzero(jacobian[self.pattern])

    def objective(self, x: Floats) -> float:
        return float(self._at(x).functions[-1])

    def constraints(self, x: Floats) -> Floats:
        return self._at(x).functions[:-1].copy()

    def gradient(self, x: Floats) -> Floats:
        gradient, in_objective = np.zeros(len(x)), self.sparse_rows == len(self.constants) - 1
        gradient[: self.dense] = self._at(x).dense_jacobian[-1]
        gradient[self.sparse_columns[in_objective]] = self.sparse_values[in_objective]
        logs = np.log(np.maximum(x[self.entropic], SMALLEST_P))
        gradient[self.entropic] += self.entropy_weights * (logs + 1)
        return gradient

    def _dense_hessian(self, x: Floats, weights: Floats) -> Floats:
        """The Hessian of Σ weights·functions in the dense variables, without the entropy terms."""
        scaling, size = self.scaling, len(self.scaling.theta)
        total = np.zeros((self.dense, self.dense))
        self._at(x)
        if self.terms.kernel:
            point = self.x_scale.working_point(x)
            multipliers = weights[self.kernel_functions]
            inner = -(multipliers @ self.by_value) * scaling.likelihood.evaluate(point).information
            if not scaling.warm and (direction := multipliers @ self.by_score).any():
                inner = inner + scaling.likelihood.curvature(point, direction)
            total[:size, :size] = product(product(scaling.whitener.T, inner), scaling.whitener)
        if self.tape is not None:
            with np.errstate(all="ignore"):
                total += self.tape.hessian(
                    self.f_scale.model_multipliers(weights)[self.taped_functions]
                )
        return total

    def program(self) -> Program:
        """The callbacks, bounds and start for an adapter."""
        size, in_constraints = len(self.variables), self.sparse_rows < len(self.constants) - 1
        constant_part, cells = (
            self.sparse_values[in_constraints],
            self.pattern[0] * self.dense + self.pattern[1],
        )
        in_kernel = self.terms.kernel and (not self.scaling.warm or self.by_value.any())
        # The Hessian is a full triangle in the first `width` variables, and diagonal in the rest.
        width = self.dense if self.tape else len(self.scaling.theta) * bool(in_kernel)
        triangle = np.nonzero(np.tri(width, dtype=bool))
        diagonal_only = self.entropic[self.entropic >= width]

        def jacobian(x: Floats) -> Floats:
            return np.concatenate([self._at(x).dense_jacobian.take(cells), constant_part])

        def hessian(x: Floats, multipliers: Floats, factor: float) -> Floats:
            diagonal = np.zeros(size)
            diagonal[self.entropic] = self.entropy_weights / np.maximum(
                x[self.entropic], SMALLEST_P
            )
            diagonal *= factor
            if not width:
                return diagonal[diagonal_only]
            dense = self._dense_hessian(x, np.append(multipliers, factor))
            dense += np.diag(diagonal[: self.dense])
            return np.concatenate([dense[triangle], diagonal[diagonal_only]])

        lower, upper = np.array([variable.bounds for variable in self.variables], float).T
        start = self.x_scale.scaled(self.scaling.start)
        return Program(
            start=start,
            lower=np.where(np.isnan(lower), -np.inf, lower),
            upper=np.where(np.isnan(upper), np.inf, upper),
            row_lower=self.row_lower,
            row_upper=self.row_upper,
            objective=self.objective,
            gradient=self.gradient,
            constraints=self.constraints,
            jacobian=jacobian,
            jacobian_structure=(
                np.concatenate([self.pattern[0], self.sparse_rows[in_constraints]]),
                np.concatenate([self.pattern[1], self.sparse_columns[in_constraints]]),
            ),
            hessian=hessian,
            hessian_structure=(
                np.append(triangle[0], diagonal_only),
                np.append(triangle[1], diagonal_only),
            ),
            warm=self.scaling.warm and not ((start < lower) | (start > upper)).any(),
            degenerate=self.scaling.degenerate,
        )

    def load(self, x: Floats) -> None:
        """Give the model's variables the values that they have at x."""
        values = self.x_scale.model_values(x).tolist()
        for variable, value in zip(self.variables, values, strict=True):
            variable.set_value(value, skip_validation=True)
