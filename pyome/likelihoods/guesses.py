"""Starting points and automatic supports for a regression."""

import numpy as np

from pyome._arrays import Floats
from pyome.data.matrix import DesignMatrix
from pyome.families.response import Observations, ResponseModel
from pyome.likelihoods.conditioning import Columns
from pyome.likelihoods.layout import Layout

#: An automatic support lets one column move the linear predictor this far per unit of spread.
REACH = 10.0


def null_model(layout: Layout, columns: Columns, data: Observations) -> Floats:
    """About the θ of the model with no predictors."""
    inputs, theta = layout.response.null_inputs(data), np.zeros(len(layout.names))
    theta[layout.own] = inputs[len(layout.predictors) :]
    if columns.constant is not None:
        for part, level in zip(layout.predictors, inputs, strict=False):
            theta[part] = level * columns.constant[layout.used]
    return theta


def supports(layout: Layout, columns: Columns, data: Observations) -> tuple[Floats, Floats]:
    """±10/s_j for a column of spread s_j, and ±(10 + Σ 10·|mean_j|/s_j) for the intercept.

    Widths are in the response model's unit of η, and most models centre them on the fit with no
    predictors. Thus a penalized fit does not depend on the unit of a column, y or an exposure.
    """
    response, varies = layout.response, columns.spread > 0
    half = REACH / np.where(varies, columns.spread, abs(columns.mean))
    intercept = REACH + float(half[varies] @ abs(columns.mean[varies]))
    half[~varies] *= intercept / REACH
    unit = response.predictor_unit(data, columns.constant is not None)
    half = np.tile(unit * half[layout.used], len(layout.predictors))
    if not (response.centres_supports or response.own_names):
        return -half, half
    null = null_model(layout, columns, data)
    centre = null[: len(half)] if response.centres_supports else 0.0
    low, high = response.own_supports(null[layout.own], unit * intercept)
    return np.append(centre - half, low), np.append(centre + half, high)


def least_squares(
    response: ResponseModel, X: DesignMatrix, data: Observations, full_rank: bool = True
) -> Floats | None:
    """The weighted least-squares fit to the working response, if the model has one."""
    with np.errstate(all="ignore"):
        working = response.working_response(data)
        if working is None:
            return None
        target, weights = working
        weights = weights if data.weights is None else weights * data.weights
        target = target if data.offset is None else target - data.offset
        try:
            if not full_rank:
                return np.linalg.lstsq(X.gram(weights), X.transposed_times(weights * target))[0]
            return np.linalg.solve(X.gram(weights), X.transposed_times(weights * target))
        except np.linalg.LinAlgError:
            return np.zeros(X.shape[1])


def slope_units(layout: Layout, columns: Columns, data: Observations) -> Floats:
    """The slope that is worth one log odds per unit of its column's spread. inf for no slope."""
    response, units = layout.response, np.full(len(layout.names), np.inf)
    effect = response.effect_size * response.predictor_unit(data, columns.constant is not None)
    with np.errstate(divide="ignore"):
        units[: layout.own.start] = np.tile(
            effect / columns.spread[layout.used], len(layout.predictors)
        )
    return units
