"""Working coordinates, in which an ill-conditioned design can be evaluated accurately."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyome._numerics import Floats, Mask


class Polyhedron(NamedTuple):
    """matrix·point + constant ≥ 0, or = 0 where `equality`, in working coordinates."""

    matrix: Floats
    constant: Floats
    equality: Mask

    @classmethod
    def none(cls, size: int) -> "Polyhedron":
        return cls(np.zeros((0, size)), np.zeros(0), np.zeros(0, bool))

    @classmethod
    def box(cls, low: Floats, high: Floats) -> "Polyhedron":
        """low ≤ point ≤ high, for the ends that are finite."""
        whitener, ends = np.eye(len(low)), np.concatenate([-low, high])
        finite = np.isfinite(ends)
        return cls(
            np.vstack([whitener, -whitener])[finite], ends[finite], np.zeros(finite.sum(), bool)
        )

    def joined(self, other: "Polyhedron") -> "Polyhedron":
        return Polyhedron(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def violation(self, point: Floats) -> Floats:
        slack = self.matrix @ point + self.constant
        return np.where(self.equality, abs(slack), np.maximum(-slack, 0))


@dataclass(frozen=True)
class Basis:
    """θ = matrix·point and point = inverse·θ. None stands for the identity."""

    matrix: Floats | None = None
    inverse: Floats | None = None

    def to_user(self, points: Floats) -> Floats:
        """A point, or a matrix of column directions, in the user's coordinates."""
        return points if self.matrix is None else self.matrix @ points

    def to_working(self, theta: Floats) -> Floats:
        return theta if self.inverse is None else self.inverse @ theta

    def along(self, whitener: Floats) -> "Basis":
        """The coordinates u for which point = axes·u."""
        return Basis(self.to_user(whitener), self.gradients_to_user(np.linalg.inv(whitener)))

    def gradients_to_user(self, rows: Floats) -> Floats:
        """A gradient, or a matrix of row gradients, with respect to θ."""
        return rows if self.inverse is None else rows @ self.inverse

    def gradients_to_working(self, rows: Floats) -> Floats:
        return rows if self.matrix is None else rows @ self.matrix

    def hessian_to_user(self, hessian: Floats) -> Floats:
        return self.gradients_to_user(self.gradients_to_user(hessian).T).T

    def hessian_to_working(self, hessian: Floats) -> Floats:
        return self.gradients_to_working(self.gradients_to_working(hessian).T).T


IDENTITY = Basis()
