"""Survival curves of a Cox model, as R's `survfit.coxph` computes them."""

from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Floats, Indices
from pyome.data.design import NewRows
from pyome.data.follow_up import SAME_TIME
from pyome.data.rows import Rows
from pyome.data.table import Table
from pyome.errors import ArgumentError
from pyome.fitting.estimate import Estimate
from pyome.likelihoods.partial_likelihood import PartialLikelihood
from pyome.likelihoods.risk_sets import running

#: A table of more numbers than this was hardly meant: it would take 800 MB.
MOST_CELLS = 100_000_000


def survival_curves(
    estimate: Estimate,
    data: Any,
    times: Any,
    strata: Any,
    offset: Any,
    interval: tuple[float, Floats] | None,
) -> pd.DataFrame:
    """S(t) = exp(−H), with H = exp(η)·Σ w/R over the events up to t, where R = Σ_(at risk) r.

    `interval` is a quantile z and a factor C of θ's covariance. The limits are exp(−H ∓ z·s), for
    s² = exp(2η)·Σ w/R² + H²·‖Cᵀ(x − x̄)‖², where x̄ averages the risk sets' means by w/R.
    """
    cox = PartialLikelihood.required(estimate.spec.likelihood, "A survival curve")
    rows, stratum = _rows(cox, data, strata, offset)
    sets, times = cox.sets, _times(times, cox.sets.time[cox.sets.events])
    if len(times) * len(rows.index) > MOST_CELLS:
        raise ArgumentError(
            f"That would be {len(rows.index):,} curves at {len(times):,} times. Give the rows that"
            " you want as new data, or fewer times."
        )
    # From here on, events run from early to late within each stratum.
    shares, events = cox.shares(estimate.point), sets.events[::-1]
    log_steps = (np.log(sets.mean_weight) - shares.log_risk)[::-1]
    X = cox.layout.with_coefficients(rows.X)
    eta = X.times(estimate.theta) + (0.0 if rows.offset is None else rows.offset)
    # Working columns differ from the user's by a constant, which one fitted row reveals.
    anchor = cox.layout.with_coefficients(cox.design.X.rows(cox.kept[:1]))
    eta += cox.X.rows(slice(1)).times(estimate.point) - anchor.times(estimate.theta)
    if interval is not None:
        quantile, factor = interval
        fitted, user_factor = cox.X.times(factor), cox.basis.to_user(factor)
        Z = X.times(user_factor) - anchor.times(user_factor)
        means = shares.event_means(fitted - fitted[0])[::-1]
        log_squares = log_steps - shares.log_risk[::-1]
    curves = np.full((1 if interval is None else 3, len(times), len(rows.index)), np.nan)
    columns = np.flatnonzero(rows.complete)
    for code in np.intersect1d(stratum, sets.stratum):
        own, chosen = sets.stratum[events] == code, stratum == code
        # Nothing is known beyond the longest time in the stratum.
        known = np.flatnonzero(times <= sets.time[sets.stratum == code][0] * (1 + SAME_TIME))
        passed = np.searchsorted(sets.time[events[own]], times[known] * (1 + SAME_TIME), "right")
        log_baseline = _log_sums(log_steps[own])
        with np.errstate(over="ignore"):
            hazard = np.exp(log_baseline[passed, None] + eta[chosen])
        found = [hazard]
        if interval is not None:
            share = np.append(1.0, np.exp(log_steps[own] - log_baseline[1:]))
            terms = np.vstack([np.zeros(Z.shape[1]), means[own]]) * share[:, None]
            centres = running(1 - share, terms)[passed]
            with np.errstate(invalid="ignore", over="ignore"):
                noise = np.nan_to_num(np.exp(_log_sums(log_squares[own]) - 2 * log_baseline))
                apart = (centres**2).sum(axis=1)[:, None] - 2 * centres @ Z[chosen].T
                variance = noise[passed, None] + np.maximum(apart + (Z[chosen] ** 2).sum(axis=1), 0)
                margin = quantile * np.sqrt(variance)
                found += [hazard * (1 + margin), np.where(margin < 1, hazard * (1 - margin), 0.0)]
        curves[:, known[:, None], columns[chosen]] = np.exp(-np.array(found))
    tables = [pd.DataFrame(curve, pd.Index(times, name="time"), rows.index) for curve in curves]
    if interval is None:
        return tables[0]
    return pd.concat(tables, axis=1, keys=["survival", "lower", "upper"])


def _log_sums(logarithms: Floats) -> Floats:
    """The logarithm of the sum of the first 0, 1, 2, … terms."""
    return np.logaddexp.accumulate(np.append(-np.inf, logarithms))


def _rows(cox: PartialLikelihood, data: Any, strata: Any, offset: Any) -> tuple[NewRows, Indices]:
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
