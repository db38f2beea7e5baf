"""Wald's intervals and p-values: by Student's t with a dispersion or clusters, and else by z."""

import numpy as np
from scipy import special

from pyome._arrays import Floats
from pyome.errors import ArgumentError
from pyome.inference.covariance import Covariance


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
