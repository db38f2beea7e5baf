"""Tests and intervals of a mixed model, which allow for the estimation of its variances.

The variance v of an estimate is itself estimated, and with few groups poorly. It is first corrected
for the bias of maximum likelihood. Then it is taken to be a multiple of χ² on ν = 2v²/Var(v)
degrees of freedom (Satterthwaite 1946), which gives t and F. Each contrast has its own ν: about the
number of groups if it compares groups, and far more if it compares rows within them. In a balanced
design with a random intercept, these are the exact tests of the analysis of variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyome._numerics import TINY, Floats
from pyome.constraints.projection import independent_rows
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import CovarianceError

#: A correction leaves each variance at least this fraction of its size.
LEAST_CORRECTED = 0.5
#: The product of two such exponentials is still finite.
LARGEST_EXPONENT = 300.0


class Reference(NamedTuple):
    """The degrees of freedom ν of some contrasts, and the factor κ that corrects their variance.

    In a balanced design, the likelihood ratio is κν·log(1 + W/ν) for the Wald statistic W.
    """

    df: Floats
    inflation: Floats

    def wald(self, ratio: Floats | float) -> Floats:
        """The W that goes with a likelihood ratio."""
        return self.df * np.expm1(np.minimum(ratio / (self.inflation * self.df), LARGEST_EXPONENT))

    def ratio(self, wald: Floats) -> Floats:
        """The inverse of `wald`."""
        return self.inflation * self.df * np.log1p(wald / self.df)


class Satterthwaite:
    """The corrected covariance of one fit. `free` spans its free directions, with FᵀIF = 1."""

    def __init__(
        self, error: CovarianceError, likelihood: Likelihood, free: Floats, information: Floats
    ) -> None:
        along, self.most_df = free.T @ information, likelihood.nobs
        sizes, vectors = np.linalg.eigh(along @ error.bias @ along.T)
        root = vectors * np.sqrt(np.maximum(1 + sizes, LEAST_CORRECTED))
        #: Matrices C for which the covariance of θ is CCᵀ, before and after the correction.
        self.plain = likelihood.basis.to_user(free)
        self.factor = self.plain @ root
        along = np.linalg.solve(root, along)
        #: Independent errors of the covariance, in coordinates in which it is the identity.
        self.noise = along @ error.noise @ along.T

    def each(self, lengths: Callable[[Floats], Floats]) -> Reference:
        """That of each of some quantities. `lengths` gives their errors from a covariance's C."""
        variances, spread = np.maximum(lengths(self.factor) ** 2, TINY), 0.0
        for noise in self.noise:
            # A variance is linear in the covariance, so any step that keeps that definite is exact.
            step = 0.5 / (1 + np.linalg.norm(noise))
            changed = self.factor @ np.linalg.cholesky(np.eye(len(noise)) + step * noise)
            spread = spread + ((lengths(changed) ** 2 / variances - 1) / step) ** 2
        known = variances > TINY
        inflation = variances / np.maximum(lengths(self.plain) ** 2, TINY)
        return Reference(self._df(np.where(known, spread, 0.0)), inflation)

    def joint(self, contrasts: Floats) -> Reference:
        """That of the rows of a matrix together, which does not depend on how they are written."""
        contrasts = contrasts[independent_rows(contrasts @ self.factor)[0]]
        axes, root = np.linalg.qr((contrasts @ self.factor).T)
        count = max(len(contrasts), 1)
        spread = ((axes.T @ self.noise @ axes) ** 2).sum() / count
        plain = (np.linalg.solve(root.T, contrasts @ self.plain) ** 2).sum()
        return Reference(self._df(spread), np.asarray(count / (plain or 1.0)))

    def _df(self, spread: Floats) -> Floats:
        """ν, from Var(v)/v²."""
        return np.maximum(2 / np.maximum(spread, 2 / self.most_df), 1.0)
