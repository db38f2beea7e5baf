"""Starting points and automatic supports for a regression."""

from typing import TYPE_CHECKING

import numpy as np

from pyome._arrays import Floats
from pyome.errors import DataError
from pyome.likelihoods.conditioning import cross_product

if TYPE_CHECKING:
    from pyome.likelihoods.glm import GLMLikelihood

#: An automatic support lets one column move the linear predictor this far per unit of spread.
REACH = 10.0


def null_mean(glm: "GLMLikelihood") -> float:
    """The weighted mean of the response, kept where the link is defined."""
    mean = float(glm.y.mean() if glm.weights is None else glm.weights @ glm.y / glm.weights.sum())
    if 0 < mean < glm.family.mean_range[1]:
        return mean
    return float(glm.family.nudged(np.array([mean]), 0.5 / len(glm.y))[0])


def null_predictor(glm: "GLMLikelihood") -> float:
    """About the intercept of the model with no predictors."""
    level = float(glm.family.link.eta(null_mean(glm)))
    if glm.offset is None:
        return level
    if glm.family.link_name != "log":
        return level - float(np.average(glm.offset, weights=glm.weights))
    top = glm.offset.max()
    return level - top - np.log(np.average(np.exp(glm.offset - top), weights=glm.weights))


def supports(glm: "GLMLikelihood") -> tuple[Floats, Floats]:
    """±10/s_j for a column of spread s_j, and ±(10 + Σ 10·|mean_j|/s_j) for the intercept.

    A power link has units, so widths are multiplied by the response's spread on the link's scale.
    Except for the binomial, the supports are centred on the model with no predictors. Thus a
    penalized fit does not depend on the unit of a column, the response or an exposure.
    """
    columns, link = glm.columns, glm.family.link
    varies = columns.spread > 0
    half = REACH / np.where(varies, columns.spread, abs(columns.mean))
    half[~varies] *= 1 + half[varies] @ abs(columns.mean[varies]) / REACH
    if link.power is not None:
        mean = null_mean(glm)
        spread = np.sqrt(np.average((glm.y - mean) ** 2, weights=glm.weights))
        if columns.constant is None or spread <= 1e-12 * abs(mean):
            spread = np.hypot(spread, mean)
        half *= (spread or 1.0) / abs(link.slope(link.eta(mean)))
    centre = np.zeros(len(half))
    if columns.constant is not None and not link.is_cdf:
        centre = null_predictor(glm) * columns.constant
    return centre - half, centre + half


def starts(glm: "GLMLikelihood") -> list[Floats]:
    """The model with no predictors, and a weighted least-squares fit to g(y)."""
    constant = glm.columns.constant
    if constant is None:
        guesses = [np.zeros(len(glm.names))]
    else:
        guesses = [glm.basis.to_working(null_predictor(glm) * constant)]
    if not glm.family.link.is_cdf or glm.offset is not None:
        guesses.append(_least_squares(glm))
    if glm.walls is not None:
        guesses = [guess for guess in guesses if not glm.walls.crossed(guess).size]
    if glm.bounded and not any(np.isfinite(glm.evaluate(guess).value) for guess in guesses):
        return [_inside_the_domain(glm)]
    return guesses


def _least_squares(glm: "GLMLikelihood") -> Floats:
    size = len(glm.names)
    gram, moment = np.zeros((size, size)), np.zeros(size)
    with np.errstate(all="ignore"):
        for block in glm.blocks(np.zeros(size)):
            target = glm.family.link.eta(glm.family.nudged(block.y, 0.3))
            weights = block.weighted(glm.family.expected(target))
            gram += cross_product(block.X, weights)
            moment += (weights * (target - block.eta)) @ block.X
        try:
            return np.linalg.solve(gram, moment)
        except np.linalg.LinAlgError:
            return np.zeros(size)


def _inside_the_domain(glm: "GLMLikelihood") -> Floats:
    """A point that keeps every row's η as far as it can from the ends of its range."""
    from scipy.optimize import linprog

    scale = abs(glm.family.link.eta(null_mean(glm)))
    norms = abs(glm.X).max(axis=0)
    offset = np.zeros(len(glm.y)) if glm.offset is None else glm.offset
    ends = [(s, end) for s, end in zip((-1, 1), glm.eta_range, strict=True) if np.isfinite(end)]
    found = linprog(
        np.append(np.zeros(len(norms)), -1.0),
        A_ub=np.vstack(
            [np.column_stack([s * glm.X / norms, np.ones(len(glm.y))]) for s, _ in ends]
        ),
        b_ub=np.concatenate([s * (end - offset) / scale for s, end in ends]),
        bounds=[(None, None)] * len(norms) + [(None, 0.1)],
    )
    if not found.success or found.x[-1] < 1e-9:
        raise DataError(
            f"With the {glm.family.link_name} link, no coefficients give every row a mean inside"
            f" the range of the {glm.family.name} family. Add an intercept, or use another link."
        )
    return found.x[:-1] / norms * scale
