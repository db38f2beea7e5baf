"""The robust covariance of the constraints' values, and distances in its metric.

See Kodde and Palm (1986).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyome._arrays import Floats, Mask
from pyome.constraints.projection import independent_rows, project
from pyome.data.matrix import DenseMatrix, DesignMatrix
from pyome.errors import DataError
from pyome.fitting.ascent import whitening
from pyome.fitting.estimate import Estimate, Peak
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.level_moments import level_moments
from pyome.inference.sandwich_moments import Moments, leverages, sandwich_moments, working_variances
from pyome.likelihoods.equations import Equations
from pyome.likelihoods.qr_factor import groups_of_rows, stacked_factor, upper_root
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.turned import scaled, turned

#: A standard error this many times another is infinite beside it: only rounding keeps it finite.
ENDLESS = 1e4
#: A leverage this near 1 is 1 but for rounding.
NO_RESIDUAL = 1e-8
#: Degrees of freedom must exceed their least by this, so that rounding does not decide.
SPARE_DF = 1e-6
#: Squared distances that differ by this share are equal but for rounding.
SAME_DISTANCE = 1e-12


def error_axes(likelihood: Equations, point: Floats) -> Floats:
    """T with TᵀIT = 1 for the expected information I, also where some of I is 0 or infinite."""
    linear = likelihood.least_squares(point)
    if linear is None:
        return whitening(likelihood.expected_information(point))[0]
    return np.linalg.inv(upper_root(linear.columns))


class Sandwich:
    """The sandwich of the model without constraints, linearized at a peak.

    Coordinates are whitened by the expected information at φ = 1, and reduced to the `contrasts`:
    an orthonormal basis of what the constraints involve.
    """

    def __init__(self, estimate: Estimate, choice: CovarianceChoice, peak: Peak) -> None:
        self.estimate, self.choice, self.peak = estimate, choice, peak
        self.likelihood = estimate.spec.likelihood
        self.df_resid = self.likelihood.nobs - len(peak.point) + self.likelihood.spread_parameters
        if self.df_resid <= 0:
            raise DataError(
                f"Tests with cov_type={choice.kind!r} need more rows than parameters."
                " Use the default cov_type."
            )
        self.linear = self.likelihood.least_squares_for(peak.point, estimate.gradients)
        self.axes = error_axes(self.likelihood, peak.point)
        self.rows = estimate.gradients @ self.axes
        self.contrasts = np.linalg.qr(self.rows[independent_rows(self.rows)[0]].T)[0]

    @cached_property
    def _columns(self) -> DesignMatrix | None:
        return None if self.linear is None else turned(self.linear.columns, self.axes)

    @cached_property
    def _repeats(self) -> Floats:
        repeats = self.likelihood.repeats
        return np.ones(self.likelihood.nobs) if repeats is None else repeats

    @cached_property
    def _totals(self) -> sparse.csr_array:
        """Sums rows into clusters, with the small-sample correction of the chosen type."""
        count, clusters, Z = len(self._repeats), self.choice.clusters, self._columns
        factors = np.full(count, self.choice.inflation(self.likelihood.nobs, self.df_resid))
        if self.choice.kind == "HC3" and Z is not None:
            # A row with leverage 1 has no residual. The moments allow for the variance it hides.
            left = 1 - leverages(Z) / self._repeats
            factors = np.divide(1, left, out=np.zeros(count), where=left > NO_RESIDUAL)
        rows = np.arange(count)
        return sparse.csr_array((factors, (rows if clusters is None else clusters, rows)))

    @cached_property
    def _factor(self) -> Floats:
        """C, for which the contrasts have the covariance CCᵀ."""
        Z, totals, size = self._columns, self._totals, self.contrasts.shape[1]
        if self.linear is None or self.estimate.method.adjusts:
            scores = self.estimate.spec.equations.score_matrix(self.peak.point)
        else:
            scores = scaled(self.linear.columns, self.linear.residuals)
        parts = [turned(scores, self.axes @ self.contrasts)]
        if Z is not None and self.linear is not None:
            # Away from the free peak, one scoring step takes the signal out of the residuals.
            signal = Z.times(scores.transposed_times(np.ones(len(Z))) @ self.axes)
            parts.append(turned(scaled(self.linear.columns, -signal), self.axes @ self.contrasts))
        if self.choice.clusters is None:
            # A row holds the sum f·s of its f repeats, whose squares add up to f·s².
            totals = totals.multiply(1 / np.sqrt(self._repeats)).tocsr()
        groups = groups_of_rows(totals, len(self.axes))
        sums = (np.sum([part.combined_rows(group) for part in parts], axis=0) for group in groups)
        return stacked_factor(sums, size).T

    @cached_property
    def moments(self) -> Moments:
        if self.linear is None or self._columns is None:
            return self._approximate_moments()
        repeats, clustered = self._repeats, self.choice.clusters is not None
        Z = turned(scaled(self.linear.columns, 1 / np.sqrt(repeats)), self.axes)
        variances = working_variances(self.linear, Z, self.contrasts, repeats)
        return sandwich_moments(Z, self.contrasts, variances, self._totals, repeats, clustered)

    def _approximate_moments(self) -> Moments:
        """For a model that is no least-squares problem at its peak."""
        count, clusters = self.likelihood.nobs, self.choice.clusters
        if (columns := self.likelihood.similar_columns(self.peak.point)) is not None:
            Z, R = np.linalg.qr(np.column_stack([columns[:, 0], columns[:, 1:] @ self.axes]))
            design = (DenseMatrix(Z), R[:, 1:] @ self.contrasts, np.ones(len(Z)))
            return sandwich_moments(*design, self._totals, self._repeats, clusters is not None)
        if clusters is not None:
            regression = Regression.required(self.likelihood, "A cluster")
            if regression.response.mean_names:
                at = (self.peak.point, self.axes, self.contrasts)
                return level_moments(regression, *at, self._totals)
        # With no design to go by, every row or cluster has the same leverage.
        inflation = self.choice.inflation(count, self.df_resid)
        if clusters is None:
            return Moments(inflation**2 * self.df_resid / count, self.df_resid)
        groups = int(clusters.max()) + 1
        return Moments(inflation**2 * (groups - 1) / groups, min(groups - 1, self.df_resid))

    @property
    def robust_rows(self) -> Floats:
        """The constraints' gradients, in coordinates where the robust covariance is 1."""
        return self.rows @ self.contrasts @ self._factor

    def supports_wald(self, at_null: "Sandwich") -> bool:
        """Whether the constraints have finite values here, and an invertible covariance."""
        if self.linear is not None and self.linear.on_edge:
            return False
        here, there = (np.linalg.norm(s.rows, axis=1) for s in (self, at_null))
        if not self.peak.attained and ((here > ENDLESS * there).any() or self._runs_off()):
            return False
        size, errors = self.contrasts.shape[1], np.linalg.svd(self._factor, compute_uv=False)
        invertible = len(errors) == size and errors[-1] * ENDLESS > errors[0]
        if at_null.linear is not None:
            # Residuals that are rounding error, beside those of the null, give no covariance.
            invertible &= errors[0] ** 2 * ENDLESS**4 > np.mean(at_null.linear.residuals**2)
        return invertible and self.moments.df > size - 1 + SPARE_DF

    def _runs_off(self) -> bool:
        """Whether a contrast is measured only by rows that separation has fitted exactly."""
        if self.linear is None or self._columns is None:
            return True
        exact = abs(self.linear.residuals) * ENDLESS < abs(self.linear.residuals).max()
        lengths = self.linear.columns.row_lengths(np.eye(len(self.axes)))
        exact &= lengths * ENDLESS < lengths.max()
        return bool((self._columns.rows(exact).row_lengths(self.contrasts) ** 2).sum() > 0.5)

    def distances(self) -> tuple[float, float]:
        """Wald's statistics of types A and B, from the squared distance to each hypothesis."""
        stated = self.estimate.constraints.tangent
        slack = stated.slack(self.likelihood.basis.to_user(self.peak.point))
        rows = self.robust_rows

        def distance(equality: Mask) -> float:
            nearest = project(np.zeros(rows.shape[1]), rows, slack, equality)
            assert nearest is not None  # The constraints can hold together as equalities.
            return float(nearest.point @ nearest.point)

        to_null, to_cone = distance(np.ones(len(slack), bool)), distance(stated.equality)
        # The same point, found twice, must give the statistic 0 and the p-value 1.
        rounding = SAME_DISTANCE * (1 + to_cone)
        a, b = (value if value > rounding else 0.0 for value in (to_null - to_cone, to_cone))
        return a, b

    def largest_design_effect(self) -> float:
        """The most by which a contrast's robust variance exceeds its model-based one."""
        effect = float(np.linalg.norm(self._factor, 2) ** 2 / self.moments.bias)
        total = 1.0 if self.linear is None else np.mean(self.linear.residuals**2)
        if not effect * ENDLESS**4 > total:
            raise DataError(
                f"The robust covariance ({self.choice.kind}) is 0, because the responses do not"
                " vary within the levels that the constraints compare. Use the default cov_type."
            )
        return effect
