"""Differences between pairs of a design's rows, which are never all written out."""

from dataclasses import dataclass, replace

import numpy as np

from pyome._arrays import Floats, Indices, Mask
from pyome.data.matrix import DesignMatrix, Selection, cross_product


@dataclass(eq=False)
class RowDifferences(DesignMatrix):
    """Row k is (x_a − x_b)ᵀ·axes, for a = first[k] and b = second[k].

    Cells are subtracted before they are multiplied, so that equal cells give exactly 0.
    """

    X: DesignMatrix
    first: Indices
    second: Indices
    #: None stands for the identity.
    axes: Floats | None = None

    def __post_init__(self) -> None:
        self.shape = (len(self.first), (self.X if self.axes is None else self.axes).shape[1])

    def dense(self) -> Floats:
        cells = self.X.rows(self.first).dense() - self.X.rows(self.second).dense()
        return cells if self.axes is None else cells @ self.axes

    def nonzero(self) -> Mask:
        found = (cells.any(axis=1) for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros(0, bool), *found])

    def times(self, values: Floats) -> Floats:
        found = (cells @ values for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros((0, *values.shape[1:])), *found])

    def transposed_times(self, values: Floats) -> Floats:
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
        axes = np.eye(self.shape[1]) if self.axes is None else self.axes
        return replace(self, axes=axes[:, chosen])
