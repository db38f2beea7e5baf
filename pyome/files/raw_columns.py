"""A column as the file holds it, before its cells are read as numbers or labels."""

from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Mask
from pyome.files import cell_text
from pyome.files.cell_text import (
    ALWAYS_MISSING,
    GAP,
    OFTEN_MISSING,
    PLAIN,
    WORD,
)
from pyome.files.table_options import TableOptions

_FEW_LEVELS = 10


class Column:
    """A column's distinct cells and their kinds. A cell is text, or a number that the file typed.

    `marks` and `gaps` are the decimal marks and the spellings of a missing value that it proves.
    """

    def __init__(self, values: Any, options: TableOptions) -> None:
        codes, distinct = pd.factorize(pd.Series(values, dtype=getattr(values, "dtype", object)))
        self.cells = [
            cell_text.clean(c) if isinstance(c, str) else c for c in distinct.tolist()
        ] + [""]
        self.codes = np.where(codes < 0, len(distinct), codes)
        self.kinds = np.array([_kind(cell, options) for cell in self.cells])
        self.gaps: set[str] = set()
        if np.isin(self.kinds, (WORD, GAP)).all():
            self.marks: set[str] = set()
            return
        if self._spellings_of_gaps() == self.words():
            self.gaps = self.words()
            self.set_missing(self.gaps)
        self.marks = set() if self.words() else {m for m in ".," if m in self.kinds}

    def words(self) -> set[str]:
        return {self.cells[k] for k in np.flatnonzero(self.kinds == WORD)}

    def is_mostly_numbers(self) -> bool:
        rows = np.bincount(self.codes, minlength=len(self.cells))
        return bool(2 * rows[self.kinds == WORD].sum() <= rows[self.kinds != GAP].sum())

    def set_missing(self, words: set[str]) -> None:
        for k in np.flatnonzero(self.kinds == WORD):
            if self.cells[k] in words:
                self.kinds[k] = GAP

    def first(self, among: Mask, index: pd.Index) -> str:
        """The first of some distinct cells, and its place."""
        row = int(np.argmax(among[self.codes]))
        return f"{self.cells[self.codes[row]]!r} in {index.name} {index[row]}"

    def _spellings_of_gaps(self) -> set[str]:
        # Beside 1, 2 and 3, "None" is as likely to be an answer as a gap.
        like_answers = len(self.cells) <= _FEW_LEVELS and not np.isin((".", ","), self.kinds).any()
        others = ("missing",) if like_answers else ("missing", "none")
        return {w for w in self.words() if w.lower() in OFTEN_MISSING or w.lower() in others}


class Typed:
    """A column that needs no interpretation, and what its text proved."""

    def __init__(self, values: pd.Series, sample: Column | None = None) -> None:
        self.values = values.array
        self.marks = sample.marks if sample else set()
        self.gaps = sample.gaps if sample else set()


def _kind(cell: Any, options: TableOptions) -> str:
    if not isinstance(cell, str):
        return PLAIN
    return GAP if cell in ALWAYS_MISSING or cell in options.missing else cell_text.kind_of(cell)
