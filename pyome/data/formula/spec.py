"""Evaluate a formula on the fitted data, and in the same way on new data.

`read_inputs` reads the columns that the formula uses. Once the complete rows are known,
`read_response` codes the left side, and `learn` evaluates the right side. What that learns, such as
the levels of a factor and the knots of a spline, is kept in a `FormulaEncoder` for prediction.
"""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.data.columns import (
    Column,
    Rows,
    listing,
    read_column,
    read_labels,
    read_numbers,
    recode,
    used_levels,
)
from pyome.data.extras import checked
from pyome.data.formula.column_warnings import warn_of_misreading
from pyome.data.formula.encode import encode
from pyome.data.formula.expressions import (
    Categorical,
    Input,
    Numeric,
    State,
    Value,
    Variable,
    evaluate,
    is_rowwise,
    quote,
)
from pyome.data.formula.parse import Formula
from pyome.data.response import ResponseLevels, code_levels, code_response, numbers_as_labels
from pyome.data.table import Table
from pyome.errors import DataError
from pyome.matrix.base import DesignMatrix


@dataclass(frozen=True, eq=False)
class FormulaEncoder:
    """The `Encoder` of a design from a formula, which patsy and formulaic call a model spec."""

    formula: Formula
    dtypes: dict[Input, Any]  # of the columns as they were read
    states: dict[str, State]
    levels: dict[str, pd.CategoricalDtype]
    unrepeatable: tuple[str, ...]  # variables in which one row depends on the others

    def read(self, data: Any) -> "_NewData":
        """Read the columns of new data as those of the fitted data were read."""
        if self.unrepeatable:
            raise DataError(
                f"Cannot predict from new data: the value of {self.unrepeatable[0]} in one row"
                " depends on the other rows. Use center() or scale(), which remember the fitted"
                " data, or compute it as a column before the fit."
            )
        return _NewData(self, Table(data))


class _NewData:
    """The `Predictors` of a design from a formula."""

    def __init__(self, encoder: FormulaEncoder, table: Table) -> None:
        self._encoder = encoder
        self.table: Table | None = table
        self.rows = table.rows
        self._columns = {
            key: _read_like(key, dtype, table) for key, dtype in encoder.dtypes.items()
        }
        self.missing = np.zeros(len(self.rows), dtype=bool)
        for column in self._columns.values():
            self.missing |= column.missing

    def matrix(self, rows: Rows) -> DesignMatrix:
        formula = self._encoder.formula
        values = {name: self.value(v, rows) for name, v in formula.variables.items()}
        return encode(formula.terms, values, rows)[0]

    def offset(self, rows: Rows) -> Floats | None:
        offsets = self._encoder.formula.offsets
        return _total_offset(offsets, [self.value(each, rows) for each in offsets])

    def value(self, variable: Variable, rows: Rows) -> Value:
        """Evaluate a variable in the kept rows, with the levels and transforms of the fit."""
        encoder = self._encoder
        inputs = inputs_of(variable, self._columns, rows)
        for k, key in enumerate(variable.inputs):
            if isinstance(inputs[k], pd.Categorical):
                inputs[k] = recode(inputs[k], encoder.dtypes[key], _what(key), rows)
        # Transforms write to their state, and other threads may be predicting too.
        value = evaluate(variable, inputs, deepcopy(encoder.states[variable.name]), rows)
        if not isinstance(value, Categorical):
            return value
        what = variable.name if variable.code else _what(variable.inputs[0])
        labels = recode(value.labels, encoder.levels[variable.name], what, rows)
        return replace(value, labels=labels)


def read_inputs(formula: Formula, table: Table, *, binary: bool) -> dict[Input, Column]:
    """Read every column that the formula uses, in all the rows given."""
    columns = {}
    for variable in (*formula.left, *formula.right):
        for key in variable.inputs:
            if key in columns:
                continue
            vector, is_response = table[key.column], variable is formula.response
            if key.use == "labels":
                columns[key] = read_labels(vector, _what(key), table.rows)
            else:
                advice = f" To use it as a factor, write C({quote(key.column)}) in the formula."
                is_count = formula.failures is not None and variable in formula.left
                may_be_labels = (binary or not is_response) and not (is_count or variable.is_offset)
                columns[key] = read_column(vector, _what(key), table.rows, advice * may_be_labels)
            warn_of_misreading(variable, vector, columns[key], is_response=is_response)
    return columns


def read_response(
    formula: Formula,
    columns: dict[Input, Column],
    rows: Rows,
    table: Table,
    binary: bool,
    categorical: bool,
) -> dict[str, Any]:
    """Return the fields of a Design that the left side of the formula gives."""
    variable, name = formula.response, formula.response.name
    value, *failures = (evaluate(v, inputs_of(v, columns, rows), {}, rows) for v in formula.left)
    if formula.failures is not None:
        what = f"the total of cbind({name}, {formula.failures.name})"
        trials = checked("trials", what, trials_of(formula, [value, *failures], rows), rows)
        return {"y": numbers_of(variable, value), "response": name, "event": None, "trials": trials}
    if isinstance(value, Numeric) and len(value.columns) != 1:
        advice = "For successes out of a total, give the total as trials."
        if categorical:
            advice = "Give a row for each level, with its count as the weight."
        raise DataError(
            f"The response {name} has {len(value.columns)} columns, and a model has one. {advice}"
        )
    if categorical:
        y, levels = _code_levels(variable, value, table)
        return {"y": y, "response": variable.column or name, "event": None, "levels": levels}
    found: Any = value.labels if isinstance(value, Categorical) else value.columns[0]
    if formula.compares and len(found) > 1 and (found == found[0]).all():
        held = [str(cell) for cell in pd.unique(inputs_of(variable, columns, rows)[0]).tolist()]
        raise DataError(
            f"The response {name} is {bool(found[0])} in every row, so there is nothing to"
            f" explain. The {_what(variable.inputs[0])} holds {listing(held)}."
        )
    y, event = code_response(found, name, rows, binary=binary)
    return {"y": y, "response": name, "event": event}


def trials_of(formula: Formula, values: list[Value], rows: Rows) -> Floats:
    """Add up the two columns of cbind(successes, failures)."""
    counts = [numbers_of(*pair) for pair in zip(formula.left, values, strict=True)]
    rule = "cbind() takes the successes and then the failures, and neither can be negative."
    for each, count in zip(formula.left, counts, strict=True):
        rows.refuse(count < 0, count, each.name, rule)
    return counts[0] + counts[1]


def _code_levels(variable: Variable, value: Value, table: Table) -> tuple[Floats, ResponseLevels]:
    """Code a categorical response, whether it holds labels or numbers."""
    if isinstance(value, Numeric):
        return code_levels(numbers_as_labels(value.columns[0]), None)
    base = getattr(value.coding(variable.name), "base", None)
    declared = value.declared_in(table, variable.column)
    return code_levels(value.labels, declared, base if isinstance(base, str) else None)


def _total_offset(offsets: Iterable[Variable], values: Iterable[Value]) -> Floats | None:
    parts = [numbers_of(*pair) for pair in zip(offsets, values, strict=True)]
    return np.sum(parts, axis=0) if parts else None


def numbers_of(variable: Variable, value: Value) -> Floats:
    """Return a variable's one column of numbers."""
    if isinstance(value, Categorical) or len(value.columns) != 1:
        found = "labels" if isinstance(value, Categorical) else f"{len(value.columns)} columns"
        raise DataError(f"{variable.name} must give a number for each row, but it gives {found}.")
    return value.columns[0].astype(np.float64)


def learn(
    formula: Formula, columns: dict[Input, Column], rows: Rows, known: Mapping[str, State]
) -> tuple[FormulaEncoder, dict[str, Value], Floats | None]:
    """Return the encoder, and the terms' variables and the sum of the offsets in the kept rows.

    The transforms of a variable whose state is `known` learn nothing from these rows.
    """
    values: dict[str, Value] = {}
    states = {each.name: deepcopy(known.get(each.name, {})) for each in formula.right}
    levels, unrepeatable = {}, []
    for variable in formula.right:
        name, inputs = variable.name, inputs_of(variable, columns, rows)
        value = evaluate(variable, inputs, states[name], rows)
        if isinstance(value, Categorical):
            value = replace(value, labels=used_levels(value.labels))
            levels[name] = value.labels.dtype
        if not is_rowwise(variable, inputs, deepcopy(states[name]), value):
            unrepeatable.append(name)
        values[name] = value
    used = [key for variable in formula.right for key in variable.inputs]
    dtypes = {key: columns[key].values.dtype for key in used}
    offset = _total_offset(formula.offsets, [values.pop(each.name) for each in formula.offsets])
    return FormulaEncoder(formula, dtypes, states, levels, tuple(unrepeatable)), values, offset


def _what(key: Input) -> str:
    return f"column {key.column!r}"


def inputs_of(variable: Variable, columns: dict[Input, Column], rows: Rows) -> list[Any]:
    """Return the kept rows of the columns that a variable reads."""
    inputs = []
    for key in variable.inputs:
        values = rows.take(columns[key].values)
        if values.dtype.kind in "iu":
            # Integer arithmetic overflows without a word.
            values = values.astype(np.int64 if key.use == "key" else np.float64)
        elif values.dtype.kind == "f":
            rows.check_finite(values, _what(key))
        inputs.append(values)
    return inputs


def _read_like(key: Input, dtype: Any, table: Table) -> Column:
    """Read a column of new data as the fitted one was read, whatever its own cells suggest."""
    vector = table[key.column]
    if isinstance(dtype, pd.CategoricalDtype):
        return read_labels(vector, _what(key), table.rows)
    # An array of floats is read without a copy.
    cells = vector.to_numpy() if vector.dtype == np.float64 else vector
    values = read_numbers(cells, _what(key), table.rows)
    missing = np.isnan(values)
    is_truth = dtype == np.bool_ and np.isin(values[~missing], (0, 1)).all()
    return Column(values == 1 if is_truth else values, missing)
