"""Rows that no direction can separate, found by Newton's method ahead of the linear programs.

If Σ λ_i·s_i·x_i = 0 for some λ ≥ 0, then a direction that lowers no s_i·x_iᵀd can raise none that
has λ_i > 0 (Stiemke's lemma). The residuals of a logistic regression of the signs are such a λ.
In a wide design this leaves the linear programs a few dimensions in place of hundreds.
"""

import numpy as np
from scipy.special import expit

from pyome._arrays import Floats, Mask
from pyome.data.matrix import DesignMatrix

#: Rows that are still unsettled after this many steps are left to the linear programs.
MOST_STEPS = 30
#: Once a step gains less than this many nats, only separated rows are still on the move.
SETTLED = 0.1
#: This share of the mean curvature is added in each direction, for those that no row has a part in.
RIDGE = 1e-11


def proven_overlap(X: DesignMatrix, signs: Floats, space: Floats, margin: float) -> Mask:
    """The rows whose cosine with any direction of `space` that lowers no row is below `margin`."""
    odds, among = np.zeros(len(X)), signs != 0
    for _ in range(MOST_STEPS):
        residuals = expit(-odds) * among
        weights = residuals * (1 - residuals)
        curvature = space.T @ X.gram(weights) @ space
        if not curvature.trace() > 0:
            break
        curvature += RIDGE * curvature.diagonal().mean() * np.eye(len(curvature))
        slope = X.transposed_times(signs * residuals) @ space
        step = np.linalg.solve(curvature, slope)
        moves = signs * X.times(space @ step)
        # By the Newton equations, these add up to 0 with s_i·x_i.
        shares = residuals - weights * moves
        running = among & (shares < residuals / 2)
        if not running.any():
            left = X.transposed_times(signs * shares) @ space
            shares -= weights * signs * X.times(space @ np.linalg.solve(curvature, left))
            shares = np.maximum(shares, 0)
            miss = np.linalg.norm(X.transposed_times(signs * shares) @ space)
            return miss < margin * shares * X.row_lengths(space)
        if slope @ step < SETTLED:
            among &= ~running
        odds += _step_length(odds[among], moves[among]) * moves
    return np.zeros(len(X), bool)


def _step_length(odds: Floats, moves: Floats) -> float:
    """The first of 1, ½, ¼ … that does not raise the logistic loss."""
    loss = np.logaddexp(0, -odds).sum()
    lengths = (0.5**k for k in range(20))
    return next((t for t in lengths if np.logaddexp(0, -odds - t * moves).sum() <= loss), 0.0)
