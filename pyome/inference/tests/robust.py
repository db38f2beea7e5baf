"""The robust covariance of the tested constraints' values, for tests that follow `cov_type`.

The Wald statistics of types A and B are squared distances in its metric (Kodde and Palm 1986).
"""

from functools import cached_property, singledispatch

import numpy as np
from scipy.linalg import block_diag

from pyome._numerics import Floats
from pyome.constraints.projection import independent_rows
from pyome.errors import DataError
from pyome.fitting.estimate import Estimate, Maximum
from pyome.fitting.newton.step import whitening
from pyome.inference.covariance import CovarianceChoice, residual_df
from pyome.inference.sandwich import FULL_LEVERAGE, Sandwich, separated_directions
from pyome.inference.tests.hypotheses import Hypotheses
from pyome.inference.tests.moments import (
    Moments,
    level_moments,
    leverages,
    sandwich_moments,
    working_variances,
)
from pyome.likelihoods.base import Equations
from pyome.likelihoods.capabilities import UnitScores
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import DesignMatrix
from pyome.matrix.rank import upper_factor, upper_root
from pyome.matrix.views import reparametrized, scaled

#: If one standard error is this many times another, only rounding keeps their ratio finite.
INFINITE_RATIO = 1e4
#: Two directions whose cosine is below this are orthogonal but for rounding.
ORTHOGONAL = 1e-8
#: Degrees of freedom must exceed their minimum by this much, so that rounding does not decide.
DF_MARGIN = 1e-6


def information_whitening(likelihood: Equations, point: Floats) -> Floats:
    """T with TᵀIT = 1 for the expected information I, also where some of I is 0 or infinite."""
    linear = UnitScores.of(likelihood).least_squares(point)
    if linear is None:
        return whitening(likelihood.expected_information(point))[0]
    return np.linalg.inv(upper_root(linear.columns))


class ContrastCovariance:
    """The robust covariance of the model without constraints, linearized at a maximum.

    Coordinates are whitened by the expected information at φ = 1. In them, `contrasts` is an
    orthonormal basis of the tested gradients within the assumed equalities. `maximum` is the one
    with only those equalities, unless that one's covariance is given as `free`.
    """

    def __new__(cls, estimate: Estimate, *others: object) -> "ContrastCovariance":
        return super().__new__(contrast_covariance(estimate.spec.likelihood))

    def __init__(
        self,
        estimate: Estimate,
        choice: CovarianceChoice,
        hypotheses: Hypotheses,
        maximum: Maximum,
        free: "ContrastCovariance | None" = None,
    ) -> None:
        self.estimate, self.choice, self.tested = estimate, choice, hypotheses.contrasts
        self.maximum, self.point, self._free = maximum, maximum.point, free
        self.likelihood = likelihood = estimate.spec.likelihood
        self.df_resid = residual_df(likelihood, len(self.point))
        if self.df_resid <= 0:
            raise DataError(
                f"Tests with cov_type={choice.kind!r} need more rows than parameters."
                " Use the default cov_type."
            )
        gradients = likelihood.basis.gradients_to_working(self.tested.matrix)
        self.linear = UnitScores.of(likelihood).least_squares_for(self.point, gradients)
        self.whitener = information_whitening(likelihood, self.point)
        whitened = gradients @ self.whitener
        if len(equalities := hypotheses.equalities):
            fixed = likelihood.basis.gradients_to_working(equalities.matrix)
            allowed = independent_rows(fixed, self.whitener)[1]
            whitened = whitened @ allowed @ allowed.T
        self.contrasts = np.linalg.qr(whitened[independent_rows(whitened)[0]].T)[0]
        #: The change in θ along each contrast.
        self.directions = likelihood.basis.to_user(self.whitener @ self.contrasts)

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
    def _sandwich(self) -> Sandwich:
        root = self._residual_root(np.eye(len(self.point)))
        return Sandwich(self.likelihood, self.point, self.whitener, root)

    @cached_property
    def _factor(self) -> Floats:
        """C, for which the contrasts have the covariance CCᵀ."""
        if not self._separated.size:
            return self._residual_root(self.contrasts).T
        effect = (self._free or self)._sandwich.unweighted_design_effect()
        root = self._sandwich.floored_root(np.linalg.solve(self.whitener, self._separated), effect)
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
        if (columns := UnitScores.of(self.likelihood).similar_design(self.point)) is not None:
            whitener = block_diag(1.0, self.whitener)
            R = upper_root(reparametrized(columns, whitener), repeats)
            Q = reparametrized(columns, whitener @ np.linalg.inv(R))
            design = (Q, R[:, 1:] @ self.contrasts, np.ones(len(Q)))
            return sandwich_moments(*design, totals, repeats, clustered)
        if clustered:
            regression = Regression.required(self.likelihood, "A cluster")
            if regression.response.mean_names:
                return level_moments(regression, self.point, self.whitener, self.contrasts, totals)
        return self._balanced_moments()

    def _balanced_moments(self) -> Moments:
        """With no design to go by, every observation or cluster has the same leverage."""
        count, groups = self.likelihood.nobs, self.choice.cluster_count
        inflation = self.choice.inflation(count, self.df_resid)
        if groups is None:
            return Moments(inflation**2 * self.df_resid / count, self.df_resid)
        return Moments(inflation**2 * (groups - 1) / groups, self.df_resid)

    @property
    def robust_whitener(self) -> Floats:
        """The changes in θ, as columns, in whose coordinates the robust covariance is 1."""
        return self.directions @ self._factor

    def unit_scores(self) -> tuple[Floats, Floats]:
        """The scores along the contrasts, by cluster or observation, and how often each occurs."""
        scores = UnitScores.of(self.estimate.spec.equations).score_matrix(self.point)
        along = scores.matvec(self.whitener @ self.contrasts)
        totals = self.choice.totals(np.ones(len(along))) @ along
        return totals, self._repeats if self.choice.clusters is None else np.ones(len(totals))

    def supports_wald(self, at_null: "ContrastCovariance") -> bool:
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


@singledispatch
def contrast_covariance(likelihood: Equations) -> type[ContrastCovariance]:
    """The class that computes the contrasts' covariance for this kind of likelihood."""
    return ContrastCovariance
