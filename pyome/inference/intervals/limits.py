"""Confidence limits of any functions of θ, such as predictions, effects and contrasts.

Describe the functions as `Quantities`, and hand them to the `ends` of one of the three kinds of
`Limits`. `Results._limits` makes the kind that a method names. Wald's limits are those of the
delta method, ψ ± q·‖∇ψᵀC‖ for the covariance CCᵀ. The constrained ones are in
`constrained.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from pyome._numerics import Floats
from pyome.errors import ArgumentError
from pyome.families.glm import Family
from pyome.fitting.profile_maxima import Quantity
from pyome.inference.covariance import Covariance
from pyome.inference.intervals.profile import Profile

#: A value this far outside the range of its link is on the boundary but for rounding.
ON_BOUNDARY = 1e-9

#: From θ and a matrix C, each quantity's value and the length ‖gᵀC‖ for its gradient g.
Measure = Callable[[Floats, Floats], tuple[Floats, Floats]]


def _no_profile(position: int) -> Quantity:
    raise ArgumentError("These quantities depend on more than θ, so they have no profile.")


class Quantities(NamedTuple):
    """Functions of θ that need limits, each on a scale such as the link's."""

    measure: Measure
    #: The quantity at a position among the flattened values, for its profile.
    one: Callable[[int], Quantity] = _no_profile
    #: If they are linear predictors of means, the family and link that they belong to.
    family: Family | None = None
    #: Whether they are log odds of a response's levels. Their profiles are too slow for a default.
    of_levels: bool = False
    #: Whether they are log hazard ratios, which have no `family` to allow for a skewed likelihood.
    of_hazards: bool = False

    def at(self, theta: Floats, factor: Floats) -> tuple[Floats, Floats]:
        """The delta method: the values, and their errors for the covariance factor·factorᵀ."""
        with np.errstate(all="ignore"):
            values, errors = self.measure(theta, factor)
        return np.ravel(values), np.ravel(errors)

    def df(self, covariance: Covariance) -> Floats | None:
        """Their degrees of freedom, as `Covariance.df_of` gives them."""
        return covariance.df_of(lambda factor: self.at(covariance.estimate.theta, factor)[1])

    def slopes(self, theta: Floats, whitener: Floats) -> Floats:
        """The size of each slope in one arbitrary direction, which tells quantities apart."""
        return self.at(theta, whitener @ np.cos(np.arange(whitener.shape[1]))[:, None])[1]


class Limits(Protocol):
    """A method of confidence limits, at one level."""

    def ends(self, quantities: Quantities) -> Floats:
        """A row for each quantity, with its lower and its upper limit."""
        ...


@dataclass(frozen=True, eq=False)
class WaldLimits:
    """The limits of the delta method, which take the binding constraints as equalities."""

    covariance: Covariance
    alpha: float

    def ends(self, quantities: Quantities) -> Floats:
        centre, error = quantities.at(self.covariance.estimate.theta, self.covariance.factor)
        cut = self.covariance.quantile(self.alpha, quantities.df(self.covariance))
        return centre[:, None] + np.outer(cut * error, [-1, 1])


@dataclass(frozen=True, eq=False)
class ProfileLimits:
    """The calibrated limits of the profile likelihood, within the constraints."""

    profile: Profile
    #: The usual critical value, such as 1.96.
    cut: float

    def ends(self, quantities: Quantities) -> Floats:
        """Each quantity's own limits, which do not depend on the others that are asked for."""
        theta, whitener = self.profile.estimate.theta, self.profile.maxima.whitener
        whitener = self.profile.basis.to_user(whitener)
        # Quantities with the same value and slope need only one profile.
        marks = [quantities.at(theta, whitener[:, :1])[0], quantities.slopes(theta, whitener)]
        _, first, copies = np.unique(marks, return_index=True, return_inverse=True, axis=1)
        distinct = [self._bounded(quantities, i) for i in first]
        return self.profile.limits(self.cut, distinct, exact_at_bounds=True)[copies.ravel()]

    def band(self, places: list[Quantities], columns: int) -> Floats:
        """The limits at each place, widened to keep any order that the constraints give them."""
        each = [self._bounded(place, k) for place in places for k in range(columns)]
        return self.profile.limits(self.cut, each, exact_at_bounds=True, keep_order=True)

    def _bounded(self, quantities: Quantities, i: int) -> Quantity:
        """Quantity i within the range of the link, unless it is extrapolated beyond that."""
        quantity = quantities.one(i)
        low, high = quantities.family.eta_range if quantities.family else quantity.bounds
        value = quantity.evaluate(self.profile.estimate.theta)[0]
        within = low - ON_BOUNDARY <= value <= high + ON_BOUNDARY
        return replace(quantity, bounds=(low, high)) if within else quantity
