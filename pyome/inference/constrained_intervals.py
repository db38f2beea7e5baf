"""Intervals that keep their level under inequalities.

A Wald interval around a constrained estimate does not. Its standard error ignores that other
constraints might have bound, and the estimate is biased. Even with the free fit's standard error
(Hwang and Peddada 1994), the bias of many constraints that push one way takes it below its level.
"""

import numpy as np

from pyome._arrays import Floats
from pyome.constraints.feasible_ranges import furthest_feasible
from pyome.errors import ArgumentError, ConstraintWarning, SeparationWarning, warn
from pyome.fitting.estimate import Estimate, Refits
from pyome.inference.covariance import Covariance
from pyome.inference.wald_intervals import wald_ends

#: The estimate is at most this share of half the interval's length from the interval's centre.
#: A truth is lost by that only if the estimate misses it by 1.75 half-lengths: 3.4 standard errors.
OFF_CENTRE = 0.75


def free_covariance(covariance: Covariance, refits: Refits) -> Covariance:
    """That of the free fit: the same fit with its linear equalities alone."""
    estimate = covariance.estimate
    state = estimate.constraints
    if state.tangent.equality.all():
        return covariance
    if not estimate.scored.all() or estimate.others:
        raise ArgumentError(
            "The fit without inequalities cannot be made from a model whose score rows were changed"
            " or whose probabilities were constrained."
        )
    kept = np.flatnonzero(state.tangent.equality & state.is_linear)
    free = refits.under(state.tangent.take(kept))
    if free.separation and not estimate.separation:
        warn(
            "Without its inequalities this fit has no finite estimate for"
            f" {', '.join(free.separation.diverging)}. A penalized fit stands in for the free one,"
            ' so those intervals are wide and depend on the supports. With method="firth" they'
            " do not.",
            SeparationWarning,
        )
    if free.on_edge.any():
        warn(
            "Without its inequalities this fit is on the edge of what its link allows, so these"
            " intervals can be too short.",
            ConstraintWarning,
        )
    return Covariance(free, covariance.choice)


def constrained_intervals(estimate: Estimate, free: Covariance, alpha: float) -> Floats:
    return constrained_ends(estimate.theta, wald_ends(free, alpha), feasible_ranges(estimate))


def feasible_ranges(estimate: Estimate) -> Floats:
    """The least and greatest value that the linear constraints allow each parameter."""
    linear = estimate.constraints.tangent.take(np.flatnonzero(estimate.constraints.is_linear))
    theta = estimate.theta
    return np.array(
        [[furthest_feasible(linear, theta, j, side) for side in (-1, 1)] for j in range(len(theta))]
    )


def constrained_ends(value: Floats, free: Floats, ranges: Floats | None = None) -> Floats:
    """The `free` intervals, each moved towards its constrained `value` and cut to its range.

    An interval moves only as far as it can without dropping a feasible value, so it holds the
    truth whenever the free one does, and is never longer. The exception is `OFF_CENTRE`.
    """
    low, high = (-np.inf, np.inf) if ranges is None else ranges.T
    half = (free[:, 1] - free[:, 0]) / 2
    least, most = np.clip(free.T, low, high)
    centre = np.clip(value, most - half, least + half)
    centre = np.clip(centre, value - OFF_CENTRE * half, value + OFF_CENTRE * half)
    return np.clip([centre - half, centre + half], low, high).T
