"""Fitted values, predictions and residuals of a regression."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pyome._numerics import Floats
from pyome.data.design import Design, NewRows
from pyome.errors import ArgumentError, check_choice
from pyome.families.binomial import Binomial
from pyome.families.glm import Family
from pyome.fitting.estimate import Estimate
from pyome.inference.intervals.constrained import Limits, Quantities
from pyome.inference.intervals.profile import Quantity
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import DesignMatrix, blocks

# Predictions with a column for each level of the response.


def mean_family(regression: Regression, theta: Floats) -> Family | None:
    """The family and link of one mean. A level's probability is a binomial's, in log odds."""
    response = regression.response.with_fixed_variance(theta[regression.layout.own])
    if isinstance(response, Family):
        return response
    return Binomial("logit") if response.mean_names else None


def predict_table(
    regression: Regression, theta: Floats, rows: NewRows, which: str, limits: Limits | None
) -> pd.DataFrame:
    """Each level's probability or linear predictor. With `limits`, "lower" and "upper" too.

    A probability's interval is the delta method's for its log odds, so it stays inside (0, 1).
    """
    response = regression.response
    levels = response.mean_names if which == "mean" else response.link_names
    columns = pd.Index(levels, name=regression.design.response)
    if limits is not None:
        columns = pd.MultiIndex.from_product([[which, "lower", "upper"], columns])
    table, places = np.full((len(rows.index), len(columns)), np.nan), np.flatnonzero(rows.complete)
    for part in blocks(len(places)):
        X, offset = rows.X.rows(part), None if rows.offset is None else rows.offset[part]
        inputs = regression.user_inputs(X, theta, offset)
        found = [response.mean(inputs) if which == "mean" else np.column_stack(inputs)]
        if limits is not None:
            family = mean_family(regression, theta) if which == "mean" else None
            measure = partial(_measure, regression, X, offset, which)
            one = partial(_one, regression, X, offset, which, levels)
            with np.errstate(all="ignore"):
                flat = limits.ends(Quantities(measure, one, family, which == "mean"))
            ends = [end.reshape(len(X), len(levels)) for end in flat]
            found += map(expit, ends) if which == "mean" else ends
        table[places[part]] = np.hstack(found)
    return pd.DataFrame(table, rows.index, columns)


def _changes(
    regression: Regression,
    X: DesignMatrix,
    offset: Floats | None,
    which: str,
    theta: Floats,
    whitener: Floats,
) -> Iterator[tuple[Floats, Floats]]:
    """Each level's log odds or predictor, and its slope along each of `whitener`, row by row."""
    inputs, moves = (
        regression.user_inputs(X, theta, offset),
        regression.user_inputs(X, whitener, None),
    )
    quantities: Iterable[tuple[Floats, Iterable]]
    if which == "mean":
        quantities = regression.response.log_odds(inputs)
    else:
        quantities = zip(inputs, np.eye(len(inputs)), strict=True)
    for value, slopes in quantities:
        pairs = zip(slopes, moves, strict=True)
        terms = (np.reshape(slope, (-1, 1)) * move for slope, move in pairs if slope is not None)
        yield value, np.asarray(sum(terms))


def _measure(*arguments: Any) -> tuple[Floats, Floats]:
    """The values of `_changes` with a column for each level, and the lengths of their slopes."""
    values, lengths = [], []
    for value, change in _changes(*arguments):
        values.append(value)
        lengths.append(np.where(np.isinf(value), 0.0, np.linalg.norm(change, axis=-1)))
    return np.column_stack(values), np.column_stack(lengths)


def _one(
    regression: Regression,
    X: DesignMatrix,
    offset: Floats | None,
    which: str,
    levels: tuple[str, ...],
    position: int,
) -> Quantity:
    row, level = divmod(position, len(levels))
    X, offset = X.rows(np.array([row])), None if offset is None else offset[row : row + 1]

    def evaluate(theta: Floats) -> tuple[float, Floats]:
        value, change = list(_changes(regression, X, offset, which, theta, np.eye(len(theta))))[
            level
        ]
        return float(value[0]), change[0]

    return Quantity(f"level {levels[level]}", evaluate, is_linear=which == "link")


# Fitted values, predictions and residuals of a regression.

RESIDUALS = ("deviance", "pearson", "response", "working", "anscombe")


def _rows(design: Design, data: Any, offset: Any, exposure: Any) -> NewRows:
    if data is not None:
        return design.new_rows(data, offset, exposure)
    if offset is not None:
        raise ArgumentError("An offset for prediction goes with new data.")
    if exposure is not None:
        raise ArgumentError("An exposure for prediction goes with new data.")
    return design.own_rows()


def predict(
    estimate: Estimate,
    data: Any,
    offset: Any,
    which: str,
    limits: Limits | None,
    exposure: Any = None,
) -> pd.Series | pd.DataFrame:
    """η = xᵀθ + offset, or its mean. An interval is that of η, mapped through the link."""
    check_choice("scale of prediction", which, ("mean", "link"))
    regression = Regression.required(estimate.spec.likelihood, "Prediction")
    layout, response = regression.layout, regression.response
    rows = _rows(regression.design, data, offset, exposure)
    if response.mean_names if which == "mean" else response.link_names:
        return predict_table(regression, estimate.theta, rows, which, limits)
    inputs = regression.user_inputs(rows.X, estimate.theta, rows.offset)
    if which == "mean":
        response.check_predictors(inputs, rows.index[rows.complete])
    table = (response.mean(inputs) if which == "mean" else inputs[0])[:, None]

    def measure(theta: Floats, whitener: Floats) -> tuple[Floats, Floats]:
        lengths = layout.with_coefficients(rows.X).row_lengths(whitener[layout.predictors[0]])
        return regression.user_inputs(rows.X, theta, rows.offset)[0], lengths

    def one(i: int) -> Quantity:
        row = layout.in_theta(rows.X.rows(np.array([i])).dense())[0]
        offset = 0.0 if rows.offset is None else rows.offset[i]
        return Quantity.linear(f"row {rows.index[rows.complete][i]}", row, offset)

    if limits is not None:
        low, high = limits.ends(Quantities(measure, one, mean_family(regression, estimate.theta)))
        if which == "mean":
            low, high = response.mean_interval(low, high, estimate.theta[layout.own]).T
        table = np.column_stack([table, low, high])
    full = np.full((len(rows.index), table.shape[1]), np.nan)
    full[rows.complete] = table
    if limits is None:
        return pd.Series(full[:, 0], rows.index, name=which)
    return pd.DataFrame(full, rows.index, [which, "lower", "upper"])


def residuals(estimate: Estimate, kind: str) -> pd.Series:
    """As R's `residuals.glm`. With trials, the response is the share of successes."""
    regression = Regression.required(estimate.spec.likelihood, "A residual")
    if (coupled := regression.coupled_residuals(estimate.point, kind)) is not None:
        return pd.Series(coupled, regression.design.index, name=kind)
    check_choice("kind of residual", kind, RESIDUALS)
    design, response = regression.design, regression.response
    y, weights = response.read(design)
    inputs = regression.user_inputs(design.X, estimate.theta, design.offset)
    with np.errstate(all="ignore"):
        found = response.residuals(y, inputs, kind)
    if weights is not None and kind in ("pearson", "deviance", "anscombe"):
        found = np.where(weights > 0, found * np.sqrt(weights), 0.0)
    return pd.Series(np.where(design.own_rows().complete, found, np.nan), design.index, name=kind)


def coefficients(estimate: Estimate) -> slice:
    """The part of θ that has ratios: not a model's own parameters, such as cuts."""
    return slice(Regression.required(estimate.spec.likelihood, "A ratio").layout.own.start)


def ratio_name(estimate: Estimate) -> str:
    """What exp(θ) is called in this model."""
    return Regression.required(estimate.spec.likelihood, "A ratio").response.ratio_name()
