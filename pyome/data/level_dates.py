"""Rank labels that are dates, in every way that all of them can be read."""

import re
from collections.abc import Iterator, Sequence
from datetime import date

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_NUMBERS = {name[:end]: str(k + 1) for k, name in enumerate(_MONTHS) for end in (3, 4, None)}
_YEAR, _DAY, _APART = r"(?P<year>(?:19|20)\d\d)", r"(?P<day>\d\d?)", r"(?:[-./,] ?| )"
_MONTH = rf"(?P<month>\d\d?|{'|'.join(_NUMBERS)})"
# A year of two digits is left out, since it could be the day.
_FORMS = [
    re.compile(_APART.join(parts))
    for parts in ((_DAY, _MONTH, _YEAR), (_MONTH, _DAY, _YEAR), (_YEAR, _MONTH, _DAY))
]


def dated_readings(labels: Sequence[str]) -> Iterator[list[date]]:
    """05.02.2024 is read with the day first and with the month first, unless a 13 settles it."""
    for form in _FORMS:
        matches = [match for label in labels if (match := form.fullmatch(label))]
        if len(matches) == len(labels):
            try:
                yield [_date(**match.groupdict()) for match in matches]
            except ValueError:
                continue


def _date(year: str, month: str, day: str) -> date:
    return date(int(year), int(_NUMBERS.get(month, month)), int(day))
