"""A GLM near one point, as the weighted least-squares problem of Fisher scoring."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyome._arrays import Floats

if TYPE_CHECKING:
    from pyome.likelihoods.glm import GLMLikelihood

#: The weight of a separated row tends to 0. This stands in for it, and keeps a QR accurate.
LEAST_WEIGHT = 1e-12


class LeastSquares(NamedTuple):
    """At φ = 1, columnsᵀ·columns is the expected information and columnsᵀ·residuals the score."""

    columns: Floats
    #: Pearson's, with the sign of the score.
    residuals: Floats
    #: The weights that the user gave, if any.
    given_weights: Floats | None
    #: Whether some row is on the edge of what its link allows.
    on_edge: bool


def linearize(glm: "GLMLikelihood", point: Floats) -> LeastSquares:
    family, y, walls = glm.family, glm.y, glm.walls
    expected = glm.per_row(point, glm.expected_weights)
    scores = glm.per_row(point, lambda block: family.score(block.y, block.eta))
    extreme = family.variance(y) == 0
    roots = np.sqrt(np.where(extreme, np.maximum(expected, LEAST_WEIGHT), expected))
    residuals = np.divide(scores, roots, out=np.zeros(len(y)), where=roots > 0)
    if glm.weights is not None:
        roots, residuals = roots * np.sqrt(glm.weights), residuals * np.sqrt(glm.weights)
    given = None if glm.design.weights is None else glm.design.weights[glm.kept]
    on_edge = walls is not None and walls.reached(point).size > 0
    return LeastSquares(glm.X * roots[:, None], residuals, given, on_edge)
