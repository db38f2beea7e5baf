"""A coded or sparse matrix with its rows scaled, or its columns combined, and still not dense."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.data.matrix import DenseMatrix, DesignMatrix, Selection, scale_rows
from pyome.likelihoods.qr_factor import upper_root


def scaled(X: DesignMatrix, factors: Floats) -> DesignMatrix:
    """diag(factors)·X."""
    return DenseMatrix(scale_rows(X.dense(), factors)) if X.is_dense else ScaledRows(X, factors)


def turned(X: DesignMatrix, axes: Floats) -> DesignMatrix:
    """X·axes."""
    return DenseMatrix(X.times(axes)) if X.is_dense else TurnedColumns(X, axes)


class ScaledRows(DesignMatrix):
    def __init__(self, X: DesignMatrix, factors: Floats) -> None:
        self.X, self.factors, self.shape, self.is_compact = X, factors, X.shape, X.is_compact

    def times(self, values: Floats) -> Floats:
        return scale_rows(self.X.times(values), self.factors)

    def absolute_times(self, values: Floats) -> Floats:
        return self.X.absolute_times(values) * abs(self.factors)

    def transposed_times(self, values: Floats) -> Floats:
        return self.X.transposed_times(scale_rows(values, self.factors))

    def gram(self, weights: Floats | None = None) -> Floats:
        return self.X.gram(scale_rows(self.factors**2, weights))

    def quadratic(self, matrix: Floats) -> Floats:
        return self.X.quadratic(matrix) * self.factors**2

    def rows(self, chosen: Selection) -> "ScaledRows":
        return ScaledRows(self.X.rows(chosen), self.factors[chosen])

    def columns(self, chosen: Selection) -> "ScaledRows":
        return ScaledRows(self.X.columns(chosen), self.factors)

    def dense(self) -> Floats:
        return scale_rows(self.X.dense(), self.factors)

    def _combined(self, shares: Any) -> Floats:
        return self.X._combined(shares.multiply(self.factors).tocsr())


class TurnedColumns(DesignMatrix):
    """The axes may undo an ill-conditioned XᵀWX, so no result goes by way of that matrix."""

    def __init__(self, X: DesignMatrix, axes: Floats) -> None:
        self.X, self.axes, self.shape = X, axes, (len(X), axes.shape[1])
        self.is_compact = X.is_compact

    def times(self, values: Floats) -> Floats:
        return self.X.times(self.axes @ values)

    def transposed_times(self, values: Floats) -> Floats:
        return self.axes.T @ self.X.transposed_times(values)

    def gram(self, weights: Floats | None = None) -> Floats:
        if weights is not None and (weights < 0).any():
            return self.gram(np.maximum(weights, 0)) - self.gram(np.maximum(-weights, 0))
        root = upper_root(self.X, weights) @ self.axes
        return root.T @ root

    def row_lengths(self, axes: Floats) -> Floats:
        return self.X.row_lengths(self.axes @ axes)

    def rows(self, chosen: Selection) -> "TurnedColumns":
        return TurnedColumns(self.X.rows(chosen), self.axes)

    def columns(self, chosen: Selection) -> "TurnedColumns":
        return TurnedColumns(self.X, self.axes[:, chosen])

    def blocks(self) -> Iterator[tuple[slice, DesignMatrix]]:
        return ((part, TurnedColumns(X, self.axes)) for part, X in self.X.blocks())

    def dense(self) -> Floats:
        return self.X.times(self.axes)

    def _combined(self, shares: Any) -> Floats:
        if len(self) < 2 * shares.shape[0]:
            return shares @ self.dense()
        return self.X._combined(shares) @ self.axes
