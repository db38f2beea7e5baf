"""Tells a peak from a plateau far out, where a user's formula can round the score to exactly 0."""

from pyome._arrays import Floats
from pyome.likelihoods.equations import Equations, Evaluation

#: Distances in standard errors. A narrow peak is quadratic only over the shorter ones.
PROBES = (0.1, 1e-2, 1e-3, 1e-4)


def changes_as_predicted(
    equations: Equations, point: Floats, here: Evaluation, axis: Floats
) -> bool:
    """Whether ℓ changes on both sides as its derivatives say, along an axis of one standard error.

    At the distance t, the miss must be below t²/4, which is half of the predicted bend.
    """
    slope, bend = here.score @ axis, axis @ here.information @ axis

    def agrees(t: float) -> bool:
        predicted = here.value + t * slope - t * t * bend / 2
        return bool(abs(equations.evaluate(point + t * axis).value - predicted) < t * t / 4)

    return any(agrees(t) and agrees(-t) for t in PROBES)
