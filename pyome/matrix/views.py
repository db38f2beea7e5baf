"""A coded or sparse matrix with its rows scaled, or its columns combined, and still not dense."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyome._numerics import Floats, Indices, Mask
from pyome.matrix.base import DenseMatrix, DesignMatrix, Selection, cross_product, scale_rows
from pyome.matrix.rank import upper_root

# A coded or sparse matrix with its rows scaled, or its columns combined, and still not dense.


def scaled(X: DesignMatrix, factors: Floats) -> DesignMatrix:
    """diag(factors)·X."""
    return DenseMatrix(scale_rows(X.dense(), factors)) if X.is_dense else ScaledRows(X, factors)


def reparametrized(X: DesignMatrix, whitener: Floats) -> DesignMatrix:
    """X·axes."""
    return DenseMatrix(X.matvec(whitener)) if X.is_dense else Reparametrized(X, whitener)


class ScaledRows(DesignMatrix):
    def __init__(self, X: DesignMatrix, factors: Floats) -> None:
        self.X, self.factors, self.shape, self.is_compact = X, factors, X.shape, X.is_compact

    def matvec(self, values: Floats) -> Floats:
        return scale_rows(self.X.matvec(values), self.factors)

    def absolute_matvec(self, values: Floats) -> Floats:
        return self.X.absolute_matvec(values) * abs(self.factors)

    def rmatvec(self, values: Floats) -> Floats:
        return self.X.rmatvec(scale_rows(values, self.factors))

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


class Reparametrized(DesignMatrix):
    """The axes may undo an ill-conditioned XᵀWX, so no result goes by way of that matrix."""

    def __init__(self, X: DesignMatrix, whitener: Floats) -> None:
        self.X, self.whitener, self.shape = X, whitener, (len(X), whitener.shape[1])
        self.is_compact = X.is_compact

    def matvec(self, values: Floats) -> Floats:
        return self.X.matvec(self.whitener @ values)

    def rmatvec(self, values: Floats) -> Floats:
        return self.whitener.T @ self.X.rmatvec(values)

    def gram(self, weights: Floats | None = None) -> Floats:
        if weights is not None and (weights < 0).any():
            return self.gram(np.maximum(weights, 0)) - self.gram(np.maximum(-weights, 0))
        root = upper_root(self.X, weights) @ self.whitener
        return root.T @ root

    def row_lengths(self, whitener: Floats) -> Floats:
        return self.X.row_lengths(self.whitener @ whitener)

    def rows(self, chosen: Selection) -> "Reparametrized":
        return Reparametrized(self.X.rows(chosen), self.whitener)

    def columns(self, chosen: Selection) -> "Reparametrized":
        return Reparametrized(self.X, self.whitener[:, chosen])

    def blocks(self) -> Iterator[tuple[slice, DesignMatrix]]:
        return ((part, Reparametrized(X, self.whitener)) for part, X in self.X.blocks())

    def dense(self) -> Floats:
        return self.X.matvec(self.whitener)

    def _combined(self, shares: Any) -> Floats:
        if len(self) < 2 * shares.shape[0]:
            return shares @ self.dense()
        return self.X._combined(shares) @ self.whitener


# Differences between pairs of a design's rows, which are never all written out.


@dataclass(eq=False)
class RowDifferences(DesignMatrix):
    """Row k is (x_a − x_b)ᵀ·axes, for a = first[k] and b = second[k].

    Cells are subtracted before they are multiplied, so that equal cells give exactly 0.
    """

    X: DesignMatrix
    first: Indices
    second: Indices
    #: None stands for the identity.
    whitener: Floats | None = None

    def __post_init__(self) -> None:
        self.shape = (
            len(self.first),
            (self.X if self.whitener is None else self.whitener).shape[1],
        )

    def dense(self) -> Floats:
        cells = self.X.rows(self.first).dense() - self.X.rows(self.second).dense()
        return cells if self.whitener is None else cells @ self.whitener

    def nonzero(self) -> Mask:
        found = (cells.any(axis=1) for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros(0, bool), *found])

    def matvec(self, values: Floats) -> Floats:
        found = (cells @ values for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros((0, *values.shape[1:])), *found])

    def rmatvec(self, values: Floats) -> Floats:
        parts = (cells.T @ values[rows] for rows, cells in self.dense_blocks())
        return sum(parts, np.zeros((self.shape[1], *values.shape[1:])))

    def gram(self, weights: Floats | None = None) -> Floats:
        total = np.zeros((self.shape[1], self.shape[1]))
        for rows, cells in self.dense_blocks():
            total += cross_product(cells, None if weights is None else weights[rows])
        return total

    def rows(self, chosen: Selection) -> "RowDifferences":
        return replace(self, first=self.first[chosen], second=self.second[chosen])

    def columns(self, chosen: Selection) -> "RowDifferences":
        whitener = np.eye(self.shape[1]) if self.whitener is None else self.whitener
        return replace(self, whitener=whitener[:, chosen])


# The rows of the separation test where a row has several inputs. They are never written out.


class InputDifferences(DesignMatrix):
    """Row r is the gradient in θ of input plus[r] less input minus[r], in row source[r] of X.

    The inputs are `predictors` linear predictors, and then `own` parameters. Input −1 stands
    for the number 0.
    """

    def __init__(
        self,
        X: DesignMatrix,
        predictors: int,
        own: int,
        source: Indices,
        plus: Indices,
        minus: Indices,
    ) -> None:
        self.X, self.predictors, self.own = X, predictors, own
        self.source, self.plus, self.minus = source, plus, minus
        self.shape = (len(source), predictors * X.shape[1] + own)

    def _slopes(self, a: int) -> Floats:
        """Each row's slope in input a."""
        return 1.0 * (self.plus == a) - (self.minus == a)

    def matvec(self, values: Floats) -> Floats:
        width, columns = self.X.shape[1], values.shape[1:]
        # The last input stays 0, and is the one that −1 picks.
        inputs = np.zeros((self.predictors + self.own + 1, len(self.X), *columns))
        for a in range(self.predictors):
            inputs[a] = self.X.matvec(values[a * width : (a + 1) * width])
        inputs[self.predictors : -1] = values[self.predictors * width :, None]
        return inputs[self.plus, self.source] - inputs[self.minus, self.source]

    def rmatvec(self, values: Floats) -> Floats:
        if values.ndim > 1:
            return np.column_stack([self.rmatvec(column) for column in values.T])
        parts = [
            self.X.rmatvec(np.bincount(self.source, self._slopes(a) * values, len(self.X)))
            for a in range(self.predictors)
        ]
        own = [self._slopes(self.predictors + k) @ values for k in range(self.own)]
        return np.concatenate([*parts, own])

    def gram(self, weights: Floats | None = None) -> Floats:
        total = np.zeros((self.shape[1], self.shape[1]))
        for part, cells in self.dense_blocks():
            total += cross_product(cells, None if weights is None else weights[part])
        return total

    def rows(self, chosen: Selection) -> "InputDifferences":
        needed, source = np.unique(self.source[chosen], return_inverse=True)
        X, plus, minus = self.X.rows(needed), self.plus[chosen], self.minus[chosen]
        return InputDifferences(X, self.predictors, self.own, source, plus, minus)

    def columns(self, chosen: Selection) -> DesignMatrix:
        return DenseMatrix(self.matvec(np.eye(self.shape[1])[:, chosen]))

    def dense(self) -> Floats:
        cells = self.X.dense()[self.source]
        parts = [cells * self._slopes(a)[:, None] for a in range(self.predictors)]
        own = [self._slopes(self.predictors + k) for k in range(self.own)]
        return np.column_stack([*parts, *own])
