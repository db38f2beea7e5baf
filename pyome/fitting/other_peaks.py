"""Starting points from which to look for a higher local maximum than the one that was found."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pyome._arrays import Floats
from pyome.fitting.ascent import Newton, ascend, whitening
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Equations

#: Within this many standard errors of a top, the quadratic model gives its height well enough.
NEAR = 0.7
#: A level this near the known peak's is that peak, and is not searched again.
SAME_LEVEL = 1e-12
#: Firth's objective is searched only if one row's share of the penalty moves the estimate by this
#: many standard errors. That is half the least that was seen at a lesser maximum in random data.
INFLUENTIAL = 0.15
#: How many such rows give a start, and how many standard errors that start is from the maximum.
ROWS_TRIED, DISTANCE = 3, 4.0
#: The number of random starts.
RANDOM_STARTS = 4


def firth_starts(likelihood: Equations, top: Newton, rows: LinearRows) -> list[Floats]:
    """Starts near the other maxima of ℓ + ½·log det I, if it may have any.

    A row of high leverage makes a local maximum where its fitted value is moderate, since it adds
    much to det I there. Another lies where that row is fitted almost exactly and adds nothing. So
    the starts lie against the penalty's gradient in such rows, and on the way to the maximum of ℓ.
    """
    if (penalty := likelihood.log_det_penalty(top.point)) is None:
        return []
    plain, gradients = penalty
    axes = whitening(plain.evaluate(top.point).information)[0]
    influence = gradients.row_lengths(axes)
    chosen = np.flatnonzero(influence > INFLUENTIAL)
    if not chosen.size:
        return []
    chosen = chosen[np.argsort(-influence[chosen])[:ROWS_TRIED]]
    moves = gradients.rows(chosen).times(axes) / influence[chosen, None]
    unpenalized = [step.point for step in islice(ascend(plain, top.point, rows), 2, 6, 3)]
    # The seed is fixed, so that the same data always give the same fit.
    random = np.random.default_rng(0)
    scattered = [
        top.point * random.uniform(1, 3) + axes @ random.normal(0, DISTANCE / 2, len(axes))
        for _ in range(RANDOM_STARTS)
    ]
    return [*(top.point - DISTANCE * moves @ axes.T), *unpenalized, *scattered]


def rival_starts(likelihood: Equations, top: Newton, rows: LinearRows) -> list[Floats]:
    """The other local maxima of a coarse profile in the last parameter.

    That suits an ℓ that is concave in all the other parameters.
    """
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
