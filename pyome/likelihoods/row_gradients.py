"""Each row's share of a regression's score, as a matrix that is never written out whole."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.data.matrix import DenseMatrix, DesignMatrix, Selection, scale_rows
from pyome.likelihoods.layout import Layout


class RowGradients(DesignMatrix):
    """Row i is the gradient in θ of what has the slope slopes[a][i] in that row's input a."""

    def __init__(self, layout: Layout, X: DesignMatrix, slopes: Sequence[Floats]) -> None:
        self.layout, self.X, self.slopes = layout, X, slopes
        self.shape, self.is_compact = (len(X), len(layout.names)), X.is_compact

    def times(self, values: Floats) -> Floats:
        total = np.zeros((len(self), *values.shape[1:]))
        for slope, move in zip(self.slopes, self.layout.inputs(self.X, values), strict=True):
            total += scale_rows(np.broadcast_to(move, total.shape), slope)
        return total

    def transposed_times(self, values: Floats) -> Floats:
        count = len(self.layout.predictors)
        parts = [self.X.transposed_times(scale_rows(values, s)) for s in self.slopes[:count]]
        return np.concatenate([*parts, *([s @ values] for s in self.slopes[count:])])

    def gram(self, weights: Floats | None = None) -> Floats:
        total = np.zeros((self.shape[1], self.shape[1]))
        products: Any = [[s * t for t in self.slopes[: a + 1]] for a, s in enumerate(self.slopes)]
        self.layout.add_curvatures(total, self.X, products, weights)
        return total

    def rows(self, chosen: Selection) -> "RowGradients":
        return RowGradients(self.layout, self.X.rows(chosen), [s[chosen] for s in self.slopes])

    def columns(self, chosen: Selection) -> DesignMatrix:
        return DenseMatrix(self.times(np.eye(self.shape[1])[:, chosen]))

    def dense(self) -> Floats:
        return self.layout.row_gradients(self.X.dense(), self.slopes)

    def _combined(self, shares: Any) -> Floats:
        count = len(self.layout.predictors)
        parts = [self.X._combined(shares.multiply(s).tocsr()) for s in self.slopes[:count]]
        return np.column_stack([*parts, *(shares @ s for s in self.slopes[count:])])
