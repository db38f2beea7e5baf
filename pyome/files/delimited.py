"""Read CSV, TSV and other delimited text.

`read_delimited` decodes the text, finds its separator and header from the first lines, and then
reads the data in one of two ways.

- `_read_by_record` splits each record in Python. It defines what a file means, and explains what
  is wrong with a malformed one.
- `read_by_pandas` is the fast way for a long, regular file. It gives the same result, or gives up
  and leaves the file to `_read_by_record`.

A record is one row of the table. It takes several lines if a quoted cell holds line breaks.
"""

import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._numerics import Indices, Mask
from pyome.data.cells import MISSING, PLAIN, WORD, has_leading_zero, kind_of
from pyome.errors import DataError
from pyome.files import decoding
from pyome.files.columns import LARGEST_EXACT, Column, Typed
from pyome.files.layout import (
    Record,
    build_frame,
    is_blank,
    is_name,
    names_of,
    needed_names,
    split_header,
    without_notes,
)
from pyome.files.table_options import TableOptions

# If two separators fit equally well the earlier wins, since commas also occur in numbers.
_SEPARATORS = "\t;|,"
# The first stands for any run of spaces and tabs. The second splits nothing.
_WHITE_SPACE, _ONE_COLUMN = " ", "\x1f"
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*')
_CLOSING_QUOTE = re.compile(r'(?:[^"]++|"")*+"')

# The separator is judged from the first 200 records, and the columns' types from the first 1,000.
_SEPARATOR_RECORDS, _HEAD_RECORDS = 200, 1000
# This many lines hold the 200 records, even with line breaks in their cells.
_SEPARATOR_LINES = 2000
# A short record this near the end of the file may be a note.
_MOST_NOTES = 20
_BYTES_AT_ONCE = 2**18  # few enough to stay in the processor's cache

# Older versions of pandas drop the last digits of a long decimal unless they are told not to.
_IS_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}
# Text with a smaller fraction of distinct cells than this is read faster as a category.
_CATEGORY_FRACTION = 0.1
# Decimals with a smaller fraction of distinct cells than this may be codes, such as 250.10.
_CODE_FRACTION = 0.7

_Body = tuple[list[Column | Typed], Any]  # the columns, and the line on which each row starts


class _Layout(NamedTuple):
    """What the first lines show about the file. `head` is the first records of data."""

    separator: str
    header: Record
    names: list[str]
    head: list[Record]
    warning: str | None


class _Lines(Sequence[str]):
    """The lines of UTF-8 content, found without making a string of each.

    They end at line `last` if that is given, and never with an empty line.
    """

    def __init__(self, content: bytes, last: int | None = None) -> None:
        ends = np.append(_positions(content, "\n"), len(content))[:last]
        filled = np.flatnonzero(np.diff(ends, prepend=-1) > 1)
        ends = ends[: filled[-1] + 1 if len(filled) else 1]
        self.starts = np.append(0, ends + 1)  # the last is where a further line would start
        self.content = content[: ends[-1]] if len(content) > ends[-1] + 1 else content

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, at: Any) -> Any:
        span = range(len(self))[at]
        if isinstance(span, int):
            return self.text(span, span + 1)
        return self.text(span.start, span.stop).split("\n") if span else []

    def text(self, start: int, stop: int) -> str:
        """Return lines[start:stop] as one string."""
        return self.content[self.starts[start] : self.starts[stop] - 1].decode()


def _positions(content: bytes, character: str) -> Indices:
    """Find every occurrence of an ASCII character."""
    codes = np.frombuffer(content, np.uint8)
    starts = range(0, len(codes) + 1, _BYTES_AT_ONCE)
    found = (k + np.flatnonzero(codes[k : k + _BYTES_AT_ONCE] == ord(character)) for k in starts)
    return np.concatenate(list(found))


def read_delimited(content: bytes, options: TableOptions) -> pd.DataFrame:
    """Read the table in a text file, indexed by the line on which each row starts."""
    encoding, *alternatives = _likeliest_encodings(content, options)
    lines = _Lines(decoding.as_utf8(content, encoding), options.last_line)
    layout = _find_layout(lines, options)
    if layout.warning:
        options.warn(layout.warning)
    body = read_by_pandas(lines, layout, options)
    if body is None and layout.separator == "\t" and len(lines) > _HEAD_RECORDS:
        # The first space among the tabs may come later than the records that were examined.
        layout = _find_layout(lines, options, len(lines))
    columns, starts = body or _read_by_record(lines[:], layout, options)
    # A file with one column is taken for a comma-separated one.
    point_is_usual = layout.separator == "," or len(layout.names) == 1
    index = pd.Index(starts, name="line")
    frame = build_frame(layout.names, columns, index, options, point_is_usual)
    if options.keeps_empty_rows and len(frame) < len(lines) - layout.header.line:
        # An empty row has an empty cell for each name. With one column, that is any blank line.
        records = _all_records(lines[:], layout.separator, max(layout.header.line - 1, 0))
        empty = [k for k, row in records if max(len(row), 1) >= len(columns) and is_blank(row)]
        frame = frame.reindex(pd.Index(sorted([*starts, *empty]), name="line"))
    if alternatives:
        decoding.check_encodings_agree(frame, encoding, alternatives, options)
    return frame


def _likeliest_encodings(content: bytes, options: TableOptions) -> list[str]:
    """Keep the encodings that spell the most needed names, and then the fewest garbled words."""
    encodings = decoding.possible_encodings(content, options.encoding)
    if len(encodings) == 1:
        return encodings

    def merit(encoding: str) -> tuple[int, int]:
        lines = _Lines(decoding.as_utf8(content, encoding))
        header = _find_layout(lines, options).header
        return needed_names(header, options), -decoding.garbled_words(content, encoding)

    merits = {encoding: merit(encoding) for encoding in encodings}
    return [encoding for encoding in encodings if merits[encoding] == max(merits.values())]


# Splitting lines into records


def _records(lines: Sequence[str], separator: str, start: int = 0) -> Iterator[Record]:
    """Yield the records that are not blank, from lines[start] on."""
    return (each for each in _all_records(lines, separator, start) if not is_blank(each.cells))


def _all_records(lines: Sequence[str], separator: str, start: int) -> Iterator[Record]:
    """Yield every record from lines[start] on, with quotes read as in RFC 4180.

    The csv module is not used because it limits the length of a cell, and that limit can only be
    raised for the whole process.
    """
    rest = ((k + 1, lines[k]) for k in range(start, len(lines)))
    for number, text in rest:
        if '"' not in text and separator != _WHITE_SPACE:
            yield Record(number, text.split(separator))
            continue
        parts = _cell_parts(text, separator)
        if _ends_in_open_quote(parts):
            text += "\n"
            for _, line in rest:
                text += line
                if _CLOSING_QUOTE.match(line) and not _ends_in_open_quote(
                    _cell_parts(text, separator)
                ):
                    break
                text += "\n"
            parts = _cell_parts(text, separator)
        yield Record(number, [quoted.replace('""', '"') + bare for _, quoted, _, bare in parts])


def _cell_parts(text: str, separator: str) -> list[tuple[str, str, str, str]]:
    """Split each cell into its opening quote, quoted text, closing quote and unquoted text."""
    text = text.rstrip(" \t") if separator == _WHITE_SPACE else text
    return _cell_pattern(separator).findall(separator + text)


@cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    marks = r" \t" if separator == _WHITE_SPACE else re.escape(separator)
    before = f"[{marks}]++" if separator == _WHITE_SPACE else f"{marks} *+"
    return re.compile(rf'{before}(?:(")((?:[^"]++|"")*+)("?))?([^{marks}]*)')


def _ends_in_open_quote(parts: list[tuple[str, str, str, str]]) -> bool:
    opening, _, closing, _ = parts[-1]
    return opening != closing


def _line_breaks(record: Record) -> int:
    return sum(cell.count("\n") for cell in record.cells)


# The separator and the header


def _find_layout(
    lines: Sequence[str], options: TableOptions, count: int = _HEAD_RECORDS
) -> _Layout:
    """Find the separator, the header and the data, from the first `count` records."""
    if lines[0].lstrip().lower().startswith(("<!doctype", "<html", "<?xml", '{"', "[{")):
        raise DataError("It is HTML, XML or JSON. Save the table as CSV, xlsx or Parquet.")
    declared = _DECLARED_SEPARATOR.fullmatch(lines[0])
    start = options.header_line - 1 if options.header_line else int(bool(declared))
    if options.header_line and start >= len(lines):
        raise DataError(f"--header-line names line {start + 1}, past the end of the data.")

    def layout_with(separator: str) -> _Layout:
        records = list(islice(_records(lines, separator, start), count))
        header, head, warning = split_header(records, options, "line")
        names = names_of(header.cells)
        if not options.names and _has_row_names(lines[header.line - 1], names, head, separator):
            names = ["", *names]
            if '"' not in lines[header.line - 1]:
                warning = (
                    f"The header in line {header.line} is one name short, so the first column is"
                    " skipped as row names, as in R. If another name is missing, add it."
                )
        return _Layout(separator, header, names, head, warning)

    def is_regular(separator: str) -> bool:
        try:
            return _is_regular(layout_with(separator))
        except DataError:
            return False

    if given := options.separator or (declared and declared[1]):
        return layout_with(given)
    separator = _likeliest_separator(lines[start : start + _SEPARATOR_LINES], options)
    # A true tab-separated file may have empty cells and spaces within cells. So spaces count as
    # separators too only if the tabs alone give an irregular table.
    if separator == "\t" and not is_regular("\t") and is_regular(_WHITE_SPACE):
        separator = _WHITE_SPACE
    return layout_with(separator)


def _likeliest_separator(lines: Sequence[str], options: TableOptions) -> str:
    """Choose the separator that fits best. White space is tried only if no other gives a table."""
    for candidates in (_SEPARATORS, _WHITE_SPACE):
        fits = {separator: _separator_fit(lines, separator, options) for separator in candidates}
        best = max(fits, key=fits.__getitem__)
        if fits[best][0]:
            return best
    # If the first line can be split, the file has no header or has ragged rows. Splitting it lets
    # a later error say which.
    first, rest = next(filter(str.strip, lines), ""), "".join(lines[1:])
    splits = (each for each in _SEPARATORS if each in first and each in rest)
    return next((each for each in splits if each != options.decimal), _ONE_COLUMN)


def _separator_fit(
    lines: Sequence[str], separator: str, options: TableOptions
) -> tuple[bool, int, int]:
    """Return whether the separator gives a table, its needed names, and its rows of one width."""
    records = list(islice(_records(lines, separator), _SEPARATOR_RECORDS))
    widths = Counter(len(record.cells) for record in records if len(record.cells) > 1)
    if 2 * widths.total() < len(records) and not (widths and len(records[-1].cells) > 1):
        return False, 0, 0
    if options.names:
        return len(options.names) in widths, 0, widths[len(options.names)]
    headers = [r for r in records if 2 * sum(map(is_name, r.cells)) >= len(r.cells) > 1]
    headers += [r for r in records[:1] if len(r.cells) > 1 and any(map(is_name, r.cells))]
    needed = max((needed_names(record, options) for record in headers), default=0)
    return bool(headers), needed, max(widths.values(), default=0)


def _is_regular(layout: _Layout) -> bool:
    """Return True if the header is certain, and each cell holds one value and has a name."""
    rows = [record.cells for record in without_notes(layout.head, layout.names)]
    if layout.warning or any(len(cells) != len(layout.header.cells) for cells in rows):
        return False
    unnamed = [k for k, name in enumerate(layout.names) if k and not name]
    split = (cell.split() for cells in rows for cell in cells if " " in cell and is_name(cell))
    has_pairs = any(all(kind_of(part) != WORD for part in parts) for parts in split)
    return not has_pairs and is_blank([cells[k] for cells in rows for k in unnamed])


def _has_row_names(header: str, names: list[str], head: list[Record], separator: str) -> bool:
    """Return True for the style of R's write.table, whose header omits the column of row names."""
    if not all(len(record.cells) == len(names) + 1 for record in head):
        return False
    firsts = names_of([record.cells[0] for record in head])
    if len(set(firsts)) < len(head) or is_blank([record.cells[-1] for record in head]):
        return False
    if header.startswith('"'):
        return True
    # The extra cell could be the digits after a decimal comma, unless a point shows otherwise.
    cells = (cell for record in head for cell in names_of(record.cells))
    counts_rows = firsts == [str(k + 1) for k in range(len(head))]
    if separator == "," and not counts_rows and not any(kind_of(cell) == "." for cell in cells):
        return False
    return len(head) > 1 and all(cell.isdecimal() or is_name(cell) for cell in firsts)


# Reading record by record


def _read_by_record(lines: list[str], layout: _Layout, options: TableOptions) -> _Body:
    """Read the data in Python. A record that does not match the header is an error."""
    width = len(layout.names)
    start = layout.head[0].line - 1 if layout.head else len(lines)
    body = without_notes(list(_records(lines, layout.separator, start)), layout.names)
    for record in body:
        _check_record(record, lines, layout, options)
    rows = [record.cells + [""] * (width - len(record.cells)) for record in body]
    columns = (Column([row[k] for row in rows], options) for k in range(width))
    return list(columns), [record.line for record in body]


def _check_record(
    record: Record, lines: Sequence[str], layout: _Layout, options: TableOptions
) -> None:
    """Raise an error if the record's cells cannot be matched with the column names."""
    width, count = len(layout.names), len(record.cells)
    if lines[record.line - 1].count('"') % 2 and _has_stray_quote(record, lines, layout):
        raise DataError(
            f'Line {record.line} opens a quote (") that runs on into the lines below.'
            " Close it or remove it."
        )
    if count == width or (is_blank(record.cells[width:]) and not any(layout.names[count:])):
        return
    advice = "Add the empty cells" if count < width else "Put quotes round a cell that holds one"
    if record.line > len(lines) - _MOST_NOTES and count < width:
        advice += f", give --last-line {record.line - 1} if the data end there"
    source = "--names" if options.names else f"the header in line {layout.header.line}"
    raise DataError(
        f"Line {record.line} has {count} cell{'s' * (count != 1)}, but {source} has {width},"
        f" taking {layout.separator!r} as the separator. {advice}, or give --sep or --header-line"
        " if either was misjudged."
    )


def _has_stray_quote(record: Record, lines: Sequence[str], layout: _Layout) -> bool:
    """Return True if a quote seems to have joined several rows into one cell by mistake."""
    if not (breaks := _line_breaks(record)):
        return False
    own = lines[record.line - 1 : record.line + breaks]
    parts = _cell_parts("\n".join(own), layout.separator)
    if _ends_in_open_quote(parts) or any(opening and bare.strip() for opening, *_, bare in parts):
        return True
    width = len(layout.names)
    return width > 2 and all(line.count(layout.separator) == width - 1 for line in own)


# Reading with pandas


def read_by_pandas(lines: _Lines, layout: _Layout, options: TableOptions) -> _Body | None:
    """Read a long file quickly. Return None if it is short, or a record is not of full width.

    The first records show which columns pandas may read as numbers. The others are read as text
    and converted as usual. So is any column whose later rows contradict its first ones.
    """
    names, width = layout.names, len(layout.names)
    regular = layout.head and all(len(record.cells) == width for record in layout.head)
    if len(lines) <= _HEAD_RECORDS or not regular or not "\t" <= layout.separator <= "~":
        return None
    samples = [Column([record.cells[k] for record in layout.head], options) for k in range(width)]
    decimal = options.decimal or ("," if any(s.decimal_marks == {","} for s in samples) else ".")
    if layout.separator in (_WHITE_SPACE, decimal):
        return None
    plain = {k for k, s in enumerate(samples) if s.decimal_marks == {decimal} or s.is_whole()}
    numeric = {k for k in plain if not _may_hold_codes(names[k], samples[k], options)}
    repeating = {k for k, sample in enumerate(samples) if _has_few_words(sample)}
    absent = [[s.cells[k] for k in np.flatnonzero(s.kinds == MISSING)] for s in samples]
    first = layout.head[0].line
    body = io.BytesIO(lines.content)

    def read(as_text: set[int], **more: Any) -> pd.DataFrame:
        body.seek(lines.starts[first - 1])
        return pd.read_csv(
            body,
            sep=layout.separator,
            decimal=decimal,
            names=range(width),
            dtype={k: "category" if k in repeating else object for k in as_text},
            na_values={k: [""] if k in as_text else absent[k] for k in range(width)},
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT_FLOATS,
            **more,
        )

    try:
        frame = read(set(range(width)) - numeric)
    except (pd.errors.ParserError, OverflowError):
        return None
    starts = np.arange(first, len(lines) + 1)
    if len(frame) < len(starts):
        starts = _record_starts(lines, layout, options)
    kept = _filled_rows(frame, lines, starts, layout) if len(frame) == len(starts) else None
    if kept is None:
        return None
    again = {k for k in numeric if not _is_reliable(frame[k], samples[k], decimal, layout)}
    wanted = [k for k in numeric - again if options.needs(names[k])]
    again |= {k for k in wanted if _has_padded_codes(frame[k], k, lines, starts, layout)}
    if again:
        frame[sorted(again)] = read(again, usecols=sorted(again))
    frame = frame if kept.all() else frame[kept].copy()
    # Identifiers and free text are slow to classify, so that is done only if they are needed.
    unused = {k for k in range(width) if samples[k].words() and not options.needs(names[k])}
    unused -= {k for k in unused if names[k] in options.copied}
    for k in unused:
        frame[k] = frame[k].astype(object).str.strip()
    typed = (numeric - again) | unused
    columns = [
        Typed(frame[k], samples[k]) if k in typed else Column(frame[k], options) for k in frame
    ]
    return columns, starts[kept]


def _has_few_words(sample: Column) -> bool:
    """Return True for repetitive text. As a category, numbers and truth values might be retyped."""
    words = {word.lower() for word in sample.words()} - {"true", "false"}
    return bool(words) and len(sample.cells) < _CATEGORY_FRACTION * len(sample.codes)


def _may_hold_codes(name: str, sample: Column, options: TableOptions) -> bool:
    """Return True if a column of numbers may hold codes, whose spelling pandas would lose."""
    if name in options.labels + options.copied or options.is_grouping(name):
        return True
    if name in options.numbers or not options.needs(name):
        return False
    if any(map(has_leading_zero, sample.cells)):
        return True
    decimals = [sample.cells[k] for k in np.flatnonzero(~np.isin(sample.kinds, (PLAIN, MISSING)))]
    would_merge = len({cell.rstrip("0") for cell in decimals}) < len(decimals)
    repeats = bool(decimals) and len(sample.cells) < _CODE_FRACTION * len(sample.codes)
    return options.might_be_grouping(name) and (would_merge or repeats)


def _has_padded_codes(
    values: pd.Series, column: int, lines: _Lines, starts: Indices, layout: _Layout
) -> bool:
    """Look for a leading zero. Codes have one width, so if any has one, the smallest has."""
    numbers = values.to_numpy()
    row = int(np.argmin(np.where(numbers > 0, numbers, np.inf)))
    cells = next(_all_records(lines, layout.separator, starts[row] - 1)).cells
    return column < len(cells) and has_leading_zero(cells[column])


def _is_reliable(values: pd.Series, sample: Column, decimal: str, layout: _Layout) -> bool:
    """Return True if pandas found only numbers, none too long, and had the right decimal mark."""
    if values.dtype.kind != "f":
        return values.dtype.kind == "i"
    is_known = sample.decimal_marks == {decimal} or layout.separator == ","
    return is_known and not values.abs().max() > LARGEST_EXACT


def _record_starts(lines: _Lines, layout: _Layout, options: TableOptions) -> Indices:
    """Return the line on which each record starts, in a file whose cells hold line breaks."""
    first = end = layout.head[0].line
    is_start = np.arange(len(lines) + 1) >= first
    # Only a line with an odd number of quotes can open such a cell.
    quotes = np.diff(np.searchsorted(_positions(lines.content, '"'), lines.starts))
    for line in (np.flatnonzero(quotes % 2) + 1).tolist():
        if line >= end:
            record = next(_all_records(lines, layout.separator, line - 1))
            end = line + 1 + _line_breaks(record)
            if end > line + 1:
                _check_record(record, lines, layout, options)
            is_start[line + 1 : end] = False
    return np.flatnonzero(is_start)


def _filled_rows(
    frame: pd.DataFrame, lines: _Lines, starts: Indices, layout: _Layout
) -> Mask | None:
    """Mark the rows that are not blank. Return None if one is short, which pandas would hide."""
    kept = np.ones(len(frame), bool)
    last = frame[frame.columns[-1]]
    ends_empty = last.isna()
    if last.dtype.kind == "O":
        ends_empty |= last.isin([c for c in last.dropna().unique() if is_blank([c])])
    rows = np.flatnonzero(ends_empty)
    kept[rows] = False
    ends = np.append(starts[1:], len(lines) + 1)
    spans = zip(starts[rows].tolist(), ends[rows].tolist(), strict=True)
    texts = [lines.text(start - 1, end - 1) for start, end in spans]
    for record in _records(texts, layout.separator):
        if len(record.cells) != len(layout.names):
            return None
        kept[rows[record.line - 1]] = True
    # If there are blank rows, a last row that ends in an empty cell may be a note.
    return None if ends_empty.iloc[-1] and not kept.all() else kept
