"""The bias and the degrees of freedom of a sandwich covariance in a given design.

Under a working model of independent Normal errors, its mean and total variance are matched to
those of a Wishart matrix. That is Satterthwaite's idea, as Bell and McCaffrey (2002) and Tipton
and Pustejovsky (2015) apply it to sandwiches.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Indices
from pyome.errors import DataError
from pyome.fitting.newton.step import whitening
from pyome.likelihoods.capabilities import LeastSquares
from pyome.likelihoods.layout import RowGradients
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import BLOCK_CELLS, DesignMatrix, blocks
from pyome.matrix.rank import groups_of_rows
from pyome.matrix.views import reparametrized

#: Covariances between clusters matter only where leverage is high. They are summed over the most
#: influential clusters, up to this many clusters times contrasts.
MOST_PAIRED = 1000
#: Residuals that keep less than this fraction of a contrast's variance say nothing about it.
NEGLIGIBLE_VARIANCE = 1e-8
#: The clusters' covariances are computed twice, and not stored, if they have more cells than this.
MOST_STORED = 10**7


class Moments(NamedTuple):
    """A sandwich is about `bias` times the true covariance times a Wishart(df)/df matrix."""

    #: The ratio of the sandwich's expectation to the true covariance, as a harmonic mean over
    #: directions.
    bias: float
    df: float


def leverages(Z: DesignMatrix) -> Floats:
    """The diagonal of ZZᵀ."""
    return Z.row_lengths(np.eye(Z.shape[1])) ** 2


def _quadratic(Z: DesignMatrix, matrix: Floats) -> Floats:
    """z_iᵀ·matrix·z_i for a positive semidefinite matrix, as a sum of squares."""
    sizes, vectors = np.linalg.eigh(matrix)
    return Z.row_lengths(vectors * np.sqrt(np.maximum(sizes, 0))) ** 2


def weight_variances(linear: LeastSquares) -> Floats:
    """The variances of Pearson's residuals that the weights imply, up to a factor.

    They are equal if the weights are precisions or trials, and proportional to sampling weights.
    Of these two models, the one with the higher Normal likelihood is used.
    """
    squares, weights = linear.residuals**2, linear.given_weights
    if weights is not None:
        relative = weights / np.exp(np.average(np.log(weights), weights=linear.repeats))
        if (squares / relative).sum() < squares.sum():
            return relative
    return np.ones(len(squares))


def working_variances(
    linear: LeastSquares, Z: DesignMatrix, contrasts: Floats, repeats: Floats
) -> Floats:
    """Each observation's variance, as a weighted mean of the squared residuals of similar ones.

    Observation j has the weight H_ij² for observation i, where H = ZZᵀ is the hat matrix. In a
    one-way layout that gives each group's own variance, as in Welch's test. The pooled variance
    counts as one more observation, so that none is 0. Each row of Z occurs `repeats` times.
    """
    shape = weight_variances(linear)
    sums = ResidualSums.of(linear.residuals**2 / repeats / shape, Z, contrasts, repeats)
    return shape * sums.variances(Z)


class ResidualSums(NamedTuple):
    """The sums over the observations that `working_variances` needs."""

    #: Of the squared residuals, and of the 1 − h that each has as its expectation.
    squares: float
    left: float
    #: ZᵀWZ for the same two as weights.
    squares_gram: Floats
    left_gram: Floats

    @classmethod
    def of(cls, squares: Floats, Z: DesignMatrix, contrasts: Floats, repeats: Floats) -> Self:
        influence = repeats * Z.row_lengths(contrasts) ** 2
        left = np.maximum(1 - leverages(Z), NEGLIGIBLE_VARIANCE)
        grams = Z.gram(repeats * squares), Z.gram(repeats * left)
        return cls(float(influence @ squares), float(influence @ left), *grams)

    def variances(self, Z: DesignMatrix) -> Floats:
        """Those of these observations, relative to the pooled variance."""
        if not self.squares > 0:
            return np.ones(len(Z))
        extra = leverages(Z) ** 2 + NEGLIGIBLE_VARIANCE**2
        local = _quadratic(Z, self.squares_gram * (self.left / self.squares))
        return (local + extra) / (_quadratic(Z, self.left_gram) + extra)


def sandwich_moments(
    Z: DesignMatrix,
    contrasts: Floats,
    variances: Floats,
    totals: sparse.csr_array,
    repeats: Floats | None = None,
    clustered: bool = True,
) -> Moments:
    """The moments of Σ_g t_g·t_gᵀ, where t = totals·(U∘r), U = Z·contrasts and r = (1 − ZZᵀ)·e.

    Z has orthonormal columns, e has the `variances` Ω, and a row of `totals` sums one cluster with
    its corrections. Then Cov(t_g, t_h) = δ_gh·U_gᵀΩU_g − P_g·R_hᵀ − R_g·P_hᵀ, where P_g = U_gᵀZ_g
    and R_g = U_gᵀ(ΩZ − Z·ZᵀΩZ/2)_g.

    Each row occurs `repeats` times: within its cluster if `clustered`, or else as so many clusters.
    """
    repeats = np.ones(len(Z)) if repeats is None else repeats
    middle = Z.gram(repeats * variances)
    contrasts = contrasts @ inverse_root(contrasts.T @ middle @ contrasts)
    count, size = totals.shape[0], contrasts.shape[1]
    inside, copies = (repeats, np.ones(count)) if clustered else (np.ones(count), repeats)
    sums = ClusterSums(Z, contrasts, variances, middle, inside)
    if clustered:
        kept = list(sums.covariances(totals)) if count * size**2 <= MOST_STORED else None
        mean = np.sum([part.sum(axis=0) for part in kept or sums.covariances(totals)], axis=0)
    else:
        own = sums.residual_variances() * totals.diagonal() ** 2
        mean = contrasts.T @ Z.gram(copies * own) @ contrasts
    bias, root = bias_factor(mean), inverse_root(mean)
    if clustered:
        within, traces = 0.0, np.zeros(0)
        for part in kept or sums.covariances(totals):
            part = root.T @ part @ root
            within += total_variance(part, np.ones(len(part)))
            traces = np.append(traces, np.einsum("gii->g", part))
    else:
        traces = own * Z.row_lengths(contrasts @ root) ** 2
        within = 2 * float(copies @ traces**2)
    chosen = most_influential(traces, size)
    P, R, _ = sums.of(totals[chosen])
    return Moments(bias, wishart_df(within, root.T @ P, root.T @ R, copies[chosen]))


def bias_factor(mean: Floats) -> float:
    """The `bias` of a sandwich that has this expectation where the true covariance is 1."""
    ratios = np.linalg.eigvalsh(mean)
    if ratios[0] < NEGLIGIBLE_VARIANCE:
        raise DataError(
            "A robust covariance cannot test these constraints, because the levels that they"
            " compare have one row or one cluster each, which leaves no variation to measure."
            " Use the default cov_type, or more rows or clusters."
        )
    return float(1 / np.mean(1 / ratios))


def most_influential(traces: Floats, size: int) -> Indices:
    """The clusters whose covariances with each other are summed, for `size` contrasts."""
    return np.argsort(-traces)[: MOST_PAIRED // size + 1]


def wishart_df(within: float, P: Floats, R: Floats, copies: Floats) -> float:
    """The `df`, from the clusters' own total variance and the P and R of the most influential."""
    count, size = P.shape[:2]
    paired = np.diff(np.minimum(np.cumsum(copies), MOST_PAIRED // size + 1), prepend=0)
    cross = P.reshape(count * size, -1) @ R.reshape(count * size, -1).T
    between = (cross + cross.T).reshape(count, size, count, size).transpose(0, 2, 1, 3)
    pairs = np.maximum(np.outer(paired, paired) - np.diag(paired), 0)
    return size * (size + 1) / (within + total_variance(between, pairs))


class ClusterSums(NamedTuple):
    """The sums over a cluster's rows that `sandwich_moments` names, a few rows of Z at a time."""

    Z: DesignMatrix
    contrasts: Floats
    variances: Floats
    #: ZᵀΩZ
    middle: Floats
    repeats: Floats

    def of(self, totals: sparse.csr_array) -> tuple[Floats, Floats, Floats]:
        """P_g, R_g and U_gᵀΩU_g for each of these clusters."""
        count, (width, size) = totals.shape[0], self.contrasts.shape
        (P, R), own = np.zeros((2, count, size, width)), np.zeros((count, size, size))
        clusters = np.repeat(np.arange(count), np.diff(totals.indptr))
        for part in blocks(len(clusters), max(BLOCK_CELLS // width, 1)):
            rows, factors, members = totals.indices[part], totals.data[part, None], clusters[part]
            Z, variances = self.Z.rows(rows).dense(), self.variances[rows, None]
            U = Z @ self.contrasts * factors
            sides = Z, Z * variances - Z @ self.middle / 2, U * variances
            U = U * self.repeats[rows, None]
            for total, side in zip((P, R, own), sides, strict=True):
                _add_products(total, members, U, side)
        return P, R, own

    def residual_variances(self) -> Floats:
        """Those of each r_i. Without clusters, Cov(t_i, t_i) is that times u_i·u_iᵀ."""
        Z = self.Z
        return np.maximum(self.variances * (1 - 2 * leverages(Z)) + _quadratic(Z, self.middle), 0)

    def covariances(self, totals: sparse.csr_array) -> Iterator[Floats]:
        """Cov(t_g, t_g) for some clusters at a time."""
        for P, R, own in map(self.of, groups_of_rows(totals, self.contrasts.size)):
            cross = P @ R.transpose(0, 2, 1)
            yield own - cross - cross.transpose(0, 2, 1)


def _add_products(total: Floats, members: Indices, left: Floats, right: Floats) -> None:
    """Add left_gᵀ·right_g to total[g]. The rows are in the order of their clusters."""
    groups, starts, counts = np.unique(members, return_index=True, return_counts=True)
    for count in np.unique(counts):
        rows = starts[counts == count, None] + np.arange(count)
        total[groups[counts == count]] += left[rows].transpose(0, 2, 1) @ right[rows]


def total_variance(covariances: Floats, counts: Floats) -> float:
    """Σ tr(C²) + tr(C)² over a stack of matrices that each occur `counts` times (Isserlis)."""
    traces = np.trace(covariances, axis1=-2, axis2=-1)
    squares = (covariances * covariances.swapaxes(-2, -1)).sum(axis=(-2, -1))
    return float((counts * (squares + traces**2)).sum())


def inverse_root(matrix: Floats) -> Floats:
    return np.linalg.inv(np.linalg.cholesky(matrix)).T


def level_moments(
    regression: Regression,
    point: Floats,
    whitener: Floats,
    contrasts: Floats,
    totals: sparse.csr_array,
) -> Moments:
    """The moments of a clustered sandwich, for a model whose response is one of K levels.

    `contrasts` are in the coordinates of `whitener`, and a row of `totals` sums a cluster.
    """
    columns, rows, repeats = level_columns(regression, point)
    # `whitener` whitens the observed information, and these columns give the expected one.
    expected = whitening(whitener.T @ columns.gram(repeats) @ whitener)[0]
    Z, variances = reparametrized(columns, whitener @ expected), np.ones(len(rows))
    return sandwich_moments(Z, expected.T @ contrasts, variances, totals[:, rows], repeats)


def level_columns(regression: Regression, point: Floats) -> tuple[DesignMatrix, Indices, Floats]:
    """The matrix of Fisher scoring for K levels, with each row's observation and its repeats.

    That is least squares with K rows for each observation. The row for level k has the entries
    √π_k·∇log π_k, and its residual is Pearson's for that level's indicator.
    """
    layout, response, X = regression.layout, regression.response, regression.X
    inputs = layout.inputs(X, point, regression.data.offset)
    with np.errstate(all="ignore"):
        slopes = [
            np.where(roots > 0, roots * np.array(response.row_score(np.full(len(X), k), inputs)), 0)
            for k, roots in enumerate(np.sqrt(response.mean(inputs)).T)
        ]
    rows = np.tile(np.arange(len(X)), len(slopes))
    columns = RowGradients(layout, X.rows(rows), list(np.hstack(slopes)))
    repeats = np.ones(len(rows)) if regression.repeats is None else regression.repeats[rows]
    return columns, rows, repeats
