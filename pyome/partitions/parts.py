"""Some rows of a partition as a `Regression` in memory, with the coding of the whole model.

Every sum over partitions is the sum of that regression's own sums, so there is one implementation.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.data.columns import Rows, recode
from pyome.data.design import Design
from pyome.data.extras import Extras, checked
from pyome.data.formula import spec
from pyome.data.formula.expressions import Categorical, Value, evaluate
from pyome.data.reference_grid import encoder_of
from pyome.data.response import numbers_as_labels
from pyome.data.table import Table
from pyome.families.base import Observations
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import blocks
from pyome.matrix.views import reparametrized
from pyome.partitions.passes import Combine, combined
from pyome.partitions.sample import has_weight

#: A part's matrix has about this many cells, so that a large partition needs little more memory.
PART_CELLS = 2**21
#: A design with more columns than this has factors, which are stored as codes.
MOST_STORED_COLUMNS = 64


class Coded(NamedTuple):
    """The design of those of some rows that count, and how many do not."""

    design: Design | None
    incomplete: int
    weightless: int

    def __sizeof__(self) -> int:
        if self.design is None:
            return 0
        return 8 * len(self.design.y) * min(len(self.design.names), MOST_STORED_COLUMNS)


@dataclass(frozen=True)
class Coding:
    """All that a worker needs to make a model's design from other rows. It holds none itself."""

    #: The sample's design, without its rows.
    design: Design
    #: The weights and other numbers, as columns' names or constants.
    numbers: Mapping[str, Any]
    #: For a response of labels, the y of each.
    y_of_label: dict[str, float] | None
    #: What turns the formula's design into the model's, such as dropping its aliased columns.
    changes: tuple[Callable[[Design], Design], ...] = ()

    @classmethod
    def of(cls, design: Design, numbers: Mapping[str, Any]) -> "Coding":
        """The coding of a design that was built from a sample."""
        assert design.table is not None
        formula, y_of_label = encoder_of(design).formula, None
        columns = spec.read_inputs(formula, design.table, binary=True)
        inputs = spec.inputs_of(formula.response, columns, design.rows)
        value = evaluate(formula.response, inputs, {}, design.rows)
        if isinstance(value, Categorical) or design.levels is not None:
            y_of_label = dict(zip(map(str, _labels(value)), design.y.tolist(), strict=True))
        rows = {name: None for name, part in vars(design).items() if isinstance(part, np.ndarray)}
        rows |= dict.fromkeys(("X", "rows", "table", "call"))
        bare = replace(design, **rows, factors={})  # type: ignore[arg-type]
        if design.aliasing is not None:
            bare = replace(bare, aliasing=replace(design.aliasing, left_out=None))
        return cls(bare, numbers, y_of_label)

    def coded(self, frame: pd.DataFrame) -> Coded:
        """The design of the rows that are complete and have any weight."""
        formula, table = encoder_of(self.design).formula, Table(frame)
        new, extras = self.design.encoder.read(table), Extras(table.rows, table, self.numbers)
        left = spec.read_inputs(replace(formula, variables={}, offsets=()), table, binary=True)
        missing = [new.missing, *extras.missing.values(), *(c.missing for c in left.values())]
        left_out = reduce(np.logical_or, missing)
        incomplete, rows = int(left_out.sum()), table.rows.without(left_out)
        if not len(rows):
            return Coded(None, incomplete, 0)
        values = [evaluate(v, spec.inputs_of(v, left, rows), {}, rows) for v in formula.left]
        y, counts = self._response(values[0], rows), has_weight(self.numbers, table, rows)
        if formula.failures is not None:
            trials = spec.trials_of(formula, values, rows)
            counts &= trials != 0
        if not counts.any():
            return Coded(None, incomplete, len(rows))
        left_out[~left_out] = ~counts
        rows = table.rows.without(left_out)
        fields = extras.fields(rows, new.offset(rows))
        if formula.failures is not None:
            fields["trials"] = checked("trials", "the total of cbind()", trials[counts], rows)
        X = new.matrix(rows)
        if self.design.aliasing is not None:
            X = X.columns(self.design.aliasing.kept)
        design = replace(self.design, y=y[counts], X=X, rows=rows, table=table, **fields)
        design = reduce(lambda changed, change: change(changed), self.changes, design)
        return Coded(design, incomplete, len(counts) - len(rows))

    def _response(self, value: Value, rows: Rows) -> Floats:
        if self.y_of_label is None:
            return spec.numbers_of(encoder_of(self.design).formula.response, value)
        known, what = pd.CategoricalDtype(list(self.y_of_label)), self.design.response
        codes = recode(_labels(value), known, what, rows).codes
        return np.array(list(self.y_of_label.values()))[codes]


def _labels(value: Value) -> pd.Categorical:
    return value.labels if isinstance(value, Categorical) else numbers_as_labels(value.columns[0])


class Parts:
    """Makes a regression of each part of a partition."""

    def __init__(self, coding: Coding, sample: Regression) -> None:
        self.coding, self.to_working = coding, sample.columns.basis.matrix
        self.has_repeats = sample.repeats is not None
        absent = dict.fromkeys(("design", "X", "data", "columns", "repeats", "identifiability"))
        self.regression = sample.altered(**absent, kept=slice(None))

    def designs(self, frame: pd.DataFrame) -> Iterator[Coded]:
        """The designs of a partition's parts."""
        width = min(len(self.coding.design.names), MOST_STORED_COLUMNS)
        for rows in blocks(len(frame), PART_CELLS // width):
            yield self.coding.coded(frame.iloc[rows])

    def regression_of(self, design: Design) -> Regression:
        """The regression of a part's design, in the working coordinates of the whole."""
        response = self.regression.response
        if design.levels is None:
            (y, weights), repeats = response.read(design), design.freq_weights
            if repeats is not None:
                weights = repeats if weights is None else weights * repeats
        else:
            # A part need not have every level, and all the weights decide whether they are counts.
            y, weights = design.y, design.weights
            repeats = weights if self.has_repeats else None
        X = design.X if self.to_working is None else reparametrized(design.X, self.to_working)
        return self.regression.altered(
            design=design,
            X=self.regression.layout.with_coefficients(X),
            data=Observations(y, weights, design.offset),
            repeats=repeats,
            nobs=len(y) if repeats is None else round(float(repeats.sum())),
        )

    def reduced(
        self, function: Callable[[Regression], Any], combine: Combine, coded: Iterable[Coded]
    ) -> Any:
        """The function of each part's regression, combined over a partition."""
        designs = (each.design for each in coded if each.design is not None)
        return combined((function(self.regression_of(design)) for design in designs), combine)


def rows_of(part: Regression, positions: Any) -> pd.DataFrame:
    """The data's own rows at these positions among a part's observations."""
    assert part.design.table is not None
    return part.design.table.frame.loc[part.design.index[positions]]
