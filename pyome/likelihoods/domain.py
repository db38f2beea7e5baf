"""Linear constraints that come from the model: those of its domain, and those that identify it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyome._numerics import SUM_ROUNDING, Floats, Indices
from pyome.families.backend import Maths
from pyome.matrix.base import DesignMatrix
from pyome.matrix.basis import Basis, Polyhedron

#: A point is on a boundary if its slack is below this fraction of a typical one.
TOUCHING = 1e-9


@dataclass(frozen=True, eq=False)
class DomainConstraints:
    """matrix·point + constant ≥ 0. ℓ is finite on these boundaries, and smooth across them.

    There may be one for each observation, so a solve adds only those that it would violate.
    """

    matrix: DesignMatrix
    constant: Floats
    #: `matrix` in the user's coordinates.
    in_theta: DesignMatrix
    #: A typical slack.
    scale: float = 1.0
    #: A slight curvature to add to the information wherever that sets a step or a scale. ℓ may be
    #: linear up to the boundary, and then gives no standard error to measure by.
    regularization: Floats | float = 0.0

    def rows(self, chosen: Indices) -> Polyhedron:
        """The chosen constraints, written out."""
        cells = self.matrix.rows(chosen).dense()
        return Polyhedron(cells, self.constant[chosen], np.zeros(len(chosen), bool))

    def _slack(self, point: Floats) -> Floats:
        """Each constraint's value, plus an allowance for its rounding error."""
        sizes = self.matrix.absolute_matvec(abs(point))
        rounding = SUM_ROUNDING * (sizes + abs(self.constant) + self.scale)
        return self.matrix.matvec(point) + self.constant + rounding

    def crossed(self, point: Floats) -> Indices:
        """A few of the constraints that the point violates most."""
        return _lowest(self._slack(point), 0.0)[: 2 * len(point)]

    def reached(self, point: Floats) -> Indices:
        """The constraints that bind at the point, or if it violates any, the worst of those."""
        slack, margin = self._slack(point), TOUCHING * self.scale
        if slack.min() < -margin:
            return self.crossed(point)
        near = np.flatnonzero(self.matrix.matvec(point) + self.constant < margin)
        return self.distinct(near)

    def _tables(self, chosen: Indices) -> Iterator[tuple[Indices, Floats]]:
        """The chosen constraints in blocks, each as its slopes in θ and then its constant."""
        for part, cells in self.in_theta.rows(chosen).dense_blocks():
            yield chosen[part], np.column_stack([cells, self.constant[chosen[part]]])

    def distinct(self, chosen: Indices) -> Indices:
        """The chosen constraints without their duplicates."""
        firsts: dict[bytes, int] = {}
        for positions, table in self._tables(chosen):
            for position, row in zip(positions.tolist(), table, strict=True):
                used = np.flatnonzero(row)
                firsts.setdefault(used.tobytes() + row[used].tobytes(), position)
        return np.array(list(firsts.values()), np.intp)

    def copies(self, position: int) -> Indices:
        """All the constraints that are the same as this one, itself included."""
        # Only those with about the same product with some vector need be written out.
        probe = np.random.default_rng(0).random(self.matrix.shape[1])
        keys, sizes = self.in_theta.matvec(probe), self.in_theta.absolute_matvec(probe)
        alike = np.flatnonzero(abs(keys - keys[position]) <= TOUCHING * sizes)
        [(_, own)] = self._tables(np.array([position]))
        same = [positions[(table == own).all(axis=1)] for positions, table in self._tables(alike)]
        return np.concatenate(same)


def _lowest(slack: Floats, limit: float) -> Indices:
    """The positions with slack below the limit, lowest first, and one for each value."""
    below = np.flatnonzero(slack < limit)
    return below[np.unique(slack[below], return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class IdentifiabilityConstraints:
    """Equalities z = matrix·point + constant = 0 that fix the directions which the data leave free.

    If X·N = 0, then ℓ is flat along the columns of N = `free`. There is an equality for each,
    scaled so that matrix·N = 1. Then ℓ − ½‖z‖² equals ℓ wherever they hold, has the same greatest
    value, and has an information of full rank. So a solve needs no other special care.
    """

    matrix: Floats
    constant: Floats
    free: Floats

    @property
    def information(self) -> Floats:
        """That of −½‖z‖²."""
        return self.matrix.T @ self.matrix

    def terms(self, point: Floats) -> tuple[float, Floats, Floats]:
        """−½‖z‖², with its score and information."""
        z = self.matrix @ point + self.constant
        return -float(z @ z) / 2, -z @ self.matrix, self.information

    def estimable(self, rows: Polyhedron) -> Polyhedron:
        """Constraints that agree with these where z = 0, and whose values are estimable."""
        along = rows.matrix @ self.free
        return rows._replace(
            matrix=rows.matrix - along @ self.matrix, constant=rows.constant - along @ self.constant
        )

    def added_to(
        self, scores: Sequence[Any], basis: Basis, theta: Sequence[Any], f: Maths
    ) -> list[Any]:
        """The score's expressions, with the gradient of −½‖z‖² in θ."""
        matrix = basis.gradients_to_user(self.matrix)
        z = [f.dot(row, theta) + c for row, c in zip(matrix, self.constant.tolist(), strict=True)]
        pairs = zip(scores, matrix.T, strict=True)
        return [u + f.dot(-column, z) if column.any() else u for u, column in pairs]
