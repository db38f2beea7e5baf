"""Linear constraints on the parameters, g(θ) = Aθ + b ≥ 0, with the user's words for each.

Some statements are not linear, but hold exactly when many linear constraints do, their facets:

- a·θ + b − Σ_k |L_k(θ)| ≥ 0 has a facet for each choice of the signs of the L_k.
- A bound on the mean throughout the data's range has one for each combination of the predictors.

A facet's label is the statement's, followed by a tag in brackets. The statement's slack is the
least of its facets' slacks, and its multiplier is the sum of theirs.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from pyome._numerics import Floats, Indices, Mask
from pyome.errors import ConstraintError
from pyome.families.links import LINKS
from pyome.matrix.basis import Polyhedron

#: A sum of up to this many absolute values is written out. Beyond, a solve adds what it needs.
MOST_WRITTEN_OUT = 6
#: A term below this share of a sum of absolute values is what a solver leaves of 0.
LOST_IN_SUM = 1e-12

_TAG = re.compile(r" \[(?:(signs) [-+0]+|case \d.*)\]$")

#: Constraints as a table, in which each row has the slopes and then the constant, and their labels.
Facets = tuple[Floats, list[str]]


@dataclass(frozen=True, eq=False)
class L1Constraint:
    """g(θ) = linear·(θ, 1) − Σ_k |terms_k·(θ, 1)| ≥ 0, an ℓ1 constraint.

    With `groups`, which numbers each term's group from 0, the sum is instead of the largest term in
    each group. A group's terms add up to 0, so that the largest is never negative.
    """

    label: str
    linear: Floats
    terms: Floats
    groups: Indices | None = None

    def pieces(self) -> list[Floats]:
        """For each summand, the linear functions of which it is the largest."""
        if self.groups is None:
            return [np.array([term, -term]) for term in self.terms]
        return np.split(self.terms, np.flatnonzero(np.diff(self.groups)) + 1)

    def facets_of(self, choices: Sequence[Sequence[int]]) -> Facets:
        """A facet for each choice of a piece in every summand. −1 leaves a summand out."""
        chosen = np.array(choices)
        table = np.tile(self.linear, (len(chosen), 1))
        for pieces, column in zip(self.pieces(), chosen.T, strict=True):
            table[column >= 0] -= pieces[column[column >= 0]]
        if self.groups is None:
            tags = ["signs " + "".join("+-0"[k] for k in choice) for choice in chosen]
        else:
            tags = ["case " + ".".join(map(str, choice + 1)) for choice in chosen]
        return table, [f"{self.label} [{tag}]" for tag in tags]

    def as_linear(self, written_out: bool = False) -> "LinearConstraints":
        """All the facets, or else the linear part, to which a solve adds those that it needs."""
        if written_out:
            choices = product(*(range(len(each)) for each in self.pieces()))
            return LinearConstraints.from_table(*self.facets_of(list(choices)))
        part = LinearConstraints.from_table(self.linear[None], [self.label])
        return replace(part, l1_constraints=((0, self),))

    def first_facets(self) -> Facets:
        """Each piece alone must be within the bound, so that none can diverge."""
        sizes = np.array([len(each) for each in self.pieces()])
        alone = np.eye(len(sizes), dtype=int)
        return self.facets_of(
            [(k + 1) * row - 1 for k in range(sizes.max()) for row in alone[sizes > k]]
        )

    def largest_at(self, theta: Floats) -> list[int]:
        """The choice of pieces that gives the sum at θ."""
        return [int((each @ np.append(theta, 1)).argmax()) for each in self.pieces()]

    def facets_at(self, theta: Floats) -> Facets:
        return self.facets_of([self.largest_at(theta)])

    def slack(self, theta: Floats) -> float:
        return float(self.facets_at(theta)[0][0] @ np.append(theta, 1))

    def facets(self, signs: Floats) -> Facets:
        """The facets of a sum of absolute values with these signs. A sign of 0 omits its term."""
        if self.groups is not None:
            raise ConstraintError(
                f"{self.label} stands for too many linear constraints to be used here. Name more"
                " of the predictors in fitted()."
            )
        return self.facets_of(np.array([-1, 0, 1])[np.asarray(signs, int)].tolist())

    def values(self, theta: Floats) -> Floats:
        return self.terms[:, :-1] @ theta + self.terms[:, -1]


@dataclass(frozen=True)
class LinearConstraints(Polyhedron):
    """g(θ) = matrix·θ + constant ≥ 0, or = 0 where `equality`, in the user's coordinates.

    For `a >= b` and `a == b`, g is a − b. For `a <= b` it is b − a.
    """

    labels: tuple[str, ...] = ()
    #: For the summary: how the text was understood.
    notes: tuple[str, ...] = ()
    #: Those with too many facets to write out, each with the position that holds its linear part.
    l1_constraints: tuple[tuple[int, L1Constraint], ...] = ()
    #: For each statement w·(μ − bound) ≥ 0 about a mean μ: its label, the link, w and the bound.
    #: Its g is the tangent at the bound, w·μ′·(η − link(bound)), so ν is per unit of the mean.
    mean_bounds: tuple[tuple[str, str, float, float], ...] = ()

    @classmethod
    def from_table(
        cls, table: Floats, labels: Sequence[str], equality: Mask | bool = False
    ) -> Self:
        """From a table in which each row has the slopes and then the constant."""
        marks = np.full(len(table), equality, bool)
        return cls(table[:, :-1].copy(), table[:, -1].copy(), marks, tuple(labels))

    @classmethod
    def of(cls, each: Sequence[tuple[Floats, bool, str]], size: int) -> Self:
        """From each one's slopes and constant, whether it is an equality, and its label."""
        table = np.array([one[0] for one in each]).reshape(len(each), size + 1)
        return cls.from_table(table, [one[2] for one in each], np.array([one[1] for one in each]))

    def __len__(self) -> int:
        return len(self.labels)

    def __add__(self, other: "LinearConstraints") -> "LinearConstraints":
        return concatenated([self, other])

    def take(self, positions: Indices) -> "LinearConstraints":
        labels = tuple(self.labels[k] for k in positions)
        return LinearConstraints(
            self.matrix[positions], self.constant[positions], self.equality[positions], labels
        )

    def among(self, other: "LinearConstraints") -> Mask:
        """Which of these constraints are also in `other`, however each was written."""
        keys = [
            [(row + 0.0).tobytes() for row in np.c_[each.matrix, each.constant, each.equality]]
            for each in (self, other)
        ]
        wanted = set(keys[1])
        return np.array([key in wanted for key in keys[0]], bool)

    def slack_as_stated(self, labels: Sequence[str], slack: Floats) -> Floats:
        """The slack of these constraints, with that of a bound on a mean in the mean's units."""
        slack = slack.copy()
        for label, name, weight, bound in self.mean_bounds:
            link, own = LINKS[name], [stated_label(each) == label for each in labels]
            eta = link.eta(bound)
            with np.errstate(all="ignore"):
                mean = link.mean(eta + slack[own] / (weight * link.slope(eta)))
            slack[own] = weight * (mean - link.mean(eta)) + 0.0
        return slack


def concatenated(parts: Sequence[LinearConstraints]) -> LinearConstraints:
    """All the constraints of at least one part, in order."""
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    return LinearConstraints(
        np.vstack([part.matrix for part in parts]),
        np.concatenate([part.constant for part in parts]),
        np.concatenate([part.equality for part in parts]),
        tuple(label for part in parts for label in part.labels),
        tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        tuple(
            (start + position, each)
            for start, part in zip(starts, parts, strict=False)
            for position, each in part.l1_constraints
        ),
        tuple(dict.fromkeys(each for part in parts for each in part.mean_bounds)),
    )


def stated_label(label: str) -> str:
    """The label of the statement that a facet is a part of. Any other label is unchanged."""
    return _TAG.sub("", label)


def at_kinks(labels: Sequence[str], binding: Floats, theta: Floats) -> Mask:
    """The parameters that binding facets of an ℓ1 constraint hold at 0, but for rounding."""
    facets = binding[[bool((tag := _TAG.search(label)) and tag[1]) for label in labels]]
    terms = abs(facets * theta)
    slight = terms <= LOST_IN_SUM * terms.sum(axis=1, keepdims=True)
    return np.asarray(slight.all(axis=0) & (facets != facets[:1]).any(axis=0))
