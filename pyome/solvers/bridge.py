"""From a ConcreteModel to the scaled callbacks that every in-process solver shares."""

import time
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome.solvers.products import product
from pyome.solvers.program import Program
from pyome.solvers.reading import Reading
from pyome.solvers.scaling import ScaledRows, ScaledVariables, Scaling
from pyome.solvers.tape import Tape

#: log p needs p > 0, and some solvers step onto a bound.
TINY = 1e-300
#: With so few dense variables, zeros cost less than a new pattern: a solver can then be used again
#: while a profile holds one parameter after another.
SMALL = 20


class TimeLimitReached(Exception):
    """Raised from a callback, which stops any in-process solver."""


class _Values(NamedTuple):
    """All rows at one point, and the Jacobian of the dense rows in the dense variables."""

    key: bytes
    rows: Floats
    dense_jacobian: Floats


def _table(rows: Iterable[tuple[Any, ...]], width: int) -> Floats:
    """As np.array, which is slow to find the shape of many short rows."""
    return np.fromiter(chain.from_iterable(rows), float).reshape(-1, width)


class Bridge:
    """The solver's x is the dense variables (θ, ν and all that the tape uses), then the rest.

    The rest, mostly p, enter rows linearly and the objective also as p·log p.
    """

    def __init__(self, model: Any, scaling: Scaling) -> None:
        self.scaling, self.reading = scaling, Reading(model, scaling.theta)
        self.evaluations, self.deadline = 0, np.inf
        self._values: _Values | None = None
        self._order_variables()
        self._scale_rows()
        self._prepare_nonlinear_terms()

    def _order_variables(self) -> None:
        reading, scaling = self.reading, self.scaling
        size = len(scaling.theta)
        sized = [reading.column(variable) for variable, _ in scaling.sizes]
        taped = [reading.column(variable) for _, variable in reading.recorder.variables.values()]
        dense = sorted({*range(size), *sized, *taped})
        order = dense + sorted(set(range(len(reading.variables))).difference(dense))
        self.variables = [reading.variables[column] for column in order]
        self.dense, self._place = len(dense), np.argsort(order)
        self.units = ScaledVariables(scaling, self.variables, self.dense)

    def _scale_rows(self) -> None:
        reading, count = self.reading, len(self.reading.constants)
        self.rows = ScaledRows(self.scaling, reading.constraints)
        low, high = np.array([*reading.bounds, (0.0, 0.0)], float).T
        level = np.where(low == high, low, 0.0)
        self.row_lower, self.row_upper = (
            ((b - level) * self.rows.factors)[:-1] for b in (low, high)
        )
        entries = _table(reading.linear, 3)
        rows, columns = entries[:, 0].astype(np.intp), self._place[entries[:, 1].astype(np.intp)]
        in_dense = columns < self.dense
        block = np.zeros((count, self.dense))
        np.add.at(block, (rows[in_dense], columns[in_dense]), entries[in_dense, 2])
        self.constants = self.rows.scaled(
            np.array(reading.constants) - level + block @ self.units.centre
        )
        self.dense_linear = self.rows.scaled(product(block, self.units.spread))
        self.sparse_rows, self.sparse_columns, self.sparse_values = self.rows.scaled_entries(
            rows[~in_dense], columns[~in_dense], entries[~in_dense, 2], len(self.variables)
        )

    def _prepare_nonlinear_terms(self) -> None:
        reading, size = self.reading, len(self.scaling.theta)
        count = len(reading.constants)
        varying = np.zeros((count, self.dense), bool)
        self.by_score = self.by_value = self.tape = None
        if reading.kernel:
            table = np.zeros((count, size + 1))
            for row, j, factor in reading.kernel:
                table[row, j] += factor
            table = self.rows.scaled(table)
            self.kernel_rows = np.flatnonzero(table.any(axis=1))
            table, inverse = table[self.kernel_rows], self.scaling.likelihood.basis.inverse
            self.by_score = (
                table[:, :size] if inverse is None else product(table[:, :size], inverse.T)
            )
            self.by_value = table[:, size]
            varying[self.kernel_rows, :size] = True
        if reading.taped:
            outputs, self.taped_rows = list(reading.taped.values()), list(reading.taped)
            self.tape = Tape(reading.recorder, outputs, self.variables[: self.dense])
            varying[self.taped_rows] = True
            varying[self.rows.mixed] = varying[self.rows.mixed].any(axis=0)
        filled = (varying | (self.dense_linear != 0))[:-1]
        if self.scaling.warm and size < self.dense <= SMALL:
            filled[np.bincount(self.sparse_rows, minlength=count)[:-1] == 0] = True
        self.pattern = np.nonzero(filled)
        pairs = _table(reading.entropy, 2)
        weights = np.bincount(
            self._place[pairs[:, 0].astype(np.intp)], pairs[:, 1], len(self.variables)
        )
        self.entropic = np.flatnonzero(weights)
        self.entropy_weights = weights[self.entropic]

    def _at(self, x: Floats) -> _Values:
        key = x.tobytes()
        if self._values is None or self._values.key != key:
            if time.perf_counter() > self.deadline:
                raise TimeLimitReached
            self.evaluations += 1
            with np.errstate(all="ignore"):
                self._values = _Values(key, *self._evaluate(x))
        return self._values

    def _evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        size, axes = len(self.scaling.theta), self.scaling.axes
        rows = self.constants + self.dense_linear @ x[: self.dense]
        rows += np.bincount(
            self.sparse_rows, self.sparse_values * x[self.sparse_columns], len(rows)
        )
        p = np.maximum(x[self.entropic], TINY)
        rows[-1] += self.entropy_weights @ (p * np.log(p))
        jacobian = self.dense_linear.copy()
        if self.by_score is not None and self.by_value is not None:
            found = self.scaling.likelihood.evaluate(self.units.working_point(x))
            rows[self.kernel_rows] += self.by_score @ found.score + self.by_value * found.value
            slopes = self.by_value[:, None] * found.score - product(
                self.by_score, found.information
            )
            jacobian[self.kernel_rows, :size] += product(slopes, axes)
        if self.tape is not None:
            taped = np.zeros((len(rows), self.dense + 1))
            values, slopes = self.tape.evaluate(
                self.units.model_values(x)[: self.dense], self.units.spread
            )
            taped[self.taped_rows] = np.column_stack([values, slopes])
            taped = self.rows.scaled(taped)
            rows += taped[:, 0]
            jacobian += taped[:, 1:]
        return rows, jacobian

    def objective(self, x: Floats) -> float:
        return float(self._at(x).rows[-1])

    def constraints(self, x: Floats) -> Floats:
        return self._at(x).rows[:-1].copy()

    def gradient(self, x: Floats) -> Floats:
        gradient, own = np.zeros(len(x)), self.sparse_rows == len(self.constants) - 1
        gradient[: self.dense] = self._at(x).dense_jacobian[-1]
        gradient[self.sparse_columns[own]] = self.sparse_values[own]
        logs = np.log(np.maximum(x[self.entropic], TINY))
        gradient[self.entropic] += self.entropy_weights * (logs + 1)
        return gradient

    def _dense_hessian(self, x: Floats, weights: Floats) -> Floats:
        scaling, size = self.scaling, len(self.scaling.theta)
        total = np.zeros((self.dense, self.dense))
        self._at(x)
        if self.by_score is not None and self.by_value is not None:
            point = self.units.working_point(x)
            own = weights[self.kernel_rows]
            inner = -(own @ self.by_value) * scaling.likelihood.evaluate(point).information
            if not scaling.warm and (direction := own @ self.by_score).any():
                inner = inner + scaling.likelihood.curvature(point, direction)
            total[:size, :size] = product(product(scaling.axes.T, inner), scaling.axes)
        if self.tape is not None:
            with np.errstate(all="ignore"):
                total += self.tape.hessian(self.rows.model_multipliers(weights)[self.taped_rows])
        return total

    def program(self, record: Callable[[Floats], None] | None = None) -> Program:
        size, kept = len(self.variables), self.sparse_rows < len(self.constants) - 1
        fixed_part, cells = self.sparse_values[kept], self.pattern[0] * self.dense + self.pattern[1]
        in_kernel = self.by_value is not None and (not self.scaling.warm or self.by_value.any())
        width = self.dense if self.tape else len(self.scaling.theta) * bool(in_kernel)
        triangle = np.nonzero(np.tri(width, dtype=bool))
        loose = self.entropic[self.entropic >= width]

        def jacobian(x: Floats) -> Floats:
            return np.concatenate([self._at(x).dense_jacobian.take(cells), fixed_part])

        def hessian(x: Floats, multipliers: Floats, factor: float) -> Floats:
            diagonal = np.zeros(size)
            diagonal[self.entropic] = self.entropy_weights / np.maximum(x[self.entropic], TINY)
            diagonal *= factor
            if not width:
                return diagonal[loose]
            dense = self._dense_hessian(x, np.append(multipliers, factor))
            dense += np.diag(diagonal[: self.dense])
            return np.concatenate([dense[triangle], diagonal[loose]])

        lower, upper = np.array([variable.bounds for variable in self.variables], float).T
        start = self.units.scaled(self.scaling.start)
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
                np.concatenate([self.pattern[0], self.sparse_rows[kept]]),
                np.concatenate([self.pattern[1], self.sparse_columns[kept]]),
            ),
            hessian=hessian,
            hessian_structure=(np.append(triangle[0], loose), np.append(triangle[1], loose)),
            warm=self.scaling.warm and not ((start < lower) | (start > upper)).any(),
            record=record,
        )
