"""Survival curves of a Cox model, as R's `survfit.coxph` computes them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Indices
from pyome.data.columns import Rows
from pyome.data.design import NewRows
from pyome.data.survival import SAME_TIME
from pyome.data.table import Table
from pyome.errors import ArgumentError
from pyome.families.power import Poisson
from pyome.fitting.estimate import Estimate
from pyome.inference.intervals.constrained import ONE_WAY, ConstrainedLimits
from pyome.inference.intervals.limits import Limits, Quantities, WaldLimits
from pyome.likelihoods.cox.likelihood import PartialLikelihood
from pyome.likelihoods.cox.risk_sets import running

#: A table of more numbers than this was hardly meant: it would take 800 MB.
MOST_CELLS = 100_000_000


class Hazards(NamedTuple):
    """Cumulative hazards H, with a row for each time and a column for each curve."""

    log: Floats
    #: The variance of log H, as its part from the baseline's steps and its part from θ.
    from_baseline: Floats
    from_theta: Floats

    @property
    def error(self) -> Floats:
        return np.sqrt(self.from_baseline + self.from_theta)


def survival_curves(
    estimate: Estimate, data: Any, times: Any, strata: Any, offset: Any, limits: Limits | None
) -> pd.DataFrame:
    """S(t) = exp(−H). Wald's limits are exp(−H·(1 ± z·s)), for the standard error s of log H."""
    cox = PartialLikelihood.required(estimate.spec.likelihood, "A survival curve")
    rows, stratum = _rows(cox, data, strata, offset)
    times = _times(times, cox.sets.time[cox.sets.events])
    if len(times) * len(rows.index) > MOST_CELLS:
        raise ArgumentError(
            f"That would be {len(rows.index):,} curves at {len(times):,} times. Give the rows that"
            " you want as new data, or fewer times."
        )

    hazards = partial(_hazards, cox, rows, stratum, times)

    with np.errstate(all="ignore"):
        if limits is None:
            found = [np.exp(hazards(estimate.theta, None).log)]
        elif isinstance(limits, ConstrainedLimits):
            # Before the first event H is 0, and its upper limit is that at the first event.
            log = hazards(estimate.theta, None).log
            low, high = _constrained_limits(limits, partial(hazards, least_events=1))
            high = np.where(np.isneginf(high), np.inf, high)
            high = np.where((times == 0)[:, None] & np.isneginf(log), log, high)
            found = [np.exp(each) for each in (log, high, np.where(np.isneginf(log), log, low))]
        else:
            assert isinstance(limits, WaldLimits)
            own = hazards(estimate.theta, limits.covariance.factor)
            hazard, margin = np.exp(own.log), limits.covariance.quantile(limits.alpha) * own.error
            found = [hazard, hazard * (1 + margin), np.where(margin >= 1, 0, hazard * (1 - margin))]
    curves = np.full((len(found), len(times), len(rows.index)), np.nan)
    curves[:, :, rows.complete] = np.exp(-np.array(found))
    tables = [pd.DataFrame(curve, pd.Index(times, name="time"), rows.index) for curve in curves]
    if limits is None:
        return tables[0]
    return pd.concat(tables, axis=1, keys=["survival", "lower", "upper"])


def _hazards(
    cox: PartialLikelihood,
    rows: NewRows,
    stratum: Indices,
    times: Floats,
    theta: Floats,
    factor: Floats | None,
    least_events: int = 0,
) -> Hazards:
    """H = exp(η)·Σ w/R over the events up to t, where R = Σ_(at risk) r.

    With a factor C of θ's covariance, the variance of log H is Σ (w/R²)/(Σ w/R)² + ‖Cᵀ(x − x̄)‖²,
    where x̄ averages the risk sets' means by w/R. The sums hold at least `least_events` events.
    """
    # From here on, events run from early to late within each stratum.
    sets, point = cox.sets, cox.basis.to_working(theta)
    shares, events = cox.shares(point), sets.events[::-1]
    log_steps = (np.log(sets.mean_weight) - shares.log_risk)[::-1]
    X = cox.layout.with_coefficients(rows.X)
    eta = X.matvec(theta) + (0.0 if rows.offset is None else rows.offset)
    # Working columns differ from the user's by a constant, which one fitted row reveals.
    anchor = cox.layout.with_coefficients(cox.design.X.rows(cox.kept[:1]))
    eta += cox.X.rows(slice(1)).matvec(point) - anchor.matvec(theta)
    if factor is not None:
        fitted = cox.X.matvec(cox.basis.to_working(factor))
        Z = X.matvec(factor) - anchor.matvec(factor)
        means = shares.event_means(fitted - fitted[0])[::-1]
        log_squares = log_steps - shares.log_risk[::-1]
    found = np.full((1 if factor is None else 3, len(times), len(eta)), np.nan)
    for code in np.intersect1d(stratum, sets.stratum):
        own, chosen = sets.stratum[events] == code, np.flatnonzero(stratum == code)
        # Nothing is known beyond the longest time in the stratum.
        known = np.flatnonzero(times <= sets.time[sets.stratum == code][0] * (1 + SAME_TIME))
        passed = np.searchsorted(sets.time[events[own]], times[known] * (1 + SAME_TIME), "right")
        passed = np.maximum(passed, min(least_events, own.sum()))
        log_baseline, cells = _log_sums(log_steps[own]), np.ix_(known, chosen)
        found[0][cells] = log_baseline[passed, None] + eta[chosen]
        if factor is not None:
            share = np.append(1.0, np.exp(log_steps[own] - log_baseline[1:]))
            terms = np.vstack([np.zeros(Z.shape[1]), means[own]]) * share[:, None]
            centres = running(1 - share, terms)[passed]
            noise = np.nan_to_num(np.exp(_log_sums(log_squares[own]) - 2 * log_baseline))
            apart = (centres**2).sum(axis=1)[:, None] - 2 * centres @ Z[chosen].T
            found[1][cells] = noise[passed, None]
            found[2][cells] = np.maximum(apart + (Z[chosen] ** 2).sum(axis=1), 0)
    return Hazards(found[0], found[1 % len(found)], found[-1])


def _constrained_limits(
    limits: ConstrainedLimits, hazards: Callable[[Floats, Floats], Hazards]
) -> tuple[Floats, Floats]:
    """The limits of log H, which is treated like the logarithm of a Poisson mean.

    H depends on the baseline as well as on θ, so it has no profile. Where the free fit's is 0 or
    infinite, that side is left open, and the penalized fit gives the other.
    """

    def measure(theta: Floats, factor: Floats) -> tuple[Floats, Floats]:
        found = hazards(theta, factor)
        return found.log, np.sqrt(found.from_theta)

    free = limits.free
    found = free.compare(Quantities(measure))
    at_free = hazards(free.covariance.estimate.theta, free.factors[0])
    error = np.sqrt(found.error**2 + at_free.from_baseline.ravel())
    centre = found.centre
    if free.diverges:
        penalized = hazards(free.solved.estimate.theta, free.solved.model_based.factor)
        centre = np.where(found.irregular, penalized.log.ravel(), centre)
        error = np.where(found.irregular, penalized.error.ravel(), error)
    ends = found._replace(centre=centre, error=error).wald_ends(limits.cut, None, Poisson("log"))
    down, up = found.open_sides(centre, ONE_WAY)
    ends[down, 0], ends[up, 1] = -np.inf, np.inf
    low, high = ends.T.reshape(2, *at_free.log.shape)
    return low, high


def _log_sums(logarithms: Floats) -> Floats:
    """The logarithm of the sum of the first 0, 1, 2, … terms."""
    return np.logaddexp.accumulate(np.append(-np.inf, logarithms))


def _rows(cox: PartialLikelihood, data: Any, strata: Any, offset: Any) -> tuple[NewRows, Indices]:
    """The rows that get a curve, and the stratum of each complete one."""
    design, follow_up = cox.design, cox.response.follow_up
    if data is None:
        if strata is not None or offset is not None:
            raise ArgumentError("Strata and an offset for survival curves go with new data.")
        rows = design.own_rows()
        return rows, follow_up.stratum_codes(design)[rows.complete]
    rows = design.new_rows(data, offset)
    is_table = isinstance(data, pd.DataFrame | dict)
    given = Rows(rows.index, isinstance(data, pd.DataFrame)).without(~rows.complete)
    codes = follow_up.new_strata(design, strata, given, Table(data) if is_table else None)
    if design.aliasing is not None and rows.with_aliased is not None:
        known = codes >= 0
        design.estimable(rows.with_aliased.rows(known), Rows(given.index[known]), codes[known])
    return rows, codes


def _times(given: Any, of_events: Floats) -> Floats:
    """The checked times of the curves, by default those of the events."""
    if given is None:
        return np.unique(of_events)
    try:
        times = np.atleast_1d(np.asarray(given))
        times = times.astype(float) if times.dtype.kind in "iuf" else np.array([np.nan])
    except ValueError:
        times = np.array([np.nan])
    if times.ndim != 1 or not (times >= 0).all():
        raise ArgumentError("times must be a number or a list of numbers, and none below 0.")
    return times
