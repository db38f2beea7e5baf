"""The user's table, and its columns by name."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Mask
from pyome.data.columns import (
    Rows,
    as_vector,
    lined_up,
    listing,
    read_labels,
    read_numbers,
    to_pandas,
)
from pyome.errors import DataError, did_you_mean

# The user's table, and its columns by name.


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


# What comes with each row: weights, offsets, exposures, trials, and labels such as strata.

_EXPRESSION = re.compile(r"\w\(.*\)|[*/+<>=]| - ")
#: A count within this share of a whole number is that number.
NEARLY_WHOLE = 1e-12


class RowLabels(NamedTuple):
    what: str  # their name in a message
    values: pd.Categorical


@dataclass(frozen=True, eq=False)
class Extra:
    role: str  # the argument that gave it, such as "weights"
    what: str  # its name in a message
    values: Floats  # for every row given
    labels: pd.Categorical | None = None  # if it holds labels, and then `values` are their codes

    def checked(self, rows: Rows) -> Floats:
        """A new array of the kept rows' values."""
        values = np.array(rows.take(self.values))
        rows.check_finite(values, self.what)
        if self.role == "offset":
            return values
        if self.role == "exposure":
            advice = "An exposure must be above 0. Leave out the rows that had none."
            rows.refuse(values <= 0, values, self.what, advice)
            return values
        rows.refuse(values < 0, values, self.what, f"The {self.role} cannot be negative.")
        if not values.any():
            raise DataError(f"Every value of {self.what} is zero, so there is nothing to fit.")
        if self.role == "weights":
            return values
        whole = np.rint(values)
        # Counts that were computed, such as 0.1 * 30, are off by rounding alone.
        fractional = np.abs(values - whole) > NEARLY_WHOLE * whole
        advice = f"The {self.role} must be whole numbers."
        if self.role == "freq_weights":
            advice += " They count identical rows. For any other weight, use weights."
        rows.refuse(fractional, values, self.what, advice)
        return whole


def checked_extras(
    extras: list[Extra], rows: Rows, formula_offset: Floats | None = None
) -> dict[str, Any]:
    """The fields of a Design. A formula's offset and an exposure's logarithm join the offset."""
    fields: dict[str, Any] = {e.role: e.checked(rows) for e in extras if e.labels is None}
    if labelled := [extra for extra in extras if extra.labels is not None]:
        fields["labels"] = {e.role: RowLabels(e.what, rows.take(e.labels)) for e in labelled}
    fields["offset_is_derived"] = "offset" not in fields
    if formula_offset is not None:
        fields["formula_offset"] = formula_offset
        fields["offset"] = fields.get("offset", 0.0) + formula_offset
    if "exposure" in fields:
        fields["offset"] = fields.get("offset", 0.0) + np.log(fields["exposure"])
    return fields


def read_extras(rows: Rows, table: Table | None, **given: Any) -> list[Extra]:
    """Those that were given, each as a column's name, a value for each row, or one for all."""
    return [_read(role, value, rows, table) for role, value in given.items() if value is not None]


def read_row_labels(rows: Rows, table: Table | None, given: Mapping[str, Any]) -> list[Extra]:
    """Labels by their role, each as a column's name or a label for each row."""
    found = []
    for role, value in given.items():
        what = _what(role, value)
        column = read_labels(per_row(value, what, rows, table), what, rows)
        codes = np.where(column.missing, np.nan, column.values.codes)
        found.append(Extra(role, what, codes, column.values))
    return found


def missing_extras(extras: list[Extra]) -> dict[str, Mask]:
    return {extra.what: np.isnan(extra.values) for extra in extras}


def per_row(given: Any, what: str, rows: Rows, table: Table | None) -> Any:
    """The vector that an argument holds or names, checked against the rows given."""
    if not isinstance(given, str):
        vector = as_vector(given, what)
        rows.check_match(given, len(vector), what)
        return vector
    if table is None:
        raise DataError(
            f"There is no table in which to look up {given!r} for {what}. Give the values"
            " themselves, or use a formula."
        )
    if given not in table and _EXPRESSION.search(given) and not did_you_mean(given, table.names):
        raise DataError(
            f"The data have no column {given!r}, and an expression is computed only in the"
            " formula. Compute it first, and give the values or the name of the new column."
        )
    return table[given]


def _what(role: str, given: Any) -> str:
    return f"the {role} column {given!r}" if isinstance(given, str) else f"the {role} argument"


def _read(role: str, given: Any, rows: Rows, table: Table | None) -> Extra:
    what = _what(role, given)
    single = pd.api.types.is_scalar(given) or getattr(given, "ndim", None) == 0
    if single and not isinstance(given, str):
        value = read_numbers(np.reshape(given, 1), what, rows)[0]
        return Extra(role, what, np.full(len(rows), value))
    return Extra(role, what, read_numbers(per_row(given, what, rows, table), what, rows))
