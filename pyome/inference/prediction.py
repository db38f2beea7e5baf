"""Fitted values, predictions and residuals of a regression."""

from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Floats
from pyome.data.design import Design, NewRows
from pyome.errors import ArgumentError, check_choice
from pyome.fitting.estimate import Estimate
from pyome.inference.constrained_intervals import Limits, Quantities
from pyome.inference.predicted_table import mean_family, predict_table
from pyome.inference.profile import Quantity
from pyome.likelihoods.regression import Regression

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

    def measure(theta: Floats, axes: Floats) -> tuple[Floats, Floats]:
        lengths = layout.with_coefficients(rows.X).row_lengths(axes[layout.predictors[0]])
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
