"""A design matrix in a SciPy sparse array, and one with dense columns among compact ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Mask
from pyome.matrix.base import DenseMatrix, DesignMatrix, Selection, blocks, scale_rows

#: A column with more than this fraction of its cells filled is faster, and hardly larger, if dense.
MOST_FILLED = 0.25
#: So is a whole matrix with fewer cells than this.
FEWEST_SPARSE_CELLS = 200_000
#: A block has at least this many rows, so that they cost more than adding up their XᵀWX.
SPARSE_BLOCK_ROWS = 2**16


def from_sparse(cells: Any) -> DesignMatrix:
    """Wrap a CSR array of floats, with each column in the storage that suits it."""
    count, size = cells.shape
    if count * size < FEWEST_SPARSE_CELLS:
        return DenseMatrix(cells.toarray())
    in_dense = np.bincount(cells.indices, minlength=size) > MOST_FILLED * count
    compact = SparseMatrix(cells[:, ~in_dense] if in_dense.any() else cells)
    return side_by_side(compact, cells[:, in_dense].toarray(), in_dense)


def side_by_side(compact: DesignMatrix, cells: Floats, in_dense: Mask) -> DesignMatrix:
    """Return the matrix with `cells` in the columns `in_dense`, and `compact` in the others."""
    if in_dense.all():
        return DenseMatrix(cells)
    return SplitMatrix(compact, DenseMatrix(cells), in_dense) if in_dense.any() else compact


class SparseMatrix(DesignMatrix):
    """A CSR array with no cell stored twice. It is never in_dense to."""

    is_compact = True

    def __init__(self, cells: Any) -> None:
        self.cells, self.shape = cells, cells.shape

    def matvec(self, values: Floats) -> Floats:
        return self.cells @ values

    def absolute_matvec(self, values: Floats) -> Floats:
        return abs(self.cells) @ values

    def rmatvec(self, values: Floats) -> Floats:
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
        size = max(SPARSE_BLOCK_ROWS, self.shape[1] ** 2)
        return ((part, self.rows(part)) for part in blocks(len(self), size))

    def sparse(self) -> Any:
        return self.cells

    def dense(self) -> Floats:
        return self.cells.toarray()

    def _combined(self, coefficients: Any) -> Floats:
        return (coefficients @ self.cells).toarray()

    def two_valued(self) -> Floats:
        cells = self.cells.tocsc()
        low, high = cells.min(axis=0).toarray(), cells.max(axis=0).toarray()
        counts = np.diff(cells.indptr)
        columns = np.repeat(np.arange(self.shape[1]), counts)
        third = (counts < len(self)) & (low < 0) & (high > 0)
        third[columns[(cells.data != low[columns]) & (cells.data != high[columns])]] = True
        return np.where(third, np.nan, high - low)


class SplitMatrix(DesignMatrix):
    """A few dense columns, which `in_dense` marks, among coded or sparse ones."""

    is_compact = True

    def __init__(self, compact: DesignMatrix, numbers: DenseMatrix, in_dense: Mask) -> None:
        self.compact, self.numbers, self.in_dense = compact, numbers, in_dense
        self.shape = (len(numbers), len(in_dense))

    def _interleaved(self, of_compact: Floats, of_numbers: Floats) -> Floats:
        """Merge two arrays that have a row for each column of the two parts, in the order of X."""
        whole = np.empty((len(self.in_dense), *of_numbers.shape[1:]))
        whole[~self.in_dense], whole[self.in_dense] = of_compact, of_numbers
        return whole

    def matvec(self, values: Floats) -> Floats:
        total = self.compact.matvec(values[~self.in_dense])
        total += np.dot(self.numbers.cells, values[self.in_dense])
        return total

    def absolute_matvec(self, values: Floats) -> Floats:
        total = self.compact.absolute_matvec(values[~self.in_dense])
        return total + self.numbers.absolute_matvec(values[self.in_dense])

    def rmatvec(self, values: Floats) -> Floats:
        return self._interleaved(self.compact.rmatvec(values), self.numbers.rmatvec(values))

    def gram(self, weights: Floats | None = None) -> Floats:
        across = self.rmatvec(scale_rows(self.numbers.cells, weights))
        within = across[self.in_dense]
        across[self.in_dense] = (within + within.T) / 2
        gram = np.empty((len(self.in_dense), len(self.in_dense)))
        gram[np.ix_(~self.in_dense, ~self.in_dense)] = self.compact.gram(weights)
        gram[:, self.in_dense], gram[self.in_dense] = across, across.T
        return gram

    def quadratic(self, matrix: Floats) -> Floats:
        total = self.compact.quadratic(matrix[np.ix_(~self.in_dense, ~self.in_dense)])
        across = matrix[self.in_dense] * np.where(self.in_dense, 1.0, 2.0)
        for column, row in zip(self.numbers.cells.T, across, strict=True):
            total += column * self.matvec(row)
        return total

    def rows(self, chosen: Selection) -> "SplitMatrix":
        return SplitMatrix(self.compact.rows(chosen), self.numbers.rows(chosen), self.in_dense)

    def columns(self, chosen: Selection) -> DesignMatrix:
        in_dense, places = self.in_dense[chosen], self._places()[chosen]
        cells = self.numbers.cells[:, places[in_dense]]
        return side_by_side(self.compact.columns(places[~in_dense]), cells, in_dense)

    def _places(self) -> Any:
        """Return each column's position within its own part."""
        return np.where(self.in_dense, self.in_dense.cumsum(), (~self.in_dense).cumsum()) - 1

    def column(self, j: int) -> Floats:
        return (self.numbers if self.in_dense[j] else self.compact).column(int(self._places()[j]))

    def blocks(self) -> Iterator[tuple[slice, DesignMatrix]]:
        for part, compact in self.compact.blocks():
            yield part, SplitMatrix(compact, self.numbers.rows(part), self.in_dense)

    def dense(self) -> Floats:
        whole = np.empty(self.shape)
        whole[:, ~self.in_dense], whole[:, self.in_dense] = self.compact.dense(), self.numbers.cells
        return whole

    def sparse(self) -> Any:
        both = [self.compact.sparse(), sparse.csr_array(self.numbers.cells)]
        order = self._places() + self.in_dense * self.compact.shape[1]
        return sparse.hstack(both, format="csr")[:, order]

    def _combined(self, coefficients: Any) -> Floats:
        parts = (part._combined(coefficients).T for part in (self.compact, self.numbers))
        return self._interleaved(*parts).T

    def two_valued(self) -> Floats:
        return self._interleaved(self.compact.two_valued(), self.numbers.two_valued())
