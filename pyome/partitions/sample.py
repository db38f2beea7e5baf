"""The first pass: a sample of the rows, from which the model is built as it is in memory.

The sample has two parts. Its examples hold each level, each cell of an interaction and each end of
a range, so that the sample has the levels and the ranges of all the data. Its random part is
stratified by those cells and by the response, and weighted, so that a fit to it is a good start
also for a rare level. Its size does not grow with the rows.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Indices, Mask
from pyome.data.columns import Column, Rows, read_numbers
from pyome.data.design import MAX_PARAMETERS
from pyome.data.extras import Extras
from pyome.data.formula import spec
from pyome.data.formula.expressions import Categorical, Input, evaluate
from pyome.data.formula.internals import STATE_KEYWORD
from pyome.data.formula.parse import Formula
from pyome.data.table import Table
from pyome.errors import DataError
from pyome.families.base import fractional
from pyome.partitions.passes import Partitions

#: The random part has at most about this many rows.
SAMPLE_ROWS = 120_000
#: An example that was not drawn at random has this weight, so that it does not bias the start.
EXAMPLE_WEIGHT = 1e-6
#: A number with fewer distinct values in its first rows is treated like a factor of so many levels.
FEW_VALUES, FIRST_ROWS = 4, 64


class Sample(NamedTuple):
    """Complete rows of the data, in their order."""

    rows: pd.DataFrame
    #: How many rows each one that was drawn at random stands for, by its label.
    weights: pd.Series

    def joined(self, more: pd.DataFrame) -> "Sample":
        """With further examples."""
        return self._replace(rows=stacked(self.rows, more))

    def weights_of(self, labels: pd.Index) -> Floats:
        """The weight of each of these rows."""
        return self.weights.reindex(labels, fill_value=EXAMPLE_WEIGHT).to_numpy()


class Read(NamedTuple):
    """The columns of some rows as a formula reads them, and which rows are complete."""

    columns: dict[Input, Column]
    rows: Rows
    table: Table


@dataclass(frozen=True)
class Reading:
    """What a model reads: its formula, and its weights and other numbers as names or constants."""

    formula: Formula
    numbers: Mapping[str, Any]
    #: Whether each value of the response is a level.
    categorical: bool

    def __call__(self, frame: pd.DataFrame) -> Read:
        table = Table(frame)
        columns = spec.read_inputs(self.formula, table, binary=True)
        extras = Extras(table.rows, table, self.numbers)
        missing = [*(column.missing for column in columns.values()), *extras.missing.values()]
        return Read(columns, table.rows.without(reduce(np.logical_or, missing)), table)


class _Drawn(NamedTuple):
    examples: pd.DataFrame
    random: pd.DataFrame
    weights: pd.Series


def draw_sample(partitions: Partitions, reading: Reading) -> Sample:
    """Make the first pass."""
    draw = partial(_draw, reading, SAMPLE_ROWS / len(partitions))
    if (found := partitions.reduce(draw, partial(_joined, reading))) is None:
        raise DataError("The data have no rows, or each row has a missing value.")
    return Sample(stacked(found.examples, found.random), found.weights)


def stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The distinct rows of both, with the categories of both, as `compute` would join them."""
    from dask.dataframe.dispatch import concat

    for name, dtype in first.dtypes.items():
        if getattr(dtype, "ordered", False) and dtype != second[name].dtype:
            raise DataError(
                f"The partitions give the ordered column {name!r} different levels, so their order"
                " is unknown. Convert it with .astype(pd.CategoricalDtype(levels, ordered=True))."
            )
    rows = concat([first, second], uniform=True)
    return rows[~rows.index.duplicated()].sort_index()


def _draw(reading: Reading, quota: float, frame: pd.DataFrame) -> _Drawn | None:
    """Each classification draws the same number of rows, equally many from each of its classes."""
    read = reading(frame)
    if not len(read.rows):
        return None
    classifications, examples = _examples(reading, read)
    chances = np.zeros(len(read.rows))
    for classes in classifications:
        counts = np.bincount(classes)
        each = quota / len(classifications) / np.count_nonzero(counts)
        chances += (each / np.maximum(counts, 1))[classes]
    drawn = np.random.default_rng(frame.index[0]).random(len(chances)) < chances
    labels = read.rows.index
    weights = pd.Series(1 / np.minimum(chances[drawn], 1), labels[drawn])
    return _Drawn(frame.loc[labels[examples]], frame.loc[weights.index], weights)


def _joined(reading: Reading, first: _Drawn, second: _Drawn) -> _Drawn:
    both = stacked(first.examples, second.examples)
    read = reading(both)
    examples = both.loc[read.rows.index[_examples(reading, read)[1]]]
    weights = pd.concat([first.weights, second.weights])
    return _Drawn(examples, stacked(first.random, second.random), weights)


def _examples(reading: Reading, read: Read) -> tuple[list[Indices], Indices]:
    """Classifications of the complete rows, and the positions of the examples among those rows."""
    formula, values = reading.formula, dict(_values(reading, read))
    factors: dict[str, Indices] = {}
    examples: list[Any] = []
    for name, value in values.items():
        if isinstance(value, pd.Categorical):
            factors[name] = _few_levels(name, value.codes)
            continue
        examples += [value.argmin(), value.argmax()]
        if name == formula.response.name and reading.categorical:
            factors[name] = _few_levels(name, value)
        elif name == formula.response.name or name in reading.numbers:
            # Whether all weights or responses are whole numbers decides what they mean.
            examples.append((fractional(1.0 * value) | ((value > 0) & (value < 0.5))).argmax())
            factors[name] = (value > 0).astype(np.intp)
        elif len(np.unique(value[:FIRST_ROWS])) < FEW_VALUES:
            factors[name] = np.minimum(pd.factorize(value)[0], FEW_VALUES - 1)
    # Every class is split by the response, and by whether a row has any weight.
    common = [name for name in factors if name == formula.response.name or name in reading.numbers]
    crossed = [tuple(name for name in term if name in factors) for term in formula.terms]
    crossed += [(name,) for name in factors if name not in common]
    classifications = []
    for names in dict.fromkeys([(), *crossed]):
        classes = np.zeros(len(read.rows), np.intp)
        for name in (*names, *common):
            classes = classes * (factors[name].max() + 1) + factors[name]
            classes = pd.factorize(classes)[0] if classes.max() > len(classes) else classes
        last = np.full(classes.max() + 1, -1)
        last[classes] = np.arange(len(classes))
        examples += last[last >= 0].tolist()
        classifications.append(classes)
    return classifications, np.unique(examples)


def _values(reading: Reading, read: Read) -> Iterator[tuple[str, Any]]:
    """The complete rows of each column, and of each variable that needs no transform's state."""
    formula, (columns, rows, table) = reading.formula, read
    for variable in (*formula.left, *formula.right):
        inputs = spec.inputs_of(variable, columns, rows)
        if variable.code is not None:
            pairs = zip(variable.inputs, inputs, strict=True)
            yield from ((f"{key.column} in {variable.name}", values) for key, values in pairs)
        if STATE_KEYWORD not in (variable.code or ""):
            value = evaluate(variable, inputs, {}, rows)
            is_labels = isinstance(value, Categorical)
            yield variable.name, value.labels if is_labels else value.columns[0]  # type: ignore[union-attr]
    for role, name in reading.numbers.items():
        if isinstance(name, str):
            yield role, rows.take(read_numbers(table[name], role, table.rows))


def has_weight(numbers: Mapping[str, Any], table: Table, rows: Rows) -> Mask:
    """Which of the kept rows count. As in R, one with a weight of 0 or with no trials does not."""
    found = np.ones(len(rows), bool)
    for role in ("weights", "freq_weights", "trials"):
        if isinstance(name := numbers.get(role), str):
            found &= rows.take(read_numbers(table[name], role, table.rows)) != 0
    return found


def _few_levels(name: str, values: Any) -> Indices:
    """Number the distinct values. With a level for each row, the examples would be all the rows."""
    codes, levels = pd.factorize(values)
    if len(levels) > MAX_PARAMETERS:
        raise DataError(
            f"{name} has over {MAX_PARAMETERS:,} levels, which is the limit on parameters. Leave"
            " out a column of IDs, or merge levels."
        )
    return codes
