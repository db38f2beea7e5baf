"""pandas objects as plain arrays and lists, and back, whatever the version of pandas."""

import datetime
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pyome.errors import import_extra

#: Kinds of cell that are kept as their text, with what reads each. A subclass comes first.
AS_TEXT: dict[str, tuple[type, Any]] = {
    "time stamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time of day": (datetime.time, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, pd.Timedelta),
    "decimal": (Decimal, Decimal),
}


def pack_frame(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [pack_cells(frame.iloc[:, j]) for j in range(frame.shape[1])]
    return {"names": pack_index(frame.columns), "index": pack_index(frame.index), "cells": columns}


def unpack_frame(packed: dict[str, Any]) -> pd.DataFrame:
    columns = dict(enumerate(map(unpack_cells, packed["cells"])))
    frame = pd.DataFrame(columns, copy=False)
    return frame.set_axis(unpack_index(packed["index"])).set_axis(
        unpack_index(packed["names"]), axis=1
    )


def pack_series(series: pd.Series) -> dict[str, Any]:
    name, index = _pack_cell(series.name), pack_index(series.index)
    return {"name": name, "index": index, "cells": pack_cells(series)}


def unpack_series(packed: dict[str, Any]) -> pd.Series:
    series = unpack_cells(packed["cells"]).set_axis(unpack_index(packed["index"]))
    series.name = _unpack_cell(packed["name"])
    return series


def pack_index(index: pd.Index) -> dict[str, Any]:
    names = [_pack_cell(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = [pack_cells(index.get_level_values(k)) for k in range(index.nlevels)]
    return {"names": names, "levels": levels}


def unpack_index(packed: dict[str, Any]) -> pd.Index:
    names = [_unpack_cell(name) for name in packed["names"]]
    if "range" in packed:
        return pd.RangeIndex(*packed["range"], name=names[0])
    levels = [unpack_cells(level) for level in packed["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], dtype=levels[0].dtype, name=names[0])


def pack_cells(cells: Any) -> dict[str, Any]:
    """Numbers as an array, and anything else as codes into a list of its distinct values."""
    dtype = cells.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return {"numbers": np.asarray(cells)}
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
        labels = pd.array(cells).__arrow_array__().combine_chunks().to_pandas()
        return {"arrow dictionary": pack_cells(labels)}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        labels = pd.Categorical(cells)
        levels = pack_cells(labels.categories)
        return {"codes": labels.codes, "levels": levels, "ordered": bool(labels.ordered)}
    codes, distinct = pd.factorize(cells)
    return {"codes": codes, "values": list(map(_pack_cell, distinct)), "type": str(dtype)}


def unpack_cells(packed: dict[str, Any]) -> pd.Series:
    if "numbers" in packed:
        return pd.Series(packed["numbers"])
    if "arrow dictionary" in packed:
        arrow = import_extra("pyarrow", "files", "Loading a fit to an Arrow table")
        labels = arrow.array(unpack_cells(packed["arrow dictionary"]))
        return pd.Series(pd.arrays.ArrowExtensionArray(labels))
    if "levels" in packed:
        levels = unpack_cells(packed["levels"])
        return pd.Series(pd.Categorical.from_codes(packed["codes"], levels, packed["ordered"]))
    # The code of a missing cell is −1, which takes the last value.
    values = np.fromiter([*map(_unpack_cell, packed["values"]), None], object)
    cells = pd.Series(values[packed["codes"]], dtype=object)
    # pandas 2 takes "str" to mean that missing cells become text too.
    if packed["type"] != "str" or pd.Series([""]).dtype != object:
        with suppress(TypeError, ValueError, ImportError, NotImplementedError):
            return cells.astype(packed["type"])
    return cells


def _pack_cell(cell: Any) -> Any:
    if isinstance(cell, np.number | np.bool_):
        cell = cell.item()
    if cell is None or isinstance(cell, str | int | float):
        return cell
    if isinstance(cell, tuple):
        return list(map(_pack_cell, cell))
    if isinstance(cell, pd.Interval):
        return {"interval": [_pack_cell(cell.left), _pack_cell(cell.right), cell.closed]}
    kind = next((kind for kind, (type_, _) in AS_TEXT.items() if isinstance(cell, type_)), None)
    return str(cell) if kind is None else {kind: str(cell)}


def _unpack_cell(packed: Any) -> Any:
    if isinstance(packed, list):
        return tuple(map(_unpack_cell, packed))
    if not isinstance(packed, dict):
        return packed
    [(kind, value)] = packed.items()
    if kind == "interval":
        return pd.Interval(*map(_unpack_cell, value))
    return AS_TEXT[kind][1](value)
