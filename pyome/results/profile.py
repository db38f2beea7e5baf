"""Profile-likelihood intervals, by solving with one parameter held at a time."""

from collections.abc import Callable

import numpy as np

from pyome._arrays import Floats
from pyome.errors import ArgumentError, DataError, SolverError
from pyome.formulation.linear import LinearConstraints
from pyome.likelihoods.basis import LinearRows
from pyome.results.estimate import Estimate, Peak, Refits

#: A profile has no end where doubling the distance would take it this share of the way there.
FLAT = 1e-8


def linear_constraints(estimate: Estimate, purpose: str) -> LinearConstraints:
    """The fit's constraints, if its likelihood can be solved again under them alone."""
    if not estimate.scored.all() or not estimate.constraints.is_linear.all():
        raise ArgumentError(f"{purpose} needs linear constraints, and all score rows as compiled.")
    if not estimate.spec.equations.has_objective:
        raise ArgumentError(
            f"{purpose} needs a likelihood, and Firth's score has one only with the canonical link."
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
    top, directions = equations.evaluate(estimate.point).value, {}
    if estimate.separation:
        peak = refits.peak(constraints)
        rows = LinearRows(estimate.gradients, constraints.constant, constraints.equality)
        top, directions = peak.value, dict(equations.separation(rows, None, True).directions)
    if not scale > 0:
        raise DataError("A profile needs a dispersion, and this fit leaves no residual variation.")
    cut = quantile * np.sqrt(scale)
    ends = np.empty((len(estimate.theta), 2))
    for j, name in enumerate(equations.names):
        limits = _feasible_range(constraints, j)
        root = _signed_root(refits.profile(constraints, j), top)
        inside, step = estimate.theta[j], quantile * estimate.free_errors[j]
        if estimate.separation:
            if name not in directions:
                inside = equations.basis.to_user(peak.point)[j]
            inside = np.clip(inside, *limits)
        for column, side in enumerate((-1, 1)):
            if directions.get(name) in (side, 0):
                ends[j, column] = equations.ranges()[column][j]
                continue
            walls = limits[column], equations.ranges()[column][j]
            may_be_flat = not estimate.separation
            try:
                if name in directions:
                    inside = _way_in(root, cut, inside)
                ends[j, column] = _find_end(root, cut, inside, side * step, *walls, may_be_flat)
            except SolverError as error:
                raise SolverError(
                    f"The profile of {name} could not be followed: {error}"
                ) from error
    return ends


def _signed_root(at: Callable[[float], Peak], top: float) -> Callable[[float], tuple[float, float]]:
    """√(2·(top − profile)) and its slope, which the multiplier of the held parameter gives."""

    def root(level: float) -> tuple[float, float]:
        peak = at(level)
        height = np.sqrt(2 * max(top - peak.value, 0))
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
    if furthest < 1e-9:
        return start if furthest < 0 else limit
    inside, outside, trial = 0.0, edge, min(1.0, furthest, edge / 2)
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
        if abs(height - cut) < 1e-5 * cut and abs(newton - trial) < 1e-5 * trial:
            return start + newton * step
        if outside - inside < 1e-9 * outside:
            if outside == edge:
                return natural
            break
        if inside < newton < min(outside, 10 * trial):
            trial = min(newton, furthest)
        else:
            trial = min((inside + outside) / 2, 10 * trial, furthest)
    raise SolverError(f"it breaks off at {start + inside * step:.6g}. {failure or ''}".strip())


def _feasible_range(constraints: LinearConstraints, j: int) -> tuple[float, float]:
    from scipy.optimize import linprog

    if not constraints.matrix[:, j].any():
        return -np.inf, np.inf
    matrix, constant, equal = constraints.matrix, constraints.constant, constraints.equality
    ends = []
    for side in (-1, 1):
        found = linprog(
            -side * np.eye(matrix.shape[1])[j],
            -matrix[~equal],
            constant[~equal],
            matrix[equal],
            -constant[equal],
            bounds=(None, None),
        )
        ends.append(found.x[j] + 0.0 if found.success else side * np.inf)
    return ends[0], ends[1]
