"""The user's table, whose columns are looked up by name."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyome.data.columns import (
    Rows,
    as_vector,
    lined_up,
    listing,
    to_pandas,
)
from pyome.errors import DataError, did_you_mean


class Table:
    """A table of any supported kind. It remembers which of its columns have been read.

    A name matches in spite of padding or another Unicode form, unless that makes it ambiguous.
    """

    def __init__(self, data: Any) -> None:
        self.frame = as_frame(data)
        #: By variable, what its transforms have learnt from more rows than the table holds.
        self.states: dict[str, Any] = data.states if isinstance(data, Table) else {}
        self.rows = Rows(self.frame.index)
        self.names = [str(name) for name in self.frame.columns]
        self._read: set[int] = set()
        self._by_key: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._by_key.setdefault(_key(name), []).append(position)

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._by_key

    def __getitem__(self, name: str) -> pd.Series:
        self._read.add(position := self.position(name))
        return self.frame.iloc[:, position]

    def as_used(self, formula: str) -> pd.DataFrame:
        """Return the columns that were read, which are all that a saved fit needs.

        A column that the formula names only to leave it out, as in `. - id`, is there but empty.
        """
        frame = self.frame.iloc[:, sorted(self._read)].copy(deep=False)
        for position, name in enumerate(self.names):
            if position not in self._read and name.strip() and mentions(formula, name.strip()):
                frame[name] = np.nan
        return frame

    def position(self, name: str) -> int:
        """Return the position of a column. An unknown or ambiguous name is an error."""
        if name not in self:
            hint = did_you_mean(name, self.names) or f" The columns are: {listing(self.names)}."
            raise DataError(f"The data have no column {name!r}.{hint}")
        alike = self._by_key[_key(name)]
        found = [k for k in alike if self.names[k] == name] or alike
        if len(found) > 1:
            raise DataError(f"The data have {len(found)} columns named {name!r}. Rename them.")
        return found[0]


def mentions(formula: str, name: str) -> bool:
    """Return True if the name occurs in the formula as a whole word."""
    return name in formula and bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", formula))


def is_partitioned(data: Any) -> bool:
    """Return True for a collection of Dask's, without importing Dask."""
    return hasattr(type(data), "__dask_graph__")


def refuse_partitions(*inputs: Any) -> None:
    """Refuse a Dask collection, whose conversion to an array would gather all its rows."""
    if any(map(is_partitioned, inputs)):
        raise DataError(
            "This takes no Dask collection. A Dask DataFrame can be the data of predict, and of"
            " from_formula for a GLM, Ordinal or Multinomial model. If the rows fit in memory,"
            " call .compute() first."
        )


def as_frame(data: Any) -> pd.DataFrame:
    """Convert a table of any supported kind to a DataFrame, which may share its memory."""
    refuse_partitions(data)
    data = data.frame if isinstance(data, Table) else to_pandas(data)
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
    """Make a DataFrame. Columns whose indexes differ are an error, where pandas would pad them."""
    refuse_partitions(*data.values())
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
