"""Code the response as numbers.

A numeric response stays as it is. Of two labels, the event is coded 1: that is "yes" or "true", or
else the second level, as in R. A categorical response is coded by the position of its level.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.data.cells import locate
from pyome.data.columns import Rows, listing, read_labels, recode, used_levels
from pyome.data.level_order import Declaration
from pyome.errors import DataError

_EVENT_BY_OPPOSITE = {"no": "yes", "n": "y", "false": "true"}


def code_response(
    values: np.ndarray | pd.Categorical, name: str, rows: Rows, *, binary: bool
) -> tuple[Floats, str | None]:
    """Return the kept rows' response as a new array, and the label that is coded 1, if any."""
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
    """Code labels such as yes and no, in any letter case. Return None for other labels."""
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


@dataclass(frozen=True)
class ResponseLevels:
    """The levels of a categorical response. The design's y holds positions among `labels`."""

    labels: tuple[str, ...]
    declared: Declaration | None = None
    #: Levels that were left out, since no row with any weight has them.
    unused: tuple[str, ...] = ()

    def positions(self, vector: Any, what: str, rows: Rows) -> Floats:
        """Code another response in the same way. Its labels must be among these."""
        column = read_labels(vector, what, rows)
        if column.missing.any():
            raise DataError(f"In {rows.first(column.missing)}, {what} has no value.")
        known = pd.CategoricalDtype(list(self.labels))
        return recode(column.values, known, what, rows).codes.astype(np.float64)


def numbers_as_labels(values: np.ndarray) -> pd.Categorical:
    """Make a level of each number, in rising order. Whole numbers get no decimal point."""
    codes, distinct = pd.factorize(values, sort=True)
    spelt = [
        str(number + 0.0 if isinstance(number, float) else number) for number in distinct.tolist()
    ]
    return pd.Categorical.from_codes(codes, pd.Index([text.removesuffix(".0") for text in spelt]))


def code_levels(
    labels: pd.Categorical, declared: Declaration | None, reference: object = None
) -> tuple[Floats, ResponseLevels]:
    """Return each row's position or NaN, and the levels, of which the `reference` comes first."""
    if reference is not None:
        levels = labels.categories.tolist()
        if (first := locate([reference], levels)[0]) < 0:
            raise DataError(
                f"The reference level {str(reference)!r} is none of the response's levels:"
                f" {listing([str(level) for level in levels])}."
            )
        labels = labels.reorder_categories([levels.pop(first), *levels])
    y = np.where(labels.codes < 0, np.nan, labels.codes).astype(np.float64)
    return y, ResponseLevels(tuple(map(str, labels.categories)), declared)
