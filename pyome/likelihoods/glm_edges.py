"""The rows of a GLM whose fitted mean may reach the end of its range.

Under the log link, a row of all successes has ℓ = η, which is finite at η = 0. So η ≤ 0 is a
linear constraint. A row with any failure has ℓ = −∞ there, and keeps away by itself.
"""

from typing import TYPE_CHECKING

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.likelihoods.conditioning import cross_product
from pyome.likelihoods.glm_guesses import null_mean
from pyome.likelihoods.walls import Walls

if TYPE_CHECKING:
    from pyome.likelihoods.glm import GLMLikelihood

#: A row with a wall is lent this share of the curvature that a typical row has.
LENT = 1e-3
#: The expected information is infinite on the edge. It is taken this share of a typical η inside.
INSIDE = 1e-8


def typical_predictor(glm: "GLMLikelihood") -> float:
    return 1.0 if glm.family.link.power is None else float(glm.family.link.eta(null_mean(glm)))


def _walled_rows(glm: "GLMLikelihood") -> tuple[Indices, Floats, Floats]:
    """The rows with a wall, the sign s in s·(η − end) ≥ 0, and the value of that at θ = 0."""
    at_low, at_high = glm.family.on_edge(glm.y)
    rows = np.flatnonzero(at_low | at_high)
    signs, ends = np.where(at_low[rows], 1.0, -1.0), np.where(at_low[rows], *glm.eta_range)
    constant = signs * ((0.0 if glm.offset is None else glm.offset[rows]) - ends)
    # A row of zeros that is in range restricts nothing.
    needed = glm.X[rows].any(axis=1) | (constant < 0)
    return rows[needed], signs[needed], constant[needed] + 0.0


def walls(glm: "GLMLikelihood") -> Walls | None:
    rows, signs, constant = _walled_rows(glm)
    if not rows.size:
        return None
    matrix = in_theta = glm.X[rows] * signs[:, None]
    if glm.basis.matrix is not None:
        in_theta = glm.design.X[glm.kept][rows] * signs[:, None]
    scale, power = typical_predictor(glm), glm.family.link.power
    curvature = 1.0 if power is None else glm.family.expected(np.array([scale]))[0]
    gram = cross_product(matrix, None if glm.weights is None else glm.weights[rows])
    return Walls(matrix, constant, in_theta, scale, LENT * curvature * gram)


def wall_labels(glm: "GLMLikelihood", chosen: Indices) -> list[str]:
    rows, signs, _ = _walled_rows(glm)
    return _labels(glm, rows[chosen], signs[chosen])


def limits_broken(glm: "GLMLikelihood", point: Floats) -> dict[str, Floats]:
    """For each end of the range, the row that is furthest beyond it."""
    eta, found = glm.per_row(point, lambda block: block.eta), {}
    for sign, end in zip((1.0, -1.0), glm.eta_range, strict=True):
        row = (sign * eta).argmin()
        if sign * (eta[row] - end) < 0:
            offset = 0.0 if glm.offset is None else glm.offset[row]
            [label] = _labels(glm, np.array([row]), np.array([sign]))
            found[label] = sign * np.append(glm.design.X[glm.kept][row], offset - end)
    return found


def _labels(glm: "GLMLikelihood", rows: Indices, signs: Floats) -> list[str]:
    places = np.arange(len(glm.design.y))[glm.kept][rows].tolist()
    return [
        f"mean {'>= 0' if sign > 0 else '<= 1'} in {glm.design.row(place)}"
        for place, sign in zip(places, signs, strict=True)
    ]


def just_inside(glm: "GLMLikelihood", eta: Floats) -> Floats:
    if glm.walls is None:
        return eta
    margin = INSIDE * glm.walls.scale
    return np.clip(eta, glm.eta_range[0] + margin, glm.eta_range[1] - margin)
