"""Intervals that keep their level under inequalities.

A Wald interval around a constrained estimate does not. Its standard error ignores that other
constraints might have bound, and the estimate is biased. Even with the free fit's standard error
(Hwang and Peddada 1994), the bias of many constraints that push one way takes it below its level.
"""

import numpy as np

from pyome._arrays import Floats, Mask
from pyome._progress import counted
from pyome.constraints.feasible_ranges import furthest_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.errors import ArgumentError, ConstraintWarning, SeparationWarning, warn
from pyome.fitting.estimate import Estimate, Refits
from pyome.inference.covariance import Covariance
from pyome.inference.wald_intervals import wald_ends

#: The estimate is at most this share of half the interval's length from the interval's centre.
#: A truth is lost by that only if the estimate misses it by 1.75 half-lengths: 3.4 standard errors.
OFF_CENTRE = 0.75
#: An estimate that the constraints bias by more standard errors than this may miss by that much.
MOST_BIAS = 2.0
#: A weight or a remainder this small, among rows one standard error long, is rounding error.
NEGLIGIBLE = 1e-9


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
    if free.mean_on_edge:
        warn(
            estimate.spec.likelihood.edge_meaning
            or "Without its inequalities this fit is on the edge of what its link allows, so these"
            " intervals can be too short.",
            ConstraintWarning,
        )
    return Covariance(free, covariance.choice)


def constrained_intervals(estimate: Estimate, free: Covariance, alpha: float) -> Floats:
    biased = Bias(estimate).is_large(np.eye(len(estimate.theta)))
    ends, ranges = wald_ends(free, alpha), feasible_ranges(estimate)
    return constrained_ends(estimate.theta, ends, biased, ranges)


class Bias:
    """How far the binding inequalities push the estimate if each is true with no slack.

    The push is Σ ν_i·∇g_i, and each ν_i is then about half-Normal. It is large only where dozens
    of constraints push one way, as positive slopes of positive columns do to an intercept.
    """

    def __init__(self, estimate: Estimate) -> None:
        self.axes = estimate.spec.equations.basis.to_user(estimate.whitened[0])
        binding = estimate.constraints.tangent.take(np.flatnonzero(estimate.binds))
        rows = binding.matrix @ self.axes
        kept = independent_rows(rows)[0]
        rows = rows[kept] / np.linalg.norm(rows[kept], axis=1, keepdims=True)
        multipliers = np.sqrt(2 / np.pi) * np.linalg.norm(np.linalg.pinv(rows), axis=0)
        self.push = (multipliers * ~binding.equality[kept]) @ rows

    def is_large(self, gradients: Floats) -> Mask:
        """For the quantities that have these gradients in θ."""
        rows = gradients @ self.axes
        return abs(rows @ self.push) > MOST_BIAS * np.linalg.norm(rows, axis=1)


def feasible_ranges(estimate: Estimate) -> Floats:
    """The least and greatest value that the linear constraints allow each parameter."""
    linear = estimate.constraints.tangent.take(np.flatnonzero(estimate.constraints.is_linear))
    ranges = _plain_ranges(linear, estimate.spec.equations.basis.to_user(estimate.whitened[0]))
    for j, end in counted("Finding feasible ranges", np.argwhere(np.isnan(ranges)).tolist()):
        ranges[j, end] = furthest_feasible(linear, estimate.theta, j, 2 * end - 1)
    return ranges


def _plain_ranges(linear: LinearConstraints, axes: Floats) -> Floats:
    """The ends that are infinite or 0, which spares most linear programs. The rest are nan.

    θ_j has a least value if it is a sum of rows with no negative weight on an inequality (Farkas).
    Independent rows give only one sum to try. `axes` are one standard error long.
    """
    rows = linear.matrix @ axes
    if len(independent_rows(rows)[0]) < len(rows):
        return np.full((len(axes), 2), np.nan)
    rows, goals = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (rows, axes))
    weights = np.linalg.lstsq(rows.T, goals.T)[0].T
    in_span = np.linalg.norm(weights @ rows - goals, axis=1) < NEGLIGIBLE
    weights[abs(weights) < NEGLIGIBLE] = 0
    limit = np.where(weights[:, linear.constant != 0].any(axis=1), np.nan, 0.0)
    signed = weights[:, ~linear.equality]
    low = np.where(in_span & (signed >= 0).all(axis=1), limit, -np.inf)
    return np.column_stack([low, np.where(in_span & (signed <= 0).all(axis=1), limit, np.inf)])


def constrained_ends(
    value: Floats, free: Floats, biased: Mask, ranges: Floats | None = None
) -> Floats:
    """The `free` intervals, each moved towards its constrained `value` and cut to its range.

    An interval moves only as far as it can without dropping a feasible value, so it holds the
    truth whenever the free one does, and is never longer. It moves further only to take in a value
    that is not `biased`: see `OFF_CENTRE`.
    """
    low, high = (-np.inf, np.inf) if ranges is None else ranges.T
    half = (free[:, 1] - free[:, 0]) / 2
    least, most = np.clip(free.T, low, high)
    centre = np.clip(value, most - half, least + half)
    reach = np.where(biased, np.inf, OFF_CENTRE * half)
    centre = np.clip(centre, value - reach, value + reach)
    return np.clip([centre - half, centre + half], low, high).T
