"""One column of the user's data, read as numbers or as labels."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Floats, Indices, Mask
from pyome.data.cells import exact_number, locate, looks_numeric, tidy, to_number
from pyome.data.foreign_tables import to_pandas
from pyome.data.rows import Rows
from pyome.errors import DataError, did_you_mean

NUMERIC_KINDS = "biuf"


@dataclass(frozen=True, eq=False)
class Column:
    values: Any  # a Categorical of labels, or an array of booleans, integers or floats
    missing: Mask

    @property
    def is_labels(self) -> bool:
        return isinstance(self.values, pd.Categorical)


def as_array(given: Any, what: str) -> np.ndarray:
    """A plain array, with masked cells missing. It is not a copy unless it has to be."""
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
    """A one-dimensional array or Series."""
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
    """An array or pandas object of NumPy numbers as float64, not copied if it already is."""
    if type(numbers) is np.ndarray and numbers.dtype == np.float64:
        return numbers
    with np.errstate(over="ignore"):
        if isinstance(numbers, pd.DataFrame):
            # np.asarray would take booleans beside floats through an array of objects.
            return numbers.to_numpy(dtype=np.float64)
        return np.asarray(numbers, dtype=np.float64)


def read_column(vector: Any, what: str, rows: Rows, advice: str = "") -> Column:
    """Numbers if the cells are numbers, however they are held, and labels if they are words.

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
    """Floats, with NaN where a value is missing. They may share memory with `vector`."""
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
    """Labels, whatever the cells hold: in a Categorical's order, else by value, else as text."""
    if isinstance(vector.dtype, pd.CategoricalDtype):
        labels = pd.Categorical(vector)
        return Column(labels, labels.codes < 0)
    return _labels(*_distinct_cells(vector, what, rows), what)


def recode(labels: pd.Categorical, known: pd.CategoricalDtype, what: str, rows: Rows) -> Any:
    """The same labels as a Categorical of known levels. A label outside them is an error."""
    codes = locate(labels.categories.tolist(), known.categories.tolist())[labels.codes]
    if (codes < 0).any():
        label, levels = str(labels[np.argmin(codes)]), [str(k) for k in known.categories]
        raise DataError(
            f"In {rows.first(codes < 0)}, {what} has the level {label!r}, which is not one of the"
            f" model's: {listing(levels)}.{did_you_mean(label, levels)}"
        )
    return pd.Categorical.from_codes(codes, dtype=known)


def used_levels(labels: pd.Categorical) -> pd.Categorical:
    """The labels, none of them missing, without the levels that do not occur."""
    used = np.bincount(labels.codes, minlength=len(labels.categories)) > 0
    return labels if used.all() else labels.set_categories(labels.categories[used])


def listing(names: list[str], most: int = 8) -> str:
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def _typed_numbers(vector: Any) -> Column:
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
    """Each row's position among the distinct cells, -1 if missing, and those cells made tidy."""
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
    present = [cell for cell in cells if cell is not None]
    levels = _in_order(list(dict.fromkeys(map(str, present))), what)
    positions = {level: k for k, level in enumerate(levels)}
    recoded = np.array([*(-1 if c is None else positions[str(c)] for c in cells), -1])[codes]
    return Column(pd.Categorical.from_codes(recoded, levels), recoded < 0)


def _in_order(levels: list[str], what: str) -> list[str]:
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
