"""Predictions with a column for each level of the response."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from pyome._arrays import Floats
from pyome.data.design import NewRows
from pyome.data.matrix import DesignMatrix, blocks
from pyome.inference.predicted_limits import Limits
from pyome.likelihoods.regression import Regression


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
            with np.errstate(all="ignore"):
                ends = limits.ends(partial(_measure, regression, X, offset, which))
            found += map(expit, ends) if which == "mean" else ends
        table[places[part]] = np.hstack(found)
    return pd.DataFrame(table, rows.index, columns)


def _measure(
    regression: Regression,
    X: DesignMatrix,
    offset: Floats | None,
    which: str,
    theta: Floats,
    axes: Floats,
) -> tuple[Floats, Floats]:
    """Each level's log odds or predictor, and ‖Σ slope·move‖ over the inputs that `axes` move."""
    inputs, moves = regression.user_inputs(X, theta, offset), regression.user_inputs(X, axes, None)
    quantities: Iterable[tuple[Floats, Iterable]]
    if which == "mean":
        quantities = regression.response.log_odds(inputs)
    else:
        quantities = zip(inputs, np.eye(len(inputs)), strict=True)
    values, halves = [], []
    for value, slopes in quantities:
        pairs = zip(slopes, moves, strict=True)
        change = sum(
            np.reshape(slope, (-1, 1)) * move for slope, move in pairs if slope is not None
        )
        values.append(value)
        halves.append(np.where(np.isinf(value), 0.0, np.linalg.norm(change, axis=-1)))
    return np.column_stack(values), np.column_stack(halves)
