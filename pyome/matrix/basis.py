"""The working basis of a fit, and linear constraints in it.

The user's parameters θ may be ill-conditioned, as those of a polynomial in the raw year are. A fit
therefore works with another vector, called the point, where θ = B·point. By the chain rule, a
gradient g in θ is g·B in the point, and a Hessian H is BᵀHB.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pyome._numerics import Floats, Mask


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The linear constraints matrix·point + constant ≥ 0, or = 0 where `equality` is True."""

    matrix: Floats
    constant: Floats
    equality: Mask

    @classmethod
    def none(cls, size: int) -> Self:
        """Return no constraints on a point with `size` coordinates."""
        return cls(np.zeros((0, size)), np.zeros(0), np.zeros(0, bool))

    @classmethod
    def box(cls, low: Floats, high: Floats) -> Self:
        """Return the constraints low ≤ point ≤ high, for the bounds that are finite."""
        identity, bounds = np.eye(len(low)), np.concatenate([-low, high])
        finite = np.isfinite(bounds)
        matrix = np.vstack([identity, -identity])[finite]
        return cls(matrix, bounds[finite], np.zeros(len(matrix), bool))

    def joined(self, other: "Polyhedron") -> "Polyhedron":
        """Return the constraints of both, with the other's last."""
        matrix = np.vstack([self.matrix, other.matrix])
        constant = np.append(self.constant, other.constant)
        return Polyhedron(matrix, constant, np.append(self.equality, other.equality))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.matrix, self.constant, self.equality))

    def _replace(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def slack(self, point: Floats) -> Floats:
        """Return matrix·point + constant, which is negative where an inequality is violated."""
        return self.matrix @ point + self.constant

    def violation(self, point: Floats) -> Floats:
        """Return by how much the point violates each constraint, or 0 where it satisfies it."""
        slack = self.slack(point)
        return np.where(self.equality, abs(slack), np.maximum(-slack, 0))


@dataclass(frozen=True)
class Basis:
    """The change of basis θ = matrix·point, and point = inverse·θ. None stands for the identity."""

    matrix: Floats | None = None
    inverse: Floats | None = None

    def to_user(self, points: Floats) -> Floats:
        """Convert a point, or directions that are a matrix's columns, to the user's coordinates."""
        return points if self.matrix is None else self.matrix @ points

    def to_working(self, theta: Floats) -> Floats:
        """Convert θ to the working coordinates."""
        return theta if self.inverse is None else self.inverse @ theta

    def along(self, change: Floats) -> "Basis":
        """Return the basis whose coordinates u satisfy point = change·u."""
        return Basis(self.to_user(change), self.gradients_to_user(np.linalg.inv(change)))

    def gradients_to_user(self, gradients: Floats) -> Floats:
        """Convert a gradient in the point, or one in each row of a matrix, to one in θ."""
        return gradients if self.inverse is None else gradients @ self.inverse

    def gradients_to_working(self, gradients: Floats) -> Floats:
        """Convert a gradient in θ, or one in each row of a matrix, to one in the point."""
        return gradients if self.matrix is None else gradients @ self.matrix

    def hessian_to_user(self, hessian: Floats) -> Floats:
        """Convert a Hessian in the point to one in θ."""
        return self.gradients_to_user(self.gradients_to_user(hessian).T).T

    def hessian_to_working(self, hessian: Floats) -> Floats:
        """Convert a Hessian in θ to one in the point."""
        return self.gradients_to_working(self.gradients_to_working(hessian).T).T


IDENTITY = Basis()
