"""The covariance of the estimates: model-based or sandwich, given the constraints that bind."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyome._arrays import Floats, Indices
from pyome.constraints.projection import independent_rows
from pyome.errors import ArgumentError, DataError, check_choice
from pyome.fitting.ascent import whitening
from pyome.fitting.estimate import Estimate
from pyome.fitting.identification import unidentified_count
from pyome.inference.left_out import FULL_LEVERAGE, left_out_steps, undefined
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.conditioning import upper_factor
from pyome.likelihoods.qr_factor import groups_of_rows, stacked_factor, upper_root
from pyome.likelihoods.regression import Regression

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC3", "cluster")
#: A parameter left with this share of its free standard error is fixed but for rounding.
NO_FREEDOM = 1e-9


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    kind: str
    #: Each row's cluster, numbered from 0.
    clusters: Indices | None = None

    @classmethod
    def read(
        cls, kind: str, keywords: Mapping[str, Any] | None, likelihood: Likelihood
    ) -> "CovarianceChoice":
        check_choice("cov_type", kind, COV_TYPES)
        if kind != "nonrobust":
            likelihood.check_inference(f"cov_type={kind!r}")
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
        """The small-sample factor on the scores of `count` rows, apart from HC3's leverages."""
        if groups := self.cluster_count:
            return float(np.sqrt(groups / (groups - 1) * (count - 1) / df_resid))
        return float(np.sqrt(count / df_resid)) if self.kind == "HC1" else 1.0


class Covariance:
    """With F spanning the free directions and FᵀIF = 1: FFᵀ, or F·(Fᵀ·Σ s·sᵀ·F)·Fᵀ if robust.

    I is the expected information, and the dispersion is Pearson's, as in R's `summary.glm`.
    """

    def __init__(self, estimate: Estimate, choice: CovarianceChoice) -> None:
        self.estimate, self.choice, self.likelihood = estimate, choice, estimate.spec.likelihood
        solved = estimate.with_edges
        self.blocked = np.vstack([solved.gradients[solved.binds], estimate.held])
        # An edge is no restriction of the model, so it saves no parameter in the AIC.
        stated = np.vstack([estimate.gradients[estimate.binds], estimate.held])
        self.free_parameters = independent_rows(stated @ estimate.whitened[0])[1].shape[1]
        # Under a penalty, a direction may be free that moves no fitted value.
        self.free_parameters -= unidentified_count(self.likelihood, stated)
        self.df_resid = self.likelihood.nobs - self.free_parameters
        if spread := self.likelihood.spread_parameters:
            self.df_resid += independent_rows(stated[:, -spread:])[1].shape[1]
        if estimate.tuning is not None:
            used = estimate.tuning.effective_parameters - self.likelihood.spread_parameters
            self.df_resid = max(round(self.likelihood.nobs - used), 1)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of t and F, or None if tests and intervals use z and χ²."""
        if groups := self.choice.cluster_count:
            return groups - 1
        return self.df_resid if self.likelihood.has_dispersion else None

    def notes(self) -> list[str]:
        """What a summary says about the kind of standard errors."""
        if self.choice.kind == "nonrobust":
            return []
        note = f"Standard errors are robust ({self.choice.kind})."
        if groups := self.choice.cluster_count:
            note += (
                f" With {groups:,} clusters, tests and intervals use t on {groups - 1:,}"
                f" degree{'s' * (groups > 2)} of freedom."
            )
        return [note]

    @cached_property
    def scale(self) -> float:
        if self.likelihood.errors is not None:
            return np.nan
        if not self.likelihood.has_dispersion:
            return 1.0
        pearson = self.likelihood.pearson(self.estimate.point)
        if self.estimate.tuning is not None:
            # That φ came from the deviance, and already allows for the parameters that were used.
            deviance = self.likelihood.deviance(self.estimate.point)
            return self.estimate.dispersion * (pearson / deviance if deviance > 0 else 1.0)
        return pearson / self.df_resid if self.df_resid > 0 else np.nan

    @cached_property
    def factor(self) -> Floats:
        """A matrix C, in working coordinates, for which the covariance is CCᵀ."""
        estimate, information = self.estimate, self._information()
        axes = whitening(information)[0]
        free = axes @ independent_rows(self.blocked @ axes)[1]
        if len(self.blocked):
            # The information need be positive definite only along the free directions.
            free = free @ whitening(free.T @ information @ free)[0] if free.size else free
        if self.choice.kind == "nonrobust":
            return free * np.sqrt(self.scale / estimate.dispersion)
        scores, clusters = (
            estimate.spec.equations.score_matrix(estimate.point),
            self.choice.clusters,
        )
        if self.choice.kind == "HC3":
            regression = Regression.required(self.likelihood, "HC3")
            if regression.response.has_joint_leverage:
                steps = left_out_steps(regression, estimate.point, free, scores)
                return self._sandwich(free, stacked_factor(steps, free.shape[1]))
        factors = np.broadcast_to(self._corrections(free), len(scores))
        if clusters is None:
            root = upper_root(scores, factors**2)
        else:
            totals = sparse.csr_array((factors, (clusters, np.arange(len(scores)))))
            sums = map(scores.combined_rows, groups_of_rows(totals, len(free)))
            root = stacked_factor(sums, len(free))
        return self._sandwich(free, root @ free / estimate.dispersion)

    def _information(self) -> Floats:
        estimate = self.estimate
        if estimate.tuning is not None:
            return estimate.tuning.information
        information = estimate.spec.equations.expected_information(estimate.point)
        local = estimate.local._replace(information=information / estimate.dispersion)
        return estimate.with_penalty(local).information

    def _sandwich(self, free: Floats, filling: Floats) -> Floats:
        """With a chosen τ, the prior joins the rows' scores: it stands for the shrinkage's bias."""
        if (tuning := self.estimate.tuning) is not None:
            filling = np.vstack([filling, tuning.prior_root @ free])
        return free @ upper_factor(filling).T

    def _corrections(self, free: Floats) -> Floats | float:
        """What each row's score is multiplied by: the small-sample correction of this type."""
        kind, repeats = self.choice.kind, self.likelihood.repeats
        # A row holds the sum f·s of its f repeats, whose squares add up to f·s².
        single = 1.0 if repeats is None or kind == "cluster" else 1 / np.sqrt(repeats)
        if kind == "HC0":
            return single
        if self.df_resid <= 0:
            raise DataError(f"cov_type={kind!r} needs more rows than parameters.")
        if kind == "HC3":
            return single / (1 - self._leverage(free))
        return single * self.choice.inflation(self.likelihood.nobs, self.df_resid)

    def _leverage(self, free: Floats) -> Floats:
        glm = Regression.required(self.likelihood, "HC3")
        leverage = glm.leverage(self.estimate.point, free) / self.estimate.dispersion
        if glm.repeats is not None:
            leverage /= glm.repeats
        if leverage.max() > FULL_LEVERAGE:
            raise undefined(glm, int(leverage.argmax()))
        return leverage

    @cached_property
    def user_factor(self) -> Floats:
        """C in the user's coordinates. The row of a parameter that constraints fix is exactly 0."""
        if self.likelihood.errors is not None:
            return np.full((len(self.estimate.theta), 1), np.nan)
        to_user, axes = self.likelihood.basis.to_user, self.estimate.whitened[0]
        moving = to_user(axes @ independent_rows(self.blocked @ axes)[1])
        fixed = np.linalg.norm(moving, axis=1) < NO_FREEDOM * self.estimate.free_errors
        return np.where(fixed[:, None], 0.0, to_user(self.factor))
