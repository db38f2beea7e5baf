"""A response whose values are levels, such as grades or choices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Floats
from pyome.data.cells import locate
from pyome.data.columns import listing, read_labels, recode
from pyome.data.level_order import Declaration
from pyome.data.rows import Rows
from pyome.errors import DataError


@dataclass(frozen=True)
class ResponseLevels:
    """A design's y holds each row's position among `labels`."""

    labels: tuple[str, ...]
    declared: Declaration | None = None
    #: Levels that were left out, since no row with any weight has them.
    unused: tuple[str, ...] = ()

    def positions(self, vector: Any, what: str, rows: Rows) -> Floats:
        """The y of other labels, which must be among these."""
        column = read_labels(vector, what, rows)
        if column.missing.any():
            raise DataError(f"In {rows.first(column.missing)}, {what} has no value.")
        known = pd.CategoricalDtype(list(self.labels))
        return recode(column.values, known, what, rows).codes.astype(np.float64)


def numbers_as_labels(values: np.ndarray) -> pd.Categorical:
    """In rising order, with nan missing. Whole numbers are spelt without a decimal point."""
    codes, distinct = pd.factorize(values, sort=True)
    spelt = [
        str(number + 0.0 if isinstance(number, float) else number) for number in distinct.tolist()
    ]
    return pd.Categorical.from_codes(codes, pd.Index([text.removesuffix(".0") for text in spelt]))


def code_levels(
    labels: pd.Categorical, declared: Declaration | None, reference: object = None
) -> tuple[Floats, ResponseLevels]:
    """Each row's position, or nan if it is missing. A `reference` level is put first."""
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
