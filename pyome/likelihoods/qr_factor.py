"""The R of √W·X = QR, with the accuracy of a QR factorization, without writing X out."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky

from pyome._arrays import Floats
from pyome.data.matrix import BLOCK_CELLS, DesignMatrix, blocks, scale_rows
from pyome.likelihoods.conditioning import upper_factor
from pyome.likelihoods.weak_columns import find_weak


def stacked_factor(parts: Iterable[Floats], width: int) -> Floats:
    """The R of the parts, one below the other."""
    triangle = np.zeros((0, width))
    for part in parts:
        triangle = upper_factor(np.vstack([triangle, part]))
    return triangle


def upper_root(X: DesignMatrix, weights: Floats | None = None) -> Floats:
    """R with RᵀR = XᵀWX for weights ≥ 0, and with the null space of the rows that have weight."""
    roots = None if weights is None else np.sqrt(weights)

    def weighted(cells: Floats, rows: slice) -> Floats:
        return cells if roots is None else scale_rows(cells, roots[rows])

    if not X.is_compact:
        parts = (weighted(cells, rows) for rows, cells in X.dense_blocks())
        return stacked_factor(parts, X.shape[1])

    # XᵀWX serves for the well-conditioned columns. Only the others need a QR, of their residuals.
    gram = X.gram(weights)
    norms = np.sqrt(np.maximum(gram.diagonal(), 0))
    used = np.flatnonzero(norms)
    if not (used.size and np.isfinite(norms).all()):
        return gram * 0
    is_weak = find_weak(gram[np.ix_(used, used)] / np.outer(norms[used], norms[used]))
    strong, weak = used[~is_weak], used[is_weak]
    factor = cholesky(gram[np.ix_(strong, strong)])
    root = np.zeros_like(gram)
    root[: len(strong), strong] = factor
    if weak.size:
        combinations = np.eye(len(gram))[:, weak]
        combinations[strong] = -cho_solve((factor, False), gram[np.ix_(strong, weak)])

        def residuals() -> Iterator[tuple[slice, DesignMatrix, Floats]]:
            for rows in blocks(len(X), max(BLOCK_CELLS // len(weak), 1)):
                part = X.rows(rows)
                yield rows, part, weighted(part.times(combinations), rows)

        left = np.zeros(combinations.shape)
        for rows, part, cells in residuals():
            left += part.transposed_times(weighted(cells, rows))
        combinations[strong] -= cho_solve((factor, False), left[strong])
        root[: len(strong), weak] = -factor @ combinations[strong]
        below = stacked_factor((cells for _, _, cells in residuals()), len(weak))
        root[len(strong) : len(strong) + len(below), weak] = below
    return root if len(strong) == len(gram) else upper_factor(root)


def groups_of_rows(totals: Any, width: int) -> Iterator[Any]:
    """A CSR array's rows in parts whose sums, `width` cells each, fit in memory."""
    return (totals[part] for part in blocks(totals.shape[0], max(BLOCK_CELLS // width, 1)))
