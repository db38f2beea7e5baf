"""Xᵀ·diag(c)·(H∘H)·diag(a)·X for a coded or sparse X, where H = W^½·X·V·Xᵀ·W^½.

It is the costly part of the Jacobian of an adjusted score. With the weights W taken into c and a,
its cell j, k is Σ_il c_i·x_ij·(x_iᵀ·V·x_l)²·a_l·x_lk.
"""

import numpy as np
from scipy import sparse

from pyome._arrays import Floats
from pyome.data.matrix import BLOCK_CELLS, DesignMatrix, blocks

#: A pair of rows costs about as much as this many products in a multiplication of matrices.
PAIR_COST = 150
#: And a column's sum of third moments, about this many.
COLUMN_COST = 2e7


def through_squared_hat(X: DesignMatrix, V: Floats, left: Floats, right: Floats) -> Floats:
    """By whichever of two orders of work is cheaper. `left` is c·w, and `right` is a·w."""
    count, size = X.shape
    if PAIR_COST * count**2 < size**4 + COLUMN_COST * size:
        return _by_pairs_of_rows(X, V, left, right)
    return _by_third_moments(X, V, left, right)


def _by_pairs_of_rows(X: DesignMatrix, V: Floats, left: Floats, right: Floats) -> Floats:
    total = np.zeros_like(V)
    for rows in blocks(len(X), max(4 * BLOCK_CELLS // len(X), 16)):
        part = X.rows(rows)
        squares = X.times(part.times(V).T)
        np.square(squares, out=squares)
        squares *= right[:, None]
        total += part.transposed_times(left[rows, None] * X.transposed_times(squares).T)
    return total


def _by_third_moments(X: DesignMatrix, V: Floats, left: Floats, right: Floats) -> Floats:
    """Cell j, k is tr(C_j·V·A_k·V), with C_j = Σ_i c_i·x_ij·x_i·x_iᵀ, and A_k likewise.

    Few rows have any one level, so these matrices are sparse.
    """
    sides = [left] if np.array_equal(left, right) else [left, right]
    moments: list[list[sparse.csr_array]] = [[] for _ in sides]
    for j in range(len(V)):
        column = X.column(j)
        rows = np.flatnonzero(column)
        part = X.rows(rows)
        for found, side in zip(moments, sides, strict=True):
            found.append(sparse.csr_array(part.gram(side[rows] * column[rows])))
    stacked = sparse.vstack([moment.reshape((1, -1)) for moment in moments[0]], format="csr")
    total = np.empty_like(V)
    for k, moment in enumerate(moments[-1]):
        used = np.flatnonzero(np.diff(moment.indptr))
        total[:, k] = stacked @ (V[used].T @ (moment[used] @ V)).ravel()
    return total
