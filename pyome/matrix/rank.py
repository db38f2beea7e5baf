"""The rank of a design matrix, and a basis in which its columns are well conditioned.

`examine_columns` is the entry point. If XᵀWX, scaled to a unit diagonal, is well conditioned, X
is used as it is. Otherwise the fit works with X·B for a change of basis B:

- A dense X becomes X·R⁻¹, where √W·X = QR, so that its columns are orthonormal.
- A coded or sparse X would fill in that way. So only its nearly collinear columns are replaced,
  by their residuals on the others. A calendar year beside the intercept is such a column.

Rank is always judged from R, the triangular factor of a QR factorization without pivoting. As in
R's `glm`, the columns keep their order, so the last of a dependent set is the one that is named.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from pyome._numerics import TINY, Floats, Indices, Mask
from pyome.errors import DataError
from pyome.matrix.base import BLOCK_CELLS, DenseMatrix, DesignMatrix, blocks, scale_rows
from pyome.matrix.basis import IDENTITY, Basis
from pyome.matrix.sparse import from_sparse, side_by_side

#: A column is dependent if its residual on the earlier ones has less than this fraction of its
#: length, as in R's glm.
RANK_TOLERANCE = 1e-11
#: A column is not named as part of a dependence if its coefficient there is below this fraction
#: of the largest.
SLIGHT_SHARE = 1e-7
#: Past this condition number of the scaled XᵀX, its rounding errors would show in standard errors.
WELL_CONDITIONED = 1e6
#: A column is nearly collinear if its 1 − R² on the earlier ones is below a threshold. The first
#: of these that leaves the other columns well conditioned is used.
COLLINEARITY_THRESHOLDS = (1e-4, 1e-3, 1e-2)
#: Up to this many nearly collinear columns are simply replaced by dense ones.
MOST_DENSE_REPLACEMENTS = 8
#: Each round of sparse subtraction centres one more power of a number that interacts with a factor.
SPARSE_ROUNDS = 4
#: Up to this many columns, computing all eigenvalues costs less than iterating for the outer two.
MOST_EIGENVALUES = 150
#: This many steps of the power method find a condition number to within a small factor.
POWER_STEPS = 12
#: The columns span a constant if its 1 − R² on them is below this, which is rounding error.
CONSTANT_TOLERANCE = 1e-10
#: A column's length must lie between these, so that its square neither underflows nor overflows.
SHORTEST, LONGEST = 1e-140, 1e140
#: Below this fraction of the mean square, a variance found by subtraction has lost too many digits.
LEAST_RELATIVE_VARIANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Columns:
    """X in the working basis, with weighted statistics of the user's own columns."""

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
    """Check that X has full rank, and find its working basis and its columns' statistics.

    A DataError names any dependent columns. X is copied only if it is ill-conditioned.
    """
    count, size = X.shape
    if count < size:
        raise DataError(f"There are {size} coefficients but only {count} rows with any weight.")
    each = np.ones(count) if weights is None else weights
    with np.errstate(all="ignore"):
        gram, sums = X.gram(weights), X.rmatvec(each)
    total = count if weights is None else weights.sum()
    mean, norms = sums / total, np.sqrt(gram.diagonal())
    _check_norms(X, norms, names)
    if condition_number(gram / norms / norms[:, None]) < WELL_CONDITIONED:
        working, basis, working_gram = X, IDENTITY, gram
    elif X.is_dense:
        working, basis = _orthonormalize(X, weights, norms, names)
        working_gram = np.eye(size)
    else:
        working, basis = _replace_nearly_collinear(X, weights, gram, names)
        working_gram = working.gram(weights)
    spread = _spread(X, weights, mean, gram.diagonal() / total)
    constant: Floats | None
    if spread.all():
        # No column is constant, but a regression of 1 on the columns may still fit exactly.
        sums = sums if working is X else working.rmatvec(each)
        fitted = cho_solve(cho_factor(working_gram), sums)
        is_exact = abs(fitted @ sums / total - 1) < CONSTANT_TOLERANCE
        constant = basis.to_user(fitted) if is_exact else None
    else:
        constant = np.divide(1, X.rows(slice(1)).dense()[0], out=np.zeros(size), where=spread == 0)
    return Columns(working, basis, mean, spread, constant, working_gram if X.is_dense else None)


def _check_norms(X: DesignMatrix, norms: Floats, names: Sequence[str]) -> None:
    """Refuse a column of zeros, and one whose square is out of the range of floats."""
    for j in np.flatnonzero(~((norms > SHORTEST) & (norms < LONGEST))).tolist():
        if not X.column(j).any():
            raise DataError(
                f"The column {names[j]} is 0 in every row, so its coefficient cannot be estimated."
                " Remove it. (In an interaction, no row has this combination of levels.)"
            )
        raise DataError(f"The values of {names[j]} are too large or small to square. Rescale it.")


def _spread(X: DesignMatrix, weights: Floats | None, mean: Floats, mean_square: Floats) -> Floats:
    """Return each column's standard deviation, or its range if it has at most two values."""
    variance = np.maximum(mean_square - mean**2, 0)
    known = X.two_valued()
    spread = np.where(np.isnan(known), np.sqrt(variance), known)
    # The first rows rule out most columns, which saves a pass over each.
    head = np.sort(X.rows(slice(32)).dense(), axis=0)
    few_values = (head[1:] != head[:-1]).sum(axis=0) < 2
    inexact = variance < LEAST_RELATIVE_VARIANCE * mean_square
    for j in np.flatnonzero(np.isnan(known) & (few_values | inexact)):
        column = X.column(int(j))
        low, high = column.min(), column.max()
        if low == high or ((column == low) | (column == high)).all():
            spread[j] = high - low
        else:
            spread[j] = np.sqrt(np.average((column - mean[j]) ** 2, weights=weights))
    return spread


# The triangular factor, and the rank that it reveals


def upper_factor(matrix: Floats) -> Floats:
    """Return the R of matrix = QR."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def stacked_factor(parts: Iterable[Floats], width: int) -> Floats:
    """Return the R of the parts stacked one below the other, holding one part at a time."""
    triangle = np.zeros((0, width))
    for part in parts:
        triangle = upper_factor(np.vstack([triangle, part]))
    return triangle


def groups_of_rows(totals: Any, width: int) -> Iterator[Any]:
    """Split a CSR array by rows, so that each part times `width` dense columns fits in memory."""
    return (totals[part] for part in blocks(totals.shape[0], max(BLOCK_CELLS // width, 1)))


def upper_root(X: DesignMatrix, weights: Floats | None = None) -> Floats:
    """Return the R of √W·X = QR for weights ≥ 0, without making X dense.

    So RᵀR = XᵀWX. Unlike a Cholesky factor of that product, R is as accurate as X itself, and has
    the null space of the rows that have weight.
    """
    if not X.is_compact:
        parts = (_root_weighted(cells, weights, rows) for rows, cells in X.dense_blocks())
        return stacked_factor(parts, X.shape[1])
    # Cholesky's method serves for the well-conditioned columns. Only the others need a QR.
    gram = X.gram(weights)
    norms = np.sqrt(np.maximum(gram.diagonal(), 0))
    used = np.flatnonzero(norms)
    if not (used.size and np.isfinite(norms).all()):
        return gram * 0
    is_collinear = _nearly_collinear(gram[np.ix_(used, used)] / np.outer(norms[used], norms[used]))
    kept, collinear = used[~is_collinear], used[is_collinear]
    factor, to_residuals, below = _regress(X, weights, gram, collinear, kept)
    root = np.zeros_like(gram)
    root[: len(kept), kept] = factor
    root[: len(kept), collinear] = -factor @ to_residuals[kept]
    root[len(kept) : len(kept) + len(below), collinear] = below
    return root if len(kept) == len(gram) else upper_factor(root)


def _root_weighted(cells: Floats, weights: Floats | None, rows: slice) -> Floats:
    return cells if weights is None else scale_rows(cells, np.sqrt(weights[rows]))


def _regress(
    X: DesignMatrix, weights: Floats | None, gram: Floats, responses: Indices, predictors: Indices
) -> tuple[Floats, Floats, Floats]:
    """Regress some columns of X on others that are well conditioned, by weighted least squares.

    Returns the predictors' R, the matrix C for which X·C holds the residuals, and their R. One
    step of iterative refinement restores the digits that the normal equations lose.
    """
    factor = cholesky(gram[np.ix_(predictors, predictors)])
    to_residuals = np.eye(len(gram))[:, responses]
    if not responses.size:
        return factor, to_residuals, np.zeros((0, 0))

    def residuals() -> Iterator[tuple[slice, DesignMatrix, Floats]]:
        for rows in blocks(len(X), max(BLOCK_CELLS // len(responses), 1)):
            part = X.rows(rows)
            yield rows, part, _root_weighted(part.matvec(to_residuals), weights, rows)

    to_residuals[predictors] = -cho_solve((factor, False), gram[np.ix_(predictors, responses)])
    products = np.zeros(to_residuals.shape)
    for rows, part, cells in residuals():
        products += part.rmatvec(_root_weighted(cells, weights, rows))
    to_residuals[predictors] -= cho_solve((factor, False), products[predictors])
    return factor, to_residuals, stacked_factor((c for *_, c in residuals()), len(responses))


def dependent_columns(triangle: Floats) -> Iterator[int]:
    """Yield the position of each column that is a linear combination of earlier ones.

    `triangle` is the R of columns that are scaled to length 1. Its diagonal holds the length of
    each column's residual, but only as far as the first dependent column. From there on the
    residuals are found by the Gram–Schmidt process, with reorthogonalization.
    """
    first = int(np.argmax(np.append(abs(triangle.diagonal()) <= RANK_TOLERANCE, True)))
    rest = triangle[first:, first:]
    orthonormal, rank = np.zeros((len(rest), len(rest))), 0
    for j, column in enumerate(rest.T, first):
        for _ in range(2):
            column = column - (orthonormal[:rank] @ column) @ orthonormal[:rank]
        if rank < len(rest) and (length := np.linalg.norm(column)) > RANK_TOLERANCE:
            orthonormal[rank] = column / length
            rank += 1
        else:
            yield j


def first_dependence(triangle: Floats) -> Floats | None:
    """Return v with triangle·v = 0, in which the first dependent column has −1 and later ones 0.

    `triangle` is as for `dependent_columns`. The result is None if it has full rank.
    """
    if (j := next(dependent_columns(triangle), None)) is None:
        return None
    earlier = solve_triangular(triangle[:j, :j], triangle[:j, j]) if j else []
    return np.concatenate([earlier, [-1.0], np.zeros(triangle.shape[1] - j - 1)])


def _collinear(X: DesignMatrix, null_vector: Floats, names: Sequence[str]) -> DataError:
    """Describe a dependence. X·null_vector = 0, once the columns of X are scaled to length 1."""
    sizes = abs(null_vector)
    *earlier, last = np.flatnonzero(sizes > SLIGHT_SHARE * sizes.max()).tolist()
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
    """Advise how to remove a dependent column, in the form of the end of a sentence.

    A formula cannot leave out one column of a spline basis, so those get other advice.
    """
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


# A well-conditioned basis


def condition_number(scaled: Floats) -> float:
    """Return the condition number of an XᵀX with a unit diagonal, or infinity if it is singular."""
    if len(scaled) <= MOST_EIGENVALUES:
        eigenvalues = np.linalg.eigvalsh(scaled)
        return eigenvalues[-1] / eigenvalues[0] if eigenvalues[0] > TINY else np.inf
    try:
        factor = cho_factor(scaled, check_finite=False)
    except np.linalg.LinAlgError:
        return np.inf
    largest = smallest = np.random.default_rng(0).standard_normal(len(scaled))
    for _ in range(POWER_STEPS):
        largest = scaled @ (largest / np.linalg.norm(largest))
        smallest = cho_solve(factor, smallest / np.linalg.norm(smallest), check_finite=False)
    return float(np.linalg.norm(largest) * np.linalg.norm(smallest))


def _orthonormalize(
    X: DesignMatrix, weights: Floats | None, norms: Floats, names: Sequence[str]
) -> tuple[DesignMatrix, Basis]:
    """Return X·R⁻¹ and the basis R⁻¹, where √W·X = QR."""
    triangle = upper_root(X, weights)
    if (null_vector := first_dependence(triangle / norms)) is not None:
        raise _collinear(X, null_vector, names)
    working = np.empty(X.shape)
    for rows, cells in X.dense_blocks():
        working[rows] = solve_triangular(triangle, cells.T, trans="T", check_finite=False).T
    return DenseMatrix(working), Basis(solve_triangular(triangle, np.eye(len(names))), triangle)


def _replace_nearly_collinear(
    given: DesignMatrix, weights: Floats | None, gram: Floats, names: Sequence[str]
) -> tuple[DesignMatrix, Basis]:
    """Return X·B and the basis B, which changes only the nearly collinear columns.

    While there are many of them, each has one other column subtracted, which keeps it sparse.
    Those that remain are replaced by their residuals, made orthonormal.
    """
    X, change = given, np.eye(len(gram))
    lengths = norms = np.sqrt(gram.diagonal())
    for rounds_left in reversed(range(SPARSE_ROUNDS + 1)):
        scaled = gram / norms / norms[:, None]
        collinear = _nearly_collinear(scaled)
        if collinear.sum() <= MOST_DENSE_REPLACEMENTS or not rounds_left:
            break
        step = _subtract_parallel(scaled, norms, collinear)
        if step.nnz == len(gram):
            break
        X, change = from_sparse(X.sparse() @ step), change @ step
        gram = X.gram(weights)
        norms = np.sqrt(gram.diagonal())
        for j in np.flatnonzero(norms < RANK_TOLERANCE * lengths).tolist():
            raise _collinear(given, change[:, j] * lengths, names)
    replaced = np.flatnonzero(collinear)
    _, to_residuals, triangle = _regress(X, weights, gram, replaced, np.flatnonzero(~collinear))
    if (found := first_dependence(triangle / lengths[replaced])) is not None:
        null_vector = change @ (to_residuals @ (found / lengths[replaced]))
        raise _collinear(given, null_vector * lengths, names)
    inverse = np.linalg.inv(triangle)
    change[:, replaced] = change @ to_residuals @ inverse
    cells = np.asfortranarray(X.matvec(to_residuals) @ inverse)
    working = side_by_side(X.columns(~collinear), cells, collinear)
    return working, Basis(change, np.linalg.inv(change))


def _nearly_collinear(scaled: Floats) -> Mask:
    """Mark the columns without which an XᵀX with a unit diagonal is well conditioned."""
    if condition_number(scaled) < WELL_CONDITIONED:
        return np.zeros(len(scaled), bool)
    for threshold in COLLINEARITY_THRESHOLDS:
        collinear = _small_pivots(scaled, threshold)
        if condition_number(scaled[np.ix_(~collinear, ~collinear)]) < WELL_CONDITIONED:
            break
    return collinear


def _small_pivots(scaled: Floats, threshold: float) -> Mask:
    """Mark the columns that Cholesky's method skips, if it takes no pivot below `threshold`."""
    factor, collinear = np.zeros_like(scaled), np.zeros(len(scaled), bool)
    for part in blocks(len(scaled), 64):
        first = part.start
        panel = scaled[part, first:] - factor[:first, part].T @ factor[:first, first:]
        for j, row in enumerate(panel, first):
            row = row[j - first :] - factor[first:j, j] @ factor[first:j, j:]
            collinear[j] = row[0] < threshold
            if not collinear[j]:
                factor[j, j:] = row / np.sqrt(row[0])
    return collinear


def _subtract_parallel(scaled: Floats, norms: Floats, collinear: Mask) -> sparse.csr_array:
    """Return the change of basis that subtracts from each collinear column a nearly parallel one.

    For example, the year within one level of a factor is nearly parallel to that level's indicator.
    Their difference is still 0 in the rows of all other levels.
    """
    columns, others = np.flatnonzero(collinear), np.flatnonzero(~collinear)
    nearest = others[abs(scaled[np.ix_(columns, others)]).argmax(axis=1)]
    close = 1 - scaled[columns, nearest] ** 2 < COLLINEARITY_THRESHOLDS[-1]
    columns, nearest = columns[close], nearest[close]
    slopes = scaled[columns, nearest] * norms[columns] / norms[nearest]
    taken = sparse.csr_array((slopes, (nearest, columns)), scaled.shape)
    return sparse.eye_array(len(scaled), format="csr") - taken
