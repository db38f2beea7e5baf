"""The leverage, the influence and the residuals of each observation.

The columns of F span the directions that the binding constraints leave free, and FᵀIF = 1 for the
information I, with the curvature of any penalty. An observation with the information I_i and the
score s_i has the leverage h_i = tr(FᵀI_iF). Leaving it out moves θ by about Δ_i = FFᵀs_i/(1 − h_i),
which is one Newton step. Cook's (1977) distance is Δ_iᵀV⁻¹Δ_i/Σh, for the covariance V of the fit.
A row with a frequency weight gets the values of one of its repeats.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyome._numerics import Floats
from pyome.errors import ArgumentError, DataWarning, warn
from pyome.families.base import fractional
from pyome.families.glm import Family
from pyome.inference.covariance import Covariance
from pyome.inference.predict.means import mean_family, residuals
from pyome.inference.sandwich import FULL_LEVERAGE, leave_one_out_steps
from pyome.likelihoods.capabilities import ErrorSupports, RandomEffects, UnitScores
from pyome.likelihoods.cox.likelihood import PartialLikelihood
from pyome.likelihoods.regression import Regression

#: In a direction with less than this fraction of the largest robust error, there is no variance.
NO_ERROR = 1e-8
#: A tail's probability is at least this, so a quantile residual is within ±37.5.
LEAST_TAIL = np.finfo(float).tiny

#: P(Y < y), P(Y = y) and P(Y > y) for each observation.
Tails = tuple[Floats, Any, Floats]


def diagnostics_table(covariance: Covariance, seed: int) -> pd.DataFrame:
    """A row for each of the design's. One with no weight is not fitted, and gets nan."""
    estimate, likelihood = covariance.estimate, covariance.likelihood
    regression = Regression.required(likelihood, "A table of diagnostics")
    ErrorSupports.of(likelihood).check_inference("A table of diagnostics")
    RandomEffects.of(likelihood).check_independent("diagnostics()")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ArgumentError(f"seed must be a whole number from 0, not {seed!r}.")
    with np.errstate(all="ignore"):
        found = _influence(covariance, regression)
        if isinstance(regression, PartialLikelihood):
            found["deviance_residual"] = residuals(estimate, "deviance").to_numpy()[regression.kept]
        elif not regression.response.mean_names:
            left = np.where(found["leverage"] < FULL_LEVERAGE, 1 - found["leverage"], np.nan)
            for kind in ("deviance", "pearson"):
                values = residuals(estimate, kind).to_numpy()[regression.kept]
                found[f"standardized_{kind}"] = values / np.sqrt(covariance.scale * left)
        if (tails := _tails(covariance, regression)) is not None:
            found["quantile_residual"] = _quantile_residuals(*tails, seed)
    table = np.full((len(regression.design.y), len(found)), np.nan)
    table[regression.kept] = np.column_stack(list(found.values()))
    return pd.DataFrame(table, regression.design.index, list(found))


def _influence(covariance: Covariance, regression: Regression) -> dict[str, Floats]:
    """The leverages, and Cook's distances."""
    estimate, response, free = covariance.estimate, regression.response, covariance._free.copy()
    repeats = 1.0 if regression.repeats is None else regression.repeats
    inverse = _inverse_factor(covariance)
    if not response.has_joint_leverage:
        # As in R, the negative binomial's α is taken as known.
        free[regression.layout.own] = 0
    leverage = regression.leverage(estimate.point, free) / estimate.dispersion / repeats
    scores = UnitScores.of(estimate.spec.equations).score_matrix(estimate.point)
    if response.has_joint_leverage:
        steps = leave_one_out_steps(regression, estimate.point, free, scores, refuses=False)
        squares = (
            np.concatenate([((part @ inverse.T) ** 2).sum(axis=1) for part in steps]) / repeats
        )
    else:
        squares = (scores.row_lengths(free @ inverse.T) / estimate.dispersion / repeats) ** 2
        # A row of a Cox model also changes the others' risk sets. Its step is R's plain dfbeta.
        if not isinstance(regression, PartialLikelihood):
            squares /= np.where(leverage < FULL_LEVERAGE, 1 - leverage, np.nan) ** 2
    return {"leverage": leverage, "cooks_distance": squares / np.sum(leverage * repeats)}


def _inverse_factor(covariance: Covariance) -> Floats:
    """C⁻¹, where the covariance in the coordinates of F is CCᵀ."""
    size = covariance._free.shape[1]
    if covariance.choice.kind == "nonrobust" or not size:
        return np.eye(size) * np.sqrt(np.divide(covariance.estimate.dispersion, covariance.scale))
    _, errors, directions = np.linalg.svd(covariance._robust_root, full_matrices=False)
    if len(errors) < size or errors[-1] < NO_ERROR * errors[0]:
        warn(
            "Cook's distances are nan, because the robust covariance has no inverse: there are too"
            " few clusters, or a level has one row. A fit with the default cov_type has them.",
            DataWarning,
        )
        return np.full((size, size), np.nan)
    return directions / errors[:, None]


def _quantile_residuals(below: Floats, at: Any, above: Floats, seed: int) -> Floats:
    """Φ⁻¹(P(Y < y) + u·P(Y = y)) for a uniform u (Dunn and Smyth 1996), from the nearer tail."""
    # A stream of its own, since simulated data may have been drawn with the very same seed.
    share = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0]).random(len(below))
    below, above = below + share * at, above + (1 - share) * at
    return np.sign(below - above) * -special.ndtri(np.minimum(below, above).clip(LEAST_TAIL, 0.5))


def _tails(covariance: Covariance, regression: Regression) -> Tails | None:
    """None where the model states no whole distribution, as for a quasi-likelihood."""
    estimate, (y, weights, _) = covariance.estimate, regression.data
    if isinstance(regression, PartialLikelihood):
        return _survival_tails(regression, estimate.point)
    mean = regression.response.mean(regression.inputs(estimate.point))
    if regression.response.mean_names:
        sides = np.sign(np.arange(mean.shape[1]) - y[:, None])
        below, at, above = ((mean * (sides == side)).sum(axis=1) for side in (-1, 0, 1))
        return below, at, above
    if (family := mean_family(regression, estimate.theta)) is None:
        return None
    weights = np.ones(len(y)) if weights is None else weights
    weights = weights if regression.repeats is None else weights / regression.repeats
    return _family_tails(family, y, mean, weights, covariance.scale)


def _family_tails(
    family: Family, y: Floats, mean: Floats, weights: Floats, scale: float
) -> Tails | None:
    """A weight is the trials or the exposure of a count, and otherwise divides the dispersion."""
    from scipy import stats  # It is slow to import.

    name, spread, alpha = family.name, scale / weights, getattr(family, "alpha", 0.0)
    if name in ("gaussian", "gamma", "inverse_gaussian"):
        law = {
            "gaussian": stats.norm(mean, np.sqrt(spread)),
            "gamma": stats.gamma(1 / spread, scale=mean * spread),
            "inverse_gaussian": stats.invgauss(mean * spread, scale=1 / spread),
        }[name]
        return law.cdf(y), 0.0, law.sf(y)
    if name == "binomial" and not fractional(weights).any():
        law = stats.binom(np.rint(weights), mean)
    elif name == "poisson" or (name == "negative_binomial" and (weights == 1).all()):
        law = (
            stats.nbinom(1 / alpha, 1 / (1 + alpha * mean))
            if alpha
            else stats.poisson(mean * weights)
        )
    else:
        return None
    if fractional(y * weights).any():
        return None
    counts = np.rint(y * weights)
    return law.cdf(counts - 1), law.pmf(counts), law.sf(counts)


def _survival_tails(cox: PartialLikelihood, point: Floats) -> Tails:
    """From S = exp(−H), for the hazard H that a row has accumulated since its entry.

    An event lies within the step that H takes at its time, and a censored row anywhere beyond.
    """
    shares, sets, eta = cox.shares(point), cox.sets, cox.inputs(point)[0]
    before, step = shares.expected / sets.weights, np.full(len(sets), np.inf)
    ties = np.searchsorted(sets.last, np.flatnonzero(sets.event))
    # The steps are relative to a tie's first risk set, which keeps them within range.
    log_risk = shares.log_risk[np.searchsorted(sets.events, sets.first)]
    steps = sets.mean_weight * np.exp(log_risk[sets.tie] - shares.log_risk)
    relative = np.exp(eta[sets.event] - log_risk[ties])
    step[sets.event] = relative * sets.by_tie(steps)[ties]
    before[sets.event] -= relative * sets.by_tie(steps * (1 - sets.removed))[ties]
    before = np.maximum(before, 0)
    return -np.expm1(-before), np.exp(-before) * -np.expm1(-step), np.exp(-before - step)
