"""The interface of a design matrix X, and its dense form.

A fit needs only a few operations of X: chiefly X·v, Xᵀ·v and XᵀWX. `DesignMatrix` offers them
whether X is an array, the codes of factors (`coded.py`), a sparse array (`sparse.py`) or a function
of another matrix (`views.py`). Long matrices are processed in blocks of rows, so that no temporary
array is as large as X.
"""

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
MOST_NARROW_COLUMNS = 22

#: A block that is made dense has at most about this many cells.
BLOCK_CELLS = 2**20
#: A sum of products below this fraction of its terms' size has lost too many digits.
LEAST_RELATIVE_SUM = 1e-4

Selection = slice | Indices | Mask


def blocks(rows: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    """Split the range of `rows` into consecutive slices of at most `size`."""
    return (slice(first, first + size) for first in range(0, rows, size))


def scale_rows(values: Floats, factors: Floats | None) -> Floats:
    """Multiply each row of a vector or a matrix by its factor. None stands for factors of 1."""
    return values if factors is None else (values.T * factors).T


def cross_product(matrix: Floats, weights: Floats | None) -> Floats:
    """Return XᵀWX for an array X, by a symmetric update where that is valid and faster."""
    if weights is not None and matrix.shape[1] <= MOST_NARROW_COLUMNS:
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
    """A matrix X with a row for each observation.

    A subclass must define `shape`, `rows` and `dense`. The other methods by default make one block
    of rows dense at a time, and a subclass overrides those that its storage can do faster.
    """

    shape: tuple[int, int]
    #: Whether every cell is stored, so that `dense` takes no more memory.
    is_dense = False
    #: Whether a row has few cells that are not 0, so that XᵀWX costs far less than a QR.
    is_compact = False

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def rows(self, chosen: Selection) -> "DesignMatrix":
        """Return the matrix of the chosen rows."""

    @abstractmethod
    def dense(self) -> Floats:
        """Return all cells as an array. Call it on a few rows or a few columns."""

    def matvec(self, values: Floats) -> Floats:
        """Return X·v, for a vector or a matrix v."""
        parts = (cells @ values for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros((0, *values.shape[1:])), *parts])

    def rmatvec(self, values: Floats) -> Floats:
        """Return Xᵀ·v, for a vector or a matrix v."""
        parts = (cells.T @ values[rows] for rows, cells in self.dense_blocks())
        return sum(parts, np.zeros((self.shape[1], *values.shape[1:])))

    def gram(self, weights: Floats | None = None) -> Floats:
        """Return XᵀWX, where W is the diagonal matrix of the weights."""
        total = np.zeros((self.shape[1], self.shape[1]))
        for rows, cells in self.dense_blocks():
            total += cross_product(cells, None if weights is None else weights[rows])
        return total

    def columns(self, chosen: Selection) -> "DesignMatrix":
        """Return the matrix of the chosen columns."""
        return DenseMatrix(self.matvec(np.eye(self.shape[1])[:, chosen]))

    def column(self, j: int) -> Floats:
        """Return column j as a vector."""
        return np.ascontiguousarray(self.columns(slice(j, j + 1)).dense()[:, 0])

    def blocks(self) -> Iterator[tuple[slice, "DesignMatrix"]]:
        """Yield the rows in parts of the size that this storage multiplies fastest."""
        return ((part, self.rows(part)) for part in blocks(len(self)))

    def dense_blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield the rows in parts that are small enough to be arrays."""
        return ((part, self.rows(part).dense()) for part in self._short_blocks(self.shape[1]))

    def _short_blocks(self, width: int) -> Iterator[slice]:
        """Split the rows so that an array of one part, with `width` columns, is small."""
        return blocks(len(self), min(BLOCK_ROWS, max(BLOCK_CELLS // max(width, 1), 1)))

    def sparse(self) -> Any:
        """Return the matrix as a SciPy CSR array."""
        parts = [sparse.csr_array(cells) for _, cells in self.dense_blocks()]
        return sparse.vstack([sparse.csr_array((0, self.shape[1])), *parts], format="csr")

    def combined_rows(self, coefficients: Any) -> Floats:
        """Return C·X for a SciPy CSR array C with few rows, such as one that sums over clusters."""
        used = coefficients.indices
        entries = (coefficients.data, np.arange(len(used)), coefficients.indptr)
        renumbered = sparse.csr_array(entries, (coefficients.shape[0], len(used)))
        return self.rows(used)._combined(renumbered)

    def _combined(self, coefficients: Any) -> Floats:
        """Return C·X, where C has an entry for every row of X."""
        total = np.zeros((coefficients.shape[0], self.shape[1]))
        for part, cells in self.dense_blocks():
            total += coefficients[:, part] @ cells
        return total

    def quadratic(self, matrix: Floats) -> Floats:
        """Return xᵀ·matrix·x for each row x, where the matrix is symmetric."""
        parts = (np.einsum("ij,ij->i", cells @ matrix, cells) for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros(0), *parts])

    def absolute_matvec(self, values: Floats) -> Floats:
        """Return |X|·v or a little more, for v ≥ 0. This bounds the terms that X·v adds up."""
        parts = (abs(cells) @ values for _, cells in self.dense_blocks())
        return np.concatenate([np.zeros(0), *parts])

    def row_lengths(self, transform: Floats) -> Floats:
        """Return ‖xᵀ·T‖ for each row x, where T is `transform`.

        For a compact matrix, xᵀ·TTᵀ·x is much faster. Only the rows in which it suffers from
        cancellation are then multiplied by T.
        """
        if not self.is_compact or transform.shape[1] < 8:
            return self._multiplied_lengths(transform)
        squares = self.quadratic(transform @ transform.T)
        sizes = self.absolute_matvec(np.linalg.norm(transform, axis=1))
        inexact = squares < LEAST_RELATIVE_SUM * sizes**2
        lengths = np.sqrt(np.maximum(squares, 0))
        lengths[inexact] = self.rows(inexact)._multiplied_lengths(transform)
        return lengths

    def squared_row_lengths(self, transform: Floats) -> Floats:
        """Return the squares of `row_lengths`, such as the leverages."""
        return self.row_lengths(transform) ** 2

    def _multiplied_lengths(self, transform: Floats) -> Floats:
        parts = (
            self.rows(part).matvec(transform) for part in self._short_blocks(transform.shape[1])
        )
        return np.concatenate([np.zeros(0), *(np.linalg.norm(part, axis=1) for part in parts)])

    def two_valued(self) -> Floats:
        """Return the range of each column that is known to have at most two values, or else NaN."""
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
        is_one_block = len(self) <= BLOCK_ROWS
        return cross_product(self.cells, weights) if is_one_block else super().gram(weights)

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

    def squared_row_lengths(self, transform: Floats) -> Floats:
        parts = (transform.T @ self.cells[part].T for part in blocks(len(self), BLOCK_ROWS // 2))
        return np.concatenate([np.zeros(0), *(np.einsum("ji,ji->i", p, p) for p in parts)])

    def _combined(self, coefficients: Any) -> Floats:
        return coefficients @ self.cells
