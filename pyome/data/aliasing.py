"""The columns that were dropped from a design as aliased, and what can still be estimated.

Each dropped column gives a vector v with X·v = 0, where X still has all its columns. The value
xᵀθ is estimable if and only if xᵀv = 0 for each such v (Searle 1971, Linear Models, section 5.4).
In a Cox model X·v is instead constant within each stratum, and xᵀv must equal that constant.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyome._arrays import Floats, Indices, Mask
from pyome.data.columns import listing
from pyome.data.matrix import DesignMatrix

#: xᵀv is 0 if it is below this share of the size of its terms. R's predict.lm allows 1e-6.
ESTIMABLE = 1e-8


@dataclass(frozen=True, eq=False)
class Aliasing:
    #: The names of all the formula's columns, and the positions of those that have a coefficient.
    names: tuple[str, ...]
    kept: Indices
    #: A sparse column v for each dropped column.
    null_vectors: Any
    #: The same with 1/(the column's length) for each entry, which measures rounding error.
    scales: Any
    #: The stratum of each of the design's rows, and a row of X from each stratum, in a Cox model.
    strata: Indices | None = None
    examples: DesignMatrix | None = None
    #: The design's own rows that are not estimable, such as those of a cell with no weight.
    left_out: Mask | None = None

    @property
    def dropped(self) -> list[str]:
        return [self.names[j] for j in np.setdiff1d(np.arange(len(self.names)), self.kept)]

    @property
    def cause(self) -> str:
        return "an interaction has an empty cell, or a variable does not vary within a cell" + (
            "" if self.strata is None else " or within the strata"
        )

    @property
    def note(self) -> str:
        """For the warning and the summary."""
        return (
            f"Aliased columns were dropped: {listing(self.dropped, 30)}. The data cannot estimate"
            f" their coefficients, because {self.cause}. The other coefficients are those of the"
            " model without these columns, as in R."
        )

    @property
    def reason(self) -> str:
        """For a refusal."""
        return f"The fit dropped {listing(self.dropped)} as aliased, because {self.cause}."

    def inestimable(self, X: DesignMatrix, strata: Indices | None = None) -> Mask:
        """Which rows, given with all columns, have a linear predictor that cannot be estimated.

        If a Cox model's rows come without `strata`, each may belong to any stratum or to a new one.
        """
        values, sizes = self._products(X)
        if self.examples is not None:
            constants, their_sizes = self._products(self.examples)
            own = 0 if strata is None else strata
            values, sizes = values - constants[own], sizes + their_sizes[own]
            steps = constants - constants[0]
            varying = (abs(steps) > ESTIMABLE * their_sizes.max(axis=0)).any(axis=0)
            if strata is None and varying.any():
                steps = steps[:, varying]
                values[:, varying] -= values[:, varying] @ (
                    np.linalg.pinv(steps, ESTIMABLE) @ steps
                )
                sizes[:, varying] += their_sizes[:, varying].max()
        return np.asarray((abs(values) > ESTIMABLE * sizes).any(axis=1))

    def inestimable_contrasts(self, rows: Floats) -> Mask:
        """The same for differences between rows of one stratum."""
        values, sizes = rows @ self.null_vectors, abs(rows) @ self.scales
        return np.asarray((abs(values) > ESTIMABLE * sizes).any(axis=1))

    def _products(self, X: DesignMatrix) -> tuple[Floats, Floats]:
        values, sizes = np.zeros((2, len(X), self.scales.shape[1]))
        for rows, cells in X.dense_blocks():
            values[rows], sizes[rows] = cells @ self.null_vectors, abs(cells) @ self.scales
        return values, sizes
