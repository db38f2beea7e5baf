"""Fitted values, predictions and residuals of a regression.

A prediction's limits are found on the scale of the link and mapped through it, so they stay among
the possible means. For the probability of a response's level, that scale is its log odds.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pyome._numerics import Floats
from pyome.data.design import Design, NewRows
from pyome.errors import ArgumentError, check_choice
from pyome.families.base import ResponseModel
from pyome.families.binomial import Binomial
from pyome.families.glm import Family
from pyome.fitting.estimate import Estimate
from pyome.fitting.profile_maxima import Quantity
from pyome.inference.intervals.limits import Limits, Quantities
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import DesignMatrix, blocks

RESIDUALS = ("deviance", "pearson", "response", "working", "anscombe")


def predict(
    estimate: Estimate, data: Any, offset: Any, exposure: Any, which: str, limits: Limits | None
) -> pd.Series | pd.DataFrame:
    """η = xᵀθ + offset, or its mean. A categorical response has a column for each level."""
    check_choice("scale of prediction", which, ("mean", "link"))
    regression = Regression.required(estimate.spec.likelihood, "Prediction")
    response, theta = regression.response, estimate.theta
    rows = rows_to_predict(regression.design, data, offset, exposure)
    levels = response.mean_names if which == "mean" else response.link_names
    names, places = [which, "lower", "upper"] if limits else [which], np.flatnonzero(rows.complete)
    table = np.full((len(rows.index), len(names) * max(len(levels), 1)), np.nan)
    # The gradients of the levels' log odds are written out, so they are made in blocks.
    for part in blocks(len(places)) if levels else [slice(None)]:
        X = rows.X.rows(part) if levels else rows.X
        offsets, labels = (
            None if rows.offset is None else rows.offset[part],
            rows.index[places[part]],
        )
        inputs = regression.user_inputs(X, theta, offsets)
        if which == "mean" and not levels:
            response.check_predictors(inputs, labels)
        found = [response.mean(inputs)] if which == "mean" else list(inputs[: max(len(levels), 1)])
        if limits is not None:
            if levels:
                quantities = _level_quantities(regression, X, offsets, which, levels)
            else:
                quantities = _linear_predictors(regression, X, offsets, labels, theta)
            ends = limits.ends(quantities)
            ends = as_means(regression, theta, ends) if which == "mean" else ends
            found += [end.reshape(len(X), max(len(levels), 1)) for end in ends.T]
        table[places[part]] = np.column_stack(found)
    if levels:
        columns = pd.Index(levels, name=regression.design.response)
        columns = pd.MultiIndex.from_product([names, columns]) if limits else columns
        return pd.DataFrame(table, rows.index, columns)
    if limits is None:
        return pd.Series(table[:, 0], rows.index, name=which)
    return pd.DataFrame(table, rows.index, names)


def mean_family(regression: Regression, theta: Floats) -> Family | None:
    """The family and link of one mean. A level's probability is a binomial's, in log odds."""
    response = regression.response
    if isinstance(response, ResponseModel):
        response = response.with_fixed_variance(theta[regression.layout.own])
    if isinstance(response, Family):
        return response
    return Binomial("logit") if response.mean_names else None


def as_means(regression: Regression, theta: Floats, ends: Floats) -> Floats:
    """The limits of means, from those on the scale of the link."""
    if regression.response.mean_names:
        return expit(ends)
    return regression.response.mean_interval(ends[:, 0], ends[:, 1], theta[regression.layout.own])


def rows_to_predict(design: Design, data: Any, offset: Any, exposure: Any) -> NewRows:
    """The rows of new data, or by default the fitted ones."""
    if data is not None:
        return design.new_rows(data, offset, exposure)
    for name, given in [("offset", offset), ("exposure", exposure)]:
        if given is not None:
            raise ArgumentError(f"An {name} for prediction goes with new data.")
    return design.own_rows()


def _linear_predictors(
    regression: Regression, X: DesignMatrix, offset: Floats | None, labels: pd.Index, fitted: Floats
) -> Quantities:
    """The one linear predictor of each row."""
    layout = regression.layout

    def measure(theta: Floats, factor: Floats) -> tuple[Floats, Floats]:
        errors = layout.with_coefficients(X).row_lengths(factor[layout.predictors[0]])
        return regression.user_inputs(X, theta, offset)[0], errors

    def one(i: int) -> Quantity:
        gradient = layout.in_theta(X.rows(np.array([i])).dense())[0]
        return Quantity.linear(f"row {labels[i]}", gradient, 0.0 if offset is None else offset[i])

    family = mean_family(regression, fitted)
    return Quantities(measure, one, family, of_hazards=family is None)


def _level_quantities(
    regression: Regression,
    X: DesignMatrix,
    offset: Floats | None,
    which: str,
    levels: tuple[str, ...],
) -> Quantities:
    """The log odds or the linear predictor of each level, row by row."""

    def linearized(theta: Floats, moves: Floats, part: slice) -> Iterator[tuple[Floats, Floats]]:
        """For each level, its values in these rows and their slopes along the columns `moves`."""
        rows = X.rows(part)
        inputs = regression.user_inputs(rows, theta, None if offset is None else offset[part])
        changes = regression.user_inputs(rows, moves, None)
        plain: Iterable[tuple[Floats, Iterable]] = zip(inputs, np.eye(len(inputs)), strict=True)
        for value, slopes in regression.response.log_odds(inputs) if which == "mean" else plain:
            pairs = zip(slopes, changes, strict=True)
            terms = (np.reshape(a, (-1, 1)) * b for a, b in pairs if a is not None)
            yield value, np.asarray(sum(terms))

    def measure(theta: Floats, factor: Floats) -> tuple[Floats, Floats]:
        found = [
            (value, np.where(np.isinf(value), 0.0, np.linalg.norm(slopes, axis=-1)))
            for value, slopes in linearized(theta, factor, slice(None))
        ]
        values, errors = np.transpose(found, (1, 2, 0))
        return values, errors

    def one(position: int) -> Quantity:
        i, level = divmod(position, len(levels))

        def evaluate(theta: Floats) -> tuple[float, Floats]:
            value, slopes = list(linearized(theta, np.eye(len(theta)), slice(i, i + 1)))[level]
            return float(value[0]), slopes[0]

        return Quantity(f"level {levels[level]}", evaluate, is_linear=which == "link")

    return Quantities(measure, one, Binomial("logit") if which == "mean" else None, which == "mean")


def residuals(estimate: Estimate, kind: str) -> pd.Series:
    """As R's `residuals.glm`. With trials, the response is the proportion of successes."""
    regression = Regression.required(estimate.spec.likelihood, "A residual")
    if (coupled := regression.coupled_residuals(estimate.point, kind)) is not None:
        return pd.Series(coupled, regression.design.index, name=kind)
    check_choice("kind of residual", kind, RESIDUALS)
    design, response = regression.design, regression.response
    y, weights = response.read(design)
    inputs = regression.design_inputs(estimate.theta)
    with np.errstate(all="ignore"):
        found = response.residuals(y, inputs, kind)
    if weights is not None and kind in ("pearson", "deviance", "anscombe"):
        found = np.where(weights > 0, found * np.sqrt(weights), 0.0)
    return pd.Series(np.where(design.own_rows().complete, found, np.nan), design.index, name=kind)


def coefficients(estimate: Estimate) -> slice:
    """The part of θ that has ratios: not the ancillary parameters, such as cuts."""
    return slice(Regression.required(estimate.spec.likelihood, "A ratio").layout.own.start)


def ratio_name(estimate: Estimate) -> str:
    """What exp(θ) is called in this model."""
    return Regression.required(estimate.spec.likelihood, "A ratio").response.ratio_name()
