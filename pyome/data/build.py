"""A design from a response and a matrix, or from a sample alone."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyome._numerics import Floats, Mask
from pyome.data.columns import (
    NUMERIC_KINDS,
    Rows,
    as_array,
    as_floats,
    as_vector,
    listing,
    read_column,
    read_numbers,
    refuse_flawed,
    scan,
    to_pandas,
)
from pyome.data.design import Design, Encoder, Predictors, check_distinct, check_size
from pyome.data.formula.expressions import quote
from pyome.data.level_order import declared_order, find_order
from pyome.data.response import ResponseLevels, code_levels, code_response, numbers_as_labels
from pyome.data.table import (
    Extra,
    Table,
    as_frame,
    checked_extras,
    missing_extras,
    read_extras,
    read_row_labels,
)
from pyome.errors import DataError, DataWarning, warn
from pyome.matrix.base import DenseMatrix, DesignMatrix
from pyome.matrix.sparse import SplitMatrix, from_sparse

# A design from a response and a matrix, or from a sample alone.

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
    matrix, encoder = _Matrix(cells, names, rows), _Columns(names, named)
    return _assemble(vector, matrix, encoder, binary, extras, labels, check_rank)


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
    encoder: Encoder,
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
        y, X.matrix(rows), X.names, name, event, rows, encoder, check_rank=check_rank, **checked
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


# A design from a formula and a table.

if TYPE_CHECKING:
    from pyome.data.formula.parse import Formula


def design_from_formula(
    formula: str,
    data: Any,
    *,
    binary: bool = False,
    levelled: bool = False,
    intercept: bool = False,
    takes_offsets: bool = False,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    freq_weights: Any = None,
    exposure: Any = None,
    check_rank: bool = True,
    labels: Mapping[str, Any] | None = None,
) -> Design:
    """Weights and the like are each a column's name, a value for each row, or a scalar.

    A "." stands for every column but the response's and those named by these arguments.
    A `levelled` response is coded by its levels. With `intercept`, "0 +" is overruled, as in a
    model where something else stands in for the intercept. `labels` become the design's.
    Only a model that `takes_offsets` may have offset() in its formula.
    """
    # These import formulaic, which a fit from arrays should not wait for.
    from pyome.data.formula.encode import check_terms, encode, main_effects
    from pyome.data.formula.parse import parse
    from pyome.data.formula.spec import (
        learn,
        read_inputs,
        response_counts,
        response_levels,
        response_values,
        total_offset,
    )

    table = Table(data)
    given = {"weights": weights, "offset": offset, "trials": trials}
    given |= {"freq_weights": freq_weights, "exposure": exposure}
    named = [*given.values(), *(labels or {}).values()]
    parsed = parse(formula, table, [name for name in named if isinstance(name, str)])
    _check_applies(parsed, binary, takes_offsets, trials)
    if intercept and () not in parsed.terms:
        parsed = replace(parsed, terms=((), *parsed.terms))
    columns = read_inputs(parsed, table, binary=binary or levelled)
    extras = read_extras(table.rows, table, **given)
    extras += read_row_labels(table.rows, table, labels or {})
    missing = {f"column {key.column!r}": column.missing for key, column in columns.items()}
    rows = table.rows.complete(missing | missing_extras(extras))

    response, event, levels = parsed.response.name, None, None
    if levelled:
        response = parsed.response.column or response
        y, levels = response_levels(parsed, columns, rows, table)
    elif parsed.failures is not None:
        y, failures = response_counts(parsed, columns, rows)
        what = f"the total of cbind({response}, {parsed.failures.name})"
        trials = Extra("trials", what, y + failures).checked(Rows(rows.index))
    else:
        given_y = response_values(parsed, columns, rows)
        y, event = code_response(given_y, response, rows, binary=binary)
    encoder, values = learn(parsed, columns, rows)
    offsets = [values.pop(variable.name) for variable in parsed.offsets]
    checked = checked_extras(extras, rows, total_offset(parsed.offsets, offsets))
    if parsed.failures is not None:
        checked["trials"] = trials
    room = len(rows) if check_rank else sys.maxsize
    check_terms(parsed.terms, values, room, grouped=trials is not None or freq_weights is not None)
    X, names, spans = encode(parsed.terms, values, rows)
    return Design(
        y,
        X,
        names,
        response,
        event,
        rows,
        encoder,
        formula=formula,
        factors=main_effects(parsed, table, values, X, spans),
        table=table,
        offset_column=offset if isinstance(offset, str) else None,
        exposure_column=exposure if isinstance(exposure, str) else None,
        levels=levels,
        check_rank=check_rank,
        column_terms=tuple(t for t, span in zip(parsed.terms, spans, strict=True) for _ in span),
        **checked,
    )


def _check_applies(parsed: "Formula", binary: bool, takes_offsets: bool, trials: Any) -> None:
    if parsed.offsets and not takes_offsets:
        raise DataError(f"This model takes no offset, so it cannot have {parsed.offsets[0].name}.")
    if parsed.failures is not None and not binary:
        raise DataError(
            "cbind(successes, failures) gives the trials of a binomial or quasibinomial GLM. Any"
            " other model has one response."
        )
    if parsed.failures is not None and trials is not None:
        raise DataError("cbind(successes, failures) gives the trials already. Leave out trials.")


# A first column of ones, for a model in which something else stands in for the intercept.


def with_constant(design: Design, name: str = "a constant") -> Design:
    """The design with ones as its first column, unless it has them. Messages call them `name`."""
    if (design.X.column(0) == 1).all():
        return design
    names = (name, *design.names)
    check_distinct(names)
    return replace(design, X=_ones_and(design.X), names=names, encoder=_OnesFirst(design.encoder))


def _ones_and(X: DesignMatrix) -> DesignMatrix:
    if not X.is_dense:
        return SplitMatrix(X, DenseMatrix(np.ones((len(X), 1))), np.arange(X.shape[1] + 1) == 0)
    cells = np.empty((len(X), X.shape[1] + 1), order="F")
    cells[:, 0] = 1
    for rows, block in X.dense_blocks():
        cells[rows, 1:] = block
    return DenseMatrix(cells)


@dataclass(frozen=True)
class _OnesFirst:
    encoder: Encoder

    def read(self, data: Any) -> Predictors:
        return _NewData(self.encoder.read(data))


class _NewData:
    def __init__(self, given: Predictors) -> None:
        self.given, self.rows, self.table = given, given.rows, given.table
        self.missing = given.missing

    def matrix(self, rows: Rows) -> DesignMatrix:
        return _ones_and(self.given.matrix(rows))

    def offset(self, rows: Rows) -> Floats | None:
        return self.given.offset(rows)


# Designs whose response is a level: from arrays, in order, and without unused levels.

#: Past this many levels, a response with under two rows to a level is no grade or choice.
MOST_SPARSE_LEVELS = 20
_MOST_IN_EXAMPLE = 8
_CATEGORICAL_LABELS_ADVICE = " If its values are labels, make it a pandas Categorical."


def categorical_from_arrays(y: Any, X: Any, **extras: Any) -> Design:
    vector = as_vector(y, "the response")
    rows, what = Rows.of(len(vector), vector), "the response"
    column = read_column(vector, what, rows, _CATEGORICAL_LABELS_ADVICE)
    labels = column.values
    if not column.is_labels:
        rows.refuse(np.isinf(labels), labels, what, "A level must be finite.")
        labels = numbers_as_labels(
            np.where(column.missing, np.nan, labels) if column.missing.any() else labels
        )
    codes, levels = code_levels(labels, declared_order(vector))
    is_labelled = isinstance(y, pd.Series | pd.DataFrame)
    coded = pd.Series(codes, vector.index, name=vector.name) if is_labelled else codes
    return replace(design_from_arrays(coded, X, binary=False, **extras), levels=levels)


def levels_of(design: Design) -> ResponseLevels:
    assert design.levels is not None
    return design.levels


def with_used_levels(design: Design) -> Design:
    """Without the levels that no row with any weight has. At least two must be left."""
    levels, name = levels_of(design), design.response
    totals = np.bincount(design.y.astype(np.intp), design.weights, len(levels.labels))
    used = np.flatnonzero(totals).tolist()
    if len(used) < 2:
        raise DataError(
            f"The response {name!r} has only the level {levels.labels[used[0]]!r} in the rows"
            " used, so there is nothing to explain. It needs at least two."
        )
    if len(used) > max(MOST_SPARSE_LEVELS, totals.sum() / 2):
        raise DataError(
            f"The response {name!r} has {len(used):,} different values in {len(design.y):,} rows,"
            " like a measurement or an ID. Group them into a few levels, or fit a GLM."
        )
    unused = tuple(label for label, total in zip(levels.labels, totals, strict=True) if not total)
    return _renumbered(replace(design, levels=replace(levels, unused=unused)), used)


def in_rising_order(design: Design) -> Design:
    """With the levels from lowest to highest. An order that is in doubt gets a warning."""
    levels = levels_of(design)
    order = find_order(levels.labels, levels.declared)
    # Words with no known order may well have none. Labels with digits are likely to have one.
    if order.source == "unknown" and not any(map(str.isnumeric, "".join(levels.labels))):
        raise DataError(
            f"An ordinal model needs the order of the levels of {design.response!r}, and the"
            f" labels show none: {listing(list(order.levels))}. {_how_to_declare(design)}"
            " For levels that have no order, fit a multinomial model."
        )
    if order.is_doubtful:
        warn(
            f"The levels of {design.response!r} are taken in the order {order}."
            f" {_how_to_declare(design)}",
            DataWarning,
        )
    return _renumbered(design, order.positions)


def _how_to_declare(design: Design) -> str:
    categorical = "make the response a pandas Categorical with ordered=True"
    if design.formula is None:
        return f"To set the order, {categorical}."
    labels = list(levels_of(design).labels)
    listed = repr(labels) if len(labels) <= _MOST_IN_EXAMPLE else "[...]"
    is_column = design.table is not None and design.response in design.table
    response = quote(design.response) if is_column else design.response
    return (
        f"To set the order, write C({response}, levels={listed}) in the formula, rearranged to"
        f" put the lowest level first, or {categorical}."
    )


def _renumbered(design: Design, chosen: Sequence[int]) -> Design:
    """With these levels in this order. Rows of another level have no weight, and a y of −1."""
    levels = levels_of(design)
    positions = np.full(len(levels.labels), -1.0)
    positions[list(chosen)] = np.arange(len(chosen))
    kept = replace(levels, labels=tuple(levels.labels[k] for k in chosen))
    return replace(design, y=positions[design.y.astype(np.intp)], levels=kept)
