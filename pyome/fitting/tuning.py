"""penalty="auto": choose τ from the data, and a covariance that allows for the choice.

The slopes have the prior exp(τ·H), and log τ has a Normal prior of its own. Fits at a few evenly
spaced values of log τ give its posterior. Like the pilot's, they are Newton steps that only
prepare the problem: the named solver then solves the ConcreteModel at the chosen τ.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome.fitting import pilot
from pyome.fitting.ascent import PenalizedHill, whitening
from pyome.fitting.evidence import Evidence, Trial
from pyome.fitting.slope_prior import SlopePrior
from pyome.formulation.specification import Specification
from pyome.likelihoods.basis import LinearRows
from pyome.likelihoods.regression import Regression

#: The standard deviation of log τ before the data are seen. That of log σ is half of it.
DOUBT = 1.6
#: The first spacing of the trials, in log τ. It halves until it is below 1.7 posterior standard
#: deviations, at which a sum over the trials gives the posterior's mean to three digits.
SPACING, WIDEST_SPACING = 1.5, 1.7
#: The trials reach out until the posterior has fallen by this many nats.
TAIL = 5.0
#: A trial's last Newton step, and that at the chosen τ, in standard errors.
ROUGH, CLOSE = 0.1, 1e-4
#: Limits that ordinary data come nowhere near: trials on each side, and doublings of a support.
MOST_TRIALS, MOST_DOUBLINGS = 60, 40


@dataclass(frozen=True, eq=False)
class Tuning:
    """What inference needs to allow for the choice of τ. Matrices are in working coordinates."""

    #: The inverse of E[(θ − θ̂)(θ − θ̂)ᵀ], over the posterior of both θ and τ.
    information: Floats
    #: Rows R with RᵀR = τ/var(z), the prior's share of that information.
    prior_root: Floats
    #: How many parameters' worth of the data the fit has used.
    effective_parameters: float


class Choice(NamedTuple):
    hill: PenalizedHill
    #: The top of that hill.
    point: Floats
    tuning: Tuning


def choose_penalty(spec: Specification, rows: LinearRows) -> Choice:
    """`rows` are the linear constraints."""
    regression = Regression.required(spec.likelihood, 'penalty="auto" shrinks slopes, so it')
    named = spec.prior if isinstance(spec.prior, Mapping) else {}
    with_prior = [name for name, weights in named.items() if weights is not None]
    prior = SlopePrior.of(regression, spec.supports, with_prior)
    start = _start(regression, prior, rows)
    for _ in range(MOST_DOUBLINGS):
        evidence = Evidence(regression, prior, rows)
        strengths, trials, weights = _posterior(evidence, start)
        chosen = _chosen(evidence, strengths, trials, weights)
        wider = prior.covering(evidence.demanded(chosen), regression.ranges())
        if wider is prior:
            break
        prior, start = wider, chosen.point
    prior, second_moment = evidence.prior, np.zeros((evidence.size, evidence.size))
    for trial, weight in zip(trials, weights, strict=True):
        moves = np.column_stack([trial.axes, trial.point - chosen.point])
        second_moment += weight * moves @ moves.T
    inverse, terms = whitening(second_moment)[0], prior.terms(chosen.point)
    root = terms.root * np.sqrt(chosen.penalty)
    used = evidence.free - min(chosen.penalty * chosen.risk, evidence.shrunk)
    supports = prior.placed(terms.levels, chosen.penalty)
    hill = PenalizedHill(regression, supports, chosen.penalty, chosen.dispersion)
    return Choice(hill, chosen.point, Tuning(inverse @ inverse.T, root, float(used)))


def _start(regression: Regression, prior: SlopePrior, rows: LinearRows) -> Floats:
    """The model with no predictors, which depends on no unit or origin, if the supports allow."""
    null = regression.starts()[0]
    if np.isfinite(regression.evaluate(null).value) and not prior.box().violation(null).any():
        return null
    phi = regression.dispersion(null) if np.isfinite(regression.evaluate(null).value) else 1.0
    hill = PenalizedHill(regression, prior.supports, prior.typical_penalty, phi)
    return pilot.run_penalized_pilot(hill, rows, ROUGH).newton.point


def _posterior(evidence: Evidence, start: Floats) -> tuple[Floats, list[Trial], Floats]:
    """Evenly spaced values of log κ, with their trials and their posterior probabilities."""
    typical = evidence.prior.typical_penalty
    origin, first = _first_trial(evidence, start)
    trials, best, spacing = {0.0: first}, 0.0, SPACING

    def height(place: float) -> float:
        trial = trials[place]
        return trial.log_evidence - float(np.log(trial.penalty / typical) / DOUBT) ** 2 / 2

    while True:
        places = [best]
        for direction in (1, -1):
            place = best
            for _ in range(MOST_TRIALS):
                place, last = place + direction * spacing, trials[place]
                if place not in trials:
                    trials[place] = evidence.at(np.exp(origin + place), last.visited, ROUGH)
                places.append(place)
                if not height(place) > max(map(height, places)) - TAIL:
                    break
        best = max(places, key=height)
        sides = [height(place) for place in (best - spacing, best + spacing) if place in trials]
        # The log evidence bends by at most about r/2, so a finer spacing would only chase rounding.
        bend = min(2 * height(best) - sum(sides), (evidence.shrunk / 2 + 1) * spacing**2)
        if len(sides) < 2 or not bend > WIDEST_SPACING**2:
            break
        spacing /= 2
    weights = np.exp([height(place) - height(best) for place in places])
    return origin + np.array(places), [trials[place] for place in places], weights / weights.sum()


def _first_trial(evidence: Evidence, start: Floats) -> tuple[float, Trial]:
    """One with about the typical τ, and its log κ. With a dispersion, that takes a few tries."""
    typical, evidence.strength = evidence.prior.typical_penalty, 0.0
    phi = evidence.dispersion(start)
    for _ in range(MOST_TRIALS):
        trial = evidence.at(typical * phi, start, ROUGH)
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
    return evidence.at(np.exp(strength), nearest.visited, CLOSE)
