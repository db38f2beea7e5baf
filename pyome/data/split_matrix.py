"""A design matrix with a few dense columns among coded or sparse ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pyome._arrays import Floats, Mask
from pyome.data.matrix import DenseMatrix, DesignMatrix, Selection, scale_rows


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

    def times(self, values: Floats) -> Floats:
        total = self.compact.times(values[~self.written])
        total += np.dot(self.numbers.cells, values[self.written])
        return total

    def absolute_times(self, values: Floats) -> Floats:
        total = self.compact.absolute_times(values[~self.written])
        return total + self.numbers.absolute_times(values[self.written])

    def transposed_times(self, values: Floats) -> Floats:
        return self._interleaved(
            self.compact.transposed_times(values), self.numbers.transposed_times(values)
        )

    def gram(self, weights: Floats | None = None) -> Floats:
        across = self.transposed_times(scale_rows(self.numbers.cells, weights))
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
            total += column * self.times(shares)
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
