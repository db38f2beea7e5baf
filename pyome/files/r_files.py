"""Read a data frame that R saved with saveRDS() or save()."""

import io
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome.errors import ArgumentError, DataError, import_extra
from pyome.files.table_options import TableOptions
from pyome.files.typed_columns import typed_frame, with_integers, with_value_labels
from pyome.files.unpacking import choose_member

_Attributes = Mapping[str, Any]


class _DataFrame(NamedTuple):
    columns: dict[str, Any]
    names: list[str]


class _Labelled(NamedTuple):
    """A column that the package haven took from Stata, SPSS or SAS."""

    codes: pd.Series
    labels: dict[Any, str]


def read_r(content: bytes, member: str | None, options: TableOptions) -> pd.DataFrame:
    is_workspace = content.startswith(b"RDX")
    found = _objects(content, is_workspace, options.encoding)
    if is_workspace:
        names = [str(name) for name, value in found.items() if isinstance(value, _DataFrame)]
        found = found[choose_member(names, names, member, "data frame")]
    elif member is not None:
        raise ArgumentError("--member does not apply to an rds file, which holds one object.")
    if not isinstance(found, _DataFrame):
        raise DataError("It holds no data frame. In R, save as.data.frame() of the object.")
    columns = []
    for name in found.names:
        values = found.columns[name]
        if isinstance(values, _Labelled):
            values = with_value_labels(name, values.codes, values.labels, options)
        columns.append(_series(values))
    kept = {k: values for k, values in enumerate(columns) if values is not None}
    for k, name in enumerate(found.names):
        if k not in kept and options.needs(name):
            options.warn(f"Column {name!r} is left out, since it is a list or a matrix.")
    return typed_frame([found.names[k] for k in kept], list(kept.values()), options)


def _objects(content: bytes, is_workspace: bool, encoding: str | None) -> Any:
    rdata = import_extra("rdata", "files", "Reading R's files")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, about: _DataFrame(columns, list(map(str, about["names"]))),
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").array,
        "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s").array,
        "integer64": _integer64,
        "haven_labelled": _labelled,
    }
    read = rdata.read_rda if is_workspace else rdata.read_rds
    try:
        with warnings.catch_warnings():
            # It warns of each class that it reads as its parent, such as a tibble.
            warnings.simplefilter("ignore", UserWarning)
            return read(io.BytesIO(content), constructor_dict=classes, default_encoding=encoding)
    except Exception as error:  # rdata has no error class of its own
        raise DataError(
            f"It starts like a file of R, but is damaged or holds more than plain data ({error!r})."
            " In R, save the data frame alone with saveRDS() or write.csv()."
        ) from error


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _integer64(values: Any, _: _Attributes) -> Any:
    """data.table keeps a long integer in the bits of a double, with the lowest for NA."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    absent = integers == np.iinfo(np.int64).min
    return pd.Series(integers.astype(str), dtype=object).mask(absent).array


def _labelled(values: Any, about: _Attributes) -> _Labelled:
    codes = pd.Series(values)
    codes = codes.mask(codes.isin(list(about.get("na_values", []))))
    if "na_range" in about:
        codes = codes.mask(codes.between(*about["na_range"]))
    labels: Any = about.get("labels")
    if not hasattr(labels, "coords"):
        return _Labelled(codes, {})
    names = labels.coords[labels.dims[0]].values.tolist()
    return _Labelled(codes, dict(zip(labels.values.tolist(), names, strict=True)))


def _series(values: Any) -> pd.Series | None:
    if isinstance(values, list | dict | tuple):
        return None
    if hasattr(values, "coords"):  # a vector with names
        values = values.values
    if values.ndim == 2 and values.shape[1] == 1:  # as scale() gives
        values = values[:, 0]
    return with_integers(pd.Series(values)) if values.ndim == 1 else None
