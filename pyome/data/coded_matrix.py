"""The columns of factors, stored as each row's level.

X = S·T. S has an indicator column for each level, and T holds the contrasts. Only the codes and T
are stored, so a product with S is a lookup and a product with Sᵀ is a `bincount`.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyome._arrays import Floats, Indices
from pyome.data.matrix import DesignMatrix, Selection, blocks, scale_rows

#: A block has at least this many rows, so that they cost more than the tables that they fill.
LONG_BLOCK = 2**16
#: With more than this share of its cells filled, a matrix multiplies faster as an array.
CROWDED = 0.1


class Codes(NamedTuple):
    """Some columns of S. Row i has values[i], or else 1, in the column codes[i] of `count`."""

    codes: Indices
    count: int
    values: Floats | None = None

    def rows(self, chosen: Selection) -> "Codes":
        values = None if self.values is None else np.ascontiguousarray(self.values[chosen])
        return Codes(np.ascontiguousarray(self.codes[chosen]), self.count, values)

    def weighted(self, weights: Floats | None) -> Floats | None:
        return self.values if weights is None else scale_rows(weights, self.values)

    def totals(self, weights: Floats | None) -> Floats:
        return np.bincount(self.codes, self.weighted(weights), self.count)

    def pairs(self, other: "Codes") -> Indices:
        """Each row's place in the flattened table of these codes by the other's."""
        places = self.codes * other.count
        places += other.codes
        return places


class CodedMatrix(DesignMatrix):
    """`contrasts` is T as a CSR array, with a row for each code of each part in turn."""

    is_compact = True

    def __init__(self, parts: Sequence[Codes], contrasts: Any, count: int) -> None:
        self.parts, self.contrasts, self.shape = parts, contrasts, (count, contrasts.shape[1])
        ends = np.cumsum([0, *(part.count for part in parts)]).tolist()
        self._spans = list(map(slice, ends, ends[1:]))

    def _each(self) -> Iterator[tuple[Codes, slice]]:
        return zip(self.parts, self._spans, strict=True)

    def _indicators(self) -> Any:
        """S, as a CSR array."""
        count, width = len(self), len(self.parts)
        places, cells = np.empty((count, width), np.int32), np.ones((count, width))
        for k, (part, span) in enumerate(self._each()):
            places[:, k] = part.codes + span.start
            if part.values is not None:
                cells[:, k] = part.values
        stored = cells.ravel(), places.ravel(), np.arange(count + 1) * width
        return sparse.csr_array(stored, (count, self.contrasts.shape[0]))

    def _looked_up(self, by_code: Floats, absolute: bool = False) -> Floats:
        total = np.zeros(len(self))
        for part, span in self._each():
            found = scale_rows(by_code[span].take(part.codes), part.values)
            total += abs(found) if absolute else found
        return total

    def times(self, values: Floats) -> Floats:
        by_code = self.contrasts @ values
        return self._looked_up(by_code) if values.ndim == 1 else self._indicators() @ by_code

    def absolute_times(self, values: Floats) -> Floats:
        return self._looked_up(abs(self.contrasts) @ values, absolute=True)

    def transposed_times(self, values: Floats) -> Floats:
        if values.ndim == 1:
            totals = np.concatenate([np.zeros(0), *(part.totals(values) for part in self.parts)])
            return self.contrasts.T @ totals
        if 0 < values.shape[1] < 4:
            return np.column_stack([self.transposed_times(column) for column in values.T])
        return self.contrasts.T @ (self._indicators().T @ values)

    def _multiplier(self) -> Any:
        T = self.contrasts
        return T.toarray() if T.nnz > CROWDED * np.prod(T.shape) else T

    def gram(self, weights: Floats | None = None) -> Floats:
        """Tᵀ·(SᵀWS)·T. A block of SᵀWS is the table of the weights by two factors."""
        size = self.contrasts.shape[0]
        tables = np.zeros((size, size))
        for part, span in self._each():
            np.fill_diagonal(tables[span, span], part.totals(part.weighted(weights)) / 2)
        for (one, down), (other, across) in combinations(self._each(), 2):
            shares = other.weighted(one.weighted(weights))
            table = np.bincount(one.pairs(other), shares, one.count * other.count)
            tables[down, across] = table.reshape(one.count, other.count)
        T = self._multiplier()
        half = T.T @ (T.T @ tables).T
        return half + half.T

    def quadratic(self, matrix: Floats) -> Floats:
        T = self._multiplier()
        tables, total = T @ (T @ matrix).T, np.zeros(len(self))
        for (one, down), (other, across) in combinations(self._each(), 2):
            found = tables[down, across].take(one.pairs(other))
            total += scale_rows(scale_rows(found, one.values), other.values)
        total *= 2
        for part, span in self._each():
            found = tables.diagonal()[span].take(part.codes)
            total += scale_rows(found, part.weighted(part.values))
        return total

    def rows(self, chosen: Selection) -> "CodedMatrix":
        if not isinstance(chosen, slice) and chosen.dtype == bool:
            chosen = np.flatnonzero(chosen)
        count = len(range(len(self))[chosen] if isinstance(chosen, slice) else chosen)
        return CodedMatrix([part.rows(chosen) for part in self.parts], self.contrasts, count)

    def columns(self, chosen: Selection) -> "CodedMatrix":
        T = self.contrasts[:, chosen]
        used = [(part, s) for part, s in self._each() if T.indptr[s.start] < T.indptr[s.stop]]
        codes = np.concatenate([np.arange(0), *(np.arange(s.start, s.stop) for _, s in used)])
        return CodedMatrix([part for part, _ in used], T[codes], len(self))

    def column(self, j: int) -> Floats:
        return self.columns(slice(j, j + 1)).times(np.ones(1))

    def blocks(self) -> Iterator[tuple[slice, DesignMatrix]]:
        size = max(LONG_BLOCK, self.contrasts.shape[0] ** 2)
        return ((part, self.rows(part)) for part in blocks(len(self), size))

    def sparse(self) -> Any:
        return self._indicators() @ self.contrasts

    def dense(self) -> Floats:
        return self.sparse().toarray()

    def _combined(self, shares: Any) -> Floats:
        return ((shares @ self._indicators()) @ self.contrasts).toarray()

    def two_valued(self) -> Floats:
        # Each column draws on one part, unless it is a product with a number.
        ranges = np.full(self.shape[1], np.nan)
        for part, span in self._each():
            if part.values is None:
                table = self.contrasts[span][part.totals(None) > 0]
                own = np.unique(table.indices)
                cells = table[:, own].toarray()
                low, high = cells.min(axis=0), cells.max(axis=0)
                two = ((cells == low) | (cells == high)).all(axis=0)
                ranges[own[two]] = (high - low)[two]
        return ranges
