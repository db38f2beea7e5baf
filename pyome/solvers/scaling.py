"""The change of variables and rows that puts a ConcreteModel on the scale of standard errors.

Each transformation stands beside its inverse.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.data.matrix import scale_rows
from pyome.likelihoods.equations import Equations
from pyome.solvers.products import product


@dataclass(frozen=True, eq=False)
class Scaling:
    """A solver sees u in place of θ, where the working point is origin + axes·u.

    None of this changes the solution, and values and duals go back in the model's own units.
    Components are keyed by `id`.
    """

    theta: list[Any]
    likelihood: Equations
    origin: Floats
    axes: Floats
    #: The working point at which the solver starts.
    start: Floats
    #: Rows that are replaced by `mixing` times themselves.
    mixed_rows: list[Any]
    mixing: Floats
    #: (row, other, c): subtract c times the other row. This centres a support that is far from 0.
    shifts: list[tuple[Any, Any, float]] = field(default_factory=list)
    row_factors: dict[int, float] = field(default_factory=dict)
    #: Variables that occur in mixed rows, each with its typical size.
    sizes: list[tuple[Any, float]] = field(default_factory=list)
    #: Whether the start is near the solution, and the constraints alone fix θ. The score's
    #: curvature then has no effect on the steps of θ or p, and is left out of the Hessian.
    warm: bool = False
    #: Whether the model holds complementarity conditions.
    degenerate: bool = False


class ScaledVariables:
    """The solver's x and the model's variables, each from the other.

    The first `dense` variables have the values centre + spread·x, and the rest are x itself.
    """

    def __init__(self, scaling: Scaling, variables: list[Any], dense: int) -> None:
        self.scaling, self.variables, self.dense = scaling, variables, dense
        typical = {id(variable): size for variable, size in scaling.sizes}
        self.sizes = np.array([typical.get(id(variable), 1.0) for variable in variables])
        size, basis = len(scaling.theta), scaling.likelihood.basis
        self.spread, self.centre = np.diag(self.sizes[:dense]), np.zeros(dense)
        self.spread[:size, :size] = basis.to_user(scaling.axes)
        self.centre[:size] = basis.to_user(scaling.origin)

    def scaled(self, point: Floats) -> Floats:
        """x, for this working point and the model's other current values."""
        x = np.array([variable.value or 0.0 for variable in self.variables]) / self.sizes
        move = point - self.scaling.origin
        x[: len(point)] = np.linalg.solve(self.scaling.axes, move) if move.any() else 0.0
        return x

    def model_values(self, x: Floats) -> Floats:
        return np.concatenate([self.centre + self.spread @ x[: self.dense], x[self.dense :]])

    def working_point(self, x: Floats) -> Floats:
        return self.scaling.origin + self.scaling.axes @ x[: len(self.scaling.theta)]


class ScaledRows:
    """The solver's rows are R times the model's, so the model's multipliers are Rᵀ times its own.

    The last row is the objective.
    """

    def __init__(self, scaling: Scaling, constraints: list[Any]) -> None:
        row_of = {id(constraint): i for i, constraint in enumerate(constraints)}
        self.factors = np.array([*(scaling.row_factors.get(key, 1.0) for key in row_of), 1.0])
        self.mixed = np.array([row_of[id(row)] for row in scaling.mixed_rows], np.intp)
        self.mixing = scaling.mixing
        # The row `source`, times `shift`, is subtracted from each row. Most shifts are 0.
        self.source, self.shift = np.arange(len(self.factors)), np.zeros(len(self.factors))
        for row, other, amount in scaling.shifts:
            if id(other) in row_of:
                self.source[row_of[id(row)]] = row_of[id(other)]
                self.shift[row_of[id(row)]] = amount

    def scaled(self, rows: Floats) -> Floats:
        """R·rows."""
        combined, shifted = rows.copy(), np.flatnonzero(self.shift)
        combined[shifted] -= scale_rows(rows[self.source[shifted]], self.shift[shifted])
        combined = scale_rows(combined, self.factors)
        combined[self.mixed] = product(self.mixing, rows[self.mixed])
        return combined

    def scaled_entries(
        self, rows: Indices, columns: Indices, values: Floats, width: int
    ) -> tuple[Indices, Indices, Floats]:
        """R times a sparse matrix of `width` columns that has no entry in a mixed row."""
        shifted, target = np.flatnonzero(self.shift), np.full(len(self.shift), -1)
        target[self.source[shifted]] = shifted
        copied = target[rows] >= 0
        values = np.append(values, -self.shift[target[rows[copied]]] * values[copied])
        rows, columns = np.append(rows, target[rows[copied]]), np.append(columns, columns[copied])
        cells, cell_of = np.unique(rows * width + columns, return_inverse=True)
        rows, columns = np.divmod(cells, width)
        return rows, columns, np.bincount(cell_of, values) * self.factors[rows]

    def model_multipliers(self, scaled: Floats) -> Floats:
        """Rᵀ·scaled."""
        plain = scaled * self.factors
        plain[self.mixed] = scaled[self.mixed] @ self.mixing
        return plain - np.bincount(self.source, self.shift * plain, len(plain))

    def scaled_multipliers(self, plain: Floats) -> Floats:
        """R⁻ᵀ·plain. No row is both shifted and the source of a shift."""
        unshifted = plain + np.bincount(self.source, self.shift * plain, len(plain))
        scaled = unshifted / self.factors
        scaled[self.mixed] = np.linalg.solve(self.mixing.T, unshifted[self.mixed])
        return scaled
