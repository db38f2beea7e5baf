"""The hypotheses of a test of some constraints, while the fit's other constraints are assumed.

Assumed equalities only make the model smaller. Assumed inequalities are a nuisance: they hold in
every fit that a statistic compares, so its distribution depends on their unknown slack. Where all
have much slack, it is the usual mixture. Where some bind, its tail can be heavier. A p-value is
therefore the largest of three: if none binds, if those bind that do so in the null fit, and if all
bind that are near to it. The last two are simulated in the Gaussian approximation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from pyome._numerics import Floats, Mask
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import DEPENDENT, independent_rows
from pyome.inference.feasible_set import as_equalities
from pyome.inference.tests.cone import Mixture, cone_weights, squared_projections

#: An assumed inequality may bind at the true θ if its slack is under this many standard errors.
NEAR_BINDING = 2.5
#: A slack under this many standard errors is 0 but for the solver's tolerance.
NO_SLACK = 1e-6
#: So many draws give a ratio of two tail probabilities to a few percent.
MOST_DRAWS = 2000


def subset(stated: LinearConstraints, chosen: Mask) -> LinearConstraints:
    """The chosen constraints. An ℓ1 constraint is kept whole if its linear part is chosen."""
    plain = chosen.copy()
    plain[[position for position, _ in stated.l1_constraints]] = False
    found = stated.take(np.flatnonzero(plain))
    for position, l1 in stated.l1_constraints:
        found += l1.as_linear() if chosen[position] else LinearConstraints.none(len(l1.linear) - 1)
    return found


def moved_by(rows: LinearConstraints, directions: Floats, whitener: Floats) -> Mask:
    """Which constraints change along the directions, which are a subspace of the whitener's."""
    lengths = [np.linalg.norm(rows.matrix @ each, axis=1) for each in (directions, whitener)]
    return np.asarray(lengths[0] > DEPENDENT * lengths[1])


def keeping(equalities: LinearConstraints, whitener: Floats) -> Floats:
    """The whitener of the model that is restricted by these constraints as equalities."""
    if not len(equalities):
        return whitener
    return whitener @ independent_rows(equalities.matrix, whitener)[1]


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Type A tests `null` against `tested`, and type B `tested` against no restriction.

    The `assumed` constraints hold throughout. `null` has equalities: the tested constraints as
    such, or more, as when all of a term's coefficients are 0. It is None if the tested constraints
    do not describe a cone, and there is then only type B.
    """

    tested: LinearConstraints
    assumed: LinearConstraints
    null: LinearConstraints | None

    @classmethod
    def of_cone(
        cls, tested: LinearConstraints, assumed: LinearConstraints | None = None
    ) -> "Hypotheses":
        none = LinearConstraints.none(tested.matrix.shape[1])
        return cls(tested, none if assumed is None else assumed, as_equalities(tested))

    @property
    def equalities(self) -> LinearConstraints:
        """The assumed equalities."""
        return self.assumed.take(np.flatnonzero(self.assumed.equality))

    @property
    def has_nuisance(self) -> bool:
        return not self.assumed.equality.all()

    @property
    def contrasts(self) -> LinearConstraints:
        """Constraints whose gradients span all that is tested."""
        return self.tested if self.null is None else self.null

    def without_nuisance(self) -> "Hypotheses":
        """A test that leaves the assumed inequalities free keeps its level for any slack."""
        return replace(self, assumed=self.equalities)

    def nested(self) -> list[LinearConstraints]:
        """The constraints of each model, from the largest to the smallest."""
        parts = [self.tested] if self.null is None else [self.tested, self.null]
        return [self.assumed, *(part + self.assumed for part in parts)]

    def mixture(self, whitener: Floats, draws: int, seed: int) -> Mixture:
        """The weights, for a whitener that keeps the assumed equalities.

        A direction that the null fixes and `tested` leaves free adds a degree of freedom to type A.
        """
        found = Mixture(np.ones(1), 0, 0)
        if len(self.tested):
            found = cone_weights(self.tested, whitener, draws, seed)
        free = max(len(independent_rows(self.contrasts.matrix @ whitener)[0]) - found.rank, 0)
        return Mixture(np.append(np.zeros(free), found.weights_a), found.rank + free, found.draws)

    def tail_ratios(
        self,
        theta: Floats,
        whitener: Floats,
        statistics: tuple[float, float],
        draws: int,
        seed: int,
    ) -> tuple[float, float]:
        """The factors, of at least 1, by which the assumed inequalities can raise each p-value.

        θ is the null fit, and whitener·whitenerᵀ the covariance of the fit with no constraints.
        """
        assert self.null is not None
        free = keeping(self.equalities, whitener)
        # An inequality whose slack the null determines is no nuisance, unless that slack is 0.
        unknown = moved_by(self.assumed, keeping(self.null + self.equalities, whitener), whitener)
        others = moved_by(self.assumed, free, whitener)
        null, tested, assumed = (
            rows.matrix @ free for rows in (self.null, self.tested, subset(self.assumed, others))
        )
        errors = np.linalg.norm(assumed, axis=1)
        slack = subset(self.assumed, others).slack(theta) / errors
        binding = slack < NO_SLACK
        near = binding | ((slack < NEAR_BINDING) & unknown[others])
        null, tested, assumed = (
            rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (null, tested, assumed)
        )
        if not near.any() or abs(assumed[near] @ null.T).max() < DEPENDENT:
            return 1.0, 1.0
        involved = np.vstack([null, assumed[near]])
        span = np.linalg.svd(involved)[2][: len(independent_rows(involved)[0])].T
        random = np.random.default_rng(seed)
        directions = random.standard_normal((min(draws, MOST_DRAWS), span.shape[1]))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)

        def simulated(bind: Mask) -> Floats:
            """Both statistics for estimates at a distance of 1 from the truth."""
            cones = [(null[:0], False), (tested, self.tested.equality), (null, True)]
            relaxed, constrained, flat = (
                squared_projections(
                    np.vstack([rows, assumed[bind]]) @ span,
                    np.append(np.full(len(rows), equal), np.zeros(bind.sum(), bool)),
                    directions,
                )
                for rows, equal in cones
            )
            return np.maximum([constrained - flat, relaxed - constrained], 0)

        cases = np.unique([np.zeros_like(near), binding, near], axis=0)
        tails = _tails(np.array([simulated(case) for case in cases]), statistics, span.shape[1])
        a, b = np.divide(tails.max(axis=0), tails[0], out=np.ones(2), where=tails[0] > 0)
        return float(a), float(b)


def _tails(at_unit_distance: Floats, statistics: tuple[float, float], size: int) -> Floats:
    """P(T ≥ statistic) by case and type, where T is a simulated value times an independent χ²_size.

    Few draws matter beyond the largest T that they would give, so a statistic is cut there.
    """
    reach = at_unit_distance[0].max(axis=1) * (size + 2 * np.log(MOST_DRAWS))
    cuts = np.clip(statistics, NO_SLACK, reach.clip(min=NO_SLACK))[:, None]
    with np.errstate(divide="ignore"):
        return np.asarray(chdtrc(size, cuts / at_unit_distance).mean(axis=2))
