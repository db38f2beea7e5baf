"""The covariance of the estimates, and the degrees of freedom that go with it.

Let the columns of F span the directions that the binding constraints leave free, with FᵀIF = 1 for
the expected information I. The model's covariance is FFᵀ, with Pearson's dispersion, as in R's
`summary.glm`. The robust one is the sandwich F·(Fᵀ·Σ s·sᵀ·F)·Fᵀ, for the scores s of the
observations or clusters.

Every standard error, interval and Wald test takes its covariance from `Covariance.factor`, and its
reference distribution from `Covariance.df`. In a mixed model that is the least of any coefficient,
and `df_of` gives each quantity its own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from pyome._numerics import SUM_ROUNDING, Floats, Indices, Mask
from pyome.constraints.projection import independent_rows
from pyome.errors import ArgumentError, DataError, check_choice
from pyome.fitting.estimate import Estimate
from pyome.fitting.identification import unidentified_count
from pyome.fitting.newton.step import whitening
from pyome.inference.sandwich import (
    FULL_LEVERAGE,
    Sandwich,
    full_leverage_error,
    leave_one_out_steps,
    separated_directions,
)
from pyome.inference.satterthwaite import Reference, Satterthwaite
from pyome.likelihoods.base import Equations, Likelihood
from pyome.likelihoods.capabilities import (
    ErrorSupports,
    GoodnessOfFit,
    RandomEffects,
    Reporting,
    UnitScores,
)
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.smoothing import PenalizedScore
from pyome.matrix.base import DesignMatrix
from pyome.matrix.rank import groups_of_rows, stacked_factor, upper_factor, upper_root

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC3", "cluster")
#: A parameter whose standard error the constraints reduce to this fraction is fixed by them.
FIXED_BY_CONSTRAINTS = 1e-9
#: With this many clusters of equal influence, t on G − 1 degrees of freedom about keeps its level.
MANY_CLUSTERS = 30


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    """The user's `cov_type`, with any clusters."""

    kind: str
    #: Each observation's cluster, numbered from 0.
    clusters: Indices | None = None

    @classmethod
    def read(
        cls, kind: str, keywords: Mapping[str, Any] | None, likelihood: Likelihood
    ) -> "CovarianceChoice":
        """Check the arguments `cov_type` and `cov_kwds` of a fit."""
        check_choice("cov_type", kind, COV_TYPES)
        if kind != "nonrobust":
            ErrorSupports.of(likelihood).check_inference(f"cov_type={kind!r}")
            RandomEffects.of(likelihood).check_independent(f"cov_type={kind!r}")
        if set(keywords or ()) != ({"groups"} if kind == "cluster" else set()):
            raise ArgumentError(
                'cov_type="cluster" needs cov_kwds={"groups": a column\'s name, or a label for'
                " each row}, and no other cov_type takes cov_kwds."
            )
        if kind not in ("HC3", "cluster"):
            return cls(kind)
        regression = Regression.required(likelihood, f"Unlike HC0 and HC1, cov_type={kind!r}")
        choice = read_clusters(regression, keywords["groups"]) if keywords else cls(kind)
        if choice.cluster_count == 1:
            raise DataError("Cluster-robust standard errors need at least two clusters.")
        return choice

    @property
    def cluster_count(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def inflation(self, count: int, df_resid: float) -> float:
        """The small-sample factor on the scores of `count` observations. HC3 has its own."""
        if groups := self.cluster_count:
            return float(np.sqrt(groups / (groups - 1) * (count - 1) / df_resid))
        return float(np.sqrt(count / df_resid)) if self.kind == "HC1" else 1.0

    def totals(self, factors: Floats) -> sparse.csr_array:
        """The matrix that multiplies each observation by its factor, and sums each cluster."""
        observations = np.arange(len(factors))
        units = observations if self.clusters is None else self.clusters
        return sparse.csr_array((factors, (units, observations)))

    def score_root(
        self, parts: Sequence[DesignMatrix], factors: Floats, repeats: Floats | None
    ) -> Floats:
        """R with RᵀR = Σ_g t_g·t_gᵀ, the middle of the sandwich.

        The scores are the sum of the `parts`, and t_g is Σ factor_i·score_i over cluster g, or
        over one observation if there are no clusters.
        """
        if self.clusters is None:
            # A frequency weight f gives the score f·s, but the f repeats' squares add up to f·s².
            factors = factors if repeats is None else factors / np.sqrt(repeats)
            if len(parts) == 1:
                return upper_root(parts[0], factors**2)
        width = parts[0].shape[1]
        groups = groups_of_rows(self.totals(factors), width)
        sums = (np.sum([part.combined_rows(group) for part in parts], axis=0) for group in groups)
        return stacked_factor(sums, width)


# `pyome.partitions` registers its own version of each function that is marked `singledispatch`.


@singledispatch
def read_clusters(regression: Regression, groups: Any) -> CovarianceChoice:
    """The choice of cluster-robust errors, by a column's name or a label for each row."""
    labels = regression.design.aligned(groups, "groups")[regression.kept]
    return CovarianceChoice("cluster", pd.factorize(labels)[0])


@singledispatch
def residual_root(
    likelihood: Likelihood,
    equations: Equations,
    choice: CovarianceChoice,
    point: Floats,
    free: Floats,
    dispersion: float,
) -> Floats:
    """R with RᵀR = Fᵀ·Σ s·sᵀ·F for the scores s of the `equations`, before any `inflation`."""
    scores = UnitScores.of(equations).score_matrix(point)
    factors, repeats = np.ones(len(scores)), UnitScores.of(likelihood).repeats
    if choice.kind == "HC3":
        regression = Regression.required(likelihood, "HC3")
        if regression.response.has_joint_leverage:
            steps = leave_one_out_steps(regression, point, free, scores)
            return stacked_factor(steps, free.shape[1])
        leverage = regression.leverage(point, free) / dispersion
        leverage = leverage if repeats is None else leverage / repeats
        if leverage.max() > FULL_LEVERAGE:
            raise full_leverage_error(regression, int(leverage.argmax()))
        factors /= 1 - leverage
    return choice.score_root([scores], factors, repeats) @ free / dispersion


def residual_df(likelihood: Likelihood, free_parameters: int) -> int:
    """The observations less the free parameters, of which those of the variance do not count."""
    return likelihood.nobs - free_parameters + GoodnessOfFit.of(likelihood).spread_parameters


class Covariance:
    """The covariance of one fit, of the chosen type. Its parts are computed when first needed."""

    def __init__(self, estimate: Estimate, choice: CovarianceChoice) -> None:
        self.estimate, self.choice, self.likelihood = estimate, choice, estimate.spec.likelihood
        solved = estimate.with_edges
        #: The gradients of all that binds or is fixed, the domain constraints included.
        self.binding = np.vstack([solved.gradients[solved.binds], estimate.held])
        # A domain constraint does not restrict the model, so it saves no parameter in the AIC.
        stated = np.vstack([estimate.gradients[estimate.binds], estimate.held])
        self._stated = stated
        self.free_parameters: float = independent_rows(stated, estimate.whitened[0])[1].shape[1]
        # Under a penalty, a direction may be free that moves no fitted value.
        self.free_parameters -= unidentified_count(self.likelihood, stated)
        if self.likelihood.smoothing is not None:
            self.free_parameters = float(self.parameter_df.sum())
        self.df_resid = self.likelihood.nobs - self.free_parameters
        if spread := GoodnessOfFit.of(self.likelihood).spread_parameters:
            self.df_resid += independent_rows(stated[:, -spread:])[1].shape[1]
        if estimate.tuning is not None:
            used = estimate.tuning.effective_parameters - spread
            self.df_resid = max(round(self.likelihood.nobs - used), 1)

    @cached_property
    def parameter_df(self) -> Floats:
        """Each parameter's effective degrees of freedom, the diagonal of FFᵀ·(I − S).

        F is as in `_free`, and S is the penalty of any smooths, which I includes.
        """
        free, basis, root = (
            self._free_under(self._stated),
            self.likelihood.basis,
            self._smoothing_root,
        )
        of_data = basis.gradients_to_user(free.T @ (self._information() - root.T @ root))
        return np.asarray((basis.to_user(free) * of_data.T).sum(axis=1))

    @property
    def _smoothing_root(self) -> Floats:
        """R, for which RᵀR is the smooths' part of the information. Without any it has no rows."""
        equations = self.estimate.equations
        if not isinstance(equations, PenalizedScore):
            return np.zeros((0, len(equations.names)))
        return equations.root / np.sqrt(self.estimate.dispersion)

    @property
    def df(self) -> float | None:
        """The degrees of freedom of t and F, or None if tests and intervals use z and χ²."""
        if groups := self.choice.cluster_count:
            return groups - 1
        if self.likelihood.has_dispersion:
            return self.df_resid
        if self.coefficients is not None:
            return float(self.coefficients.df.min())
        return Reporting.of(self.likelihood).reference_df

    @cached_property
    def satterthwaite(self) -> Satterthwaite | None:
        """What allows for the estimated variances of a mixed model. None for any other."""
        model, point = RandomEffects.of(self.estimate.spec.equations), self.estimate.point
        if (error := model.covariance_error(point)) is None:
            return None
        return Satterthwaite(error, self.likelihood, self._free, self._information())

    @property
    def is_variance(self) -> Mask:
        """Which parameters are a mixed model's variances, for which Wald's method is not valid."""
        size, names = len(self.likelihood.names), RandomEffects.of(self.likelihood).variance_names
        return np.arange(size) >= size - len(names)

    @cached_property
    def coefficients(self) -> Reference | None:
        """Each parameter's own degrees of freedom in a mixed model. A variance has the least."""
        if self.satterthwaite is None:
            return None
        found = self.satterthwaite.each(lambda factor: np.linalg.norm(factor, axis=1))
        unused = self.is_variance | (self.errors == 0)
        least = np.where(unused, np.inf, found.df).argmin()
        return Reference(*(np.where(unused, part[least], part) for part in found))

    @property
    def coefficient_df(self) -> Floats | None:
        """The same as `df_of` for the parameters."""
        return None if self.coefficients is None else self.coefficients.df

    def df_of(self, lengths: Callable[[Floats], Floats]) -> Floats | None:
        """The degrees of freedom of each of some quantities, or None if all have `df`.

        `lengths` gives their standard errors from a factor of θ's covariance.
        """
        return None if self.satterthwaite is None else self.satterthwaite.each(lengths).df

    def ratio_test(self, ratio: float, contrasts: Floats) -> tuple[float, float | None]:
        """A likelihood ratio of these contrasts on the scale of Wald's statistic, with its `df`."""
        if self.satterthwaite is None:
            return ratio, self.df
        reference = self.satterthwaite.joint(contrasts)
        return float(reference.wald(ratio)), float(reference.df)

    def quantile(self, alpha: float, df: Floats | None = None) -> Any:
        """The 1 − alpha/2 quantile of t or z. With the `df` of some quantities, one for each."""
        if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
            raise ArgumentError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
        if self.df is None:
            return -float(special.ndtri(alpha / 2))
        if df is not None:
            return -special.stdtrit(df, alpha / 2)
        return -float(special.stdtrit(self.df, alpha / 2))

    def pvalues(self, statistics: Floats, df: Floats | None = None) -> Floats:
        """The two-sided tail probabilities of t or z."""
        if self.df is None:
            return 2 * special.ndtr(-abs(statistics))
        return 2 * special.stdtr(self.df if df is None else df, -abs(statistics))

    @property
    def model_based(self) -> "Covariance":
        """The covariance of the same fit with the default `cov_type`."""
        if self.choice.kind == "nonrobust":
            return self
        return Covariance(self.estimate, CovarianceChoice("nonrobust"))

    def notes(self) -> list[str]:
        """What a summary says about the kind of standard errors."""
        kind, repeats = self.choice.kind, UnitScores.of(self.likelihood).repeats
        if self.satterthwaite is not None:
            corrected = (
                " They also correct the standard errors for the bias of maximum likelihood, which"
                " makes the variances too small."
            ) * (not RandomEffects.of(self.estimate.spec.equations).restricted)
            return [f"Tests and intervals use Satterthwaite's degrees of freedom.{corrected}"]
        if kind == "nonrobust":
            return []
        found = [f"Standard errors are robust ({kind})."]
        if groups := self.choice.cluster_count:
            found[0] += (
                f" With {groups:,} clusters, tests and intervals use t on {groups - 1:,}"
                f" degree{'s' * (groups > 2)} of freedom."
            )
            if groups < MANY_CLUSTERS:
                found[0] += " With so few, they can still overstate the evidence."
        elif repeats is not None and self.likelihood.design.freq_weights is None:
            found.append(
                "The weights are whole numbers, so each counts that many independent rows. If they"
                " are sampling weights, divide them by their mean."
            )
        if self._separated.size:
            found.append(
                "Separated rows, such as a group with no events, have no residuals to measure a"
                " variance by. They get the model's variance times the largest design effect. A"
                ' ratio to such a group has no upper limit, which method="constrained" shows.'
            )
        return found

    @cached_property
    def scale(self) -> float:
        """Pearson's estimate of the dispersion, or 1 if the model has none."""
        if isinstance(self.likelihood, ErrorSupports):
            return np.nan
        if not self.likelihood.has_dispersion:
            return 1.0
        pearson = GoodnessOfFit.of(self.likelihood).pearson(self.estimate.point)
        if self.estimate.tuning is not None:
            # That φ came from the deviance, and already allows for the parameters that were used.
            deviance = GoodnessOfFit.of(self.likelihood).deviance(self.estimate.point)
            return self.estimate.dispersion * (pearson / deviance if deviance > 0 else 1.0)
        return pearson / self.df_resid if self.df_resid > 0 else np.nan

    @cached_property
    def profile_scale(self) -> float:
        """What a likelihood ratio is divided by: the dispersion, or the largest design effect."""
        if self.choice.kind == "nonrobust":
            return self.scale
        sandwich, root = self._sandwich, self._robust_root
        effect = sandwich.unweighted_design_effect() * sandwich.mean_weight(np.eye(root.shape[1]))
        return self.estimate.dispersion * np.linalg.eigvalsh(root.T @ root).max(initial=effect)

    @cached_property
    def factor(self) -> Floats:
        """A matrix C for which the covariance of θ is CCᵀ."""
        to_user = self.likelihood.basis.to_user
        if self.satterthwaite is not None:
            return self.satterthwaite.factor
        if self.choice.kind == "nonrobust":
            return to_user(self._free * np.sqrt(self.scale / self.estimate.dispersion))
        # A smooth's penalty, as a prior, stands for the bias that smoothing causes.
        root = np.vstack([self._robust_root, self._smoothing_root @ self._free])
        if (tuning := self.estimate.tuning) is not None:
            # With a chosen τ, the prior's variance stands for the bias that shrinkage causes.
            root = np.vstack([root, tuning.prior_root @ self._free])
        return to_user(self._free @ upper_factor(root).T)

    @cached_property
    def user_factor(self) -> Floats:
        """C as it is reported: the row of a parameter that constraints fix is exactly 0."""
        if isinstance(self.likelihood, ErrorSupports):
            return np.full((len(self.estimate.theta), 1), np.nan)
        to_user, whitener = self.likelihood.basis.to_user, self.estimate.whitened[0]
        kept, free = independent_rows(self.binding, whitener)
        left = np.linalg.norm(to_user(whitener @ free), axis=1) / self.estimate.free_errors
        fixed = left < FIXED_BY_CONSTRAINTS
        # A parameter that is tied to a far better known one keeps a tiny part of its error.
        for j in np.flatnonzero(fixed & (left > SUM_ROUNDING)).tolist():
            row = self.likelihood.basis.gradients_to_working(np.eye(1, len(left), int(j)))
            with_row = independent_rows(np.vstack([self.binding, row]), whitener)[0]
            fixed[j] = len(with_row) == len(kept)
        factor = self.factor if self.satterthwaite is None else self.satterthwaite.plain
        return np.where(fixed[:, None], 0.0, factor)

    @property
    def test_factor(self) -> Floats:
        """C as tests and intervals use it, which in a mixed model is corrected for bias."""
        if self.satterthwaite is None:
            return self.user_factor
        return self.factor * self.user_factor.any(axis=1, keepdims=True)

    @property
    def errors(self) -> Floats:
        """The standard errors of θ."""
        return np.linalg.norm(self.user_factor, axis=1)

    @cached_property
    def _free(self) -> Floats:
        """F: the directions that the binding constraints leave free, with FᵀIF = 1."""
        return self._free_under(self.binding)

    def _free_under(self, gradients: Floats) -> Floats:
        information = self._information()
        whitener = whitening(information)[0]
        free = whitener @ independent_rows(gradients, whitener)[1]
        if len(gradients) and free.size:
            # The information need be positive definite only along the free directions.
            return free @ whitening(free.T @ information @ free)[0]
        return free

    def _information(self) -> Floats:
        """The expected information, with the curvature of any penalty."""
        estimate = self.estimate
        if estimate.tuning is not None:
            return estimate.tuning.information
        information = estimate.spec.equations.expected_information(estimate.point)
        local = estimate.local._replace(information=information / estimate.dispersion)
        return estimate.with_penalty(local).information

    @cached_property
    def _separated(self) -> Floats:
        """The separated directions, in the coordinates of F."""
        # A maximum of the plain likelihood has none, or it would not be a maximum.
        if not (self._free.size and (self.estimate.penalty or self.estimate.method.adjusts)):
            return np.zeros((self._free.shape[1], 0))
        return separated_directions(self.likelihood, self.estimate.point, self._free)

    @cached_property
    def _robust_root(self) -> Floats:
        """R, for which RᵀR is the robust covariance in the coordinates of F."""
        sandwich = self._sandwich
        if not self._separated.size:
            return sandwich.root
        return sandwich.floored_root(self._separated, sandwich.unweighted_design_effect())

    @cached_property
    def _sandwich(self) -> Sandwich:
        point, dispersion = self.estimate.point, self.estimate.dispersion
        return Sandwich(self.likelihood, point, self._free, self._residual_root(), dispersion)

    def _residual_root(self) -> Floats:
        """The same R as `_robust_root`, from the residuals alone."""
        estimate, likelihood, free = self.estimate, self.likelihood, self._free
        if not free.size:
            return np.zeros((0, 0))
        if self.df_resid <= 0 and self.choice.kind != "HC0":
            raise DataError(f"cov_type={self.choice.kind!r} needs more rows than parameters.")
        equations, point, choice = estimate.spec.equations, estimate.point, self.choice
        root = residual_root(likelihood, equations, choice, point, free, estimate.dispersion)
        return root * choice.inflation(likelihood.nobs, self.df_resid)
