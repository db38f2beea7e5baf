"""Read CSV, TSV and other delimited text."""

import csv

import pandas as pd

from pyome.errors import DataError
from pyome.files.assembly import build_frame
from pyome.files.decoding import as_utf8, decode, oddity, possible_encodings
from pyome.files.header import is_blank, needed_names, without_notes
from pyome.files.long_text import Body, read_by_pandas
from pyome.files.raw_columns import Column
from pyome.files.records import (
    HEAD_ROWS,
    LINES_PER_RECORD,
    Layout,
    check_record,
    find_layout,
    split_records,
)
from pyome.files.table_options import TableOptions
from pyome.files.text_lines import Lines


def read_delimited(content: bytes, options: TableOptions) -> pd.DataFrame:
    encoding, *rivals = _likeliest_encodings(content, options)
    lines = Lines(as_utf8(content, encoding), options.last_line)
    layout = find_layout(lines, options)
    if len(layout.names) > len(layout.header.cells) and '"' not in lines[layout.header.line - 1]:
        options.warn(
            f"The header in line {layout.header.line} is one name short, so the first column is"
            " skipped as row names, as in R. If another name is missing, add it to the header."
        )
    body = read_by_pandas(lines, layout, options)
    columns, numbers = body or _read_by_record(lines[:], layout, options)
    # Nothing but a comma would separate the cells of an ordinary file with one column.
    ordinary = layout.separator == "," or len(layout.names) == 1
    frame = build_frame(layout.names, columns, pd.Index(numbers, name="line"), options, ordinary)
    if options.keeps_empty_rows and len(frame) < len(lines) - layout.header.line:
        frame = frame.reindex(
            pd.Index(sorted([*numbers, *_empty_rows(lines, layout)]), name="line")
        )
    return _where_encodings_agree(frame, encoding, rivals, options) if rivals else frame


def _empty_rows(lines: Lines, layout: Layout) -> list[int]:
    """The lines with an empty cell for each name. With one column, that is any blank line."""
    start = layout.header.line - 1
    ended = (line + "\n" for line in lines[start:])
    reader = csv.reader(ended, delimiter=layout.separator, skipinitialspace=True)
    width = len(layout.names)
    return [
        start + reader.line_num for row in reader if max(len(row), 1) >= width and is_blank(row)
    ]


def _read_by_record(lines: list[str], layout: Layout, options: TableOptions) -> Body:
    width = len(layout.names)
    start = layout.head[0].line - 1 if layout.head else len(lines)
    body = without_notes(list(split_records(lines, layout.separator, start)), width)
    for record in body:
        check_record(record, lines, layout)
    rows = [record.cells + [""] * (width - len(record.cells)) for record in body]
    columns = (Column([row[k] for row in rows], options) for k in range(width))
    return list(columns), [record.line for record in body]


def _likeliest_encodings(content: bytes, options: TableOptions) -> list[str]:
    """Code pages are judged by the needed names that they spell, and then by their words."""
    encodings = possible_encodings(content, options.encoding)
    if len(encodings) == 1:
        return encodings

    def merit(encoding: str) -> tuple[int, int]:
        lines = decode(content, encoding).split("\n", LINES_PER_RECORD * HEAD_ROWS)
        header = find_layout(lines, options).header
        return needed_names(header, options), -oddity(content, encoding)

    merits = {encoding: merit(encoding) for encoding in encodings}
    return [encoding for encoding in encodings if merits[encoding] == max(merits.values())]


def _where_encodings_agree(
    frame: pd.DataFrame, encoding: str, rivals: list[str], options: TableOptions
) -> pd.DataFrame:
    for name in filter(options.needs, frame.columns):
        labels = [] if frame[name].dtype.kind in "iuf" else frame[name].dropna().unique()
        for text in (t for t in (name, *labels) if isinstance(t, str) and not t.isascii()):
            raw = text.encode(encoding, "replace")
            readings = {text: encoding}
            for rival in rivals:
                readings.setdefault(raw.decode(rival, "replace"), rival)
            if len(readings) > 1:
                choices = [f"--encoding {readings[each]} reads {each!r}" for each in readings]
                raise DataError(
                    f"It is not UTF-8, and its code page is unclear in column {name!r}:"
                    f" {'; '.join(choices)}. Give the right one, or save the file as UTF-8."
                )
    return frame
