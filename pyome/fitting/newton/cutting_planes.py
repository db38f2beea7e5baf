"""The loop that adds facets of ℓ1 constraints until a maximum meets those constraints.

A sum of many absolute values has too many facets to write out. But a maximum under some of them
that meets the whole constraint is the maximum under all (Kelley's cutting-plane method). The full
solve, refits and profiles all use this loop. `constraints/cutting_planes.py` chooses the facets.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.cutting_planes import facets_ahead
from pyome.constraints.linear import Facets, L1Constraint, LinearConstraints
from pyome.errors import SolverError
from pyome.fitting.newton.step import whitening
from pyome.likelihoods.base import Equations, Evaluation
from pyome.matrix.basis import Polyhedron

#: Facets are added at most this often. Each round is like a Newton step, so a handful is usual.
MAX_ROUNDS = 40
#: A facet gives a constraint's slack if it misses that by less than this fraction of its terms.
SLACK_ROUNDING = 1e-11

T = TypeVar("T")


def working_polyhedron(equations: Equations, constraints: LinearConstraints) -> Polyhedron:
    """Linear constraints on θ, in working coordinates."""
    matrix = equations.basis.gradients_to_working(constraints.matrix)
    return Polyhedron(matrix, constraints.constant, constraints.equality)


class CuttingPlanes:
    """Linear constraints, and the facets of their ℓ1 constraints that have been needed so far.

    Attributes
    ----------
    constraints : LinearConstraints
        The stated ones in their order, followed by the facets. In its stated place, an ℓ1
        constraint has only its linear part a·θ + b ≥ 0.
    polyhedron : Polyhedron
        The same in working coordinates.
    origins : list of int
        For each of `constraints`, the position of the stated one that it comes from.
    """

    def __init__(
        self, equations: Equations, stated: LinearConstraints, exact_slacks: bool = False
    ) -> None:
        """With `exact_slacks`, the facets must also give the slack of one that does not bind."""
        self.equations, self.exact_slacks = equations, exact_slacks
        self.sums = stated.l1_constraints
        self.constraints = replace(stated, l1_constraints=())
        self.polyhedron = self._stated = working_polyhedron(equations, stated)
        self.origins = list(range(len(stated)))
        for position, l1 in self.sums:
            self._add(position, l1.first_facets())

    def solve(
        self,
        maximize: Callable[[], T],
        model: Callable[[T], tuple[Floats, Evaluation] | None],
        others: Callable[[Floats], Polyhedron] | None = None,
    ) -> T:
        """Call `maximize` and add facets, until its result meets the ℓ1 constraints.

        Parameters
        ----------
        maximize : callable
            Maximizes under `constraints` or `polyhedron` as they are at the time.
        model : callable
            From that result, its point and the quadratic model there. None if it is a failure.
        others : callable, optional
            From a point, any further constraints that `maximize` imposes.
        """
        basis, sums = self.equations.basis, [l1 for _, l1 in self.sums]
        for _ in range(MAX_ROUNDS):
            found = maximize()
            if not sums or (reached := model(found)) is None:
                return found
            point, here = reached
            theta = basis.to_user(point)
            if all(self._is_settled(position, l1, theta) for position, l1 in self.sums):
                return found
            linear = self._stated if others is None else self._stated.joined(others(point))
            whitener = whitening(here.information)[0]
            on_step = Polyhedron(linear.matrix @ whitener, linear.slack(point), linear.equality)
            move, to_theta = here.score @ whitener, basis.to_user(whitener)
            ahead = facets_ahead(sums, on_step, theta, move, to_theta)
            for (position, _), facets in zip(self.sums, ahead, strict=True):
                self._add(position, facets)
        raise SolverError(f"The facets of {sums[0].label} did not settle in {MAX_ROUNDS} solves.")

    def _is_settled(self, position: int, l1: L1Constraint, theta: Floats) -> bool:
        """Whether θ meets the constraint, or a known facet already gives its slack."""
        slack = l1.slack(theta)
        known = self.constraints.slack(theta)[np.equal(self.origins, position)].min()
        size = (abs(l1.linear) + abs(l1.terms).sum(axis=0)) @ np.append(abs(theta), 1)
        is_met = slack >= 0 and not self.exact_slacks
        return bool(is_met or known <= slack + SLACK_ROUNDING * size)

    def _add(self, position: int, facets: Facets) -> None:
        """Add those facets of the constraint at this position that are new."""
        table, labels = facets
        known = set(compress(self.constraints.labels, np.equal(self.origins, position)))
        new = {label: i for i, label in enumerate(labels) if label not in known}
        self.constraints += LinearConstraints.from_table(table[list(new.values())], list(new))
        self.polyhedron = working_polyhedron(self.equations, self.constraints)
        self.origins += [position] * len(new)
