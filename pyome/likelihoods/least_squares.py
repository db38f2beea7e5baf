"""A GLM near one point, as the weighted least-squares problem of Fisher scoring."""

from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.glm import GLMLikelihood

#: A row that is fitted exactly at the end of its range has a weight of 0 (separation) or ∞ (a
#: link's edge). These stand in for the two limits, and leave a QR factorization accurate.
LEAST_WEIGHT, MOST_WEIGHT = 1e-12, 1e12
#: A linear predictor this near the end of its range is on it.
ON_EDGE = 1e-7


class LeastSquares(NamedTuple):
    """At φ = 1, columnsᵀ·columns is the expected information and columnsᵀ·residuals the score."""

    columns: Floats
    #: Pearson's, with the sign of the score.
    residuals: Floats
    #: The weights that the user gave, if any.
    given_weights: Floats | None
    #: Whether some row is on the edge of what its link allows.
    on_edge: bool


def least_squares(likelihood: Likelihood, point: Floats) -> LeastSquares | None:
    """None for a likelihood that is no regression."""
    if not isinstance(likelihood, GLMLikelihood):
        return None
    family, y, weights = likelihood.family, likelihood.y, likelihood.weights
    eta, (low, high) = likelihood.per_row(point, lambda block: block.eta), family.eta_range()
    with np.errstate(all="ignore"):
        extreme = family.variance(y) == 0
        edge = extreme & (np.minimum(eta - low, high - eta) < ON_EDGE)
        inside = np.where(edge, np.clip(eta, low + LEAST_WEIGHT, high - LEAST_WEIGHT), eta)
        expected, scores = family.expected(inside), family.score(y, inside)
    roots = np.sqrt(np.where(extreme, np.clip(expected, LEAST_WEIGHT, MOST_WEIGHT), expected))
    residuals = np.divide(scores, roots, out=np.zeros(len(y)), where=roots > 0)
    if weights is not None:
        roots, residuals = roots * np.sqrt(weights), residuals * np.sqrt(weights)
    given = likelihood.design.weights
    given = None if given is None else given[likelihood.kept]
    return LeastSquares(likelihood.X * roots[:, None], residuals, given, bool(edge.any()))
