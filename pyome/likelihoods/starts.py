"""Starting points and automatic supports for a regression."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pyome._numerics import HEIGHT_ROUNDING, Floats
from pyome.families.base import Observations, ResponseModel
from pyome.likelihoods.layout import Layout
from pyome.matrix.base import DesignMatrix
from pyome.matrix.rank import Columns

#: An automatic support lets one column move the linear predictor this far per unit of spread.
REACH = 10.0
#: With fewer columns than this, Newton's steps are the cheaper way.
MANY_COLUMNS = 100
#: If these passes do not suffice, the information is far from the guess, and Newton's steps go on.
MOST_PASSES = 16
#: BFGS stops at a step of this many standard errors. One Newton step squares the error left.
LAST_STEP = 2e-5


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
    if not (response.centres_supports or response.ancillary_names):
        return -half, half
    null = null_model(layout, columns, data)
    centre = null[: len(half)] if response.centres_supports else 0.0
    low, high = response.ancillary_supports(null[layout.own], unit * intercept)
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
                return np.linalg.lstsq(X.gram(weights), X.rmatvec(weights * target))[0]
            return np.linalg.solve(X.gram(weights), X.rmatvec(weights * target))
        except np.linalg.LinAlgError:
            return np.zeros(X.shape[1])


def slope_units(layout: Layout, columns: Columns, data: Observations) -> Floats:
    """The slope that moves the log odds by 1 per unit of spread, or inf for other parameters."""
    response, units = layout.response, np.full(len(layout.names), np.inf)
    effect = response.effect_size * response.predictor_unit(data, columns.constant is not None)
    with np.errstate(divide="ignore"):
        units[: layout.own.start] = np.tile(
            effect / columns.spread[layout.used], len(layout.predictors)
        )
    return units


def quasi_newton_maximum(
    slopes: Callable[[Floats], tuple[float, Floats]], point: Floats, guess: Floats
) -> Floats | None:
    """Maximize by BFGS. `slopes` gives ℓ and U, and `guess` approximates the information.

    With hundreds of columns, one XᵀWX costs as much as ten passes that give only ℓ and its score.
    """
    value, score = slopes(point)
    try:
        factor = cho_factor(guess)
    except ValueError:  # Also a LinAlgError.
        return None
    if not np.isfinite(value + score.sum()):
        return None

    def solve(vector: Floats) -> Floats:
        return cho_solve(factor, vector, check_finite=False)

    history: list[tuple[Floats, Floats]] = []
    step = solve(score)
    for _ in range(MOST_PASSES):
        if step @ score < LAST_STEP**2:
            return point + step
        new_value, new_score = slopes(point + step)
        # Near the maximum, rounding error hides the gain.
        if not (new_value > value - HEIGHT_ROUNDING * abs(value) and np.isfinite(new_score).all()):
            step = step / 4
            continue
        if step @ (score - new_score) > 0:
            history.append((step, score - new_score))
        point, value, score = point + step, new_value, new_score
        step = _bfgs_step(score, history, solve)
    return point


def _bfgs_step(
    score: Floats, history: list[tuple[Floats, Floats]], solve: Callable[[Floats], Floats]
) -> Floats:
    """The two-loop recursion, over earlier steps and the fall in the score along each."""
    coefficients = []
    for step, fall in reversed(history):
        coefficients.append(step @ score / (step @ fall))
        score = score - coefficients[-1] * fall
    result = solve(score)
    for step, fall in history[-1:]:
        result *= step @ fall / (fall @ solve(fall))
    for (step, fall), share in zip(history, reversed(coefficients), strict=True):
        result += (share - fall @ result / (step @ fall)) * step
    return result
