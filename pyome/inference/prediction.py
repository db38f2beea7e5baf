"""Fitted values, predictions and residuals of a regression."""

from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Floats
from pyome.data.design import NewRows
from pyome.errors import ArgumentError, DataError, check_choice
from pyome.fitting.estimate import Estimate
from pyome.likelihoods.glm import GLMLikelihood
from pyome.likelihoods.walls import TOUCHING

RESIDUALS = ("deviance", "pearson", "response", "working")


def regression(estimate: Estimate, purpose: str) -> GLMLikelihood:
    likelihood = estimate.spec.likelihood
    if not isinstance(likelihood, GLMLikelihood):
        raise ArgumentError(f"{purpose} is for a GLM, and this is a {likelihood.title}.")
    return likelihood


def _rows(glm: GLMLikelihood, data: Any, offset: Any) -> NewRows:
    design = glm.design
    if data is not None:
        return design.new_rows(data, offset)
    if offset is not None:
        raise ArgumentError("An offset for prediction goes with new data.")
    return NewRows(design.X, design.offset, design.index, np.ones(len(design.y), bool))


def _predictor(glm: GLMLikelihood, rows: NewRows, estimate: Estimate) -> Floats:
    eta = rows.X @ estimate.theta + (0.0 if rows.offset is None else rows.offset)
    if estimate.edges is not None and glm.walls is not None:
        # A row on the edge is exactly there, not a rounding error to either side.
        margin = TOUCHING * glm.walls.scale + 1e-14 * abs(rows.X) @ abs(estimate.theta)
        for end in glm.eta_range:
            eta[abs(eta - end) <= margin] = end
    return eta


def predict(
    estimate: Estimate, data: Any, offset: Any, which: str, margin: Floats | None
) -> pd.Series | pd.DataFrame:
    """η = xᵀθ + offset, or its mean. An interval is η ± ‖xᵀ·margin‖, mapped through the link."""
    check_choice("scale of prediction", which, ("mean", "link"))
    glm = regression(estimate, "Prediction")
    rows = _rows(glm, data, offset)
    table = _predictor(glm, rows, estimate)[:, None]
    if margin is not None:
        half = np.linalg.norm(glm.basis.gradients_to_working(rows.X) @ margin, axis=1)
        table = table + half[:, None] * np.array([0.0, -1.0, 1.0])
    if which == "mean":
        table = _means(glm, table, rows)
    full = np.full((len(rows.index), table.shape[1]), np.nan)
    full[rows.complete] = table
    if margin is None:
        return pd.Series(full[:, 0], rows.index, name=which)
    return pd.DataFrame(full, rows.index, [which, "lower", "upper"])


def _means(glm: GLMLikelihood, eta: Floats, rows: NewRows) -> Floats:
    low, high = glm.eta_range
    outside = (eta[:, 0] < low) | (eta[:, 0] > high)
    if outside.any():
        raise DataError(
            f"For row {rows.index[rows.complete][outside.argmax()]} the {glm.family.link_name} link"
            f" gives no mean that the {glm.family.name} family allows: the row is too far from the"
            ' data. which="link" gives its linear predictor.'
        )
    with np.errstate(divide="ignore", over="ignore"):
        means = glm.family.link.mean(np.clip(eta, low, high))
    if means.shape[1] > 1:
        means[:, 1:].sort(axis=1)
        if glm.family.link_name == "inverse" and not glm.bounded:
            means[eta[:, 1] * eta[:, 2] < 0, 1:] = -np.inf, np.inf
    return means


def residuals(estimate: Estimate, kind: str) -> pd.Series:
    """As R's `residuals.glm`. With trials, the response is the share of successes."""
    check_choice("kind of residual", kind, RESIDUALS)
    glm = regression(estimate, "A residual")
    family, eta = glm.family, _predictor(glm, _rows(glm, None, None), estimate)
    y, weights = family.response(glm.design)
    with np.errstate(all="ignore"):
        mean = family.link.mean(eta)
        found = y - mean
        if kind == "working":
            found = np.where(found == 0, 0.0, found / family.link.slope(eta))
        elif kind == "pearson":
            found = np.where(found == 0, 0.0, found / np.sqrt(family.variance(mean)))
        elif kind == "deviance":
            found = np.sign(found) * np.sqrt(np.maximum(-2 * family.value(y, eta), 0))
    if weights is not None and kind in ("pearson", "deviance"):
        found = np.where(weights > 0, found * np.sqrt(weights), 0.0)
    return pd.Series(found, glm.design.index, name=kind)


def ratio_name(estimate: Estimate) -> str:
    """What exp(θ) is called in this model."""
    family = regression(estimate, "A ratio").family
    if family.link_name == "logit":
        return "odds_ratio"
    if family.link_name == "log":
        return {"binomial": "risk_ratio", "poisson": "rate_ratio"}.get(family.name, "mean_ratio")
    if family.link_name == "cloglog":
        return "hazard_ratio"
    raise ArgumentError(f"With the {family.link_name} link, exp of a coefficient is no ratio.")
