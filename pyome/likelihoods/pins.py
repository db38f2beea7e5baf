"""Equalities that settle the directions which the data leave free.

If X·N = 0, then ℓ is flat along N. Take as many equalities as there are such directions, written
as z(θ) = 0 with ∇z·N = 1. Then ℓ − ½‖z‖² equals ℓ wherever the constraints hold, has the same
greatest value, and has an information of full rank. So a solve needs no other special care.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyome._arrays import Floats
from pyome.families.maths import Maths
from pyome.likelihoods.basis import Basis, LinearRows


@dataclass(frozen=True, eq=False)
class Pins:
    """z = matrix·point + constant, in working coordinates. matrix·free is the identity."""

    matrix: Floats
    constant: Floats
    free: Floats

    @property
    def information(self) -> Floats:
        return self.matrix.T @ self.matrix

    def terms(self, point: Floats) -> tuple[float, Floats, Floats]:
        """−½‖z‖², with its score and information."""
        z = self.matrix @ point + self.constant
        return -float(z @ z) / 2, -z @ self.matrix, self.information

    def estimable(self, rows: LinearRows) -> LinearRows:
        """Rows that agree with these where z = 0, and that the data alone determine."""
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
