"""A design matrix, behind the few operations that a fit needs of it, however it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from pyome._arrays import Floats, Indices, Mask

#: This many dense rows fit the processor's cache.
BLOCK_ROWS = 4096

Selection = slice | Indices | Mask


def blocks(rows: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, rows, size))


def cross_product(matrix: Floats, weights: Floats | None) -> Floats:
    """XᵀWX, by a symmetric update where no weight is negative."""
    if weights is None:
        return matrix.T @ matrix
    if weights.min() < 0:
        return (matrix.T * weights) @ matrix
    scaled = matrix * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


class DesignMatrix(ABC):
    """X, with a row for each observation. Only `dense` writes it out."""

    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def times(self, values: Floats) -> Floats:
        """X·v, for a vector or a matrix v."""

    @abstractmethod
    def transposed_times(self, values: Floats) -> Floats:
        """Xᵀ·v, for a vector or a matrix v."""

    @abstractmethod
    def gram(self, weights: Floats | None = None) -> Floats:
        """XᵀWX, for the diagonal W of `weights`."""

    @abstractmethod
    def rows(self, chosen: Selection) -> "DesignMatrix": ...

    @abstractmethod
    def columns(self, chosen: Selection) -> "DesignMatrix": ...

    @abstractmethod
    def dense(self) -> Floats:
        """All cells. Call it on a few rows or columns."""

    def column(self, j: int) -> Floats:
        return np.ascontiguousarray(self.columns(slice(j, j + 1)).dense()[:, 0])

    def blocks(self) -> Iterator[tuple[slice, "DesignMatrix"]]:
        """The rows in parts of the size that this storage multiplies fastest."""
        return ((part, self.rows(part)) for part in blocks(len(self)))

    def dense_blocks(self) -> Iterator[tuple[slice, Floats]]:
        return ((part, self.rows(part).dense()) for part in blocks(len(self)))

    def row_lengths(self, axes: Floats) -> Floats:
        """‖x_iᵀ·axes‖ for each row."""
        parts = (np.linalg.norm(self.rows(part).times(axes), axis=1) for part in blocks(len(self)))
        return np.concatenate([np.zeros(0), *parts])


class DenseMatrix(DesignMatrix):
    """An array, which may be the user's own and is never written to."""

    def __init__(self, cells: Floats) -> None:
        self.cells, self.shape = cells, (cells.shape[0], cells.shape[1])

    def times(self, values: Floats) -> Floats:
        return self.cells @ values

    def transposed_times(self, values: Floats) -> Floats:
        return (values.T @ self.cells).T

    def gram(self, weights: Floats | None = None) -> Floats:
        if len(self) <= BLOCK_ROWS:
            return cross_product(self.cells, weights)
        total = np.zeros((self.shape[1], self.shape[1]))
        for part, cells in self.dense_blocks():
            total += cross_product(cells, None if weights is None else weights[part])
        return total

    def rows(self, chosen: Selection) -> "DenseMatrix":
        cells = self.cells[chosen]
        # A view of every k-th row is slow to multiply.
        strided = isinstance(chosen, slice) and chosen.step is not None
        return DenseMatrix(cells.copy() if strided else cells)

    def columns(self, chosen: Selection) -> "DenseMatrix":
        return DenseMatrix(self.cells[:, chosen])

    def dense(self) -> Floats:
        return self.cells
