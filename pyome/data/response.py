"""The response as numbers, and which of two labels is the event."""

import numpy as np
import pandas as pd

from pyome._arrays import Floats
from pyome.data.columns import listing, used_levels
from pyome.data.rows import Rows
from pyome.errors import DataError

_EVENT_BY_OPPOSITE = {"no": "yes", "n": "y", "false": "true"}


def code_response(
    values: np.ndarray | pd.Categorical, name: str, rows: Rows, *, binary: bool
) -> tuple[Floats, str | None]:
    """A new array of the kept rows' response, and the level that is coded 1, if there is one."""
    what = f"the response {name!r}"
    if isinstance(values, np.ndarray):
        y = values.astype(np.float64)
        rows.check_finite(y, what)
        return y, "True" if binary and values.dtype == bool else None
    if not binary:
        raise DataError(
            f"This model needs numbers, but {what} holds labels, such as {str(values[0])!r} in"
            f" {rows.name(0)}. For a response with two labels, use the binomial family. For more,"
            " fit an Ordinal or a Multinomial model."
        )
    labels = used_levels(values)
    if answers := _yes_or_no(labels):
        return answers
    if len(values.categories) == 2:
        labels = values
    _check_two_levels(labels, what, rows)
    return labels.codes.astype(np.float64), str(labels.categories[1])


def _yes_or_no(labels: pd.Categorical) -> tuple[Floats, str] | None:
    levels = [str(level) for level in labels.categories]
    words = [level.strip().casefold() for level in levels]
    if not {*words} <= {*_EVENT_BY_OPPOSITE, *_EVENT_BY_OPPOSITE.values()}:
        return None
    is_event = np.array([word not in _EVENT_BY_OPPOSITE for word in words])
    event = levels[np.argmax(is_event)] if is_event.any() else _EVENT_BY_OPPOSITE[words[0]]
    return is_event[labels.codes].astype(np.float64), event


def _check_two_levels(labels: pd.Categorical, what: str, rows: Rows) -> None:
    levels = [str(level) for level in labels.categories]
    if len(levels) == 1:
        raise DataError(
            f"Every row of {what} is {levels[0]!r}, so it is unclear whether that is the event."
            " Code the response as 0 or 1."
        )
    if len(levels) > 2:
        rarest = int(np.argmin(np.bincount(labels.codes)))
        raise DataError(
            f"A binomial response has two labels, but {what} has {len(levels):,}:"
            f" {listing(levels)}. The rarest is {levels[rarest]!r}, first in"
            f" {rows.first(labels.codes == rarest)}. Recode it to two labels, or fit a"
            " multinomial or ordinal model."
        )
