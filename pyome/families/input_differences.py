"""The rows of the separation test where a row has several inputs. They are never written out."""

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.data.matrix import DenseMatrix, DesignMatrix, Selection, cross_product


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

    def times(self, values: Floats) -> Floats:
        width, columns = self.X.shape[1], values.shape[1:]
        # The last input stays 0, and is the one that −1 picks.
        inputs = np.zeros((self.predictors + self.own + 1, len(self.X), *columns))
        for a in range(self.predictors):
            inputs[a] = self.X.times(values[a * width : (a + 1) * width])
        inputs[self.predictors : -1] = values[self.predictors * width :, None]
        return inputs[self.plus, self.source] - inputs[self.minus, self.source]

    def transposed_times(self, values: Floats) -> Floats:
        if values.ndim > 1:
            return np.column_stack([self.transposed_times(column) for column in values.T])
        parts = [
            self.X.transposed_times(np.bincount(self.source, self._slopes(a) * values, len(self.X)))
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
        return DenseMatrix(self.times(np.eye(self.shape[1])[:, chosen]))

    def dense(self) -> Floats:
        cells = self.X.dense()[self.source]
        parts = [cells * self._slopes(a)[:, None] for a in range(self.predictors)]
        own = [self._slopes(self.predictors + k) for k in range(self.own)]
        return np.column_stack([*parts, *own])
