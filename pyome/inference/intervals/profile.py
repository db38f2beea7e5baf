"""Profile-likelihood limits of a function ψ(θ), such as a coefficient or an averaged mean.

The profile deviance at a level L is D(L) = 2·(max ℓ − max{ℓ : ψ(θ) = L})/φ, where both maxima are
within the fit's linear constraints. A limit is where the root √D reaches a critical value, or where
the constraints allow ψ to go no further. The multiplier of ψ(θ) = L is the slope of D/2, so
`_find_end` finds a limit by Newton's method (Venzon and Moolgavkar 1988).

It takes the constrained maxima from an oracle, which is either `NewtonMaxima` or the fit's solver.
Newton's method finds every limit, and the solver then solves again at that of a coefficient. For
separated data the maxima lie at infinity, which no solver reaches, so it is not called for them.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pyome._numerics import SUM_ROUNDING, Floats
from pyome._progress import counted
from pyome.constraints.feasibility import furthest_feasible
from pyome.constraints.linear import MOST_WRITTEN_OUT, LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.errors import ArgumentError, DataError, DataWarning, PyomeError, SolverError, warn
from pyome.fitting.estimate import Estimate, Maximum, Refits
from pyome.fitting.newton.step import whitening
from pyome.fitting.profile_maxima import (
    ROUGH_STEP,
    TIGHT_STEP,
    NewtonMaxima,
    ProfilePoint,
    Quantity,
)
from pyome.likelihoods.capabilities import SeparationTest
from pyome.likelihoods.collinearity import separation_across
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.separation import find_separation
from pyome.matrix.basis import Basis, Polyhedron

# The critical value of a profile's signed root where inequalities are close to binding.
#
# There the signed root r of the likelihood ratio is not standard Normal, and the usual critical
# value
# is too small. Its distribution is simulated with a profile's own fit near the limit as the truth
# (hybrid resampling; Chuang and Lai 2000), in the Gaussian approximation to the likelihood.
#
# In coordinates where that fit is 0 and the information is the identity, the free estimate is
# z ~ N(0, I). Let C be the feasible set, and C₀ its part where the profiled quantity cᵀx is 0. Then
#
#     r² = dist(z, C₀)² − dist(z, C)²,
#
# and r is positive if the projection of z on C has cᵀx > 0.

#: With this many draws, the 97.5% point has a standard error of at most 0.06.
DRAWS = 2000
#: The share of draws whose roots are kept. The rest are too sparse to estimate a quantile from.
RELIABLE = 0.995
#: A constraint with more standard errors of slack than this binds in no draw.
FAR = 6.0
#: A 97.5% point that exceeds the Normal's by less than this is within the simulation's error.
NOISE = 0.1
#: What is left of a unit row in a subspace is rounding error if it is shorter than this.
NEGLIGIBLE = 1e-9
#: The iteration for projections is tuned to eigenvalues down to this share of the largest.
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
    rows: Polyhedron, direction: Floats, df: float | None
) -> RootDistribution | None:
    """The distribution of r for the feasible set `rows` and c = `direction`, both whitened.

    None if the constraints leave its upper tail no heavier than the Normal's.
    """
    space = independent_rows(rows.matrix[rows.equality])[1]
    matrix, slack = _unit_rows(rows.matrix[~rows.equality], rows.constant[~rows.equality], space)
    if not len(matrix) or not (direction := direction @ space).any():
        return None
    # Only the span of c and the rows matters. The first axis of its basis is c.
    triangle = np.linalg.qr(np.column_stack([direction, matrix.T]))[1]
    matrix = triangle[:, 1:].T * np.sign(triangle[0, 0])
    # The seed is fixed, so that a fit always gives the same intervals.
    draws = np.random.default_rng(0).standard_normal((len(triangle), DRAWS))
    # The draws along c are exact Normal quantiles, so r has no error where no constraint binds.
    normal = draws[0] = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    distance, projection = _project(draws, matrix, slack)
    others = np.eye(len(draws))[:, 1:]
    null_distance = normal**2 + _project(draws[1:], *_unit_rows(matrix, slack, others))[0]
    roots = np.sign(projection[0]) * np.sqrt(np.maximum(null_distance - distance, 0))
    kept = slice(DRAWS // 2, int(RELIABLE * DRAWS))
    normal, roots = normal[kept], np.maximum(np.sort(roots), normal)[kept]
    if np.interp(special.ndtri(0.975), normal, roots - normal) < NOISE:
        return None
    return RootDistribution(np.append(0.0, normal), np.append(0.0, roots), df)


def _unit_rows(matrix: Floats, slack: Floats, space: Floats) -> tuple[Floats, Floats]:
    """The inequalities that can bind within a subspace, in its coordinates and of length 1."""
    within = matrix @ space
    lengths = np.linalg.norm(within, axis=1)
    kept = (lengths > NEGLIGIBLE * np.linalg.norm(matrix, axis=1)) & (slack < FAR * lengths)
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
        distance = -np.einsum("ij,ij->j", moves, moves) - 2 * np.einsum(
            "ij,ij->j", multipliers, gaps
        )
        if abs(distance - before).mean() < SETTLED:
            break
    return distance, points + moves


# Profile-likelihood limits of a function ψ(θ), such as a coefficient or an averaged mean.


class Tolerances(NamedTuple):
    #: A maximization stops when its Newton step is shorter than this many standard errors.
    step: float
    #: A search for a limit stops when the root is within this share of the critical value. One more
    #: Newton step follows, which leaves an error of about the square.
    root: float


#: For a result, and for a point that only starts the solver or sets up a simulation.
TIGHT, ROUGH = Tolerances(TIGHT_STEP, 1e-4), Tolerances(ROUGH_STEP, 2e-3)
#: A search is given up after this many trial levels, or this many at which no maximum is found.
MAX_ITERATIONS, MAX_FAILURES = 100, 10
#: Each trial level is at most this many times further from the estimate than the last.
GROWTH = 4.0
#: A profile has no limit where doubling the distance would add less than this to the deviance.
FLAT = 1e-6
#: Two levels are the same if they differ by this share of their distance from the estimate.
SAME_LEVEL = 1e-9
#: The searches of a separated fit start from a point with less deviance than this.
START_DEVIANCE = 0.05
#: The signed root is simulated at the profile's fit where it has this value, which is typical of
#: the critical values that result. One point serves every alpha, so p-values agree with intervals.
REFERENCE_ROOT = 2.5
#: The Normal tail probability of a larger root underflows.
LARGEST_ROOT = 39.0
#: A point whose ℓ exceeds the estimate's by this much belongs to another local maximum.
HIGHER = 1e-3


def linear_constraints(estimate: Estimate, purpose: str) -> LinearConstraints:
    """The fit's constraints, if its likelihood can be solved again under them alone."""
    if estimate.spec.constraints.l1_constraints and not estimate.constraints.is_linear.all():
        raise ArgumentError(
            f"{purpose} needs all rows of the constraints written out, which is not done for a sum"
            f" of more than {MOST_WRITTEN_OUT} absolute values."
        )
    if not estimate.has_score.all() or not estimate.constraints.is_linear.all():
        raise ArgumentError(
            f"{purpose} needs linear constraints, with no variable but theta, and all score rows as"
            " compiled."
        )
    if not estimate.spec.equations.has_objective:
        raise ArgumentError(
            f"{purpose} needs a likelihood, and this adjusted score is the gradient of none."
            " Firth's has one with the canonical link."
        )
    return estimate.constraints.tangent


#: From a level and a profile point nearby, the profile point at that level or on the way to it.
Oracle = Callable[[float, ProfilePoint], ProfilePoint]


class _Search(NamedTuple):
    """The search for one limit of one quantity."""

    quantity: Quantity
    #: −1 for the lower limit, and +1 for the upper.
    side: int
    #: A point that is inside the interval, and the standard error of ψ there.
    origin: ProfilePoint
    error: float
    #: Whether the profile may level off below the critical value, without a test to say so.
    may_be_flat: bool
    #: From a feasible point, the furthest level that the constraints allow.
    furthest: Callable[[Floats], float]


def _find_end(
    search: _Search,
    oracle: Oracle,
    cut: float,
    tolerance: float,
    guess: ProfilePoint | None = None,
    stop: float | None = None,
) -> ProfilePoint:
    """The point where the root reaches `cut`, by Newton's method within a bracket.

    The search ends early at the level `stop`, and where the constraints end it.
    """
    side, origin = search.side, search.origin
    bound = search.quantity.bounds[side > 0]
    stop = side * np.inf if stop is None else stop
    inside, last, outside = origin, guess or origin, bound
    failures: list[PyomeError] = []
    level = guess.level if guess else origin.level + side * min(cut, GROWTH) * search.error
    for count in range(MAX_ITERATIONS):
        if not side * inside.level < side * level < side * outside:
            level = (inside.level + outside) / 2
        level = side * min(side * level, side * stop)
        resolution = SAME_LEVEL * abs(level - origin.level)
        if side * (outside - inside.level) <= resolution:
            if outside == bound:
                return inside._replace(level=bound)
            break
        try:
            here = oracle(level, last)
        except PyomeError as error:
            # The level may be infeasible, or the limit nearer than where the model breaks down.
            furthest = search.furthest(inside.point)
            if side * (furthest - inside.level) <= SAME_LEVEL * search.error:
                return inside._replace(level=furthest)
            last, outside, level = inside, level, furthest
            failures.append(error)
            if len(failures) == MAX_FAILURES:
                break
            continue
        distance = abs(here.level - origin.level)
        if here.root >= cut:
            outside = here.level
        elif here.level == stop:
            return here
        elif (
            search.may_be_flat and abs(here.slope) * distance < FLAT < distance / search.error - 10
        ):
            return here._replace(level=side * np.inf)
        elif side * here.level > side * inside.level:
            inside = here
        step = side * GROWTH * distance
        if side * here.slope > 0 and here.root:
            step = 2 * here.root * (cut - here.root) / here.slope
            # A first trial this close shows that ℓ is nearly quadratic, and leaves the cube.
            close = tolerance if count or guess else tolerance ** (2 / 3)
            if abs(here.root - cut) < close * cut and abs(step) < GROWTH * close * distance:
                return here._replace(level=here.level + step)
            if side * (here.level + step - inside.level) <= 0:
                # Far out, ℓ falls in a line. Newton's step on the deviance does not overshoot.
                step = (cut**2 - here.deviance) / here.slope
        level = here.level + np.clip(step, -GROWTH * distance, GROWTH * distance)
        # A point far outside the interval is a poor start, and may be on a lesser local maximum.
        last = here if here.root < 2 * cut else inside
    raise SolverError(
        f"The profile of {search.quantity.name} could not be followed: it breaks off at"
        f" {inside.level:.6g}. {failures[-1] if failures else ''}".strip()
    )


class Profile:
    """The profile likelihoods of one fit, within its linear constraints.

    To profile under other constraints, or none, pass the estimate from `refits.under`. For
    separated data it is the likelihood without a penalty that is profiled, from its supremum.

    Parameters
    ----------
    estimate, refits
        The fit, and what solves its likelihood again.
    scale : float
        The dispersion φ by which the deviance is divided.
    df : float or None
        The degrees of freedom of that dispersion, if it was estimated.
    """

    def __init__(
        self, estimate: Estimate, refits: Refits, scale: float, df: float | None = None
    ) -> None:
        if estimate.penalty and not estimate.separation:
            raise ArgumentError(
                'Profile intervals are for exact and Firth fits. Use method="wald" for a penalized'
                " one."
            )
        self.constraints = linear_constraints(estimate, "A profile")
        if not scale > 0:
            raise DataError(
                "A profile needs a dispersion, and this fit leaves no residual variation."
            )
        self.estimate, self.refits, self.scale, self.df = estimate, refits, scale, df
        self.equations, self.basis = estimate.spec.equations, estimate.spec.equations.basis
        self.maxima = NewtonMaxima(estimate, scale)
        self._origins: dict[float, ProfilePoint] = {}
        self._distributions: dict[tuple[int, bool], RootDistribution | None] = {}

    def coefficients(self) -> list[Quantity]:
        names, ranges = self.equations.names, zip(*self.equations.ranges(), strict=True)
        parts = zip(names, np.eye(len(names)), ranges, strict=True)
        return [Quantity.linear(name, row, 0.0, bounds) for name, row, bounds in parts]

    def limits(
        self,
        quantile: float,
        quantities: Sequence[Quantity] | None = None,
        *,
        calibrate: bool = True,
        exact_at_bounds: bool = False,
        keep_order: bool = False,
    ) -> Floats:
        """The lower and upper limit of each quantity, which is infinite where none exists.

        Parameters
        ----------
        quantile : float
            The usual critical value of the root, such as 1.96.
        quantities : sequence of Quantity, optional
            By default, the coefficients.
        calibrate : bool
            Whether to raise the critical value where inequalities make that necessary.
        exact_at_bounds : bool
            Whether an interval that reaches a bound of its quantity, as that of a group with no
            events does, has its other limit where the likelihood ratio is alpha/2. For such a group
            that ratio is the probability of the data, so the limit is Clopper and Pearson's.
        keep_order : bool
            Whether to widen limits so that they keep any order that the constraints give to the
            quantities.
        """
        confirm = quantities is None and not self.estimate.separation
        quantities = self.coefficients() if quantities is None else quantities
        exact = exact_at_bounds and not self.equations.has_dispersion
        solver = self.refits.holding(self.constraints) if confirm else nullcontext()
        found = []
        with solver as solve, self.equations.one_thread(), np.errstate(all="ignore"):
            directions = self._directions(quantities)
            for j, quantity in enumerate(counted("Profiling", quantities)):
                oracle = solve and partial(self._solver_oracle, partial(solve, j))
                limit = partial(self._limit, quantity, directions[j], oracle)
                ends = [limit(side, quantile, calibrate) for side in (-1, 1)]
                for k in (0, 1) if exact else ():
                    cut = float(np.sqrt(-2 * special.log_ndtr(-quantile)))
                    at_bound = np.isclose(ends[1 - k].level, quantity.bounds[1 - k], 0, SAME_LEVEL)
                    if at_bound and ends[k].root < cut:
                        ends[k] = limit(2 * k - 1, cut, False)
                found.append(ends)
            levels = np.array([[end.level for end in ends] for ends in found]).reshape(-1, 2)
            if keep_order and not self.maxima.rows.equality.all():
                levels = self._in_order(quantities, found, levels)
        if self.maxima.excess is not None and self.maxima.excess > HIGHER:
            warn(
                "The likelihood has another peak, whose logarithm is higher than this fit's by at"
                f" least {self.maxima.excess:.2g}. The intervals are measured from this fit, and so"
                " are wider than those from the higher peak. The data say little about some"
                " coefficients.",
                DataWarning,
            )
        return levels

    def roots(
        self,
        level: float = 0.0,
        quantities: Sequence[Quantity] | None = None,
        *,
        calibrate: bool = True,
    ) -> Floats:
        """For each quantity, the `quantile` at which `level` would be one of its `limits`.

        Its two-sided tail probability is the p-value that agrees with the interval. Without
        calibration its square is the profile deviance. It is nan if the level is infeasible.
        """
        quantities = self.coefficients() if quantities is None else quantities
        found = np.full(len(quantities), np.nan)
        with self.equations.one_thread(), np.errstate(all="ignore"):
            directions = self._directions(quantities)
            for j, quantity in enumerate(counted("Profiling", quantities)):
                value = quantity.evaluate(self.basis.to_user(self._origin(np.inf).point))[0]
                search = self._search(quantity, 1 if level > value else -1, np.inf)
                if abs(level - value) <= SAME_LEVEL * search.error:
                    found[j] = search.origin.root
                    continue
                end = self._newton_limit(search, LARGEST_ROOT, TIGHT, level)
                if abs(end.level - level) <= SAME_LEVEL * search.error or np.isinf(end.level):
                    has_limit = directions[j] not in (0, search.side)
                    distribution = calibrate and has_limit and self._root_distribution(search)
                    found[j] = distribution.usual_value(end.root) if distribution else end.root
                elif end.root > (1 - ROUGH.root) * LARGEST_ROOT:
                    found[j] = np.inf
        return found

    def _directions(self, quantities: Sequence[Quantity]) -> list[int | None]:
        """The side to which each linear quantity can run while ℓ keeps rising, or 0 for both."""
        equations, rows = self.equations, self.maxima.rows
        linear = {str(j): each for j, each in enumerate(quantities) if each.is_linear}
        if not (self.estimate.separation and linear):
            return [None] * len(quantities)
        if not isinstance(equations, Regression) or not (tested := equations.separation_rows()):
            directions = SeparationTest.of(equations).separation(rows, None, True).directions
            return [directions.get(each.name) for each in quantities]
        gradients = np.array([each.evaluate(self.estimate.theta)[1] for each in linear.values()])
        basis = Basis(self.basis.gradients_to_working(gradients))
        if equations.identifiability is None:
            found = find_separation(tested, basis, tuple(linear), rows, None, True)
        else:
            fixed = equations.identifiability.matrix
            found = separation_across(fixed, tested, basis, tuple(linear), rows, True)
        return [found.directions.get(str(j)) for j in range(len(quantities))]

    def _limit(
        self,
        quantity: Quantity,
        direction: int | None,
        solver: Oracle | None,
        side: int,
        cut: float,
        calibrate: bool,
    ) -> ProfilePoint:
        search = self._search(quantity, side, cut)
        if direction in (side, 0):
            return search.origin._replace(level=quantity.bounds[side > 0])
        if not search.error > 0:
            return search.origin
        guess = None
        try:
            if calibrate and (distribution := self._root_distribution(search)):
                cut = distribution.critical_value(cut)
            guess = self._newton_limit(search, cut, ROUGH if solver else TIGHT)
        except SolverError:
            if not solver or (calibrate and not self.maxima.rows.equality.all()):
                raise
        # A feasible point within the cut needs no solver to show that its level is inside.
        if not solver or (guess and guess.root < (1 - ROUGH.step) * cut):
            assert guess
            return guess
        return _find_end(search, solver, cut, TIGHT.root, guess)

    def _origin(self, cut: float) -> ProfilePoint:
        """The estimate, or under separation a finite point whose ℓ is close to the supremum."""
        most = min(START_DEVIANCE, cut**2 / 2)
        if most not in self._origins:
            for point in self.maxima.path:
                model = self.maxima.objective.quadratic_model(point)
                if -2 * model.value < most:
                    break
            self._origins[most] = ProfilePoint(0.0, point, -2 * model.value, 0.0, (point, model))
        return self._origins[most]

    def _search(self, quantity: Quantity, side: int, cut: float) -> _Search:
        level, gradient = self.maxima.tangent(quantity, self._origin(cut).point)
        origin = self._origin(cut)._replace(level=level)
        error = float(np.linalg.norm(gradient @ self.maxima.whitener))
        may_be_flat = not (self.estimate.separation and quantity.is_linear)
        known: list[float] = []

        def furthest(point: Floats) -> float:
            if not (known and quantity.is_linear):
                theta = self.basis.to_user(point)
                value, row = quantity.evaluate(theta)
                # A slope that is only rounding error would make the linear program unbounded.
                moves = abs(row) * self.estimate.free_errors
                row = np.where(moves > SUM_ROUNDING * moves.max(), row, 0.0)
                reached = furthest_feasible(self._with_domain, theta, row, side)
                known.append(reached + (value - float(row @ theta)))
            return known[-1]

        return _Search(quantity, side, origin, error, may_be_flat, furthest)

    @cached_property
    def _with_domain(self) -> LinearConstraints:
        """The constraints, and those that keep the fitted means within their range."""
        if (domain_constraints := self.equations.domain_constraints) is None:
            return self.constraints
        chosen = domain_constraints.distinct(np.arange(len(domain_constraints.constant)))
        matrix, equality = (
            domain_constraints.in_theta.rows(chosen).dense(),
            np.zeros(len(chosen), bool),
        )
        labels = ("domain",) * len(chosen)
        return self.constraints + LinearConstraints(
            matrix, domain_constraints.constant[chosen], equality, labels
        )

    def _root_distribution(self, search: _Search) -> RootDistribution | None:
        if self.maxima.rows.equality.all():
            return None
        # A table asks twice about each coefficient: for its limits, and for its p-value.
        row = search.quantity.evaluate(self.estimate.theta)[1]
        if not search.quantity.is_linear or np.count_nonzero(row) != 1:
            return self._simulate(search.quantity, search.side)
        key = int(abs(row).argmax()), bool(search.side * row.sum() > 0)
        if key not in self._distributions:
            self._distributions[key] = self._simulate(search.quantity, search.side)
        return self._distributions[key]

    def _simulate(self, quantity: Quantity, side: int) -> RootDistribution | None:
        search = self._search(quantity, side, REFERENCE_ROOT)
        oracle = partial(self.maxima.at, search.quantity, ROUGH.step)
        reference = _find_end(search, oracle, REFERENCE_ROOT, ROUGH.step)
        assert reference.model
        whitener, point = whitening(reference.model[1].information)[0], reference.point
        slack = self.maxima.rows.matrix @ point + self.maxima.rows.constant
        rows = Polyhedron(self.maxima.rows.matrix @ whitener, slack, self.maxima.rows.equality)
        # The estimate lies above a lower limit, so that limit's tail is the root's upper one.
        direction = -search.side * self.maxima.tangent(search.quantity, point)[1] @ whitener
        return root_distribution(rows, direction, self.df)

    def _in_order(
        self, quantities: Sequence[Quantity], found: list[list[ProfilePoint]], levels: Floats
    ) -> Floats:
        """Each limit, widened to hold its quantity's value at every limit's fit on the same side.

        Those fits are feasible. So if the constraints make ψ_a ≤ ψ_b, then ψ_a at the fit of ψ_b's
        lower limit is at most that limit. Only a fit with a larger critical value can widen one.
        """
        widened = levels.copy()
        for (b, k), level in np.ndenumerate(levels):
            if np.isfinite(level):
                side, end = 2 * k - 1, found[b][k]
                theta = self.basis.to_user(end.point)
                # The fit misses its level by the search's last step, which all values are given.
                missed = level - quantities[b].evaluate(theta)[0]
                for a, quantity in enumerate(quantities):
                    if found[a][k].root < (1 + ROUGH.root) * end.root and a != b:
                        value = quantity.evaluate(theta)[0] + missed
                        widened[a, k] = side * np.fmax(side * widened[a, k], side * value)
        # Pooled quantities get the very same limit, so that rounding cannot break their order.
        finite = levels[np.isfinite(levels)]
        same = np.isclose(widened[:, None], widened, 0, SAME_LEVEL * np.ptp(np.append(finite, 0)))
        outward = np.array([-1, 1])
        return outward * np.where(same, outward * widened, -np.inf).max(axis=1)

    def _solver_oracle(
        self, solve: Callable[[float, Floats], Maximum], level: float, last: ProfilePoint
    ) -> ProfilePoint:
        found = solve(level, last.point)
        deviance = 2 * (self.maxima.objective.maximum - found.value) / self.scale
        return ProfilePoint(level, found.point, deviance, 2 * found.slopes[-1] / self.scale)

    def _newton_limit(
        self, search: _Search, cut: float, tolerances: Tolerances, stop: float | None = None
    ) -> ProfilePoint:
        """A limit by Newton steps. It goes on from any other local maximum that is within `cut`."""
        quantity = search.quantity
        oracle = partial(self.maxima.at, quantity, tolerances.step)
        for _ in range(MAX_ITERATIONS):
            end = _find_end(search, oracle, cut, tolerances.root, stop=stop)
            if not np.isfinite(end.level) or end.root < (1 - ROUGH.step) * cut:
                break
            predicted = self.maxima.predict(quantity, end, end.level)
            if predicted and not self.estimate.separation:
                end = end._replace(point=predicted.target)
            inside = (1 - ROUGH.root) * cut**2
            other = stop is None and self.maxima.other_maximum(quantity, search.side, end, inside)
            if not other:
                break
            search = search._replace(origin=other, error=search.error / GROWTH)
        return end
