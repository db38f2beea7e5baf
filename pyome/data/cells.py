"""What a single cell holds: a number, a label or nothing."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from pyome._arrays import Indices

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,9})?")
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)
_FORMATTED_NUMBER = re.compile(r"[-+−]?[$€£¥]?\s?[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%$€£]?")
_LEADING_ZERO = re.compile(r"0[0-9]+(\.[0-9]*)?")
# Such as 05.02.2024 and 2024.02.05. Grouped thousands have three digits between their points.
_DOTTED_DATE = re.compile(r"\d{1,4}\. ?\d{1,2}\. ?\d{1,4}\.?( \d\d?\.\d\d)?")


def tidy(cell: Any) -> Any:
    """Text without its padding and in one Unicode form, or None if blank. Others as they are."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip()) or None
    return cell


def to_number(cell: Any) -> float | None:
    """The number in a tidy cell, NaN for a blank, and None for anything else."""
    if cell is None:
        return np.nan
    if isinstance(cell, str):
        # float() alone would also read the label "1_2" as twelve.
        return float(cell) if _NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell) else None
    if not isinstance(cell, Real | Decimal | np.bool_) or isinstance(cell, np.timedelta64):
        return None
    try:
        return float(cell)
    except OverflowError:
        return np.inf


def looks_numeric(cell: Any) -> bool:
    """Whether a tidy cell is meant as a number, even one like "1,5" or "$20"."""
    if isinstance(cell, str):
        return bool(_FORMATTED_NUMBER.fullmatch(cell)) and not _DOTTED_DATE.fullmatch(cell)
    return cell is not None and to_number(cell) is not None


def has_leading_zero(cell: Any) -> bool:
    """Whether a cell is text like the postcode 02139, which a number would not keep."""
    return isinstance(cell, str) and _LEADING_ZERO.fullmatch(cell.strip()) is not None


def exact_number(label: Any) -> Decimal | None:
    """A label's value as a number. It is exact, so that long codes stay apart."""
    text = str(label).strip()
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def locate(labels: Sequence[Any], levels: Sequence[Any]) -> Indices:
    """Each label's position among the levels, or -1. The labels 2, 2.0 and "2" are the same.

    That does not hold among levels such as 250.1 and 250.10, which show that spelling matters.
    """
    spellings = (str, lambda label: tidy(str(label)), exact_number)
    found = np.full(len(labels), -1, dtype=np.intp)
    for spell in spellings:
        if (found >= 0).all():
            break
        positions = {spell(level): k for k, level in enumerate(levels)}
        positions.pop(None, None)
        if spell is exact_number and len(positions) < sum(spell(x) is not None for x in levels):
            break
        for k in np.flatnonzero(found < 0).tolist():
            found[k] = positions.get(spell(labels[k]), -1)
    return found
