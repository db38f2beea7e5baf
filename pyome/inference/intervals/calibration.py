"""The critical value of a profile's signed root where inequalities are close to binding.

There the signed root r of the likelihood ratio is not standard Normal, and the usual critical value
is too small. Its distribution is simulated with a profile's own fit near the limit as the truth
(hybrid resampling; Chuang and Lai 2000), in the Gaussian approximation to the likelihood.

In coordinates where that fit is 0 and the information is the identity, the free estimate is
z ~ N(0, I). Let C be the feasible set, and C₀ its part where the profiled quantity cᵀx is 0. Then

    r² = dist(z, C₀)² − dist(z, C)²,

and r is positive if the projection of z on C has cᵀx > 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pyome._numerics import Floats
from pyome.constraints.projection import independent_rows
from pyome.matrix.basis import Polyhedron

#: With this many draws, the 97.5% point has a standard error of at most 0.06.
DRAWS = 2000
#: The fraction of draws whose roots are kept. The rest are too sparse to estimate a quantile from.
KEPT_FRACTION = 0.995
#: A constraint with more standard errors of slack than this binds in no draw.
FAR_SLACK = 6.0
#: A 97.5% point that exceeds the Normal's by less than this is within the simulation's error.
SIMULATION_ERROR = 0.1
#: What is left of a unit gradient in a subspace is rounding error if it is shorter than this.
NEGLIGIBLE = 1e-9
#: The iteration for projections is tuned to eigenvalues down to this fraction of the largest.
LEAST_EIGENVALUE = 1e-3
#: Its steps are shortened by this factor, without which it would cycle on dependent constraints.
RELAXATION = 0.9
#: It stops when `BATCH` more steps change the mean squared distance by less than this.
SETTLED, BATCH, MAX_BATCHES = 5e-3, 8, 50


@dataclass(frozen=True, eq=False)
class RootDistribution:
    """Quantiles of the signed root, each at least the standard Normal's at the same probability.

    Beyond the last pair the two differ by a constant. With an estimated dispersion, both are taken
    to Student's t on `df` degrees of freedom through their Normal tail probabilities.
    """

    normal: Floats
    roots: Floats
    df: float | None

    def critical_value(self, usual: float) -> float:
        """The value that r exceeds as often as a Normal or t variable exceeds `usual`."""
        return self._convert(usual, self.normal, self.roots)

    def usual_value(self, root: float) -> float:
        """The inverse of `critical_value`."""
        return self._convert(root, self.roots, self.normal)

    def _convert(self, value: float, source: Floats, target: Floats) -> float:
        z = value if self.df is None else -special.ndtri(special.stdtr(self.df, -value))
        z += np.interp(z, source, target - source)
        if self.df is None:
            return float(z)
        tail = special.ndtr(-z)
        return -float(special.stdtrit(self.df, tail)) if tail > 0 else np.inf


def root_distribution(
    feasible: Polyhedron, direction: Floats, df: float | None
) -> RootDistribution | None:
    """The distribution of r for the `feasible` set and c = `direction`, both whitened.

    None if the constraints leave its upper tail no heavier than the Normal's.
    """
    matrix, slack, equality = feasible.matrix, feasible.constant, feasible.equality
    space = independent_rows(matrix[equality])[1]
    matrix, slack = _within(matrix[~equality], slack[~equality], space)
    if not len(matrix) or not (direction := direction @ space).any():
        return None
    # Only the span of c and the gradients matters. The first axis of its basis is c.
    triangle = np.linalg.qr(np.column_stack([direction, matrix.T]))[1]
    # A positive diagonal makes that basis unique, so that rounding cannot change the draws' effect.
    matrix = triangle[:, 1:].T * np.where(triangle.diagonal() < 0, -1, 1)
    # The seed is fixed, so that a fit always gives the same intervals.
    draws = np.random.default_rng(0).standard_normal((len(triangle), DRAWS))
    # The draws along c are exact Normal quantiles, so r has no error where no constraint binds.
    normal = draws[0] = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    distance, projection = _project(draws, matrix, slack)
    others = np.eye(len(draws))[:, 1:]
    null_distance = normal**2 + _project(draws[1:], *_within(matrix, slack, others))[0]
    roots = np.sign(projection[0]) * np.sqrt(np.maximum(null_distance - distance, 0))
    kept = slice(DRAWS // 2, int(KEPT_FRACTION * DRAWS))
    normal, roots = normal[kept], np.maximum(np.sort(roots), normal)[kept]
    if np.interp(special.ndtri(0.975), normal, roots - normal) < SIMULATION_ERROR:
        return None
    return RootDistribution(np.append(0.0, normal), np.append(0.0, roots), df)


def _within(matrix: Floats, slack: Floats, space: Floats) -> tuple[Floats, Floats]:
    """The inequalities that can bind within a subspace, in its coordinates and of length 1."""
    within = matrix @ space
    lengths = np.linalg.norm(within, axis=1)
    kept = (lengths > NEGLIGIBLE * np.linalg.norm(matrix, axis=1)) & (slack < FAR_SLACK * lengths)
    return within[kept] / lengths[kept, None], np.maximum(slack[kept], 0) / lengths[kept]


def _project(points: Floats, matrix: Floats, slack: Floats) -> tuple[Floats, Floats]:
    """Each column's squared distance from {x : A·x + slack ≥ 0}, and its projection on that set.

    The multipliers ν ≥ 0 minimize ½νᵀAAᵀν + νᵀg, for g = A·z + slack. Douglas–Rachford splitting
    finds them for all columns at once, which is many times faster than a quadratic program each:
    with M = (AAᵀ + ρI)⁻¹, the fixed point of v = (2ρM − I)|v| − 2Mg has ν = max(v, 0).
    """
    if not len(matrix):
        return np.zeros(points.shape[1]), points
    gaps, gram = matrix @ points + slack[:, None], matrix @ matrix.T
    sizes = np.linalg.eigvalsh(gram)
    rho = np.sqrt(sizes[-1] * max(sizes[0], LEAST_EIGENVALUE * sizes[-1]))
    inverse = RELAXATION * np.linalg.inv(gram + rho * np.eye(len(gram)))
    # Single precision is ample for a simulation, and twice as fast.
    reflection = (2 * rho * inverse - RELAXATION * np.eye(len(gram))).astype(np.float32)
    shift = (-2 * inverse @ gaps).astype(np.float32)
    v, distance = shift.copy(), np.zeros(points.shape[1])
    for _ in range(MAX_BATCHES):
        for _ in range(BATCH):
            step = reflection @ abs(v)
            v *= 1 - RELAXATION
            v += step
            v += shift
        multipliers = np.maximum(v, 0).astype(float)
        moves, before = matrix.T @ multipliers, distance
        distance = -(moves**2).sum(axis=0) - 2 * (multipliers * gaps).sum(axis=0)
        if abs(distance - before).mean() < SETTLED:
            break
    return distance, points + moves
