"""Absolute values on the convex side of a comparison.

a·θ + b − Σ_k |L_k(θ)| ≥ 0 holds exactly when a·θ + b − Σ_k s_k·L_k(θ) ≥ 0 for every choice of signs
s. The multiplier of the constraint is the sum of those of its sign rows.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pyome._arrays import Floats, Mask

#: Up to this many terms, all sign rows are written out. Beyond, a solve adds those that it needs.
MOST_WRITTEN_OUT = 6
#: A term below this share of the sum is what a solver leaves of 0.
LOST_IN_SUM = 1e-12

_SIGNS = re.compile(r" \[signs [-+0]+\]$")


@dataclass(frozen=True, eq=False)
class Budget:
    """g(θ) = linear·(θ, 1) − Σ_k |terms_k·(θ, 1)| ≥ 0."""

    label: str
    linear: Floats
    terms: Floats

    def sign_rows(self, signs: Floats) -> tuple[Floats, list[str]]:
        """Slopes followed by the constant, and labels. A sign of 0 gives a weaker, valid row."""
        words = ("".join("-0+"[int(sign) + 1] for sign in row) for row in signs)
        return self.linear - signs @ self.terms, [f"{self.label} [signs {w}]" for w in words]

    def written_out(self) -> tuple[Floats, list[str]]:
        return self.sign_rows(np.array(list(product((1.0, -1.0), repeat=len(self.terms)))))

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
