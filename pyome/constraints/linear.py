"""Linear constraints on the parameters, as a matrix."""

from dataclasses import dataclass

import numpy as np

from pyome._arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class LinearConstraints:
    """g(θ) = matrix·θ + constant ≥ 0, or = 0 in the rows marked by `equality`.

    For `a >= b` and `a == b`, g is a − b. For `a <= b` it is b − a.
    """

    matrix: Floats
    constant: Floats
    equality: Mask
    labels: tuple[str, ...]
    #: For the summary: how the text was understood.
    notes: tuple[str, ...] = ()

    @classmethod
    def none(cls, parameters: int) -> "LinearConstraints":
        return cls(np.zeros((0, parameters)), np.zeros(0), np.zeros(0, bool), ())

    def __len__(self) -> int:
        return len(self.labels)

    def __add__(self, other: "LinearConstraints") -> "LinearConstraints":
        return LinearConstraints(
            np.vstack([self.matrix, other.matrix]),
            np.concatenate([self.constant, other.constant]),
            np.concatenate([self.equality, other.equality]),
            self.labels + other.labels,
            self.notes + other.notes,
        )

    def take(self, rows: Indices) -> "LinearConstraints":
        labels = tuple(self.labels[row] for row in rows)
        return LinearConstraints(
            self.matrix[rows], self.constant[rows], self.equality[rows], labels
        )

    def slack(self, theta: Floats) -> Floats:
        return self.matrix @ theta + self.constant
