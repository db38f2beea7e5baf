"""Warnings about columns that can be fitted as they stand, but probably should not be."""

import re
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd

from pyome.data.cells import has_leading_zero
from pyome.data.columns import Column, listing
from pyome.data.formula.expressions import Variable, quote
from pyome.data.table import Table, mentions
from pyome.errors import DataWarning, warn

# What pandas, readr and pyarrow call a first column that was saved without a name.
_NAMELESS = re.compile(r"Unnamed: 0(\.\d+)*|\.\.\.1|__index_level_\d+__|")
# Names that programs give to row numbers, but that a real predictor could have too.
_COUNTER = re.compile(r"X|X\.1|(?i:index|level_0|row[._ ]?(names?|id)?|id|obs)")
_GENOTYPE = re.compile(r"(\w)\1")  # AA, Aa and aa differ on purpose
_ANSWERS = {"yes", "no", "y", "n", "true", "false"}  # a response reads these in any case
_FEWEST_COUNTED = 5


def leftover_indexes(table: Table, formula: str, taken: list[str]) -> list[str]:
    """Return the columns that "." leaves out, since they only number the rows of a saved table."""
    leftover = []
    for name in table.names:
        if (name and mentions(formula, name)) or name in taken:
            continue
        if _NAMELESS.fullmatch(name):
            leftover.append(name)
            warn(
                f"The . in the formula leaves out the column {name!r}, which looks like the index"
                " of a saved table. Drop the column, or rename it if it is a predictor.",
                DataWarning,
            )
        elif _COUNTER.fullmatch(name) and _counts_rows(table[name]):
            warn_of_dotted(name, "only numbers the rows")
    return leftover


def warn_of_dotted(name: str, reason: str) -> None:
    """Warn that "." made a predictor of a column. `reason` completes the words "which ..."."""
    warn(
        f"The . in the formula takes in the column {name!r}, which {reason}."
        f" Write . - {quote(name)} to leave it out, or . + {quote(name)} to keep it.",
        DataWarning,
    )


def warn_of_misreading(
    variable: Variable, given: pd.Series, column: Column, *, is_response: bool
) -> None:
    """Warn of levels that may be one level spelt in two ways, and of codes read as numbers.

    `given` is one of the variable's columns in the table, and `column` is how it was read.
    """
    if column.is_labels:
        declared = getattr(given.dtype, "ordered", False)
        if not declared and ".str." not in (variable.code or ""):
            _warn_of_look_alikes(str(given.name), column.values, is_response)
    elif variable.code is None and not is_response and given.dtype.kind in "OU":
        code = next(filter(has_leading_zero, given.unique()), None)
        if code is not None:
            name = quote(str(given.name))
            warn(
                f"Column {given.name!r} is fitted as a number, but {code!r} has a leading zero, as"
                f" codes do. Write C({name}) in the formula for a factor, or I({name}) for a"
                " number.",
                DataWarning,
            )


def _counts_rows(values: pd.Series) -> bool:
    """Return True for the numbers 0, 1, 2, ... or 1, 2, 3, ... in order."""
    if values.dtype.kind not in "iuf" or len(values) < _FEWEST_COUNTED or values.hasnans:
        return False
    return values.iloc[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _warn_of_look_alikes(name: str, labels: pd.Categorical, is_response: bool) -> None:
    spellings = defaultdict(list)
    for level in labels.categories.tolist():
        text = unicodedata.normalize("NFKC", str(level)).casefold().removesuffix(".")
        spellings[" ".join(text.split())].append(level)
    for word, alike in spellings.items():
        if len(alike) < 2 or _GENOTYPE.fullmatch(word) or (is_response and word in _ANSWERS):
            continue
        if len(used := [str(level) for level in alike if level in labels]) > 1:
            warn(
                f"In column {name!r}, {listing(used)} are different levels, though they differ"
                " only in letter case, spacing or a full stop. If they mean the same, spell them"
                " one way.",
                DataWarning,
            )
            return
