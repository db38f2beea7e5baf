"""Confidence limits that keep their level under inequalities, and the p-values that go with them.

A Wald interval around a constrained estimate does not keep its level. Its standard error ignores
that other constraints might have bound, and the estimate is biased. So these intervals start from
the free fit, which is the same fit without its inequalities, and move towards the constrained
estimate. Where the free fit has no usable standard error, the profile likelihood gives the limits.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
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
from pyome.fitting.estimate import Estimate
from pyome.fitting.newton.cutting_planes import working_polyhedron
from pyome.fitting.newton.step import maximize
from pyome.fitting.profile_maxima import Quantity
from pyome.fitting.refits import Refitter
from pyome.inference.covariance import Covariance
from pyome.inference.covariance_warnings import full_leverage_warnings
from pyome.inference.intervals.limits import Quantities
from pyome.inference.intervals.profile import Profile, exact_cut
from pyome.likelihoods.methods import EXACT
from pyome.likelihoods.regression import Regression

#: The estimate is at most this fraction of half the interval's length from the interval's centre.
#: A truth is lost by that only if the estimate misses it by 1.75 half-lengths: 3.4 standard errors.
OFF_CENTRE = 0.75
#: An estimate that the constraints bias by more standard errors than this may miss by that much.
MOST_BIAS = 2.0
#: A weight or a remainder this small, among gradients one standard error long, is rounding error.
NEGLIGIBLE = 1e-9
#: A free fit with this fraction of the constrained fit's dispersion has only rounding error left.
PERFECT_FIT = 1e-14
#: Separated data are fitted until a Newton step is this many standard errors long. Estimates that
#: are finite have then converged, and the others have standard errors of about its inverse.
NEAR_SUPREMUM = 1e-5
#: An estimate is infinite if its standard error there is this many times the penalized fit's.
DIVERGING_ERROR = 30.0
#: An infinite estimate runs one way if dropping the penalty moves it this far on the link's scale.
ONE_WAY = 3.0
#: An estimate depends on an edge if holding the edge leaves less than this fraction of its error.
FIXED_BY_EDGE = 0.95
#: A parameter this many standard errors from an end of its range has a skewed likelihood. For a
#: Poisson rate that means under 20 events, where Wald's interval can cover less than 92%.
NEAR_RANGE_END = 4.5
#: A Wald limit is too short if the score there is under this fraction of a parabola's.
#: That means up to 6 events under the log link, and up to 20 under the identity link.
SKEWED_SCORE = 0.7
#: A log hazard ratio with a larger standard error rests on about one event. Its Wald interval can
#: then cover as little as 90%, so it is profiled if that is affordable.
ONE_EVENT_ERROR = 0.9
#: The score at a probability this near 1 is mostly rounding error.
NEARLY_CERTAIN = 1e-10
#: One table profiles at most this many cells of the design, summed over its quantities, and each
#: profile counts as at least `SMALL_DESIGN` cells. That keeps the profiles to some seconds.
MOST_PROFILED, SMALL_DESIGN = 30_000_000, 100_000
#: Estimates and errors that agree to this many decimals are taken to be of the same quantity.
SAME_DECIMALS = 8
#: Bisection looks between these multiples of a margin. Its steps bring it down to rounding error.
BRACKET, HALVINGS = (1e-12, 1e12), 60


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

    def __init__(self, covariance: Covariance, refits: Refitter) -> None:
        self.constrained, self.refits = covariance.estimate, refits
        #: As it was solved, which for separated data is with a penalty.
        self.solved = _free_covariance(covariance, refits)
        free = self.solved.estimate
        # With a chosen penalty the errors are posterior ones, which hold for separated data too.
        self.diverges = bool(free.separation) and free.tuning is None
        self.covariance = self.solved
        if self.diverges:
            self.covariance = Covariance(_near_supremum(free), covariance.choice)
        if (
            self.solved is not covariance
            and not self.covariance.scale > PERFECT_FIT * covariance.scale
        ):
            raise DataError(
                "Without its inequalities this model fits every row exactly, so nothing is left to"
                " estimate its dispersion from."
            )
        self.factors = _covariance_factors(self.covariance)
        self.whitener = self.constrained.spec.equations.basis.to_user(self.constrained.whitened[0])
        self.bias = _bias(self.constrained, self.whitener)
        #: The profile's limits less the estimate, by critical value and distinct quantity.
        self.profiled: dict[tuple[float, ...], Floats] = {}

    def note(self) -> str:
        """What a reader must know of the limits if the free fit diverges."""
        return (
            "Without its inequalities this fit has no finite estimate for"
            f" {listing(list(self.solved.estimate.separation.diverging))}. Their limits are from"
            " the profile likelihood, and are exact for a group with no events."
        )

    def compare(self, quantities: Quantities) -> Comparison:
        """The quantities in both fits, and which of them have no usable Wald interval."""
        free, at = self.covariance.estimate, quantities.at
        value, error = at(self.constrained.theta, self.whitener)
        biased = at(self.constrained.theta, self.bias)[1] > MOST_BIAS * error
        centres, errors = zip(*(at(free.theta, each) for each in self.factors), strict=True)
        centre, error = centres[0], np.max(errors, axis=0)
        irregular = extreme = np.zeros(len(value), bool)
        if self.diverges or free.on_edge.any():
            off_edge = at(free.theta, _free_directions(free))[1]
        if free.on_edge.any():
            along_edge = at(free.theta, _free_directions(free.with_edges))[1]
            irregular = along_edge < np.sqrt(NEGLIGIBLE) * off_edge
            if free.mean_on_edge:
                irregular, extreme = along_edge < FIXED_BY_EDGE * off_edge, irregular
        if self.diverges:
            finite, usual = at(self.solved.estimate.theta, _free_directions(self.solved.estimate))
            infinite = ~(off_edge <= DIVERGING_ERROR * usual)
            infinite |= ~np.isfinite(centre) & np.isfinite(finite)
            irregular, extreme = irregular | infinite, extreme | infinite
        return Comparison(value, biased, centre, error, irregular, extreme)

    def likelihood_errors(self, quantities: Quantities, at: Estimate) -> tuple[Floats, Floats]:
        """The values in a fit, and the standard errors that ℓ over `scale` gives them there."""
        return quantities.at(at.theta, self.likelihood_factor(at))

    def likelihood_factor(self, at: Estimate) -> Floats:
        """The factor of the covariance that gives those errors."""
        plain = Covariance(at, self.covariance.choice).model_based
        return plain.factor * np.sqrt(self.scale / plain.scale)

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
        self.free, self.alpha, self.cut = free, alpha, free.covariance.quantile(alpha)
        self.profiles_left = _affordable_profiles(free)

    def ends(self, quantities: Quantities) -> Floats:
        """A row for each quantity, with its lower and its upper limit."""
        found = self.free.compare(quantities)
        if quantities.of_hazards and self.free.constrained.spec.first_method is EXACT:
            sparse = found.irregular | (found.error > ONE_EVENT_ERROR)
            if len(np.unique(found.error[sparse].round(SAME_DECIMALS))) <= self.profiles_left:
                found = found._replace(irregular=sparse)
        return self.table(quantities, found, None)

    def table(self, quantities: Quantities, found: Comparison, ranges: Floats | None) -> Floats:
        """The same from their comparison, and cut to the `ranges` that the constraints allow."""
        cuts = self.free.covariance.quantile(self.alpha, quantities.df(self.free.covariance))
        ends = found.wald_ends(cuts, ranges, quantities.family)
        if found.irregular.any() and quantities.of_levels:
            ends[found.irregular] = self._without_profile(quantities, found)
        elif found.irregular.any():
            ends[found.irregular] = self._profiled(quantities, found)
        return ends if ranges is None else np.clip(ends.T, *ranges.T).T

    def _profiled(self, quantities: Quantities, found: Comparison) -> Floats:
        """The limits of the irregular quantities, from their profiles if that is affordable."""
        chosen, known = np.flatnonzero(found.irregular), self.free.profiled
        # Predictions that differ only in their offset have one key, and need only one profile.
        slopes = quantities.slopes(self.free.constrained.theta, self.free.whitener)
        with np.errstate(all="ignore"):
            marks = np.array([found.centre - found.value, np.log(found.error), np.log(slopes)]).T
        marks = np.nan_to_num(marks[chosen], posinf=0, neginf=0).round(SAME_DECIMALS)
        distinct, first, copies = np.unique(marks, return_index=True, return_inverse=True, axis=0)
        keys = [(self.cut, *each) for each in distinct.tolist()]
        new = [(key, i) for key, i in zip(keys, chosen[first], strict=True) if key not in known]
        self.profiles_left -= len(new)
        try:
            if self.profiles_left < 0:
                raise ArgumentError("There are too many to profile at once.")
            for key, i in counted("Profiling", new):
                known[key] = self._hull(quantities, found, i) - found.value[i]
        except PyomeError as error:
            warn(
                "Some limits are only approximate. Without inequalities their estimates are"
                f" infinite or on an edge, and the profile likelihood was not used: {error}",
                ConstraintWarning,
            )
            return self._without_profile(quantities, found)
        return np.array([known[key] for key in keys])[copies] + found.value[chosen, None]

    def _hull(self, quantities: Quantities, found: Comparison, i: int) -> Floats:
        """The shortest interval that holds the estimate and the intervals of both profiles."""
        cut = exact_cut(self.cut) if found.extreme[i] else self.cut
        one = [quantities.one(i)]
        limits = [profile.limits(cut, one, calibrate=False) for profile in self.free.profiles]
        return np.array([min(found.value[i], np.min(limits)), max(found.value[i], np.max(limits))])

    def _without_profile(self, quantities: Quantities, found: Comparison) -> Floats:
        """The Wald limits of the free fit as it was solved, open on the side where it diverges.

        A mean's other limit is at least the exact one for no events in its effective sample size.
        """
        solved, family = self.free.solved, quantities.family
        centre, error = self.free.likelihood_errors(quantities, solved.estimate)
        ends = found._replace(centre=centre, error=error).wald_ends(self.cut, None)
        if not self.free.diverges:
            return ends[found.irregular]
        # A coefficient has its column's unit, so only the sign of its move has a meaning.
        down, up = found.open_sides(centre, 0.0 if family is None else ONE_WAY)
        if family is not None and family.link.power is None:
            unpenalized = replace(solved.estimate, penalty=0.0)
            error = self.free.likelihood_errors(quantities, unpenalized)[1]
            with np.errstate(all="ignore"):
                mean = -special.log_ndtr(-self.cut) * error**2 * family.expected(centre)
                mean = -np.expm1(-mean) if family.mean_range[1] == 1 else mean
                ends[down, 1] = np.fmax(ends[:, 1], family.link.eta(mean))[down]
                ends[up, 0] = np.fmin(ends[:, 0], family.link.eta(1 - mean))[up]
        ends[down, 0], ends[up, 1] = -np.inf, np.inf
        return ends[found.irregular]


class ConstrainedCoefficients:
    """The constrained intervals of θ, and the test statistics that go with them."""

    def __init__(self, free: FreeFit) -> None:
        self.free, estimate = free, free.constrained
        equations = estimate.spec.equations
        units, bounds = np.eye(len(estimate.theta)), np.transpose(equations.ranges())
        self.quantities = Quantities(
            lambda theta, factor: (theta, np.linalg.norm(factor, axis=1)),
            lambda j: Quantity.linear(equations.names[j], units[j], 0.0, tuple(bounds[j])),
        )
        found, ranges = free.compare(self.quantities), feasible_ranges(estimate)
        natural = equations.feasible_ranges()
        self.ranges = np.clip(ranges.T, *natural).T
        # Rounding leaves a parameter that equalities fix with a trace of a standard error.
        error = np.where(found.error < NEGLIGIBLE * estimate.free_errors, 0.0, found.error)
        room = np.minimum(found.centre - natural[0], natural[1] - found.centre)
        has_profile = equations.has_objective and not estimate.penalty
        skewed = (room < NEAR_RANGE_END * error) & estimate.inequality_binds & has_profile
        self.found = found._replace(
            value=estimate.without_dust(found.value),
            centre=estimate.without_dust(found.centre),
            error=error,
            irregular=(found.irregular | skewed) & ~free.covariance.is_variance,
        )

    def ends(self, alpha: float) -> Floats:
        """A row for each parameter, with its lower and its upper limit."""
        return ConstrainedLimits(self.free, alpha).table(self.quantities, self.found, self.ranges)

    def statistics(self) -> Floats:
        """The least quantile at which an interval holds 0. nan if θ_j is fixed or cannot be 0."""
        found, free, (low, high) = self.found, self.free, self.ranges.T
        testable = (low <= 0) & (high >= 0) & (low < high) & ((found.error > 0) | found.irregular)
        chosen = np.flatnonzero(found.irregular & testable)
        try:
            if len(chosen) > _affordable_profiles(free):
                raise ArgumentError("There are too many to profile.")
            profiled = [self._profile_statistic(j) for j in counted("Profiling", chosen.tolist())]
        except PyomeError:
            if not free.constrained.inequality_binds:
                raise
            # The intervals are then rough ones, and come with a warning.
            profiled = [np.nan] * len(chosen)

        def holds_zero(cut: Floats) -> Mask:
            ends = found.wald_ends(cut, self.ranges)
            return (ends[:, 0] <= 0) & (ends[:, 1] >= 0)

        cuts = least_multiple(holds_zero, len(low), *BRACKET)
        cuts[cuts < 2 * BRACKET[0]], cuts[chosen] = 0.0, profiled
        return np.where(testable, cuts, np.nan)

    def _profile_statistic(self, j: int) -> float:
        """The quantile at which `ConstrainedLimits._hull` of θ_j reaches 0."""
        if self.found.value[j] * self.found.centre[j] <= 0:
            # The interval holds both estimates, and all that lies between them.
            return 0.0
        one = [self.quantities.one(j)]
        roots = [profile.roots(0.0, one, calibrate=False)[0] for profile in self.free.profiles]
        root = np.fmin.reduce([*roots, np.inf])
        # This is the inverse of `exact_cut`.
        return max(-special.ndtri_exp(-(root**2) / 2), 0.0) if self.found.extreme[j] else root


def _free_covariance(covariance: Covariance, refits: Refitter) -> Covariance:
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
    feasible = working_polyhedron(equations, penalized.constraints.tangent)
    found = maximize(equations, penalized.point, feasible, NEAR_SUPREMUM)
    if found is None:
        raise DataError("Without its inequalities, this model's likelihood cannot be maximized.")
    point = found.newton.point
    return replace(penalized, point=point, theta=equations.basis.to_user(point), penalty=0.0)


def _covariance_factors(covariance: Covariance) -> list[Floats]:
    """Factors of covariances. A standard error is the largest that any of them gives.

    A robust error cannot see the noise of a row or cluster with leverage 1. If there is one, the
    model's own errors are therefore the least.
    """
    estimate, choice, likelihood = covariance.estimate, covariance.choice, covariance.likelihood
    full_leverage = choice.kind not in ("nonrobust", "HC3") and (
        isinstance(likelihood, Regression) and bool(full_leverage_warnings(likelihood, choice))
    )
    try:
        factors = [covariance.factor]
    except DataError:
        if choice.kind != "HC3":
            raise
        # The constraints pooled a row that has a leverage of 1 without them.
        factors, full_leverage = [Covariance(estimate, replace(choice, kind="HC0")).factor], True
    return [*factors, covariance.model_based.factor] if full_leverage else factors


def _free_directions(estimate: Estimate) -> Floats:
    """The changes in θ, each one standard error long, that keep the binding constraints."""
    whitener = estimate.whitened[0]
    free = independent_rows(estimate.gradients[estimate.binds] @ whitener)[1]
    return estimate.spec.equations.basis.to_user(whitener @ free)


def _affordable_profiles(free: FreeFit) -> int:
    """How many quantities one table may profile: see `MOST_PROFILED`."""
    likelihood = free.covariance.likelihood
    cells = len(likelihood.names) * (len(likelihood.design.y) + len(likelihood.names) ** 2)
    return max(MOST_PROFILED // max(cells, SMALL_DESIGN), 2)


def least_multiple(enough: Callable[[Floats], Mask], count: int, low: float, high: float) -> Floats:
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
            short = -side * family.score(mean, end) < SKEWED_SCORE * information * half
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

    return eta + step * least_multiple(beyond, len(eta), 1.0, BRACKET[1])


def _bias(estimate: Estimate, whitener: Floats) -> Floats:
    """The bias of θ, as a column, if each binding inequality is true with no slack.

    It is Σ ν_i·∇g_i, and each ν_i is then about half-Normal. It is large only where dozens of
    constraints act in one direction, as positive slopes of positive columns do on an intercept.
    """
    binding = estimate.constraints.tangent.take(np.flatnonzero(estimate.binds))
    gradients = binding.matrix @ whitener
    kept = independent_rows(gradients)[0]
    gradients = gradients[kept] / np.linalg.norm(gradients[kept], axis=1, keepdims=True)
    multipliers = np.sqrt(2 / np.pi) * np.linalg.norm(np.linalg.pinv(gradients), axis=0)
    return (whitener @ ((multipliers * ~binding.equality[kept]) @ gradients))[:, None]


def feasible_ranges(estimate: Estimate) -> Floats:
    """The least and greatest value that the linear constraints allow each parameter."""
    linear = estimate.constraints.tangent.take(np.flatnonzero(estimate.constraints.is_linear))
    ranges = _plain_ranges(linear, estimate.spec.equations.basis.to_user(estimate.whitened[0]))
    for j, end in counted("Finding feasible ranges", np.argwhere(np.isnan(ranges)).tolist()):
        ranges[j, end] = furthest_feasible(linear, estimate.theta, j, 2 * end - 1)
    return ranges


def _plain_ranges(linear: LinearConstraints, whitener: Floats) -> Floats:
    """The ends that are infinite or 0, which spares most linear programs. The rest are nan.

    By Farkas's lemma, θ_j has a least value if it is a sum of the constraints' gradients with no
    negative weight on an inequality. Independent gradients give only one sum to try.
    """
    slopes = linear.matrix @ whitener
    if len(independent_rows(slopes)[0]) < len(slopes):
        return np.full((len(whitener), 2), np.nan)
    slopes, goals = (A / np.linalg.norm(A, axis=1, keepdims=True) for A in (slopes, whitener))
    weights = np.linalg.lstsq(slopes.T, goals.T)[0].T
    in_span = np.linalg.norm(weights @ slopes - goals, axis=1) < NEGLIGIBLE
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
