"""Matrices that are computed from a design matrix X on demand, and never stored whole.

They let the code for X·v, Xᵀ·v and XᵀWX serve for D·X, X·T and the differences that the test for
separation needs, while a coded or sparse X stays compact.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyome._numerics import Floats, Indices, Mask
from pyome.matrix.base import DenseMatrix, DesignMatrix, Selection, scale_rows
from pyome.matrix.rank import upper_root


def scaled(X: DesignMatrix, factors: Floats) -> DesignMatrix:
    """Return diag(factors)·X."""
    return DenseMatrix(scale_rows(X.dense(), factors)) if X.is_dense else ScaledRows(X, factors)


def reparametrized(X: DesignMatrix, transform: Floats) -> DesignMatrix:
    """Return X·transform."""
    return DenseMatrix(X.matvec(transform)) if X.is_dense else Reparametrized(X, transform)


class ScaledRows(DesignMatrix):
    """The matrix diag(factors)·X."""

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

    def _combined(self, coefficients: Any) -> Floats:
        return self.X._combined(coefficients.multiply(self.factors).tocsr())


class Reparametrized(DesignMatrix):
    """The matrix X·T, where T is `transform`.

    T may be there to correct an ill-conditioned XᵀWX, so no method goes by way of that matrix.
    """

    def __init__(self, X: DesignMatrix, transform: Floats) -> None:
        self.X, self.transform, self.shape = X, transform, (len(X), transform.shape[1])
        self.is_compact = X.is_compact

    def matvec(self, values: Floats) -> Floats:
        return self.X.matvec(self.transform @ values)

    def rmatvec(self, values: Floats) -> Floats:
        return self.transform.T @ self.X.rmatvec(values)

    def gram(self, weights: Floats | None = None) -> Floats:
        if weights is not None and (weights < 0).any():
            return self.gram(np.maximum(weights, 0)) - self.gram(np.maximum(-weights, 0))
        root = upper_root(self.X, weights) @ self.transform
        return root.T @ root

    def row_lengths(self, transform: Floats) -> Floats:
        return self.X.row_lengths(self.transform @ transform)

    def rows(self, chosen: Selection) -> "Reparametrized":
        return Reparametrized(self.X.rows(chosen), self.transform)

    def columns(self, chosen: Selection) -> "Reparametrized":
        return Reparametrized(self.X, self.transform[:, chosen])

    def blocks(self) -> Iterator[tuple[slice, DesignMatrix]]:
        return ((part, Reparametrized(X, self.transform)) for part, X in self.X.blocks())

    def dense(self) -> Floats:
        return self.X.matvec(self.transform)

    def _combined(self, coefficients: Any) -> Floats:
        if len(self) < 2 * coefficients.shape[0]:
            return coefficients @ self.dense()
        return self.X._combined(coefficients) @ self.transform


@dataclass(eq=False)
class RowDifferences(DesignMatrix):
    """Row k is (x_a − x_b)ᵀ·transform, for the rows a = first[k] and b = second[k] of X.

    Cells are subtracted before they are multiplied, so that equal cells give exactly 0.
    """

    X: DesignMatrix
    first: Indices
    second: Indices
    #: None stands for the identity.
    transform: Floats | None = None

    def __post_init__(self) -> None:
        width = (self.X if self.transform is None else self.transform).shape[1]
        self.shape = (len(self.first), width)

    def dense(self) -> Floats:
        cells = self.X.rows(self.first).dense() - self.X.rows(self.second).dense()
        return cells if self.transform is None else cells @ self.transform

    def nonzero(self) -> Mask:
        """Mark the rows that are not all 0."""
        found = (cells.any(axis=1) for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros(0, bool), *found])

    def rows(self, chosen: Selection) -> "RowDifferences":
        return replace(self, first=self.first[chosen], second=self.second[chosen])

    def columns(self, chosen: Selection) -> "RowDifferences":
        transform = np.eye(self.shape[1]) if self.transform is None else self.transform
        return replace(self, transform=transform[:, chosen])


@dataclass(eq=False)
class InputDifferences(DesignMatrix):
    """The matrix that tests an ordinal or multinomial model for separation.

    An observation's log-likelihood there has several inputs: first the linear predictors, and then
    the ancillary parameters, such as the cuts. Row r is the gradient in θ of input plus[r] minus
    input minus[r], for the observation source[r]. The input −1 stands for the number 0.
    """

    X: DesignMatrix
    predictors: int
    ancillary: int
    source: Indices
    plus: Indices
    minus: Indices

    def __post_init__(self) -> None:
        self.shape = (len(self.source), self.predictors * self.X.shape[1] + self.ancillary)

    def _slopes(self, a: int) -> Floats:
        """Return each row's derivative with respect to input a, which is 1, 0 or −1."""
        return 1.0 * (self.plus == a) - (self.minus == a)

    def matvec(self, values: Floats) -> Floats:
        width, columns = self.X.shape[1], values.shape[1:]
        # The last input stays 0, and is the one that −1 picks.
        inputs = np.zeros((self.predictors + self.ancillary + 1, len(self.X), *columns))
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
        ancillary = [self._slopes(self.predictors + k) @ values for k in range(self.ancillary)]
        return np.concatenate([*parts, ancillary])

    def rows(self, chosen: Selection) -> "InputDifferences":
        needed, source = np.unique(self.source[chosen], return_inverse=True)
        X, plus, minus = self.X.rows(needed), self.plus[chosen], self.minus[chosen]
        return InputDifferences(X, self.predictors, self.ancillary, source, plus, minus)

    def dense(self) -> Floats:
        cells = self.X.dense()[self.source]
        parts = [cells * self._slopes(a)[:, None] for a in range(self.predictors)]
        ancillary = [self._slopes(self.predictors + k) for k in range(self.ancillary)]
        return np.column_stack([*parts, *ancillary])
