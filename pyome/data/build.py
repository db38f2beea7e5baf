"""Build a `Design` from a formula and a table, or from arrays.

Both ways take the same steps: read every input, drop the rows in which one is missing, check the
rest, code the response, and build the matrix. They differ only in the source of the columns. That
source stays with the design as its `encoder`, so that it can read new data for prediction.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from pyome.data.columns import (
    NUMERIC_KINDS,
    Rows,
    as_array,
    as_floats,
    as_vector,
    listing,
    read_column,
    read_numbers,
    to_pandas,
)
from pyome.data.design import Design, check_distinct, check_size
from pyome.data.extras import Extras
from pyome.data.level_order import declared_order, find_order
from pyome.data.response import ResponseLevels, code_levels, code_response, numbers_as_labels
from pyome.data.table import Table, as_frame, refuse_partitions
from pyome.errors import DataError, DataWarning, warn
from pyome.matrix.base import DenseMatrix, DesignMatrix, blocks
from pyome.matrix.sparse import SplitMatrix, from_sparse

if TYPE_CHECKING:
    from pyome.data.formula.parse import Formula

#: A categorical response with more levels than this must have two rows to a level on average.
MOST_RARE_LEVELS = 20
_MOST_LEVELS_IN_EXAMPLE = 8
_FACTOR_ADVICE = " To use it as a factor, fit with a formula."
_LABELS_ADVICE = " If its values are labels, make it a pandas Categorical."


def design_from_formula(
    formula: str,
    data: Any,
    *,
    binary: bool = False,
    categorical: bool = False,
    intercept: bool = False,
    takes_offsets: bool = False,
    takes_groups: bool = False,
    check_rank: bool = True,
    labels: Mapping[str, Any] | None = None,
    **numbers: Any,
) -> Design:
    """Build the design that a formula describes.

    Parameters
    ----------
    formula, data
        A "." stands for every column that neither the response nor another argument names.
    binary, categorical
        Whether the response may be two labels, or is categorical with any number of levels.
    intercept
        Keep the intercept in spite of "0 +", for a model whose cuts or baseline replace it.
    takes_offsets, takes_groups
        Whether the formula may have offset() terms, and a random-effects term.
    check_rank
        If False, the columns may be collinear, and may outnumber the rows.
    labels, **numbers
        The strata, weights and other arguments of `Extras`, by their role.
    """
    # These import formulaic, which a fit from arrays should not wait for.
    from pyome.data.formula import encode, spec
    from pyome.data.formula.parse import parse
    from pyome.data.groups import GroupColumns

    table = Table(data)
    given = {**numbers, **(labels or {})}
    refuse_partitions(*given.values())
    named = {role: name for role, name in given.items() if isinstance(name, str)}
    parsed = parse(formula, table, named.values(), takes_groups=takes_groups)
    _check_applies(parsed, binary, takes_offsets, numbers.get("trials"))
    if intercept and () not in parsed.terms:
        parsed = replace(parsed, terms=((), *parsed.terms))
    columns = spec.read_inputs(parsed, table, binary=binary or categorical)
    extras = Extras(table.rows, table, numbers, labels)
    missing = {f"column {key.column!r}": column.missing for key, column in columns.items()}
    groups = GroupColumns(parsed, table, binary or categorical)
    rows = table.rows.complete(missing | groups.missing | extras.missing)

    response = spec.read_response(parsed, columns, rows, table, binary, categorical)
    encoder, values, offset = spec.learn(parsed, columns, rows, table.states)
    fields = response | extras.fields(rows, offset)
    grouped = "trials" in fields or "freq_weights" in fields
    encode.check_terms(parsed.terms, values, len(rows) if check_rank else sys.maxsize, grouped)
    X, names, spans = encode.encode(parsed.terms, values, rows)
    return Design(
        X=X,
        names=names,
        rows=rows,
        encoder=encoder,
        formula=formula,
        factors=encode.main_effects(parsed, table, values, X, spans),
        table=table,
        offset_column=named.get("offset"),
        exposure_column=named.get("exposure"),
        check_rank=check_rank,
        grouping=groups.grouping(rows),
        column_terms=tuple(t for t, span in zip(parsed.terms, spans, strict=True) for _ in span),
        **fields,
    )


def _check_applies(parsed: "Formula", binary: bool, takes_offsets: bool, trials: Any) -> None:
    """Refuse offset() and cbind() in a model that cannot use them."""
    if parsed.offsets and not takes_offsets:
        raise DataError(f"This model takes no offset, so it cannot have {parsed.offsets[0].name}.")
    if parsed.failures is not None and not binary:
        raise DataError(
            "cbind(successes, failures) gives the trials of a binomial or quasibinomial GLM. Any"
            " other model has one response."
        )
    if parsed.failures is not None and trials is not None:
        raise DataError("cbind(successes, failures) gives the trials already. Leave out trials.")


def design_from_arrays(
    y: Any,
    X: Any,
    *,
    binary: bool,
    labels: Mapping[str, Any] | None = None,
    check_rank: bool = True,
    **numbers: Any,
) -> Design:
    """Build a design from a response and a matrix. The rest is as in `design_from_formula`.

    No intercept is added. A contiguous float64 X without missing cells is not copied.
    """
    refuse_partitions(X, *numbers.values(), *(labels or {}).values())
    vector, cells = _response_vector(y, binary), _as_cells(X)
    if not cells.shape[1]:
        raise DataError("X has no columns.")
    rows = Rows.of(len(vector), vector, cells, *numbers.values(), *(labels or {}).values())
    rows.check_match(cells, cells.shape[0], "X")
    named = isinstance(cells, pd.DataFrame) and not _is_unnamed(X)
    names = tuple(map(str, cells.columns) if named else [f"x{j}" for j in range(cells.shape[1])])
    check_distinct(names)
    check_size(len(names), len(names))  # the limit on parameters, before any cell is read
    encoder = ArrayEncoder(names, named)
    columns = _ArrayColumns(encoder, cells, rows)
    name = "y" if getattr(vector, "name", None) is None else str(vector.name)
    what = f"the response {name!r}"
    response = read_column(vector, what, rows, _LABELS_ADVICE if binary else "")
    extras = Extras(rows, None, numbers, labels)
    rows = rows.complete({what: response.missing, "X": columns.missing, **extras.missing})
    if check_rank:
        check_size(len(rows), len(names))
    y, event = code_response(rows.take(response.values), name, rows, binary=binary)
    fields, X = extras.fields(rows), columns.matrix(rows)
    return Design(y, X, names, name, event, rows, encoder, check_rank=check_rank, **fields)


def sample(y: Any, *, binary: bool = False, trials: Any = None) -> Design:
    """Build the design of one sample, which is a single column of ones."""
    vector = _response_vector([y] if pd.api.types.is_number(y) else y, binary)
    design = design_from_arrays(vector, np.ones(len(vector)), binary=binary, trials=trials)
    return replace(design, names=("Intercept",), encoder=ArrayEncoder((), False, adds_ones=True))


def with_constant(design: Design, name: str = "a constant") -> Design:
    """Put a column of ones first in a design from arrays, unless it starts with one.

    This is for a model whose cuts or baseline replace the intercept. Messages call it `name`.
    """
    if (design.X.column(0) == 1).all():
        return design
    check_distinct(names := (name, *design.names))
    encoder = replace(cast(ArrayEncoder, design.encoder), adds_ones=True)
    return replace(design, X=_ones_and(design.X), names=names, encoder=encoder)


# The columns of an array, a sparse matrix or a DataFrame


@dataclass(frozen=True)
class ArrayEncoder:
    """The `Encoder` of a design from arrays."""

    #: The columns that the user gave. One sample has none.
    names: tuple[str, ...]
    #: Whether the user gave the names too, so that a new table must have them.
    named: bool
    adds_ones: bool = False

    def read(self, data: Any) -> "_ArrayColumns":
        """Read new data, by name if they are a table with those names, and else by position."""
        refuse_partitions(data)
        data = to_pandas(data)
        cells, width = _as_cells(data), len(self.names)
        if not width:
            return _ArrayColumns(
                self, np.empty((cells.shape[0], 0)), Rows.of(cells.shape[0], cells)
            )
        if isinstance(data, pd.Series) and width > 1:
            return self.read(data.to_frame().T)
        table = Table(cells) if isinstance(cells, pd.DataFrame) else None
        if table is None and width > 1 and np.ndim(data) == 1:
            cells = cells.T
        elif table is not None and not _is_unnamed(data) and (self.named or self.names[0] in table):
            cells = cells.iloc[:, [table.position(name) for name in self.names]]
        if cells.shape[1] != width:
            raise DataError(
                f"The model has {width} columns, but the new data have {cells.shape[1]}."
            )
        return _ArrayColumns(self, cells, Rows.of(cells.shape[0], cells), table)


class _ArrayColumns:
    """The `Predictors` of a design from arrays: every row given, as floats."""

    def __init__(
        self, encoder: ArrayEncoder, cells: Any, rows: Rows, table: Table | None = None
    ) -> None:
        self._encoder, self.rows, self.table = encoder, rows, table
        self._values = _read_cells(cells, encoder.names, rows)
        self.missing, ones = np.zeros(len(rows), bool), np.ones(cells.shape[1])
        with np.errstate(all="ignore"):
            # Row sums need no temporary as large as X. A sum of absolute values is NaN only if a
            # cell is, whereas a plain sum may be inf − inf.
            self._suspects = np.flatnonzero(~np.isfinite(self._values @ ones))
            for part in (self._suspects[each] for each in blocks(len(self._suspects))):
                self.missing[part] = np.isnan(abs(self._values[part]) @ ones)

    def matrix(self, rows: Rows) -> DesignMatrix:
        cells = rows.take(self._values)
        X = from_sparse(cells) if sparse.issparse(cells) else DenseMatrix(cells)
        if not self.missing[self._suspects].all():
            rows.check_finite_cells(X, self._encoder.names)
        return _ones_and(X) if self._encoder.adds_ones else X

    def offset(self, rows: Rows) -> None:
        return None


def _response_vector(y: Any, binary: bool) -> Any:
    refuse_partitions(y)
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
    """Convert X to a DataFrame, or to a two-dimensional array that may be sparse."""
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
    """Convert the cells to an array of floats, or to a CSR array if they are sparse."""
    if sparse.issparse(cells):
        if cells.dtype.kind not in NUMERIC_KINDS:
            raise DataError(f"X must hold real numbers, but its type is {cells.dtype}.")
        # This must be a copy, since SciPy sorts and sums the entries in place.
        X = sparse.csr_array(cells.astype(np.float64, copy=True))
        X.sum_duplicates()
        X.eliminate_zeros()
        return X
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


def _ones_and(X: DesignMatrix) -> DesignMatrix:
    """Return X with a column of ones before its own."""
    if not X.is_dense:
        return SplitMatrix(X, DenseMatrix(np.ones((len(X), 1))), np.arange(X.shape[1] + 1) == 0)
    cells = np.empty((len(X), X.shape[1] + 1), order="F")
    cells[:, 0] = 1
    for rows, block in X.dense_blocks():
        cells[rows, 1:] = block
    return DenseMatrix(cells)


# A categorical response


def categorical_from_arrays(y: Any, X: Any, **extras: Any) -> Design:
    """Build a design from arrays, whose y is each row's position among the response's levels."""
    refuse_partitions(y)
    vector = as_vector(y, "the response")
    rows, what = Rows.of(len(vector), vector), "the response"
    column = read_column(vector, what, rows, _LABELS_ADVICE)
    labels = column.values
    if not column.is_labels:
        rows.refuse(np.isinf(labels), labels, what, "A level must be finite.")
        numbers = np.where(column.missing, np.nan, labels) if column.missing.any() else labels
        labels = numbers_as_labels(numbers)
    codes, levels = code_levels(labels, declared_order(vector))
    is_labelled = isinstance(y, pd.Series | pd.DataFrame)
    coded = pd.Series(codes, vector.index, name=vector.name) if is_labelled else codes
    return replace(design_from_arrays(coded, X, binary=False, **extras), levels=levels)


def levels_of(design: Design) -> ResponseLevels:
    """Return the levels of a design whose response is categorical."""
    assert design.levels is not None
    return design.levels


def with_used_levels(design: Design) -> Design:
    """Drop the response's levels that no row with any weight has. At least two must be left."""
    levels, name = levels_of(design), design.response
    totals = np.bincount(design.y.astype(np.intp), design.weights, len(levels.labels))
    used = np.flatnonzero(totals).tolist()
    if len(used) < 2:
        raise DataError(
            f"The response {name!r} has only the level {levels.labels[used[0]]!r} in the rows"
            " used, so there is nothing to explain. It needs at least two."
        )
    if len(used) > max(MOST_RARE_LEVELS, totals.sum() / 2):
        raise DataError(
            f"The response {name!r} has {len(used):,} different values in {len(design.y):,} rows,"
            " like a measurement or an ID. Group them into a few levels, or fit a GLM."
        )
    unused = tuple(label for label, total in zip(levels.labels, totals, strict=True) if not total)
    return _renumbered(replace(design, levels=replace(levels, unused=unused)), used)


def in_rising_order(design: Design) -> Design:
    """Number the response's levels from lowest to highest. Warn if that order is uncertain."""
    levels = levels_of(design)
    order = find_order(levels.labels, levels.declared)
    # Words with no known order may well have none. Labels with digits are likely to have one.
    if order.source == "unknown" and not any(map(str.isnumeric, "".join(levels.labels))):
        raise DataError(
            f"An ordinal model needs the order of the levels of {design.response!r}, and the"
            f" labels show none: {listing(list(order.levels))}. {_how_to_declare(design)}"
            " For levels that have no order, fit a multinomial model."
        )
    if order.is_uncertain:
        warn(
            f"The levels of {design.response!r} are taken in the order {order}."
            f" {_how_to_declare(design)}",
            DataWarning,
        )
    return _renumbered(design, order.positions)


def _how_to_declare(design: Design) -> str:
    """Return a sentence on how to state the order of the response's levels."""
    categorical = "make the response a pandas Categorical with ordered=True"
    if design.formula is None:
        return f"To set the order, {categorical}."
    from pyome.data.formula.expressions import quote  # imports formulaic

    labels = list(levels_of(design).labels)
    listed = repr(labels) if len(labels) <= _MOST_LEVELS_IN_EXAMPLE else "[...]"
    is_column = design.table is not None and design.response in design.table
    response = quote(design.response) if is_column else design.response
    return (
        f"To set the order, write C({response}, levels={listed}) in the formula, rearranged to"
        f" put the lowest level first, or {categorical}."
    )


def _renumbered(design: Design, chosen: Sequence[int]) -> Design:
    """Keep the chosen levels, in this order. Other rows have no weight, and get y = −1."""
    levels = levels_of(design)
    positions = np.full(len(levels.labels), -1.0)
    positions[list(chosen)] = np.arange(len(chosen))
    kept = replace(levels, labels=tuple(levels.labels[k] for k in chosen))
    return replace(design, y=positions[design.y.astype(np.intp)], levels=kept)
