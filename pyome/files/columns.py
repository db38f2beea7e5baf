"""Decide whether each column holds numbers or labels, and convert its cells.

`data/cells.py` classifies and converts a single cell. This file applies that in two stages.

1. `Column` classifies each distinct cell of a column. It notes which decimal mark and which
   spellings of a missing value the column clearly uses.
2. `ColumnReader` converts a column. Where the column alone is ambiguous, as "1.234" and "NA" can
   be, the other columns decide. If they cannot, a DataError names the option that does.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Mask
from pyome.data.cells import (
    EITHER,
    MISSING,
    PLAIN,
    WORD,
    clean,
    exact_number,
    has_leading_zero,
    kind_of,
    read_number,
    split_unit,
)
from pyome.errors import DataError
from pyome.files.table_options import TableOptions

#: Above this, a float cannot hold every integer.
LARGEST_EXACT = 2**53
#: Spellings of a missing value that are never the name of a category.
ALWAYS_MISSING = frozenset({"", "NaN", "nan", "<NA>", "#N/A", "#NV", "#NULL!", "\\N"})
#: Spellings, in lower case, that mean "missing" among numbers but could be a category among words.
OFTEN_MISSING = frozenset(
    {"na", "n/a", "n.a.", "n.a", "#n/a", "nan", "null", ".", "..", "...", "?"}
    | {"-", "--", "---", "–", "—", "−"}
)
TRUTH_WORDS = frozenset({"yes", "no", "true", "false"})

# A column with at most this many distinct whole numbers may hold the answers to a question.
_FEW_LEVELS = 10
_ACCOUNTING_NEGATIVE = re.compile(r"\(([^-+]+)\)|([^-+]+)-")
_ABBREVIATION = re.compile(r"[A-Z]{2,5}")


# A column as the file holds it


class Column:
    """A column before conversion. Each cell is text, or a number that the file stored as one.

    Attributes
    ----------
    cells, kinds
        The distinct cells and the kind of each. The last is "", and stands for an absent value.
    codes
        For each row, the position of its cell in `cells`.
    decimal_marks, missing_words
        The decimal marks and the spellings of a missing value that this column clearly uses.
        Both are empty unless it is a column of numbers.
    """

    def __init__(self, values: Any, options: TableOptions) -> None:
        codes, distinct = pd.factorize(pd.Series(values, dtype=getattr(values, "dtype", object)))
        self._unconverted = codes, distinct
        self.cells = [clean(c) if isinstance(c, str) else c for c in distinct.tolist()] + [""]
        self.codes = np.where(codes < 0, len(distinct), codes)
        absent = ALWAYS_MISSING.union(options.missing)
        self.kinds = np.array([_kind_of_cell(cell, absent) for cell in self.cells])
        self.missing_words: set[str] = set()
        if self.holds_numbers().any() and self._all_words_mean_missing():
            self.missing_words = self.words()
            self.set_missing(self.missing_words)
        self.decimal_marks = set() if self.words() else {m for m in ".," if m in self.kinds}

    def as_written(self) -> np.ndarray:
        """Return the text of each row's cell as the file has it."""
        codes, distinct = self._unconverted
        # A workbook stores 3 as 3.0, but shows it as 3.
        cells = [c if isinstance(c, str) else str(c).removesuffix(".0") for c in distinct.tolist()]
        return np.array([*cells, None], dtype=object)[codes]

    def words(self) -> set[str]:
        """Return the distinct cells that are neither numbers nor missing."""
        return {self.cells[k] for k in np.flatnonzero(self.kinds == WORD)}

    def holds_numbers(self) -> Mask:
        """Mark the distinct cells that are numbers."""
        return ~np.isin(self.kinds, (WORD, MISSING))

    def is_whole(self) -> bool:
        """Return True if every cell is missing or a number that has no decimal mark."""
        return bool(np.isin(self.kinds, (PLAIN, MISSING)).all())

    def is_mostly_numbers(self) -> bool:
        """Return True if at least as many rows hold numbers as hold words."""
        counts = np.bincount(self.codes, minlength=len(self.cells))
        return bool(counts[self.kinds == WORD].sum() <= counts[self.holds_numbers()].sum())

    def set_missing(self, words: set[str]) -> None:
        """Treat these words as missing values."""
        if words:
            self.kinds[[cell in words for cell in self.cells]] = MISSING

    def _all_words_mean_missing(self) -> bool:
        # Beside 1, 2 and 3, "None" is as likely to be an answer as a missing value.
        like_answers = len(self.cells) <= _FEW_LEVELS and not np.isin((".", ","), self.kinds).any()
        spellings = OFTEN_MISSING | ({"missing"} if like_answers else {"missing", "none"})
        return all(word.lower() in spellings for word in self.words())


class Typed:
    """A column whose values need no conversion. `sample` is its first rows as text, if any."""

    def __init__(self, values: pd.Series, sample: Column | None = None) -> None:
        self.values = values.array
        self.decimal_marks = sample.decimal_marks if sample else set()
        self.missing_words = sample.missing_words if sample else set()

    def as_written(self) -> Any:
        """Return the values. Integers that became floats to hold a NaN are integers again."""
        values = pd.Series(self.values)
        present = values.dropna()
        if values.dtype.kind != "f" or not (present.abs() <= LARGEST_EXACT).all():
            return self.values
        return values.astype("Int64").array if (present % 1 == 0).all() else self.values


def _kind_of_cell(cell: Any, absent: frozenset[str]) -> str:
    if not isinstance(cell, str):
        return PLAIN
    return MISSING if cell in absent else kind_of(cell)


# Conversion to numbers or labels


class ColumnReader:
    """Converts the columns of one table, using all of them to settle what one leaves ambiguous.

    `point_is_usual` is True for formats in which 1.234 is normally a decimal number, such as
    comma-separated text.
    """

    def __init__(
        self,
        columns: Sequence[Column | Typed],
        index: pd.Index,
        options: TableOptions,
        point_is_usual: bool,
    ) -> None:
        self.index, self.options, self.point_is_usual = index, options, point_is_usual
        self.decimal_marks = set().union(*(column.decimal_marks for column in columns))
        self.missing_words = set().union(*(column.missing_words for column in columns))

    def values(self, name: str, column: Column | Typed) -> Any:
        """Return the column as an array of numbers or text, or as a Categorical."""
        is_factor = name in self.options.labels or self.options.is_grouping(name)
        if isinstance(column, Column) and not is_factor:
            column = self._with_negatives(name, column)
        if isinstance(column, Typed):
            values = without_missing_codes(pd.Series(column.values, copy=False), self.options).array
        elif not column.words():
            values = self._numbers_or_codes(name, column)
        elif name in self.options.numbers:
            word = self._first(column, column.kinds == WORD)
            raise DataError(f"Column {name!r} has {word}, so --numbers cannot apply to it.")
        else:
            values = self._labels(name, column)
        return _as_factor(values) if name in self.options.labels else values

    def _first(self, column: Column, among: Any) -> str:
        """Describe the first row whose distinct cell is marked, as in "'abc' in line 7"."""
        row = int(np.argmax(np.asarray(among)[column.codes]))
        return f"{column.cells[column.codes[row]]!r} in {self.index.name} {self.index[row]}"

    def _with_negatives(self, name: str, column: Column) -> Column:
        """Read (3) and 3- as negative numbers, if the rest of the column is numbers."""
        words = {word for word in column.words() if word.lower() not in OFTEN_MISSING}
        has_both = words and column.holds_numbers().any()
        if not has_both or any(_with_minus_first(word) == word for word in words):
            return column
        if self.options.needs(name) and name not in self.options.numbers:
            found = self._first(column, [cell in words for cell in column.cells])
            self.options.warn(
                f"Column {name!r} has {found}, which is read as a negative number. Give --labels"
                f" {name!r} if it is a label, or --numbers {name!r} if this is right."
            )
        cells = [_with_minus_first(cell) if cell in words else cell for cell in column.cells]
        return Column(np.array(cells, dtype=object)[column.codes], self.options)

    def _numbers_or_codes(self, name: str, column: Column) -> Any:
        """Convert a column without words. Codes, such as postcodes, keep their spelling."""
        options = self.options
        as_labels = name in options.labels
        if as_labels and column.decimal_marks != {","}:
            return self._labels(name, column)
        numbers, spellings = self._read_numbers(name, column)
        # Unless a row is missing, the last cell is dropped: its NaN would make integers floats.
        used = int(column.codes.max()) + 1
        distinct = without_missing_codes(pd.Series(numbers[:used]), options)
        if name in options.numbers:
            return distinct.array.take(column.codes)
        # As floats, two long identifiers could become equal.
        if distinct.dtype.kind == "f" and column.is_whole() and any(map(_is_long, column.cells)):
            return self._labels(name, column)
        present = {k: spellings[k] for k in np.flatnonzero(distinct.notna()).tolist()}
        as_text = as_labels or any(map(has_leading_zero, present.values()))
        if not as_labels and (options.is_grouping(name) or options.might_be_grouping(name)):
            as_labels = self._keeps_codes_apart(name, present, numbers, as_text)
        if as_text or as_labels:
            distinct = pd.Series({k: str(text) for k, text in present.items()}).reindex(range(used))
        return (_as_factor(distinct.array) if as_labels else distinct.array).take(column.codes)

    def _read_numbers(self, name: str, column: Column) -> tuple[list[Any], list[Any]]:
        """Return the value and the spelling of each distinct cell. Both are NaN if missing."""
        cells = column.cells
        texts = [k for k in np.flatnonzero(column.kinds != MISSING) if isinstance(cells[k], str)]
        units = {split_unit(cells[k])[1]: cells[k] for k in texts}
        if len(units.keys() - {""}) > 1 or ("%" in units and "" in units):
            mixed = " and ".join(map(repr, units.values()))
            raise DataError(f"Column {name!r} mixes units: {mixed}. Write them all one way.")
        mark = self._decimal_mark(name, column)
        numbers = np.where(column.kinds == MISSING, np.nan, np.array(cells, dtype=object)).tolist()
        spellings = numbers.copy()
        for k in texts:
            numbers[k], spellings[k] = read_number(cells[k], mark)
        return numbers, spellings

    def _keeps_codes_apart(
        self, name: str, spellings: dict[int, Any], numbers: list[Any], stays_text: bool
    ) -> bool:
        """Warn if two spellings have one value. Return True if they must remain two levels."""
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
            elif not stays_text:
                self.options.warn(
                    f"{found}, which are read as one number. Give --labels {name!r} if they are"
                    f" different codes, or --numbers {name!r} if this is right."
                )
            return self.options.is_grouping(name)
        return False

    def _decimal_mark(self, name: str, column: Column) -> str:
        """Take the decimal mark from --decimal, else this column, else the other columns."""

        def first(kind: str) -> str:
            return self._first(column, column.kinds == kind)

        own, given = column.decimal_marks, self.options.decimal
        if len(own) == 2:
            raise DataError(
                f"Column {name!r} mixes decimal marks: {first('.')} and {first(',')}."
                " Write them all one way."
            )
        if given and own - {given}:
            found = first(min(own))
            raise DataError(f"Column {name!r} has {found}, which --decimal '{given}' rules out.")
        if given or own or EITHER not in column.kinds:
            return given or min(own, default=".")
        ambiguous = [column.cells[k] for k in np.flatnonzero(column.kinds == EITHER)]
        ordinary = self.point_is_usual and not any("," in cell for cell in ambiguous)
        if ordinary and self.decimal_marks != {","}:
            return "."
        if len(self.decimal_marks) == 1 and not ordinary:
            return min(self.decimal_marks)
        readings = [read_number(ambiguous[0], mark)[0] for mark in ".,"]
        raise DataError(
            f"Column {name!r} has {first(EITHER)}, and the file does not show what that means."
            f" Give --decimal '.' to read it as {readings[0]}, or --decimal ',' for {readings[1]}."
        )

    def _labels(self, name: str, column: Column) -> Any:
        """Return the column as text, with NaN for its missing values."""
        if "" not in self.options.missing:
            column.set_missing(self._missing_among_words(name, column))
        labels = np.array([str(cell) for cell in column.cells], dtype=object)
        if {word.lower() for word in column.words()} <= TRUTH_WORDS:
            labels[:] = [label.lower() for label in labels]
        if "," in column.kinds and "." not in column.kinds and column.is_mostly_numbers():
            # A later error about this column then points to the stray word, not to a comma.
            for k in np.flatnonzero(column.holds_numbers()):
                if isinstance(column.cells[k], str):
                    labels[k] = read_number(labels[k], ",")[1]
        labels[(column.kinds == MISSING) | np.isin(labels, self.options.missing)] = np.nan
        return pd.Series(labels).array.take(column.codes)

    def _missing_among_words(self, name: str, column: Column) -> set[str]:
        """Return the words that mean "missing". One that could be a category is an error."""
        words = column.words()
        # Na is sodium and Nan is a name. Beside a plus sign, a minus sign is a test's result.
        ambiguous = {w for w in words if w.lower() in OFTEN_MISSING and w not in ("Na", "Nan")}
        ambiguous -= {"-", "--", "---", "–", "−"} if "+" in words else set()
        levels = words - ambiguous
        if {level.lower() for level in levels} <= TRUTH_WORDS or column.is_mostly_numbers():
            return ambiguous
        for word in sorted(ambiguous):
            # Beside EU and SA, NA may be North America.
            among_codes = word == "NA" and levels and all(map(_ABBREVIATION.fullmatch, levels))
            usual = word == "NA" or (word in self.missing_words and word[0] not in "-–—−")
            if among_codes or not usual:
                place = self._first(column, [cell == word for cell in column.cells])
                raise DataError(
                    f"Column {name!r} has {place}, which could be a category or a missing value."
                    f" Give --missing={word!r} to leave such rows out, or --missing '' to keep it."
                )
        return ambiguous


def without_missing_codes(values: pd.Series, options: TableOptions) -> pd.Series:
    """Replace the codes given to --missing by NaN. They match by value: -999 also finds -999.0."""
    codes: list[Any] = list(options.missing) if values.dtype.kind == "O" else []
    for word in options.missing:
        if (kind := kind_of(word)) != WORD:
            codes.append(read_number(word, "," if kind == "," else ".")[0])
    return values.mask(values.isin(codes)) if codes else values


def _as_factor(values: Any) -> pd.Categorical:
    """Make a Categorical. If its levels are all numbers, they are sorted by value."""
    if isinstance(values, pd.Categorical):
        return values
    factor = pd.Categorical(values)
    by_value = {level: exact_number(level) for level in factor.categories.tolist()}
    if None in by_value.values():
        return factor
    return factor.reorder_categories(sorted(by_value, key=lambda level: by_value[level] or 0))


def _is_long(cell: Any) -> bool:
    """Return True for the text of an integer that a float may not hold exactly."""
    is_integer = isinstance(cell, str) and cell.lstrip("+-").isdigit()
    return is_integer and abs(read_number(cell, ".")[0]) > LARGEST_EXACT


def _with_minus_first(text: str) -> str:
    """Rewrite the accounting forms (3) and 3- as -3. Any other text is returned unchanged."""
    parts = _ACCOUNTING_NEGATIVE.fullmatch(text)
    negative = f"-{parts[1] or parts[2]}" if parts else text
    return text if kind_of(negative) == WORD else negative
