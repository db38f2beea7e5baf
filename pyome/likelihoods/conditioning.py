"""The columns of a design: their spread, their rank, and a basis in which they are well posed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pyome._arrays import Floats
from pyome.errors import DataError
from pyome.likelihoods.basis import IDENTITY, Basis

BLOCK_ROWS = 4096
#: Past this condition number of the scaled XᵀX, its rounding errors would show in standard errors.
WELL_CONDITIONED = 1e6
#: A column is dependent if less than this share of it lies outside the earlier ones, as in R's glm.
RANK_TOLERANCE = 1e-11


def blocks(rows: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    """Slices of rows that fit the processor's cache."""
    return (slice(first, first + size) for first in range(0, rows, size))


def cross_product(matrix: Floats, weights: Floats | None) -> Floats:
    """XᵀWX, by a symmetric update where no weight is negative."""
    if weights is None:
        return matrix.T @ matrix
    if weights.min() < 0:
        return (matrix.T * weights) @ matrix
    scaled = matrix * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def upper_factor(matrix: Floats) -> Floats:
    """The R of matrix = QR."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@dataclass(frozen=True, eq=False)
class Columns:
    """X in working coordinates, with weighted statistics of the user's columns."""

    working: Floats
    basis: Basis
    mean: Floats
    #: The standard deviation, or the range of a column with two values. 0 for a constant.
    spread: Floats
    #: The θ for which Xθ = 1, or None if the columns cannot make a constant.
    constant: Floats | None


def examine_columns(X: Floats, weights: Floats | None, names: Sequence[str]) -> Columns:
    """Raise a DataError for dependent columns. X is copied only if it is ill-conditioned."""
    count, size = X.shape
    if count < size:
        raise DataError(f"There are {size} coefficients but only {count} rows with any weight.")
    gram, sums = np.zeros((size, size)), np.zeros(size)
    with np.errstate(all="ignore"):
        for rows in blocks(count):
            part, weight = X[rows], None if weights is None else weights[rows]
            gram += cross_product(part, weight)
            sums += (np.ones(len(part)) if weight is None else weight) @ part
    total = count if weights is None else weights.sum()
    mean, norms = sums / total, np.sqrt(gram.diagonal())
    _check_norms(X, norms, names)
    scaled = gram / norms / norms[:, None]
    eigenvalues = np.linalg.eigvalsh(scaled)
    if eigenvalues[0] * WELL_CONDITIONED > eigenvalues[-1]:
        working, basis = X, IDENTITY
        projection = np.linalg.solve(scaled, sums / norms) / norms
    else:
        working, basis = _orthonormalize(X, weights, norms, names)
        sums = working.sum(axis=0) if weights is None else weights @ working
        projection = sums
    spread = _spread(X, weights, mean, gram.diagonal() / total)
    if not spread.all():
        constant = np.divide(1, X[0], out=np.zeros(size), where=spread == 0)
    elif abs(projection @ sums / total - 1) < 1e-10:
        constant = basis.to_user(projection)
    else:
        constant = None
    return Columns(working, basis, mean, spread, constant)


def _check_norms(X: Floats, norms: Floats, names: Sequence[str]) -> None:
    for j in np.flatnonzero(~((norms > 1e-140) & (norms < 1e140))).tolist():
        if not X[:, j].any():
            raise DataError(
                f"The column {names[j]} is 0 in every row, so its coefficient cannot be estimated."
                " Remove it. (In an interaction, no row has this combination of levels.)"
            )
        raise DataError(f"The values of {names[j]} are too large or small to square. Rescale it.")


def _spread(X: Floats, weights: Floats | None, mean: Floats, mean_square: Floats) -> Floats:
    variance = np.maximum(mean_square - mean**2, 0)
    spread = np.sqrt(variance)
    # The first rows rule out most columns, which saves a pass over each.
    head = np.sort(X[:32], axis=0)
    few_values = (head[1:] != head[:-1]).sum(axis=0) < 2
    for j in np.flatnonzero(few_values | (variance < 1e-6 * mean_square)):
        column = np.ascontiguousarray(X[:, j])
        low, high = column.min(), column.max()
        if low == high or ((column == low) | (column == high)).all():
            spread[j] = high - low
        else:
            spread[j] = np.sqrt(np.average((column - mean[j]) ** 2, weights=weights))
    return spread


def _orthonormalize(
    X: Floats, weights: Floats | None, norms: Floats, names: Sequence[str]
) -> tuple[Floats, Basis]:
    """X·R⁻¹ for √W·X = QR. The factor is built block by block, so Q is never held."""
    triangle = np.zeros((0, len(names)))
    for rows in blocks(len(X)):
        part = X[rows] / norms
        if weights is not None:
            part *= np.sqrt(weights[rows])[:, None]
        triangle = upper_factor(np.vstack([triangle, part]))
    dependent = np.flatnonzero(abs(triangle.diagonal()) < RANK_TOLERANCE)
    if dependent.size:
        raise _collinear(X, triangle, int(dependent[0]), names)
    triangle = triangle * norms
    working = np.empty(X.shape)
    for rows in blocks(len(X)):
        working[rows] = solve_triangular(triangle, X[rows].T, trans="T", check_finite=False).T
    return working, Basis(solve_triangular(triangle, np.eye(len(names))), triangle)


def _collinear(X: Floats, triangle: Floats, last: int, names: Sequence[str]) -> DataError:
    shares = abs(solve_triangular(triangle[:last, :last], triangle[:last, last]))
    others = ", ".join(names[j] for j in np.flatnonzero(shares > 1e-7 * shares.max()).tolist())
    if np.ptp(X[:, last]) == 0:
        fault = f"is {X[0, last]:.12g} in every row, so it repeats {others}"
    else:
        fault = f"is a linear combination of {others}"
    return DataError(
        f"The column {names[last]} {fault}. The data cannot tell collinear columns' coefficients"
        " apart: remove one of them."
    )
