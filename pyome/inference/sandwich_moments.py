"""How biased and how noisy a sandwich covariance is in a given design.

Under a working model of independent Normal errors, its mean and total variance are matched to
those of a Wishart matrix. That is Satterthwaite's idea, as Bell and McCaffrey (2002) and Tipton
and Pustejovsky (2015) apply it to sandwiches.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyome._arrays import Floats, Indices
from pyome.data.matrix import blocks, cross_product
from pyome.errors import DataError
from pyome.likelihoods.least_squares import LeastSquares

#: Covariances between clusters matter only where leverage is high. They are summed over the most
#: influential clusters, up to this many clusters times contrasts.
MOST_PAIRED = 1000
#: Residuals that keep less than this share of a contrast's variance say nothing about it.
UNSEEN = 1e-8


class Moments(NamedTuple):
    #: The sandwich's mean over the true covariance: a harmonic mean over directions.
    bias: float
    df: float


def weight_variances(linear: LeastSquares) -> Floats:
    """What the weights say of the variances of Pearson's residuals, up to a factor.

    They are equal if the weights are precisions or trials, and grow with the weights if those come
    from a survey. The reading with the higher Normal likelihood is taken.
    """
    squares, weights = linear.residuals**2, linear.given_weights
    if weights is not None:
        relative = weights / np.exp(np.average(np.log(weights), weights=linear.repeats))
        if (squares / relative).sum() < squares.sum():
            return relative
    return np.ones(len(squares))


def working_variances(
    linear: LeastSquares, Z: Floats, contrasts: Floats, repeats: Floats
) -> Floats:
    """Each row's variance, from the residuals of the rows that resemble it.

    Row j counts for row i by H_ij², where H = ZZᵀ. In a one-way layout that gives each group's own
    variance, as in Welch's test. The pooled variance counts as one more row, so that none is 0.
    A row of Z is one of that row's `repeats`.
    """
    shape = weight_variances(linear)
    squares, leverage = linear.residuals**2 / repeats / shape, (Z**2).sum(axis=1)
    influence = repeats * ((Z @ contrasts) ** 2).sum(axis=1)
    left = np.maximum(1 - leverage, UNSEEN)
    pooled = influence @ squares / (influence @ left)
    if not pooled > 0:
        return shape

    def nearby(values: Floats) -> Floats:
        return np.asarray(((Z @ cross_product(Z, repeats * values)) * Z).sum(axis=1))

    extra = leverage**2 + UNSEEN**2
    return shape * (nearby(squares / pooled) + extra) / (nearby(left) + extra)


def sandwich_moments(
    Z: Floats,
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
    U, spread = Z @ contrasts, Z * variances[:, None]
    U = U @ _inverse_root(U.T @ (U * (repeats * variances)[:, None]))
    spread -= Z @ cross_product(Z, repeats * variances) / 2
    count, size = totals.shape[0], U.shape[1]
    inside, copies = (repeats, np.ones(count)) if clustered else (np.ones(count), repeats)

    def sums(part: sparse.csr_array, right: Floats) -> Floats:
        return np.stack([part.multiply(inside * u).tocsr() @ right for u in U.T], axis=1)

    def own(clusters: slice) -> Floats:
        part = totals[clusters]
        lost = sums(part, Z) @ sums(part, spread).transpose(0, 2, 1)
        return sums(part.power(2), U * variances[:, None]) - lost - lost.transpose(0, 2, 1)

    within = np.concatenate([own(clusters) for clusters in blocks(count, 2**15)])
    mean = np.tensordot(copies, within, 1)
    shares = np.linalg.eigvalsh(mean)
    if shares[0] < UNSEEN:
        raise DataError(
            "A robust covariance cannot test these constraints, because the levels that they"
            " compare have one row or one cluster each, which leaves no variation to measure."
            " Use the default cov_type, or more rows or clusters."
        )
    root = _inverse_root(mean)
    within, U = root.T @ within @ root, U @ root
    most = MOST_PAIRED // size + 1
    top: Indices = np.argsort(-np.einsum("gii->g", within))[:most]
    paired = np.diff(np.minimum(np.cumsum(copies[top]), most), prepend=0)
    P, R = (sums(totals[top], right).reshape(len(top) * size, -1) for right in (Z, spread))
    lost = P @ R.T
    between = (lost + lost.T).reshape(len(top), size, len(top), size).transpose(0, 2, 1, 3)
    pairs = np.maximum(np.outer(paired, paired) - np.diag(paired), 0)
    df = size * (size + 1) / (_total_variance(within, copies) + _total_variance(between, pairs))
    return Moments(float(1 / np.mean(1 / shares)), df)


def _total_variance(covariances: Floats, counts: Floats) -> float:
    """Σ tr(C²) + tr(C)² over a stack of matrices that each occur `counts` times (Isserlis)."""
    traces = np.trace(covariances, axis1=-2, axis2=-1)
    squares = (covariances * covariances.swapaxes(-2, -1)).sum(axis=(-2, -1))
    return float((counts * (squares + traces**2)).sum())


def _inverse_root(matrix: Floats) -> Floats:
    return np.linalg.inv(np.linalg.cholesky(matrix)).T
