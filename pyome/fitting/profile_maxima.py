"""The maximum of ℓ within a fit's constraints, with one function ψ(θ) held at a level.

A profile needs many of these, each close to the last. So each is a refit with a predictor step from
the last quadratic model, which Newton's method then corrects. A nonlinear ψ takes sequential
quadratic programming instead. The maxima are local, and `other_maximum` looks for more where ℓ has
several.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyome._numerics import SUM_ROUNDING, Floats
from pyome.constraints.projection import project
from pyome.errors import SolverError
from pyome.fitting.estimate import Estimate
from pyome.fitting.newton.cutting_planes import CuttingPlanes
from pyome.fitting.newton.step import Newton, maximize, newton_step, newton_steps, whitening
from pyome.likelihoods.base import Evaluation
from pyome.likelihoods.capabilities import RandomEffects
from pyome.matrix.basis import Polyhedron

#: A maximization stops at a Newton step of this many standard errors. The first is for a result,
#: and the second for a start. The deviance is then right to about the square, or better.
TIGHT_STEP, ROUGH_STEP = 3e-4, 0.02
#: The same for a first trial level, whose deviance only has to suggest the next one.
TRIAL_STEP = 0.05
#: Under separation, ℓ is at its supremum once a step is this short.
SUPREMUM_STEP = 1e-4
#: Sequential quadratic programming is given up after this many steps, and a level after this many
#: maximizations.
MAX_STEPS, ATTEMPTS = 100, 3
#: A predicted point is too poor a start if its deviance is this many times the last one's, plus 2.
POOR_START = 8.0
#: The fractions of a step that are tried in turn.
BACKTRACKING = 0.25 ** np.arange(12)
#: A short step is infeasible if it violates a constraint by this many standard errors.
INFEASIBLE = 1e-9
#: This fraction of the estimate's information is added to each, which keeps Newton steps finite
#: where fitted values saturate. It changes no maximum.
RIDGE = 1e-9
#: A nonlinear ψ has its Hessian taken, by differences this many standard errors long, if its
#: tangents alone have not converged in this many steps.
DIFFERENCE_STEP, TANGENT_STEPS = 1e-5, 3
#: That Hessian leaves each direction at least this fraction of the curvature of ℓ.
LEAST_CURVATURE = 1e-3

#: ℓ counts as quadratic, with one maximum, while no curvature has changed by more than this factor.
QUADRATIC = 1.5
#: Other local maxima differ in which observations saturate. They are sought from these multiples
#: of a point,
MULTIPLES = (0.0, 0.6, 1.5, 2.5)
#: and from this many random points around it, in each of at most so many rounds.
RANDOM_STARTS, ROUNDS = 8, 5
#: Local maxima less than this many standard errors apart are taken to be one.
SAME_MAXIMUM = 0.3
#: An eigenvalue is negative beyond rounding if it is below 0 by this fraction of the largest.
NEGATIVE = 1e-8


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


def _moved(point: Floats, here: Evaluation, to: Floats) -> tuple[Floats, Evaluation]:
    """The same quadratic model, centred at another point."""
    return to, here._replace(score=here.score - here.information @ (to - point))


def _lagrangian_model(plain: Evaluation, curvature: Floats, gradient: Floats) -> Evaluation:
    """The model of ℓ + ν·ψ along the surface where ψ is constant, made concave.

    `curvature` is ν·∇²ψ, and `gradient` is ∇ψ.
    """
    whitener = whitening(plain.information)[0]
    normal = gradient @ whitener
    along = np.eye(len(normal)) - np.outer(normal, normal) / (normal @ normal)
    change = along @ whitener.T @ (curvature + curvature.T) / 2 @ whitener @ along
    if not np.isfinite(change).all():
        return plain
    sizes, vectors = np.linalg.eigh(change)
    root = np.linalg.solve(
        whitener.T, vectors * np.sqrt(np.maximum(abs(1 - sizes), LEAST_CURVATURE))
    )
    return plain._replace(information=root @ root.T)


class _Objective:
    """(ℓ − max ℓ)/φ at a fixed dispersion, in the form that `maximize` takes."""

    def __init__(self, estimate: Estimate, scale: float) -> None:
        self.equations, self.scale = estimate.spec.equations, scale
        self.domain_constraints = self.equations.domain_constraints
        self.maximum = self.equations.evaluate(estimate.point).value
        root = np.linalg.inv(estimate.whitened[0])
        self.ridge = RIDGE * root.T @ root
        #: Whether the likelihood's cheaper approximation to its information will do.
        self.approximate = False

    def quadratic_model(self, point: Floats) -> Evaluation:
        plain = self.equations
        exact = not self.approximate
        found = plain.regularized(plain.evaluate(point)) if exact else plain.quadratic_model(point)
        value, score, information = found.divided_by(self.scale)
        return Evaluation(value - self.maximum / self.scale, score, information + self.ridge)

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        return lambda trial: self.quadratic_model(trial).value

    def dispersion(self, point: Floats) -> float:
        return 1.0


class NewtonMaxima:
    """The constrained maxima of one fit's ℓ/φ, for the dispersion φ = `scale`."""

    def __init__(self, estimate: Estimate, scale: float) -> None:
        self.estimate, self.equations = estimate, estimate.equations
        self.basis, self.objective = self.equations.basis, _Objective(estimate, scale)
        assert estimate.stated_constraints is not None
        self.planes = CuttingPlanes(self.equations, estimate.stated_constraints)
        objective = self.objective
        #: Points on the way from the estimate to the maximum of ℓ, which differ under separation.
        self.path = [estimate.point]
        if estimate.separation:
            self.path = self.planes.solve(
                self._path_to_supremum, lambda path: (path[-1], objective.quadratic_model(path[-1]))
            )
            objective.maximum = self.equations.evaluate(self.path[-1]).value
        #: Directions that are each one standard error long at the estimate.
        self.whitener = estimate.whitened[0] * np.sqrt(scale / estimate.dispersion)
        cheaper = self.equations.quadratic_model(estimate.point).information / scale
        objective.approximate = self._change_in_curvature(cheaper) < 1 + ROUGH_STEP
        #: How far above the estimate the highest other local maximum lies, if any was found.
        self.excess: float | None = None

    @property
    def rows(self) -> Polyhedron:
        """The fit's constraints, with the facets of any ℓ1 constraint that were needed so far."""
        return self.planes.polyhedron

    def _path_to_supremum(self) -> list[Floats]:
        path = [self.estimate.point]
        for newton in newton_steps(self.objective, path[0], self.rows):
            path.append(newton.point)
            if newton.size < SUPREMUM_STEP:
                break
        return path

    def at(
        self, quantity: Quantity, tolerance: float, level: float, last: ProfilePoint
    ) -> ProfilePoint:
        """Predicts the maximum from the last one, and corrects it by Newton steps.

        It stops short of `level` if ℓ at the predicted point is too low for a start.
        """
        newton = self.predict(quantity, last, level)
        if newton is None:
            raise SolverError(f"No point meets the constraints at {level:.6g}.")
        failures = 0
        for fraction in BACKTRACKING:
            start = last.point + fraction * (newton.target - last.point)
            deviance = -2 * self.objective.quadratic_model(start).value
            if deviance < POOR_START * (2 + last.deviance):
                reached = level + (1 - fraction) * (last.level - level)
                held = partial(self._held, quantity, reached, 0)
                if found := self._maximize(quantity, held, start, tolerance):
                    return found._replace(level=reached)
                if (failures := failures + 1) == ATTEMPTS:
                    break
        raise SolverError(f"Newton's method finds no maximum at {level:.6g}.")

    def tangent(self, quantity: Quantity, point: Floats) -> tuple[float, Floats]:
        """ψ and its gradient, in working coordinates."""
        value, gradient = quantity.evaluate(self.basis.to_user(point))
        return value, self.basis.gradients_to_working(gradient)

    def _held(self, quantity: Quantity, level: float, side: int, point: Floats) -> Polyhedron:
        """The tangent at this point of ψ = level, or of ψ beyond `level` on a side."""
        value, gradient = self.tangent(quantity, point)
        constant, sign = value - gradient @ point - level, side or 1
        return Polyhedron(sign * gradient[None], np.array([sign * constant]), np.array([not side]))

    def _and(self, held: Polyhedron) -> Polyhedron:
        """The fit's constraints, followed by `held`."""
        return self.rows.joined(held) if len(self.rows.constant) else held

    def _step(self, point: Floats, here: Evaluation, held: Polyhedron) -> Newton | None:
        """The constrained Newton step. None if there is none, or ψ is undefined."""
        if not np.isfinite(held.matrix.sum() + held.constant[0]):
            return None
        return newton_step(point, here, self._and(held), self.objective.domain_constraints)

    def predict(self, quantity: Quantity, last: ProfilePoint, level: float) -> Newton | None:
        """The maximum of the last quadratic model at this level. None if that is infeasible."""
        assert last.model
        point, here = last.model
        held = self._held(quantity, level, 0, point)
        newton = self.planes.solve(
            partial(self._step, point, here, held),
            lambda found: _moved(point, here, found.target) if found else None,
            lambda point: held,
        )
        if not newton:
            return None
        # The step does not check a constraint that the equalities leave no freedom to meet.
        checked = self._and(held)
        if (domain := self.objective.domain_constraints) is not None:
            checked = checked.joined(domain.rows(domain.crossed(newton.target)))
        errors = np.linalg.norm(checked.matrix @ newton.whitener, axis=1)
        allowed = INFEASIBLE * errors * (1 + newton.size)
        allowed += SUM_ROUNDING * abs(checked.matrix) @ abs(newton.point)
        return None if (checked.violation(newton.target) > allowed).any() else newton

    def _maximize(
        self,
        quantity: Quantity,
        held: Callable[[Floats], Polyhedron],
        start: Floats,
        tolerance: float,
        is_known: Callable[[Newton], bool] | None = None,
    ) -> ProfilePoint | None:
        """The maximum of ℓ with ψ `held`. None if the steps fail, or near a known maximum."""
        objective = self.objective

        def last_step() -> Newton | None:
            if not quantity.is_linear:
                return self._sqp(held, start, tolerance, is_known)
            found = maximize(objective, start, self._and(held(start)), tolerance, abandon=is_known)
            return found.newton if found else None

        def model(newton: Newton | None) -> tuple[Floats, Evaluation] | None:
            if newton is None:
                return None
            return _moved(newton.point, objective.quadratic_model(newton.point), newton.target)

        newton = self.planes.solve(last_step, model, held)
        # Steps that end short of a tight tolerance have met rounding error in ℓ.
        if newton is None or newton.size > max(tolerance, ROUGH_STEP):
            return None
        here = objective.quadratic_model(newton.point)
        deviance = newton.size**2 - 2 * (here.value + here.score @ newton.step)
        # Where ℓ is flat, a step of few standard errors can still be too long to take.
        point = newton.point if self.estimate.separation else newton.target
        level, slope = self.tangent(quantity, point)[0], 2 * newton.multipliers[-1]
        return ProfilePoint(level, point, deviance, slope, (newton.point, here))

    def _sqp(
        self,
        held: Callable[[Floats], Polyhedron],
        point: Floats,
        tolerance: float,
        is_known: Callable[[Newton], bool] | None,
    ) -> Newton | None:
        """The last step of sequential quadratic programming, with ψ replaced by its tangents.

        The line search is on ℓ − 2|ν|·violation, and each of its trials is first moved back to the
        constraint: a second-order correction (Nocedal and Wright 2006, chapters 15 and 18).
        """
        objective, multiplier, newton = self.objective, 0.0, None
        for count in range(MAX_STEPS):
            here = plain = objective.quadratic_model(point)
            tangent = held(point)
            gradient = tangent.matrix[0]
            if count >= TANGENT_STEPS:
                moves = DIFFERENCE_STEP * self.whitener.T
                changes = [held(point + move).matrix[0] - gradient for move in moves]
                curvature = multiplier * np.linalg.solve(moves, changes)
                here = _lagrangian_model(plain, curvature, gradient)
            if not (step := self._step(point, here, tangent)):
                break
            newton, multiplier = step, step.multipliers[-1]
            if is_known and is_known(newton):
                return None
            if newton.size < tolerance:
                break
            penalty = 2 * abs(multiplier) + ROUGH_STEP / np.linalg.norm(gradient @ self.whitener)
            merit = here.value - penalty * tangent.violation(point)[0]
            for fraction in BACKTRACKING:
                trial = point + fraction * newton.step
                back = self._step(trial, plain._replace(score=0 * plain.score), held(trial))
                if back and back.size < fraction * newton.size:
                    trial = back.target
                value = objective.quadratic_model(trial).value
                if value - penalty * held(trial).violation(trial)[0] > merit:
                    break
            else:
                break
            point = trial
        return newton

    def _change_in_curvature(self, information: Floats) -> float:
        """The largest factor between a curvature and the same one at the estimate."""
        sizes = np.linalg.eigvalsh(self.whitener.T @ information @ self.whitener)
        return float(max(sizes[-1], 1 / sizes[0])) if sizes[0] > 0 else np.inf

    def other_maximum(
        self, quantity: Quantity, side: int, end: ProfilePoint, most: float
    ) -> ProfilePoint | None:
        """Another local maximum at or beyond this limit with less deviance than `most`."""
        assert end.model
        held = partial(self._held, quantity, end.level, side)
        known, whitener = [end.point], whitening(end.model[1].information)[0]

        def is_known(newton: Newton) -> bool:
            moves = np.linalg.solve(whitener, (np.array(known) - newton.target).T)
            return bool(np.linalg.norm(moves, axis=0).min() < SAME_MAXIMUM)

        for start in self._other_starts(self._and(held(end.point)), end, whitener, known):
            if found := self._maximize(quantity, held, start, ROUGH_STEP, is_known):
                known.append(found.point)
                value = self.objective.quadratic_model(found.point).value
                self.excess = max(self.excess or 0.0, value)
                if -2 * value < most:
                    return found
        return None

    def _other_starts(
        self, region: Polyhedron, end: ProfilePoint, whitener: Floats, known: list[Floats]
    ) -> Iterator[Floats]:
        """Starts for other local maxima, while the `known` ones suggest that more exist."""
        assert end.model
        if RandomEffects.of(self.equations).variance_names:
            return  # They would find only mirror images, with other signs in the Cholesky factor.
        if self._change_in_curvature(end.model[1].information) < QUADRATIC:
            return
        starts = self._nearest_feasible(region, np.outer(MULTIPLES, end.point))
        multimodal = self.estimate.method.adjusts or not self.equations.unimodal
        if not (multimodal or any(map(self._is_not_concave, starts))):
            return
        yield from starts
        # The seed is fixed, so that a fit always gives the same intervals.
        random = np.random.default_rng(0)
        for count in range(ROUNDS):
            moves = random.normal(size=(RANDOM_STARTS, len(whitener))) @ whitener.T
            multiples, spreads = random.uniform([0.6, 1], [2.5, 4], (RANDOM_STARTS, 2)).T
            scattered = np.outer(multiples, end.point) + spreads[:, None] * moves
            yield from self._nearest_feasible(region, scattered)
            if len(known) + (self.excess is not None) < count + 2:
                return

    def _nearest_feasible(self, region: Polyhedron, points: Iterable[Floats]) -> list[Floats]:
        moved, matrix = [], region.matrix @ self.whitener
        for point in points:
            slack = region.matrix @ point + region.constant
            if found := project(np.zeros(len(point)), matrix, slack, region.equality):
                moved.append(point + self.whitener @ found.point)
        return moved

    def _is_not_concave(self, point: Floats) -> bool:
        here = self.objective.quadratic_model(point)
        if not np.isfinite(here.value):
            return False
        sizes = np.linalg.eigvalsh(self.whitener.T @ here.information @ self.whitener)
        return bool(sizes[0] < -NEGATIVE * abs(sizes[-1]))
