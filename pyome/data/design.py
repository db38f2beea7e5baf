"""The design: the checked numbers from which a likelihood is built.

`build.py` makes a `Design` from arrays or from a formula. It holds the response, the design matrix
and the weights of the complete rows, and remembers how to make the same columns from new data.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Indices, Mask
from pyome.data.columns import Rows, as_vector, listing, read_labels, read_numbers
from pyome.data.extras import Extras, RowLabels, per_row
from pyome.data.level_order import Declaration, LevelOrder, find_order
from pyome.data.response import ResponseLevels
from pyome.data.table import Table
from pyome.errors import DataError, DataWarning, warn
from pyome.matrix.base import DenseMatrix, DesignMatrix

if TYPE_CHECKING:
    from pyome.data.groups import Grouping

#: xᵀv is 0 if it is below this fraction of the size of its terms. R's predict.lm allows 1e-6.
ESTIMABILITY_TOLERANCE = 1e-8

#: A row that is computed again differs by less than this fraction of its size, which is rounding.
SAME_ROW_TOLERANCE = 1e-9

#: A fit holds some dozens of square matrices of this order, and factors several of them.
MAX_PARAMETERS = 4000


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The complete rows of the data, as finite floats. X may be the user's own array."""

    y: Floats
    X: DesignMatrix
    names: tuple[str, ...]
    response: str
    event: str | None
    rows: Rows
    encoder: Encoder
    weights: Floats | None = None
    offset: Floats | None = None
    trials: Floats | None = None
    formula: str | None = None
    factors: dict[str, Factor] = field(default_factory=dict)
    table: Table | None = None
    offset_column: str | None = None
    #: How many identical rows each row stands for.
    freq_weights: Floats | None = None
    #: Its logarithm is already a part of `offset`.
    exposure: Floats | None = None
    #: True if no offset was given as an argument: any comes from the exposure or the formula.
    offset_is_derived: bool = False
    exposure_column: str | None = None
    #: Further labels that each row has, such as its stratum, by their role.
    labels: dict[str, RowLabels] = field(default_factory=dict)
    #: False lets columns be collinear, and outnumber the rows: a solve must then identify θ.
    check_rank: bool = True
    #: The levels of a categorical response, such as a grade or a choice.
    levels: ResponseLevels | None = None
    call: ModelCall | None = None
    #: The part of `offset` that the formula's offset() terms make.
    formula_offset: Floats | None = None
    #: For each column of a formula's X, the variables of its term. The intercept has none.
    column_terms: tuple[tuple[str, ...], ...] = ()
    #: Present if X lacks some of the formula's columns, since they were aliased.
    aliasing: Aliasing | None = None
    #: In a Cox model with delayed entry, the time after which each row is at risk.
    entry: Floats | None = None
    #: If the rows only stand for data that are not in memory, how many of those were dropped.
    dropped_elsewhere: int = 0
    #: Present if the formula has a random-effects term.
    grouping: Grouping | None = None

    @property
    def index(self) -> pd.Index:
        """The labels of the kept rows."""
        return self.rows.index

    @property
    def dropped(self) -> int:
        """The number of rows that were dropped for missing values."""
        return self.rows.dropped + self.dropped_elsewhere

    def total(self, terms: Any, *, weighted: bool = True) -> float:
        """Return Σ freq_weight·weight·term over the rows. The term may be one number for all."""
        for factor in (self.freq_weights, self.weights if weighted else None):
            terms = terms if factor is None else terms * factor
        return float(terms * len(self.y) if np.ndim(terms) == 0 else terms.sum())

    def row(self, i: int) -> str:
        """Return what a message calls kept row i, such as "row 12"."""
        return self.rows.name(i)

    def aligned(self, values_or_column_name: Any, what: str) -> np.ndarray:
        """Return the kept rows' labels, given a column's name or a label for each original row."""
        given_rows = replace(self.rows, kept=None)
        vector = per_row(values_or_column_name, what, given_rows, self.table)
        if isinstance(values_or_column_name, str):
            what = f"{what} (column {values_or_column_name!r})"
        labels = read_labels(vector, what, given_rows)
        missing = self.rows.take(labels.missing)
        if missing.any():
            raise DataError(
                f"In {self.rows.first(missing)}, {what} has no value. Fill it in, or leave the"
                " row out of the data."
            )
        kept = self.rows.take(vector.array if isinstance(vector, pd.Series) else vector)
        return np.array(kept if kept.dtype.kind in "biuf" else self.rows.take(labels.values))

    def with_response(self, y: Any) -> Design:
        """Return the design with another response, which has a value for each kept row."""
        what = "the new response"
        vector = as_vector(y, what)
        if len(vector) != len(self.y) or isinstance(vector, pd.Series):
            Rows(self.index, self.rows.labelled).check_match(y, len(vector), what)
        if self.levels is not None:
            return replace(self, y=self.levels.positions(vector, what, Rows(self.index)))
        values = np.array(read_numbers(vector, what, self.rows))
        self.rows.check_finite(values, what)
        return replace(self, y=values, event=None)

    def own_rows(self) -> NewRows:
        """Return the design's rows for prediction. One without weight may not be estimable."""
        if self.aliasing is None or self.aliasing.left_out is None:
            return NewRows(self.X, self.offset, self.index, np.ones(len(self.y), bool))
        known = ~self.aliasing.left_out
        offset = None if self.offset is None else self.offset[known]
        return NewRows(self.X.rows(known), offset, self.index, known)

    def estimable(self, X: DesignMatrix, rows: Rows, strata: Indices | None = None) -> DesignMatrix:
        """Drop the aliased columns from new rows. A row that is not estimable is an error."""
        if self.aliasing is None:
            return X
        if (unknown := self.aliasing.inestimable(X, strata)).any():
            raise DataError(
                f"The prediction for {rows.first(unknown)} cannot be estimated: the fitted data"
                f" have no row with its combination of values. {self.aliasing.reason} Leave out"
                " such rows, or fit the model without the interaction."
            )
        return X.columns(self.aliasing.kept)

    def new_rows(self, data: Any, offset: Any = None, exposure: Any = None) -> NewRows:
        """Build the design's columns for new data, with the levels and transforms of the fit."""
        new = self.encoder.read(data)
        had_offset = self.offset is not None and not self.offset_is_derived
        if offset is not None and self.formula_offset is not None and not had_offset:
            raise DataError(
                "The formula computes the offset from the new data, so it cannot be given as well."
            )
        had_exposure = self.exposure is not None
        offset = _as_fitted("offset", offset, had_offset, self.offset_column, new.table)
        exposure = _as_fitted("exposure", exposure, had_exposure, self.exposure_column, new.table)
        extras = Extras(new.rows, new.table, {"offset": offset, "exposure": exposure})
        missing = np.logical_or.reduce([new.missing, *extras.missing.values()])

        def rows_without(left_out: Mask) -> NewRows:
            rows = new.rows.without(left_out)
            if not len(rows):
                empty = DenseMatrix(np.empty((0, len(self.names))))
                return NewRows(empty, extras.fields(rows).get("offset"), rows.labels, ~left_out)
            X, total = new.matrix(rows), extras.fields(rows, new.offset(rows)).get("offset")
            return NewRows(self.estimable(X, rows), total, rows.labels, ~left_out, X)

        try:
            return rows_without(missing)
        except DataError as error:
            # A row that the fit dropped may lie beyond a spline's range, or have an unseen level.
            if not self.rows.dropped or len(new.rows) != len(self.rows.labels):
                raise
            dropped = np.ones(len(missing), bool)
            dropped[self.rows.kept] = False
            found = rows_without(missing | dropped)
            if len(found.X) != len(self.X) or not _same_rows(found.X, self.X):
                raise
            warn(
                f"The rows that the fit dropped for missing values ({self.dropped:,}) are given no"
                f" prediction, since not all of them can have one. {error}",
                DataWarning,
            )
            return found


class ModelCall(NamedTuple):
    """The class and the arguments that built a model.

    They are all public names, so any later release can repeat the call to rebuild a saved fit.
    """

    model_class: Any
    arguments: Mapping[str, Any]

    @classmethod
    def of(cls, model_class: Any, arguments: Mapping[str, Any]) -> ModelCall:
        """Record a call, with copies of the arguments that the user could change afterwards."""
        return cls(model_class, {name: _snapshot(value) for name, value in arguments.items()})

    def repeat(self) -> Any:
        """Build the model again."""
        by_formula = "formula" in self.arguments
        return (self.model_class.from_formula if by_formula else self.model_class)(**self.arguments)


def _snapshot(value: Any) -> Any:
    """Copy a vector, since a loop may refill it. A matrix is too large to copy."""
    if isinstance(value, pd.DataFrame):
        return value.copy(deep=False)
    is_vector = isinstance(value, np.ndarray | pd.Series) and value.ndim == 1
    return value.copy() if is_vector or isinstance(value, list | dict) else value


@dataclass(frozen=True, eq=False)
class Aliasing:
    """The columns that were dropped as aliased, and what can still be estimated without them.

    Each dropped column gives a vector v with X·v = 0, where X still has all its columns. The value
    xᵀθ is estimable if and only if xᵀv = 0 for each such v (Searle 1971, Linear Models, section
    5.4). In a Cox model X·v is instead constant within each stratum, and xᵀv must equal that
    constant.
    """

    #: The names of all the formula's columns, and the positions of those that have a coefficient.
    names: tuple[str, ...]
    kept: Indices
    #: A sparse column v for each dropped column.
    null_vectors: Any
    #: The same with 1/(the column's length) for each entry, which measures rounding error.
    scales: Any
    #: The stratum of each of the design's rows, and a row of X from each stratum, in a Cox model.
    strata: Indices | None = None
    examples: DesignMatrix | None = None
    #: The design's own rows that are not estimable, such as those of a cell with no weight.
    left_out: Mask | None = None

    @property
    def dropped(self) -> list[str]:
        """The names of the dropped columns."""
        return [self.names[j] for j in np.setdiff1d(np.arange(len(self.names)), self.kept)]

    @property
    def cause(self) -> str:
        """Why columns can be aliased, as the end of a sentence."""
        within = "a cell" if self.strata is None else "a cell or within the strata"
        return f"an interaction has an empty cell, or a variable does not vary within {within}"

    @property
    def note(self) -> str:
        """The text of the warning, which the summary repeats."""
        return (
            f"Aliased columns were dropped: {listing(self.dropped, 30)}. The data cannot estimate"
            f" their coefficients, because {self.cause}. The other coefficients are those of the"
            " model without these columns, as in R."
        )

    @property
    def reason(self) -> str:
        """A sentence for the error about something that cannot be estimated."""
        return f"The fit dropped {listing(self.dropped)} as aliased, because {self.cause}."

    def inestimable(self, X: DesignMatrix, strata: Indices | None = None) -> Mask:
        """Mark the rows whose linear predictor cannot be estimated. X has all the columns.

        If a Cox model's rows come without `strata`, each may belong to any stratum or to a new one.
        """
        values, sizes = self._products(X)
        if self.examples is not None:
            constants, their_sizes = self._products(self.examples)
            own = 0 if strata is None else strata
            values, sizes = values - constants[own], sizes + their_sizes[own]
            steps = constants - constants[0]
            varying = (abs(steps) > ESTIMABILITY_TOLERANCE * their_sizes.max(axis=0)).any(axis=0)
            if strata is None and varying.any():
                # Remove the part of xᵀv that the choice of a stratum could account for.
                projection = np.linalg.pinv(steps[:, varying], ESTIMABILITY_TOLERANCE)
                values[:, varying] -= values[:, varying] @ (projection @ steps[:, varying])
                sizes[:, varying] += their_sizes[:, varying].max()
        return np.asarray((abs(values) > ESTIMABILITY_TOLERANCE * sizes).any(axis=1))

    def inestimable_contrasts(self, rows: Floats) -> Mask:
        """Mark the contrasts that cannot be estimated. Each is a difference within one stratum."""
        values, sizes = rows @ self.null_vectors, abs(rows) @ self.scales
        return np.asarray((abs(values) > ESTIMABILITY_TOLERANCE * sizes).any(axis=1))

    def _products(self, X: DesignMatrix) -> tuple[Floats, Floats]:
        """Return xᵀv for each row x and null vector v, and the size of the terms of that sum."""
        values, sizes = np.zeros((2, len(X), self.scales.shape[1]))
        for rows, cells in X.dense_blocks():
            values[rows], sizes[rows] = cells @ self.null_vectors, abs(cells) @ self.scales
        return values, sizes


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical main effect. Level l adds effects[l] @ θ to the linear predictor."""

    levels: tuple[str, ...]
    effects: Floats
    in_interaction: bool
    declared: Declaration | None = None
    #: The column that holds the levels, unless they are computed.
    column: str | None = None
    #: Each level's exposure and events, if the design no longer has the rows to sum them from.
    totals: Floats | None = None

    @cached_property
    def order(self) -> LevelOrder:
        """The levels from lowest to highest, which need not be the order of `levels`."""
        return find_order(self.levels, self.declared)


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict. `index` and `complete` cover all of them, X and offset the complete ones."""

    X: DesignMatrix
    offset: Floats | None
    index: pd.Index
    complete: Mask
    #: X with the columns that the fit dropped as aliased.
    with_aliased: DesignMatrix | None = None


class Predictors(Protocol):
    """New data that have been read, but not yet made into a matrix."""

    rows: Rows
    table: Table | None
    missing: Mask

    def matrix(self, rows: Rows) -> DesignMatrix:
        """Build the design's columns for the kept rows."""

    def offset(self, rows: Rows) -> Floats | None:
        """Return the sum of a formula's offset() terms in the kept rows, if it has any."""


class Encoder(Protocol):
    """How a design's columns were made, so that they can be made again from new data."""

    def read(self, data: Any) -> Predictors:
        """Read the columns of new data that the design needs."""


def _same_rows(first: DesignMatrix, second: DesignMatrix) -> bool:
    """Compare two matrices of one shape by their products with an irregular vector."""
    weights = np.sqrt(np.arange(2, first.shape[1] + 2))
    apart = abs(first.matvec(weights) - second.matvec(weights))
    return bool((apart <= SAME_ROW_TOLERANCE * second.absolute_matvec(weights)).all())


def _as_fitted(role: str, given: Any, fitted: bool, column: str | None, table: Table | None) -> Any:
    """Return the offset or exposure of new data, which have one just if the fitted data did."""
    if not fitted and given is not None:
        raise DataError(f"The model was fitted without an {role}, so new data cannot have one.")
    if not fitted or given is not None:
        return given
    if column is not None and table is not None and column in table:
        return column
    named = f"a column {column!r} or " if column else ""
    raise DataError(
        f"The model was fitted with an {role}, so new data need one too: give {named}the"
        f" argument {role}." + " With exposure=1, the mean is a rate." * (role == "exposure")
    )


def check_distinct(names: tuple[str, ...]) -> None:
    """Refuse two columns of one name."""
    if len(set(names)) < len(names):
        name, count = Counter(names).most_common(1)[0]
        raise DataError(f"The model has {count} columns named {name!r}. Rename them.")


def check_size(rows: int, parameters: int, cause: str = "") -> None:
    """Refuse a design that is too wide. `cause` is a sentence to add, with a leading space."""
    if parameters > MAX_PARAMETERS:
        raise DataError(
            f"The model has {parameters:,} parameters, and the limit is {MAX_PARAMETERS:,}.{cause}"
        )
    if parameters > rows:
        raise DataError(
            f"The model has more parameters ({parameters:,}) than usable rows ({rows:,}),"
            f" so they cannot all be estimated.{cause or ' Use fewer columns.'}"
        )
