"""The user's table, and its columns by name."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyome.data.columns import as_vector, listing
from pyome.data.foreign_tables import lined_up, to_pandas
from pyome.data.rows import Rows
from pyome.errors import DataError, did_you_mean


class Table:
    def __init__(self, data: Any) -> None:
        self._frame = as_frame(data)
        self.rows = Rows(self._frame.index)
        self.names = [str(name) for name in self._frame.columns]
        self._read: set[int] = set()
        self._by_key: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._by_key.setdefault(_key(name), []).append(position)

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._by_key

    def __getitem__(self, name: str) -> pd.Series:
        self._read.add(position := self.position(name))
        return self._frame.iloc[:, position]

    def as_used(self, formula: str) -> pd.DataFrame:
        """The columns that were read. One that the formula names only to leave out is empty."""
        frame = self._frame.iloc[:, sorted(self._read)].copy(deep=False)
        for position, name in enumerate(self.names):
            left_out = re.search(rf"(?<![\w.]){re.escape(name.strip())}(?![\w.])", formula)
            if left_out and position not in self._read and name.strip():
                frame[name] = np.nan
        return frame

    def position(self, name: str) -> int:
        """Where the column is. Padding and Unicode form matter only between look-alikes."""
        if name not in self:
            hint = did_you_mean(name, self.names) or f" The columns are: {listing(self.names)}."
            raise DataError(f"The data have no column {name!r}.{hint}")
        alike = self._by_key[_key(name)]
        found = [k for k in alike if self.names[k] == name] or alike
        if len(found) > 1:
            raise DataError(f"The data have {len(found)} columns named {name!r}. Rename them.")
        return found[0]


def as_frame(data: Any) -> pd.DataFrame:
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _frame_from_columns(lined_up(data))
    raise DataError(
        "The data must be a pandas DataFrame or a dict of columns, or a polars or Arrow table,"
        f" not {type(data).__name__}."
    )


def _frame_from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Unlike pandas, this never pads columns whose indexes differ."""
    vectors = {
        name: as_vector(given, f"column {name!r}")
        for name, given in data.items()
        if not pd.api.types.is_scalar(given)
    }
    rows = Rows.of(len(next(iter(vectors.values()), [None])), *vectors.values())
    for name, vector in vectors.items():
        rows.check_match(vector, len(vector), f"column {name!r}")
    return pd.DataFrame({**data, **vectors}, index=rows.labels)


def _key(name: str) -> str:
    # Python itself reads the names inside a formula's functions in the form NFKC.
    return unicodedata.normalize("NFKC", name).strip()
