"""Designs whose response is a level: from arrays, in order, and without unused levels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyome.data.arrays import design_from_arrays
from pyome.data.columns import as_vector, listing, read_column
from pyome.data.design import Design
from pyome.data.expressions import quote
from pyome.data.level_order import declared_order, find_order
from pyome.data.response_levels import ResponseLevels, code_levels, numbers_as_labels
from pyome.data.rows import Rows
from pyome.errors import DataError, DataWarning, warn

#: Past this many levels, a response with under two rows to a level is no grade or choice.
MOST_SPARSE_LEVELS = 20
_MOST_IN_EXAMPLE = 8
_LABELS_ADVICE = " If its values are labels, make it a pandas Categorical."


def levelled_from_arrays(y: Any, X: Any, **extras: Any) -> Design:
    vector = as_vector(y, "the response")
    rows, what = Rows.of(len(vector), vector), "the response"
    column = read_column(vector, what, rows, _LABELS_ADVICE)
    labels = column.values
    if not column.is_labels:
        rows.refuse(np.isinf(labels), labels, what, "A level must be finite.")
        labels = numbers_as_labels(
            np.where(column.missing, np.nan, labels) if column.missing.any() else labels
        )
    codes, levels = code_levels(labels, declared_order(vector))
    is_labelled = isinstance(y, pd.Series | pd.DataFrame)
    coded = pd.Series(codes, vector.index, name=vector.name) if is_labelled else codes
    return replace(design_from_arrays(coded, X, binary=False, **extras), levels=levels)


def levels_of(design: Design) -> ResponseLevels:
    assert design.levels is not None
    return design.levels


def with_used_levels(design: Design) -> Design:
    """Without the levels that no row with any weight has. At least two must be left."""
    levels, name = levels_of(design), design.response
    totals = np.bincount(design.y.astype(np.intp), design.weights, len(levels.labels))
    used = np.flatnonzero(totals).tolist()
    if len(used) < 2:
        raise DataError(
            f"The response {name!r} has only the level {levels.labels[used[0]]!r} in the rows"
            " used, so there is nothing to explain. It needs at least two."
        )
    if len(used) > max(MOST_SPARSE_LEVELS, totals.sum() / 2):
        raise DataError(
            f"The response {name!r} has {len(used):,} different values in {len(design.y):,} rows,"
            " like a measurement or an ID. Group them into a few levels, or fit a GLM."
        )
    unused = tuple(label for label, total in zip(levels.labels, totals, strict=True) if not total)
    return _renumbered(replace(design, levels=replace(levels, unused=unused)), used)


def in_rising_order(design: Design) -> Design:
    """With the levels from lowest to highest. An order that is in doubt gets a warning."""
    levels = levels_of(design)
    order = find_order(levels.labels, levels.declared)
    # Words with no known order may well have none. Labels with digits are likely to have one.
    if order.source == "unknown" and not any(map(str.isnumeric, "".join(levels.labels))):
        raise DataError(
            f"An ordinal model needs the order of the levels of {design.response!r}, and the"
            f" labels show none: {listing(list(order.levels))}. {_how_to_declare(design)}"
            " For levels that have no order, fit a multinomial model."
        )
    if order.is_doubtful:
        warn(
            f"The levels of {design.response!r} are taken in the order {order}."
            f" {_how_to_declare(design)}",
            DataWarning,
        )
    return _renumbered(design, order.positions)


def _how_to_declare(design: Design) -> str:
    categorical = "make the response a pandas Categorical with ordered=True"
    if design.formula is None:
        return f"To set the order, {categorical}."
    labels = list(levels_of(design).labels)
    listed = repr(labels) if len(labels) <= _MOST_IN_EXAMPLE else "[...]"
    is_column = design.table is not None and design.response in design.table
    response = quote(design.response) if is_column else design.response
    return (
        f"To set the order, write C({response}, levels={listed}) in the formula, rearranged to"
        f" put the lowest level first, or {categorical}."
    )


def _renumbered(design: Design, chosen: Sequence[int]) -> Design:
    """With these levels in this order. Rows of another level have no weight, and a y of −1."""
    levels = levels_of(design)
    positions = np.full(len(levels.labels), -1.0)
    positions[list(chosen)] = np.arange(len(chosen))
    kept = replace(levels, labels=tuple(levels.labels[k] for k in chosen))
    return replace(design, y=positions[design.y.astype(np.intp)], levels=kept)
