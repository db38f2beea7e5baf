"""The columns that new data must have, and how the fitted data's were read."""

from typing import Literal

import pandas as pd

from pyome.data.design import Design
from pyome.data.predictors import recipe_of

#: Booleans, and the columns of an array, may be spelt as numbers or as true and false.
Kind = Literal["labels", "numbers", "any"]


def needed_columns(design: Design) -> dict[str, Kind]:
    """Those of the terms and of any offset(). A design from arrays needs the columns of X."""
    if design.table is None:
        # A recipe that puts a column of ones first holds the user's own.
        given = getattr(design.recipe, "recipe", design.recipe)
        return dict.fromkeys(getattr(given, "names", ()), "any")
    kinds: dict[str, Kind] = {}
    for key, dtype in recipe_of(design).dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            kinds[key.column] = "labels"
        else:
            kinds.setdefault(key.column, "any" if dtype.kind == "b" else "numbers")
    return kinds
