"""The groups of a random-effects term such as (1 + x | g), in the fitted data and in new data.

Each row has the label of its group, and a row z of the columns whose effects vary by group.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Indices, Mask
from pyome.data.cells import locate
from pyome.data.columns import Rows, read_labels, used_levels
from pyome.data.formula import encode, spec
from pyome.data.formula.parse import Formula
from pyome.data.table import Table


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of a design's rows, and their columns Z."""

    column: str
    #: Each row's position among the `levels`, which are labels as the data hold them.
    codes: Indices
    levels: pd.Index
    #: The names of Z's columns, such as "Intercept" and "x".
    names: tuple[str, ...]
    Z: Floats
    encoder: spec.FormulaEncoder

    def new_columns(self, data: Any) -> Floats:
        """Return Z for new data, with nan in a row that lacks a value."""
        new = self.encoder.read(data)
        Z = np.full((len(new.rows), len(self.names)), np.nan)
        if not new.missing.all():
            Z[~new.missing] = new.matrix(new.rows.without(new.missing)).dense()
        return Z

    def new_codes(self, table: Table, known: pd.Index) -> Indices:
        """Return each new row's position among the `known` groups, or -1 if it is in none."""
        if self.column not in table:
            return np.full(len(table.rows), -1)
        labels = read_labels(table[self.column], f"column {self.column!r}", table.rows).values
        # A missing label has the code -1, and so takes the last entry.
        return np.append(locate(labels.categories.tolist(), known.tolist()), -1)[labels.codes]


class GroupColumns:
    """The columns of a formula's random-effects term, if it has one, read for every row.

    As in `Extras`, a value that is `missing` here drops its row.
    """

    def __init__(self, formula: Formula, table: Table, binary: bool) -> None:
        self._formula = formula
        self.missing: dict[str, Mask] = {}
        if (group := formula.group) is None or (effects := formula.random) is None:
            return
        self._cells = table[group]
        self._labels = read_labels(self._cells, f"column {group!r}", table.rows)
        self._columns = spec.read_inputs(effects, table, binary=binary)
        self.missing = {f"column {k.column!r}": each.missing for k, each in self._columns.items()}
        self.missing[f"column {group!r}"] = self._labels.missing

    def grouping(self, rows: Rows) -> Grouping | None:
        """Return the grouping of the kept rows."""
        if (group := self._formula.group) is None or (effects := self._formula.random) is None:
            return None
        encoder, values, _ = spec.learn(effects, self._columns, rows, {})
        encode.check_terms(effects.terms, values, len(rows), grouped=False)
        Z, names, _ = encode.encode(effects.terms, values, rows)
        codes = used_levels(rows.take(self._labels.values)).codes.astype(np.intp)
        examples = np.empty(codes.max() + 1, np.intp)
        examples[codes] = np.arange(len(codes))
        levels = pd.Index(np.asarray(rows.take(self._cells.array)[examples]), name=group)
        return Grouping(group, codes, levels, names, Z.dense(), encoder)
