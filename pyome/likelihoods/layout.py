"""Where a regression's coefficients lie in θ, and the chain rule from an observation to θ.

θ holds the coefficients β_1 … β_K of each linear predictor in turn, and then the ancillary
parameters. An observation's *inputs* are its linear predictors, and then those same parameters.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pyome._numerics import Floats
from pyome.data.design import check_distinct
from pyome.families.backend import Maths
from pyome.families.base import Inputs, ResponseModel, Triangle
from pyome.matrix.base import DesignMatrix, Selection, scale_rows
from pyome.matrix.basis import IDENTITY, Basis


class Layout:
    """The names and positions of the parameters, for a design's columns and a response model."""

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
        #: The positions in θ of the ancillary parameters, which are the response model's own.
        self.own = slice(len(coefficients), None)
        #: The part of θ that each of an observation's inputs depends on.
        self.parts: list[Any] = [*self.predictors, *range(len(coefficients), len(self.names))]

    def extend(self, names: tuple[str, ...]) -> None:
        """Put parameters at the end of θ that are no observation's input, as a mixed model has."""
        self.own = slice(self.own.start, len(self.names))
        self.names += names

    def with_coefficients(self, X: DesignMatrix) -> DesignMatrix:
        """X without the constant column, if that has no coefficient."""
        return X.columns(self.used) if self.used.start else X

    def in_theta(self, rows: Floats, predictor: int = 0) -> Floats:
        """Rows with an entry for each design column, as linear functions of θ."""
        found = np.zeros((len(rows), len(self.names)))
        found[:, self.predictors[predictor]] = rows[:, self.used]
        return found

    def directions(self, of_columns: Floats) -> Floats:
        """The directions of θ that leave ℓ unchanged, from those v with X·v = 0."""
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
            # The working columns are centred, and the ancillary parameters absorb the means.
            whole[self.own, self.predictors[0]] = np.outer(shift, matrix[0, self.used])
        return Basis(whole, np.linalg.inv(whole))

    def inputs(self, X: DesignMatrix, point: Floats, offset: Floats | None = None) -> Inputs:
        """The inputs of X's observations. `point` may be a matrix with a point in each column."""
        predictors = [X.matvec(point[part]) for part in self.predictors]
        if offset is not None:
            predictors = [eta + offset for eta in predictors]
        return [*predictors, *point[self.own]]

    def input_products(self, X: DesignMatrix, whitener: Floats, a: int, b: int) -> Floats:
        """For each observation, the covariance of the inputs a ≥ b if that of θ is TTᵀ."""
        first, second = whitener[self.parts[a]], whitener[self.parts[b]]
        count = len(self.predictors)
        if a == b < count:
            return X.squared_row_lengths(first)
        shared = second @ first.T
        if a < count:
            return X.quadratic((shared + shared.T) / 2)
        return X.matvec(shared) if b < count else np.full(len(X), shared)

    def add_slopes(
        self, total: Floats, X: DesignMatrix, slopes: Sequence[Floats], weights: Floats | None
    ) -> None:
        """Add Σ_i w_i·∇ℓ_i to `total`, from each observation's derivatives in its inputs."""
        for a, slope in enumerate(slopes):
            slope = slope if weights is None else slope * weights
            is_predictor = a < len(self.predictors)
            total[self.parts[a]] += X.rmatvec(slope) if is_predictor else slope.sum()

    @staticmethod
    def entries(triangle: Triangle) -> Iterator[tuple[int, int, Floats]]:
        """The position and the values of each entry that is not 0."""
        for a, row in enumerate(triangle):
            yield from ((a, b, entry) for b, entry in enumerate(row) if entry is not None)

    def add_curvatures(
        self, total: Floats, X: DesignMatrix, curvatures: Triangle, weights: Floats | None
    ) -> None:
        """Add Σ_i w_i·J_iᵀ·C_i·J_i, where J_i is the Jacobian of observation i's inputs."""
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
        """By observation, the gradient in θ of a term with these derivatives in the inputs."""
        count = len(self.predictors)
        return np.column_stack([*(cells * s[:, None] for s in slopes[:count]), *slopes[count:]])

    def input_formulas(
        self, cells: Floats, theta: Sequence[Any], offset: Floats | None, f: Maths
    ) -> list[Inputs]:
        """Each observation's inputs as expressions."""
        offsets = [0.0] * len(cells) if offset is None else offset.tolist()
        predictors = []
        for k, part in enumerate(self.predictors):
            sums = [f.dot(x, theta[part]) + shift for x, shift in zip(cells, offsets, strict=True)]
            predictors.append(f.named(_numbered("linear_predictor", k), sums))
        return [[*etas, *theta[self.own]] for etas in zip(*predictors, strict=True)]

    def score_formulas(
        self, cells: Floats, slopes: Sequence[Sequence[Any]], weights: Floats, f: Maths
    ) -> list[Any]:
        """U(θ) as expressions, from each observation's derivatives in its inputs."""
        scores = []
        for a, terms in enumerate(zip(*slopes, strict=True)):
            shared = f.named(_numbered("row_score", a), terms)
            columns = cells.T if a < len(self.predictors) else [1.0]
            scores += [f.dot(column * weights, shared) for column in columns]
        return scores


def _numbered(name: str, k: int) -> str:
    return f"{name}_{k + 1}" if k else name


class RowGradients(DesignMatrix):
    """The matrix of `Layout.row_gradients`, such as of the scores, without writing it out."""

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

    def dense(self) -> Floats:
        return self.layout.row_gradients(self.X.dense(), self.slopes)

    def _combined(self, shares: Any) -> Floats:
        count = len(self.layout.predictors)
        parts = [self.X._combined(shares.multiply(s).tocsr()) for s in self.slopes[:count]]
        return np.column_stack([*parts, *(shares @ s for s in self.slopes[count:])])
