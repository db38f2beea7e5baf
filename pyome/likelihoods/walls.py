"""The closed, flat edges of a likelihood's domain, on which its maximum may lie."""

from dataclasses import dataclass

import numpy as np

from pyome._arrays import Floats, Indices
from pyome.likelihoods.basis import LinearRows

#: A point is on a wall if its slack is below this share of a typical one.
TOUCHING = 1e-9


@dataclass(frozen=True, eq=False)
class Walls:
    """matrix·point + constant ≥ 0. ℓ is finite on these walls, and its formula smooth across them.

    There may be one for each row of the data, so a solve takes only those that it runs into.
    """

    matrix: Floats
    constant: Floats
    #: `matrix` in the user's coordinates.
    in_theta: Floats
    #: A typical slack.
    scale: float = 1.0
    #: A slight curvature to add to the information wherever that sets a step or a scale. ℓ may
    #: rise to a wall in a straight line, and has then no standard error to measure by.
    stiffness: Floats | float = 0.0

    def rows(self, chosen: Indices) -> LinearRows:
        return LinearRows(self.matrix[chosen], self.constant[chosen], np.zeros(len(chosen), bool))

    def _slack(self, point: Floats) -> Floats:
        """With what rounding may have taken from it given back."""
        rounding = 1e-14 * (abs(self.matrix) @ abs(point) + abs(self.constant) + self.scale)
        return self.matrix @ point + self.constant + rounding

    def crossed(self, point: Floats) -> Indices:
        """A few of the walls that the point lies furthest beyond."""
        return _lowest(self._slack(point), 0.0)[: 2 * len(point)]

    def reached(self, point: Floats) -> Indices:
        """The walls that the point is on. If it lies well beyond any, only the worst of those."""
        slack, margin = self._slack(point), TOUCHING * self.scale
        if slack.min() < -margin:
            return self.crossed(point)
        near = np.flatnonzero(self.matrix @ point + self.constant < margin)
        table = np.column_stack([self.in_theta[near], self.constant[near]])
        return near[np.sort(np.unique(table, axis=0, return_index=True)[1])]

    def copies(self, wall: int) -> Indices:
        """All the walls that are the same as this one, itself included."""
        same = (self.in_theta == self.in_theta[wall]).all(axis=1)
        return np.flatnonzero(same & (self.constant == self.constant[wall]))


def _lowest(slack: Floats, limit: float) -> Indices:
    """The positions with slack below the limit, lowest first, and one for each value."""
    below = np.flatnonzero(slack < limit)
    return below[np.unique(slack[below], return_index=True)[1]]
