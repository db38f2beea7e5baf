"""The columns of a design: their spread, their rank, and a basis in which they are well posed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pyome._arrays import Floats
from pyome.data.matrix import DenseMatrix, DesignMatrix
from pyome.errors import DataError
from pyome.likelihoods.basis import IDENTITY, Basis
from pyome.likelihoods.weak_columns import (
    RANK_TOLERANCE,
    WELL_CONDITIONED,
    Dependence,
    condition_number,
    replace_weak_columns,
)

#: The columns make a constant if they miss it by less than this share, which is rounding.
MAKES_CONSTANT = 1e-10
#: A column's length must lie between these, so that its square is a number.
SHORTEST, LONGEST = 1e-140, 1e140
#: Below this share of the mean square, a variance found by subtraction has lost too many digits.
CANCELLED = 1e-6
#: A column with less than this share in a dependence is not named as a part of it.
SLIGHT_SHARE = 1e-7


def upper_factor(matrix: Floats) -> Floats:
    """The R of matrix = QR."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@dataclass(frozen=True, eq=False)
class Columns:
    """X in working coordinates, with weighted statistics of the user's columns."""

    working: DesignMatrix
    basis: Basis
    mean: Floats
    #: The standard deviation, or the range of a column with two values. 0 for a constant.
    spread: Floats
    #: The θ for which Xθ = 1, or None if the columns cannot make a constant.
    constant: Floats | None
    #: XᵀWX in working coordinates, where X is dense.
    gram: Floats | None = None


def examine_columns(X: DesignMatrix, weights: Floats | None, names: Sequence[str]) -> Columns:
    """Raise a DataError for dependent columns. Only what is ill-conditioned is copied."""
    count, size = X.shape
    if count < size:
        raise DataError(f"There are {size} coefficients but only {count} rows with any weight.")
    each = np.ones(count) if weights is None else weights
    with np.errstate(all="ignore"):
        gram, sums = X.gram(weights), X.transposed_times(each)
    total = count if weights is None else weights.sum()
    mean, norms = sums / total, np.sqrt(gram.diagonal())
    _check_norms(X, norms, names)
    scaled = gram / norms / norms[:, None]
    if condition_number(scaled) < WELL_CONDITIONED:
        working, basis = X, IDENTITY
        projection = np.linalg.solve(scaled, sums / norms) / norms
    elif X.is_dense:
        working, basis = _orthonormalize(X, weights, norms, names)
        projection = sums = working.transposed_times(each)
    else:
        try:
            working, basis = replace_weak_columns(X, weights, gram)
        except Dependence as found:
            raise _collinear(X, found.shares, names) from None
        sums = working.transposed_times(each)
        projection = np.linalg.solve(working.gram(weights), sums)
    spread = _spread(X, weights, mean, gram.diagonal() / total)
    if not spread.all():
        constant = np.divide(1, X.rows(slice(1)).dense()[0], out=np.zeros(size), where=spread == 0)
    elif abs(projection @ sums / total - 1) < MAKES_CONSTANT:
        constant = basis.to_user(projection)
    else:
        constant = None
    in_working = gram if working is X else np.eye(size)
    return Columns(working, basis, mean, spread, constant, in_working if X.is_dense else None)


def _check_norms(X: DesignMatrix, norms: Floats, names: Sequence[str]) -> None:
    for j in np.flatnonzero(~((norms > SHORTEST) & (norms < LONGEST))).tolist():
        if not X.column(j).any():
            raise DataError(
                f"The column {names[j]} is 0 in every row, so its coefficient cannot be estimated."
                " Remove it. (In an interaction, no row has this combination of levels.)"
            )
        raise DataError(f"The values of {names[j]} are too large or small to square. Rescale it.")


def _spread(X: DesignMatrix, weights: Floats | None, mean: Floats, mean_square: Floats) -> Floats:
    variance = np.maximum(mean_square - mean**2, 0)
    known = X.two_valued()
    spread = np.where(np.isnan(known), np.sqrt(variance), known)
    # The first rows rule out most columns, which saves a pass over each.
    head = np.sort(X.rows(slice(32)).dense(), axis=0)
    few_values = (head[1:] != head[:-1]).sum(axis=0) < 2
    for j in np.flatnonzero(np.isnan(known) & (few_values | (variance < CANCELLED * mean_square))):
        column = X.column(int(j))
        low, high = column.min(), column.max()
        if low == high or ((column == low) | (column == high)).all():
            spread[j] = high - low
        else:
            spread[j] = np.sqrt(np.average((column - mean[j]) ** 2, weights=weights))
    return spread


def _orthonormalize(
    X: DesignMatrix, weights: Floats | None, norms: Floats, names: Sequence[str]
) -> tuple[DesignMatrix, Basis]:
    """X·R⁻¹ for √W·X = QR. The factor is built block by block, so Q is never held."""
    triangle = np.zeros((0, len(names)))
    for rows, cells in X.dense_blocks():
        part = cells / norms
        if weights is not None:
            part *= np.sqrt(weights[rows])[:, None]
        triangle = upper_factor(np.vstack([triangle, part]))
    dependent = np.flatnonzero(abs(triangle.diagonal()) < RANK_TOLERANCE)
    if dependent.size:
        last = dependent[0]
        shares = solve_triangular(triangle[:last, :last], triangle[:last, last])
        raise _collinear(X, np.append(shares, -1.0), names)
    triangle = triangle * norms
    working = np.empty(X.shape)
    for rows, cells in X.dense_blocks():
        working[rows] = solve_triangular(triangle, cells.T, trans="T", check_finite=False).T
    return DenseMatrix(working), Basis(solve_triangular(triangle, np.eye(len(names))), triangle)


def _collinear(X: DesignMatrix, shares: Floats, names: Sequence[str]) -> DataError:
    """`shares` combine the first columns, each scaled to length 1, into 0."""
    *earlier, last = np.flatnonzero(abs(shares) > SLIGHT_SHARE * abs(shares).max()).tolist()
    others = ", ".join(names[j] for j in earlier)
    if np.ptp(X.column(last)) == 0:
        fault = f"is {X.column(last)[0]:.12g} in every row, so it repeats {others}"
    else:
        fault = f"is a linear combination of {others}"
    return DataError(
        f"The column {names[last]} {fault}. The data cannot tell collinear columns' coefficients"
        f" apart: {how_to_remove(names[last])} If constraints are to settle them, use"
        " check_rank=False (--no-check-rank)."
    )


def how_to_remove(name: str) -> str:
    """The end of a sentence. A formula cannot leave out one column of a spline basis."""
    if re.search(r"\bc[rcs]\(", name) and "constraints=" not in name:
        return "this spline holds a constant, so add constraints='center' to its arguments."
    if "include_intercept=True" in name:
        return "this spline holds a constant, so leave out include_intercept=True."
    if re.search(r"\b(?:bs|c[rcs]|poly)\(", name):
        return (
            "remove one of them. A basis of x already holds x itself, and must have fewer columns"
            " than x has distinct values, so a lower df or degree may be needed."
        )
    return "remove one of them."
