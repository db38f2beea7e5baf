"""Profile-likelihood limits of a function ψ(θ), such as a coefficient or an averaged mean.

The profile deviance at a level L is D(L) = 2·(max ℓ − max{ℓ : ψ(θ) = L})/φ, where both maxima are
within the fit's linear constraints. A limit is where the root √D reaches a critical value, or where
the constraints allow ψ to go no further. The multiplier of ψ(θ) = L is the slope of D/2, so
`_find_end` finds a limit by Newton's method (Venzon and Moolgavkar 1988).

The constrained maxima come from `NewtonMaxima`. Where that fails, the search is repeated with the
fit's refits, which can call the solver. For separated data the maxima lie at infinity, which no
solver reaches. Near an inequality, `calibration.py` raises the critical value.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from pyome._numerics import SUM_ROUNDING, Floats
from pyome._progress import counted
from pyome.constraints.feasibility import furthest_feasible
from pyome.constraints.linear import MOST_WRITTEN_OUT, Facets, L1Constraint, LinearConstraints
from pyome.errors import ArgumentError, DataError, DataWarning, PyomeError, SolverError, warn
from pyome.fitting.estimate import Estimate
from pyome.fitting.newton.step import whitening
from pyome.fitting.profile_maxima import (
    ROUGH_STEP,
    TIGHT_STEP,
    TRIAL_STEP,
    NewtonMaxima,
    ProfilePoint,
    Quantity,
)
from pyome.fitting.refits import Refitter
from pyome.inference.feasible_set import linear_constraints, with_facets
from pyome.inference.intervals.calibration import RootDistribution, root_distribution
from pyome.likelihoods.capabilities import SeparationTest
from pyome.likelihoods.collinearity import separation_across
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.separation import find_separation
from pyome.matrix.basis import Basis, Polyhedron

#: A search for a limit stops when the root is within this fraction of the critical value. One more
#: Newton step follows, which leaves an error of about the square.
ROOT_TOLERANCE = 1e-4
#: Two roots or deviances that differ by less than this fraction count as equal.
SAME_ROOT = 2e-3
#: A search is given up after this many trial levels, or this many at which no maximum is found.
MAX_ITERATIONS, MAX_FAILURES = 100, 10
#: Each trial level is at most this many times further from the estimate than the last.
GROWTH = 4.0
#: A profile has no limit where doubling the distance would add less than this to the deviance.
FLAT_DEVIANCE = 1e-6
#: That is judged only beyond this many standard errors from the estimate.
FLAT_DISTANCE = 10.0
#: Two levels are the same if they differ by this fraction of their distance from the estimate.
SAME_LEVEL = 1e-9
#: The searches of a separated fit start from a point with less deviance than this.
START_DEVIANCE = 0.05
#: The signed root is simulated at the profile's fit where it has this value, which is typical of
#: the critical values that result. One point serves every alpha, so p-values agree with intervals.
REFERENCE_ROOT = 2.5
#: The Normal tail probability of a larger root underflows.
LARGEST_ROOT = 39.0
#: A point whose ℓ exceeds the estimate's by this much belongs to another local maximum.
HIGHER_MAXIMUM = 1e-3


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
    stop: float | None = None,
    first: Oracle | None = None,
) -> ProfilePoint:
    """The point where the root reaches `cut`, by Newton's method within a bracket.

    The search ends early at the level `stop`, and where the constraints end it. `first` is a
    cheaper and rougher oracle for the first trial, whose only use is usually to suggest the second.
    """
    side, origin = search.side, search.origin
    bound = search.quantity.bounds[side > 0]
    stop = side * np.inf if stop is None else stop
    inside, last, outside = origin, origin, bound
    failures: list[PyomeError] = []
    level = origin.level + side * min(cut, GROWTH) * search.error
    for count in range(MAX_ITERATIONS):
        if not side * inside.level < side * level < side * outside:
            level = (inside.level + outside) / 2
        level = side * min(side * level, side * stop)
        resolution = SAME_LEVEL * abs(level - origin.level)
        if side * (outside - inside.level) <= resolution:
            if outside == bound:
                return inside._replace(level=bound)
            break
        # A first trial this close shows that ℓ is nearly quadratic, and leaves the cube.
        close = tolerance if count else tolerance ** (2 / 3)
        try:
            rough = None if count or level == stop else first
            here = (rough or oracle)(level, last)
            if rough and abs(here.root - cut) < close * cut:
                here = oracle(here.level, here)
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
        is_far = distance > FLAT_DISTANCE * search.error
        if here.root >= cut:
            outside = here.level
        elif here.level == stop:
            return here
        elif is_far and search.may_be_flat and abs(here.slope) * distance < FLAT_DEVIANCE:
            return here._replace(level=side * np.inf)
        elif side * here.level > side * inside.level:
            inside = here
        step = side * GROWTH * distance
        if side * here.slope > 0 and here.root:
            step = 2 * here.root * (cut - here.root) / here.slope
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


def exact_cut(quantile: float) -> float:
    """The root at which the likelihood ratio equals the Normal tail probability of `quantile`.

    With no events, the likelihood is the probability of none. So letting it fall to α/2 gives the
    exact limit of Clopper and Pearson, or of Garwood for counts.
    """
    return float(np.sqrt(-2 * special.log_ndtr(-quantile)))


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
        self, estimate: Estimate, refits: Refitter, scale: float, df: float | None = None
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
        """Each parameter, as a quantity to be profiled."""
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
            events does, has its other limit at `exact_cut`.
        keep_order : bool
            Whether to widen limits so that they keep any order that the constraints give to the
            quantities.
        """
        quantities = self.coefficients() if quantities is None else quantities
        exact, found = exact_at_bounds and not self.equations.has_dispersion, []
        with self.equations.one_thread(), np.errstate(all="ignore"):
            directions = self._directions(quantities)
            for j, quantity in enumerate(counted("Profiling", quantities)):
                limit = partial(self._limit, quantity, directions[j])
                ends = [limit(side, quantile, calibrate) for side in (-1, 1)]
                for k in (0, 1) if exact else ():
                    at_bound = np.isclose(ends[1 - k].level, quantity.bounds[1 - k], 0, SAME_LEVEL)
                    if at_bound and ends[k].root < exact_cut(quantile):
                        ends[k] = limit(2 * k - 1, exact_cut(quantile), False)
                found.append(ends)
            levels = np.array([[end.level for end in ends] for ends in found]).reshape(-1, 2)
            if keep_order and not self.maxima.rows.equality.all():
                levels = self._in_order(quantities, found, levels)
        if self.maxima.excess is not None and self.maxima.excess > HIGHER_MAXIMUM:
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
                end = self._newton_limit(search, LARGEST_ROOT, level)
                if abs(end.level - level) <= SAME_LEVEL * search.error or np.isinf(end.level):
                    has_limit = directions[j] not in (0, search.side)
                    distribution = calibrate and has_limit and self._root_distribution(search)
                    found[j] = distribution.usual_value(end.root) if distribution else end.root
                elif end.root > (1 - SAME_ROOT) * LARGEST_ROOT:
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
        self, quantity: Quantity, direction: int | None, side: int, cut: float, calibrate: bool
    ) -> ProfilePoint:
        """One limit. `direction` is the quantity's entry in `_directions`."""
        search = self._search(quantity, side, cut)
        if direction in (side, 0):
            return search.origin._replace(level=quantity.bounds[side > 0])
        if not search.error > 0:
            return search.origin
        if calibrate and (distribution := self._root_distribution(search)):
            cut = distribution.critical_value(cut)
        try:
            return self._newton_limit(search, cut)
        except SolverError:
            if self.estimate.separation or not quantity.is_linear:
                raise
        return _find_end(search, partial(self._by_refit, quantity), cut, ROOT_TOLERANCE)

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
        """The start of the search for one limit."""
        level, gradient = self.maxima.tangent(quantity, self._origin(cut).point)
        origin = self._origin(cut)._replace(level=level)
        error = float(np.linalg.norm(gradient @ self.maxima.whitener))
        may_be_flat = not (self.estimate.separation and quantity.is_linear)
        known: list[float] = []

        def furthest(point: Floats) -> float:
            if not (known and quantity.is_linear) or self.constraints.l1_constraints:
                theta = self.basis.to_user(point)
                value, row = quantity.evaluate(theta)
                # A slope that is only rounding error would make the linear program unbounded.
                moves = abs(row) * self.estimate.free_errors
                row = np.where(moves > SUM_ROUNDING * moves.max(), row, 0.0)
                reached = furthest_feasible(
                    self.maxima.planes.constraints + self._domain, theta, row, side
                )
                known.append(reached + (value - float(row @ theta)))
            return known[-1]

        return _Search(quantity, side, origin, error, may_be_flat, furthest)

    @cached_property
    def _domain(self) -> LinearConstraints:
        """The constraints that keep the fitted means within their range."""
        if (domain := self.equations.domain_constraints) is None:
            return LinearConstraints.none(len(self.estimate.theta))
        chosen = domain.distinct(np.arange(len(domain.constant)))
        matrix, constant = domain.in_theta.rows(chosen).dense(), domain.constant[chosen]
        return LinearConstraints(matrix, constant, np.zeros(len(chosen), bool), ("",) * len(chosen))

    def _root_distribution(self, search: _Search) -> RootDistribution | None:
        """The distribution of the signed root for this limit, or None if it is the usual one."""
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
        oracle = partial(self.maxima.at, quantity, ROUGH_STEP)
        reference = _find_end(search, oracle, REFERENCE_ROOT, ROUGH_STEP)
        assert reference.model
        whitener, point = whitening(reference.model[1].information)[0], reference.point
        theta, moves, near = (
            self.basis.to_user(point),
            self.basis.to_user(whitener),
            self.constraints,
        )
        for _, l1 in near.l1_constraints:
            near = with_facets(near, _nearby_facets(l1, theta, moves))
        feasible = Polyhedron(near.matrix @ moves, near.slack(theta), near.equality)
        # The estimate lies above a lower limit, so that limit's tail is the root's upper one.
        direction = -search.side * self.maxima.tangent(search.quantity, point)[1] @ whitener
        return root_distribution(feasible, direction, self.df)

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
                    if found[a][k].root < (1 + SAME_ROOT) * end.root and a != b:
                        value = quantity.evaluate(theta)[0] + missed
                        widened[a, k] = side * np.fmax(side * widened[a, k], side * value)
        # Pooled quantities get the very same limit, so that rounding cannot break their order.
        finite = levels[np.isfinite(levels)]
        same = np.isclose(widened[:, None], widened, 0, SAME_LEVEL * np.ptp(np.append(finite, 0)))
        outward = np.array([-1, 1])
        return outward * np.where(same, outward * widened, -np.inf).max(axis=1)

    def _by_refit(self, quantity: Quantity, level: float, last: ProfilePoint) -> ProfilePoint:
        """The oracle for a linear quantity that can call the solver."""
        constant, row = quantity.evaluate(0 * self.estimate.theta)
        held = LinearConstraints.of([(np.append(row, constant - level), True, "held")], len(row))
        found = self.refits.maximum(self.constraints, extra=held, start=last.point)
        deviance = 2 * (self.maxima.objective.maximum - found.value) / self.scale
        return ProfilePoint(level, found.point, deviance, 2 * found.slopes[-1] / self.scale)

    def _newton_limit(self, search: _Search, cut: float, stop: float | None = None) -> ProfilePoint:
        """A limit by Newton steps. It goes on from any other local maximum that is within `cut`."""
        quantity = search.quantity
        oracle, first = (partial(self.maxima.at, quantity, k) for k in (TIGHT_STEP, TRIAL_STEP))
        for _ in range(MAX_ITERATIONS):
            end = _find_end(search, oracle, cut, ROOT_TOLERANCE, stop, first)
            if not np.isfinite(end.level) or end.root < (1 - ROUGH_STEP) * cut:
                break
            predicted = self.maxima.predict(quantity, end, end.level)
            if predicted and not self.estimate.separation:
                end = end._replace(point=predicted.target)
            inside = (1 - SAME_ROOT) * cut**2
            other = stop is None and self.maxima.other_maximum(quantity, search.side, end, inside)
            if not other:
                break
            search = search._replace(origin=other, error=search.error / GROWTH)
        return end


def _nearby_facets(l1: L1Constraint, theta: Floats, whitener: Floats) -> Facets:
    """The facets of an ℓ1 constraint near θ, for the calibration.

    They have all signs of the terms that are the fewest standard errors from 0, or one change of
    sign in any term. A sum of maxima gives only its facet at θ.
    """
    if l1.groups is not None:
        return l1.facets_at(theta)
    terms = l1.values(theta) / np.linalg.norm(l1.terms[:, :-1] @ whitener, axis=1)
    present, nearest = np.where(terms < 0, -1.0, 1.0), np.argsort(abs(terms))[:MOST_WRITTEN_OUT]
    signs = np.tile(present, (2 ** len(nearest), 1))
    signs[:, nearest] = list(product((1.0, -1.0), repeat=len(nearest)))
    return l1.facets(np.unique(np.vstack([signs, present * (1 - 2 * np.eye(len(terms)))]), axis=0))
