"""Whether a linear function can be positive on a cone, at a small part of a linear program's cost.

By Farkas's lemma, either gᵀu > 0 for some u with walls·u ≥ 0, or g + wallsᵀλ = 0 for some λ ≥ 0.
Non-negative least squares settles which: its residual g + wallsᵀλ is such a u, or else 0.
"""

import numpy as np

from pyome._arrays import Floats

#: A residual shorter than the first is 0. One shorter than the second has too few digits to use.
NONE, CLEAR = 1e-11, 1e-4
#: A direction may cross a wall by this much, which is rounding.
CROSSING = 1e-9


def direction_along(walls: Floats, gradient: Floats) -> Floats | None:
    """A u in the cone with gᵀu > 0, or 0 if there is none. None if rounding leaves it in doubt."""
    from scipy.optimize import nnls

    if not walls.size:
        return None
    try:
        residual = gradient + nnls(walls.T, -gradient)[0] @ walls
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    length = np.linalg.norm(residual)
    if length < NONE:
        return np.zeros(len(gradient))
    direction = np.asarray(residual / abs(residual).max())
    inside = (walls @ direction).min() > -CROSSING
    return direction if length > CLEAR and inside and gradient @ direction > CLEAR else None
