"""Profile-likelihood intervals, by solving with one parameter held at a time."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np

from pyome._arrays import Floats
from pyome._progress import counted
from pyome.constraints.absolute import MOST_WRITTEN_OUT
from pyome.constraints.feasible_ranges import furthest_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, DataError, DataWarning, SolverError, warn
from pyome.fitting.estimate import Estimate, Peak, Refits
from pyome.fitting.profile_scout import Scout
from pyome.likelihoods.basis import LinearRows

#: A profile has no end where doubling the distance would take it this share of the way there.
FLAT = 1e-8
#: An estimate within this share of its size from a limit is on that limit.
ROUNDING = 1e-12
#: A point this many nats above the estimate is on another peak.
HIGHER = 1e-3
#: Within this share of the cut, one more Newton step leaves an error of about its square.
ARRIVED = 1e-5
#: A bracket this narrow, as a share of its distance, has closed on a jump or an edge.
CLOSED = 1e-9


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


def profile_intervals(estimate: Estimate, refits: Refits, quantile: float, scale: float) -> Floats:
    """The values of each θ_j at which √(2·(ℓ_max − ℓ_profile)) reaches `quantile`, at φ = `scale`.

    For separated data it is the plain likelihood that is profiled, from its supremum.
    """
    if estimate.penalty and not estimate.separation:
        raise ArgumentError(
            'Profile intervals are for exact and Firth fits. Use method="wald" for a penalized one.'
        )
    constraints, equations = linear_constraints(estimate, "A profile"), estimate.spec.equations
    if not scale > 0:
        raise DataError("A profile needs a dispersion, and this fit leaves no residual variation.")
    ends = np.empty((len(estimate.theta), 2))
    with refits.holding(constraints) as solve, equations.one_thread(), np.errstate(all="ignore"):
        profiles = _Profiles(estimate, refits, solve, quantile, scale)
        for j, name in enumerate(counted("Profiling", equations.names)):
            try:
                ends[j] = profiles.end(j, -1), profiles.end(j, 1)
            except SolverError as error:
                raise SolverError(
                    f"The profile of {name} could not be followed: {error}"
                ) from error
    if (scout := profiles.scout) and scout.excess > HIGHER:
        warn(
            "The likelihood has another peak, whose logarithm is higher than this fit's by at least"
            f" {scout.excess:.2g}. The intervals are measured from this fit, and so are wider than"
            " those from the higher peak. The data say little about some coefficients.",
            DataWarning,
        )
    return ends


class _Profiles:
    """The ends of one fit's intervals. `solve` is the solver's peak with one parameter held."""

    def __init__(
        self,
        estimate: Estimate,
        refits: Refits,
        solve: Callable[[int, float, Floats], Peak],
        quantile: float,
        scale: float,
    ) -> None:
        self.estimate, self.solve, self.quantile = estimate, solve, quantile
        self.cut, self.constraints = quantile * np.sqrt(scale), estimate.constraints.tangent
        equations = self.equations = estimate.spec.equations
        #: The way in which each diverging coefficient runs.
        self.directions: Mapping[str, int] = {}
        self.top, self.summit = equations.evaluate(estimate.point).value, estimate.theta
        self.scout = None if estimate.separation else Scout(estimate, quantile, scale)
        if estimate.separation:
            peak, stated = refits.peak(self.constraints), self.constraints
            self.top, self.summit = peak.value, equations.basis.to_user(peak.point)
            rows = LinearRows(estimate.gradients, stated.constant, stated.equality)
            self.directions = equations.separation(rows, None, True).directions

    @cached_property
    def _with_walls(self) -> LinearConstraints:
        """The constraints, and those that keep the fitted means within their range."""
        if (walls := self.equations.walls) is None:
            return self.constraints
        chosen = walls.distinct(np.arange(len(walls.constant)))
        table = np.column_stack([walls.in_theta.rows(chosen).dense(), walls.constant[chosen]])
        equality, labels = np.zeros(len(table), bool), ("edge",) * len(table)
        return self.constraints + LinearConstraints(table[:, :-1], table[:, -1], equality, labels)

    def _own_wall(self, j: int, side: int) -> float:
        """A wall on θ_j alone, such as α ≥ 0, or else infinity."""
        end, inner = (
            ends[side > 0][j]
            for ends in (self.equations.feasible_ranges(), self.equations.inner_ranges())
        )
        return side * np.inf if end == inner else float(end)

    def end(self, j: int, side: int) -> float:
        estimate, scout = self.estimate, self.scout
        natural = self.equations.ranges()[side > 0][j]
        direction = self.directions.get(self.equations.names[j])
        if direction in (side, 0):
            return natural
        inside = (self.summit if direction is None else estimate.theta)[j]
        guess = None
        # There may be a wall for every row, so they are looked at only if the scout gets stuck.
        for walled in (False,) if self.equations.walls is None else (False, True):
            constraints = self._with_walls if walled else self.constraints
            limit = furthest_feasible(constraints, estimate.theta, j, side)
            limit = side * min(side * limit, side * self._own_wall(j, side))
            if direction is None and side * (limit - inside) <= ROUNDING * abs(inside):
                return limit
            if scout and (guess := scout.end(j, side, limit, natural)):
                break
        step = side * min(self.quantile * estimate.free_errors[j], abs(natural - inside) / 2)
        step, hint = (guess.level - inside, guess.point) if guess else (step, estimate.point)
        root = _signed_root(partial(self.solve, j), self.top, self.cut, hint)
        if direction is not None:
            inside = _way_in(root, self.cut, side * min(side * inside, side * limit))
            if inside == limit:
                return limit
        return _find_end(root, self.cut, inside, step, limit, natural, not estimate.separation)


def _signed_root(
    at: Callable[[float, Floats], Peak], top: float, cut: float, hint: Floats
) -> Callable[[float], tuple[float, float]]:
    """√(2·(top − profile)) and its slope, which the multiplier of the held parameter gives."""

    def root(level: float) -> tuple[float, float]:
        nonlocal hint
        peak = at(level, hint)
        height = np.sqrt(2 * max(top - peak.value, 0))
        # A point far outside the interval is a poor start, and may be on a lesser peak.
        if peak.attained and height < 1.1 * cut:
            hint = peak.point
        return height, peak.slopes[-1] / height if height else 0.0

    return root


def _way_in(root: Callable[[float], tuple[float, float]], cut: float, level: float) -> float:
    """A diverging coefficient's value inside its interval, short of where ℓ is too flat to solve.

    The square of the root is convex, so Newton's steps on it never pass their target.
    """
    for _ in range(100):
        height, slope = root(level)
        if height < cut:
            return level
        level += (0.8 * cut**2 - height**2) / (2 * height * slope)
    raise SolverError(f"it is still outside the interval at {level:.6g}.")


def _find_end(
    root: Callable[[float], tuple[float, float]],
    cut: float,
    start: float,
    step: float,
    limit: float,
    natural: float,
    may_be_flat: bool,
) -> float:
    """Newton's method on the root, kept inside a bracket. Distances are multiples of `step`."""
    furthest, edge = (limit - start) / step, (natural - start) / step
    inside, outside, trial = 0.0, edge, min(1.0, furthest)
    failure: Exception | None = None
    for _ in range(100):
        try:
            height, slope = root(limit if trial == furthest else start + trial * step)
        except (DataError, SolverError) as error:
            # The end may lie nearer than the place where the model breaks down.
            failure, outside, height, slope = error, trial, np.inf, 0.0
        if height < cut and trial == furthest:
            return limit
        if height < cut and may_be_flat and trial > 5 and abs(slope * step) * trial < FLAT * cut:
            return np.sign(step) * np.inf
        inside, outside = (trial, outside) if height < cut else (inside, trial)
        newton = trial + (cut - height) / (slope * step) if slope * step > 0 else np.nan
        if abs(height - cut) < ARRIVED * cut and abs(newton - trial) < ARRIVED * trial:
            return start + newton * step
        if outside - inside < CLOSED * outside:
            if outside == edge:
                return natural
            break
        if cut < height < np.inf and newton <= inside:
            # Far out, ℓ falls in a line. Newton's step on the square does not overshoot there.
            newton = trial + (cut**2 - height**2) / (2 * height * slope * step)
        if inside < newton < min(outside, 10 * trial):
            trial = min(newton, furthest)
        else:
            trial = min((inside + outside) / 2 if inside else outside / 8, 10 * trial, furthest)
    raise SolverError(f"it breaks off at {start + inside * step:.6g}. {failure or ''}".strip())
