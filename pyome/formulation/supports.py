"""Support points z and prior weights w, through which a parameter is a mean: θ_j = z_jᵀp_j.

Among the distributions with a given mean, the one of most entropy is an exponential tilt of the
prior, p_jk ∝ w_jk·exp(η_j·z_jk). `Supports.tilt` finds it, and `resolve_supports` reads the user's
arguments.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyome._numerics import SUM_ROUNDING, TINY, Floats, Mask
from pyome.errors import SupportError, did_you_mean
from pyome.likelihoods.base import Likelihood

MAX_POINTS = 1001
MAX_TOTAL_POINTS = 100_000
#: An automatic support widens until the estimate is this fraction of its width from either end.
MARGIN = 0.05
#: A mean this fraction of the width from an end is as near as p can represent with any accuracy.
EDGE = 1e-11
#: The weight of the log barrier that keeps each p of a start above 0.
BARRIER = 1e-15
#: How closely `tilt` matches the logit of the mean, unless a rougher p will do.
TILT_ACCURACY = 1e-9


class Tilt(NamedTuple):
    """p_jk ∝ w_jk·exp(η_j·z_jk), with each parameter's η and variance."""

    p: Floats
    eta: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Supports:
    """The supports as a table with a row for each parameter, padded with points of weight 0."""

    names: tuple[str, ...]
    points: Floats
    #: Rows sum to 1.
    prior: Floats
    #: Those that pyome chose, and may widen.
    automatic: Mask
    #: Whether the user gave a prior, so that the objective is −KL(p‖w) and not H(p).
    weighted: bool

    @cached_property
    def low(self) -> Floats:
        """Each support's least point."""
        return self.points.min(axis=1)

    @cached_property
    def high(self) -> Floats:
        """Each support's greatest point."""
        return self.points.max(axis=1)

    @cached_property
    def used(self) -> Mask:
        """The cells of the table that are not padding."""
        return self.prior > 0

    @cached_property
    def log_prior(self) -> Floats:
        """log w, which is −∞ in the padding."""
        with np.errstate(divide="ignore"):
            return np.log(self.prior)

    @property
    def uniform(self) -> Floats:
        """The p that makes all points of a support equally likely."""
        return self.used / self.used.sum(axis=1, keepdims=True)

    def mean(self, p: Floats) -> Floats:
        """θ = zᵀp."""
        return (p * self.points).sum(axis=1)

    def variance(self, p: Floats) -> Floats:
        """The variance of each support's points under p."""
        return (p * (self.points - self.mean(p)[:, None]) ** 2).sum(axis=1)

    def entropy(self, p: Floats) -> float:
        """H(p) = −Σ p·log p, or −Σ p·log(p/w) with a prior."""
        mass = p[p > 0]
        return float(-mass @ (np.log(mass) - (self.log_prior[p > 0] if self.weighted else 0)))

    def inner_box(self) -> tuple[Floats, Floats]:
        """The least and greatest θ that p can represent accurately."""
        gap = EDGE * (self.high - self.low) + 4 * np.spacing(abs(self.points).max(axis=1))
        return self.low + gap, self.high - gap

    def shown_prior_mean(self) -> Floats:
        """The prior's mean, with 0 for what rounding leaves of that of a symmetric support."""
        mean = self.mean(self.prior)
        return np.where(abs(mean) < SUM_ROUNDING * (self.high - self.low), 0.0, mean)

    def near_an_end(self, theta: Floats, fraction: float) -> Mask:
        """Which parameters are within this fraction of a support's width from one of its ends."""
        return np.minimum(theta - self.low, self.high - theta) < fraction * (self.high - self.low)

    def tilt(self, theta: Floats, accuracy: float = TILT_ACCURACY) -> Tilt:
        """The p of most entropy with mean θ. Newton's method on logit(mean), nearly linear in η."""
        width = self.high - self.low
        above = (self.points - self.low[:, None]) / width[:, None]
        below = (self.high[:, None] - self.points) / width[:, None]
        theta = np.clip(theta, *self.inner_box())
        target = np.log((theta - self.low) / (self.high - theta))
        # Measuring from the nearer end keeps the exponents small.
        places = np.where(target[:, None] < 0, above, -below)
        slope: Floats = np.zeros(len(theta))
        least, most = slope - np.inf, slope + np.inf
        with np.errstate(all="ignore"):
            for _ in range(100):
                logits = self.log_prior + slope[:, None] * places
                p = np.exp(logits - logits.max(axis=1, keepdims=True))
                p /= p.sum(axis=1, keepdims=True)
                up, down = (p * above).sum(axis=1), (p * below).sum(axis=1)
                variance = (p * (above - up[:, None]) ** 2).sum(axis=1)
                miss = target - np.log(up / down)
                if abs(miss).max() < accuracy:
                    break
                least, most = np.where(miss > 0, slope, least), np.where(miss < 0, slope, most)
                newton = slope + miss * up * down / variance
                inside = (least <= newton) & (newton <= most)
                slope = np.where(inside, newton, (least + most) / 2)
        return Tilt(p, slope / width, variance * width**2)

    def start(self, eta: Floats) -> Floats:
        """p ∝ w·exp(ηz), with its tiniest entries lifted to where a barrier of 1e-15 holds them.

        The barrier μ turns p* into the p with p·log(p/p*) = μ, which is near μ/log(1 + μ/p*).
        """
        logits = self.log_prior + eta[:, None] * (self.points - self.points[:, :1])
        logits -= logits.max(axis=1, keepdims=True)
        logits -= np.log(np.exp(logits).sum(axis=1, keepdims=True))
        return BARRIER / np.logaddexp(0, np.log(BARRIER) - logits)

    def covering(self, theta: Floats, ranges: tuple[Floats, Floats]) -> "Supports":
        """These supports, with each automatic one doubled until θ is well inside it."""
        centre, half = (self.low + self.high) / 2, (self.high - self.low) / 2
        reach = abs(theta - centre) / ((1 - 2 * MARGIN) * half)
        can_grow = np.where(theta < centre, self.low > ranges[0], self.high < ranges[1])
        narrow = self.automatic & can_grow & (reach > 1)
        if not narrow.any():
            return self
        return self.widened(
            np.where(narrow, 2 ** np.ceil(np.log2(np.maximum(reach, 1))), 1), ranges
        )

    def widened(self, factors: Floats, ranges: tuple[Floats, Floats]) -> "Supports":
        """With each automatic support widened by its factor, as far as the ranges allow."""
        extra = (factors - 1) * (self.high - self.low) / 2
        low = np.maximum(self.low - extra, ranges[0])[:, None]
        high = np.minimum(self.high + extra, ranges[1])[:, None]
        places = (self.points - self.low[:, None]) / (self.high - self.low)[:, None]
        grows = (self.automatic & (factors > 1))[:, None]
        return replace(self, points=np.where(grows, low + places * (high - low), self.points))

    def check_contains(self, theta: Floats) -> None:
        """Raise a SupportError, with a bound that would do, unless θ is strictly inside."""
        low, high = self.inner_box()
        outside = np.flatnonzero((theta <= low) | (theta >= high))
        if not outside.size:
            return
        faults = [self._fault(j, theta[j]) for j in outside[:5]]
        more = f" So it is for {outside.size - 5} more." if outside.size > 5 else ""
        raise SupportError(" ".join(faults) + more + " Or leave the support to pyome.")

    def _fault(self, j: int, estimate: float) -> str:
        low, high = self.low[j], self.high[j]
        room = max(high - low, abs(estimate - (low + high) / 2)) / 2
        unit = 10 ** np.floor(np.log10(room))
        if estimate > (low + high) / 2:
            remedy = f"An upper bound of {np.ceil((estimate + room) / unit) * unit:.12g}"
        else:
            remedy = f"A lower bound of {np.floor((estimate - room) / unit) * unit:.12g}"
        return (
            f"The estimate of {self.names[j]}, about {estimate:.6g}, is not strictly inside its"
            f" support ({low:.12g}, {high:.12g}). {remedy} would do."
        )


def resolve_supports(likelihood: Likelihood, support: Any, points: int, prior: Any) -> Supports:
    """Read the `support`, `points` and `prior` arguments."""
    names = likelihood.names
    if not isinstance(points, int | np.integer) or not 2 <= points <= MAX_POINTS:
        raise SupportError(f"points must be a whole number from 2 to {MAX_POINTS}, not {points!r}.")
    given, weights = _by_name(support, names, "support"), _by_name(prior, names, "prior")
    for name, values in given.items():
        check_points(name, values)
    counts = [len(given[name]) if len(given.get(name, ())) > 2 else points for name in names]
    if sum(counts) > MAX_TOTAL_POINTS:
        raise SupportError(
            f"The supports have {sum(counts):,} points in all, and the limit is"
            f" {MAX_TOTAL_POINTS:,}. An exact estimate does not depend on their number."
        )
    automatic = np.array([name not in given for name in names])
    low, high = likelihood.default_supports() if automatic.any() else np.zeros((2, len(names)))
    columns, sizes = np.arange(max(counts)), np.array(counts)[:, None]
    places = np.minimum(columns / (sizes - 1), 1)
    table = low[:, None] * (1 - places) + high[:, None] * places
    masses = 1.0 * (columns < sizes)
    for j, name in enumerate(names):
        if name in given:
            values = given[name]
            table[j] = values[-1]
            table[j, : counts[j]] = (
                values if len(values) > 2 else np.linspace(values[0], values[1], counts[j])
            )
        if name in weights:
            check_prior(name, weights[name], counts[j])
            masses[j, : counts[j]] = weights[name] / weights[name].max()
    return Supports(names, table, masses / masses.sum(axis=1)[:, None], automatic, bool(weights))


def _by_name(argument: Any, names: Sequence[str], what: str) -> dict[str, Floats]:
    if argument is None:
        return {}
    if not isinstance(argument, Mapping):
        return dict.fromkeys(names, read_numbers(argument, f"The {what}"))
    for name in argument:
        if name not in names:
            raise SupportError(
                f"A {what} is given for {name!r}, which is not a parameter."
                + (did_you_mean(str(name), names) or f" They are: {', '.join(names[:20])}.")
            )
    return {k: read_numbers(v, f"The {what} of {k}") for k, v in argument.items() if v is not None}


def read_numbers(values: Any, subject: str) -> Floats:
    """A support or a prior as an array. `subject` names it in an error."""
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1 or not 2 <= len(numbers) <= MAX_POINTS or not np.isfinite(numbers).all():
        raise SupportError(
            f"{subject} must be a list of 2 to {MAX_POINTS} finite numbers, not {values!r:.80}."
        )
    return numbers


def check_points(name: str, values: Floats) -> None:
    """Raise a SupportError unless the points rise."""
    if (np.diff(values) <= 0).any():
        raise SupportError(
            f"The support of {name} must rise from low to high, with no point repeated,"
            f" but it is {values.tolist()!r:.80}."
        )


def check_prior(name: str, weights: Floats, count: int) -> None:
    """Raise a SupportError unless there are `count` positive weights."""
    if len(weights) != count:
        raise SupportError(
            f"The prior of {name} has {len(weights)} weights, but its support has {count} points."
        )
    if not weights.min() > TINY * abs(weights).max():
        raise SupportError(
            f"The prior of {name} has the weight {weights.min():g}. All must be > 0."
        )
