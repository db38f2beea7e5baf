"""The columns that new data must have, and how the fitted data's were read."""

from typing import Any

import numpy as np
import pandas as pd

from pyome.data.design import Design
from pyome.data.predictors import recipe_of


def needed_columns(design: Design) -> dict[str, Any]:
    """The type of each column that a term or an offset() reads, or of each column of X."""
    if design.table is None:
        # A recipe that puts a column of ones first holds the user's own.
        given = getattr(design.recipe, "recipe", design.recipe)
        return dict.fromkeys(getattr(given, "names", ()), np.dtype(object))
    types: dict[str, Any] = {}
    for key, dtype in recipe_of(design).dtypes.items():
        if key.column not in types or isinstance(dtype, pd.CategoricalDtype):
            types[key.column] = dtype
    return types
