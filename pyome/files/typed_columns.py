"""Columns from the formats that store a type with each value."""

import datetime
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pyome.data.columns import listing
from pyome.files.assembly import build_frame
from pyome.files.column_types import LARGEST_EXACT, without_missing_codes
from pyome.files.header import names_of
from pyome.files.raw_columns import Column, Typed
from pyome.files.table_options import TableOptions


def typed_frame(
    names: Sequence[str], columns: Sequence[pd.Series], options: TableOptions
) -> pd.DataFrame:
    columns = [values.iloc[: options.last_line] for values in columns]
    names = names_of(names)
    index = pd.RangeIndex(1, max(map(len, columns), default=0) + 1, name="row")
    read = [_column(name, values, options) for name, values in zip(names, columns, strict=True)]
    return build_frame(names, read, index, options, point_is_usual=True)


def plain_cell(value: Any) -> Any:
    """A number, text or None."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    text = str(value)
    return text.removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else text


def with_integers(values: pd.Series) -> pd.Series:
    """Statistics programs keep whole numbers as floats, which would name the level 2 as 2.0."""
    if values.dtype.kind not in "iuf":
        return values
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    # R's NA is a NaN that makes NumPy warn in arithmetic.
    numbers = np.where(np.isnan(numbers), np.nan, numbers)
    whole = ((numbers == np.rint(numbers)) & (np.abs(numbers) <= LARGEST_EXACT)).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def with_value_labels(
    name: str, codes: pd.Series, labels: Mapping[Any, str], options: TableOptions
) -> pd.Series:
    """An ordered Categorical of the labels, in the order of their codes, if every code has one."""
    if not labels or name in options.numbers:
        return codes
    absent = [code for code, label in labels.items() if label and label in options.missing]
    codes = without_missing_codes(codes.mask(codes.isin([*absent, ""])), options)
    used = sorted(codes.dropna().unique().tolist())
    labelled = [code for code in used if labels.get(code)]
    if len(labelled) < len(used) and name not in options.labels:
        if labelled and codes.dtype.kind in "iuf" and options.needs(name):
            shown = listing([f"{_spelt(code)} = {labels[code]}" for code in labelled])
            options.warn(
                f"Column {name!r} is read as numbers, since only some of its values have labels:"
                f" {shown}. Give --missing for a code that means no answer, --labels {name!r} for"
                f" a factor, or --numbers {name!r} if this is right."
            )
        return codes
    levels = [labels.get(code) or _spelt(code) for code in used]
    counts = Counter(levels)
    levels = [
        f"{level} ({_spelt(code)})" if counts[level] > 1 else level
        for code, level in zip(used, levels, strict=True)
    ]
    positions = pd.Index(used).get_indexer(codes)
    return pd.Series(pd.Categorical.from_codes(positions, levels, ordered=True))


def _spelt(code: Any) -> str:
    return str(code).removesuffix(".0")


def _column(name: str, values: pd.Series, options: TableOptions) -> Column | Typed:
    is_factor = isinstance(values.dtype, pd.CategoricalDtype)
    # A factor keeps its order of levels, on which increasing() depends.
    if values.dtype.kind in "iuf" or (is_factor and name not in options.numbers):
        return Typed(values)
    if isinstance(values.dtype, pd.StringDtype):
        return Column(values, options)
    return Column([plain_cell(v) for v in values.astype(object).where(values.notna())], options)
