"""HC3 where a row has a leverage in several directions, as one with several levels does.

HC3 is the jackknife in which one Newton step stands for each refit. With the information
whitened to 1, leaving out row i moves θ by (1 − MᵀCM)⁻¹s = s + Mᵀ(1 − CMMᵀ)⁻¹CMs. Here s is the
row's score, M the Jacobian of its inputs, and C its curvature. With one input that is s/(1 − h).
"""

from collections.abc import Iterator

import numpy as np

from pyome._arrays import Floats
from pyome.data.matrix import BLOCK_CELLS, DesignMatrix, blocks, scale_rows
from pyome.errors import DataError
from pyome.likelihoods.regression import Regression

#: A row whose leverage is this near 1 alone determines a parameter.
FULL_LEVERAGE = 1 - 1e-8


def left_out_steps(
    regression: Regression, point: Floats, free: Floats, scores: DesignMatrix
) -> Iterator[Floats]:
    """Blocks of rows, whose squares add up to the covariance in the coordinates of `free`."""
    layout, size = regression.layout, len(regression.layout.parts)
    for part in blocks(len(scores), max(BLOCK_CELLS // (size * len(point)), 1)):
        X, data = regression.X.rows(part), regression.data.take(part)
        with np.errstate(all="ignore"):
            terms = regression.response.row_terms(data.y, layout.inputs(X, point, data.offset))
        # Weights count rows here, and only one of a row's repeats is left out.
        C = np.zeros((len(X), size, size))
        for a, b, entry in layout.entries(terms.curvature):
            C[:, a, b] = C[:, b, a] = entry
        M = np.stack(np.broadcast_arrays(*layout.inputs(X, free)), axis=1)
        hat, s = C @ M @ M.transpose(0, 2, 1), scores.rows(part).times(free)
        for i in np.flatnonzero(np.trace(hat, axis1=1, axis2=2) > FULL_LEVERAGE):
            if np.linalg.eigvals(hat[i]).real.max() > FULL_LEVERAGE:
                raise undefined(regression, part.start + int(i))
        pull = np.linalg.solve(np.eye(size) - hat, C @ (M @ s[:, :, None]))
        single = None if data.weights is None else 1 / np.sqrt(data.weights)
        yield scale_rows(s + (pull * M).sum(axis=1), single)


def undefined(regression: Regression, row: int) -> DataError:
    return DataError(
        f"HC3 is undefined, because {regression.row(row)} alone determines a coefficient (its"
        " leverage is 1). Use HC1, or merge that row's level with another."
    )
