"""A design matrix that is stored as a SciPy sparse array."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Mask
from pyome.matrix.base import DenseMatrix, DesignMatrix, Selection, blocks, scale_rows

# A design matrix with a few dense columns among coded or sparse ones.


def side_by_side(compact: DesignMatrix, cells: Floats, written: Mask) -> DesignMatrix:
    """The matrix that has `cells` in the `written` columns, and `compact` in the others."""
    if written.all():
        return DenseMatrix(cells)
    return SplitMatrix(compact, DenseMatrix(cells), written) if written.any() else compact


class SplitMatrix(DesignMatrix):
    is_compact = True

    def __init__(self, compact: DesignMatrix, numbers: DenseMatrix, written: Mask) -> None:
        self.compact, self.numbers, self.written = compact, numbers, written
        self.shape = (len(numbers), len(written))

    def _interleaved(self, of_compact: Floats, of_numbers: Floats) -> Floats:
        """One array from two, which have a row for each column of the two parts."""
        whole = np.empty((len(self.written), *of_numbers.shape[1:]))
        whole[~self.written], whole[self.written] = of_compact, of_numbers
        return whole

    def matvec(self, values: Floats) -> Floats:
        total = self.compact.matvec(values[~self.written])
        total += np.dot(self.numbers.cells, values[self.written])
        return total

    def absolute_matvec(self, values: Floats) -> Floats:
        total = self.compact.absolute_matvec(values[~self.written])
        return total + self.numbers.absolute_matvec(values[self.written])

    def rmatvec(self, values: Floats) -> Floats:
        return self._interleaved(self.compact.rmatvec(values), self.numbers.rmatvec(values))

    def gram(self, weights: Floats | None = None) -> Floats:
        across = self.rmatvec(scale_rows(self.numbers.cells, weights))
        within = across[self.written]
        across[self.written] = (within + within.T) / 2
        gram = np.empty((len(self.written), len(self.written)))
        gram[np.ix_(~self.written, ~self.written)] = self.compact.gram(weights)
        gram[:, self.written], gram[self.written] = across, across.T
        return gram

    def quadratic(self, matrix: Floats) -> Floats:
        total = self.compact.quadratic(matrix[np.ix_(~self.written, ~self.written)])
        across = matrix[self.written] * np.where(self.written, 1.0, 2.0)
        for column, shares in zip(self.numbers.cells.T, across, strict=True):
            total += column * self.matvec(shares)
        return total

    def rows(self, chosen: Selection) -> "SplitMatrix":
        return SplitMatrix(self.compact.rows(chosen), self.numbers.rows(chosen), self.written)

    def columns(self, chosen: Selection) -> DesignMatrix:
        written, places = self.written[chosen], self._places()[chosen]
        cells = self.numbers.cells[:, places[written]]
        return side_by_side(self.compact.columns(places[~written]), cells, written)

    def _places(self) -> Any:
        """Each column's position within its own part."""
        return np.where(self.written, self.written.cumsum(), (~self.written).cumsum()) - 1

    def column(self, j: int) -> Floats:
        return (self.numbers if self.written[j] else self.compact).column(int(self._places()[j]))

    def blocks(self) -> Iterator[tuple[slice, DesignMatrix]]:
        for part, compact in self.compact.blocks():
            yield part, SplitMatrix(compact, self.numbers.rows(part), self.written)

    def dense(self) -> Floats:
        whole = np.empty(self.shape)
        whole[:, ~self.written], whole[:, self.written] = self.compact.dense(), self.numbers.cells
        return whole

    def sparse(self) -> Any:
        both = [self.compact.sparse(), sparse.csr_array(self.numbers.cells)]
        order = self._places() + self.written * self.compact.shape[1]
        return sparse.hstack(both, format="csr")[:, order]

    def _combined(self, shares: Any) -> Floats:
        parts = (part._combined(shares).T for part in (self.compact, self.numbers))
        return self._interleaved(*parts).T

    def two_valued(self) -> Floats:
        return self._interleaved(self.compact.two_valued(), self.numbers.two_valued())


# A design matrix that is stored as a SciPy sparse array.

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
