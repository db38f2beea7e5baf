"""penalty="auto": choose τ from the data, and a covariance that allows for the choice.

The slopes have the prior exp(τ·H), and log τ has a Normal prior of its own. Laplace's approximation
gives the marginal likelihood, or evidence, of each τ:

    log p(y | τ) = ℓ(θ̂)/φ + τ·(H(θ̂) − H_max) + (r/2)·log τ
                   − ½·log det(I/φ + τ/var(z)) − (n/2)·log φ

θ̂ is the penalized estimate, and r counts the shrunk directions that equalities leave free. θ̂
depends only on the strength κ = τφ, so a dispersion φ is found for each κ in closed form.

Refits by Newton's method at a few evenly spaced values of log κ give the posterior. They only
prepare the problem: the named solver then solves the ConcreteModel at the chosen τ.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.projection import independent_rows
from pyome.errors import SolverError
from pyome.fitting.newton.penalized import PenalizedObjective
from pyome.fitting.newton.step import Newton, maximize, newton_step, whitening
from pyome.fitting.newton.warm_start import find_warm_start
from pyome.fitting.penalty.prior import PriorTerms, SlopePrior
from pyome.formulation.specification import Specification
from pyome.likelihoods.base import Evaluation
from pyome.likelihoods.capabilities import RandomEffects
from pyome.likelihoods.regression import Regression
from pyome.matrix.basis import Polyhedron

#: The standard deviation of log τ before the data are seen. That of log σ is half of it.
LOG_PENALTY_SD = 1.6
#: The first spacing of the trials, in log τ. It halves until it is below 1.7 posterior standard
#: deviations, at which a sum over the trials gives the posterior's mean to three digits.
SPACING, WIDEST_SPACING = 1.5, 1.7
#: The trials reach out until the posterior has fallen by this many nats.
TAIL = 5.0
#: A trial's last Newton step, and that at the chosen τ, in standard errors.
TRIAL_TOLERANCE, FINAL_TOLERANCE = 0.1, 1e-4
#: Limits that ordinary data come nowhere near: trials on each side, and doublings of a support.
MOST_TRIALS, MOST_DOUBLINGS = 60, 40
#: A χ² passes its mean by this many standard deviations, plus 2 each, under 1 time in 5,000.
REJECTION_DEVIATIONS = 4.0
#: A cosine below this is 0 but for rounding.
RIGHT_ANGLE = 1e-9


class Trial(NamedTuple):
    """The penalized fit at one strength."""

    penalty: float
    dispersion: float
    log_evidence: float
    #: The last point at which ℓ was evaluated, and the estimate, one short step further.
    visited: Floats
    point: Floats
    #: T for which TTᵀ is the covariance given τ, with no regard to constraints.
    whitener: Floats
    #: The shrunk parameters' variances, each as a fraction of its prior's at τ = 1, summed.
    risk: float


class Evidence:
    """The objective ℓ + κ·H, whose strength κ can change without a new pass over the data."""

    def __init__(self, regression: Regression, prior: SlopePrior, polyhedron: Polyhedron) -> None:
        self.regression, self.prior, self.polyhedron = regression, prior, polyhedron
        self.domain_constraints, self.strength = regression.domain_constraints, 1.0
        self._latest: tuple[Floats, Evaluation, PriorTerms] | None = None
        self._box, self._root = prior.box(), prior.root(prior.variance)
        self._most_entropy = prior.highest_entropy(polyhedron)
        # Each parameter is measured by its support, so that ranks do not depend on units.
        spread, equalities = np.sqrt(prior.variance), polyhedron.matrix[polyhedron.equality]
        scaled = prior.basis.gradients_to_user(equalities) * spread
        kept, self.size = independent_rows(scaled)[0], len(spread)
        self._equalities, flat = equalities[kept], prior.flat / spread[:, None]
        cosines = _unit(scaled[kept]) @ _unit(flat.T).T
        held = int(np.linalg.matrix_rank(cosines, tol=RIGHT_ANGLE)) if cosines.size else 0
        #: How many free directions there are, and how many of those are shrunk.
        self.free = self.size - len(kept)
        self.shrunk = self.free - (flat.shape[1] - held)
        self._extra_deviance = _prior_deviance(regression) if regression.has_dispersion else 0.0
        self._df = max(regression.nobs - self.free + self.shrunk + (self._extra_deviance > 0), 1)

    def parts(self, point: Floats) -> tuple[Evaluation, PriorTerms]:
        """The likelihood's and the prior's terms, which do not depend on κ."""
        if self._latest is None or self._latest[0] is not point:
            self._latest = point, self.regression.quadratic_model(point), self.prior.terms(point)
        return self._latest[1:]

    def quadratic_model(self, point: Floats) -> Evaluation:
        plain, prior = self.parts(point)
        entropy, strength = prior.entropy, self.strength
        return Evaluation(
            plain.value + strength * entropy.value,
            plain.score + strength * entropy.score,
            plain.information + strength * entropy.information,
        )

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        return lambda trial: self.quadratic_model(trial).value

    def dispersion(self, point: Floats) -> float:
        """The φ of most evidence: the penalized deviance over the rows less the flat directions."""
        if not self.regression.has_dispersion:
            return 1.0
        lost = max(self._most_entropy - self.parts(point)[1].entropy.value, 0.0)
        total = self.regression.deviance(point) + 2 * self.strength * lost + self._extra_deviance
        # A perfect fit leaves a deviance of 0, and the model knows how small φ may be.
        return total / self._df or self.regression.dispersion(point)

    def at(self, strength: float, start: Floats, tolerance: float) -> Trial:
        """The penalized fit and its evidence at κ = `strength`."""
        self.strength = strength
        newton = self._maximize(start, tolerance)
        here, step, phi = self.quadratic_model(newton.point), newton.step, newton.dispersion
        gain = float(step @ (here.score - here.information @ step / 2))
        self._most_entropy = max(self._most_entropy, self.parts(newton.point)[1].entropy.value)
        if self.regression.has_dispersion:
            log_density = gain / phi - (
                self.regression.nobs + (self._extra_deviance > 0)
            ) / 2 * np.log(phi)
        else:
            log_density = here.value + gain - strength * self._most_entropy
        whitener, penalty = newton.whitener, float(strength / phi)
        volume = (
            np.log(whitener.diagonal()).sum() if newton.curved else np.linalg.slogdet(whitener)[1]
        )
        moves = self._root @ whitener
        if len(self._equalities):
            across, triangle = np.linalg.qr((self._equalities @ whitener).T)
            volume -= np.log(abs(triangle.diagonal())).sum()
            moves = moves - moves @ across @ across.T
        evidence = float(log_density + volume + self.shrunk / 2 * np.log(penalty))
        risk = float((moves**2).sum())
        return Trial(penalty, phi, evidence, newton.point, newton.target, whitener, risk)

    def demanded(self, trial: Trial) -> Floats:
        """The trial's estimate, or the unpenalized one if the data plainly reject the trial's.

        Nearly collinear columns can need slopes far beyond their supports. No τ then shows a gain.
        """
        plain = self.parts(trial.visited)[0]
        free = newton_step(trial.visited, plain, self.polyhedron, dispersion=trial.dispersion)
        # Under the prior, the step's squared length is at most a χ² on r degrees of freedom.
        limit = self.shrunk + REJECTION_DEVIATIONS * (np.sqrt(2 * self.shrunk) + 2)
        return free.target if free and free.curved and free.size**2 > limit else trial.point

    def _maximize(self, start: Floats, tolerance: float) -> Newton:
        """The supports' ends are many constraints, so they join only if a step passes one."""

        def leaves_box(newton: Newton) -> bool:
            return bool(self._box.violation(newton.target).any())

        found = maximize(self, start, self.polyhedron, tolerance, abandon=leaves_box)
        found = found or maximize(self, start, self.polyhedron.joined(self._box), tolerance)
        if found is None:
            raise SolverError(
                'penalty="auto" found no point at which the likelihood is finite. Check that the'
                " supports and constraints allow a valid mean, or give penalty a number."
            )
        return found.newton


def _unit(matrix: Floats) -> Floats:
    return np.asarray(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))


def _prior_deviance(regression: Regression) -> float:
    """One row's worth of the null model's deviance if the columns might fit every row, else 0.

    Without it, the evidence for such data would rise for ever as φ falls to 0.
    """
    aliased = 0 if regression.null_space is None else regression.null_space.shape[1]
    saturated = _has_few_distinct_rows(regression, len(regression.names) - aliased)
    if not (saturated or regression.response.extreme(regression.data.y).all()):
        return 0.0
    return regression.deviance(regression.starts()[0]) / regression.nobs


def _has_few_distinct_rows(regression: Regression, most: int) -> bool:
    """A row that is repeated whole is fitted along with its copy, as under `freq_weights`."""
    seen: set[bytes] = set()
    X, y = regression.design.X.rows(regression.kept), regression.data.y
    for rows, block in X.dense_blocks():
        for cells, response in zip(block, y[rows], strict=True):
            seen.add(cells.tobytes() + response.tobytes())
            if len(seen) > most:
                return False
    return True


@dataclass(frozen=True, eq=False)
class Tuning:
    """What inference needs to allow for the choice of τ. Matrices are in working coordinates."""

    #: The inverse of E[(θ − θ̂)(θ − θ̂)ᵀ], over the posterior of both θ and τ.
    information: Floats
    #: A matrix R with RᵀR = τ/var(z), the prior's part of that information.
    prior_root: Floats
    #: How many parameters' worth of the data the fit has used.
    effective_parameters: float


class Choice(NamedTuple):
    """The penalized problem at the chosen τ."""

    objective: PenalizedObjective
    #: The maximum of that objective.
    point: Floats
    tuning: Tuning


def choose_penalty(spec: Specification, polyhedron: Polyhedron) -> Choice:
    """Choose τ for a regression under these linear constraints."""
    regression = Regression.required(spec.likelihood, 'penalty="auto" shrinks slopes, so it')
    RandomEffects.of(regression).check_independent('penalty="auto"')
    named = spec.prior if isinstance(spec.prior, Mapping) else {}
    with_prior = [name for name, weights in named.items() if weights is not None]
    prior = SlopePrior.of(regression, spec.supports, with_prior)
    start = _start(regression, prior, polyhedron)
    for _ in range(MOST_DOUBLINGS):
        evidence = Evidence(regression, prior, polyhedron)
        strengths, trials, weights = _posterior(evidence, start)
        chosen = _chosen(evidence, strengths, trials, weights)
        wider = prior.covering(evidence.demanded(chosen), regression.ranges())
        if wider is prior:
            break
        prior, start = wider, chosen.point
    prior, second_moment = evidence.prior, np.zeros((evidence.size, evidence.size))
    for trial, weight in zip(trials, weights, strict=True):
        moves = np.column_stack([trial.whitener, trial.point - chosen.point])
        second_moment += weight * moves @ moves.T
    inverse, terms = whitening(second_moment)[0], prior.terms(chosen.point)
    root = terms.root * np.sqrt(chosen.penalty)
    used = evidence.free - min(chosen.penalty * chosen.risk, evidence.shrunk)
    supports = prior.placed(terms.levels, chosen.penalty)
    objective = PenalizedObjective(regression, supports, chosen.penalty, chosen.dispersion)
    return Choice(objective, chosen.point, Tuning(inverse @ inverse.T, root, float(used)))


def _start(regression: Regression, prior: SlopePrior, polyhedron: Polyhedron) -> Floats:
    """The model with no predictors, which depends on no unit or origin, if the supports allow."""
    null = regression.starts()[0]
    if np.isfinite(regression.evaluate(null).value) and not prior.box().violation(null).any():
        return null
    phi = regression.dispersion(null) if np.isfinite(regression.evaluate(null).value) else 1.0
    objective = PenalizedObjective(regression, prior.supports, prior.typical_penalty, phi)
    return find_warm_start(objective, polyhedron, TRIAL_TOLERANCE).newton.point


def _posterior(evidence: Evidence, start: Floats) -> tuple[Floats, list[Trial], Floats]:
    """Evenly spaced values of log κ, with their trials and their posterior probabilities."""
    typical = evidence.prior.typical_penalty
    origin, first = _first_trial(evidence, start)
    trials, best, spacing = {0.0: first}, 0.0, SPACING

    def log_density(place: float) -> float:
        trial = trials[place]
        return trial.log_evidence - float(np.log(trial.penalty / typical) / LOG_PENALTY_SD) ** 2 / 2

    while True:
        places = [best]
        for direction in (1, -1):
            place = best
            for _ in range(MOST_TRIALS):
                place, last = place + direction * spacing, trials[place]
                if place not in trials:
                    trials[place] = evidence.at(
                        np.exp(origin + place), last.visited, TRIAL_TOLERANCE
                    )
                places.append(place)
                if not log_density(place) > max(map(log_density, places)) - TAIL:
                    break
        best = max(places, key=log_density)
        sides = [
            log_density(place) for place in (best - spacing, best + spacing) if place in trials
        ]
        # The log evidence has a curvature of at most about r/2. Any more is rounding error.
        curvature = min(2 * log_density(best) - sum(sides), (evidence.shrunk / 2 + 1) * spacing**2)
        if len(sides) < 2 or not curvature > WIDEST_SPACING**2:
            break
        spacing /= 2
    weights = np.exp([log_density(place) - log_density(best) for place in places])
    return origin + np.array(places), [trials[place] for place in places], weights / weights.sum()


def _first_trial(evidence: Evidence, start: Floats) -> tuple[float, Trial]:
    """One with about the typical τ, and its log κ. With a dispersion, that takes a few tries."""
    typical, evidence.strength = evidence.prior.typical_penalty, 0.0
    phi = evidence.dispersion(start)
    for _ in range(MOST_TRIALS):
        trial = evidence.at(typical * phi, start, TRIAL_TOLERANCE)
        if abs(np.log(trial.dispersion / phi)) < SPACING:
            break
        phi, start = trial.dispersion, trial.visited
    return float(np.log(evidence.strength)), trial


def _chosen(evidence: Evidence, strengths: Floats, trials: list[Trial], weights: Floats) -> Trial:
    """The fit at the posterior mean of log κ, with each trial weighted by its precision too.

    That aims at the least error relative to what the true τ would allow: too little shrinkage
    where slopes are small costs more, as a ratio, than too much where they are large.
    """
    if evidence.shrunk:
        weights = weights / np.array([trial.risk for trial in trials])
    strength = float(weights @ strengths / weights.sum())
    nearest = trials[int(abs(strengths - strength).argmin())]
    return evidence.at(np.exp(strength), nearest.visited, FINAL_TOLERANCE)
