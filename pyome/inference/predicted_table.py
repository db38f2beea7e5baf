"""Predictions with a column for each level of the response."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from pyome._arrays import Floats
from pyome.data.design import NewRows
from pyome.data.matrix import blocks
from pyome.likelihoods.regression import Regression


def predict_table(
    regression: Regression, theta: Floats, rows: NewRows, which: str, margin: Floats | None
) -> pd.DataFrame:
    """Each level's probability or linear predictor. With a `margin`, "lower" and "upper" too.

    A probability's interval is the delta method's for its log odds, so it stays inside (0, 1).
    """
    response = regression.response
    levels = response.mean_names if which == "mean" else response.link_names
    columns = pd.Index(levels, name=regression.design.response)
    if margin is not None:
        columns = pd.MultiIndex.from_product([[which, "lower", "upper"], columns])
    table, places = np.full((len(rows.index), len(columns)), np.nan), np.flatnonzero(rows.complete)
    for part in blocks(len(places)):
        X, offset = rows.X.rows(part), None if rows.offset is None else rows.offset[part]
        inputs = regression.user_inputs(X, theta, offset)
        found = [response.mean(inputs) if which == "mean" else np.column_stack(inputs)]
        if margin is not None:
            moves = regression.user_inputs(X, regression.basis.to_user(margin), None)
            with np.errstate(all="ignore"):
                if which == "mean":
                    found += map(expit, _ends(response.log_odds(inputs), moves))
                else:
                    found += _ends(
                        ((eta, np.eye(len(inputs))[k]) for k, eta in enumerate(inputs)), moves
                    )
        table[places[part]] = np.hstack(found)
    return pd.DataFrame(table, rows.index, columns)


def _ends(quantities: Iterable[tuple[Floats, Iterable]], moves: Sequence[Floats]) -> list[Floats]:
    """value ∓ ‖Σ slope·move‖ for each quantity, which comes with its slope in each input."""
    values, halves = [], []
    for value, slopes in quantities:
        pairs = zip(slopes, moves, strict=True)
        change = sum(
            np.reshape(slope, (-1, 1)) * move for slope, move in pairs if slope is not None
        )
        values.append(value)
        halves.append(np.where(np.isinf(value), 0.0, np.linalg.norm(change, axis=-1)))
    centre, half = np.column_stack(values), np.column_stack(halves)
    return [centre - half, centre + half]
