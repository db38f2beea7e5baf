"""A first column of ones, for a model in which something else stands in for the intercept."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.data.design import Design, Predictors, Recipe, check_distinct
from pyome.data.matrix import DenseMatrix, DesignMatrix
from pyome.data.rows import Rows
from pyome.data.split_matrix import SplitMatrix


def with_constant(design: Design, name: str = "a constant") -> Design:
    """The design with ones as its first column, unless it has them. Messages call them `name`."""
    if (design.X.column(0) == 1).all():
        return design
    names = (name, *design.names)
    check_distinct(names)
    return replace(design, X=_ones_and(design.X), names=names, recipe=_OnesFirst(design.recipe))


def _ones_and(X: DesignMatrix) -> DesignMatrix:
    if not X.is_dense:
        return SplitMatrix(X, DenseMatrix(np.ones((len(X), 1))), np.arange(X.shape[1] + 1) == 0)
    cells = np.empty((len(X), X.shape[1] + 1), order="F")
    cells[:, 0] = 1
    for rows, block in X.dense_blocks():
        cells[rows, 1:] = block
    return DenseMatrix(cells)


@dataclass(frozen=True)
class _OnesFirst:
    recipe: Recipe

    def read(self, data: Any) -> Predictors:
        return _NewData(self.recipe.read(data))


class _NewData:
    def __init__(self, given: Predictors) -> None:
        self.given, self.rows, self.table = given, given.rows, given.table
        self.missing = given.missing

    def matrix(self, rows: Rows) -> DesignMatrix:
        return _ones_and(self.given.matrix(rows))

    def offset(self, rows: Rows) -> Floats | None:
        return self.given.offset(rows)
