"""Split delimited text into records, and find its separator and header."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from pyome.errors import DataError
from pyome.files.cell_text import kind_of
from pyome.files.header import (
    Record,
    is_blank,
    is_name,
    names_of,
    needed_names,
    split_header,
)
from pyome.files.table_options import TableOptions

HEAD_ROWS = 1000

# Where two fit equally well the earlier wins, since commas also stand in numbers and titles.
_SEPARATORS = "\t;|,"
_ONE_COLUMN = "\x1f"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*')
_ROWS_COMPARED = 200
_MOST_NOTES = 20
# Enough lines to hold that many records, even with line breaks in their cells.
LINES_PER_RECORD = 10


@dataclass(frozen=True)
class Layout:
    separator: str
    header: Record
    names: list[str]
    head: list[Record]  # the first rows of data


def split_records(lines: Sequence[str], separator: str, start: int = 0) -> Iterator[Record]:
    """The records that are not blank, from lines[start] on, each with its first line's number."""
    csv.field_size_limit(2**31 - 1)
    ended = (line + "\n" for line in islice(lines, start, None))
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    line = start + 1
    for cells in reader:
        if not is_blank(cells):
            yield Record(line, cells)
        line = start + reader.line_num + 1


def split_record(lines: Sequence[str], separator: str, line: int) -> Record:
    """The record that starts on a line, found without passing through the lines above it."""
    ended = (lines[k] + "\n" for k in range(line - 1, len(lines)))
    return Record(line, next(csv.reader(ended, delimiter=separator, skipinitialspace=True)))


def find_layout(lines: Sequence[str], options: TableOptions) -> Layout:
    declared = _DECLARED.fullmatch(lines[0])
    if lines[0].lstrip().lower().startswith(("<!doctype", "<html", "<?xml", '{"', "[{")):
        raise DataError("It is HTML, XML or JSON. Save the table as CSV, xlsx or Parquet.")
    separator = options.separator or (declared[1] if declared else _separator(lines, options))
    start = min(options.header_line - 1, len(lines)) if options.header_line else int(bool(declared))
    records = list(islice(split_records(lines, separator, start), HEAD_ROWS))
    if options.header_line and not records:
        raise DataError(
            f"--header-line names line {options.header_line}, past the end of the data."
        )
    header, head = split_header(records, options, "line")
    names = names_of(header.cells)
    if not options.names and _has_row_names(lines[header.line - 1], len(names), head, separator):
        names = ["", *names]
    return Layout(separator, header, names, head)


def check_record(record: Record, lines: Sequence[str], layout: Layout) -> None:
    """Refuse a row whose cells cannot be matched with the names."""
    width = len(layout.names)
    if lines[record.line - 1].count('"') % 2:
        _check_quotes(record, lines, layout)
    count = len(record.cells)
    if count == width or (is_blank(record.cells[width:]) and not any(layout.names[count:])):
        return
    advice = "Add the empty cells" if count < width else "Put quotes round a cell that holds one"
    if record.line > len(lines) - _MOST_NOTES and count < width:
        advice += f", give --last-line {record.line - 1} if the data end there"
    raise DataError(
        f"Line {record.line} has {count} cell{'s' * (count != 1)}, but the header in line"
        f" {layout.header.line} has {width}, taking {layout.separator!r} as the separator."
        f" {advice}, or give --sep or --header-line if either was misjudged."
    )


def _check_quotes(record: Record, lines: Sequence[str], layout: Layout) -> None:
    """A stray quote would swallow the rows below it into one cell."""
    breaks = sum(cell.count("\n") for cell in record.cells)
    if not breaks:
        return
    own = lines[record.line - 1 : record.line + breaks]
    text = re.sub(r'" +', '"', "\n".join(own))
    try:
        list(csv.reader([text], delimiter=layout.separator, skipinitialspace=True, strict=True))
        stray = len(layout.names) > 2 and all(
            line.count(layout.separator) == len(layout.names) - 1 for line in own
        )
    except csv.Error:
        stray = True
    if stray:
        raise DataError(
            f'Line {record.line} opens a quote (") that runs on into the lines below.'
            " Close it or remove it."
        )


def _separator(lines: Sequence[str], options: TableOptions) -> str:
    start = min((options.header_line or 1) - 1, len(lines))
    top = lines[start : start + LINES_PER_RECORD * _ROWS_COMPARED]
    for candidates in (_SEPARATORS, " "):
        best = max(candidates, key=lambda separator: _fit(top, separator, options))
        if _fit(top, best, options)[0]:
            return best
    first = next((line for line in top if line.strip()), "")
    # A first line that splits has no names, or names above ragged rows: later messages say which.
    splits = (each for each in _SEPARATORS if each in first and each in "".join(top[1:]))
    return next(splits, _ONE_COLUMN)


def _fit(lines: Sequence[str], separator: str, options: TableOptions) -> tuple[bool, int, int]:
    """Whether a separator gives a table, the needed names it shows, and its rows of equal width."""
    records = list(islice(split_records(lines, separator), _ROWS_COMPARED))
    widths = Counter(len(record.cells) for record in records if len(record.cells) > 1)
    if 2 * widths.total() < len(records) and not (widths and len(records[-1].cells) > 1):
        return False, 0, 0
    if options.names:
        return len(options.names) in widths, 0, widths[len(options.names)]
    headers = [r for r in records if 2 * sum(map(is_name, r.cells)) >= len(r.cells) > 1]
    headers += [r for r in records[:1] if len(r.cells) > 1 and any(map(is_name, r.cells))]
    needed = max((needed_names(record, options) for record in headers), default=0)
    return bool(headers), needed, max(widths.values(), default=0)


def _has_row_names(header: str, width: int, head: list[Record], separator: str) -> bool:
    """R's write.table gives the column of row names no name."""
    if not all(len(record.cells) == width + 1 for record in head):
        return False
    firsts = {record.cells[0] for record in head}
    if len(firsts) < len(head) or not any(record.cells[-1] for record in head):
        return False
    if header.startswith('"'):
        return True
    # The extra cell could be the digits after a decimal comma, unless a point shows otherwise.
    cells = (cell for record in head for cell in record.cells)
    counts_rows = [record.cells[0] for record in head] == [str(k + 1) for k in range(len(head))]
    if separator == "," and not counts_rows and not any(kind_of(cell) == "." for cell in cells):
        return False
    return len(head) > 1 and all(cell.isdecimal() or is_name(cell) for cell in firsts)
