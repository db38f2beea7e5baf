"""Find the column names among a table's first rows, and where its data end."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyome.errors import DataError
from pyome.files.cell_text import ALWAYS_MISSING, OFTEN_MISSING, WORD, clean, kind_of
from pyome.files.table_options import TableOptions

_ROWS_SEARCHED = 200
_MOST_TITLES = 5
_UNIT = re.compile(r"\(.+\)|\[.+\]")
_QUALTRICS = {("StartDate", "Start Date"), ("ResponseId", "Response ID"), ("V1", "ResponseID")}


class Record(NamedTuple):
    line: int
    cells: list[Any]


def is_blank(cells: Sequence[Any]) -> bool:
    return not any(map(is_filled, cells))


def is_filled(cell: Any) -> bool:
    return bool(clean(cell)) if isinstance(cell, str) else cell is not None


def is_name(cell: Any) -> bool:
    text = clean(cell) if isinstance(cell, str) else ""
    return not (text in ALWAYS_MISSING or text.lower() in OFTEN_MISSING) and kind_of(text) == WORD


def names_of(cells: Sequence[Any]) -> list[str]:
    return ["" if cell is None else clean(str(cell)).replace("\n", " ") for cell in cells]


def needed_names(record: Record, options: TableOptions) -> int:
    """How many of the record's cells name a column that the user asked for."""
    names = set(names_of(record.cells))
    return sum(is_name(name) and options.uses(name) for name in names) if options.uses else 0


def split_header(
    records: list[Record], options: TableOptions, word: str
) -> tuple[Record, list[Record]]:
    """Return the header and the records of data below it."""
    if options.names is not None and options.header_line is None and records:
        header, body = Record(records[0].line - 1, []), records
    else:
        position = find_header(records, options, word)
        header = records[position]
        body = without_descriptions(header, records[position + 1 :])
    return header if options.names is None else Record(header.line, list(options.names)), body


def find_header(records: list[Record], options: TableOptions, word: str) -> int:
    """The position of the header among records that are not blank. `word` is "line" or "row"."""
    if not records:
        raise DataError("It is empty.")
    if options.header_line is not None:
        lines = [record.line for record in records]
        if options.header_line not in lines:
            raise DataError(f"--header-line names {word} {options.header_line}, which is empty.")
        return lines.index(options.header_line)
    if any(map(_is_qualtrics_ids, records[1:3])):
        return 0
    top = records[:_ROWS_SEARCHED]
    filled = [{k for k, cell in enumerate(record.cells) if is_filled(cell)} for record in top]
    width = Counter(map(len, reversed(filled))).most_common(1)[0][0]

    def merit(k: int) -> tuple[int, bool, bool]:
        # A header is about as wide as the data, and holds only words. A title is narrower.
        wordy = all(is_name(top[k].cells[column]) for column in filled[k])
        unnamed_first = 0 not in filled[k] and 0 in filled[-1]
        spans = len(filled[k]) + unnamed_first >= min(width, max(2, width - 1))
        return needed_names(top[k], options), spans, spans and wordy

    merits = [merit(k) for k in range(len(top))]
    best = merits.index(max(merits))
    best = _past_titles(top, merits, best, [len(each) for each in filled])
    if not any(map(is_name, top[best].cells)):
        raise DataError(
            f"It seems to have no column names: {word} {top[best].line} holds only numbers."
            f" Add a {word} of names, or give --header-line {top[best].line} if these are names."
        )
    return best


def _past_titles(
    top: list[Record], merits: list[tuple[int, bool, bool]], best: int, widths: list[int]
) -> int:
    """Of several rows of words just above the numbers, take the widest, or one after a gap."""
    end = next((k for k in range(best, len(top)) if merits[k] != merits[best]), best)
    numbers_follow = any(kind_of(name) != WORD for name in names_of(top[end].cells))
    if not (merits[best][2] and numbers_follow and 0 < end - best <= _MOST_TITLES):
        return best
    return max(range(best, end), key=lambda k: (widths[k], _after_gap(top, k), -k))


def _after_gap(records: list[Record], k: int) -> bool:
    return k > 0 and records[k].line > records[k - 1].line + 1


def without_descriptions(header: Record, body: list[Record]) -> list[Record]:
    """The rows below a row of units, or below the questions and IDs that Qualtrics adds."""
    if len(body) > 1 and _holds_units(body[0], body[1]):
        return body[1:]
    for k, record in enumerate(body[:2]):
        if _is_qualtrics_ids(record):
            return body[k + 1 :]
    pairs = zip(names_of(header.cells), names_of(body[0].cells) if body else [], strict=False)
    return body[1:] if _QUALTRICS.intersection(pairs) else body


def _holds_units(record: Record, below: Record) -> bool:
    """Whether it has only cells such as (mg) and [cm], and one of them stands above a number."""
    cells = names_of(record.cells)
    if not all(_UNIT.fullmatch(cell) for cell in cells if cell not in ("", "-")):
        return False
    pairs = zip(cells, names_of(below.cells), strict=False)
    return any(
        _UNIT.fullmatch(unit) and is_name(unit[1:-1]) and kind_of(cell) != WORD
        for unit, cell in pairs
    )


def _is_qualtrics_ids(record: Record) -> bool:
    return any(str(cell).startswith('{"ImportId"') for cell in record.cells)


def without_notes(body: list[Record], width: int) -> list[Record]:
    """The rows without closing notes: single cells of text, set off by an empty row."""
    end = k = len(body)
    while k > 1 and width > 1:
        k -= 1
        filled = [cell for cell in body[k].cells if is_filled(cell)]
        if len(filled) > 1 or not is_name(filled[0]):
            break
        if _after_gap(body, k):
            end = k
    return body[:end]
