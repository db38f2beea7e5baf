"""The closed, flat edges of a likelihood's domain, on which its maximum may lie."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyome._arrays import Floats, Indices
from pyome._rounding import SUM_ROUNDING
from pyome.data.matrix import DesignMatrix
from pyome.likelihoods.basis import LinearRows

#: A point is on a wall if its slack is below this share of a typical one.
TOUCHING = 1e-9


@dataclass(frozen=True, eq=False)
class Walls:
    """matrix·point + constant ≥ 0. ℓ is finite on these walls, and its formula smooth across them.

    There may be one for each row of the data, so a solve takes only those that it runs into.
    """

    matrix: DesignMatrix
    constant: Floats
    #: `matrix` in the user's coordinates.
    in_theta: DesignMatrix
    #: A typical slack.
    scale: float = 1.0
    #: A slight curvature to add to the information wherever that sets a step or a scale. ℓ may
    #: rise to a wall in a straight line, and has then no standard error to measure by.
    stiffness: Floats | float = 0.0

    def rows(self, chosen: Indices) -> LinearRows:
        cells = self.matrix.rows(chosen).dense()
        return LinearRows(cells, self.constant[chosen], np.zeros(len(chosen), bool))

    def _slack(self, point: Floats) -> Floats:
        """With what rounding may have taken from it given back."""
        sizes = self.matrix.absolute_times(abs(point))
        rounding = SUM_ROUNDING * (sizes + abs(self.constant) + self.scale)
        return self.matrix.times(point) + self.constant + rounding

    def crossed(self, point: Floats) -> Indices:
        """A few of the walls that the point lies furthest beyond."""
        return _lowest(self._slack(point), 0.0)[: 2 * len(point)]

    def reached(self, point: Floats) -> Indices:
        """The walls that the point is on. If it lies well beyond any, only the worst of those."""
        slack, margin = self._slack(point), TOUCHING * self.scale
        if slack.min() < -margin:
            return self.crossed(point)
        near = np.flatnonzero(self.matrix.times(point) + self.constant < margin)
        return self.distinct(near)

    def _tables(self, chosen: Indices) -> Iterator[tuple[Indices, Floats]]:
        """Some of these walls at a time, each with its slopes in θ followed by its constant."""
        for part, cells in self.in_theta.rows(chosen).dense_blocks():
            yield chosen[part], np.column_stack([cells, self.constant[chosen[part]]])

    def distinct(self, chosen: Indices) -> Indices:
        """The first of each set of these walls that are the same."""
        firsts: dict[bytes, int] = {}
        for walls, table in self._tables(chosen):
            for wall, row in zip(walls.tolist(), table, strict=True):
                used = np.flatnonzero(row)
                firsts.setdefault(used.tobytes() + row[used].tobytes(), wall)
        return np.array(list(firsts.values()), np.intp)

    def copies(self, wall: int) -> Indices:
        """All the walls that are the same as this one, itself included."""
        # Only those with about the same product with some vector need be written out.
        probe = np.random.default_rng(0).random(self.matrix.shape[1])
        keys, sizes = self.in_theta.times(probe), self.in_theta.absolute_times(probe)
        alike = np.flatnonzero(abs(keys - keys[wall]) <= TOUCHING * sizes)
        [(_, own)] = self._tables(np.array([wall]))
        same = [walls[(table == own).all(axis=1)] for walls, table in self._tables(alike)]
        return np.concatenate(same)


def _lowest(slack: Floats, limit: float) -> Indices:
    """The positions with slack below the limit, lowest first, and one for each value."""
    below = np.flatnonzero(slack < limit)
    return below[np.unique(slack[below], return_index=True)[1]]
