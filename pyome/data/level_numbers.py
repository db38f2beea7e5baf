"""Rank labels that hold numbers: amounts with units, ranges and numbered stages.

Labels come in lower case. A reading is a sort key for each label, and whether it is beyond doubt.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import inf
from typing import Any, NamedTuple

from pyome.data.level_words import NOTHING

# Units that convert into each other, with their sizes. A month is a twelfth of a year.
_UNITS: tuple[dict[str, float], ...] = (
    {"ng": 1e-9, "μg|ug|mcg": 1e-6, "mg": 1e-3, "g|gram": 1, "kg": 1e3, "tonne": 1e6},
    {"μl|ul": 1e-6, "ml": 1e-3, "cl": 1e-2, "dl": 0.1, "l|litre|liter": 1},
    # In lower case these are also nM, μM, mM and M, which have the same ratios.
    {"nm": 1e-9, "μm|um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1, "km": 1e3},
    {"s|sec|second": 1 / 3600, "min|minute": 1 / 60, "h|hr|hour": 1, "d|day": 24}
    | {"w|wk|week": 168, "mo|month": 730.5, "y|yr|year": 8766},
    {"": 1, "k|thousand": 1e3, "million": 1e6},
)
_COUNTING = (
    "zero one two three four five six seven eight nine ten eleven twelve",
    "zeroth first second third fourth fifth sixth seventh eighth ninth tenth",
    "nulla i ii iii iv v vi vii viii ix x xi xii xiii xiv xv xvi xvii xviii xix xx",
)
_VALUES = {word: str(k) for words in _COUNTING for k, word in enumerate(words.split())}
_VALUES |= {"once": "1 time", "twice": "2 time"}

_BELOW = re.compile(
    r"<=?|=<|\b(?:under|below|up ?to|at most|(?:less|fewer|younger) than"
    r"|(?:or|and) (?:less|fewer|under|below|younger|lower))\b"
)
_ABOVE = re.compile(
    r">=?|=>|\+|^ ?-$|\b(?:over|above|at least|plus|(?:more|greater|older) than"
    r"|(?:or|and|&) (?:more|over|above|older|up|higher|greater))\b"
)
_RANGE = re.compile(r" ?([a-zμ%]*?) ?(?:-|to|\.\.|through) ?(?:<|under )?[$€£]?")
_BRACKETS = re.compile(r"[(\[] ?([^,; ]+) ?[,;] ?([^,; ]+) ?[)\]]")
_STAGE = re.compile(r"([a-z ]*)(\d+)([abc]?)")
# The words that show a number to be an amount: those that come before it, and its units. Beside
# any other word it may be a year (FY98), a version (v1.11) or a count backwards (2 days ago).
_MEASURE = re.compile(r"(?:(?:age|aged|dose|bmi|ph|score|size|time|income) ?)?[$€£]?")
_UNIT = "|".join(names for kind in _UNITS for names in kind) + (
    "|%|percent|° ?[cf]?|[$€£]|x|u|iu|cfu|pp[mb]|[mμun]?mol|gy|lb|oz|hz|db|mmhg|time|child|year old"
)
# After these words a whole number is a rank, even if some ranks are absent.
_RANKED = re.compile(r"(?:stage|grade|level|class|phase|visit|cycle|wave|group|wk|[dtw])?")


class _Amount(NamedTuple):
    """Such as "age 20 to 29 years": the words before, the two ends, and the unit of each."""

    noun: str
    low: float
    high: float
    low_unit: str
    high_unit: str


def numbered_readings(labels: Sequence[str]) -> Iterator[tuple[list[Any], bool]]:
    labels = ["none" if _is_none_of(label, labels) else label for label in labels]
    counted = [_in_digits(label, labels) for label in labels if label not in NOTHING]
    if not counted or len(labels) - len(counted) > 1:
        return
    for amounts in _notations(counted):
        ranges = _in_one_unit(amounts)
        ordered = sorted(ranges)
        if not ranges or not all(_precedes(*pair) for pair in pairwise(ordered)):
            continue
        low, high = ordered[0]
        if len(counted) == len(labels) or (high > 0 and (low >= 0 or low == -inf)):
            keys, known = iter(ranges), _are_amounts(amounts, " ".join(labels))
            yield [(-inf, -inf) if label in NOTHING else next(keys) for label in labels], known


def _are_amounts(amounts: list[_Amount], text: str) -> bool:
    """Whether their words are known, or name what they count (2 cups) or number (item1, item2)."""
    noun, values = max(each.noun for each in amounts), {each.low for each in amounts}
    units = "|".join([_UNIT, *re.findall(r"\b([a-z]{3,})s\b", text)])
    if not all(re.fullmatch(rf"({units})(( ?/ ?| per | a )\w+)*", a.high_unit) for a in amounts):
        return False
    is_name = noun.isalpha() and "minus" not in text
    is_run = is_name and values == {min(values) + k for k in range(len(values))}
    is_rank = _RANKED.fullmatch(noun) and all(value % 0.25 == 0 for value in values)
    return bool(_MEASURE.fullmatch(noun) or is_rank or is_run)


def _is_none_of(label: str, labels: Sequence[str]) -> bool:
    """Whether it is "no visits" beside "2 visits", or "0" beside "<5" and "5-9"."""
    if label == "0":
        return any(re.match(r"(?:<=?|under|less than) ?[0.]*[1-9]", other) for other in labels)
    thing = label.removeprefix("no ")
    return thing != label and all(_tidy(other).endswith(_tidy(thing)) for other in labels)


def _precedes(first: tuple[float, float], second: tuple[float, float]) -> bool:
    """Ranges must not overlap, unless both are open at the same end, as "1+" and "2+" are."""
    return first[1] <= second[0] or first[0] == second[0] == -inf or first[1] == second[1] == inf


def _in_digits(label: str, labels: Sequence[str]) -> str:
    """Turn "stage iib" into "stage 2b", and "third" or "3rd" into "3"."""
    if re.search(r"\d", label):
        return re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", label)

    def digits(word: re.Match[str]) -> str:
        # Grade X is one that could not be assessed.
        if word[1] == "x" and len(labels) < 10:
            return word[0]
        return _VALUES[word[1]] + (word[2] or "")

    return re.sub(rf"\b({'|'.join(_VALUES)})((?<=[iv])[abc])?\b", digits, label)


def _notations(labels: Sequence[str]) -> Iterator[list[_Amount]]:
    """The labels as amounts, in every notation that fits them all."""
    stages = [match for label in labels if (match := _STAGE.fullmatch(label))]
    if len(stages) == len(labels):
        values = [int(match[2]) + ("", "a", "b", "c").index(match[3]) / 4 for match in stages]
        yield [_Amount(m[1].strip(), v, v, "", "") for m, v in zip(stages, values, strict=True)]
    # Nobody writes the decimal 1,5 as "1,500".
    for point in "." if any(re.search(r",\d\d0", label) for label in labels) else ".,":
        amounts = [amount for label in labels if (amount := _amount(label, point))]
        if len(amounts) == len(labels):
            yield amounts


def _amount(label: str, point: str) -> _Amount | None:
    """The label as a number or a range, where `point` is the decimal mark."""
    if brackets := _BRACKETS.fullmatch(label):
        try:
            return _Amount("", float(brackets[1]), float(brackets[2]), "", "")
        except ValueError:
            return None
    group = "[, ']" if point == "." else "[. ']"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?!\d)|\d+)"
    # A hyphen that follows a word or a number is no minus sign.
    number = rf"(?:(?<![\w%])(?<!\d )-)?(?:{whole}(?:[{point}]\d+)?|(?<![\w.])[{point}]\d+)"
    label = re.sub(r"(?<=/m)2\b", "²", label)
    texts = re.split(rf"({number}(?:e[-+]?\d+)?)", label)
    if len(texts) not in (3, 5):
        return None
    values = [float(re.sub(group, "", text).replace(",", ".")) for text in texts[1::2]]
    before, after = texts[0], texts[-1]
    if len(values) == 2:
        between = _RANGE.fullmatch(texts[2])
        if between is None:
            return None
        unit = _tidy(after)
        return _Amount(_tidy(before), values[0], values[1], _tidy(between[1]) or unit, unit)
    low = high = values[0]
    if _BELOW.search(before) or _BELOW.search(after):
        low, before, after = -inf, _BELOW.sub("", before), _BELOW.sub("", after)
    elif before == "+":
        before = ""
    elif _ABOVE.search(before) or _ABOVE.search(after):
        high, before, after = inf, _ABOVE.sub("", before), _ABOVE.sub("", after)
    noun, unit = _tidy(before), _tidy(after.removeprefix("-"))
    if not unit and noun in ("hour", "day", "week", "month", "year"):
        noun, unit = "", noun
    return _Amount(noun, low, high, unit, unit)


def _tidy(words: str) -> str:
    """With single spaces and no plurals."""
    return " ".join(re.sub(r"(?<=[a-z]{2})s\b", "", words).replace("children", "child").split())


def _in_one_unit(amounts: list[_Amount]) -> list[tuple[float, float]]:
    """Each label's lowest and highest value, or [] if the labels measure different things."""
    # Zero is the same in every unit, and is often written without one.
    sized = [each for each in amounts if each != _Amount("", 0, 0, "", "")]
    units = {unit for each in sized for unit in (each.low_unit, each.high_unit)}
    # Ranges often state their unit once, as in "0-39g/day", "40-79" and "80+".
    stated_once = len(units) == 2 and "" in units and all(a.low < a.high for a in sized)
    sizes = _unit_sizes(units)
    if sizes is None and stated_once:
        sizes = {}
    if sizes is None or len({each.noun for each in sized}) > 1:
        return []

    def convert(value: float, unit: str) -> float:
        # Rounding lets 1000 mg tie with 1 g.
        return float(f"{value * sizes.get(unit, 1):.14g}")

    ranges = [(convert(a.low, a.low_unit), convert(a.high, a.high_unit)) for a in amounts]
    return ranges if all(low <= high for low, high in ranges) else []


def _unit_sizes(units: set[str]) -> dict[str, float] | None:
    """The size of each, if they differ only in a first word that converts, as in mg/kg and g/kg."""
    if len(units) < 2:
        return {}
    first = {unit: re.split("[^a-zμ]", unit)[0] for unit in units}
    if len({unit.removeprefix(word) for unit, word in first.items()}) > 1:
        return None
    for kind in _UNITS:
        sizes = {name: size for names, size in kind.items() for name in names.split("|")}
        if all(word in sizes for word in first.values()):
            return {unit: sizes[word] for unit, word in first.items()}
    return None
