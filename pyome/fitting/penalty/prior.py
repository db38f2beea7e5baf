"""exp(τ·H) as a prior on a regression's slopes, for penalty="auto".

A column's origin moves the intercept, so the prior must say nothing about that. It is flat along
the intercept, the cuts and any other parameter that is no slope. The ConcreteModel gets the same
estimate from supports that are centred on those parameters' values, where H does not pull.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pyome._numerics import Floats, Mask
from pyome.constraints.projection import project
from pyome.formulation.supports import Supports, Tilt
from pyome.likelihoods.base import Evaluation
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.starts import REACH
from pyome.matrix.basis import Basis, Polyhedron

#: Before the data are seen, the median of σ: the standard deviation of logistic slopes, each times
#: its column's spread. It and `selection.LOG_PENALTY_SD` were tuned on other designs than those of
#: benchmarks/separation.py.
TYPICAL_SPREAD = 1.6
#: More slopes than this are expected to share a fixed spread of the linear predictor. Binary data
#: with more columns than rows cannot tell that spread, so the expectation must be a plausible one.
MANY_SLOPES = 10
#: A column that adds less than this to the constant has no part in it but by rounding.
NEGLIGIBLE_PART = 1e-8
#: In the search for the constraints' most likely point, a flat direction is this much cheaper.
FLAT_SCALE = 1e4
#: A squared Newton step below this, in standard deviations, gains only rounding error.
LEVEL_TOLERANCE = 1e-16


class PriorTerms(NamedTuple):
    """H with its slope and curvature in working coordinates, and each flat direction's level."""

    entropy: Evaluation
    #: A matrix R with RᵀR equal to that curvature.
    root: Floats
    levels: Floats


@dataclass(frozen=True, eq=False)
class SlopePrior:
    """The log prior over τ: max H(θ − flat·c), over the level c of each flat direction."""

    supports: Supports
    basis: Basis
    #: A column for each flat direction. No two share a parameter. One with several parameters is
    #: the constant of a model such as `y ~ 0 + group`, which shrinks towards a common level.
    flat: Floats
    #: The τ at which the slopes' prior has the typical spread.
    typical_penalty: float

    @classmethod
    def of(cls, regression: Regression, supports: Supports, with_prior: Collection[str]) -> Self:
        """A parameter whose support the user gave, or that is named in `prior`, is never flat."""
        stated = ~supports.automatic | np.isin(supports.names, list(with_prior))
        levels = _level_directions(regression)
        slopes = np.count_nonzero(levels[:, np.count_nonzero(levels, axis=0) == 1], axis=1) == 0
        low, high = regression.default_supports()
        spreads = supports.variance(supports.prior) / ((high - low) / (2 * REACH)) ** 2
        typical = TYPICAL_SPREAD * regression.response.effect_size
        typical /= np.sqrt(max(slopes.sum() / len(regression.layout.predictors) / MANY_SLOPES, 1))
        counted = slopes if slopes.any() else ~slopes
        penalty = float(np.exp(np.log(spreads[counted]).mean())) / typical**2
        flat, y = levels[:, ~levels[stated].any(axis=0)], regression.data.y
        if (y == y[0]).all() and regression.response.extreme(y).all():
            # With no events, say, only its own support keeps the intercept finite.
            wider = np.where(slopes, 1.0, np.sqrt(max(penalty, 1.0)))
            supports, flat = supports.widened(wider, regression.ranges()), flat[:, :0]
        return cls(supports, regression.basis, flat, penalty)

    @cached_property
    def moves(self) -> Mask:
        """The parameters whose supports follow the estimate."""
        return np.asarray(self.flat.any(axis=1))

    @cached_property
    def alone(self) -> Mask:
        """Those that are a flat direction by themselves, and so are not shrunk at all."""
        return np.asarray(self.flat[:, np.count_nonzero(self.flat, axis=0) == 1].any(axis=1))

    @cached_property
    def centre(self) -> Floats:
        return self.supports.mean(self.supports.prior)

    @cached_property
    def variance(self) -> Floats:
        return self.supports.variance(self.supports.prior)

    def terms(self, point: Floats) -> PriorTerms:
        """The prior and its derivatives at a working point."""
        theta, supports = self.basis.to_user(point), self.supports
        levels, tilt = self._best_levels(theta)
        root, shifted = self.root(tilt.variance), theta - self.flat @ levels
        outside = self.moves & ((shifted < supports.low) | (shifted > supports.high))
        value = -np.inf if outside.any() else supports.entropy(tilt.p)
        slope = -self.basis.gradients_to_working(np.where(self.alone, 0.0, tilt.eta))
        return PriorTerms(Evaluation(value, slope, root.T @ root), root, levels)

    def _best_levels(self, theta: Floats) -> tuple[Floats, Tilt]:
        """Newton's method, from the levels that a Normal prior would give."""
        flat, weights = self.flat, 1 / self.variance
        levels = ((theta - self.centre) * weights) @ flat / (weights @ flat**2)
        for _ in range(30):
            tilt = self.supports.tilt(theta - flat @ levels)
            slope, curvature = tilt.eta @ flat, (1 / tilt.variance) @ flat**2
            if (slope**2 < LEVEL_TOLERANCE * curvature).all():
                break
            levels = levels + slope / curvature
        return levels, tilt

    def root(self, variance: Floats) -> Floats:
        """The R for which RᵀR is diag(1/variance) less its part along the flat directions."""
        scale = 1 / np.sqrt(variance)
        along = self.flat * scale[:, None]
        along /= np.linalg.norm(along, axis=0)
        rows = (np.eye(len(scale)) - along @ along.T) * scale
        return self.basis.gradients_to_working(rows[~self.alone])

    def highest_entropy(self, polyhedron: Polyhedron) -> float:
        """About the most H that the constraints allow: that of their point nearest the centre."""
        spread, theta = np.sqrt(self.variance), self.centre
        if len(polyhedron.constant):
            matrix = self.basis.gradients_to_user(polyhedron.matrix)
            flat = self.flat / np.linalg.norm(self.flat / spread[:, None], axis=0)
            whitener = np.column_stack([np.diag(spread), FLAT_SCALE * flat])
            slack = matrix @ theta + polyhedron.constant
            near = project(0 * whitener[0], matrix @ whitener, slack, polyhedron.equality)
            theta = theta if near is None else theta + spread * near.point[: len(theta)]
        return self.supports.entropy(self._best_levels(theta)[1].p)

    def box(self) -> Polyhedron:
        """The ends of the supports that stay where they are."""
        low, high = self.supports.inner_box()
        box = Polyhedron.box(np.where(self.moves, -np.inf, low), np.where(self.moves, np.inf, high))
        return replace(box, matrix=self.basis.gradients_to_working(box.matrix))

    def covering(self, point: Floats, ranges: tuple[Floats, Floats]) -> Self:
        """With each automatic support doubled that would cap its slope. Itself if none would."""
        theta = self.basis.to_user(point)
        shifted = theta - self.flat @ self._best_levels(theta)[0]
        wider = self.supports.covering(np.where(self.alone, self.centre, shifted), ranges)
        return self if wider is self.supports else replace(self, supports=wider)

    def placed(self, levels: Floats, penalty: float) -> Supports:
        """Supports on which the plain penalized problem has the estimate with these levels.

        That of an unshrunk parameter is widened too, so that it is shrunk no more than at τ = 1 if
        a nonlinear constraint moves it.
        """
        growth = np.where(self.alone, np.sqrt(max(penalty, 1.0)) - 1, 0.0)[:, None]
        points = self.supports.points
        points = points + growth * (points - self.centre[:, None]) + (self.flat @ levels)[:, None]
        return replace(self.supports, points=points)


def _level_directions(regression: Regression) -> Floats:
    """As columns: each linear predictor's constant, and each ancillary parameter."""
    layout, columns, size = regression.layout, regression.columns, len(regression.names)
    found = list(np.eye(size)[layout.own])
    if columns.constant is not None and layout.response.intercept_shift is None:
        part = abs(columns.constant) * (abs(columns.mean) + columns.spread)
        constant = np.where(part > NEGLIGIBLE_PART, columns.constant, 0.0)[None]
        found += [layout.in_theta(constant, k)[0] for k in range(len(layout.predictors))]
    return np.array(found).reshape(-1, size).T
