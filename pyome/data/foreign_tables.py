"""polars and Arrow tables and columns, as pandas ones.

Neither library is imported here: whoever holds one of its objects has imported it already.
"""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd


def to_pandas(given: Any) -> Any:
    """A DataFrame or Series, with rows numbered from 0. Anything else comes back as it is."""
    if polars := sys.modules.get("polars"):
        if isinstance(given, polars.LazyFrame):
            given = given.collect()
        if isinstance(given, polars.DataFrame):
            columns = [_from_polars(column, polars) for column in given.get_columns()]
            return _frame(given.columns, columns, given.height)
        if isinstance(given, polars.Series):
            return _from_polars(given, polars).rename(given.name or None)
    if arrow := sys.modules.get("pyarrow"):
        if isinstance(given, arrow.Table | arrow.RecordBatch):
            columns = [_from_arrow(column, arrow) for column in given.columns]
            return _frame(given.schema.names, columns, given.num_rows)
        if isinstance(given, arrow.Array | arrow.ChunkedArray):
            return _from_arrow(given, arrow)
    return given


def lined_up(arguments: Mapping[Any, Any]) -> dict[Any, Any]:
    """With foreign values as pandas ones. Having no index, they take that of the other values."""
    indexes = [v.index for v in arguments.values() if isinstance(v, pd.Series | pd.DataFrame)]
    return {name: _with_index(value, indexes) for name, value in arguments.items()}


def _with_index(given: Any, indexes: list[pd.Index]) -> Any:
    if isinstance(given, dict):
        inner = lined_up(given)
        return given if all(inner[key] is given[key] for key in given) else inner
    converted = to_pandas(given)
    if converted is not given:
        converted.index = next((i for i in indexes if len(i) == len(converted)), converted.index)
    return converted


def _frame(names: Iterable[str], columns: list[pd.Series], count: int) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(count), copy=False)
    frame.columns = pd.Index(list(names))
    return frame


def _from_polars(column: Any, polars: Any) -> pd.Series:
    """Through NumPy, since polars's own `to_pandas` needs pyarrow."""
    dtype = column.dtype
    if dtype == polars.Enum:
        codes = column.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True))
    if dtype == polars.Categorical:
        return pd.Series(pd.Categorical(column.cast(polars.String).to_numpy()))
    # NumPy has no integers of 128 bits.
    if dtype.is_decimal() or dtype == polars.Null or str(dtype).endswith("Int128"):
        return pd.Series(column.cast(polars.Float64).to_numpy())
    if column.null_count() and (dtype.is_integer() or dtype == polars.Boolean):
        return _with_nulls(column.drop_nulls().to_numpy(), column.is_null().to_numpy())
    if dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy())


def _from_arrow(column: Any, arrow: Any) -> pd.Series:
    kind, types = column.type, arrow.types
    if types.is_dictionary(kind):
        whole = column.combine_chunks() if isinstance(column, arrow.ChunkedArray) else column
        # An Arrow dictionary may repeat a value, or hold a null.
        places, levels = pd.factorize(pd.Series(whole.dictionary.to_pylist()))
        codes = np.append(places, -1)[whole.indices.cast(arrow.int64()).fill_null(-1).to_numpy()]
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=kind.ordered))
    if types.is_decimal(kind) or types.is_null(kind):
        column = column.cast(arrow.float64())
    elif column.null_count and (types.is_integer(kind) or types.is_boolean(kind)):
        return _with_nulls(np.asarray(column.drop_null()), np.asarray(column.is_null()))
    return column.to_pandas().rename(None)


def _with_nulls(present: np.ndarray, missing: np.ndarray) -> pd.Series:
    """Integers or booleans stay so. As floats, the level 1 would be called 1.0."""
    values = np.zeros(len(missing), present.dtype)
    values[~missing] = present
    masked = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
    return pd.Series(masked(values, missing.copy()))
