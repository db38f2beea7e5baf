"""A coarse profile in the last parameter, for an ℓ that is concave in all the others."""

from collections.abc import Iterator

import numpy as np

from pyome._arrays import Floats
from pyome.fitting.ascent import Newton, ascend
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Equations

#: Within this many standard errors of a top, the quadratic model gives its height well enough.
NEAR = 0.7
#: A level this near the known peak's is that peak, and is not searched again.
SAME_LEVEL = 1e-12


def rival_starts(likelihood: Equations, top: Newton, rows: LinearRows) -> list[Floats]:
    """The points of the profile, other than `top`, that are higher than both their neighbours."""
    levels, here = likelihood.levels_to_search(), top.target[-1]
    if not len(levels):
        return []
    below = list(_profile(likelihood, top.target, rows, levels[levels < here - SAME_LEVEL][::-1]))
    above = _profile(likelihood, top.target, rows, levels[levels > here + SAME_LEVEL])
    path = [*reversed(below), top, *above]
    heights = [-np.inf, *(step.value + step.size**2 / 2 for step in path), -np.inf]
    return [
        step.target
        for k, step in enumerate(path)
        if step is not top and heights[k] < heights[k + 1] > heights[k + 2]
    ]


def _profile(
    likelihood: Equations, point: Floats, rows: LinearRows, levels: Floats
) -> Iterator[Newton]:
    """Each top sets out from the one before. A level that the constraints forbid has none."""
    last = np.eye(len(point))[-1:]
    for level in levels:
        held = rows.joined(LinearRows(last, np.array([-level]), np.ones(1, bool)))
        steps = ascend(likelihood, np.append(point[:-1], level), held)
        if found := next((step for step in steps if step.size < NEAR), None):
            point = found.target
            yield found
