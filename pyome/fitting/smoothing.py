"""Choose the smoothing parameter λ of each smooth curve from the data, under the constraints.

The penalty is a Normal prior on the curve's bends. Laplace's approximation of the marginal
likelihood (REML; Wood 2011, JRSS B 73) is then, up to a constant,

    log p(y | λ) = ℓ(θ̂) − ½·θ̂ᵀSθ̂ + ½·Σ_m r_m·log λ_m − ½·log det(I + S)

where θ̂ is the penalized maximum within the constraints, and r_m is the rank of curve m's penalty.
log λ is set to its posterior mean. The mode often lies at λ = ∞, which gives a straight line where
the data only fail to show a bend, and has a larger error and bands that are too narrow.

Each round fits the model once, and then chooses each λ in turn on the quadratic model of ℓ there,
as in performance iteration (Gu 1992). So a trial value of λ costs no pass over the data.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pyome._numerics import HEIGHT_ROUNDING, TINY, Floats, Indices
from pyome._progress import working
from pyome.errors import SolverError
from pyome.fitting.newton.step import newton_step
from pyome.fitting.plan import check_constraints
from pyome.fitting.refits import newton_maximum
from pyome.formulation.model import Problem
from pyome.formulation.model_constraints import ModelConstraints
from pyome.formulation.specification import Specification
from pyome.likelihoods.base import Equations, Evaluation, Likelihood
from pyome.likelihoods.capabilities import ErrorSupports, RandomEffects
from pyome.likelihoods.smoothing import (
    PenalizedScore,
    penalized,
    penalty_roots,
    refuse_smooths,
    smooths_of,
)
from pyome.matrix.basis import Polyhedron

# λ is measured as ρ = log(λ/λ₀), where at λ₀ a curve's penalty and information have equal traces.
#: The posterior of ρ is summed over the whole numbers between these.
LOWEST, HIGHEST = -15, 22
#: The ρ of the first round, which leaves a curve about 4 degrees of freedom.
FIRST = 2
#: The prior of the bends' standard deviation λ^(−1/2) is half-Cauchy, with its median at this ρ.
PRIOR_CENTRE = -2.0
#: The sum ends on each side where the log density has fallen by this much.
TAIL = 6.0
#: The rounds end when no ρ moves by more than this, which changes a curve very little.
SETTLED, MOST_ROUNDS = 0.1, 12


def choose_smoothing(problem: Problem) -> Floats | None:
    """Give a model with smooth terms its λ, and return a working point near its estimate."""
    plain = problem.spec.likelihood
    if not (smooths := smooths_of(plain)):
        return None
    _check_offered(problem.spec)
    with ModelConstraints(problem).lifted() as lifted:
        check_constraints(plain, lifted.linear)
        constraints = lifted.linear_and_l1()
    with working("Choosing the smoothness"), plain.one_thread(), np.errstate(all="ignore"):
        roots, units = penalty_roots(plain), unit_strengths(plain)
        rho, point = np.full(len(roots), float(FIRST)), None
        for _ in range(MOST_ROUNDS):
            score = PenalizedScore(plain.altered(smoothing=units * np.exp(rho)))
            found, before = newton_maximum(score, constraints, point), rho.copy()
            point, here = found.point, score.plain.quadratic_model(found.point)
            evidence = Evidence(plain, roots, units, point, here, found.planes.polyhedron)
            for m, smooth in enumerate(smooths):
                # A curve that separates the data has no finite fit to judge its smoothness by.
                if plain.names[smooth.positions[-1]] not in found.separation.diverging:
                    rho[m] = evidence.posterior_mean(rho, m)
            if abs(rho - before).max() < SETTLED:
                break
    problem.set_likelihood(plain.altered(smoothing=units * np.exp(rho)))
    return None if found.separation else point


def unit_strengths(plain: Likelihood) -> Floats:
    """Each curve's λ₀, at the model's first guess. It follows the units of y and of the weights."""
    information = abs(plain.expected_information(plain.starts()[0]).diagonal())
    pairs = zip(smooths_of(plain), penalty_roots(plain), strict=True)
    return np.array([information[s.positions].sum() / (root**2).sum() for s, root in pairs])


def with_unit_penalty(plain: Likelihood) -> Equations:
    """The likelihood with any smooths penalized by λ₀, for what does not depend on λ."""
    if not smooths_of(plain):
        return plain
    return PenalizedScore(plain.altered(smoothing=unit_strengths(plain)))


def _check_offered(spec: Specification) -> None:
    likelihood = spec.likelihood
    for is_asked, what in [
        (isinstance(likelihood, ErrorSupports), "Generalized maximum entropy"),
        (isinstance(likelihood, RandomEffects), "A random effect"),
        (spec.first_method.adjusts, f'method="{spec.method}"'),
        (spec.chooses_penalty, 'penalty="auto"'),
        (spec.form != "kernel", "The algebraic form, which solvers outside Python need,"),
        (not likelihood.design.check_rank, "check_rank=False"),
    ]:
        if is_asked:
            refuse_smooths(likelihood, what)


@dataclass(eq=False)
class Evidence:
    """The marginal likelihood of λ, with ℓ replaced by its quadratic model `here` at `point`."""

    plain: Likelihood
    roots: list[Floats]
    units: Floats
    point: Floats
    here: Evaluation
    polyhedron: Polyhedron
    #: The constraints that bound in the last trial, which are a good guess for the next.
    active: Indices | None = None

    def log_density(self, rho: Floats) -> float:
        """The log posterior density of ρ, up to a constant. Any dispersion is integrated out."""
        pairs = zip(np.sqrt(self.units * np.exp(rho)), self.roots, strict=True)
        root = np.vstack([size * each for size, each in pairs])
        model, domain = penalized(self.here, root, self.point), self.plain.domain_constraints
        phi = self.plain.dispersion(self.point)
        newton = newton_step(self.point, model, self.polyhedron, domain, phi, self.active)
        if newton is None:
            raise SolverError("The smoothness cannot be chosen, since no curve has a likelihood.")
        step, self.active = newton.step, newton.binding
        value = self.here.value + step @ (self.here.score - self.here.information @ step / 2)
        value -= np.sum((root @ newton.target) ** 2) / 2
        if self.plain.has_dispersion:
            # −2·value is then the penalized deviance, which a perfect fit leaves at rounding error.
            df = self.plain.nobs - len(step) + len(root)
            value = -df / 2 * np.log(max(-value, HEIGHT_ROUNDING * abs(self.here.value), TINY))
        ranks, half = np.array(list(map(len, self.roots))), (rho - PRIOR_CENTRE) / 2
        log_prior = -np.logaddexp(half, -half).sum()
        return float(value + ranks @ rho / 2 + np.linalg.slogdet(newton.whitener)[1] + log_prior)

    def posterior_mean(self, rho: Floats, m: int) -> float:
        """That of ρ_m, given the others."""
        trial, middle, densities = rho.copy(), round(rho[m]), {}
        for side in (range(middle, HIGHEST + 1), range(middle - 1, LOWEST - 1, -1)):
            for trial[m] in side:
                densities[trial[m]] = latest = self.log_density(trial)
                if latest < max(densities.values()) - TAIL:
                    break
        return float(softmax(list(densities.values())) @ list(densities))
