"""The checked numbers that a likelihood is built from."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pyome._arrays import Floats, Mask
from pyome.data.columns import as_vector, read_labels, read_numbers
from pyome.data.extras import RowLabels, checked_extras, missing_extras, per_row, read_extras
from pyome.data.level_order import Declaration, LevelOrder, find_order
from pyome.data.matrix import DenseMatrix, DesignMatrix
from pyome.data.model_call import ModelCall
from pyome.data.response_levels import ResponseLevels
from pyome.data.rows import Rows
from pyome.data.table import Table
from pyome.errors import DataError


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical main effect. Level l adds effects[l] @ θ to the linear predictor."""

    levels: tuple[str, ...]
    effects: Floats
    in_interaction: bool
    declared: Declaration | None = None
    #: The column that holds the levels, unless they are computed.
    column: str | None = None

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


class Predictors(Protocol):
    """New data that have been read, but not yet turned into a matrix."""

    rows: Rows
    table: Table | None
    missing: Mask

    def matrix(self, rows: Rows) -> DesignMatrix: ...

    def offset(self, rows: Rows) -> Floats | None:
        """The sum of a formula's offset() terms."""


class Recipe(Protocol):
    """How a design's columns were made, so that they can be made again from new data."""

    def read(self, data: Any) -> Predictors: ...


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The complete rows of the data, as finite floats. X may be the user's own array."""

    y: Floats
    X: DesignMatrix
    names: tuple[str, ...]
    response: str
    event: str | None
    rows: Rows
    recipe: Recipe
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
    #: Of a response that is a level, such as a grade or a choice.
    levels: ResponseLevels | None = None
    call: ModelCall | None = None
    #: The part of `offset` that the formula's offset() terms make.
    formula_offset: Floats | None = None

    @property
    def index(self) -> pd.Index:
        return self.rows.index

    @property
    def dropped(self) -> int:
        return self.rows.dropped

    def total(self, terms: Any, *, weighted: bool = True) -> float:
        """Σ freq_weight·weight·term over the rows. The term may be one number for all."""
        for factor in (self.freq_weights, self.weights if weighted else None):
            terms = terms if factor is None else terms * factor
        return float(terms * len(self.y) if np.ndim(terms) == 0 else terms.sum())

    def row(self, i: int) -> str:
        """What a message calls kept row i, such as "row 12"."""
        return self.rows.name(i)

    def aligned(self, values_or_column_name: Any, what: str) -> np.ndarray:
        """The kept rows' labels, from a column's name or a label for each of the original rows."""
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

    def with_response(self, y: Any) -> "Design":
        """The same rows with another response, which has a number for each kept row."""
        what = "the new response"
        vector = as_vector(y, what)
        if len(vector) != len(self.y) or isinstance(vector, pd.Series):
            Rows(self.index, self.rows.labelled).check_match(y, len(vector), what)
        if self.levels is not None:
            return replace(self, y=self.levels.positions(vector, what, Rows(self.index)))
        values = np.array(read_numbers(vector, what, self.rows))
        self.rows.check_finite(values, what)
        return replace(self, y=values, event=None)

    def new_rows(self, data: Any, offset: Any = None, exposure: Any = None) -> NewRows:
        """The design's columns for new data, with the levels and transforms of the fit."""
        new = self.recipe.read(data)
        had_offset = self.offset is not None and not self.offset_is_derived
        if offset is not None and self.formula_offset is not None and not had_offset:
            raise DataError(
                "The formula computes the offset from the new data, so it cannot be given as well."
            )
        had_exposure = self.exposure is not None
        extras = read_extras(
            new.rows,
            new.table,
            offset=_as_fitted("offset", offset, had_offset, self.offset_column, new.table),
            exposure=_as_fitted(
                "exposure", exposure, had_exposure, self.exposure_column, new.table
            ),
        )
        missing = np.logical_or.reduce([new.missing, *missing_extras(extras).values()])
        rows = new.rows.without(missing)
        X = new.matrix(rows) if len(rows) else DenseMatrix(np.empty((0, len(self.names))))
        checked = checked_extras(extras, rows, new.offset(rows) if len(rows) else None)
        return NewRows(X, checked.get("offset"), rows.labels, ~missing)


def _as_fitted(role: str, given: Any, fitted: bool, column: str | None, table: Table | None) -> Any:
    """The offset or exposure of new data, which have one if and only if the fitted data did."""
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
    if len(set(names)) < len(names):
        name, count = Counter(names).most_common(1)[0]
        raise DataError(f"The model has {count} columns named {name!r}. Rename them.")
