"""The columns of the data that a design uses, and the design at other values of them.

Marginal effects and shape constraints both ask what the rows of X would be if a column, such as the
dose, had another value. Such a set of hypothetical rows is called a reference grid. A `Predictor`
describes the column, and `matrix_at` computes the rows with the transforms of the fit.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Indices
from pyome.data.build import ArrayEncoder
from pyome.data.columns import Rows, listing, read_labels, read_numbers, used_levels
from pyome.data.design import Design
from pyome.data.level_order import LevelOrder, declared_order, find_order
from pyome.errors import DataError, did_you_mean
from pyome.matrix.base import DenseMatrix, DesignMatrix

if TYPE_CHECKING:
    from pyome.data.formula.expressions import Variable
    from pyome.data.formula.spec import FormulaEncoder


@dataclass(frozen=True, eq=False)
class Predictor:
    """A column of the data. A design from arrays has a numeric one for each column of X."""

    design: Design
    name: str
    #: The formula's variables that read it, such as "dose", "C(dose)" or "bs(dose, df=4)".
    variables: tuple[str, ...]
    #: The terms that hold any of those, each as the names of its variables.
    terms: tuple[tuple[str, ...], ...]
    is_factor: bool

    @cached_property
    def values(self) -> Any:
        """Its values in the design's rows: a Categorical of the levels that occur, or floats."""
        design, what = self.design, f"column {self.name!r}"
        if design.table is None:
            return design.X.column(design.names.index(self.name))
        column, rows = design.table[self.name], design.table.rows
        if self.is_factor:
            return used_levels(design.rows.take(read_labels(column, what, rows).values))
        return design.rows.take(read_numbers(column, what, rows))

    @cached_property
    def order(self) -> LevelOrder:
        """A factor's levels from lowest to highest. Its positions are codes of `values`."""
        assert self.design.table is not None
        declared, encoder = declared_order(self.design.table[self.name]), encoder_of(self.design)
        for name in self.variables:
            variable = encoder.formula.variables[name]
            if variable.column and variable.code and name in encoder.levels:
                # C(dose, levels=[...]) declares an order, also where dose is only in interactions.
                own = value_at(self.design, variable, self.values[:1]).declared
                declared = own if own and own.firm else declared
        return find_order([str(level) for level in self.values.categories], declared)

    @cached_property
    def examples(self) -> Indices:
        """A row of the design for each of a factor's levels, from lowest to highest."""
        rows = np.empty(len(self.order.levels), np.intp)
        rows[self.values.codes] = np.arange(len(self.values))
        return rows[list(self.order.positions)]

    @property
    def level_cells(self) -> Any:
        """A factor's levels from lowest to highest, as the data hold them, for `matrix_at`."""
        return cells(self.design, self.name, self.examples)

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest value of a numeric column."""
        return float(self.values.min()), float(self.values.max())


def encoder_of(design: Design) -> "FormulaEncoder":
    """Return the encoder of a design that was built from a formula."""
    return cast("FormulaEncoder", design.encoder)


def predictors(design: Design) -> dict[str, Predictor]:
    """Return every column of the data that a term of the design reads, by name."""
    if design.table is None:
        return {name: Predictor(design, name, (name,), ((name,),), False) for name in design.names}
    encoder, found = encoder_of(design), {}
    readers: dict[str, dict[str, bool]] = {}
    for name, variable in encoder.formula.variables.items():
        for key in variable.inputs:
            labels = isinstance(encoder.dtypes[key], pd.CategoricalDtype)
            readers.setdefault(key.column, {})[name] = labels
    for column, used in readers.items():
        terms = tuple(term for term in encoder.formula.terms if not used.keys().isdisjoint(term))
        found[column] = Predictor(design, column, tuple(used), terms, any(used.values()))
    return found


def predictor(design: Design, name: str) -> Predictor:
    """Find a predictor by its column's name, or by a variable that reads it alone, as C(x) does."""
    known = predictors(design)
    if name in known:
        return known[name]
    if len(read := [each for each in known.values() if name in each.variables]) == 1:
        return read[0]
    hint = did_you_mean(str(name), known) or f" It uses: {listing(list(known)) or 'none'}."
    raise DataError(f"The model uses no column {name!r}.{hint}")


def predictor_or_offset(design: Design, name: str) -> Predictor:
    """Find a predictor as `predictor` does, or a column that only an offset() reads."""
    if name in offset_columns(design) and name not in predictors(design):
        dtypes = [dtype for key, dtype in encoder_of(design).dtypes.items() if key.column == name]
        return Predictor(design, name, (), (), isinstance(dtypes[0], pd.CategoricalDtype))
    return predictor(design, name)


def offset_columns(design: Design) -> set[str]:
    """Return the columns that the formula's offset() terms read."""
    offsets = () if design.formula_offset is None else encoder_of(design).formula.offsets
    return {key.column for variable in offsets for key in variable.inputs}


def value_at(design: Design, variable: "Variable", values: Any) -> Any:
    """Evaluate a variable that reads one column, at the given values of that column."""
    from pyome.data.formula.expressions import evaluate  # imports formulaic

    state = deepcopy(encoder_of(design).states[variable.name])
    return evaluate(variable, [values] * len(variable.inputs), state, Rows.of(len(values)))


def value_in_rows(design: Design, variable: str) -> Any:
    """Evaluate a formula's variable in the design's rows, as a Numeric or a Categorical."""
    encoder = encoder_of(ignoring_others(design, set()))
    new = encoder.read(_frame(design, np.arange(len(design.y)), {}))
    return new.value(encoder.formula.variables[variable], new.rows)


def cells(design: Design, column: str, rows: Indices) -> Any:
    """Return the data's own cells in these rows of the design."""
    assert design.table is not None
    kept = design.rows.kept
    return design.table[column].array[rows if kept is None else kept[rows]]


def matrix_at(design: Design, rows: Indices, changes: Mapping[str, Any]) -> DesignMatrix:
    """Return these rows of X as they would be if each column in `changes` had the given value.

    A value may be one for all rows or one for each. It is an error if the linear predictor of such
    a row cannot be estimated.
    """
    X, aliasing = all_columns_at(design, rows, changes), design.aliasing
    if aliasing is None:
        return X
    unknown = aliasing.inestimable(X, None if aliasing.strata is None else aliasing.strata[rows])
    if unknown.any():
        i = int(unknown.argmax())
        frame = _frame(design, rows, changes)
        interacting = {name for term in design.column_terms if len(term) > 1 for name in term}
        place = ", ".join(
            f"{name} = {frame[name].iloc[i]}"
            for name, column in predictors(design).items()
            if interacting.intersection(column.variables)
        )
        raise DataError(
            f"This needs the mean at {place}, which cannot be estimated. {aliasing.reason} Use"
            " predict on the rows that you want, or fit the model without the interaction."
        )
    return X.columns(aliasing.kept)


def all_columns_at(design: Design, rows: Indices, changes: Mapping[str, Any]) -> DesignMatrix:
    """Return the rows of `matrix_at` with any aliased columns, even if they are not estimable."""
    if design.table is None:
        table: Floats = design.X.rows(rows).dense().copy()
        for name, values in changes.items():
            table[:, design.names.index(name)] = values
        return DenseMatrix(table)
    new = design.encoder.read(_frame(design, rows, changes))
    return new.matrix(new.rows)


def offset_change(design: Design, rows: Indices, changes: Mapping[str, Any]) -> Floats:
    """Return how far the `changes` move these rows' offset, through the formula's offset()."""
    assert design.formula_offset is not None
    new = design.encoder.read(_frame(design, rows, changes))
    return np.asarray(new.offset(new.rows)) - design.formula_offset[rows]


def _frame(design: Design, rows: Indices, changes: Mapping[str, Any]) -> pd.DataFrame:
    """Return these rows of the data with the changes made, as a table of new data."""
    kept = {key.column: cells(design, key.column, rows) for key in encoder_of(design).dtypes}
    return pd.DataFrame(kept | dict(changes), pd.RangeIndex(len(rows)))


def ignoring_others(design: Design, variables: set[str]) -> Design:
    """Let the design read new data even if a variable other than these is like x - x.mean().

    Such a variable depends on the other rows, so its new values are wrong. That does no harm to a
    caller that only compares rows which differ in `variables`.
    """
    if design.table is None:
        return design
    encoder = encoder_of(design)
    unrepeatable = tuple(name for name in encoder.unrepeatable if name in variables)
    return replace(design, encoder=replace(encoder, unrepeatable=unrepeatable))


def needed_columns(design: Design) -> dict[str, Any]:
    """Return the columns that new data must have, each with the type as which it was read."""
    if design.table is None:
        return dict.fromkeys(cast(ArrayEncoder, design.encoder).names, np.dtype(object))
    types: dict[str, Any] = {}
    for key, dtype in encoder_of(design).dtypes.items():
        if key.column not in types or isinstance(dtype, pd.CategoricalDtype):
            types[key.column] = dtype
    return types
