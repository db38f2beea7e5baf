"""The columns of a design: their spread, their rank, and a basis in which they are well posed."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from pyome._numerics import TINY, Floats, Mask
from pyome.errors import DataError
from pyome.matrix.base import BLOCK_CELLS, DenseMatrix, DesignMatrix, blocks, scale_rows
from pyome.matrix.basis import IDENTITY, Basis
from pyome.matrix.sparse import from_sparse, side_by_side

# A well-conditioned basis for a coded or sparse design, which leaves most columns as they are.
#
# A column is weak if it lies almost within the span of earlier ones, as a calendar year does beside
# the intercept. Only such columns are replaced, by the part of them that is new.

#: Past this condition number of the scaled XᵀX, its rounding errors would show in standard errors.
WELL_CONDITIONED = 1e6
#: A column is dependent if less than this share of it lies outside the earlier ones, as in R's glm.
RANK_TOLERANCE = 1e-11
#: A column is weak if less than this share of its square is new. The first share that leaves the
#: other columns well conditioned is used.
WEAK_SHARES = (1e-4, 1e-3, 1e-2)
#: Up to this many weak columns are simply written out.
FEW_WEAK = 8
#: Each round of sparse subtraction mends one more power of a number that interacts with a factor.
SPARSE_ROUNDS = 4
#: Up to this many columns, all eigenvalues cost less than iterating for the outer two.
FEW_COLUMNS = 150
#: Steps of the power method. They find a condition number to within a small factor.
POWER_STEPS = 12


class Dependence(Exception):
    """The columns, scaled to length 1 and multiplied by these shares, add up to 0."""

    def __init__(self, shares: Floats) -> None:
        self.shares = shares


def condition_number(scaled: Floats) -> float:
    """Of XᵀX with a unit diagonal. Infinite if it is singular."""
    if len(scaled) <= FEW_COLUMNS:
        eigenvalues = np.linalg.eigvalsh(scaled)
        return eigenvalues[-1] / eigenvalues[0] if eigenvalues[0] > TINY else np.inf
    try:
        factor = cho_factor(scaled, check_finite=False)
    except np.linalg.LinAlgError:
        return np.inf
    top = bottom = np.random.default_rng(0).standard_normal(len(scaled))
    for _ in range(POWER_STEPS):
        top = scaled @ (top / np.linalg.norm(top))
        bottom = cho_solve(factor, bottom / np.linalg.norm(bottom), check_finite=False)
    return float(np.linalg.norm(top) * np.linalg.norm(bottom))


def replace_weak_columns(
    X: DesignMatrix, weights: Floats | None, gram: Floats
) -> tuple[DesignMatrix, Basis]:
    """X·B and B. The first column stays as it is. Raises Dependence if the columns are."""
    lengths = norms = np.sqrt(gram.diagonal())
    change = np.eye(len(gram))
    for rounds_left in reversed(range(SPARSE_ROUNDS + 1)):
        scaled = gram / norms / norms[:, None]
        weak = find_weak(scaled)
        if weak.sum() <= FEW_WEAK or not rounds_left:
            break
        step = _subtract_twins(scaled, norms, weak)
        if step.nnz == len(gram):
            break
        X, change = from_sparse(X.sparse() @ step), change @ step
        gram = X.gram(weights)
        norms = np.sqrt(gram.diagonal())
        for j in np.flatnonzero(norms < RANK_TOLERANCE * lengths).tolist():
            raise Dependence(change[:, j] * lengths)

    strong = X.columns(~weak)
    factor, scale = cho_factor(scaled[np.ix_(~weak, ~weak)]), norms[~weak]
    new = np.empty((len(X), weak.sum()), order="F")
    places = np.flatnonzero(weak)
    for k, j in enumerate(places.tolist()):
        column, shares = X.column(j).copy(), np.zeros(len(gram))
        # Gram and Schmidt's method. Each repeat removes what rounding left of the last.
        for _ in range(3):
            weighted = scale_rows(column, weights)
            shares[~weak] = cho_solve(factor, strong.rmatvec(weighted) / scale) / scale
            shares[places[:k]] = weighted @ new[:, :k]
            column -= strong.matvec(shares[~weak]) + new[:, :k] @ shares[places[:k]]
            change[:, j] -= change @ shares
        length = np.sqrt(column @ scale_rows(column, weights))
        if length < RANK_TOLERANCE * lengths[j]:
            raise Dependence(change[:, j] * lengths)
        new[:, k] = column / length
        change[:, j] /= length
    return side_by_side(strong, new, weak), Basis(change, np.linalg.inv(change))


def find_weak(scaled: Floats) -> Mask:
    """From XᵀX with a unit diagonal, the columns without which it is well conditioned."""
    if condition_number(scaled) < WELL_CONDITIONED:
        return np.zeros(len(scaled), bool)
    for share in WEAK_SHARES:
        weak = _small_pivots(scaled, share)
        if condition_number(scaled[np.ix_(~weak, ~weak)]) < WELL_CONDITIONED:
            break
    return weak


def _small_pivots(scaled: Floats, share: float) -> Mask:
    """The columns that Cholesky's method passes over, if it takes no pivot below `share`."""
    factor, weak = np.zeros_like(scaled), np.zeros(len(scaled), bool)
    for part in blocks(len(scaled), 64):
        first = part.start
        panel = scaled[part, first:] - factor[:first, part].T @ factor[:first, first:]
        for j, row in enumerate(panel, first):
            row = row[j - first :] - factor[first:j, j] @ factor[first:j, j:]
            weak[j] = row[0] < share
            if not weak[j]:
                factor[j, j:] = row / np.sqrt(row[0])
    return weak


def _subtract_twins(scaled: Floats, norms: Floats, weak: Mask) -> sparse.csr_array:
    """The change that takes from each weak column a strong one that is nearly parallel to it.

    The year within one level is such a twin of that level's indicator, and their difference is 0
    in the rows of all other levels.
    """
    columns, strong = np.flatnonzero(weak), np.flatnonzero(~weak)
    twins = strong[abs(scaled[np.ix_(columns, strong)]).argmax(axis=1)]
    close = 1 - scaled[columns, twins] ** 2 < WEAK_SHARES[-1]
    columns, twins = columns[close], twins[close]
    slopes = scaled[columns, twins] * norms[columns] / norms[twins]
    taken = sparse.csr_array((slopes, (twins, columns)), scaled.shape)
    return sparse.eye_array(len(scaled), format="csr") - taken


# The columns of a design: their spread, their rank, and a basis in which they are well posed.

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
        gram, sums = X.gram(weights), X.rmatvec(each)
    total = count if weights is None else weights.sum()
    mean, norms = sums / total, np.sqrt(gram.diagonal())
    _check_norms(X, norms, names)
    scaled = gram / norms / norms[:, None]
    if condition_number(scaled) < WELL_CONDITIONED:
        working, basis = X, IDENTITY
        projection = np.linalg.solve(scaled, sums / norms) / norms
    elif X.is_dense:
        working, basis = _orthonormalize(X, weights, norms, names)
        projection = sums = working.rmatvec(each)
    else:
        try:
            working, basis = replace_weak_columns(X, weights, gram)
        except Dependence as found:
            raise _collinear(X, found.shares, names) from None
        sums = working.rmatvec(each)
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


# The R of √W·X = QR, with the accuracy of a QR factorization, without writing X out.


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
                yield rows, part, weighted(part.matvec(combinations), rows)

        left = np.zeros(combinations.shape)
        for rows, part, cells in residuals():
            left += part.rmatvec(weighted(cells, rows))
        combinations[strong] -= cho_solve((factor, False), left[strong])
        root[: len(strong), weak] = -factor @ combinations[strong]
        below = stacked_factor((cells for _, _, cells in residuals()), len(weak))
        root[len(strong) : len(strong) + len(below), weak] = below
    return root if len(strong) == len(gram) else upper_factor(root)


def groups_of_rows(totals: Any, width: int) -> Iterator[Any]:
    """A CSR array's rows in parts whose sums, `width` cells each, fit in memory."""
    return (totals[part] for part in blocks(totals.shape[0], max(BLOCK_CELLS // width, 1)))
