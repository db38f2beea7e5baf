"""p and the multipliers from θ alone, by closed forms, to compare with the solver's own.

    p ∝ w·exp(ηz),   λ0 = log Σ w·exp(ηz) − 1,   λ = −I⁻¹η,   U + Σ ν·∇g = τη

With binding constraints, I is inverted only on their null space. No dual of the solver's enters.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pyome._numerics import TINY, Floats
from pyome.constraints.projection import independent_rows
from pyome.fitting.estimate import Estimate
from pyome.formulation.supports import Supports
from pyome.matrix.basis import Basis

#: Within this fraction of the width from a support's end, θ has too few digits to give η.
AT_THE_END = 1e-8


class ClosedForms(NamedTuple):
    """p, η, λ0, λ and ν."""

    p: Floats
    eta: Floats
    normalization: Floats
    #: λ. nan for a parameter with no score equation.
    score: Floats
    #: ν. nan for a constraint that does not enter the score equation.
    constraints: Floats


def user_score(estimate: Estimate, point: Floats) -> Floats:
    """U/φ at a working point, in the user's units."""
    equations = estimate.spec.equations
    return equations.basis.gradients_to_user(equations.evaluate(point).score) / estimate.dispersion


def closed_forms(estimate: Estimate, point: Floats) -> ClosedForms:
    """p ∝ w·exp(ηz) with mean θ, and the multipliers that go with it."""
    supports, stated = estimate.supports, len(estimate.constraints.tangent)
    estimate = estimate.with_edges
    eta, nu = _eta_and_nu(estimate, point)
    p = softmax(supports.log_prior + eta[:, None] * supports.points, axis=1)
    score = eta * np.nan if estimate.penalty else _score_multipliers(estimate, point, eta)
    return ClosedForms(p, eta, normalization_multipliers(supports, eta), score, nu[:stated])


def normalization_multipliers(supports: Supports, eta: Floats) -> Floats:
    """λ0 = log Σ w·exp(ηz) − 1, where w is 1 with no prior."""
    weights = supports.prior if supports.weighted else supports.used
    return logsumexp(eta[:, None] * supports.points, axis=1, b=weights) - 1


def score_multipliers(
    basis: Basis, matrix: Floats, whitener: Floats, active: Floats, eta: Floats
) -> Floats:
    """λ = −Z(ZᵀMᵀZ)⁻¹Zᵀη, where Z spans the null space of the gradients `active`."""
    free = whitener @ independent_rows(active, whitener)[1]
    along = np.linalg.solve(free.T @ matrix.T @ free, basis.gradients_to_working(eta) @ free)
    return -basis.to_user(free @ along)


def _eta_and_nu(estimate: Estimate, point: Floats) -> tuple[Floats, Floats]:
    """The η that gives p the mean θ, and the ν for which U + Σ ν·∇g = τη."""
    supports, state, basis = estimate.supports, estimate.constraints, estimate.spec.equations.basis
    theta = basis.to_user(point)
    eta = supports.tilt(theta).eta
    # At the very end of a support, rounding leaves θ no digits to tell η by. The equation does.
    at_end = supports.near_an_end(theta, AT_THE_END) & bool(estimate.penalty)
    unknown = np.eye(len(theta))[at_end | ~estimate.has_score]
    whitener = basis.to_user(estimate.whitened[0])
    normals = np.vstack([state.tangent.matrix[state.imposed], unknown]) @ whitener
    lengths = np.linalg.norm(normals, axis=1).clip(min=TINY)
    excess = (estimate.penalty * eta - user_score(estimate, point)) @ whitener
    solved = np.linalg.lstsq(normals.T / lengths, excess)[0] / lengths
    nu, count = np.where(state.as_written, np.nan, 0.0), state.imposed.sum()
    nu[state.imposed] = solved[:count]
    if estimate.penalty:
        eta[at_end] -= solved[count:] / estimate.penalty
    return eta, nu


def _score_multipliers(estimate: Estimate, point: Floats, eta: Floats) -> Floats:
    """λ, with M = I − Σ ν·∇²g."""
    equations, state, whitener = estimate.spec.equations, estimate.constraints, estimate.whitened[0]
    basis, matrix = equations.basis, equations.evaluate(point).information / estimate.dispersion
    if state.curvature is not None:
        matrix = matrix - basis.hessian_to_working(state.curvature)
    active = np.vstack([estimate.gradients[state.imposed], estimate.held])
    return np.where(
        estimate.has_score, score_multipliers(basis, matrix, whitener, active, eta), np.nan
    )
