"""The moments of a clustered sandwich, for a model whose response is one of K levels.

Fisher scoring for such a model is least squares with K rows for each observation. The row for level
k has the entries √π_k·∇log π_k, and its residual is Pearson's for that level's indicator.
"""

import numpy as np
from scipy import sparse

from pyome._arrays import Floats
from pyome.fitting.ascent import whitening
from pyome.inference.sandwich_moments import Moments, sandwich_moments
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.row_gradients import RowGradients
from pyome.likelihoods.turned import turned


def level_moments(
    regression: Regression, point: Floats, axes: Floats, contrasts: Floats, totals: sparse.csr_array
) -> Moments:
    """`contrasts` are in the coordinates of `axes`, and a row of `totals` sums a cluster."""
    layout, response, X = regression.layout, regression.response, regression.X
    inputs = layout.inputs(X, point, regression.data.offset)
    with np.errstate(all="ignore"):
        slopes = [
            np.where(roots > 0, roots * np.array(response.row_score(np.full(len(X), k), inputs)), 0)
            for k, roots in enumerate(np.sqrt(response.mean(inputs)).T)
        ]
    rows = np.tile(np.arange(len(X)), len(slopes))
    columns = RowGradients(layout, X.rows(rows), list(np.hstack(slopes)))
    repeats = np.ones(len(rows)) if regression.repeats is None else regression.repeats[rows]
    # The axes whiten the observed information, and these columns give the expected one.
    whiten = whitening(axes.T @ columns.gram(repeats) @ axes)[0]
    Z, variances = turned(columns, axes @ whiten), np.ones(len(rows))
    return sandwich_moments(Z, whiten.T @ contrasts, variances, totals[:, rows], repeats)
