"""The covariance of the estimates: model-based or sandwich, given the constraints that bind.

A sandwich estimates the variance of the score from the residuals. A group with no events has
residuals of 0 whatever its true variance is, so the sandwich alone would report that group as
known exactly. In such separated directions, the variance is therefore at least that of the model
times the largest design effect that the other observations show (Rao and Scott 1981).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.linalg import orth

from pyome._numerics import SUM_ROUNDING, Floats, Indices
from pyome.constraints.projection import DEPENDENT, independent_rows
from pyome.errors import ArgumentError, DataError, check_choice
from pyome.fitting.estimate import Estimate
from pyome.fitting.identification import unidentified_count
from pyome.fitting.newton.step import whitening
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import ErrorSupports, GoodnessOfFit, UnitScores
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.separation import diverging_directions
from pyome.matrix.base import BLOCK_CELLS, DenseMatrix, DesignMatrix, blocks, scale_rows
from pyome.matrix.rank import groups_of_rows, stacked_factor, upper_factor, upper_root
from pyome.matrix.views import reparametrized

# HC3 for ordinal and multinomial models, where an observation's leverage is a matrix.
#
# HC3 is the jackknife in which one Newton step stands for each refit. With the information
# whitened to 1, leaving out an observation moves θ by (1 − MᵀCM)⁻¹s = s + Mᵀ(1 − CMMᵀ)⁻¹CMs. Here s
# is its score, M the Jacobian of its linear predictors and cuts, and C its negative Hessian in
# them.
# With one linear predictor and the leverage h, that is the usual s/(1 − h).

#: A row whose leverage is this near 1 alone determines a parameter.
FULL_LEVERAGE = 1 - 1e-8


def leave_one_out_steps(
    regression: Regression, point: Floats, free: Floats, scores: DesignMatrix
) -> Iterator[Floats]:
    """Blocks of those steps. Their squares sum to the covariance in the coordinates of `free`."""
    layout, size = regression.layout, len(regression.layout.parts)
    for part in blocks(len(scores), max(BLOCK_CELLS // (size * len(point)), 1)):
        X, data = regression.X.rows(part), regression.data.take(part)
        with np.errstate(all="ignore"):
            terms = regression.response.row_terms(data.y, layout.inputs(X, point, data.offset))
        C = np.zeros((len(X), size, size))
        for a, b, entry in layout.entries(terms.curvature):
            C[:, a, b] = C[:, b, a] = entry
        if regression.repeats is None and data.weights is not None:
            # A sampling weight is left out whole. Of a row's repeats, only one is.
            C *= data.weights[:, None, None]
        M = np.stack(np.broadcast_arrays(*layout.inputs(X, free)), axis=1)
        hat, s = C @ M @ M.transpose(0, 2, 1), scores.rows(part).matvec(free)
        for i in np.flatnonzero(np.trace(hat, axis1=1, axis2=2) > FULL_LEVERAGE):
            if np.linalg.eigvals(hat[i]).real.max() > FULL_LEVERAGE:
                raise full_leverage_error(regression, part.start + int(i))
        correction = np.linalg.solve(np.eye(size) - hat, C @ (M @ s[:, :, None]))
        single = None if regression.repeats is None else 1 / np.sqrt(regression.repeats[part])
        yield scale_rows(s + (correction * M).sum(axis=1), single)


def full_leverage_error(regression: Regression, row: int) -> DataError:
    return DataError(
        f"HC3 is undefined, because {regression.row(row)} alone determines a coefficient (its"
        " leverage is 1). Use HC1, or merge that row's level with another."
    )


# The covariance of the estimates: model-based or sandwich, given the constraints that bind.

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
        check_choice("cov_type", kind, COV_TYPES)
        if kind != "nonrobust":
            ErrorSupports.of(likelihood).check_inference(f"cov_type={kind!r}")
        if set(keywords or ()) != ({"groups"} if kind == "cluster" else set()):
            raise ArgumentError(
                'cov_type="cluster" needs cov_kwds={"groups": a column\'s name, or a label for'
                " each row}, and no other cov_type takes cov_kwds."
            )
        if kind not in ("HC3", "cluster"):
            return cls(kind)
        regression = Regression.required(likelihood, f"Unlike HC0 and HC1, cov_type={kind!r}")
        if not keywords:
            return cls(kind)
        labels = regression.design.aligned(keywords["groups"], "groups")[regression.kept]
        clusters = pd.factorize(labels)[0]
        if clusters.max() < 1:
            raise DataError("Cluster-robust standard errors need at least two clusters.")
        return cls(kind, clusters)

    @property
    def cluster_count(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def inflation(self, count: int, df_resid: int) -> float:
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


class Covariance:
    """FFᵀ, or F·(Fᵀ·Σ s·sᵀ·F)·Fᵀ if robust, where F spans the free directions and FᵀIF = 1.

    I is the expected information, and the dispersion is Pearson's, as in R's `summary.glm`.
    """

    def __init__(self, estimate: Estimate, choice: CovarianceChoice) -> None:
        self.estimate, self.choice, self.likelihood = estimate, choice, estimate.spec.likelihood
        solved = estimate.with_edges
        self.blocked = np.vstack([solved.gradients[solved.binds], estimate.held])
        # A domain constraint does not restrict the model, so it saves no parameter in the AIC.
        stated = np.vstack([estimate.gradients[estimate.binds], estimate.held])
        self.free_parameters = independent_rows(stated, estimate.whitened[0])[1].shape[1]
        # Under a penalty, a direction may be free that moves no fitted value.
        self.free_parameters -= unidentified_count(self.likelihood, stated)
        self.df_resid = self.likelihood.nobs - self.free_parameters
        if spread := GoodnessOfFit.of(self.likelihood).spread_parameters:
            self.df_resid += independent_rows(stated[:, -spread:])[1].shape[1]
        if estimate.tuning is not None:
            used = (
                estimate.tuning.effective_parameters
                - GoodnessOfFit.of(self.likelihood).spread_parameters
            )
            self.df_resid = max(round(self.likelihood.nobs - used), 1)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of t and F, or None if tests and intervals use z and χ²."""
        if groups := self.choice.cluster_count:
            return groups - 1
        return self.df_resid if self.likelihood.has_dispersion else None

    def notes(self) -> list[str]:
        """What a summary says about the kind of standard errors."""
        kind, likelihood = self.choice.kind, self.likelihood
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
        elif (
            UnitScores.of(likelihood).repeats is not None and likelihood.design.freq_weights is None
        ):
            found.append(
                "The weights are whole numbers, so each counts that many independent rows. If they"
                " are sampling weights, divide them by their mean."
            )
        if self._separated.size:
            found.append(
                "Separated rows, such as a group with no events, have no residuals to measure a"
                " variance by. They get the model's variance times the largest design effect."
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
        at = self.likelihood, self.estimate.point
        effect = self._unweighted_design_effect() * mean_sampling_weight(*at, self._free)
        return self.estimate.dispersion * max(effect, _largest_variance(self._robust_root)[0])

    @cached_property
    def factor(self) -> Floats:
        """A matrix C, in working coordinates, for which the covariance is CCᵀ."""
        if self.choice.kind == "nonrobust":
            return self._free * np.sqrt(self.scale / self.estimate.dispersion)
        root = self._robust_root
        if (tuning := self.estimate.tuning) is not None:
            # With a chosen τ, the prior's variance stands for the bias that shrinkage causes.
            root = np.vstack([root, tuning.prior_root @ self._free])
        return self._free @ upper_factor(root).T

    @cached_property
    def user_factor(self) -> Floats:
        """C in the user's coordinates. The row of a parameter that constraints fix is exactly 0."""
        if isinstance(self.likelihood, ErrorSupports):
            return np.full((len(self.estimate.theta), 1), np.nan)
        to_user, whitener = self.likelihood.basis.to_user, self.estimate.whitened[0]
        kept, free = independent_rows(self.blocked, whitener)
        left = np.linalg.norm(to_user(whitener @ free), axis=1) / self.estimate.free_errors
        fixed = left < FIXED_BY_CONSTRAINTS
        # A parameter that is tied to a far better known one keeps a tiny part of its error.
        for j in np.flatnonzero(fixed & (left > SUM_ROUNDING)).tolist():
            row = self.likelihood.basis.gradients_to_working(np.eye(1, len(left), int(j)))
            fixed[j] = len(independent_rows(np.vstack([self.blocked, row]), whitener)[0]) == len(
                kept
            )
        return np.where(fixed[:, None], 0.0, to_user(self.factor))

    @cached_property
    def _free(self) -> Floats:
        """F: the directions that the binding constraints leave free, with FᵀIF = 1."""
        information = self._information()
        whitener = whitening(information)[0]
        free = whitener @ independent_rows(self.blocked, whitener)[1]
        if len(self.blocked) and free.size:
            # The information need be positive definite only along the free directions.
            return free @ whitening(free.T @ information @ free)[0]
        return free

    def _information(self) -> Floats:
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
        if not self._separated.size:
            return self._residual_root
        at = self.likelihood, self.estimate.point, self._free
        effect = self._unweighted_design_effect()
        return with_model_variance(*at, self._residual_root, self._separated, effect)

    def _unweighted_design_effect(self) -> float:
        at = self.likelihood, self.estimate.point, self._free
        return unweighted_design_effect(*at, self._residual_root, self.estimate.dispersion)

    @cached_property
    def _residual_root(self) -> Floats:
        """The same R, from the residuals alone."""
        estimate, likelihood, free = self.estimate, self.likelihood, self._free
        if not free.size:
            return np.zeros((0, 0))
        if self.df_resid <= 0 and self.choice.kind != "HC0":
            raise DataError(f"cov_type={self.choice.kind!r} needs more rows than parameters.")
        scores = UnitScores.of(estimate.spec.equations).score_matrix(estimate.point)
        factors = np.full(len(scores), self.choice.inflation(likelihood.nobs, self.df_resid))
        if self.choice.kind == "HC3":
            regression = Regression.required(likelihood, "HC3")
            if regression.response.has_joint_leverage:
                steps = leave_one_out_steps(regression, estimate.point, free, scores)
                return stacked_factor(steps, free.shape[1])
            factors /= 1 - self._leverage(regression)
        root = self.choice.score_root([scores], factors, UnitScores.of(likelihood).repeats)
        return root @ free / estimate.dispersion

    def _leverage(self, regression: Regression) -> Floats:
        leverage = regression.leverage(self.estimate.point, self._free) / self.estimate.dispersion
        if regression.repeats is not None:
            leverage /= regression.repeats
        if leverage.max() > FULL_LEVERAGE:
            raise full_leverage_error(regression, int(leverage.argmax()))
        return leverage


def separated_directions(likelihood: Likelihood, point: Floats, whitener: Floats) -> Floats:
    """Columns, in the coordinates of `whitener`, that span the directions of separation.

    They move only observations whose response is at an end of its range, and towards that end.
    """
    X: DesignMatrix
    if not isinstance(likelihood, Regression):
        # With no design to test, they are those in which no observation's log-likelihood falls.
        scores = UnitScores.of(likelihood).row_scores(point)
        lengths = np.linalg.norm(scores, axis=1, keepdims=True)
        X, signs = DenseMatrix(scores / np.where(lengths > 0, lengths, 1)), np.ones(len(scores))
    elif likelihood.domain_constraints is not None:
        # This link reaches the end of the range at a finite value, but the residuals vanish alike.
        y = likelihood.data.y
        X, signs = likelihood.X, np.where(y > 0, 1.0, -1.0) * likelihood.response.extreme(y)
        whitener = whitener[: X.shape[1]]
    elif (tested := likelihood.separation_rows()) is not None:
        X, signs = tested.matrix, tested.signs
    else:
        return np.zeros((whitener.shape[1], 0))
    # Collinear columns leave directions that move no observation at all.
    root = upper_root(X)
    units = np.where(root.any(axis=0), np.linalg.norm(root, axis=0), 1.0)[:, None]
    allowed = orth(whitener * units) / units
    moving = allowed @ orth((root @ allowed).T, DEPENDENT)
    if not moving.size:
        return np.zeros((whitener.shape[1], 0))
    found = moving @ diverging_directions(reparametrized(X, moving), signs)
    return np.linalg.pinv(whitener * units) @ (found * units)


def sampling_weights(likelihood: Likelihood) -> Floats | None:
    """The user's weights of the fitted observations, unless they count repeated rows."""
    if not isinstance(likelihood, Regression) or likelihood.design.weights is None:
        return None
    are_repeats = likelihood.repeats is not None and likelihood.design.freq_weights is None
    return None if are_repeats else likelihood.design.weights[likelihood.kept]


def mean_sampling_weight(likelihood: Likelihood, point: Floats, directions: Floats) -> float:
    """Σ w_i·I_i/Σ I_i, where I_i is observation i's information along the directions.

    It is the design effect that the weights alone cause, as Kish's Σw²/Σw is for a mean.
    """
    if (weights := sampling_weights(likelihood)) is None:
        return 1.0
    information = Regression.required(likelihood, "A weight").leverage(point, directions)
    information = np.maximum(information, 0)
    return float(np.average(weights, weights=information if information.any() else weights))


def unweighted_design_effect(
    likelihood: Likelihood, point: Floats, whitener: Floats, root: Floats, dispersion: float = 1.0
) -> float:
    """The largest ratio of a robust variance to the model's, apart from what the weights cause.

    `whitener` whitens the information at this `dispersion`. rootᵀroot is the robust covariance in
    their coordinates. The result is at least what the model itself assumes.
    """
    assumed = 1.0
    if likelihood.has_dispersion:
        weights = sampling_weights(likelihood)
        df = max(likelihood.nobs - whitener.shape[1], 1)
        assumed = (
            GoodnessOfFit.of(likelihood).pearson(point)
            / df
            / (1.0 if weights is None else weights.mean())
        )
    largest, direction = _largest_variance(root)
    weight = mean_sampling_weight(likelihood, point, whitener @ direction)
    return max(largest / weight, assumed / dispersion)


def with_model_variance(
    likelihood: Likelihood,
    point: Floats,
    whitener: Floats,
    root: Floats,
    separated: Floats,
    effect: float,
) -> Floats:
    """`root` with rows added, so that no separated direction has too small a variance.

    The least variance is the unweighted design `effect` times the mean weight in those directions.
    """
    basis = np.linalg.qr(separated)[0]
    least = effect * mean_sampling_weight(likelihood, point, whitener @ basis)
    variances, directions = np.linalg.eigh((root @ basis).T @ (root @ basis))
    return np.vstack([root, (basis @ directions * np.sqrt(np.maximum(least - variances, 0))).T])


def _largest_variance(root: Floats) -> tuple[float, Floats]:
    """The largest eigenvalue of rootᵀroot, and its eigenvector as a column."""
    variances, directions = np.linalg.eigh(root.T @ root)
    return float(variances.max(initial=0.0)), directions[:, -1:]


# Wald's intervals and p-values: by Student's t with a dispersion or clusters, and else by z.


def quantile(covariance: Covariance, alpha: float) -> float:
    """The 1 − alpha/2 quantile of t or z."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise ArgumentError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    if covariance.df is not None:
        return -float(special.stdtrit(covariance.df, alpha / 2))
    return -float(special.ndtri(alpha / 2))


def two_tails(covariance: Covariance, ratios: Floats) -> Floats:
    if covariance.df is not None:
        return 2 * special.stdtr(covariance.df, -abs(ratios))
    return 2 * special.ndtr(-abs(ratios))


def wald_ends(covariance: Covariance, alpha: float) -> Floats:
    half = quantile(covariance, alpha) * np.linalg.norm(covariance.user_factor, axis=1)
    return covariance.estimate.theta[:, None] + np.outer(half, [-1, 1])
