"""A design from a response and a matrix, or from a sample alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyome._arrays import Mask
from pyome.data.columns import (
    NUMERIC_KINDS,
    as_array,
    as_floats,
    as_vector,
    read_column,
    read_numbers,
)
from pyome.data.design import Design, Recipe, check_distinct
from pyome.data.extras import checked_extras, missing_extras, read_extras, read_row_labels
from pyome.data.flaws import refuse_flawed, scan
from pyome.data.foreign_tables import to_pandas
from pyome.data.limits import check_size
from pyome.data.matrix import DenseMatrix, DesignMatrix
from pyome.data.response import code_response
from pyome.data.rows import Rows
from pyome.data.sparse_matrix import from_sparse
from pyome.data.table import Table, as_frame
from pyome.errors import DataError

_FACTOR_ADVICE = " To use it as a factor, fit with a formula."
_LABELS_ADVICE = " If its values are labels, make it a pandas Categorical."


def design_from_arrays(
    y: Any,
    X: Any,
    *,
    binary: bool,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    freq_weights: Any = None,
    exposure: Any = None,
    labels: Mapping[str, Any] | None = None,
    check_rank: bool = True,
) -> Design:
    """No intercept is added. A contiguous float64 X without missing cells is not copied."""
    vector, cells = _response_vector(y, binary), _as_cells(X)
    if not cells.shape[1]:
        raise DataError("X has no columns.")
    others = (weights, offset, trials, freq_weights, exposure, *(labels or {}).values())
    rows = Rows.of(len(vector), vector, cells, *others)
    rows.check_match(cells, cells.shape[0], "X")
    named = isinstance(cells, pd.DataFrame) and not _is_unnamed(X)
    names = tuple(map(str, cells.columns) if named else [f"x{j}" for j in range(cells.shape[1])])
    check_distinct(names)
    extras = {"weights": weights, "offset": offset, "trials": trials}
    extras |= {"freq_weights": freq_weights, "exposure": exposure}
    matrix, recipe = _Matrix(cells, names, rows), _Columns(names, named)
    return _assemble(vector, matrix, recipe, binary, extras, labels, check_rank)


def sample(y: Any, *, binary: bool = False, trials: Any = None) -> Design:
    """The design of one sample: a single column of ones."""
    vector = _response_vector([y] if pd.api.types.is_number(y) else y, binary)
    ones = _Ones.matrix(Rows.of(len(vector), vector, trials))
    return _assemble(vector, ones, _Ones(), binary, {"trials": trials})


class _Matrix:
    """The columns of an array, a sparse matrix or a DataFrame, as floats."""

    def __init__(
        self, cells: Any, names: tuple[str, ...], rows: Rows, table: Table | None = None
    ) -> None:
        self.names, self.rows, self.table = names, rows, table
        self._values = _read_cells(cells, names, rows)
        find_flaws = _scan_sparse if sparse.issparse(self._values) else scan
        self.missing, self._flawed = find_flaws(self._values)

    def matrix(self, rows: Rows) -> DesignMatrix:
        X, flawed = rows.take(self._values), rows.take(self._flawed)
        if not sparse.issparse(X):
            refuse_flawed(X, flawed, self.names, rows)
            return DenseMatrix(X)
        if flawed.any():
            j = int(X.indices[np.argmin(np.isfinite(X.data))])
            rows.check_finite(X[:, [j]].toarray()[:, 0], f"column {self.names[j]!r}")
        return from_sparse(X)

    def offset(self, rows: Rows) -> None:
        return None


@dataclass(frozen=True)
class _Columns:
    names: tuple[str, ...]
    named: bool  # by the user, so that a new table must have these names

    def read(self, data: Any) -> _Matrix:
        data = to_pandas(data)
        cells, width = _as_cells(data), len(self.names)
        table = Table(cells) if isinstance(cells, pd.DataFrame) else None
        if isinstance(data, pd.Series) and width > 1:
            return self.read(data.to_frame().T)
        if table is None and width > 1 and np.ndim(data) == 1:
            cells = cells.T
        elif table is not None and not _is_unnamed(data) and (self.named or self.names[0] in table):
            cells = cells.iloc[:, [table.position(name) for name in self.names]]
        if cells.shape[1] != width:
            raise DataError(
                f"The model has {width} columns, but the new data have {cells.shape[1]}."
            )
        return _Matrix(cells, self.names, Rows.of(cells.shape[0], cells), table)


class _Ones:
    @staticmethod
    def matrix(rows: Rows) -> _Matrix:
        return _Matrix(np.ones((len(rows), 1)), ("Intercept",), rows)

    def read(self, data: Any) -> _Matrix:
        cells = _as_cells(to_pandas(data))
        return self.matrix(Rows.of(cells.shape[0], cells))


def _assemble(
    vector: Any,
    X: _Matrix,
    recipe: Recipe,
    binary: bool,
    given: dict[str, Any],
    labels: Mapping[str, Any] | None = None,
    check_rank: bool = True,
) -> Design:
    name = "y" if getattr(vector, "name", None) is None else str(vector.name)
    what = f"the response {name!r}"
    response = read_column(vector, what, X.rows, _LABELS_ADVICE if binary else "")
    extras = read_extras(X.rows, None, **given) + read_row_labels(X.rows, None, labels or {})
    rows = X.rows.complete({what: response.missing, "X": X.missing, **missing_extras(extras)})
    check_size(len(rows) if check_rank else len(X.names), len(X.names))
    y, event = code_response(rows.take(response.values), name, rows, binary=binary)
    checked = checked_extras(extras, rows)
    return Design(
        y, X.matrix(rows), X.names, name, event, rows, recipe, check_rank=check_rank, **checked
    )


def _response_vector(y: Any, binary: bool) -> Any:
    if isinstance(y, str):
        raise DataError(f"The response is the text {y!r}. For a formula, use GLM.from_formula.")
    if binary and getattr(y, "shape", ())[1:] == (2,):
        raise DataError(
            "The response has two columns. Give the successes as the response, and successes"
            " plus failures as trials."
        )
    return as_vector(y, "the response")


def _is_unnamed(X: Any) -> bool:
    return isinstance(X, pd.Series) and X.name is None


def _as_cells(X: Any) -> Any:
    """A DataFrame, or a two-dimensional array that may be sparse."""
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series):
        return X.to_frame()
    if isinstance(X, Mapping) or (isinstance(X, np.ndarray) and X.dtype.names):
        return as_frame(X)
    array = X if sparse.issparse(X) else as_array(X, "X")
    if array.ndim not in (1, 2):
        raise DataError(f"X must have rows and columns, but it has shape {array.shape}.")
    return array.reshape((-1, 1)) if array.ndim == 1 else array


def _read_cells(cells: Any, names: tuple[str, ...], rows: Rows) -> Any:
    if sparse.issparse(cells):
        return _read_sparse(cells)
    is_frame = isinstance(cells, pd.DataFrame)
    dtypes = set(cells.dtypes) if is_frame else [cells.dtype]
    if all(isinstance(dtype, np.dtype) and dtype.kind in NUMERIC_KINDS for dtype in dtypes):
        X = as_floats(cells)
        return X if X.flags.forc else np.ascontiguousarray(X)
    X = np.empty(cells.shape, order="F")
    for j, name in enumerate(names):
        vector = cells.iloc[:, j] if is_frame else cells[:, j]
        X[:, j] = read_numbers(vector, f"column {name!r}", rows, _FACTOR_ADVICE)
    return X


def _read_sparse(cells: Any) -> Any:
    """A CSR array of floats. It is a copy, since SciPy sorts and sums cells in place."""
    if cells.dtype.kind not in NUMERIC_KINDS:
        raise DataError(f"X must hold real numbers, but its type is {cells.dtype}.")
    X = sparse.csr_array(cells.astype(np.float64, copy=True))
    X.sum_duplicates()
    X.eliminate_zeros()
    return X


def _scan_sparse(X: Any) -> tuple[Mask, Mask]:
    """The rows that hold a NaN, and those that hold any cell that is not finite."""
    places = np.flatnonzero(~np.isfinite(X.data))
    rows = np.searchsorted(X.indptr, places, side="right") - 1
    missing, flawed = np.zeros((2, X.shape[0]), bool)
    missing[rows[np.isnan(X.data[places])]] = flawed[rows] = True
    return missing, flawed
