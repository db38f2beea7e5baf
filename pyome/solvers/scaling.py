"""The linear changes of variables and constraints that put a model on the scale of standard errors.

`Scaling` describes them, and the fitting code chooses it. `ScaledVariables` and
`ScaledConstraints` apply them, and also take a solver's values and multipliers back to the model's
own units. None of this changes the solution.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyome._numerics import Floats, Indices
from pyome._threads import product
from pyome.likelihoods.base import Equations
from pyome.matrix.base import scale_rows


@dataclass(frozen=True, eq=False)
class Scaling:
    """How a model is scaled for a solver.

    The solver sees a vector u in place of θ. In working coordinates θ is origin + whitener·u, where
    `whitener` is a whitening matrix: the information in u is close to the identity.
    """

    theta: list[Any]
    likelihood: Equations
    origin: Floats
    whitener: Floats
    #: The working point at which the solver starts.
    start: Floats
    #: The solver sees `mixing` times these constraints, which include the score equations.
    mixed_constraints: list[Any]
    mixing: Floats
    #: Each (constraint, other, c) subtracts c times the other constraint from the first. This
    #: centres a support that is far from 0.
    shifts: list[tuple[Any, Any, float]] = field(default_factory=list)
    #: What each constraint is multiplied by, keyed by its `id`. The default is 1.
    constraint_factors: dict[int, float] = field(default_factory=dict)
    #: Variables that occur in the mixed constraints, each with its typical size.
    sizes: list[tuple[Any, float]] = field(default_factory=list)
    #: Whether the start is near the solution, and the constraints alone fix θ. The score's
    #: curvature then has no effect on the steps of θ or p, and is left out of the Hessian.
    warm: bool = False
    #: Whether the model holds complementarity conditions.
    degenerate: bool = False
    #: If given, the variables in `sizes` are this matrix times the solver's own.
    combination: Floats | None = None


class ScaledVariables:
    """Converts between the solver's x and the values of the model's variables.

    The first `dense` variables have the values centre + transform·x. The others are not scaled.
    """

    def __init__(self, scaling: Scaling, variables: list[Any], dense: int) -> None:
        self.scaling, self.variables, self.dense = scaling, variables, dense
        typical = {id(variable): size for variable, size in scaling.sizes}
        self.sizes = np.array([typical.get(id(variable), 1.0) for variable in variables])
        size, basis = len(scaling.theta), scaling.likelihood.basis
        self.transform, self.centre = np.diag(self.sizes[:dense]), np.zeros(dense)
        self.transform[:size, :size] = basis.to_user(scaling.whitener)
        self.centre[:size] = basis.to_user(scaling.origin)
        if scaling.combination is not None:
            place = {id(variable): k for k, variable in enumerate(variables)}
            self.combined = [place[key] for key in typical]
            self.sizes[self.combined] = 1.0
            self.transform[np.ix_(self.combined, self.combined)] = scaling.combination

    def scaled(self, point: Floats) -> Floats:
        """The solver's x for this working point and the current values of the other variables."""
        x = np.array([variable.value or 0.0 for variable in self.variables]) / self.sizes
        if self.scaling.combination is not None:
            x[self.combined] = np.linalg.solve(self.scaling.combination, x[self.combined])
        move = point - self.scaling.origin
        x[: len(point)] = np.linalg.solve(self.scaling.whitener, move) if move.any() else 0.0
        return x

    def model_values(self, x: Floats) -> Floats:
        """The values of the model's variables at x."""
        return np.concatenate([self.centre + self.transform @ x[: self.dense], x[self.dense :]])

    def working_point(self, x: Floats) -> Floats:
        """θ in working coordinates at x."""
        return self.scaling.origin + self.scaling.whitener @ x[: len(self.scaling.theta)]


class ScaledConstraints:
    """The matrix R for which the solver's functions are R times the model's.

    The functions are the constraints followed by the objective. The model's multipliers are then Rᵀ
    times the solver's.
    """

    def __init__(self, scaling: Scaling, constraints: list[Any]) -> None:
        position = {id(constraint): i for i, constraint in enumerate(constraints)}
        self.factors = np.array(
            [*(scaling.constraint_factors.get(key, 1.0) for key in position), 1.0]
        )
        self.mixed = np.array([position[id(c)] for c in scaling.mixed_constraints], np.intp)
        self.mixing = scaling.mixing
        # Function source[i], times shift[i], is subtracted from function i. Most shifts are 0.
        self.source, self.shift = np.arange(len(self.factors)), np.zeros(len(self.factors))
        for constraint, other, amount in scaling.shifts:
            if id(other) in position:
                self.source[position[id(constraint)]] = position[id(other)]
                self.shift[position[id(constraint)]] = amount

    def scaled(self, functions: Floats) -> Floats:
        """R times an array that has one entry, or one row, for each function."""
        combined, shifted = scale_rows(functions, self.factors), np.flatnonzero(self.shift)
        amounts = (self.shift * self.factors)[shifted]
        combined[shifted] -= scale_rows(functions[self.source[shifted]], amounts)
        combined[self.mixed] = product(self.mixing, functions[self.mixed])
        return combined

    def scaled_entries(
        self, rows: Indices, columns: Indices, values: Floats, width: int
    ) -> tuple[Indices, Indices, Floats]:
        """R times a sparse matrix of `width` columns that is zero in the mixed constraints."""
        shifted, target = np.flatnonzero(self.shift), np.full(len(self.shift), -1)
        target[self.source[shifted]] = shifted
        copied = target[rows] >= 0
        values = np.append(values, -self.shift[target[rows[copied]]] * values[copied])
        rows, columns = np.append(rows, target[rows[copied]]), np.append(columns, columns[copied])
        cells, cell_of = np.unique(rows * width + columns, return_inverse=True)
        rows, columns = np.divmod(cells, width)
        return rows, columns, np.bincount(cell_of, values) * self.factors[rows]

    def model_multipliers(self, scaled: Floats) -> Floats:
        """The model's multipliers from the solver's: Rᵀ·scaled."""
        unscaled = scaled * self.factors
        unscaled[self.mixed] = scaled[self.mixed] @ self.mixing
        return unscaled - np.bincount(self.source, self.shift * unscaled, len(unscaled))

    def scaled_multipliers(self, unscaled: Floats) -> Floats:
        """The solver's multipliers from the model's: R⁻ᵀ·unscaled.

        The inverse is simple because no constraint is both shifted and the source of a shift.
        """
        unshifted = unscaled + np.bincount(self.source, self.shift * unscaled, len(unscaled))
        scaled = unshifted / self.factors
        scaled[self.mixed] = np.linalg.solve(self.mixing.T, unshifted[self.mixed])
        return scaled
