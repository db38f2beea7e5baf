"""Linear constraints on the parameters, as a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyome._arrays import Floats, Indices, Mask
from pyome.constraints.absolute import Budget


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
    #: Long sums of absolute values, each with its row. That row holds only the linear part.
    budgets: tuple[tuple[int, Budget], ...] = ()

    @classmethod
    def of(cls, rows: Sequence[tuple[Floats, bool, str]], parameters: int) -> "LinearConstraints":
        """From each row's slopes followed by its constant, whether it is an equality, and label."""
        table = np.array([row[0] for row in rows]).reshape(len(rows), parameters + 1)
        equality, labels = np.array([row[1] for row in rows], bool), tuple(row[2] for row in rows)
        return cls(table[:, :-1].copy(), table[:, -1].copy(), equality, labels)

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
            self.budgets + tuple((len(self) + row, budget) for row, budget in other.budgets),
        )

    def take(self, rows: Indices) -> "LinearConstraints":
        labels = tuple(self.labels[row] for row in rows)
        return LinearConstraints(
            self.matrix[rows], self.constant[rows], self.equality[rows], labels
        )

    def slack(self, theta: Floats) -> Floats:
        return self.matrix @ theta + self.constant
