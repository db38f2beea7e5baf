"""Read a column of the user's data as numbers or as labels, and keep track of its rows.

A column is judged by what its cells hold, and not by their type: "3" and Decimal(3) are numbers. A
column that mixes numbers and words is an error, since a stray word would otherwise make it a
factor. `Rows` records which rows are kept once those with missing values are dropped, so that a
message can name a row as the user knows it.
"""

import sys
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Indices, Mask
from pyome.data.cells import exact_number, locate, looks_numeric, tidy, to_number
from pyome.errors import DataError, did_you_mean
from pyome.matrix.base import DesignMatrix

#: The kinds of NumPy type that hold real numbers: booleans, integers and floats.
NUMERIC_KINDS = "biuf"


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that the user gave, and those of them that are kept."""

    labels: pd.Index  # of all the rows given
    labelled: bool = True  # False if the labels are mere positions in an array
    kept: Indices | None = None  # None if every row is kept

    @classmethod
    def of(cls, count: int, *inputs: Any) -> "Rows":
        """Return `count` rows, with the index of the first pandas input of that length."""
        for given in inputs:
            if isinstance(given, pd.Series | pd.DataFrame) and len(given) == count:
                return cls(given.index)
        return cls(pd.RangeIndex(count), labelled=False)

    def __len__(self) -> int:
        return len(self.labels if self.kept is None else self.kept)

    @property
    def index(self) -> pd.Index:
        """The labels of the kept rows."""
        return self.take(self.labels)

    @property
    def dropped(self) -> int:
        """The number of rows that are not kept."""
        return len(self.labels) - len(self)

    def take(self, values: Any) -> Any:
        """Return the kept part of an array that has an entry for every row given."""
        return values if self.kept is None else values[self.kept]

    def without(self, missing: Mask) -> "Rows":
        """Return the rows that are not marked, where `missing` covers every row given."""
        if not np.count_nonzero(missing):
            return self
        return Rows(self.labels, self.labelled, np.flatnonzero(~missing))

    def complete(self, missing: Mapping[str, Mask]) -> "Rows":
        """Return the rows in which nothing is missing. The keys name the inputs for a message."""
        if not len(self.labels):
            raise DataError("The data have no rows.")
        rows = self.without(reduce(np.logical_or, missing.values()))
        if not len(rows):
            worst = max(missing, key=lambda what: missing[what].sum())
            raise DataError(
                f"No rows are left, because each has a missing value: {worst} is missing in"
                f" {missing[worst].sum():,} of {len(self.labels):,} rows,"
                f" first in {self.first(missing[worst])}."
            )
        return rows

    def name(self, i: int) -> str:
        """Return what a message calls kept row i, such as "row 12"."""
        position = int(i if self.kept is None else self.kept[i])
        label = self.labels[position : position + 1].tolist()[0]
        word = self.labels.name if isinstance(self.labels.name, str) else "row"
        name = f"{word or 'row'} {repr(label) if isinstance(label, str) else label}"
        return name if self.labels.is_unique else f"{name} (position {position})"

    def first(self, where: Mask) -> str:
        """Return the name of the first kept row that is marked."""
        return self.name(int(np.argmax(where)))

    def check_match(self, given: Any, count: int, what: str) -> None:
        """Refuse an input of `count` rows that does not line up with the rows given."""
        if count != len(self.labels):
            raise DataError(
                f"The data have {len(self.labels):,} rows, but {what} has {count:,}."
                " Give one value for each row."
            )
        indexed = self.labelled and isinstance(given, pd.Series | pd.DataFrame)
        if indexed and not given.index.equals(self.labels):
            raise DataError(
                f"The index of {what} differs from that of the other data, so their rows may not"
                " belong together. Align them with .loc or .reindex, or match them by position"
                " with .to_numpy()."
            )

    def refuse(self, where: Mask, values: Floats, what: str, rule: str) -> None:
        """Raise a DataError for the first kept row that `where` marks as breaking the `rule`."""
        if np.count_nonzero(where):
            value = values[np.argmax(where)]
            raise DataError(f"In {self.first(where)}, {what} is {value:.15g}. {rule}")

    def check_finite(self, values: Floats, what: str) -> None:
        """Refuse an infinity or a NaN among the kept rows' values."""
        self.refuse(~np.isfinite(values), values, what, "Correct the value or leave the row out.")

    def check_finite_cells(self, X: DesignMatrix, names: Sequence[str]) -> None:
        """Refuse a matrix of the kept rows if one of its cells is infinite or NaN."""
        with np.errstate(all="ignore"):
            # The row sums find such cells without a temporary array as large as X.
            suspects = np.flatnonzero(~np.isfinite(X.matvec(np.ones(len(names)))))
            for _, cells in X.rows(suspects).dense_blocks():
                for j in np.nonzero(~np.isfinite(cells))[1].tolist():
                    self.check_finite(X.column(j), f"column {names[j]!r}")


# Reading a column


@dataclass(frozen=True, eq=False)
class Column:
    """A column that has been read. Where it is `missing`, its `values` are arbitrary."""

    values: Any  # a Categorical of labels, or an array of booleans, integers or floats
    missing: Mask

    @property
    def is_labels(self) -> bool:
        """Whether the column holds labels and not numbers."""
        return isinstance(self.values, pd.Categorical)


def as_array(given: Any, what: str) -> np.ndarray:
    """Convert to a NumPy array, without a copy if possible. Masked cells become missing."""
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        kind = float if given.dtype.kind in "iuf" else object
        return np.where(given.mask, np.nan, given.data.astype(kind))
    if isinstance(given, np.ndarray):
        return np.asarray(given)
    if hasattr(given, "toarray"):
        raise DataError(f"Sparse matrices are not supported: convert {what} with .toarray().")
    if isinstance(given, Mapping | Set):
        raise DataError(f"Give {what} as a list, array or Series, not a {type(given).__name__}.")
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise DataError(f"The rows of {what} differ in length.") from error
    # NumPy would turn the NaN in ["a", nan] into the label "nan".
    return np.asarray(given, dtype=object) if array.dtype.kind in "US" else array


def as_vector(given: Any, what: str) -> Any:
    """Convert to a one-dimensional array or Series. `what` names it in a message."""
    given = to_pandas(given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        return given.iloc[:, 0]
    if isinstance(given, pd.Series):
        return given
    if isinstance(given, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(given)
    array = as_array(given, what)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        found = f"has shape {array.shape}" if array.ndim else f"is a single {type(given).__name__}"
        raise DataError(f"Expected one value for each row, but {what} {found}.")
    return array


def as_floats(numbers: Any) -> Floats:
    """Convert an array or a pandas object of NumPy numbers to float64, copying only if needed."""
    if type(numbers) is np.ndarray and numbers.dtype == np.float64:
        return numbers
    with np.errstate(over="ignore"):
        if isinstance(numbers, pd.DataFrame):
            # np.asarray would take booleans beside floats through an array of objects.
            return numbers.to_numpy(dtype=np.float64)
        return np.asarray(numbers, dtype=np.float64)


def read_column(vector: Any, what: str, rows: Rows, advice: str = "") -> Column:
    """Read a column as numbers if all its cells are numbers, and as labels if all are words.

    `advice` ends the message about a column that is neither.
    """
    if isinstance(vector.dtype, pd.CategoricalDtype):
        return read_labels(vector, what, rows)
    if vector.dtype.kind in NUMERIC_KINDS:
        return _typed_numbers(vector)
    codes, cells = _distinct_cells(vector, what, rows)
    numbers = [to_number(cell) for cell in cells]
    if None not in numbers:
        values = np.array([*numbers, np.nan])[codes]
        truth = bool(cells) and all(isinstance(cell, bool | np.bool_) for cell in cells)
        return Column(values == 1 if truth else values, np.isnan(values))
    _check_words(codes, cells, what, rows, advice)
    return _labels(codes, cells, what)


def read_numbers(vector: Any, what: str, rows: Rows, advice: str = "") -> Floats:
    """Read a column as floats, with NaN if missing. They may share memory with `vector`."""
    if isinstance(vector, np.ndarray) and vector.dtype == np.float64:
        return vector
    column = read_column(vector, what, rows)
    if column.missing.all():
        return np.full(len(vector), np.nan)
    if column.is_labels:
        first = int(np.argmin(column.missing))
        raise DataError(
            f"Expected numbers, but {what} holds labels, such as {str(column.values[first])!r}"
            f" in {rows.name(first)}.{advice}"
        )
    return np.where(column.missing, np.nan, column.values)


def read_labels(vector: Any, what: str, rows: Rows) -> Column:
    """Read a column as labels, whatever it holds.

    A Categorical keeps the order of its levels. Others are sorted by value if they are all numbers,
    and otherwise as text.
    """
    if isinstance(vector.dtype, pd.CategoricalDtype):
        labels = pd.Categorical(vector)
        return Column(labels, labels.codes < 0)
    return _labels(*_distinct_cells(vector, what, rows), what)


def recode(labels: pd.Categorical, known: pd.CategoricalDtype, what: str, rows: Rows) -> Any:
    """Express labels in the levels that the model knows. Any other label is an error."""
    codes = locate(labels.categories.tolist(), known.categories.tolist())[labels.codes]
    if (codes < 0).any():
        label, levels = str(labels[np.argmin(codes)]), [str(k) for k in known.categories]
        raise DataError(
            f"In {rows.first(codes < 0)}, {what} has the level {label!r}, which is not one of the"
            f" model's: {listing(levels)}.{did_you_mean(label, levels)}"
        )
    return pd.Categorical.from_codes(codes, dtype=known)


def used_levels(labels: pd.Categorical) -> pd.Categorical:
    """Drop the levels that do not occur. No label may be missing."""
    used = np.bincount(labels.codes, minlength=len(labels.categories)) > 0
    return labels if used.all() else labels.set_categories(labels.categories[used])


def listing(names: list[str], most: int = 8) -> str:
    """Join names for a message, and count those after the first `most`."""
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def _typed_numbers(vector: Any) -> Column:
    """Read a column of a numeric type, which may be one of pandas's nullable types."""
    kind = vector.dtype.kind
    if isinstance(vector.dtype, np.dtype):
        if kind != "f":
            return Column(np.asarray(vector), np.zeros(len(vector), dtype=bool))
        values = as_floats(vector)
    else:
        values = vector.to_numpy(dtype=np.float64, na_value=np.nan)
    missing = np.isnan(values)
    if kind in "iu":
        values = vector.to_numpy(dtype=f"{kind}8", na_value=0)
    return Column(values == 1 if kind == "b" else values, missing)


def _distinct_cells(vector: Any, what: str, rows: Rows) -> tuple[Indices, list[Any]]:
    """Return each row's position among the distinct cells, or -1 if missing, and those cells."""
    try:
        codes, cells = pd.factorize(pd.Series(vector, copy=False))
    except (TypeError, ValueError, NotImplementedError) as error:
        nested = np.array([not pd.api.types.is_scalar(cell) for cell in vector])
        raise DataError(
            f"In {rows.first(nested)}, {what} holds neither a single number nor a label."
        ) from error
    return codes, [tidy(cell) if cell == cell else None for cell in cells.tolist()]


def _check_words(codes: Indices, cells: list[Any], what: str, rows: Rows, advice: str) -> None:
    """Refuse a column that is not all numbers, unless it is all words."""

    def shown(k: int) -> str:
        return f"{str(cells[k])!r} in {rows.first(codes == k)}"

    others = [k for k, cell in enumerate(cells) if to_number(cell) is None]
    for k in others:
        if not isinstance(cells[k], str):
            raise DataError(
                f"Expected real numbers or labels, but {what} holds {shown(k)}, of type"
                f" {type(cells[k]).__name__}. Convert it to a real number, such as days since a"
                f" start for a date.{advice}"
            )
    numeric = next((k for k, cell in enumerate(cells) if looks_numeric(cell)), None)
    if numeric is None:
        return
    stray = next((k for k in others if not looks_numeric(cells[k])), None)
    if stray is None:
        raise DataError(
            f"Cannot read {shown(others[0])} of {what} as a number. Write numbers with a decimal"
            f" point, and with no unit or thousands separator.{advice}"
        )
    raise DataError(
        f"There are both numbers and text in {what}: {shown(stray)} is not a number, unlike"
        f" {shown(numeric)}. Correct the cell, or make it a missing value.{advice}"
    )


def _labels(codes: Indices, cells: list[Any], what: str) -> Column:
    """Make a column of labels from the result of `_distinct_cells`."""
    present = [cell for cell in cells if cell is not None]
    levels = _in_order(list(dict.fromkeys(map(str, present))), what)
    positions = {level: k for k, level in enumerate(levels)}
    recoded = np.array([*(-1 if c is None else positions[str(c)] for c in cells), -1])[codes]
    return Column(pd.Categorical.from_codes(recoded, levels), recoded < 0)


def _in_order(levels: list[str], what: str) -> list[str]:
    """Sort levels, by value if all are numbers. Two spellings of one number are an error."""
    by_value: dict[Any, list[str]] = {}
    for level in levels:
        by_value.setdefault(exact_number(level), []).append(level)
    if None in by_value:
        return sorted(levels)
    for spellings in by_value.values():
        if len(spellings) > 1:
            raise DataError(
                f"The same number is spelt in several ways in {what}: {listing(spellings)}. Use"
                " one spelling, or make it a pandas Categorical if these are different levels."
            )
    return [by_value[value][0] for value in sorted(by_value)]


# Converting tables and columns of polars and Arrow
#
# Neither library is imported here: whoever holds one of its objects has imported it already.


def to_pandas(given: Any) -> Any:
    """Convert a polars or Arrow object to a DataFrame or Series. Return anything else as it is."""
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
    """Convert the polars and Arrow values to pandas, with the index of the other values."""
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
    """Convert a column by way of NumPy, since polars's own `to_pandas` needs pyarrow."""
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
    """Make a nullable column of integers or booleans. As a float, the level 1 would be "1.0"."""
    values = np.zeros(len(missing), present.dtype)
    values[~missing] = present
    masked = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
    return pd.Series(masked(values, missing.copy()))
