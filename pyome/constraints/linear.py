"""Linear constraints on the parameters, as a matrix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pyome._numerics import Floats, Indices, Mask

# Absolute values on the convex side of a comparison.
#
# a·θ + b − Σ_k |L_k(θ)| ≥ 0 holds exactly when a·θ + b − Σ_k s_k·L_k(θ) ≥ 0 for every choice of
# signs
# s. The multiplier of the constraint is the sum of those of its sign rows.

#: Up to this many terms, all sign rows are written out. Beyond, a solve adds those that it needs.
MOST_WRITTEN_OUT = 6
#: A term below this share of the sum is what a solver leaves of 0.
LOST_IN_SUM = 1e-12

_SIGNS = re.compile(r" \[signs [-+0]+\]$")


@dataclass(frozen=True, eq=False)
class L1Constraint:
    """g(θ) = linear·(θ, 1) − Σ_k |terms_k·(θ, 1)| ≥ 0."""

    label: str
    linear: Floats
    terms: Floats

    def facets(self, signs: Floats) -> tuple[Floats, list[str]]:
        """Slopes followed by the constant, and labels. A sign of 0 gives a weaker, valid row."""
        words = ("".join("-0+"[int(sign) + 1] for sign in row) for row in signs)
        return self.linear - signs @ self.terms, [f"{self.label} [signs {w}]" for w in words]

    def written_out(self) -> tuple[Floats, list[str]]:
        return self.facets(np.array(list(product((1.0, -1.0), repeat=len(self.terms)))))

    def values(self, theta: Floats) -> Floats:
        return self.terms[:, :-1] @ theta + self.terms[:, -1]


def stated_label(label: str) -> str:
    """The label of the constraint that a sign row is a part of. Any other label is unchanged."""
    return _SIGNS.sub("", label)


def at_kinks(labels: Sequence[str], binding: Floats, theta: Floats) -> Mask:
    """The parameters that binding sign rows hold at 0, but for the rounding of their sum."""
    rows = binding[[k for k, label in enumerate(labels) if _SIGNS.search(label)]]
    shares = abs(rows * theta)
    slight = shares <= LOST_IN_SUM * shares.sum(axis=1, keepdims=True)
    return np.asarray(slight.all(axis=0) & (rows != rows[:1]).any(axis=0))


# Linear constraints on the parameters, as a matrix.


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
    l1_constraints: tuple[tuple[int, L1Constraint], ...] = ()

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
            self.l1_constraints
            + tuple(
                (len(self) + row, l1_constraint) for row, l1_constraint in other.l1_constraints
            ),
        )

    def take(self, rows: Indices) -> "LinearConstraints":
        labels = tuple(self.labels[row] for row in rows)
        return LinearConstraints(
            self.matrix[rows], self.constant[rows], self.equality[rows], labels
        )

    def slack(self, theta: Floats) -> Floats:
        return self.matrix @ theta + self.constant
