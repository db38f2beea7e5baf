"""Confidence limits of predictions, on the scale of the link or of the log odds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyome._arrays import Floats
from pyome.inference.constrained_intervals import MOST_BIAS, Bias, constrained_ends

#: From θ and a matrix A, each prediction and the length ‖gᵀA‖ for its gradient g.
Measure = Callable[[Floats, Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class WaldLimits:
    theta: Floats
    #: A quantile times a factor of θ's covariance, in the user's coordinates.
    margin: Floats

    def ends(self, measure: Measure) -> tuple[Floats, Floats]:
        centre, half = measure(self.theta, self.margin)
        return centre - half, centre + half


@dataclass(frozen=True, eq=False)
class ConstrainedLimits:
    """The free fit's limits, moved towards the constrained prediction by `constrained_ends`."""

    theta: Floats
    free: WaldLimits
    bias: Bias

    def ends(self, measure: Measure) -> tuple[Floats, Floats]:
        low, high = self.free.ends(measure)
        value, error = measure(self.theta, self.bias.axes)
        push = measure(self.theta, (self.bias.axes @ self.bias.push)[:, None])[1]
        free = np.column_stack([low.ravel(), high.ravel()])
        ends = constrained_ends(value.ravel(), free, (push > MOST_BIAS * error).ravel())
        # Infinite log odds have no length to move.
        ends = np.where(np.isfinite(ends), ends, free)
        return ends[:, 0].reshape(value.shape), ends[:, 1].reshape(value.shape)


Limits = WaldLimits | ConstrainedLimits
