"""Tell whether a single cell holds a number, a label or nothing.

Text is read as a number by one of two standards. In a table that is already in memory, only
Python's own syntax counts (`to_number`). In a file, a number may also have a decimal comma, grouped
thousands or a currency sign (`kind_of` and `read_number`), because the rest of the file can show
what they mean. The second standard also recognizes such text in a table, in order to refuse it.
"""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from pyome._numerics import Indices

#: The kinds of cell. A number that is valid with only one decimal mark has that mark as its kind.
WORD, PLAIN, EITHER, MISSING = "word", "plain", "either", "missing"

_INT64_DIGITS = 19

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")
_WITH_UNIT = re.compile(r"([-+]?)([$€£¥₹]?) ?([-+]?[0-9.,].*?) ?([%$€£¥₹])?")
_NOT_NUMERIC = re.compile(r"[^-+−0-9.,eE'’ %$€£¥₹]")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:[eE][-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,9})?")
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)
_LEADING_ZERO = re.compile(r"0[0-9]+(\.[0-9]*)?")


# Cells of a table in memory


def tidy(cell: Any) -> Any:
    """Strip text and normalize its accents, or return None if it is blank. Keep other cells."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip()) or None
    return cell


def to_number(cell: Any) -> float | None:
    """Return the number in a tidy cell, NaN for a blank, and None for anything else."""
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


def exact_number(label: Any) -> Decimal | None:
    """Return a label's value if it is a number. It is exact, so that long codes stay distinct."""
    text = str(label).strip()
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def looks_numeric(cell: Any) -> bool:
    """Return True if a tidy cell is meant as a number, even one like "1,5" or "$20"."""
    if isinstance(cell, str):
        # "inf" is also an ordinary label, as for inferior.
        is_number = _NUMBER.fullmatch(cell) or kind_of(clean(cell)) != WORD
        return bool(is_number) and not _NOT_FINITE.fullmatch(cell)
    return cell is not None and to_number(cell) is not None


def has_leading_zero(cell: Any) -> bool:
    """Return True for text like the postcode 02139, whose first digit a number would lose."""
    return isinstance(cell, str) and _LEADING_ZERO.fullmatch(cell.strip()) is not None


def locate(labels: Sequence[Any], levels: Sequence[Any]) -> Indices:
    """Return each label's position among the levels, or -1. The labels 2, 2.0 and "02" are equal.

    They are not equal if the levels include a pair such as 250.1 and 250.10, which shows that the
    spelling matters.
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


# Numbers as people write them


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two digits are allowed for the Indian style, as in 12,34,567.
    grouped = rf"[1-9][0-9]{{0,2}}([{thousands} '’])(?:[0-9]{{2,3}}\1)*[0-9]{{3}}"
    unsigned = rf"(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[-+]?(?:{unsigned})(?:[eE][-+]?[0-9]+)?")


_WITH_POINT, _WITH_COMMA = _number_pattern(".", ","), _number_pattern(",", ".")


def clean(text: str) -> str:
    """Remove padding and invisible characters, and normalize accents, spaces and wide digits."""
    if text.isascii():
        return text.strip()
    text = re.sub("[\u00a0\u2009\u202f]", " ", text.translate(_INVISIBLE))
    text = unicodedata.normalize("NFC", text).strip()
    narrow = text.translate(_FULL_WIDTH)
    return narrow if narrow != text and kind_of(narrow) != WORD else text


def kind_of(text: str) -> str:
    """Classify text: PLAIN for 12, "." for 1.5, "," for 1,5, EITHER for 1.234, and else WORD."""
    if _PLAIN.fullmatch(text):
        return PLAIN
    if _NOT_NUMERIC.search(text):
        return WORD
    digits = split_unit(text)[0]
    point, comma = _WITH_POINT.fullmatch(digits), _WITH_COMMA.fullmatch(digits)
    if point and comma:
        return EITHER if "." in digits or "," in digits else PLAIN
    return "." if point else "," if comma else WORD


def read_number(text: str, decimal: str) -> tuple[int | float, str]:
    """Return the value of text that is not a WORD, and its spelling in Python's syntax.

    The spelling keeps leading and trailing zeros, so that the codes 250.1 and 250.10 can be told
    apart. A percentage becomes a fraction, as it does in a spreadsheet.
    """
    digits, unit = split_unit(text)
    digits = digits.translate(_TO_PYTHON[decimal])
    if unit == "%":
        mantissa, _, exponent = digits.lower().partition("e")
        digits = f"{mantissa}e{int(exponent or 0) - 2}"
    is_integer = len(digits) <= _INT64_DIGITS and digits.lstrip("+-").isdigit()
    return int(digits) if is_integer else float(digits), digits


def split_unit(text: str) -> tuple[str, str]:
    """Separate a signed number from the currency or percent sign beside it."""
    if text[-1:].isdigit() and text.isascii() and "$" not in text:
        return text, ""
    parts = _WITH_UNIT.fullmatch(text.replace("−", "-"))
    return (parts[1] + parts[3], parts[2] + (parts[4] or "")) if parts else (text, "")
