"""The true solution of a problem, from Newton's method and closed forms. No NLP solver helps."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from pyome._numerics import Floats
from pyome.fitting.closed_forms import normalization_multipliers, score_multipliers
from pyome.fitting.estimate import Estimate
from pyome.fitting.newton import warm_start
from pyome.fitting.newton.cutting_planes import working_polyhedron
from pyome.fitting.newton.penalized import PenalizedObjective
from pyome.fitting.newton.step import Newton
from pyome.formulation.supports import Supports

#: Newton's method stops at a step this many standard errors long, and takes that step too.
TOLERANCE = 1e-10
#: Within this fraction of the width from a support's end, the score gives η better than θ does.
AT_END = 1e-4


@dataclass(frozen=True, eq=False)
class Reference:
    theta: Floats
    errors: Floats
    #: λ, λ0, η and Σ ν·∇g, as the rows of a matrix. The sum is unique even where ν is not.
    multipliers: Floats
    #: What makes each multiplier a pure number: λ is in units of θ, and η and ν·∇g in its inverse.
    units: Floats

    @classmethod
    def of(cls, statement: Estimate) -> Self | None:
        """Reads only the problem from `statement`. None where no closed form applies."""
        if statement.edited or not statement.constraints.is_linear.all():
            return None
        newton = _maximum(statement)
        if not newton.size < warm_start.TIGHT:
            return None
        equations, supports = statement.spec.equations, statement.supports
        basis, stated = equations.basis, statement.constraints.tangent.matrix
        theta = basis.to_user(newton.target)
        errors = np.linalg.norm(basis.to_user(newton.whitener), axis=1)
        eta, pull = _exponent(supports, theta), newton.multipliers[: len(stated)] @ stated
        binding = statement.gradients[newton.binding[newton.binding < len(stated)]]
        if (domain_constraints := equations.domain_constraints) is not None:
            pull = (
                pull
                + newton.domain_multipliers
                @ domain_constraints.in_theta.rows(newton.domain_constraints).dense()
            )
            binding = np.vstack(
                [binding, domain_constraints.rows(newton.domain_constraints).matrix]
            )
        if statement.penalty:
            # At the end of a support, θ no longer shows η, but U + Σ ν·∇g = τη still does.
            slope = basis.gradients_to_user(equations.evaluate(newton.target).score)
            room = np.minimum(theta - supports.low, supports.high - theta)
            at_end = room < AT_END * (supports.high - supports.low)
            eta = np.where(at_end, (slope / statement.dispersion + pull) / statement.penalty, eta)
        normalization, score = normalization_multipliers(supports, eta), np.full(len(theta), np.nan)
        if not statement.penalty:
            phi = equations.dispersion(newton.target)
            information = equations.evaluate(newton.target).information / phi
            score = score_multipliers(basis, information, newton.whitener, binding, eta)
        units = [errors, np.ones(len(theta)), 2 / (supports.high - supports.low), 1 / errors]
        return cls(theta, errors, np.array([score, normalization, eta, pull]), np.array(units))

    def estimate_error(self, found: Estimate) -> float:
        """The largest error of an estimate, in its standard errors."""
        return float((abs(found.theta - self.theta) / self.errors).max())

    def multiplier_error(self, found: Estimate) -> float:
        """The largest error of a multiplier: relative, or in `units` if it is smaller than that."""
        state = found.with_edges.constraints
        pull = state.multipliers @ state.tangent.matrix
        misses = abs(np.array([*found.duals, pull]) - self.multipliers)
        relative = misses / np.maximum(abs(self.multipliers), self.units)
        return float(relative[~np.isnan(self.multipliers)].max())


def _maximum(statement: Estimate) -> Newton:
    equations = statement.spec.equations
    rows = working_polyhedron(equations, statement.constraints.tangent)
    if not statement.penalty:
        return warm_start.find_warm_start(equations, rows, TOLERANCE).newton
    objective = PenalizedObjective(
        equations, statement.supports, statement.penalty, statement.dispersion
    )
    return warm_start.find_warm_start(objective, rows, TOLERANCE).newton


def _exponent(supports: Supports, theta: Floats) -> Floats:
    """The η for which p ∝ w·exp(η·z) has the mean θ, to rounding error."""
    eta, gaps = supports.tilt(theta).eta, supports.points - theta[:, None]
    p = softmax(supports.log_prior + eta[:, None] * gaps, axis=1)
    return eta - (p * gaps).sum(axis=1) / supports.variance(p)
