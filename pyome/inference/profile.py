"""Profile-likelihood limits of a function ψ(θ), such as a coefficient or an averaged mean.

The profile deviance at a level L is D(L) = 2·(max ℓ − max{ℓ : ψ(θ) = L})/φ, where both maxima are
within the fit's linear constraints. A limit is where the root √D reaches a critical value, or where
the constraints allow ψ to go no further. The multiplier of ψ(θ) = L is the slope of D/2, so
`_find_end` finds a limit by Newton's method (Venzon and Moolgavkar 1988).

It takes the constrained maxima from an oracle, which is either damped Newton steps or the fit's
solver. The steps find every limit, and the solver then solves again at that of a coefficient. For
separated data the maxima lie at infinity, which no solver reaches, so the steps alone are used.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from pyome._arrays import Floats
from pyome._progress import counted
from pyome._rounding import SUM_ROUNDING
from pyome.constraints.absolute import MOST_WRITTEN_OUT
from pyome.constraints.feasible_ranges import furthest_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import project
from pyome.errors import ArgumentError, DataError, DataWarning, PyomeError, SolverError, warn
from pyome.fitting.ascent import Newton, ascend, walled_step, whitening
from pyome.fitting.estimate import Estimate, Peak, Refits
from pyome.inference.profile_cut import RootDistribution, root_distribution
from pyome.likelihoods.basis import Basis, LinearRows
from pyome.likelihoods.dependence import separation_across
from pyome.likelihoods.equations import Evaluation
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.separation import find_separation
from pyome.likelihoods.walls import Walls


class Tolerances(NamedTuple):
    #: A maximization stops when its Newton step is shorter than this many standard errors.
    step: float
    #: A search for a limit stops when the root is within this share of the critical value. One more
    #: Newton step follows, which leaves an error of about the square.
    root: float


#: For a result, and for a point that only starts the solver or sets up a simulation.
TIGHT, ROUGH = Tolerances(1e-4, 1e-4), Tolerances(0.02, 2e-3)
#: The most steps of a search or of a maximization.
MAX_ITERATIONS = 100
#: A level is given up after this many maximizations, and a search after this many such levels.
ATTEMPTS, MAX_FAILURES = 3, 10
#: Each trial level is at most this many times further from the estimate than the last.
GROWTH = 4.0
#: The shares of a step that are tried in turn.
BACKTRACKING = GROWTH ** -np.arange(12)
#: A profile has no limit where doubling the distance would add less than this to the deviance.
FLAT = 1e-6
#: Two levels are the same if they differ by this share of their distance from the estimate.
SAME_LEVEL = 1e-9
#: A point that violates a constraint by this share of the size of its terms is infeasible.
INFEASIBLE = 1e-7
#: This share of the estimate's information is added to each, which keeps Newton steps finite where
#: fitted values saturate. It changes no maximum.
RIDGE = 1e-9
#: The searches of a separated fit start from a point with less deviance than this.
START_DEVIANCE = 0.05
#: The signed root is simulated at the profile's fit where it has this value, which is typical of
#: the critical values that result. One point serves every alpha, so p-values agree with intervals.
REFERENCE_ROOT = 2.5
#: The Normal tail probability of a larger root underflows.
LARGEST_ROOT = 39.0
#: A nonlinear ψ has its Hessian taken, by differences this many standard errors long, if its
#: tangents alone have not converged in this many steps.
DIFFERENCE_STEP, TANGENT_STEPS = 1e-5, 3
#: That Hessian leaves each direction at least this share of the curvature of ℓ.
LEAST_CURVATURE = 1e-3

#: ℓ counts as quadratic, with one maximum, while no curvature has changed by more than this factor.
QUADRATIC = 1.5
#: Other local maxima differ in which rows saturate, so they are sought from multiples of a point,
MULTIPLES = (0.0, 0.6, 1.5, 2.5)
#: and from this many random points around it, in each of at most so many rounds.
RANDOM_STARTS, ROUNDS = 8, 5
#: Local maxima less than this many standard errors apart are taken to be one.
SAME_MAXIMUM = 0.3
#: A point whose ℓ exceeds the estimate's by this much belongs to another local maximum.
HIGHER = 1e-3
#: An eigenvalue is negative beyond rounding if it is below 0 by this share of the largest.
NEGATIVE = 1e-8


def linear_constraints(estimate: Estimate, purpose: str) -> LinearConstraints:
    """The fit's constraints, if its likelihood can be solved again under them alone."""
    if estimate.spec.constraints.budgets and not estimate.constraints.is_linear.all():
        raise ArgumentError(
            f"{purpose} needs all rows of the constraints written out, which is not done for a sum"
            f" of more than {MOST_WRITTEN_OUT} absolute values."
        )
    if not estimate.scored.all() or not estimate.constraints.is_linear.all():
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


@dataclass(frozen=True, eq=False)
class Quantity:
    """A smooth function ψ(θ) to be profiled."""

    #: What an error message calls it.
    name: str
    #: Gives ψ(θ) and its gradient, in the user's coordinates.
    evaluate: Callable[[Floats], tuple[float, Floats]]
    is_linear: bool = False
    #: The least and greatest values that have a meaning, such as 0 and 1 for a probability.
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def linear(
        cls,
        name: str,
        row: Floats,
        constant: float = 0.0,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> "Quantity":
        """ψ(θ) = rowᵀθ + constant."""
        return cls(name, lambda theta: (float(row @ theta + constant), row), True, bounds)


class ProfilePoint(NamedTuple):
    """The maximum of ℓ with ψ held at `level`, the deviance there, and its slope in the level."""

    level: float
    point: Floats
    deviance: float
    slope: float = 0.0
    #: A point nearby and the quadratic model of ℓ there, from which the next maximum is predicted.
    model: tuple[Floats, Evaluation] | None = None

    @property
    def root(self) -> float:
        return float(np.sqrt(max(self.deviance, 0)))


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


def _step(point: Floats, here: Evaluation, rows: LinearRows, walls: Walls | None) -> Newton | None:
    """The constrained Newton step. None if there is none, or the last row is undefined."""
    defined = np.isfinite(rows.matrix[-1].sum() + rows.constant[-1])
    return walled_step(point, here, rows, walls) if defined else None


def _lagrangian_model(plain: Evaluation, curvature: Floats, gradient: Floats) -> Evaluation:
    """The model of ℓ + ν·ψ along the surface where ψ is constant, made concave.

    `curvature` is ν·∇²ψ, and `gradient` is ∇ψ.
    """
    axes = whitening(plain.information)[0]
    normal = gradient @ axes
    along = np.eye(len(normal)) - np.outer(normal, normal) / (normal @ normal)
    change = along @ axes.T @ (curvature + curvature.T) / 2 @ axes @ along
    if not np.isfinite(change).all():
        return plain
    sizes, vectors = np.linalg.eigh(change)
    root = np.linalg.solve(axes.T, vectors * np.sqrt(np.maximum(abs(1 - sizes), LEAST_CURVATURE)))
    return plain._replace(information=root @ root.T)


class _Objective:
    """(ℓ − max ℓ)/φ at a fixed dispersion, in the form that `ascend` maximizes."""

    def __init__(self, estimate: Estimate, scale: float) -> None:
        self.equations, self.scale = estimate.spec.equations, scale
        self.walls, self.maximum = (
            self.equations.walls,
            self.equations.evaluate(estimate.point).value,
        )
        root = np.linalg.inv(estimate.whitened[0])
        self.ridge = RIDGE * root.T @ root
        #: Whether the likelihood's cheaper approximation to its information will do.
        self.approximate = False

    def model_of_ascent(self, point: Floats) -> Evaluation:
        plain = self.equations
        exact = not self.approximate
        found = plain.stiffened(plain.evaluate(point)) if exact else plain.model_of_ascent(point)
        value, score, information = found.divided_by(self.scale)
        return Evaluation(value - self.maximum / self.scale, score, information + self.ridge)

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        return lambda trial: self.model_of_ascent(trial).value

    def dispersion(self, point: Floats) -> float:
        return 1.0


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
        self.constraints = stated = linear_constraints(estimate, "A profile")
        if not scale > 0:
            raise DataError(
                "A profile needs a dispersion, and this fit leaves no residual variation."
            )
        self.estimate, self.refits, self.scale, self.df = estimate, refits, scale, df
        self.equations, self.basis = estimate.spec.equations, estimate.spec.equations.basis
        self.rows = LinearRows(estimate.gradients, stated.constant, stated.equality)
        self.objective = objective = _Objective(estimate, scale)
        #: Points on the way from the estimate to the maximum of ℓ, which differ under separation.
        self.path = [estimate.point]
        if estimate.separation:
            for newton in ascend(objective, estimate.point, self.rows):
                self.path.append(newton.point)
                if newton.size < TIGHT.step:
                    break
            objective.maximum = self.equations.evaluate(self.path[-1]).value
        #: Directions that are each one standard error long at the estimate.
        self.axes = estimate.whitened[0] * np.sqrt(scale / estimate.dispersion)
        cheaper = self.equations.model_of_ascent(estimate.point).information / scale
        objective.approximate = self._change_in_curvature(cheaper) < 1 + ROUGH.step
        #: How far above the estimate the highest other local maximum lies, if any was found.
        self.excess: float | None = None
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
            if keep_order and not self.rows.equality.all():
                levels = self._in_order(quantities, found, levels)
        if self.excess is not None and self.excess > HIGHER:
            warn(
                "The likelihood has another peak, whose logarithm is higher than this fit's by at"
                f" least {self.excess:.2g}. The intervals are measured from this fit, and so are"
                " wider than those from the higher peak. The data say little about some"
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
        equations, rows = self.equations, self.rows
        linear = {str(j): each for j, each in enumerate(quantities) if each.is_linear}
        if not (self.estimate.separation and linear):
            return [None] * len(quantities)
        if not isinstance(equations, Regression) or not (tested := equations.separation_rows()):
            directions = equations.separation(rows, None, True).directions
            return [directions.get(each.name) for each in quantities]
        basis = Basis(np.array([self._tangent(each, self.path[0])[1] for each in linear.values()]))
        if equations.pins is None:
            found = find_separation(tested, basis, tuple(linear), rows, None, True)
        else:
            fixed = equations.pins.matrix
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
            if not solver or (calibrate and not self.rows.equality.all()):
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
            for point in self.path:
                model = self.objective.model_of_ascent(point)
                if -2 * model.value < most:
                    break
            self._origins[most] = ProfilePoint(0.0, point, -2 * model.value, 0.0, (point, model))
        return self._origins[most]

    def _search(self, quantity: Quantity, side: int, cut: float) -> _Search:
        level, gradient = self._tangent(quantity, self._origin(cut).point)
        origin = self._origin(cut)._replace(level=level)
        error = float(np.linalg.norm(gradient @ self.axes))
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
        if (walls := self.equations.walls) is None:
            return self.constraints
        chosen = walls.distinct(np.arange(len(walls.constant)))
        matrix, equality = walls.in_theta.rows(chosen).dense(), np.zeros(len(chosen), bool)
        labels = ("domain",) * len(chosen)
        return self.constraints + LinearConstraints(
            matrix, walls.constant[chosen], equality, labels
        )

    def _root_distribution(self, search: _Search) -> RootDistribution | None:
        if self.rows.equality.all():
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
        oracle = partial(self._newton_oracle, search.quantity, ROUGH.step)
        reference = _find_end(search, oracle, REFERENCE_ROOT, ROUGH.step)
        assert reference.model
        axes, point = whitening(reference.model[1].information)[0], reference.point
        slack = self.rows.matrix @ point + self.rows.constant
        rows = LinearRows(self.rows.matrix @ axes, slack, self.rows.equality)
        # The estimate lies above a lower limit, so that limit's tail is the root's upper one.
        direction = -search.side * self._tangent(search.quantity, point)[1] @ axes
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
        return widened

    def _solver_oracle(
        self, solve: Callable[[float, Floats], Peak], level: float, last: ProfilePoint
    ) -> ProfilePoint:
        found = solve(level, last.point)
        deviance = 2 * (self.objective.maximum - found.value) / self.scale
        return ProfilePoint(level, found.point, deviance, 2 * found.slopes[-1] / self.scale)

    def _newton_limit(
        self, search: _Search, cut: float, tolerances: Tolerances, stop: float | None = None
    ) -> ProfilePoint:
        """A limit by Newton steps. It goes on from any other local maximum that is within `cut`."""
        quantity = search.quantity
        oracle = partial(self._newton_oracle, quantity, tolerances.step)
        for _ in range(MAX_ITERATIONS):
            end = _find_end(search, oracle, cut, tolerances.root, stop=stop)
            if not np.isfinite(end.level) or end.root < (1 - ROUGH.step) * cut:
                break
            predicted = self._predict(quantity, end, end.level)
            if predicted and not self.estimate.separation:
                end = end._replace(point=predicted.target)
            if stop is not None or not (other := self._other_maximum(search, end, cut)):
                break
            search = search._replace(origin=other, error=search.error / GROWTH)
        return end

    def _newton_oracle(
        self, quantity: Quantity, tolerance: float, level: float, last: ProfilePoint
    ) -> ProfilePoint:
        """Predicts the maximum from the last one, and corrects it by Newton steps.

        It stops short of `level` if ℓ at the predicted point is too low for a start.
        """
        newton = self._predict(quantity, last, level)
        if newton is None:
            raise SolverError(f"No point meets the constraints at {level:.6g}.")
        failures = 0
        for share in BACKTRACKING:
            start = last.point + share * (newton.target - last.point)
            deviance = -2 * self.objective.model_of_ascent(start).value
            if deviance < GROWTH * (GROWTH + 2 * last.deviance):
                reached = level + (1 - share) * (last.level - level)
                rows = partial(self._holding, quantity, reached, 0)
                if found := self._maximize(quantity, rows, start, tolerance):
                    return found._replace(level=reached)
                if (failures := failures + 1) == ATTEMPTS:
                    break
        raise SolverError(f"Newton's method finds no maximum at {level:.6g}.")

    def _tangent(self, quantity: Quantity, point: Floats) -> tuple[float, Floats]:
        value, gradient = quantity.evaluate(self.basis.to_user(point))
        return value, self.basis.gradients_to_working(gradient)

    def _holding(self, quantity: Quantity, level: float, side: int, point: Floats) -> LinearRows:
        """The constraints, and last the tangent of ψ = level, or of ψ beyond `level` on a side."""
        value, gradient = self._tangent(quantity, point)
        constant, sign = value - gradient @ point - level, side or 1
        held = LinearRows(sign * gradient[None], np.array([sign * constant]), np.array([not side]))
        return self.rows.joined(held) if len(self.rows.constant) else held

    def _predict(self, quantity: Quantity, last: ProfilePoint, level: float) -> Newton | None:
        """The maximum of the last quadratic model at this level. None if that is infeasible."""
        assert last.model
        rows, walls = self._holding(quantity, level, 0, last.model[0]), self.objective.walls
        if not (newton := _step(*last.model, rows, walls)):
            return None
        # The step does not check a constraint that the equalities leave no freedom to meet.
        if walls is not None:
            rows = rows.joined(walls.rows(walls.crossed(newton.target)))
        size = abs(rows.matrix) @ abs(newton.step) + SAME_LEVEL * abs(rows.matrix) @ abs(
            newton.point
        )
        size += np.linalg.norm(rows.matrix @ self.axes, axis=1) * TIGHT.step
        return None if (rows.violation(newton.target) > INFEASIBLE * size).any() else newton

    def _maximize(
        self,
        quantity: Quantity,
        rows_at: Callable[[Floats], LinearRows],
        start: Floats,
        tolerance: float,
        is_known: Callable[[Floats], bool] | None = None,
    ) -> ProfilePoint | None:
        """The maximum of ℓ under `rows_at`. None if the steps fail, or near a known maximum."""
        if quantity.is_linear:
            steps = ascend(self.objective, start, rows_at(start))
        else:
            steps = self._sqp_steps(rows_at, start)
        newton = None
        for newton in islice(steps, MAX_ITERATIONS):
            if is_known and is_known(newton.target):
                return None
            if newton.size < tolerance:
                break
        # Steps that end short of a tight tolerance have met rounding error in ℓ.
        if newton is None or newton.size > ROUGH.step:
            return None
        here = self.objective.model_of_ascent(newton.point)
        deviance = newton.size**2 - 2 * (here.value + here.score @ newton.step)
        # Where ℓ is flat, a step of few standard errors can still be too long to take.
        point = newton.point if self.estimate.separation else newton.target
        level, slope = self._tangent(quantity, point)[0], 2 * newton.multipliers[-1]
        return ProfilePoint(level, point, deviance, slope, (newton.point, here))

    def _sqp_steps(
        self, rows_at: Callable[[Floats], LinearRows], point: Floats
    ) -> Iterator[Newton]:
        """Sequential quadratic programming, where the last row is the tangent of a nonlinear one.

        The line search is on ℓ − 2|ν|·violation, and each of its trials is first moved back to the
        constraint: a second-order correction (Nocedal and Wright 2006, chapters 15 and 18).
        """
        objective, walls, multiplier = self.objective, self.objective.walls, 0.0
        for count in range(MAX_ITERATIONS):
            plain, rows = objective.model_of_ascent(point), rows_at(point)
            here = plain
            if count >= TANGENT_STEPS:
                moves = DIFFERENCE_STEP * self.axes.T
                changes = [rows_at(point + move).matrix[-1] - rows.matrix[-1] for move in moves]
                curvature = multiplier * np.linalg.solve(moves, changes)
                here = _lagrangian_model(plain, curvature, rows.matrix[-1])
            if not (newton := _step(point, here, rows, walls)):
                return
            yield newton
            multiplier = newton.multipliers[-1]
            penalty = 2 * abs(multiplier) + ROUGH.step / np.linalg.norm(rows.matrix[-1] @ self.axes)
            merit = here.value - penalty * rows.violation(point)[-1]
            for share in BACKTRACKING:
                trial = point + share * newton.step
                back = _step(trial, plain._replace(score=0 * plain.score), rows_at(trial), walls)
                if back and back.size < share * newton.size:
                    trial = back.target
                value = objective.model_of_ascent(trial).value
                if value - penalty * rows_at(trial).violation(trial)[-1] > merit:
                    break
            else:
                return
            point = trial

    def _change_in_curvature(self, information: Floats) -> float:
        """The largest factor between a curvature and the same one at the estimate."""
        sizes = np.linalg.eigvalsh(self.axes.T @ information @ self.axes)
        return float(max(sizes[-1], 1 / sizes[0])) if sizes[0] > 0 else np.inf

    def _other_maximum(self, search: _Search, end: ProfilePoint, cut: float) -> ProfilePoint | None:
        """Another local maximum at or beyond this limit that is within the cut, by multistart."""
        assert end.model
        rows_at = partial(self._holding, search.quantity, end.level, search.side)
        known, axes = [end.point], whitening(end.model[1].information)[0]

        def is_known(point: Floats) -> bool:
            distances = np.linalg.norm(np.linalg.solve(axes, (np.array(known) - point).T), axis=0)
            return bool(distances.min() < SAME_MAXIMUM)

        for start in self._other_starts(search, end, axes, known):
            if found := self._maximize(search.quantity, rows_at, start, ROUGH.step, is_known):
                known.append(found.point)
                value = self.objective.model_of_ascent(found.point).value
                self.excess = max(self.excess or 0.0, value)
                if -2 * value < (1 - ROUGH.root) * cut**2:
                    return found
        return None

    def _other_starts(
        self, search: _Search, end: ProfilePoint, axes: Floats, known: list[Floats]
    ) -> Iterator[Floats]:
        """Starts for other local maxima, while the `known` ones suggest that more exist."""
        assert end.model
        if self._change_in_curvature(end.model[1].information) < QUADRATIC:
            return
        rows = self._holding(search.quantity, end.level, search.side, end.point)
        starts = self._nearest_feasible(rows, np.outer(MULTIPLES, end.point))
        multimodal = self.estimate.method.adjusts or not self.equations.single_peaked
        if not (multimodal or any(map(self._is_not_concave, starts))):
            return
        yield from starts
        # The seed is fixed, so that a fit always gives the same intervals.
        random = np.random.default_rng(0)
        for count in range(ROUNDS):
            moves = random.normal(size=(RANDOM_STARTS, len(axes))) @ axes.T
            multiples, spreads = random.uniform([0.6, 1], [2.5, 4], (RANDOM_STARTS, 2)).T
            scattered = np.outer(multiples, end.point) + spreads[:, None] * moves
            yield from self._nearest_feasible(rows, scattered)
            if len(known) + (self.excess is not None) < count + 2:
                return

    def _nearest_feasible(self, rows: LinearRows, points: Iterable[Floats]) -> list[Floats]:
        moved, matrix = [], rows.matrix @ self.axes
        for point in points:
            slack = rows.matrix @ point + rows.constant
            if found := project(np.zeros(len(point)), matrix, slack, rows.equality):
                moved.append(point + self.axes @ found.point)
        return moved

    def _is_not_concave(self, point: Floats) -> bool:
        here = self.objective.model_of_ascent(point)
        if not np.isfinite(here.value):
            return False
        sizes = np.linalg.eigvalsh(self.axes.T @ here.information @ self.axes)
        return bool(sizes[0] < -NEGATIVE * abs(sizes[-1]))
