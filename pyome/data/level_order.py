"""The order of a factor's levels, from lowest to highest, and how it was found.

This is apart from the order in which levels are coded, which names the coefficients.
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

Source = Literal["declared", "evident", "disputed", "unknown"]

_EXPLANATIONS = {
    "declared": "as declared",
    "evident": "read from the labels",
    "disputed": "as in the Categorical, though the labels suggest another",
    "unknown": "as sorted, since the labels show no order",
}
# A longer label is a sentence, and would only slow the patterns down.
_LONGEST_LABEL = 200
_MOST_SHOWN = 30
_GLOSSED = re.compile(r"([^()]+) \(([^()]+)\)")
_PREFIXED = re.compile(r"([a-z]|\d\d?(?=[.):] ))([.):]?) ?(.+)")
_SPAN = re.compile(r"\d ?(?:-|to) ?\d|[<>]|\d\+")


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
        return self.source in ("disputed", "unknown")

    def __str__(self) -> str:
        shown = [repr(level) for level in self.levels]
        if len(shown) > _MOST_SHOWN:
            shown[_MOST_SHOWN - 1 : -1] = [f"({len(shown) - _MOST_SHOWN:,} more)"]
        return f"{', '.join(shown)} ({_EXPLANATIONS[self.source]})"


def find_order(labels: Sequence[str], declared: Declaration | None = None) -> LevelOrder:
    """The declared order of distinct labels, else the evident one, else the one they came in."""
    evident = _evident(labels)
    source: Source
    if declared is not None:
        positions = _ascending(locate(labels, declared.levels).tolist())
        # Categories are also rearranged to choose a reference level, or by a file's writer.
        agrees = evident is None or evident in (positions, positions[::-1])
        source = "declared" if declared.firm or agrees else "disputed"
    elif evident is not None:
        positions, source = evident, "evident"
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


def _evident(labels: Sequence[str]) -> tuple[int, ...] | None:
    """The order on which every way of reading the labels agrees, with no two of them tied."""
    numbers = [exact_number(label) for label in labels]
    readings: list[list[Any]]
    if None not in numbers:
        readings = [numbers]
    elif max(map(len, labels)) > _LONGEST_LABEL:
        return None
    else:
        plain = [_plain(label) for label in labels]
        readings = [*numbered_readings(plain), *worded_readings(plain), *dated_readings(plain)]
    orders = {_ascending(keys) for keys in readings if len(set(keys)) == len(keys)}
    if not orders:
        return _glossed(labels) or _prefixed([_plain(label) for label in labels])
    return orders.pop() if len(orders) == 1 else None


def _glossed(labels: Sequence[str]) -> tuple[int, ...] | None:
    """The order of such as "low (<5)" and "high (5+)", if both halves show the same one."""
    matches = [match for label in labels if (match := _GLOSSED.fullmatch(label))]
    if len(matches) < len(labels):
        return None
    names, glosses = (_evident([match[half] for match in matches]) for half in (1, 2))
    return names if names == glosses else None


def _prefixed(labels: Sequence[str]) -> tuple[int, ...] | None:
    """The order of such as "a0-39" and "b40+", if the prefixes and the rest show the same one."""
    matches = [match for label in labels if (match := _PREFIXED.fullmatch(label))]
    if len({match[1] for match in matches}) < max(len(labels), 2):
        return None
    # In "A 5 mg" and "B 10 mg" the letters may name two drugs.
    if not (all(match[2] for match in matches) or all(_SPAN.search(m[3]) for m in matches)):
        return None
    order = _ascending([match[1].zfill(2) for match in matches])
    return order if order == _evident([match[3] for match in matches]) else None


def _ascending(keys: Sequence[Any]) -> tuple[int, ...]:
    return tuple(sorted(range(len(keys)), key=keys.__getitem__))


def _plain(label: str) -> str:
    """In lower case, with single spaces and the signs that a keyboard has."""
    signs = {"−": "-", "–": "-", "—": "-", "≥": ">=", "≤": "<=", "_": " ", "’": "'", "∞": "inf"}
    # Mg/ha is megagrams, which must not turn into mg.
    label = re.sub(r"Mg(?=[/ ]ha)", "tonne", label)
    text = unicodedata.normalize("NFKC", label).casefold().translate(str.maketrans(signs))
    return " ".join(text.split())
