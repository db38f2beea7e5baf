"""The values of a formula's variables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts

from pyome._arrays import Floats
from pyome.data.cells import locate, to_number
from pyome.data.columns import (
    NUMERIC_KINDS,
    as_vector,
    listing,
    read_labels,
    recode,
    used_levels,
)
from pyome.data.expressions import Variable
from pyome.data.functions import FUNCTIONS, AsFactor
from pyome.data.level_order import Declaration, declared_order
from pyome.data.rows import Rows
from pyome.errors import DataError

State = dict[int, dict[str, Any]]  # what each stateful call in a variable has learnt
#: A row computed alone may differ by this share of the column's largest value, for rounding.
SAME_VALUE = 1e-9


@dataclass(frozen=True, eq=False)
class Numeric:
    values: Any  # as formulaic takes them, with the names of a basis's columns
    columns: list[Floats]


@dataclass(frozen=True, eq=False)
class Categorical:
    labels: pd.Categorical
    contrasts: Any = None
    #: The order that C(levels=) or a computed Categorical gave.
    declared: Declaration | None = None

    @property
    def levels(self) -> list[str]:
        return [str(level) for level in self.labels.categories]

    def with_used_levels(self) -> "Categorical":
        return replace(self, labels=used_levels(self.labels))

    def coding(self, name: str) -> Any:
        """The contrasts, with a reference level spelt as in `levels`."""
        if not isinstance(self.contrasts, TreatmentContrasts) or self.contrasts.base is UNSET:
            return self.contrasts
        position = locate([self.contrasts.base], self.levels)[0]
        if position < 0:
            raise DataError(
                f"The reference level of {name} is in none of the rows used. Its levels are:"
                f" {listing(self.levels)}."
            )
        return replace(self.contrasts, base=self.levels[position])


Value = Numeric | Categorical


def evaluate(variable: Variable, inputs: list[Any], state: State, rows: Rows) -> Value:
    """The variable in the kept rows, from its inputs there. An empty `state` is filled in."""
    if variable.code is None:
        (values,) = inputs
        if isinstance(values, pd.Categorical):
            return Categorical(values)
        return Numeric(values, [values])
    try:
        with np.errstate(all="ignore"):
            result = _run(variable.code, inputs, state, rows)
            return _interpret(result, variable.name, rows)
    except DataError:
        raise
    except Exception as error:
        labels = [
            f" The column {given.column!r} holds labels, such as {str(values[0])!r}."
            for given, values in zip(variable.inputs, inputs, strict=True)
            if isinstance(values, pd.Categorical) and given.use != "labels"
        ]
        reason = str(error).partition("\n")[0].rstrip(".")
        if "`extrapolation`" in reason:
            reason = (
                "a value lies outside the spline's bounds, which by default are the range of the"
                " fitted data. To go beyond them, fit it with extrapolation='clip', which holds"
                " the curve level there, or with a wider lower_bound= and upper_bound="
            )
        raise DataError(f"Cannot compute {variable.name}: {reason}.{''.join(labels)}") from error


def is_rowwise(variable: Variable, inputs: list[Any], state: State, value: Value) -> bool:
    """Whether its extreme rows come out the same on their own, unlike those of x - x.mean()."""
    if variable.code is None:
        return True
    profile = value.labels.codes if isinstance(value, Categorical) else value.columns[0]
    for i in (np.argmin(profile), np.argmax(profile)):
        try:
            alone = evaluate(variable, [x[i : i + 1] for x in inputs], state, Rows.of(1))
        except DataError:
            return False
        if isinstance(value, Categorical):
            if not isinstance(alone, Categorical) or str(alone.labels[0]) != str(value.labels[i]):
                return False
        elif not isinstance(alone, Numeric) or (
            abs(float(alone.columns[0][0]) - float(profile[i])) > SAME_VALUE * np.abs(profile).max()
        ):
            return False
    return True


def _run(code: str, inputs: list[Any], state: State, rows: Rows) -> Any:
    def finite(values: Any, name: str) -> Any:
        if np.shape(values) == (len(rows),) and getattr(values, "dtype", None) == np.float64:
            _check_defined(np.asarray(values), name, rows)
        return values

    def countable(values: Any) -> Any:
        return values.astype(int) if getattr(values, "dtype", None) == np.bool_ else values

    namespace = {
        **FUNCTIONS,
        "_inputs": [pd.Series(values, copy=True) for values in inputs],
        "_state": lambda call: state.setdefault(call, {}),
        "_finite": finite,
        "_countable": countable,
    }
    return eval(code, namespace)


def _interpret(result: Any, name: str, rows: Rows) -> Value:
    if isinstance(result, AsFactor):
        if isinstance(inner := result.data, AsFactor):
            # C(C(x > 3), levels=[...]) states the order of a factor that the formula computes.
            levels = inner.levels if result.levels is None else result.levels
            result = AsFactor(inner.data, result.contrasts or inner.contrasts, levels)
        labels = _labels(result.data, result.levels, name, rows)
        listed = Declaration(tuple(map(str, labels.categories)))
        declared = _declared(result.data, name) if result.levels is None else listed
        return Categorical(labels, result.contrasts, declared)
    plain = getattr(result, "__wrapped__", result)
    if isinstance(plain, dict):
        columns = [np.asarray(v) for key, v in plain.items() if not str(key).startswith("__")]
    elif np.ndim(plain) == 2:
        columns = list(np.asarray(plain).T)
    else:
        vector = as_vector(plain, name)
        if vector.dtype.kind in "OUST":
            return Categorical(_labels(vector, None, name, rows), None, declared_order(vector))
        result = np.asarray(vector)
        columns = [result]
    for column in columns:
        rows_match = column.shape == (len(rows),)
        if not rows_match or column.dtype.kind not in NUMERIC_KINDS:
            raise DataError(f"{name} does not give a real number for each row.")
        _check_defined(column, name, rows)
    return Numeric(result, columns)


def _declared(data: Any, name: str) -> Declaration | None:
    return declared_order(as_vector(getattr(data, "__wrapped__", data), name))


def _labels(data: Any, levels: Any, name: str, rows: Rows) -> pd.Categorical:
    vector = as_vector(getattr(data, "__wrapped__", data), name)
    if len(vector) != len(rows):
        raise DataError(f"{name} does not give a label for each row.")
    column = read_labels(vector, name, rows)
    if column.missing.any():
        raise DataError(f"In {rows.first(column.missing)}, {name} is undefined.")
    numbers = [to_number(str(level)) for level in column.values.categories.tolist()]
    if None not in numbers and np.isinf(np.array(numbers)).any():
        rows.check_finite(np.array(numbers)[column.values.codes], name)
    if levels is None:
        return column.values
    return recode(column.values, pd.CategoricalDtype(list(levels)), name, rows)


def _check_defined(values: Floats, name: str, rows: Rows) -> None:
    rows.refuse(
        ~np.isfinite(values),
        values,
        name,
        "The data there are outside the range of a function in it, as 0 and negative numbers are"
        " for log. Change the term, or leave the row out.",
    )
