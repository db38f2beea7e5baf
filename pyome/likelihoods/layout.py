"""Where a regression's coefficients lie in θ, and the chain rule between θ and a row's inputs.

θ holds the coefficients β_1 … β_K of each linear predictor in turn, and then the own parameters.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pyome._numerics import Floats
from pyome.data.design import check_distinct
from pyome.families.backend import Maths
from pyome.families.base import Inputs, ResponseModel, Triangle
from pyome.matrix.base import DenseMatrix, DesignMatrix, Selection, scale_rows
from pyome.matrix.basis import IDENTITY, Basis

# Where a regression's coefficients lie in θ, and the chain rule between θ and a row's inputs.


class Layout:
    def __init__(self, columns: tuple[str, ...], response: ResponseModel) -> None:
        self.response = response
        #: The design's columns that have coefficients: all, or all but the constant.
        self.used = slice(0 if response.intercept_shift is None else 1, None)
        columns = columns[self.used]
        coefficients = [prefix + column for prefix in response.predictors for column in columns]
        self.names = (*coefficients, *response.ancillary_names)
        check_distinct(self.names)
        width, count = len(columns), len(response.predictors)
        self.predictors = [slice(k * width, (k + 1) * width) for k in range(count)]
        self.own = slice(len(coefficients), None)
        #: The part of θ that each of a row's inputs depends on.
        self.parts: list[Any] = [*self.predictors, *range(len(coefficients), len(self.names))]

    def with_coefficients(self, X: DesignMatrix) -> DesignMatrix:
        return X.columns(self.used) if self.used.start else X

    def in_theta(self, rows: Floats, predictor: int = 0) -> Floats:
        """Rows with an entry for each design column, as linear functions of θ."""
        found = np.zeros((len(rows), len(self.names)))
        found[:, self.predictors[predictor]] = rows[:, self.used]
        return found

    def directions(self, of_columns: Floats) -> Floats:
        """The directions of θ that move no row's inputs, from those v with X·v = 0."""
        count, shift = len(self.predictors), self.response.intercept_shift
        found = np.zeros((len(self.names), count * of_columns.shape[1]))
        found[: self.own.start] = block_diag(*[of_columns[self.used]] * count)
        if shift is not None:
            found[self.own, : of_columns.shape[1]] = np.outer(shift, of_columns[0])
        return found

    def basis(self, of_columns: Basis) -> Basis:
        """θ's working coordinates, from those of the design's columns."""
        matrix, shift = of_columns.matrix, self.response.intercept_shift
        if matrix is None:
            return IDENTITY
        if len(self.parts) == 1 and shift is None:
            return of_columns
        blocks = [matrix[self.used, self.used]] * len(self.predictors)
        whole = block_diag(*blocks, np.eye(len(self.response.ancillary_names)))
        if shift is not None:
            # The working columns are centred, and the own parameters take up the means.
            whole[self.own, self.predictors[0]] = np.outer(shift, matrix[0, self.used])
        return Basis(whole, np.linalg.inv(whole))

    def inputs(self, X: DesignMatrix, point: Floats, offset: Floats | None = None) -> Inputs:
        """Each row's linear predictors, and the own parameters. `point` may be columns of them."""
        predictors = [X.matvec(point[part]) for part in self.predictors]
        if offset is not None:
            predictors = [eta + offset for eta in predictors]
        return [*predictors, *point[self.own]]

    def input_products(self, X: DesignMatrix, whitener: Floats, a: int, b: int) -> Floats:
        """In each row, the covariance of the inputs a ≥ b, if that of θ is axes·axesᵀ."""
        first, second, count = (
            whitener[self.parts[a]],
            whitener[self.parts[b]],
            len(self.predictors),
        )
        if a == b < count:
            return X.row_lengths(first) ** 2
        shared = second @ first.T
        if a < count:
            return X.quadratic((shared + shared.T) / 2)
        return X.matvec(shared) if b < count else np.full(len(X), shared)

    def add_slopes(
        self, total: Floats, X: DesignMatrix, slopes: Sequence[Floats], weights: Floats | None
    ) -> None:
        """Add Σ_i w_i·∇ℓ_i, from each row's slopes in its inputs."""
        for a, slope in enumerate(slopes):
            slope = slope if weights is None else slope * weights
            is_predictor = a < len(self.predictors)
            total[self.parts[a]] += X.rmatvec(slope) if is_predictor else slope.sum()

    @staticmethod
    def entries(triangle: Triangle) -> Iterator[tuple[int, int, Floats]]:
        for a, row in enumerate(triangle):
            yield from ((a, b, entry) for b, entry in enumerate(row) if entry is not None)

    def add_curvatures(
        self, total: Floats, X: DesignMatrix, curvatures: Triangle, weights: Floats | None
    ) -> None:
        """Add Σ_i w_i·J_iᵀ·C_i·J_i, where J_i is the Jacobian of row i's inputs in θ."""
        for a, b, curvature in self.entries(curvatures):
            curvature = curvature if weights is None else curvature * weights
            if a < len(self.predictors):
                part = X.gram(curvature)
            elif b < len(self.predictors):
                part = X.rmatvec(curvature)
            else:
                part = curvature.sum()
            total[self.parts[a], self.parts[b]] += part
            if a != b:
                total[self.parts[b], self.parts[a]] += part

    def row_gradients(self, cells: Floats, slopes: Sequence[Floats]) -> Floats:
        """The gradient in θ, a row each, of what has these slopes in the inputs."""
        count = len(self.predictors)
        return np.column_stack([*(cells * s[:, None] for s in slopes[:count]), *slopes[count:]])

    def input_formulas(
        self, cells: Floats, theta: Sequence[Any], offset: Floats | None, f: Maths
    ) -> list[Inputs]:
        """Each row's inputs as expressions."""
        offsets = [0.0] * len(cells) if offset is None else offset.tolist()
        predictors = []
        for k, part in enumerate(self.predictors):
            sums = [f.dot(x, theta[part]) + shift for x, shift in zip(cells, offsets, strict=True)]
            predictors.append(f.named(_numbered("linear_predictor", k), sums))
        return [[*etas, *theta[self.own]] for etas in zip(*predictors, strict=True)]

    def score_formulas(
        self, cells: Floats, slopes: Sequence[Sequence[Any]], weights: Floats, f: Maths
    ) -> list[Any]:
        """U(θ) as expressions, from each row's slopes in its inputs."""
        scores = []
        for a, terms in enumerate(zip(*slopes, strict=True)):
            shared = f.named(_numbered("row_score", a), terms)
            columns = cells.T if a < len(self.predictors) else [1.0]
            scores += [f.dot(column * weights, shared) for column in columns]
        return scores


def _numbered(name: str, k: int) -> str:
    return f"{name}_{k + 1}" if k else name


# Σ_i w_i·J_iᵀ·C_i·J_i, as a pass over the rows gives the curvatures C_i block by block.


class CurvatureSum:
    """A dense block is summed while it is in the cache.

    A compact X is summed once, at the end: each sum has a cost that does not shrink with the rows.
    """

    def __init__(self, layout: Layout, X: DesignMatrix) -> None:
        self.layout, self.X, self._done = layout, X, 0
        self._total = np.zeros((len(layout.names), len(layout.names)))
        self._waiting: list[list[Any]] = [[None] * (a + 1) for a in range(len(layout.parts))]

    def add(self, block: DesignMatrix, curvatures: Triangle, weights: Floats | None) -> None:
        """The blocks must come in the order of their rows."""
        if not self.X.is_compact:
            self.layout.add_curvatures(self._total, block, curvatures, weights)
            return
        rows = slice(self._done, self._done + len(block))
        for a, b, curvature in self.layout.entries(curvatures):
            if self._waiting[a][b] is None:
                self._waiting[a][b] = np.zeros(len(self.X))
            self._waiting[a][b][rows] = scale_rows(curvature, weights)
        self._done = rows.stop

    def total(self) -> Floats:
        if self.X.is_compact:
            self.layout.add_curvatures(self._total, self.X, self._waiting, None)
        return self._total


# Each row's share of a regression's score, as a matrix that is never written out whole.


class RowGradients(DesignMatrix):
    """Row i is the gradient in θ of what has the slope slopes[a][i] in that row's input a."""

    def __init__(self, layout: Layout, X: DesignMatrix, slopes: Sequence[Floats]) -> None:
        self.layout, self.X, self.slopes = layout, X, slopes
        self.shape, self.is_compact = (len(X), len(layout.names)), X.is_compact

    def matvec(self, values: Floats) -> Floats:
        total = np.zeros((len(self), *values.shape[1:]))
        for slope, move in zip(self.slopes, self.layout.inputs(self.X, values), strict=True):
            total += scale_rows(np.broadcast_to(move, total.shape), slope)
        return total

    def rmatvec(self, values: Floats) -> Floats:
        count = len(self.layout.predictors)
        parts = [self.X.rmatvec(scale_rows(values, s)) for s in self.slopes[:count]]
        return np.concatenate([*parts, *([s @ values] for s in self.slopes[count:])])

    def gram(self, weights: Floats | None = None) -> Floats:
        total = np.zeros((self.shape[1], self.shape[1]))
        products: Any = [[s * t for t in self.slopes[: a + 1]] for a, s in enumerate(self.slopes)]
        self.layout.add_curvatures(total, self.X, products, weights)
        return total

    def rows(self, chosen: Selection) -> "RowGradients":
        return RowGradients(self.layout, self.X.rows(chosen), [s[chosen] for s in self.slopes])

    def columns(self, chosen: Selection) -> DesignMatrix:
        return DenseMatrix(self.matvec(np.eye(self.shape[1])[:, chosen]))

    def dense(self) -> Floats:
        return self.layout.row_gradients(self.X.dense(), self.slopes)

    def _combined(self, shares: Any) -> Floats:
        count = len(self.layout.predictors)
        parts = [self.X._combined(shares.multiply(s).tocsr()) for s in self.slopes[:count]]
        return np.column_stack([*parts, *(shares @ s for s in self.slopes[count:])])
