"""Turn columns of cells into numbers or labels, with the rest of the table as evidence."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyome.data.cells import exact_number, has_leading_zero
from pyome.errors import DataError
from pyome.files import cell_text
from pyome.files.cell_text import (
    EITHER,
    GAP,
    OFTEN_MISSING,
    PLAIN,
    TRUTH_WORDS,
    WORD,
)
from pyome.files.raw_columns import Column, Typed
from pyome.files.table_options import TableOptions

LARGEST_EXACT = 2**53

_CODE = re.compile(r"[A-Z]{2,5}")
_INT64_DIGITS = 19


class ColumnReader:
    """`point_is_usual` says that the format itself makes 1.234 a decimal."""

    def __init__(
        self,
        columns: Sequence[Column | Typed],
        index: pd.Index,
        options: TableOptions,
        point_is_usual: bool,
    ) -> None:
        self.index, self.options, self.point_is_usual = index, options, point_is_usual
        self.marks = set().union(*(column.marks for column in columns))
        self.gaps = set().union(*(column.gaps for column in columns))

    def values(self, name: str, column: Column | Typed) -> Any:
        names_groups = name in self.options.labels or self.options.is_grouping(name)
        if isinstance(column, Column) and not names_groups:
            column = self._with_negatives(name, column)
        if isinstance(column, Typed):
            values = without_missing_codes(pd.Series(column.values, copy=False), self.options).array
        elif not column.words():
            values = self._numbers_or_codes(name, column)
        elif name in self.options.numbers:
            word = column.first(column.kinds == WORD, self.index)
            raise DataError(f"Column {name!r} has {word}, so --numbers cannot apply to it.")
        else:
            values = self._labels(name, column)
        return as_factor(values) if name in self.options.labels else values

    def _with_negatives(self, name: str, column: Column) -> Column:
        """Among numbers, (3) and 3- are negative, as in a spreadsheet."""
        words = {word for word in column.words() if word.lower() not in OFTEN_MISSING}
        only_words = np.isin(column.kinds, (WORD, GAP)).all()
        if only_words or not words or any(cell_text.with_minus_first(w) == w for w in words):
            return column
        if self.options.needs(name) and name not in self.options.numbers:
            found = column.first(np.array([cell in words for cell in column.cells]), self.index)
            self.options.warn(
                f"Column {name!r} has {found}, which is read as a negative number. Give --labels"
                f" {name!r} if it is a label, or --numbers {name!r} if this is right."
            )
        cells = [cell_text.with_minus_first(c) if c in words else c for c in column.cells]
        return Column(np.array(cells, dtype=object)[column.codes], self.options)

    def _numbers_or_codes(self, name: str, column: Column) -> Any:
        options = self.options
        if name in options.labels and column.marks != {","}:
            return self._labels(name, column)
        spellings = self._spellings(name, column)
        numbers = [_number(cell) if isinstance(cell, str) else cell for cell in spellings]
        # The last cell stands for gaps, and would make whole numbers floats if there is none.
        used = int(column.codes.max()) + 1
        distinct = without_missing_codes(pd.Series(numbers[:used]), options)
        if name in options.numbers:
            return distinct.array.take(column.codes)
        whole = np.isin(column.kinds, (PLAIN, GAP)).all()
        if distinct.dtype.kind not in "iu" and whole and any(map(_is_long_code, column.cells)):
            return self._labels(name, column)
        present = {k: spellings[k] for k in np.flatnonzero(distinct.notna()).tolist()}
        as_labels = name in options.labels
        as_text = as_labels or any(map(has_leading_zero, present.values()))
        if not as_labels and (options.is_grouping(name) or options.might_be_grouping(name)):
            as_labels = self._keeps_codes_apart(name, present, numbers, as_text)
        if as_text or as_labels:
            distinct = pd.Series({k: str(text) for k, text in present.items()}).reindex(range(used))
        return (as_factor(distinct.array) if as_labels else distinct.array).take(column.codes)

    def _spellings(self, name: str, column: Column) -> list[Any]:
        """The distinct cells as Python would write them, with their own digits, or nan."""
        texts = [k for k in np.flatnonzero(column.kinds != GAP) if isinstance(column.cells[k], str)]
        units = {cell_text.split_unit(column.cells[k])[1]: column.cells[k] for k in texts}
        if len(units.keys() - {""}) > 1 or ("%" in units and "" in units):
            mixed = " and ".join(map(repr, units.values()))
            raise DataError(f"Column {name!r} mixes units: {mixed}. Write them all one way.")
        mark = self._decimal_mark(name, column)
        spellings = np.where(column.kinds == GAP, np.nan, np.array(column.cells, dtype=object))
        spellings[texts] = [cell_text.in_python_form(column.cells[k], mark) for k in texts]
        return spellings.tolist()

    def _keeps_codes_apart(
        self, name: str, spellings: dict[int, Any], numbers: list[Any], stays_text: bool
    ) -> bool:
        """Warn if two cells are one number, and say whether they must be kept as two levels."""
        first: dict[Any, str] = {}
        for k, spelling in spellings.items():
            other = first.setdefault(numbers[k], str(spelling))
            if other == str(spelling):
                continue
            found = f"Column {name!r} has both {other!r} and {str(spelling)!r}"
            if self.options.is_grouping(name):
                self.options.warn(
                    f"{found}, which are kept as different codes. Give --numbers {name!r} if they"
                    f" are the same, or --labels {name!r} if this is right."
                )
                return True
            if not stays_text:
                self.options.warn(
                    f"{found}, which are read as one number. Give --labels {name!r} if they are"
                    f" different codes, or --numbers {name!r} if this is right."
                )
            break
        return False

    def _decimal_mark(self, name: str, column: Column) -> str:
        def first(kind: str) -> str:
            return column.first(column.kinds == kind, self.index)

        own = {mark for mark in ".," if mark in column.kinds}
        if len(own) == 2:
            raise DataError(
                f"Column {name!r} mixes decimal marks: {first('.')} and {first(',')}."
                " Write them all one way."
            )
        if given := self.options.decimal:
            if own - {given}:
                raise DataError(
                    f"Column {name!r} has {first(own.pop())}, which --decimal '{given}' rules out."
                )
            return given
        if own or EITHER not in column.kinds:
            return own.pop() if own else "."
        doubtful = [column.cells[k] for k in np.flatnonzero(column.kinds == EITHER)]
        ordinary = self.point_is_usual and not any("," in cell for cell in doubtful)
        if ordinary and self.marks != {","}:
            return "."
        if len(self.marks) == 1 and not ordinary:
            return next(iter(self.marks))
        readings = [_number(cell_text.in_python_form(doubtful[0], mark)) for mark in ".,"]
        raise DataError(
            f"Column {name!r} has {first(EITHER)}, and the file does not show what that means."
            f" Give --decimal '.' to read it as {readings[0]}, or --decimal ',' for {readings[1]}."
        )

    def _labels(self, name: str, column: Column) -> Any:
        if "" not in self.options.missing:
            column.set_missing(self._gaps_among_words(name, column))
        labels = np.array([str(cell) for cell in column.cells], dtype=object)
        if {word.lower() for word in column.words()} <= TRUTH_WORDS:
            labels[:] = [label.lower() for label in labels]
        if "," in column.kinds and "." not in column.kinds and column.is_mostly_numbers():
            # A later message about this column then shows the stray word, not a decimal comma.
            for k in np.flatnonzero(~np.isin(column.kinds, (WORD, GAP))):
                if isinstance(column.cells[k], str):
                    labels[k] = cell_text.in_python_form(labels[k], ",")
        labels[(column.kinds == GAP) | np.isin(labels, self.options.missing)] = np.nan
        return pd.Series(labels).array.take(column.codes)

    def _gaps_among_words(self, name: str, column: Column) -> set[str]:
        words = column.words()
        # Na is sodium and Nan a name; beside a plus, a minus is a test result.
        doubtful = {w for w in words if w.lower() in OFTEN_MISSING and w not in ("Na", "Nan")}
        doubtful -= {"-", "--", "---", "–", "−"} if "+" in words else set()
        levels = words - doubtful
        if {level.lower() for level in levels} <= TRUTH_WORDS or column.is_mostly_numbers():
            return doubtful
        for word in sorted(doubtful):
            among_codes = word == "NA" and levels and all(map(_CODE.fullmatch, levels))
            usual = word == "NA" or (word in self.gaps and word[0] not in "-–—−")
            if among_codes or not usual:
                place = column.first(np.array([cell == word for cell in column.cells]), self.index)
                raise DataError(
                    f"Column {name!r} has {place}, which could be a category or a missing value."
                    f" Give --missing={word!r} to leave such rows out, or --missing '' to keep it."
                )
        return doubtful


def without_missing_codes(values: pd.Series, options: TableOptions) -> pd.Series:
    """With --missing -999, the cell -999.0 is missing too."""
    codes: list[Any] = list(options.missing) if values.dtype.kind == "O" else []
    for word in options.missing:
        if (kind := cell_text.kind_of(word)) in (PLAIN, ".", ",", EITHER):
            codes.append(float(cell_text.in_python_form(word, "," if kind == "," else ".")))
    return values.mask(values.isin(codes)) if codes else values


def as_factor(values: Any) -> pd.Categorical:
    """A Categorical, whose levels are in the order of their values if they are all numbers."""
    if isinstance(values, pd.Categorical):
        return values
    factor = pd.Categorical(values)
    by_value = {level: exact_number(level) for level in factor.categories.tolist()}
    if None in by_value.values():
        return factor
    return factor.reorder_categories(sorted(by_value, key=lambda level: by_value[level] or 0))


def _is_long_code(cell: Any) -> bool:
    """As floats, two such identifiers could become one."""
    return (
        isinstance(cell, str) and cell.lstrip("+-").isdigit() and abs(float(cell)) > LARGEST_EXACT
    )


def _number(text: str) -> int | float:
    return int(text) if len(text) <= _INT64_DIGITS and text.lstrip("+-").isdigit() else float(text)
