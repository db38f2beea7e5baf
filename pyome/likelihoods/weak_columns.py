"""A well-conditioned basis for a coded or sparse design, which leaves most columns as they are.

A column is weak if it lies almost within the span of earlier ones, as a calendar year does beside
the intercept. Only such columns are replaced, by the part of them that is new.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from pyome._arrays import Floats, Mask
from pyome._rounding import TINY
from pyome.data.matrix import DesignMatrix, blocks, scale_rows
from pyome.data.sparse_matrix import from_sparse
from pyome.data.split_matrix import side_by_side
from pyome.likelihoods.basis import Basis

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
            shares[~weak] = cho_solve(factor, strong.transposed_times(weighted) / scale) / scale
            shares[places[:k]] = weighted @ new[:, :k]
            column -= strong.times(shares[~weak]) + new[:, :k] @ shares[places[:k]]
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
