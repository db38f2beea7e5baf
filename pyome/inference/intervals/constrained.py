"""Confidence limits that keep their level under inequalities, and the p-values that go with them.

A Wald interval around a constrained estimate does not keep its level. Its standard error ignores
that other constraints might have bound, and the estimate is biased. So these intervals start from
the free fit, which is the same fit without its inequalities, and move towards the constrained
estimate. Where the free fit has no usable standard error, the profile likelihood gives the limits.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pyome._numerics import Floats, Mask
from pyome._progress import counted
from pyome.constraints.feasibility import furthest_feasible
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.data.columns import listing
from pyome.errors import ArgumentError, ConstraintWarning, DataError, PyomeError, warn
from pyome.families.glm import Family
from pyome.fitting.estimate import Estimate, Refits
from pyome.fitting.newton.warm_start import maximize
from pyome.fitting.plan import working_polyhedron
from pyome.inference.covariance import Covariance, CovarianceChoice, quantile
from pyome.inference.covariance_warnings import full_leverage_warnings
from pyome.inference.intervals.profile import Profile, Quantity
from pyome.likelihoods.regression import Regression

#: The estimate is at most this share of half the interval's length from the interval's centre.
#: A truth is lost by that only if the estimate misses it by 1.75 half-lengths: 3.4 standard errors.
OFF_CENTRE = 0.75
#: An estimate that the constraints bias by more standard errors than this may miss by that much.
MOST_BIAS = 2.0
#: A weight or a remainder this small, among rows one standard error long, is rounding error.
NEGLIGIBLE = 1e-9
#: A free fit with this share of the constrained fit's dispersion has only rounding error left.
PERFECT = 1e-14
#: Separated data are fitted until a Newton step is this many standard errors long. Estimates that
#: are finite have then converged, and the others have standard errors of about its inverse.
NEAR_SUPREMUM = 1e-5
#: An estimate is infinite if its standard error there is this many times the penalized fit's.
DIVERGING = 30.0
#: An infinite estimate runs one way if dropping the penalty moves it this far on the link's scale.
ONE_WAY = 3.0
#: An estimate depends on an edge if holding the edge leaves less than this share of its error.
HELD_BY_EDGE = 0.95
#: A parameter this many standard errors from an end of its range has a skewed likelihood. For a
#: Poisson rate that means under 20 events, where Wald's interval can cover less than 92%.
NEAR_RANGE_END = 4.5
#: A Wald limit is too short if the score there is under this share of what a parabola would have.
#: That means up to 6 events under the log link, and up to 20 under the identity link.
SKEWED = 0.7
#: The score at a probability this near 1 is mostly rounding error.
NEARLY_CERTAIN = 1e-10
#: One table profiles at most this many cells of the design, summed over its quantities, and each
#: profile counts as at least `SMALL_DESIGN` cells. That keeps the profiles to some seconds.
MOST_PROFILED, SMALL_DESIGN = 30_000_000, 100_000
#: Estimates and errors that agree to this many decimals are taken to be of the same quantity.
SAME_DECIMALS = 8
#: Bisection looks between these multiples of a margin. Its steps bring it down to rounding error.
BRACKET, HALVINGS = (1e-12, 1e12), 60


#: From θ and a matrix A, each quantity's value and the length ‖gᵀA‖ for its gradient g.
Measure = Callable[[Floats, Floats], tuple[Floats, Floats]]


class Quantities(NamedTuple):
    """Functions of θ that need limits, each on a scale such as the link's."""

    measure: Measure
    #: The quantity at a position among the flattened values, for its profile.
    one: Callable[[int], Quantity]
    #: If they are linear predictors of means, the family and link that they belong to.
    family: Family | None = None
    #: Whether they are log odds of a response's levels. Their profiles are too slow for a default.
    of_levels: bool = False


@dataclass(frozen=True, eq=False)
class WaldLimits:
    covariance: Covariance
    alpha: float

    def ends(self, quantities: Quantities) -> tuple[Floats, Floats]:
        covariance = self.covariance
        factor = covariance.likelihood.basis.to_user(covariance.factor)
        centre, error = quantities.measure(covariance.estimate.theta, factor)
        half = quantile(covariance, self.alpha) * error
        return np.ravel(centre - half), np.ravel(centre + half)


class Comparison(NamedTuple):
    """Some quantities in the constrained fit and in the free fit."""

    value: Floats
    #: Whether the constraints bias `value` by more than `MOST_BIAS`.
    biased: Mask
    centre: Floats
    error: Floats
    #: Where `centre` and `error` are of no use, and the profile likelihood must give the limits.
    irregular: Mask
    #: The irregular ones that are infinite or on an edge, as for a group with no events.
    extreme: Mask

    def wald_ends(
        self, cut: Floats | float, ranges: Floats | None, family: Family | None = None
    ) -> Floats:
        """By `constrained_ends`. For means of a `family`, they are widened by `skewed_limits`."""
        with np.errstate(invalid="ignore"):
            free = self.centre[:, None] + np.outer(cut * self.error, [-1, 1])
            ends = constrained_ends(self.value, free, self.biased, ranges)
        # Infinite log odds have no length to move.
        ends = np.where(np.isfinite(ends), ends, free)
        if family is None:
            return ends
        low, high = skewed_limits(family, self.centre, self.error, cut).T
        return np.column_stack([np.fmin(ends[:, 0], low), np.fmax(ends[:, 1], high)])

    def open_sides(self, penalized: Floats, least: float) -> tuple[Mask, Mask]:
        """Which can fall without end, and which can rise, judged by how far they are from their
        `penalized` values. One that is nearer than `least` can do both.
        """
        with np.errstate(invalid="ignore"):
            moved = self.centre - penalized
        return self.extreme & ~(moved > least), self.extreme & ~(moved < -least)


class FreeFit:
    """The fit with its linear equalities alone, and what constrained intervals need of it.

    Raises a PyomeError if there is no such fit.
    """

    def __init__(self, covariance: Covariance, refits: Refits) -> None:
        self.constrained, self.refits = covariance.estimate, refits
        #: As it was solved, which for separated data is with a penalty.
        self.solved = free_covariance(covariance, refits)
        free = self.solved.estimate
        # With a chosen penalty the errors are posterior ones, which hold for separated data too.
        self.diverges = bool(free.separation) and free.tuning is None
        self.covariance = self.solved
        if self.diverges:
            self.covariance = Covariance(_near_supremum(free), covariance.choice)
        if self.solved is not covariance and not self.covariance.scale > PERFECT * covariance.scale:
            raise DataError(
                "Without its inequalities this model fits every row exactly, so nothing is left to"
                " estimate its dispersion from."
            )
        self.factors = _covariance_factors(self.covariance)
        self.bias = Bias(self.constrained)

    def note(self) -> str:
        """What a reader must know of the limits if the free fit diverges."""
        return (
            "Without its inequalities this fit has no finite estimate for"
            f" {listing(list(self.solved.estimate.separation.diverging))}. Their limits are from"
            " the profile likelihood, and are exact for a group with no events."
        )

    def compare(self, measure: Measure) -> Comparison:
        def measured(theta: Floats, whitener: Floats) -> list[Floats]:
            with np.errstate(all="ignore"):
                return [np.ravel(each) for each in measure(theta, whitener)]

        free, bias = self.covariance.estimate, self.bias
        value, error = measured(self.constrained.theta, bias.whitener)
        biased = measured(self.constrained.theta, bias.shift)[1] > MOST_BIAS * error
        centres, errors = zip(*(measured(free.theta, each) for each in self.factors), strict=True)
        centre, error = centres[0], np.max(errors, axis=0)
        irregular = extreme = np.zeros(len(value), bool)
        if self.diverges or free.on_edge.any():
            unheld = measured(free.theta, _axes(free, edges=False))[1]
        if free.on_edge.any():
            held = measured(free.theta, _axes(free, edges=True))[1]
            irregular = held < np.sqrt(NEGLIGIBLE) * unheld
            if free.mean_on_edge:
                irregular, extreme = held < HELD_BY_EDGE * unheld, irregular
        if self.diverges:
            penalized = self.solved.estimate
            finite, usual = measured(penalized.theta, _axes(penalized, edges=False))
            infinite = ~(unheld <= DIVERGING * usual) | ~np.isfinite(centre) & np.isfinite(finite)
            irregular, extreme = irregular | infinite, extreme | infinite
        return Comparison(value, biased, centre, error, irregular, extreme)

    def as_solved(self, measure: Measure, estimate: Estimate) -> tuple[Floats, Floats]:
        """Values, and the standard errors that the likelihood over `scale` gives them."""
        plain = Covariance(estimate, CovarianceChoice("nonrobust"))
        factor = plain.likelihood.basis.to_user(plain.factor) * np.sqrt(self.scale / plain.scale)
        with np.errstate(all="ignore"):
            values, errors = measure(estimate.theta, factor)
        return np.ravel(values), np.ravel(errors)

    @cached_property
    def scale(self) -> float:
        """What ℓ is divided by: the dispersion, or with robust errors the largest design effect."""
        robust = self.covariance.choice.kind != "nonrobust"
        return self.solved.profile_scale if robust else self.covariance.scale

    @cached_property
    def profiles(self) -> list[Profile]:
        """That of the free fit, and if an inequality binds, that under the constraints too.

        The second reaches beyond the estimate even where the data contradict the constraints.
        Nonlinear constraints do not have it.
        """
        found = [Profile(self.solved.estimate, self.refits, self.scale)]
        if self.constrained.inequality_binds:
            with suppress(ArgumentError):
                found.append(Profile(self.constrained, self.refits, self.scale))
        return found


class ConstrainedLimits:
    """The limits of one table, which may ask for them a block of quantities at a time."""

    def __init__(self, free: FreeFit, alpha: float) -> None:
        self.free, self.alpha, self.cut = free, alpha, quantile(free.covariance, alpha)
        self.profiles_left = _affordable_profiles(free)
        #: The profile's limits less the estimate, for each distinct quantity so far.
        self.known: dict[tuple[float, ...], Floats] = {}

    def ends(self, quantities: Quantities) -> tuple[Floats, Floats]:
        """The lower and upper limits, flattened."""
        low, high = self.table(quantities, self.free.compare(quantities.measure), None).T
        return low, high

    def table(self, quantities: Quantities, found: Comparison, ranges: Floats | None) -> Floats:
        ends = found.wald_ends(self.cut, ranges, quantities.family)
        if found.irregular.any() and quantities.of_levels:
            ends[found.irregular] = self._without_profile(quantities, found)
        elif found.irregular.any():
            ends[found.irregular] = self._profiled(quantities, found)
        return ends if ranges is None else np.clip(ends.T, *ranges.T).T

    def _profiled(self, quantities: Quantities, found: Comparison) -> Floats:
        rows = np.flatnonzero(found.irregular)
        # Rows that differ only in their offset have one key, and need only one profile.
        with np.errstate(all="ignore"):
            marks = np.column_stack([found.centre - found.value, np.log(found.error)])[rows]
            probe = self.free.bias.whitener @ np.cos(np.arange(self.free.bias.whitener.shape[1]))
            along = np.ravel(quantities.measure(self.free.constrained.theta, probe[:, None])[1])
            marks = np.column_stack([marks, np.log(along[rows])])
        marks = np.nan_to_num(marks, posinf=0, neginf=0).round(SAME_DECIMALS)
        distinct, first, copies = np.unique(marks, return_index=True, return_inverse=True, axis=0)
        keys = [tuple(each) for each in distinct.tolist()]
        new = [(key, i) for key, i in zip(keys, rows[first], strict=True) if key not in self.known]
        self.profiles_left -= len(new)
        try:
            if self.profiles_left < 0:
                raise ArgumentError("There are too many to profile at once.")
            for key, i in counted("Profiling", new):
                self.known[key] = self._hull(quantities, found, i) - found.value[i]
        except PyomeError as error:
            warn(
                "Some limits are only approximate. Without inequalities their estimates are"
                f" infinite or on an edge, and the profile likelihood was not used: {error}",
                ConstraintWarning,
            )
            return self._without_profile(quantities, found)
        return np.array([self.known[key] for key in keys])[copies] + found.value[rows, None]

    def _hull(self, quantities: Quantities, found: Comparison, i: int) -> Floats:
        """With no events, ℓ is the log probability of none. So letting it fall to log(α/2) gives
        the exact limit of Clopper and Pearson, or of Garwood for counts.
        """
        cut = np.sqrt(-2 * special.log_ndtr(-self.cut)) if found.extreme[i] else self.cut
        one = [quantities.one(i)]
        limits = [profile.limits(cut, one, calibrate=False) for profile in self.free.profiles]
        return np.array([min(found.value[i], np.min(limits)), max(found.value[i], np.max(limits))])

    def _without_profile(self, quantities: Quantities, found: Comparison) -> Floats:
        """The Wald limits of the free fit as it was solved, open on the side where it diverges.

        A mean's other limit is at least the exact one for no events in its effective sample size.
        """
        solved, family = self.free.solved, quantities.family
        centre, error = self.free.as_solved(quantities.measure, solved.estimate)
        ends = found._replace(centre=centre, error=error).wald_ends(self.cut, None)
        if not self.free.diverges:
            return ends[found.irregular]
        # A coefficient has its column's unit, so only the sign of its move has a meaning.
        down, up = found.open_sides(centre, 0.0 if family is None else ONE_WAY)
        if family is not None and family.link.power is None:
            unpenalized = replace(solved.estimate, penalty=0.0)
            error = self.free.as_solved(quantities.measure, unpenalized)[1]
            with np.errstate(all="ignore"):
                mean = -special.log_ndtr(-self.cut) * error**2 * family.expected(centre)
                mean = -np.expm1(-mean) if family.mean_range[1] == 1 else mean
                ends[down, 1] = np.fmax(ends[:, 1], family.link.eta(mean))[down]
                ends[up, 0] = np.fmin(ends[:, 0], family.link.eta(1 - mean))[up]
        ends[down, 0], ends[up, 1] = -np.inf, np.inf
        return ends[found.irregular]


@dataclass(frozen=True, eq=False)
class ProfileLimits:
    """The calibrated limits of the profile likelihood, within the constraints."""

    profile: Profile
    #: The usual critical value, such as 1.96.
    cut: float

    def ends(self, quantities: Quantities) -> tuple[Floats, Floats]:
        """Each quantity's own limits, which do not depend on the others that are asked for."""
        # Quantities with the same value and slope in an arbitrary direction need only one profile.
        whitener = self.profile.basis.to_user(self.profile.maxima.whitener)
        probe = whitener @ np.cos(np.arange(len(whitener)))[:, None]
        marks = np.reshape(quantities.measure(self.profile.estimate.theta, probe), (2, -1))
        _, first, copies = np.unique(marks, return_index=True, return_inverse=True, axis=1)
        distinct = [self._bounded(quantities, i) for i in first]
        low, high = self.profile.limits(self.cut, distinct, exact_at_bounds=True)[copies.ravel()].T
        return low, high

    def band(self, places: list[Quantities], columns: int) -> Floats:
        """The limits at each place, widened to keep any order that the constraints give them."""
        each = [self._bounded(place, k) for place in places for k in range(columns)]
        return self.profile.limits(self.cut, each, exact_at_bounds=True, keep_order=True)

    def _bounded(self, quantities: Quantities, i: int) -> Quantity:
        """Within the range of the link, unless it is extrapolated beyond that."""
        quantity = quantities.one(i)
        low, high = quantities.family.eta_range if quantities.family else quantity.bounds
        value = quantity.evaluate(self.profile.estimate.theta)[0]
        within = low - NEGLIGIBLE <= value <= high + NEGLIGIBLE
        return replace(quantity, bounds=(low, high)) if within else quantity


Limits = WaldLimits | ConstrainedLimits | ProfileLimits


class ConstrainedCoefficients:
    """The constrained intervals of θ, and the test statistics that go with them."""

    def __init__(self, free: FreeFit) -> None:
        self.free, estimate = free, free.constrained
        equations = estimate.spec.equations
        units, bounds = np.eye(len(estimate.theta)), np.transpose(equations.ranges())
        self.quantities = Quantities(
            lambda theta, whitener: (theta, np.linalg.norm(whitener, axis=1)),
            lambda j: Quantity.linear(equations.names[j], units[j], 0.0, tuple(bounds[j])),
        )
        found, ranges = free.compare(self.quantities.measure), feasible_ranges(estimate)
        natural = equations.feasible_ranges()
        self.ranges = np.clip(ranges.T, *natural).T
        # Rounding leaves a parameter that equalities fix with a trace of a standard error.
        error = np.where(found.error < NEGLIGIBLE * estimate.free_errors, 0.0, found.error)
        room = np.minimum(found.centre - natural[0], natural[1] - found.centre)
        has_profile = equations.has_objective and not estimate.penalty
        skewed = (room < NEAR_RANGE_END * error) & estimate.inequality_binds & has_profile
        #: By alpha. They remember their profiles, which the tables of one fit then share.
        self.limits: dict[float, ConstrainedLimits] = {}
        self.found = found._replace(
            value=estimate.without_dust(found.value),
            centre=estimate.without_dust(found.centre),
            error=error,
            irregular=found.irregular | skewed,
        )

    def ends(self, alpha: float) -> Floats:
        if alpha not in self.limits:
            self.limits[alpha] = ConstrainedLimits(self.free, alpha)
        return self.limits[alpha].table(self.quantities, self.found, self.ranges)

    def statistics(self) -> Floats:
        """The least quantile at which an interval holds 0. nan if θ_j is fixed or cannot be 0."""
        found, free, (low, high) = self.found, self.free, self.ranges.T
        testable = (low <= 0) & (high >= 0) & (low < high) & ((found.error > 0) | found.irregular)
        rows = np.flatnonzero(found.irregular & testable)
        try:
            if len(rows) > _affordable_profiles(free):
                raise ArgumentError("There are too many to profile.")
            profiled = [self._profile_statistic(j) for j in counted("Profiling", rows.tolist())]
        except PyomeError:
            if not free.constrained.inequality_binds:
                raise
            # The intervals are then rough ones, and come with a warning.
            profiled = [np.nan] * len(rows)

        def holds_zero(cut: Floats) -> Mask:
            ends = found.wald_ends(cut, self.ranges)
            return (ends[:, 0] <= 0) & (ends[:, 1] >= 0)

        cuts = _least_multiple(holds_zero, len(low), *BRACKET)
        cuts[cuts < 2 * BRACKET[0]], cuts[rows] = 0.0, profiled
        return np.where(testable, cuts, np.nan)

    def _profile_statistic(self, j: int) -> float:
        if self.found.value[j] * self.found.centre[j] <= 0:
            # The interval holds both estimates, and all that lies between them.
            return 0.0
        one = [self.quantities.one(j)]
        roots = [profile.roots(0.0, one, calibrate=False)[0] for profile in self.free.profiles]
        root = np.fmin.reduce([*roots, np.inf])
        # The inverse of the cut that `_hull` takes.
        return max(-special.ndtri_exp(-(root**2) / 2), 0.0) if self.found.extreme[j] else root


def free_covariance(covariance: Covariance, refits: Refits) -> Covariance:
    """That of the free fit: the same fit with its linear equalities alone."""
    estimate = covariance.estimate
    state = estimate.constraints
    if state.tangent.equality.all():
        return covariance
    if not estimate.has_score.all() or estimate.others:
        raise ArgumentError(
            "The fit without inequalities cannot be made from a model whose score rows were changed"
            " or whose probabilities were constrained."
        )
    kept = np.flatnonzero(state.tangent.equality & state.is_linear)
    return Covariance(refits.under(state.tangent.take(kept)), covariance.choice)


def _near_supremum(penalized: Estimate) -> Estimate:
    """Separated data fitted without the penalty, which biases even the finite estimates."""
    equations = penalized.spec.equations
    rows = working_polyhedron(equations, penalized.constraints.tangent)
    found = maximize(equations, penalized.point, rows, NEAR_SUPREMUM)
    if found is None:
        raise DataError("Without its inequalities, this model's likelihood cannot be maximized.")
    point = found.newton.point
    return replace(penalized, point=point, theta=equations.basis.to_user(point), penalty=0.0)


def _covariance_factors(covariance: Covariance) -> list[Floats]:
    """In the user's coordinates. A standard error is the largest that any of them gives.

    A robust error cannot see the noise of a row or cluster with leverage 1. If there is one, the
    model's own errors are therefore the least.
    """
    estimate, choice, likelihood = covariance.estimate, covariance.choice, covariance.likelihood
    lone_rows = choice.kind not in ("nonrobust", "HC3") and (
        isinstance(likelihood, Regression) and bool(full_leverage_warnings(likelihood, choice))
    )
    try:
        factors = [covariance.factor]
    except DataError:
        if choice.kind != "HC3":
            raise
        # The constraints pooled a row that has a leverage of 1 without them.
        factors, lone_rows = [Covariance(estimate, replace(choice, kind="HC0")).factor], True
    if lone_rows:
        factors.append(Covariance(estimate, CovarianceChoice("nonrobust")).factor)
    return [likelihood.basis.to_user(factor) for factor in factors]


def _axes(estimate: Estimate, edges: bool) -> Floats:
    """The directions in which a fit can move, one standard error long, with or without edges."""
    solved, whitener = estimate.with_edges if edges else estimate, estimate.whitened[0]
    moving = independent_rows(solved.gradients[solved.binds] @ whitener)[1]
    return estimate.spec.equations.basis.to_user(whitener @ moving)


def _affordable_profiles(free: FreeFit) -> int:
    likelihood = free.covariance.likelihood
    cells = len(likelihood.names) * (len(likelihood.design.y) + len(likelihood.names) ** 2)
    return max(MOST_PROFILED // max(cells, SMALL_DESIGN), 2)


def _least_multiple(
    enough: Callable[[Floats], Mask], count: int, low: float, high: float
) -> Floats:
    """For each of `count` problems, the least number that is `enough`, by geometric bisection."""
    lows, highs = np.full(count, low), np.full(count, high)
    for _ in range(HALVINGS):
        middle = np.sqrt(lows * highs)
        passed = enough(middle)
        lows, highs = np.where(passed, lows, middle), np.where(passed, middle, highs)
    return np.where(highs == high, np.inf, highs)


def skewed_limits(family: Family, eta: Floats, error: Floats, cut: Floats | float) -> Floats:
    """The likelihood's lower and upper limit of each η where Wald's is too short, and else nan.

    The likelihood is that of one observation with the fitted mean, weighted so as to have this
    standard error: an effective sample size, as in Korn and Graubard's intervals for proportions.
    For a group's own mean, that is its profile likelihood.
    """
    limits, (least, most) = np.full((len(eta), 2), np.nan), family.eta_range
    with np.errstate(all="ignore"):
        mean, information, half = family.link.mean(eta), family.expected(eta), cut * error
        usable = (least < eta) & (eta < most) & (abs(family.mean_range[1] - mean) > NEARLY_CERTAIN)
        usable &= (half > np.sqrt(NEGLIGIBLE) * abs(eta)) & (information > 0) & np.isfinite(half)
        for k, side in enumerate((-1, 1)):
            end = eta + side * half
            short = -side * family.score(mean, end) < SKEWED * information * half
            rows = np.flatnonzero(usable & short & (least < end) & (end < most))
            if len(rows):
                drop = (information * half**2 / 2)[rows]
                limits[rows, k] = _fallen_by(family, eta[rows], side * half[rows], drop)
    return limits


def _fallen_by(family: Family, eta: Floats, step: Floats, drop: Floats) -> Floats:
    """The η, at least `step` away, at which ℓ of the mean at `eta` has fallen by `drop`."""
    mean = family.link.mean(eta)
    floor = family.value(mean, eta) - drop

    def beyond(multiple: Floats) -> Mask:
        trial = eta + multiple * step
        return (family.value(mean, trial) <= floor) | (trial != np.clip(trial, *family.eta_range))

    return eta + step * _least_multiple(beyond, len(eta), 1.0, BRACKET[1])


class Bias:
    """How far the binding inequalities push the estimate if each is true with no slack.

    The push is Σ ν_i·∇g_i, and each ν_i is then about half-Normal. It is large only where dozens
    of constraints push one way, as positive slopes of positive columns do to an intercept.
    """

    def __init__(self, estimate: Estimate) -> None:
        self.whitener = estimate.spec.equations.basis.to_user(estimate.whitened[0])
        binding = estimate.constraints.tangent.take(np.flatnonzero(estimate.binds))
        rows = binding.matrix @ self.whitener
        kept = independent_rows(rows)[0]
        rows = rows[kept] / np.linalg.norm(rows[kept], axis=1, keepdims=True)
        multipliers = np.sqrt(2 / np.pi) * np.linalg.norm(np.linalg.pinv(rows), axis=0)
        #: The push in θ, as a column.
        self.shift = (self.whitener @ ((multipliers * ~binding.equality[kept]) @ rows))[:, None]


def feasible_ranges(estimate: Estimate) -> Floats:
    """The least and greatest value that the linear constraints allow each parameter."""
    linear = estimate.constraints.tangent.take(np.flatnonzero(estimate.constraints.is_linear))
    ranges = _plain_ranges(linear, estimate.spec.equations.basis.to_user(estimate.whitened[0]))
    for j, end in counted("Finding feasible ranges", np.argwhere(np.isnan(ranges)).tolist()):
        ranges[j, end] = furthest_feasible(linear, estimate.theta, j, 2 * end - 1)
    return ranges


def _plain_ranges(linear: LinearConstraints, whitener: Floats) -> Floats:
    """The ends that are infinite or 0, which spares most linear programs. The rest are nan.

    θ_j has a least value if it is a sum of rows with no negative weight on an inequality (Farkas).
    Independent rows give only one sum to try. `whitener` are one standard error long.
    """
    rows = linear.matrix @ whitener
    if len(independent_rows(rows)[0]) < len(rows):
        return np.full((len(whitener), 2), np.nan)
    rows, goals = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (rows, whitener))
    weights = np.linalg.lstsq(rows.T, goals.T)[0].T
    in_span = np.linalg.norm(weights @ rows - goals, axis=1) < NEGLIGIBLE
    weights[abs(weights) < NEGLIGIBLE] = 0
    limit = np.where(weights[:, linear.constant != 0].any(axis=1), np.nan, 0.0)
    signed = weights[:, ~linear.equality]
    low = np.where(in_span & (signed >= 0).all(axis=1), limit, -np.inf)
    return np.column_stack([low, np.where(in_span & (signed <= 0).all(axis=1), limit, np.inf)])


def constrained_ends(
    value: Floats, free: Floats, biased: Mask, ranges: Floats | None = None
) -> Floats:
    """The `free` intervals, each moved towards its constrained `value` and cut to its range.

    An interval moves only as far as it can without dropping a feasible value, so it holds the
    truth whenever the free one does, and is never longer. It moves further only to take in a value
    that is not `biased`: see `OFF_CENTRE`.
    """
    low, high = (-np.inf, np.inf) if ranges is None else ranges.T
    half = (free[:, 1] - free[:, 0]) / 2
    least, most = np.clip(free.T, low, high)
    centre = np.clip(value, most - half, least + half)
    reach = np.where(biased, np.inf, OFF_CENTRE * half)
    centre = np.clip(centre, value - reach, value + reach)
    return np.clip([centre - half, centre + half], low, high).T
