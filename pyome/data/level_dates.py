"""Rank labels that are dates or parts of years, in every way that all of them can be read."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date
from typing import Any

from pyome.data.level_words import MONTHS

_NUMBERS = {
    name: str(k)
    for scale in (MONTHS, "q1 < q2 < q3 < q4", "h1 < h2")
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


def dated_readings(labels: Sequence[str]) -> Iterator[tuple[list[Any], bool]]:
    """05.02.2024 is read with the day first and with the month first, unless a 13 settles it."""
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
