"""A GLM near one point, as the weighted least-squares problem of Fisher scoring."""

from typing import NamedTuple

from pyome._arrays import Floats
from pyome.data.matrix import DesignMatrix

#: The weight of a separated row tends to 0. This stands in for it, and keeps a QR accurate.
LEAST_WEIGHT = 1e-12


class LeastSquares(NamedTuple):
    """At φ = 1, columnsᵀ·columns is the expected information and columnsᵀ·residuals the score."""

    columns: DesignMatrix
    #: Pearson's, with the sign of the score.
    residuals: Floats
    #: The weights that the user gave, if any.
    given_weights: Floats | None
    #: Whether some row is on the edge of what its link allows.
    on_edge: bool
    #: How many identical rows each row stands for. Its column and residual carry the root of this.
    repeats: Floats | None = None
