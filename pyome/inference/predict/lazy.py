"""Predictions for a Dask DataFrame, as a Dask collection that is computed when it is asked for."""

import pickle
from functools import lru_cache, partial
from typing import Any

import pandas as pd

from pyome.data.table import is_partitioned
from pyome.errors import ArgumentError
from pyome.likelihoods.base import Likelihood


def partitioned_rows(likelihood: Likelihood, new_data: Any) -> Any:
    """The rows to predict if they are in partitions, and else None. By default, the fitted ones."""
    design = likelihood.design
    if new_data is not None or design.call is None or design.table is None:
        return new_data if is_partitioned(new_data) else None
    if not is_partitioned(fitted := design.call.arguments["data"]):
        return None
    return fitted.dropna(subset=list(design.table.as_used("").columns))


def predict(fit: Any, frame: Any, **options: Any) -> Any:
    """Call `fit.predict` on each partition. Columns of two levels get names such as mean[low]."""
    if not isinstance(getattr(frame, "_meta", None), pd.DataFrame):
        raise ArgumentError(f"Of Dask's collections, give a DataFrame, not {type(frame).__name__}.")
    for role in ("offset", "exposure"):
        if not pd.api.types.is_scalar(options[role]):
            raise ArgumentError(f"With partitions, give the {role} as a column's name or a number.")
    # The pickle of a fit to partitions has no data, so no task can start a pass of its own.
    pickled = pickle.dumps(fit)
    # A table with no rows shows the columns of the result, and gives any error or warning now.
    empty = _predicted(pickled, options, frame._meta)
    options = options | {"method": empty.attrs.get("method")}
    return frame.map_partitions(partial(_predicted, pickled, options), meta=empty)


@lru_cache(maxsize=1)
def _unpickled(pickled: bytes) -> Any:
    return pickle.loads(pickled)


def _predicted(pickled: bytes, options: dict[str, Any], rows: pd.DataFrame) -> Any:
    found = _unpickled(pickled).predict(rows, **options)
    if found.ndim > 1 and found.columns.nlevels > 1:
        found.columns = [f"{part}[{level}]" for part, level in found.columns]
    return found
