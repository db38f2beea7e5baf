"""A design matrix, behind the few operations that a fit needs of it, however it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Indices, Mask
from pyome._threads import threads_for

#: This many dense rows fit the processor's cache.
BLOCK_ROWS = 4096
#: Up to this many columns, BLAS has a general product that is faster than its symmetric one.
NARROW = 22

#: A block that is written out has at most about this many cells.
BLOCK_CELLS = 2**20
#: A sum of products below this share of its terms' size has lost too many digits to cancelling.
CANCELLED = 1e-4

Selection = slice | Indices | Mask


def blocks(rows: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, rows, size))


def scale_rows(values: Floats, factors: Floats | None) -> Floats:
    """A vector or a matrix, with each row multiplied by its factor."""
    return values if factors is None else (values.T * factors).T


def cross_product(matrix: Floats, weights: Floats | None) -> Floats:
    """XᵀWX, by a symmetric update where X is not narrow and no weight is negative."""
    if weights is not None and matrix.shape[1] <= NARROW:
        total = np.zeros((matrix.shape[1], matrix.shape[1]))
        for part in blocks(len(matrix), BLOCK_ROWS // 2):
            total += (matrix[part] * weights[part, None]).T @ matrix[part]
        return (total + total.T) / 2
    with threads_for(len(matrix) * matrix.shape[1] ** 2):
        if weights is None:
            return matrix.T @ matrix
        if weights.min() < 0:
            return (matrix.T * weights) @ matrix
        scaled = matrix * np.sqrt(weights)[:, None]
        return scaled.T @ scaled


class DesignMatrix(ABC):
    """X, with a row for each observation. Only `dense` writes it out."""

    shape: tuple[int, int]
    #: Whether every cell is stored, so that `dense` takes no more memory.
    is_dense = False
    #: Whether a row has few cells that are not 0, so that XᵀWX costs far less than a QR.
    is_compact = False

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def matvec(self, values: Floats) -> Floats:
        """X·v, for a vector or a matrix v."""

    @abstractmethod
    def rmatvec(self, values: Floats) -> Floats:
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
        return ((part, self.rows(part).dense()) for part in self._short_blocks(self.shape[1]))

    def _short_blocks(self, width: int) -> Iterator[slice]:
        """Rows that can be written out with this many columns."""
        return blocks(len(self), min(BLOCK_ROWS, max(BLOCK_CELLS // max(width, 1), 1)))

    def sparse(self) -> Any:
        """The cells that are not 0, as a SciPy CSR array."""
        parts = [sparse.csr_array(cells) for _, cells in self.dense_blocks()]
        return sparse.vstack([sparse.csr_array((0, self.shape[1])), *parts], format="csr")

    def combined_rows(self, shares: Any) -> Floats:
        """shares·X, for a SciPy CSR array with few rows, such as one that sums clusters."""
        count = len(shares.indices)
        own = (shares.data, np.arange(count), shares.indptr)
        return self.rows(shares.indices)._combined(sparse.csr_array(own, (shares.shape[0], count)))

    def _combined(self, shares: Any) -> Floats:
        """shares·X, where the shares draw on all rows."""
        total = np.zeros((shares.shape[0], self.shape[1]))
        for part, cells in self.dense_blocks():
            total += shares[:, part] @ cells
        return total

    def quadratic(self, matrix: Floats) -> Floats:
        """x_iᵀ·matrix·x_i for each row, where the matrix is symmetric."""
        parts = (np.einsum("ij,ij->i", cells @ matrix, cells) for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros(0), *parts])

    def absolute_matvec(self, values: Floats) -> Floats:
        """|X|·v or a little more, for v ≥ 0: the size of the terms that X·v adds up."""
        parts = (abs(cells) @ values for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros(0), *parts])

    def row_lengths(self, whitener: Floats) -> Floats:
        """‖x_iᵀ·axes‖ for each row."""
        if not self.is_compact or whitener.shape[1] < 8:
            return self._multiplied_lengths(whitener)
        squares = self.quadratic(whitener @ whitener.T)
        doubtful = squares < CANCELLED * self.absolute_matvec(np.linalg.norm(whitener, axis=1)) ** 2
        lengths = np.sqrt(np.maximum(squares, 0))
        lengths[doubtful] = self.rows(doubtful)._multiplied_lengths(whitener)
        return lengths

    def squared_row_lengths(self, whitener: Floats) -> Floats:
        return self.row_lengths(whitener) ** 2

    def _multiplied_lengths(self, whitener: Floats) -> Floats:
        parts = (self.rows(part).matvec(whitener) for part in self._short_blocks(whitener.shape[1]))
        return np.concatenate([np.zeros(0), *(np.linalg.norm(part, axis=1) for part in parts)])

    def two_valued(self) -> Floats:
        """The range of each column that the storage shows to have at most two values, or NaN."""
        return np.full(self.shape[1], np.nan)


class DenseMatrix(DesignMatrix):
    """An array, which may be the user's own and is never written to."""

    is_dense = True

    def __init__(self, cells: Floats) -> None:
        self.cells, self.shape = cells, (cells.shape[0], cells.shape[1])

    def matvec(self, values: Floats) -> Floats:
        return self.cells @ values

    def rmatvec(self, values: Floats) -> Floats:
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

    def dense_blocks(self) -> Iterator[tuple[slice, Floats]]:
        return ((part, self.cells[part]) for part in blocks(len(self)))

    def squared_row_lengths(self, whitener: Floats) -> Floats:
        parts = (whitener.T @ self.cells[part].T for part in blocks(len(self), BLOCK_ROWS // 2))
        return np.concatenate([np.zeros(0), *(np.einsum("ji,ji->i", p, p) for p in parts)])

    def _combined(self, shares: Any) -> Floats:
        return shares @ self.cells
