"""HC3 for ordinal and multinomial models, where an observation's leverage is a matrix.

HC3 is the jackknife in which one Newton step stands for each refit. With the information
whitened to 1, leaving out an observation moves θ by (1 − MᵀCM)⁻¹s = s + Mᵀ(1 − CMMᵀ)⁻¹CMs. Here s
is its score, M the Jacobian of its linear predictors and cuts, and C its negative Hessian in them.
With one linear predictor and the leverage h, that is the usual s/(1 − h).
"""

from collections.abc import Iterator

import numpy as np

from pyome._arrays import Floats
from pyome.data.matrix import BLOCK_CELLS, DesignMatrix, blocks, scale_rows
from pyome.errors import DataError
from pyome.likelihoods.regression import Regression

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
        hat, s = C @ M @ M.transpose(0, 2, 1), scores.rows(part).times(free)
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
