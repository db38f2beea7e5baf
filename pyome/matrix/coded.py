"""The columns of factors, stored as each row's level.

X = S·T. S has an indicator column for each level, and T holds the contrasts. Only the codes and T
are stored, so a product with S is a lookup and a product with Sᵀ is a sum by code.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations, combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Indices
from pyome.matrix.base import DesignMatrix, Selection, blocks, scale_rows
from pyome.matrix.sparse import SparseMatrix

#: The few numbers for each of this many rows fit the processor's cache.
CODED_BLOCK_ROWS = 2**15
#: With more than this fraction of its cells filled, a matrix multiplies faster as an array.
MOST_SPARSE_FRACTION = 0.1
#: Up to this many parts, each pair's codes take little more memory than the parts' own.
MOST_PARTS_WITH_PAIRS = 6


def _totals(places: Any, weights: Floats | None, count: int) -> Floats:
    """Compute `np.bincount`. For many rows, SciPy's sum of duplicate entries is twice as fast."""
    if weights is None or len(places) <= CODED_BLOCK_ROWS:
        return np.bincount(places, weights, count)
    ends = np.array([0, len(places)], places.dtype)
    return sparse.csr_array((weights, places, ends), (1, count)).toarray()[0]


class Codes(NamedTuple):
    """Some columns of S. Of these `size` columns, row i has values[i], or 1, in column codes[i]."""

    codes: Indices
    size: int
    values: Floats | None = None

    def rows(self, chosen: Selection) -> "Codes":
        """Return the codes of the chosen rows."""
        values = None if self.values is None else np.ascontiguousarray(self.values[chosen])
        return Codes(np.ascontiguousarray(self.codes[chosen]), self.size, values)

    def weighted(self, weights: Floats | None) -> Floats | None:
        """Return the weights times the values. None stands for ones, here and in the result."""
        return self.values if weights is None else scale_rows(weights, self.values)

    def totals(self, weights: Floats | None) -> Floats:
        """Return Sᵀ·weights for these columns, which is a sum for each code."""
        return _totals(self.codes, self.weighted(weights), self.size)

    def pairs(self, other: "Codes") -> Indices:
        """Return each row's cell in the flattened two-way table of these codes and the other's."""
        places = self.codes * other.size
        places += other.codes
        return places


class Coding(NamedTuple):
    """The rows of T that belong to one part, cut down to the columns that they fill."""

    columns: Indices
    #: Transposed, with a column for each code. An array, or a CSR array.
    table: Any


class Contrasts:
    """T as a CSR array, with a row for each code of each part in turn."""

    def __init__(self, matrix: Any, counts: Sequence[int]) -> None:
        ends = np.cumsum([0, *counts]).tolist()
        self.matrix, self.spans = matrix, list(map(slice, ends, ends[1:]))

    @cached_property
    def transposed(self) -> Any:
        """Tᵀ, as a CSR array."""
        return self.matrix.T.tocsr()

    @cached_property
    def codings(self) -> list[Coding]:
        """The block of T that belongs to each part."""
        found = []
        for span in self.spans:
            table = self.transposed[:, span]
            columns = np.flatnonzero(np.diff(table.indptr))
            table = table[columns]
            crowded = table.nnz > MOST_SPARSE_FRACTION * np.prod(table.shape)
            found.append(Coding(columns, table.toarray() if crowded else table))
        return found


class CodedMatrix(DesignMatrix):
    """The matrix S·T, where S is made of `parts`. No two parts contribute to the same column."""

    is_compact = True

    def __init__(self, parts: Sequence[Codes], contrasts: Contrasts, count: int) -> None:
        self.parts, self.contrasts, self.T = parts, contrasts, contrasts.matrix
        self.shape = (count, self.T.shape[1])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_pairs"}

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], Any] | None:
        """The `Codes.pairs` of every two parts, which each XᵀWX needs. None if there are many."""
        if len(self.parts) > MOST_PARTS_WITH_PAIRS:
            return None
        pairs = combinations(enumerate(self.parts), 2)
        return {(a, b): one.pairs(other).astype(np.int32) for (a, one), (b, other) in pairs}

    def _each(self) -> Iterator[tuple[Codes, slice]]:
        return zip(self.parts, self.contrasts.spans, strict=True)

    def _indicators(self) -> Any:
        """S, as a CSR array."""
        count, width = len(self), len(self.parts)
        places, cells = np.empty((count, width), np.int32), np.ones((count, width))
        for k, (part, span) in enumerate(self._each()):
            places[:, k] = part.codes + span.start
            if part.values is not None:
                cells[:, k] = part.values
        stored = cells.ravel(), places.ravel(), np.arange(count + 1) * width
        return sparse.csr_array(stored, (count, self.T.shape[0]))

    def _looked_up(self, by_code: Floats, absolute: bool = False) -> Floats:
        """Return S·by_code, or |S|·by_code if `absolute` is True."""
        total = np.zeros(len(self))
        for rows, (part, span) in product(blocks(len(self), CODED_BLOCK_ROWS), self._each()):
            found = by_code[span].take(part.codes[rows])
            if part.values is not None:
                found *= abs(part.values[rows]) if absolute else part.values[rows]
            total[rows] += found
        return total

    def matvec(self, values: Floats) -> Floats:
        by_code = self.T @ values
        return self._looked_up(by_code) if values.ndim == 1 else self._indicators() @ by_code

    def absolute_matvec(self, values: Floats) -> Floats:
        return self._looked_up(abs(self.T) @ values, absolute=True)

    def rmatvec(self, values: Floats) -> Floats:
        if values.ndim == 1:
            totals = np.concatenate([np.zeros(0), *(part.totals(values) for part in self.parts)])
            return self.contrasts.transposed @ totals
        if 0 < values.shape[1] < 4:
            return np.column_stack([self.rmatvec(column) for column in values.T])
        return self.contrasts.transposed @ (self._indicators().T @ values)

    def gram(self, weights: Floats | None = None) -> Floats:
        """Tᵀ·(SᵀWS)·T. A block of SᵀWS is the table of the weights by two factors."""
        parts, codings = self.parts, self.contrasts.codings
        gram, margins = np.zeros((self.shape[1], self.shape[1])), {}
        for a, b in combinations(range(len(parts)), 2):
            one, other, down, across = parts[a], parts[b], codings[a], codings[b]
            places = one.pairs(other) if self._pairs is None else self._pairs[a, b]
            table = _totals(places, other.weighted(one.weighted(weights)), one.size * other.size)
            table = table.reshape(one.size, other.size)
            if one.values is other.values is None and not (a in margins and b in margins):
                margins[a], margins[b] = table.sum(axis=1), table.sum(axis=0)
            block = across.table @ (down.table @ table).T
            gram[np.ix_(across.columns, down.columns)] = block
            gram[np.ix_(down.columns, across.columns)] = block.T
        for a, (part, (columns, table)) in enumerate(zip(parts, codings, strict=True)):
            totals = margins[a] if a in margins else part.totals(part.weighted(weights))
            block = sparse.coo_array((table * totals) @ table.T)
            gram[columns[block.row], columns[block.col]] = block.data
        return gram

    def quadratic(self, matrix: Floats) -> Floats:
        total = np.zeros(len(self))
        each = list(zip(self.parts, self.contrasts.codings, strict=True))
        for (one, down), (other, across) in combinations_with_replacement(each, 2):
            table = down.table.T @ (across.table.T @ matrix[np.ix_(across.columns, down.columns)]).T
            if one is other:
                found = table.diagonal().take(one.codes)
            else:
                found = (2 * table).take(one.pairs(other))
            total += scale_rows(scale_rows(found, one.values), other.values)
        return total

    def rows(self, chosen: Selection) -> "CodedMatrix":
        if isinstance(chosen, slice) and chosen == slice(None):
            return self
        if not isinstance(chosen, slice) and chosen.dtype == bool:
            chosen = np.flatnonzero(chosen)
        count = len(range(len(self))[chosen] if isinstance(chosen, slice) else chosen)
        return CodedMatrix([part.rows(chosen) for part in self.parts], self.contrasts, count)

    def columns(self, chosen: Selection) -> "CodedMatrix":
        T = self.T[:, chosen]
        used = [(part, s) for part, s in self._each() if T.indptr[s.start] < T.indptr[s.stop]]
        codes = np.concatenate([np.arange(0), *(np.arange(s.start, s.stop) for _, s in used)])
        parts = [part for part, _ in used]
        return CodedMatrix(parts, Contrasts(T[codes], [part.size for part in parts]), len(self))

    def column(self, j: int) -> Floats:
        return self.columns(slice(j, j + 1)).matvec(np.ones(1))

    def blocks(self) -> Iterator[tuple[slice, DesignMatrix]]:
        return ((part, self.rows(part)) for part in blocks(len(self), CODED_BLOCK_ROWS))

    def sparse(self) -> Any:
        return self._indicators() @ self.T

    def dense(self) -> Floats:
        return self.sparse().toarray()

    def _combined(self, coefficients: Any) -> Floats:
        return ((coefficients @ self._indicators()) @ self.T).toarray()

    def two_valued(self) -> Floats:
        ranges = np.full(self.shape[1], np.nan)
        for part, (columns, table) in zip(self.parts, self.contrasts.codings, strict=True):
            if part.values is None and len(self):
                cells = table[:, part.totals(None) > 0]
                ranges[columns] = SparseMatrix(sparse.csr_array(cells.T)).two_valued()
        return ranges
