"""How well each τ predicts the data: the marginal likelihood, by Laplace's approximation.

    log p(y | τ) = ℓ(θ̂)/φ + τ·(H(θ̂) − H_max) + (r/2)·log τ − ½·log det(I/φ + τ/var(z)) − (n/2)·log φ

θ̂ is the penalized estimate, and r counts the shrunk directions that equalities leave free. θ̂
depends only on the strength κ = τφ, so a dispersion φ is found for each κ in closed form.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome.constraints.projection import independent_rows
from pyome.errors import SolverError
from pyome.fitting.ascent import Newton, ascend, newton_step
from pyome.fitting.slope_prior import PriorTerms, SlopePrior
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.equations import Evaluation
from pyome.likelihoods.regression import Regression

#: A χ² passes its mean by this many standard deviations, plus 2 each, under 1 time in 5,000.
REJECTED = 4.0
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
    axes: Floats
    #: The shrunk parameters' variances, each as a share of its prior's at τ = 1, summed.
    risk: float


class Evidence:
    """A hill ℓ + κ·H, whose strength κ can change without a new pass over the data."""

    def __init__(self, regression: Regression, prior: SlopePrior, rows: LinearRows) -> None:
        self.regression, self.prior, self.rows = regression, prior, rows
        self.walls, self.strength = regression.walls, 1.0
        self._latest: tuple[Floats, Evaluation, PriorTerms] | None = None
        self._box, self._root = prior.box(), prior.root(prior.variance)
        self._top = prior.highest_entropy(rows)
        # Each parameter is measured by its support, so that ranks do not depend on units.
        spread, equalities = np.sqrt(prior.variance), rows.matrix[rows.equality]
        scaled = prior.basis.gradients_to_user(equalities) * spread
        kept, self.size = independent_rows(scaled)[0], len(spread)
        self._equalities, flat = equalities[kept], prior.flat / spread[:, None]
        cosines = _unit(scaled[kept]) @ _unit(flat.T).T
        held = int(np.linalg.matrix_rank(cosines, tol=RIGHT_ANGLE)) if cosines.size else 0
        #: How many free directions there are, and how many of those are shrunk.
        self.free = self.size - len(kept)
        self.shrunk = self.free - (flat.shape[1] - held)
        self._borrowed = _borrowed_deviance(regression) if regression.has_dispersion else 0.0
        self._df = max(regression.nobs - self.free + self.shrunk + (self._borrowed > 0), 1)

    def parts(self, point: Floats) -> tuple[Evaluation, PriorTerms]:
        if self._latest is None or self._latest[0] is not point:
            self._latest = point, self.regression.model_of_ascent(point), self.prior.terms(point)
        return self._latest[1:]

    def model_of_ascent(self, point: Floats) -> Evaluation:
        plain, prior = self.parts(point)
        entropy, strength = prior.entropy, self.strength
        return Evaluation(
            plain.value + strength * entropy.value,
            plain.score + strength * entropy.score,
            plain.information + strength * entropy.information,
        )

    def merit(self, point: Floats) -> Callable[[Floats], float]:
        return lambda trial: self.model_of_ascent(trial).value

    def dispersion(self, point: Floats) -> float:
        """The φ of most evidence: the penalized deviance over the rows less the flat directions."""
        if not self.regression.has_dispersion:
            return 1.0
        lost = max(self._top - self.parts(point)[1].entropy.value, 0.0)
        total = self.regression.deviance(point) + 2 * self.strength * lost + self._borrowed
        # A perfect fit leaves a deviance of 0, and the model knows how small φ may be.
        return total / self._df or self.regression.dispersion(point)

    def at(self, strength: float, start: Floats, tolerance: float) -> Trial:
        self.strength = strength
        newton = self._climb(start, tolerance)
        here, step, phi = self.model_of_ascent(newton.point), newton.step, newton.dispersion
        gain = float(step @ (here.score - here.information @ step / 2))
        self._top = max(self._top, self.parts(newton.point)[1].entropy.value)
        if self.regression.has_dispersion:
            height = gain / phi - (self.regression.nobs + (self._borrowed > 0)) / 2 * np.log(phi)
        else:
            height = here.value + gain - strength * self._top
        axes, penalty = newton.axes, float(strength / phi)
        volume = np.log(axes.diagonal()).sum() if newton.curved else np.linalg.slogdet(axes)[1]
        moves = self._root @ axes
        if len(self._equalities):
            across, triangle = np.linalg.qr((self._equalities @ axes).T)
            volume -= np.log(abs(triangle.diagonal())).sum()
            moves = moves - moves @ across @ across.T
        evidence = float(height + volume + self.shrunk / 2 * np.log(penalty))
        risk = float((moves**2).sum())
        return Trial(penalty, phi, evidence, newton.point, newton.target, axes, risk)

    def demanded(self, trial: Trial) -> Floats:
        """The trial's estimate, or the unpenalized one if the data plainly reject the trial's.

        Nearly collinear columns can need slopes far beyond their supports. No τ then shows a gain.
        """
        plain = self.parts(trial.visited)[0]
        free = newton_step(trial.visited, plain, self.rows, trial.dispersion)
        # Under the prior, the step's squared length is at most a χ² on r degrees of freedom.
        limit = self.shrunk + REJECTED * (np.sqrt(2 * self.shrunk) + 2)
        return free.target if free and free.curved and free.size**2 > limit else trial.point

    def _climb(self, start: Floats, tolerance: float, boxed: bool = False) -> Newton:
        """The supports' ends are many rows, so they join the constraints only once one is met."""
        newton = None
        for newton in ascend(self, start, self.rows.joined(self._box) if boxed else self.rows):
            if not boxed and self._box.violation(newton.target).any():
                return self._climb(newton.point, tolerance, boxed=True)
            if newton.size <= tolerance:
                break
        if newton is None:
            raise SolverError(
                'penalty="auto" found no point at which the likelihood is finite. Check that the'
                " supports and constraints allow a valid mean, or give penalty a number."
            )
        return newton


def _unit(rows: Floats) -> Floats:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _borrowed_deviance(regression: Regression) -> float:
    """One row's worth of the null model's deviance if the columns might fit every row, else 0.

    Without it, the evidence for such data would rise for ever as φ falls to 0.
    """
    idle = 0 if regression.free_directions is None else regression.free_directions.shape[1]
    saturated = _has_few_distinct_rows(regression, len(regression.names) - idle)
    if not (saturated or regression.response.extreme(regression.data.y).all()):
        return 0.0
    return regression.deviance(regression.starts()[0]) / regression.nobs


def _has_few_distinct_rows(regression: Regression, most: int) -> bool:
    """A row that is repeated whole is fitted along with its twin, as under `freq_weights`."""
    seen: set[bytes] = set()
    X, y = regression.design.X.rows(regression.kept), regression.data.y
    for rows, block in X.dense_blocks():
        for cells, response in zip(block, y[rows], strict=True):
            seen.add(cells.tobytes() + response.tobytes())
            if len(seen) > most:
                return False
    return True
