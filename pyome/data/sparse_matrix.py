"""A design matrix that is stored as a SciPy sparse array."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.data.matrix import DenseMatrix, DesignMatrix, Selection, blocks
from pyome.data.split_matrix import side_by_side

#: A column with more than this share of its cells filled is faster, and hardly larger, written out.
FILLED = 0.25
#: So is a whole matrix with fewer cells than this.
FEW_CELLS = 200_000
#: A block has at least this many rows, so that they cost more than adding up their XᵀWX.
LONG_BLOCK = 2**16


def from_sparse(cells: Any) -> DesignMatrix:
    """A CSR array of floats, with each column in the storage that suits it."""
    count, size = cells.shape
    if count * size < FEW_CELLS:
        return DenseMatrix(cells.toarray())
    written = np.bincount(cells.indices, minlength=size) > FILLED * count
    compact = SparseMatrix(cells[:, ~written] if written.any() else cells)
    return side_by_side(compact, cells[:, written].toarray(), written)


class SparseMatrix(DesignMatrix):
    """A CSR array with no cell stored twice. It is never written to."""

    is_compact = True

    def __init__(self, cells: Any) -> None:
        self.cells, self.shape = cells, cells.shape

    def times(self, values: Floats) -> Floats:
        return self.cells @ values

    def absolute_times(self, values: Floats) -> Floats:
        return abs(self.cells) @ values

    def transposed_times(self, values: Floats) -> Floats:
        return self.cells.T @ values

    def gram(self, weights: Floats | None = None) -> Floats:
        cells = weighted = self.cells
        if weights is not None:
            data = cells.data * np.repeat(weights, np.diff(cells.indptr))
            weighted = type(cells)((data, cells.indices, cells.indptr), cells.shape)
        product = (cells.T.tocsr() @ weighted).toarray()
        return (product + product.T) / 2

    def quadratic(self, matrix: Floats) -> Floats:
        """Step k pairs each stored cell with the one k places later in its row."""
        data, columns, counts = self.cells.data, self.cells.indices, np.diff(self.cells.indptr)
        rows = np.repeat(np.arange(len(self)), counts)
        first, total = np.arange(len(data)), np.zeros(len(self))
        for k in range(counts.max(initial=0)):
            first = first[first + k < self.cells.indptr[rows[first] + 1]]
            terms = data[first] * data[first + k] * matrix[columns[first], columns[first + k]]
            total += (2 if k else 1) * np.bincount(rows[first], terms, len(self))
        return total

    def rows(self, chosen: Selection) -> "SparseMatrix":
        whole = isinstance(chosen, slice) and range(len(self))[chosen] == range(len(self))
        return self if whole else SparseMatrix(self.cells[chosen])

    def columns(self, chosen: Selection) -> "SparseMatrix":
        return SparseMatrix(self.cells[:, chosen])

    def blocks(self) -> Iterator[tuple[slice, DesignMatrix]]:
        size = max(LONG_BLOCK, self.shape[1] ** 2)
        return ((part, self.rows(part)) for part in blocks(len(self), size))

    def sparse(self) -> Any:
        return self.cells

    def dense(self) -> Floats:
        return self.cells.toarray()

    def _combined(self, shares: Any) -> Floats:
        return (shares @ self.cells).toarray()

    def two_valued(self) -> Floats:
        cells = self.cells.tocsc()
        low, high = cells.min(axis=0).toarray(), cells.max(axis=0).toarray()
        counts = np.diff(cells.indptr)
        columns = np.repeat(np.arange(self.shape[1]), counts)
        third = (counts < len(self)) & (low < 0) & (high > 0)
        third[columns[(cells.data != low[columns]) & (cells.data != high[columns])]] = True
        return np.where(third, np.nan, high - low)
