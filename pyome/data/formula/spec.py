"""What a formula learns from the fitted data, and applies again to new data."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.data.columns import Column, Rows, listing, read_column, read_labels, read_numbers, recode
from pyome.data.formula.column_warnings import warn_of_doubts
from pyome.data.formula.encode import encode
from pyome.data.formula.expressions import (
    Categorical,
    Input,
    State,
    Value,
    Variable,
    evaluate,
    is_rowwise,
    quote,
)
from pyome.data.formula.parse import Formula
from pyome.data.level_order import declared_order
from pyome.data.response import ResponseLevels, code_levels, numbers_as_labels
from pyome.data.table import Table
from pyome.errors import DataError
from pyome.matrix.base import DesignMatrix


@dataclass(frozen=True, eq=False)
class FormulaEncoder:
    formula: Formula
    dtypes: dict[Input, Any]  # of the columns as they were read
    states: dict[str, State]
    levels: dict[str, pd.CategoricalDtype]
    unrepeatable: tuple[str, ...]  # variables in which one row depends on the others

    def read(self, data: Any) -> "_NewData":
        if self.unrepeatable:
            raise DataError(
                f"Cannot predict from new data: the value of {self.unrepeatable[0]} in one row"
                " depends on the other rows. Use center() or scale(), which remember the fitted"
                " data, or compute it as a column before the fit."
            )
        return _NewData(self, Table(data))


class _NewData:
    def __init__(self, encoder: FormulaEncoder, table: Table) -> None:
        self._recipe = encoder
        self.table: Table | None = table
        self.rows = table.rows
        self._columns = {
            key: _read_like(key, dtype, table) for key, dtype in encoder.dtypes.items()
        }
        self.missing = np.zeros(len(self.rows), dtype=bool)
        for column in self._columns.values():
            self.missing |= column.missing

    def matrix(self, rows: Rows) -> DesignMatrix:
        formula = self._recipe.formula
        values = {name: self.value(v, rows) for name, v in formula.variables.items()}
        return encode(formula.terms, values, rows)[0]

    def offset(self, rows: Rows) -> Floats | None:
        offsets = self._recipe.formula.offsets
        return total_offset(offsets, [self.value(each, rows) for each in offsets])

    def value(self, variable: Variable, rows: Rows) -> Value:
        encoder = self._recipe
        inputs = _inputs(variable, self._columns, rows)
        for k, key in enumerate(variable.inputs):
            if isinstance(inputs[k], pd.Categorical):
                inputs[k] = recode(inputs[k], encoder.dtypes[key], _what(key), rows)
        # Transforms write to their state, and other threads may be predicting too.
        value = evaluate(variable, inputs, deepcopy(encoder.states[variable.name]), rows)
        if not isinstance(value, Categorical):
            return value
        what = variable.name if variable.code else _what(variable.inputs[0])
        return replace(
            value, labels=recode(value.labels, encoder.levels[variable.name], what, rows)
        )


def read_inputs(formula: Formula, table: Table, *, binary: bool) -> dict[Input, Column]:
    """Every column that the formula uses, in all the rows given."""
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
            warn_of_doubts(variable, vector, columns[key], is_response=is_response)
    return columns


def response_values(formula: Formula, columns: dict[Input, Column], rows: Rows) -> Any:
    value = evaluate(formula.response, _inputs(formula.response, columns, rows), {}, rows)
    if isinstance(value, Categorical):
        return value.labels
    if len(value.columns) != 1:
        raise DataError(
            f"The response {formula.response.name} has {len(value.columns)} columns, and a model"
            " has one. For successes out of a total, give the total as trials."
        )
    found = value.columns[0]
    if formula.compares and len(found) > 1 and (found == found[0]).all():
        given = _inputs(formula.response, columns, rows)[0]
        held = listing([str(cell) for cell in pd.unique(given).tolist()])
        raise DataError(
            f"The response {formula.response.name} is {bool(found[0])} in every row, so there is"
            f" nothing to explain. The {_what(formula.response.inputs[0])} holds {held}."
        )
    return found


def response_counts(formula: Formula, columns: dict[Input, Column], rows: Rows) -> list[Floats]:
    """The successes and the failures of cbind(successes, failures)."""
    counts = []
    for variable in formula.left:
        values = _numbers(variable, evaluate(variable, _inputs(variable, columns, rows), {}, rows))
        rule = "cbind() takes the successes and then the failures, and neither can be negative."
        rows.refuse(values < 0, values, variable.name, rule)
        counts.append(values)
    return counts


def total_offset(offsets: Iterable[Variable], values: Iterable[Value]) -> Floats | None:
    parts = [_numbers(*pair) for pair in zip(offsets, values, strict=True)]
    return np.sum(parts, axis=0) if parts else None


def _numbers(variable: Variable, value: Value) -> Floats:
    if isinstance(value, Categorical) or len(value.columns) != 1:
        found = "labels" if isinstance(value, Categorical) else f"{len(value.columns)} columns"
        raise DataError(f"{variable.name} must give a number for each row, but it gives {found}.")
    return value.columns[0].astype(np.float64)


def response_levels(
    formula: Formula, columns: dict[Input, Column], rows: Rows, table: Table
) -> tuple[Floats, ResponseLevels]:
    """The response as levels, whether it holds labels or numbers."""
    variable = formula.response
    value = evaluate(variable, _inputs(variable, columns, rows), {}, rows)
    if not isinstance(value, Categorical):
        if len(value.columns) != 1:
            raise DataError(
                f"The response {variable.name} has {len(value.columns)} columns, and a model has"
                " one. Give a row for each level, with its count as the weight."
            )
        return code_levels(numbers_as_labels(value.columns[0]), None)
    declared = value.declared
    if variable.column is not None and not (declared and declared.firm):
        declared = declared_order(table[variable.column])
    base = getattr(value.coding(variable.name), "base", None)
    return code_levels(value.labels, declared, base if isinstance(base, str) else None)


def learn(
    formula: Formula, columns: dict[Input, Column], rows: Rows
) -> tuple[FormulaEncoder, dict[str, Value]]:
    """The recipe, and the values of the terms' variables and the offsets in the kept rows."""
    values: dict[str, Value] = {}
    states: dict[str, State] = {variable.name: {} for variable in formula.right}
    levels, unrepeatable = {}, []
    for variable in formula.right:
        name, inputs = variable.name, _inputs(variable, columns, rows)
        value = evaluate(variable, inputs, states[name], rows)
        if isinstance(value, Categorical):
            value = value.with_used_levels()
            levels[name] = value.labels.dtype
        if not is_rowwise(variable, inputs, deepcopy(states[name]), value):
            unrepeatable.append(name)
        values[name] = value
    used = [key for variable in formula.right for key in variable.inputs]
    dtypes = {key: columns[key].values.dtype for key in used}
    return FormulaEncoder(formula, dtypes, states, levels, tuple(unrepeatable)), values


def _what(key: Input) -> str:
    return f"column {key.column!r}"


def _inputs(variable: Variable, columns: dict[Input, Column], rows: Rows) -> list[Any]:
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
    """A new column, read as the fitted one was, whatever its own cells suggest."""
    vector = table[key.column]
    if isinstance(dtype, pd.CategoricalDtype):
        return read_labels(vector, _what(key), table.rows)
    values = read_numbers(vector, _what(key), table.rows)
    missing = np.isnan(values)
    is_truth = dtype == np.bool_ and np.isin(values[~missing], (0, 1)).all()
    return Column(values == 1 if is_truth else values, missing)
