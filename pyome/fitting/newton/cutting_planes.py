"""ℓ1 constraints by cutting planes.

a·θ + b − Σ_k |L_k(θ)| ≥ 0 is the intersection of the facets a·θ + b − Σ_k s_k·L_k(θ) ≥ 0 over all
signs s. With many terms there are too many facets to write out. But a maximum under some of them
that meets the ℓ1 constraint itself is the maximum under all (Kelley 1960), and where z terms are 0
there, z + 1 facets are enough. `CuttingPlanes.solve` adds facets until that is so. The full solve,
refits and profiles all use it.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from pyome._numerics import Floats
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import project
from pyome.errors import SolverError
from pyome.fitting.newton.step import whitening
from pyome.likelihoods.base import Equations, Evaluation
from pyome.matrix.basis import Polyhedron

#: Facets are added at most this often. Each round is like a Newton step, so a handful is usual.
MAX_ROUNDS = 40
#: An ℓ1 constraint may be violated by this fraction of its terms' sizes.
SLACK_ROUNDING = 1e-11
#: In the projection, an epigraph variable is this much cheaper to move than the term it bounds.
EPIGRAPH_SCALE = 1e3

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

    def __init__(self, equations: Equations, stated: LinearConstraints) -> None:
        self.equations, self.basis = equations, equations.basis
        self.stated, self.origins = stated, list(range(len(stated)))
        self.constraints = LinearConstraints(
            stated.matrix, stated.constant, stated.equality, stated.labels
        )
        self.polyhedron = working_polyhedron(equations, stated)
        for k, (_, l1) in enumerate(stated.l1_constraints):
            # Each term alone obeys the bound. With these facets, no term can diverge.
            alone = np.eye(len(l1.terms))
            self._add(k, np.vstack([alone, -alone]))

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
        for _ in range(MAX_ROUNDS):
            found = maximize()
            if not self.stated.l1_constraints or (reached := model(found)) is None:
                return found
            point, here = reached
            if self._are_met(self.basis.to_user(point)):
                return found
            linear = working_polyhedron(self.equations, self.stated)
            ahead = self._signs_ahead(
                point, here, linear.joined(others(point)) if others else linear
            )
            for k, signs in enumerate(ahead):
                self._add(k, signs)
            self.add_nearest_facets(point)
        raise SolverError(
            f"The signs of the absolute values did not settle in {MAX_ROUNDS} solves."
        )

    def add_nearest_facets(self, point: Floats) -> None:
        """Add the facets whose slacks at this point are those of the ℓ1 constraints themselves."""
        for k, (_, l1) in enumerate(self.stated.l1_constraints):
            self._add(k, np.where(l1.values(self.basis.to_user(point)) < 0, -1.0, 1.0)[None])

    def _are_met(self, theta: Floats) -> bool:
        """Whether θ meets each ℓ1 constraint, or breaks a known facet by just as much."""
        known, origins = self.constraints.slack(theta), np.array(self.origins)
        for position, l1 in self.stated.l1_constraints:
            slack = l1.linear @ np.append(theta, 1) - abs(l1.values(theta)).sum()
            size = (abs(l1.linear) + abs(l1.terms).sum(axis=0)) @ np.append(abs(theta), 1)
            if slack + SLACK_ROUNDING * size < min(known[origins == position].min(), 0):
                return False
        return True

    def _add(self, k: int, signs: Floats) -> None:
        """Add those facets of the k-th ℓ1 constraint with these signs that are new."""
        position, l1 = self.stated.l1_constraints[k]
        table, labels = l1.facets(signs)
        known = set(zip(self.origins, self.constraints.labels, strict=True))
        new = {label: i for i, label in enumerate(labels) if (position, label) not in known}
        table = table[list(new.values())]
        equality = np.zeros(len(new), bool)
        self.constraints += LinearConstraints(table[:, :-1], table[:, -1], equality, tuple(new))
        self.polyhedron = working_polyhedron(self.equations, self.constraints)
        self.origins += [position] * len(new)

    def _signs_ahead(self, point: Floats, here: Evaluation, linear: Polyhedron) -> list[Floats]:
        """For each ℓ1 constraint, the signs of the facets that bind at the model's maximum.

        In epigraph form, where each term L has a variable t with −t ≤ L ≤ t, that maximum is a
        projection. The multipliers of those two sides give the subgradient of |L| there.
        """
        sums = [l1 for _, l1 in self.stated.l1_constraints]
        theta, whitener = self.basis.to_user(point), whitening(here.information)[0]
        to_theta = self.basis.to_user(whitener)
        terms = np.vstack([l1.terms[:, :-1] for l1 in sums]) @ to_theta
        values = np.concatenate([l1.values(theta) for l1 in sums])
        t = np.diag(EPIGRAPH_SCALE * np.linalg.norm(terms, axis=1))
        totals = block_diag(*(np.ones(len(l1.terms)) for l1 in sums))
        bounds = np.array([l1.linear for l1 in sums])
        matrix = np.block(
            [
                [-terms, t],
                [terms, t],
                [bounds[:, :-1] @ to_theta, -totals @ t],
                [linear.matrix @ whitener, np.zeros((len(linear.constant), len(values)))],
            ]
        )
        sides = np.append(abs(values) - values, abs(values) + values)
        left = bounds @ np.append(theta, 1) - totals @ abs(values)
        slack = np.concatenate([sides, left, linear.matrix @ point + linear.constant])
        equality = np.append(np.zeros(len(sides) + len(left), bool), linear.equality)
        found = project(np.append(here.score @ whitener, 0 * values), matrix, slack, equality)
        if found is None:
            return []
        above, below = np.maximum(found.multipliers[: len(sides)], 0).reshape(2, -1)
        slopes = np.where(values + terms @ found.point[: len(whitener)] < 0, -1.0, 1.0)
        np.divide(above - below, above + below, out=slopes, where=above + below > 0)
        return [_sign_vectors(slopes[own > 0]) for own in totals]


def _sign_vectors(subgradient: Floats) -> Floats:
    """Vectors of ±1 of which the subgradient, with entries from −1 to 1, is a weighted mean."""
    vectors = [np.where(subgradient < 1, -1.0, 1.0)]
    for k in np.argsort(-subgradient):
        if abs(subgradient[k]) < 1:
            vectors.append(vectors[-1].copy())
            vectors[-1][k] = 1.0
    return np.array(vectors)
