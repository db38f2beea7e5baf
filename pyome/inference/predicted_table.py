"""Predictions with a column for each level of the response."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pyome._arrays import Floats
from pyome.data.design import NewRows
from pyome.data.matrix import DesignMatrix, blocks
from pyome.families.binomial import Binomial
from pyome.families.family import Family
from pyome.inference.constrained_intervals import Limits, Quantities
from pyome.inference.profile import Quantity
from pyome.likelihoods.regression import Regression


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
    axes: Floats,
) -> Iterator[tuple[Floats, Floats]]:
    """Each level's log odds or predictor, and its slope along each of `axes`, row by row."""
    inputs, moves = regression.user_inputs(X, theta, offset), regression.user_inputs(X, axes, None)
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
