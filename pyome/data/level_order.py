"""The order of a factor's levels, from lowest to highest, and how it was found.

This is apart from the order in which levels are coded, which names the coefficients. An order
that is read from the labels is evident only if all their words are known. Otherwise it is a guess.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from pyome.data.cells import exact_number, locate
from pyome.data.level_dates import dated_readings
from pyome.data.level_numbers import numbered_readings
from pyome.data.level_words import worded_readings

Source = Literal["declared", "evident", "guessed", "disputed", "unknown"]

_EXPLANATIONS = {
    "declared": "as declared",
    "evident": "read from the labels",
    "guessed": "a guess, since the labels could mean another",
    "disputed": "as in the Categorical, though the labels suggest another",
    "unknown": "as sorted, since the labels show no order",
}
# A longer label is a sentence, and would only slow the patterns down.
_LONGEST_LABEL = 200
_MOST_SHOWN = 30
# Such as "low (<5)", "1. poor" and "a0-39". In "A 5 mg" and "B 10 mg" the letters may name drugs.
_TWO_PARTS = (
    r"([^()]+) \(([^()]+)\)",
    r"([a-z]|\d+(?!\S\d)) ?(?:[.):=] ?|- | -)(.+)",
    r"([a-z]) ?([<>].+|\d+ ?(?:-|to|\+).*)",
)
# Digits that need not be a decimal number: a power, a fraction, or a date such as 05.02 or 050224.
_NO_DECIMAL = re.compile(r"(?<![a-z])[²³¹⁰⁴-⁹¼-¾⅐-⅞]|(?<![\d.,])0(?:\d+[.,]\d|\d{5})")


@dataclass(frozen=True)
class Declaration:
    """Levels as the user listed them. An unordered Categorical is not `firm`."""

    levels: tuple[str, ...]
    firm: bool = True


@dataclass(frozen=True)
class LevelOrder:
    levels: tuple[str, ...]  # lowest first
    positions: tuple[int, ...]  # where each of them is among the labels given
    source: Source

    @property
    def is_doubtful(self) -> bool:
        """Whether the user should be warned before anything relies on it."""
        return self.source not in ("declared", "evident")

    def __str__(self) -> str:
        shown = [repr(level) for level in self.levels]
        if len(shown) > _MOST_SHOWN:
            shown[_MOST_SHOWN - 1 : -1] = [f"({len(shown) - _MOST_SHOWN:,} more)"]
        return f"{', '.join(shown)} ({_EXPLANATIONS[self.source]})"


def find_order(labels: Sequence[str], declared: Declaration | None = None) -> LevelOrder:
    """The declared order of distinct labels, else the one they suggest, else the one given."""
    read, is_certain = _read(labels)
    source: Source
    if declared is not None:
        positions = _ascending(locate(labels, declared.levels).tolist())
        # Categories are also rearranged to choose a reference level, or by a file's writer.
        agrees = read is None or read in (positions, positions[::-1])
        source = "declared" if declared.firm or agrees else "disputed"
    elif read is not None:
        positions, source = read, "evident" if is_certain else "guessed"
    else:
        positions, source = tuple(range(len(labels))), "unknown"
    return LevelOrder(tuple(labels[k] for k in positions), positions, source)


def declared_order(column: Any) -> Declaration | None:
    """The order that a Series or array carries in its type, if it carries one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = tuple(map(str, column.dtype.categories))
        if column.dtype.ordered:
            return Declaration(levels)
        # astype("category") sorts by value, and R's factor() sorts without regard to case.
        folded = [level.casefold() for level in levels]
        if column.dtype.categories.is_monotonic_increasing or folded == sorted(folded):
            return None
        return Declaration(levels, firm=False)
    if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False):
        dictionary = pd.array(column).__arrow_array__().combine_chunks().dictionary
        return Declaration(tuple(map(str, dictionary.to_pylist())))
    return None


def _read(labels: Sequence[str]) -> tuple[tuple[int, ...] | None, bool]:
    """The order on which all readings agree, with no two labels tied, and whether it is certain."""
    numbers = [exact_number(label) for label in labels]
    if None in numbers and max(map(len, labels)) > _LONGEST_LABEL:
        return None, False
    plain = [_plain(label) for label in labels]
    readings: list[tuple[list[Any], bool]] = [*dated_readings(plain)]
    if not readings:
        readings = [(numbers, True)] if None not in numbers else [*numbered_readings(plain)]
        if _look_like_codes(labels):
            readings = [(keys, False) for keys, _ in readings]
        readings += worded_readings(plain)
    readings = [(keys, certain) for keys, certain in readings if len(set(keys)) == len(keys)]
    orders = {_ascending(keys) for keys, _ in readings}
    if not orders:
        return _read_in_two_parts(plain)
    return orders.pop() if len(orders) == 1 else None, any(certain for _, certain in readings)


def _look_like_codes(labels: Sequence[str]) -> bool:
    """Whether the digits are not written as amounts are, or are years such as 98, 99 and 00."""
    pairs = [int(pair) for label in labels for pair in re.findall(r"(?<![\d.,])\d\d(?!\d)", label)]
    wraps = len(pairs) == len(labels) and min(pairs) < 10 and max(pairs) - min(pairs) > 50
    # Decimals would not be written as 1.9 and 1.10.
    versions = all(any(re.search(end, label) for label in labels) for end in (r"\.\d$", r"\.\d0$"))
    return wraps or versions or any(map(_NO_DECIMAL.search, labels))


def _read_in_two_parts(labels: Sequence[str]) -> tuple[tuple[int, ...] | None, bool]:
    """The order of the first parts. It is certain if the second parts show the same one."""
    for form in _TWO_PARTS:
        matches = [match for label in labels if (match := re.fullmatch(form, label))]
        if len({match[1] for match in matches}) == len(labels) > 1:
            firsts = [str(ord(m[1])) if re.fullmatch("[a-z]", m[1]) else m[1] for m in matches]
            order, (second, is_certain) = _read(firsts)[0], _read([match[2] for match in matches])
            return order, is_certain and second == order
    return None, False


def _ascending(keys: Sequence[Any]) -> tuple[int, ...]:
    return tuple(sorted(range(len(keys)), key=keys.__getitem__))


def _plain(label: str) -> str:
    """In lower case, with single spaces and the signs that a keyboard has."""
    signs = {"−": "-", "–": "-", "—": "-", "≥": ">=", "≤": "<=", "_": " ", "’": "'", "∞": "inf"}
    # Mg/ha is megagrams, which must not turn into mg.
    label = re.sub(r"Mg(?=[/ ]ha)", "tonne", label)
    text = unicodedata.normalize("NFKC", label).casefold().translate(str.maketrans(signs))
    return " ".join(text.split())
