"""The order of a factor's levels from lowest to highest, as orderings and ordinal models need it.

This is separate from the order in which the levels are coded, which names the coefficients.

`find_order` uses the order that the user declared, if there is one. Otherwise it reads the labels
in every way that fits them all: as dates, as amounts or ranges, and as words on a known scale. The
order is "evident" if all those readings agree, and one of them knows every word in the labels. In
any other case the caller must warn, and say which order was used.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import pairwise, takewhile
from math import inf
from string import ascii_lowercase
from typing import Any, Literal, NamedTuple

import pandas as pd

from pyome.data.cells import exact_number, locate

Source = Literal["declared", "evident", "guessed", "disputed", "unknown"]
#: A sort key for each label, and whether that way of reading the labels is certain.
_Reading = tuple[list[Any], bool]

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
# A day and a month, or a month and a year, that could also be a decimal number: 15.01 or 11.2020.
_SHORT_DATE = re.compile(r"[0-3]\d\.(?:0[1-9]|1[0-2])|[01]?\d\.(?:19|20)\d\d")


@dataclass(frozen=True)
class Declaration:
    """The levels as the user listed them. The order of an unordered Categorical is not `firm`."""

    levels: tuple[str, ...]
    firm: bool = True


@dataclass(frozen=True)
class LevelOrder:
    """A factor's levels from lowest to highest, and the `source` of that order."""

    levels: tuple[str, ...]  # lowest first
    positions: tuple[int, ...]  # where each of them is among the labels given
    source: Source

    @property
    def is_uncertain(self) -> bool:
        """Whether the user should be warned before anything relies on it."""
        return self.source not in ("declared", "evident")

    def __str__(self) -> str:
        shown = [repr(level) for level in self.levels]
        if len(shown) > _MOST_SHOWN:
            shown[_MOST_SHOWN - 1 : -1] = [f"({len(shown) - _MOST_SHOWN:,} more)"]
        return f"{', '.join(shown)} ({_EXPLANATIONS[self.source]})"


def find_order(labels: Sequence[str], declared: Declaration | None = None) -> LevelOrder:
    """Return the declared order of distinct labels, else the one they suggest, else their own."""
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
    """Return the order that a Series or an array has in its type, if it has one."""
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
    """Return the order on which all readings without ties agree, and whether it is certain."""
    numbers = [exact_number(label) for label in labels]
    if None in numbers and max(map(len, labels)) > _LONGEST_LABEL:
        return None, False
    plain = [_plain(label) for label in labels]
    readings: list[_Reading] = [*_dated_readings(plain)]
    if not readings:
        readings = [(numbers, True)] if None not in numbers else [*_numbered_readings(plain)]
        if _look_like_codes(labels):
            readings = [(keys, False) for keys, _ in readings]
        readings += _worded_readings(plain)
    readings = [(keys, certain) for keys, certain in readings if len(set(keys)) == len(keys)]
    orders = {_ascending(keys) for keys, _ in readings}
    if not orders:
        return _read_in_two_parts(plain)
    return orders.pop() if len(orders) == 1 else None, any(certain for _, certain in readings)


def _look_like_codes(labels: Sequence[str]) -> bool:
    """Return True if the digits are not written as amounts are, or are years like 98, 99, 00."""
    pairs = [int(pair) for label in labels for pair in re.findall(r"(?<![\d.,])\d\d(?!\d)", label)]
    wraps = len(pairs) == len(labels) and min(pairs) < 10 and max(pairs) - min(pairs) > 50
    # Decimals would not be written as 1.9 and 1.10.
    versions = all(any(re.search(end, label) for label in labels) for end in (r"\.\d$", r"\.\d0$"))
    dates = all(map(_SHORT_DATE.fullmatch, labels))
    return wraps or versions or dates or any(map(_NO_DECIMAL.search, labels))


def _read_in_two_parts(labels: Sequence[str]) -> tuple[tuple[int, ...] | None, bool]:
    """Order labels like "1. poor" by their first parts. It is certain if the second parts agree."""
    for form in _TWO_PARTS:
        matches = [match for label in labels if (match := re.fullmatch(form, label))]
        if len({match[1] for match in matches}) == len(labels) > 1:
            firsts = [str(ord(m[1])) if re.fullmatch("[a-z]", m[1]) else m[1] for m in matches]
            order, (second, is_certain) = _read(firsts)[0], _read([match[2] for match in matches])
            return order, is_certain and second == order
    return None, False


def _ascending(keys: Sequence[Any]) -> tuple[int, ...]:
    """Return the positions of the keys in sorted order."""
    return tuple(sorted(range(len(keys)), key=keys.__getitem__))


def _plain(label: str) -> str:
    """Rewrite a label in lower case, with single spaces and ASCII signs. The readings need that."""
    signs = {"−": "-", "–": "-", "—": "-", "≥": ">=", "≤": "<=", "_": " ", "’": "'", "∞": "inf"}
    # Mg/ha is megagrams, which must not turn into mg.
    label = re.sub(r"Mg(?=[/ ]ha)", "tonne", label)
    text = unicodedata.normalize("NFKC", label).casefold().translate(str.maketrans(signs))
    return " ".join(text.split())


# Labels that are words: the common English scales, months, weekdays and letters

# The labels that come before every dose or amount.
_ZERO_LEVELS = (
    *("none", "no", "nil", "zero", "never", "absent", "placebo", "control", "ctrl", "vehicle"),
    *("sham", "untreated", "unexposed", "baseline"),
)

# In a scale, "<" separates the steps, and "|" the synonyms of one step.
_AMOUNTS = (
    "lowest < very low|vlow < low|lo < lower middle|low medium|medium low"
    " < medium|med|mid|middle|moderate|mod|intermediate|average"
    " < upper middle|medium high < high|hi < very high|vhigh < highest",
    "tiny < very small|extra small|x small < small < medium|med|mid < large|big"
    " < very large|extra large|x large < huge",
    "minimal|trace < very mild < mild|slight < moderate|mod < moderately severe < severe|marked"
    " < very severe < extreme|critical|profound|life threatening < fatal",
    "very light < light < medium|moderate < heavy|vigorous < very heavy",
    "very weak < weak < medium|moderate < strong < very strong",
    "very short < short < medium < long|tall < very long|very tall",
    "few|little|a little < some < many|much|a lot < all",
    "treated|treatment|drug|active|intervention|exposed",
)
_OTHER_SCALES = (
    "very low < low < normal < high < very high",
    "lower < middle < upper",
    "below average < average < above average",
    "normal < mild < moderate < severe < very severe",
    "underweight < normal|normal weight|healthy weight < overweight < obese",
    "never < almost never|very rarely < rarely|seldom < occasionally < sometimes"
    " < often|frequently < very often|very frequently < usually|most of the time"
    " < almost always < always",
    "never < yearly|annually < quarterly < monthly < fortnightly < weekly < daily < hourly",
    "not at all < slightly|a little|a little bit < somewhat < moderately < quite a bit"
    " < very|very much|a lot < extremely",
    "very poor|very bad|terrible < poor|bad < fair|average|ok < good < very good < excellent",
    "much worse < worse < same|the same|unchanged|no change < better|improved < much better",
    "never < former|ex|past < current",
    "early < mid|middle < late",
    "young < middle|middle aged < old",
    "before|pre < during < after|post",
    "no < yes",
    "n < y",
    "false < true",
    "absent < present",
)
_OPPOSITES = (
    ("disagree", "agree"),
    ("dissatisfied", "satisfied"),
    ("unsatisfied", "satisfied"),
    ("unlikely", "likely"),
    ("unimportant", "important"),
    ("unhappy", "happy"),
    ("negative", "positive"),
)
# Two of these could stand for anything: M and S are also married and single.
_INITIALS = ("xxs < xs < s < m < l < xl < xxl < xxxl", "vl < l < m < h < vh")
_MONTHS = (
    "january|jan < february|feb < march|mar < april|apr < may < june|jun < july|jul < august|aug"
    " < september|sep|sept < october|oct < november|nov < december|dec"
)
_WEEKDAYS = (
    "monday|mon < tuesday|tue|tues < wednesday|wed < thursday|thu|thur|thurs < friday|fri"
    " < saturday|sat < sunday|sun"
)


def _worded_readings(labels: Sequence[str]) -> Iterator[_Reading]:
    """Yield a reading for each scale of words that holds every label."""
    words = [" ".join(re.split(r"[-.,\s]+", label)).strip() for label in labels]
    scales = [f"{'|'.join(_ZERO_LEVELS)} < {scale}" for scale in _AMOUNTS]
    scales += [*_OTHER_SCALES, *(_two_sided(*pair) for pair in _OPPOSITES)]
    for names in (words, _without_shared_words(words)):
        for scale in (*scales, *(_INITIALS if len(names) > 2 else ())):
            yield from ((ranks, True) for ranks in _on_scale(names, scale))
        for scale, length in ((_MONTHS, 12), (_WEEKDAYS, 7)):
            yield from ((ranks, not _may_wrap(ranks, length)) for ranks in _on_scale(names, scale))
        # Only a run from A: other letters are likely to be initials.
        if sorted(names) == list(ascii_lowercase[: len(names)]):
            yield names, True


def _on_scale(names: Sequence[str], scale: str) -> Iterator[list[int]]:
    """Yield the names' ranks, if every one is on the scale."""
    ranks = {name: k for k, step in enumerate(scale.split(" < ")) for name in step.split("|")}
    if all(name in ranks for name in names):
        yield [ranks[name] for name in names]


def _two_sided(against: str, towards: str) -> str:
    """Write out a Likert scale, such as that from "disagree" to "agree"."""
    degrees = ("slightly ", "somewhat ", "", "very ", "strongly ", "extremely ", "completely ")
    middle = f"neutral|undecided|neither|neither {towards} nor {against}"
    middle += f"|neither {against} nor {towards}"
    below = [degree + against for degree in reversed(degrees)]
    return " < ".join([*below, middle, *(degree + towards for degree in degrees)])


def _without_shared_words(labels: Sequence[str]) -> list[str]:
    """Turn "low dose" and "high dose" into "low" and "high", and leave any "placebo"."""
    split = [label.split() for label in labels if label not in _ZERO_LEVELS]
    if len(split) < 2:
        return list(labels)
    before, after = _shared_start(split), _shared_start([words[::-1] for words in split])
    # A shared "not" reverses a scale.
    if {"not", "non", "no", "less", "least"} & {*before, *after}:
        return list(labels)
    cores = (" ".join(words[len(before) : len(words) - len(after)]) for words in split)
    return [label if label in _ZERO_LEVELS else next(cores) for label in labels]


def _shared_start(split: list[list[str]]) -> list[str]:
    alike = takewhile(lambda words: len(set(words)) == 1, zip(*split, strict=False))
    return [words[0] for words in alike]


def _may_wrap(ranks: list[int], length: int) -> bool:
    """Return True if the ranks lie closer across the end of a year or week, as Dec and Jan do."""
    gaps = [later - earlier for earlier, later in pairwise(sorted(ranks))]
    return max(gaps, default=0) > length - sum(gaps)


# Labels that hold numbers: amounts with units, ranges and numbered stages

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


def _numbered_readings(labels: Sequence[str]) -> Iterator[_Reading]:
    """Yield a reading for each notation in which the labels are ranges that do not overlap."""
    labels = ["none" if _is_none_of(label, labels) else label for label in labels]
    counted = [_in_digits(label, labels) for label in labels if label not in _ZERO_LEVELS]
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
            yield [(-inf, -inf) if label in _ZERO_LEVELS else next(keys) for label in labels], known


def _are_amounts(amounts: list[_Amount], text: str) -> bool:
    """Return True if the words are known, or name what is counted (2 cups) or numbered (item1)."""
    noun, values = max(each.noun for each in amounts), {each.low for each in amounts}
    units = "|".join([_UNIT, *re.findall(r"\b([a-z]{3,})s\b", text)])
    if not all(re.fullmatch(rf"({units})(( ?/ ?| per | a )\w+)*", a.high_unit) for a in amounts):
        return False
    is_name = noun.isalpha() and "minus" not in text
    is_run = is_name and values == {min(values) + k for k in range(len(values))}
    is_rank = _RANKED.fullmatch(noun) and all(value % 0.25 == 0 for value in values)
    return bool(_MEASURE.fullmatch(noun) or is_rank or is_run)


def _is_none_of(label: str, labels: Sequence[str]) -> bool:
    """Return True for "no visits" beside "2 visits", and for "0" beside "<5" and "5-9"."""
    if label == "0":
        return any(re.match(r"(?:<=?|under|less than) ?[0.]*[1-9]", other) for other in labels)
    thing = label.removeprefix("no ")
    return thing != label and all(_singular(other).endswith(_singular(thing)) for other in labels)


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
    """Yield the labels as amounts, in every notation that fits them all."""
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
    """Parse a label as a number or a range, where `point` is the decimal mark."""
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
        unit = _singular(after)
        return _Amount(_singular(before), values[0], values[1], _singular(between[1]) or unit, unit)
    low = high = values[0]
    if _BELOW.search(before) or _BELOW.search(after):
        low, before, after = -inf, _BELOW.sub("", before), _BELOW.sub("", after)
    elif before == "+":
        before = ""
    elif _ABOVE.search(before) or _ABOVE.search(after):
        high, before, after = inf, _ABOVE.sub("", before), _ABOVE.sub("", after)
    noun, unit = _singular(before), _singular(after.removeprefix("-"))
    if not unit and noun in ("hour", "day", "week", "month", "year"):
        noun, unit = "", noun
    return _Amount(noun, low, high, unit, unit)


def _singular(words: str) -> str:
    """Rewrite words with single spaces and without plural endings."""
    return " ".join(re.sub(r"(?<=[a-z]{2})s\b", "", words).replace("children", "child").split())


def _in_one_unit(amounts: list[_Amount]) -> list[tuple[float, float]]:
    """Return each label's lowest and highest value, or [] if they measure different things."""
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
    """Return each unit's size, if only their first words differ and those convert: mg/kg, g/kg."""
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


# Labels that are dates, or parts of years

_NUMBERS = {
    name: str(k)
    for scale in (_MONTHS, "q1 < q2 < q3 < q4", "h1 < h2")
    for k, names in enumerate(scale.split(" < "), 1)
    for name in names.split("|")
}
# A year of two digits is left out, since it could be the day.
_YEAR, _DAY = r"(?P<year>(?:19|20)\d\d)", r"(?P<day>\d\d?)"
_MONTH, _PART = (rf"(?P<month>{digits}{'|'.join(_NUMBERS)})" for digits in (r"\d\d?|", ""))
_FORMS = [
    *map(
        r"(?:[-./,] ?| )".join,
        [(_DAY, _MONTH, _YEAR), (_MONTH, _DAY, _YEAR), (_YEAR, _MONTH, _DAY)],
    ),
    *map(r"[-./, ]*".join, [(_PART, _YEAR), (_YEAR, _PART)]),
]
_YEAR_FIRST = re.compile(rf"{_YEAR}([-/])(?:w?\d\d|\d\d\2\d\d[ t]\d\d:\d\d(?::\d\d)?)")


def _dated_readings(labels: Sequence[str]) -> Iterator[_Reading]:
    """Yield a reading for each format of date that fits every label.

    So 05.02.2024 is read with the day first and with the month first, unless a 13 settles it.
    """
    if (
        all(map(_YEAR_FIRST.fullmatch, labels))
        and len({re.sub(r"\d", "0", x) for x in labels}) == 1
    ):
        yield list(labels), True
    for form in _FORMS:
        matches = [match for label in labels if (match := re.fullmatch(form, label))]
        if len(matches) == len(labels):
            with suppress(ValueError):
                yield [_date(**match.groupdict()) for match in matches], True


def _date(year: str, month: str, day: str = "1") -> date:
    return date(int(year), int(_NUMBERS.get(month, month)), int(day))
