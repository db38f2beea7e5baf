"""The robust covariance of the constraints' values, and Wald distances in its metric.

See Kodde and Palm (1986).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyome._numerics import Floats, Indices, Mask
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows, project
from pyome.errors import DataError
from pyome.fitting.estimate import Estimate, Maximum
from pyome.fitting.newton.step import whitening
from pyome.inference.covariance import (
    FULL_LEVERAGE,
    CovarianceChoice,
    separated_directions,
    unweighted_design_effect,
    with_model_variance,
)
from pyome.likelihoods.base import Equations
from pyome.likelihoods.capabilities import GoodnessOfFit, LeastSquares, UnitScores
from pyome.likelihoods.layout import RowGradients
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import BLOCK_CELLS, DenseMatrix, DesignMatrix, blocks
from pyome.matrix.rank import groups_of_rows, upper_factor, upper_root
from pyome.matrix.views import reparametrized, scaled

# The bias and the degrees of freedom of a sandwich covariance in a given design.
#
# Under a working model of independent Normal errors, its mean and total variance are matched to
# those of a Wishart matrix. That is Satterthwaite's idea, as Bell and McCaffrey (2002) and Tipton
# and Pustejovsky (2015) apply it to sandwiches.

#: Covariances between clusters matter only where leverage is high. They are summed over the most
#: influential clusters, up to this many clusters times contrasts.
MOST_PAIRED = 1000
#: Residuals that keep less than this fraction of a contrast's variance say nothing about it.
NEGLIGIBLE_VARIANCE = 1e-8
#: The clusters' covariances are computed twice, and not stored, if they have more cells than this.
MOST_STORED = 10**7


class Moments(NamedTuple):
    #: The ratio of the sandwich's expectation to the true covariance, as a harmonic mean over
    #: directions.
    bias: float
    df: float


def leverages(Z: DesignMatrix) -> Floats:
    """The diagonal of ZZᵀ."""
    return Z.row_lengths(np.eye(Z.shape[1])) ** 2


def _quadratic(Z: DesignMatrix, matrix: Floats) -> Floats:
    """z_iᵀ·matrix·z_i for a positive semidefinite matrix, as a sum of squares."""
    sizes, whitener = np.linalg.eigh(matrix)
    return Z.row_lengths(whitener * np.sqrt(np.maximum(sizes, 0))) ** 2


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
    squares, leverage = linear.residuals**2 / repeats / shape, leverages(Z)
    influence = repeats * Z.row_lengths(contrasts) ** 2
    left = np.maximum(1 - leverage, NEGLIGIBLE_VARIANCE)
    pooled = influence @ squares / (influence @ left)
    if not pooled > 0:
        return shape

    def weighted_sum(values: Floats) -> Floats:
        return _quadratic(Z, Z.gram(repeats * values))

    extra = leverage**2 + NEGLIGIBLE_VARIANCE**2
    return shape * (weighted_sum(squares / pooled) + extra) / (weighted_sum(left) + extra)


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
    contrasts = contrasts @ _inverse_root(contrasts.T @ middle @ contrasts)
    count, size = totals.shape[0], contrasts.shape[1]
    inside, copies = (repeats, np.ones(count)) if clustered else (np.ones(count), repeats)
    sums = _ClusterSums(Z, contrasts, variances, middle, inside)
    if clustered:
        kept = list(sums.covariances(totals)) if count * size**2 <= MOST_STORED else None
        mean = np.sum([part.sum(axis=0) for part in kept or sums.covariances(totals)], axis=0)
    else:
        # Without clusters, Cov(t_i, t_i) is a scalar times u_i·u_iᵀ.
        own = variances * (1 - 2 * leverages(Z)) + _quadratic(Z, middle)
        own = np.maximum(own, 0) * totals.diagonal() ** 2
        mean = contrasts.T @ Z.gram(copies * own) @ contrasts
    ratios = np.linalg.eigvalsh(mean)
    if ratios[0] < NEGLIGIBLE_VARIANCE:
        raise DataError(
            "A robust covariance cannot test these constraints, because the levels that they"
            " compare have one row or one cluster each, which leaves no variation to measure."
            " Use the default cov_type, or more rows or clusters."
        )
    root = _inverse_root(mean)
    if clustered:
        within, traces = 0.0, np.zeros(0)
        for part in kept or sums.covariances(totals):
            part = root.T @ part @ root
            within += _total_variance(part, np.ones(len(part)))
            traces = np.append(traces, np.einsum("gii->g", part))
    else:
        traces = own * Z.row_lengths(contrasts @ root) ** 2
        within = 2 * float(copies @ traces**2)
    most = MOST_PAIRED // size + 1
    top: Indices = np.argsort(-traces)[:most]
    paired = np.diff(np.minimum(np.cumsum(copies[top]), most), prepend=0)
    P, R = ((root.T @ part).reshape(len(top) * size, -1) for part in sums.of(totals[top])[:2])
    cross = P @ R.T
    between = (cross + cross.T).reshape(len(top), size, len(top), size).transpose(0, 2, 1, 3)
    pairs = np.maximum(np.outer(paired, paired) - np.diag(paired), 0)
    df = size * (size + 1) / (within + _total_variance(between, pairs))
    return Moments(float(1 / np.mean(1 / ratios)), df)


class _ClusterSums(NamedTuple):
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


def _total_variance(covariances: Floats, counts: Floats) -> float:
    """Σ tr(C²) + tr(C)² over a stack of matrices that each occur `counts` times (Isserlis)."""
    traces = np.trace(covariances, axis1=-2, axis2=-1)
    squares = (covariances * covariances.swapaxes(-2, -1)).sum(axis=(-2, -1))
    return float((counts * (squares + traces**2)).sum())


def _inverse_root(matrix: Floats) -> Floats:
    return np.linalg.inv(np.linalg.cholesky(matrix)).T


# The moments of a clustered sandwich, for a model whose response is one of K levels.
#
# Fisher scoring for such a model is least squares with K rows for each observation. The row for
# level
# k has the entries √π_k·∇log π_k, and its residual is Pearson's for that level's indicator.


def level_moments(
    regression: Regression,
    point: Floats,
    whitener: Floats,
    contrasts: Floats,
    totals: sparse.csr_array,
) -> Moments:
    """`contrasts` are in the coordinates of `whitener`, and a row of `totals` sums a cluster."""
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
    # The axes whiten the observed information, and these columns give the expected one.
    whiten = whitening(whitener.T @ columns.gram(repeats) @ whitener)[0]
    Z, variances = reparametrized(columns, whitener @ whiten), np.ones(len(rows))
    return sandwich_moments(Z, whiten.T @ contrasts, variances, totals[:, rows], repeats)


# The robust covariance of the constraints' values, and Wald distances in its metric.

#: If one standard error is this many times another, only rounding keeps their ratio finite.
INFINITE_RATIO = 1e4
#: Two directions whose cosine is below this are orthogonal but for rounding.
ORTHOGONAL = 1e-8
#: Degrees of freedom must exceed their minimum by this much, so that rounding does not decide.
DF_MARGIN = 1e-6
#: Squared distances that differ by this fraction are equal but for rounding.
SAME_DISTANCE = 1e-12


def information_whitening(likelihood: Equations, point: Floats) -> Floats:
    """T with TᵀIT = 1 for the expected information I, also where some of I is 0 or infinite."""
    linear = UnitScores.of(likelihood).least_squares(point)
    if linear is None:
        return whitening(likelihood.expected_information(point))[0]
    return np.linalg.inv(upper_root(linear.columns))


class Sandwich:
    """The robust covariance of the model without constraints, linearized at a maximum.

    Coordinates are whitened by the expected information at φ = 1. In them, `contrasts` is an
    orthonormal basis of the `tested` constraints' gradients. `maximum` is the one without
    constraints, unless that one's sandwich is given as `free`.
    """

    def __init__(
        self,
        estimate: Estimate,
        choice: CovarianceChoice,
        tested: LinearConstraints,
        maximum: Maximum,
        free: "Sandwich | None" = None,
    ) -> None:
        self.estimate, self.choice, self.tested = estimate, choice, tested
        self.maximum, self.point, self._free = maximum, maximum.point, free
        self.likelihood = likelihood = estimate.spec.likelihood
        self.df_resid = (
            likelihood.nobs - len(self.point) + GoodnessOfFit.of(likelihood).spread_parameters
        )
        if self.df_resid <= 0:
            raise DataError(
                f"Tests with cov_type={choice.kind!r} need more rows than parameters."
                " Use the default cov_type."
            )
        gradients = likelihood.basis.gradients_to_working(tested.matrix)
        self.linear = UnitScores.of(likelihood).least_squares_for(self.point, gradients)
        self.whitener = information_whitening(likelihood, self.point)
        self.gradients = gradients @ self.whitener
        self.contrasts = np.linalg.qr(self.gradients[independent_rows(self.gradients)[0]].T)[0]

    @cached_property
    def _columns(self) -> DesignMatrix | None:
        return None if self.linear is None else reparametrized(self.linear.columns, self.whitener)

    @cached_property
    def _repeats(self) -> Floats:
        repeats = UnitScores.of(self.likelihood).repeats
        return np.ones(self.likelihood.nobs) if repeats is None else repeats

    @cached_property
    def _corrections(self) -> Floats:
        """Each observation's small-sample factor, for the chosen type of covariance."""
        count = len(self._repeats)
        if self.choice.kind != "HC3" or self._columns is None:
            return np.full(count, self.choice.inflation(self.likelihood.nobs, self.df_resid))
        # With leverage 1 there is no residual. `moments` allows for the variance that is missed.
        leverage = leverages(self._columns) / self._repeats
        return np.divide(1, 1 - leverage, out=np.zeros(count), where=leverage < FULL_LEVERAGE)

    def _residual_root(self, directions: Floats) -> Floats:
        """R, for which RᵀR is the residuals' estimate of the covariance along the directions."""
        if self.linear is None or self.estimate.method.adjusts:
            parts = [UnitScores.of(self.estimate.spec.equations).score_matrix(self.point)]
        else:
            parts = [scaled(self.linear.columns, self.linear.residuals)]
        if self._columns is not None and self.linear is not None:
            # Under the null, one scoring step takes the tested effect out of the residuals.
            score = parts[0].rmatvec(np.ones(len(self._columns)))
            parts.append(scaled(self.linear.columns, -self._columns.matvec(score @ self.whitener)))
        parts = [reparametrized(part, self.whitener @ directions) for part in parts]
        return self.choice.score_root(parts, self._corrections, self._repeats)

    @cached_property
    def _separated(self) -> Floats:
        """The directions of separation, in working coordinates."""
        if self._free is not None:
            return self._free._separated
        if self.maximum.attained and not self.estimate.method.adjusts and not self._on_boundary:
            return np.zeros((len(self.point), 0))
        return separated_directions(self.likelihood, self.point, np.eye(len(self.point)))

    @property
    def _on_boundary(self) -> bool:
        return self.linear is not None and self.linear.on_edge

    @cached_property
    def _whole_root(self) -> Floats:
        return self._residual_root(np.eye(len(self.point)))

    @cached_property
    def _factor(self) -> Floats:
        """C, for which the contrasts have the covariance CCᵀ."""
        if not self._separated.size:
            return self._residual_root(self.contrasts).T
        free, separated = self._free or self, np.linalg.solve(self.whitener, self._separated)
        effect = unweighted_design_effect(
            self.likelihood, free.point, free.whitener, free._whole_root
        )
        at = self.likelihood, self.point, self.whitener
        root = with_model_variance(*at, self._whole_root, separated, effect)
        return upper_factor(root @ self.contrasts).T

    @cached_property
    def moments(self) -> Moments:
        """The bias and the degrees of freedom of the contrasts' covariance."""
        bias, df = self._moments()
        groups = self.choice.cluster_count
        return Moments(bias, df if groups is None else min(df, groups - 1))

    def _moments(self) -> Moments:
        repeats, groups = self._repeats, self.choice.cluster_count
        totals, clustered = self.choice.totals(self._corrections), groups is not None
        if self.linear is not None:
            Z = reparametrized(scaled(self.linear.columns, 1 / np.sqrt(repeats)), self.whitener)
            variances = working_variances(self.linear, Z, self.contrasts, repeats)
            return sandwich_moments(Z, self.contrasts, variances, totals, repeats, clustered)
        if (columns := UnitScores.of(self.likelihood).similar_columns(self.point)) is not None:
            Q, R = np.linalg.qr(np.column_stack([columns[:, 0], columns[:, 1:] @ self.whitener]))
            design = (DenseMatrix(Q), R[:, 1:] @ self.contrasts, np.ones(len(Q)))
            return sandwich_moments(*design, totals, repeats, clustered)
        if clustered:
            regression = Regression.required(self.likelihood, "A cluster")
            if regression.response.mean_names:
                return level_moments(regression, self.point, self.whitener, self.contrasts, totals)
        # With no design to go by, every observation or cluster has the same leverage.
        count = self.likelihood.nobs
        inflation = self.choice.inflation(count, self.df_resid)
        if groups is None:
            return Moments(inflation**2 * self.df_resid / count, self.df_resid)
        return Moments(inflation**2 * (groups - 1) / groups, self.df_resid)

    @property
    def robust_gradients(self) -> Floats:
        """The constraints' gradients, in coordinates where the robust covariance is 1."""
        return self.gradients @ self.contrasts @ self._factor

    def supports_wald(self, at_null: "Sandwich") -> bool:
        """Whether the constraints have finite values here, and an invertible covariance."""
        if self._on_boundary or not (self.maximum.attained or self._has_finite_values()):
            return False
        size, errors = self.contrasts.shape[1], np.linalg.svd(self._factor, compute_uv=False)
        invertible = len(errors) == size and errors[-1] * INFINITE_RATIO > errors[0]
        if at_null.linear is not None:
            # Residuals that are rounding error, beside those of the null, give no covariance.
            invertible &= errors[0] ** 2 * INFINITE_RATIO**4 > np.mean(at_null.linear.residuals**2)
        return invertible and self.moments.df > size - 1 + DF_MARGIN

    def _has_finite_values(self) -> bool:
        """Whether the directions of separation are known, and change no constraint's value."""
        gradients = self.likelihood.basis.gradients_to_working(self.tested.matrix)
        gradients = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
        cosines = gradients @ np.linalg.qr(self._separated)[0]
        return bool(cosines.size and abs(cosines).max() < ORTHOGONAL)

    def distances(self) -> tuple[float, float]:
        """Wald's statistics of types A and B, from the squared distance to each hypothesis."""
        slack = self.tested.slack(self.likelihood.basis.to_user(self.point))
        gradients = self.robust_gradients

        def distance(equality: Mask) -> float:
            nearest = project(np.zeros(gradients.shape[1]), gradients, slack, equality)
            assert nearest is not None  # The constraints can hold together as equalities.
            return float(nearest.point @ nearest.point)

        to_null, to_cone = distance(np.ones(len(slack), bool)), distance(self.tested.equality)
        # The same point, found twice, must give the statistic 0 and the p-value 1.
        rounding = SAME_DISTANCE * (1 + to_cone)
        a, b = (value if value > rounding else 0.0 for value in (to_null - to_cone, to_cone))
        return a, b

    def largest_design_effect(self) -> float:
        """The largest ratio of a contrast's robust variance to its model-based one."""
        # HC3 overstates the residuals' variance, but not the model's, which separated rows have.
        bias = min(self.moments.bias, 1.0) if self._separated.size else self.moments.bias
        effect = float(np.linalg.norm(self._factor, 2) ** 2 / bias)
        total = 1.0 if self.linear is None else np.mean(self.linear.residuals**2)
        if not effect * INFINITE_RATIO**4 > total:
            raise DataError(
                f"The robust covariance ({self.choice.kind}) is 0, because the responses do not"
                " vary within the levels that the constraints compare. Use the default cov_type."
            )
        return effect
