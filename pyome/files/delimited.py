"""Read CSV, TSV and other delimited text."""

import io
from typing import Any

import numpy as np
import pandas as pd

from pyome.errors import DataError
from pyome.files.assembly import build_frame
from pyome.files.cell_text import GAP, PLAIN
from pyome.files.column_types import LARGEST_EXACT, Column, Typed
from pyome.files.decoding import decode, oddity, possible_encodings
from pyome.files.header import is_blank, needed_names, without_notes
from pyome.files.records import HEAD_ROWS, Layout, check_record, find_layout, split_records
from pyome.files.table_options import TableOptions

# Older versions drop the last digits of a long decimal unless told not to.
_IS_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}

_Body = tuple[list[Column | Typed], Any]  # the columns, and the line of each row


def read_delimited(content: bytes, options: TableOptions) -> pd.DataFrame:
    encoding, *rivals = _likeliest_encodings(content, options)
    lines = decode(content, encoding).rstrip("\n").split("\n")
    layout = find_layout(lines, options)
    columns, numbers = _read_by_pandas(lines, layout, options) or _read_all(lines, layout, options)
    # Nothing but a comma would separate the cells of an ordinary file with one column.
    ordinary = layout.separator == "," or len(layout.names) == 1
    frame = build_frame(layout.names, columns, pd.Index(numbers, name="line"), options, ordinary)
    return _where_encodings_agree(frame, encoding, rivals, options) if rivals else frame


def _read_all(lines: list[str], layout: Layout, options: TableOptions) -> _Body:
    width = len(layout.names)
    _, *body = split_records(lines, layout.separator, layout.header.line - 1)
    body = without_notes(body, width)
    for record in body:
        check_record(record, lines, layout)
    rows = [record.cells + [""] * (width - len(record.cells)) for record in body]
    columns = (Column([row[k] for row in rows], options) for k in range(width))
    return list(columns), [record.line for record in body]


def _read_by_pandas(lines: list[str], layout: Layout, options: TableOptions) -> _Body | None:
    """The same as _read_all, for a long file with one full record a line. None for any other."""
    width = len(layout.names)
    regular = layout.head and all(len(record.cells) == width for record in layout.head)
    if len(lines) <= HEAD_ROWS or not regular or not "\t" <= layout.separator <= "~":
        return None
    samples = [Column([record.cells[k] for record in layout.head], options) for k in range(width)]
    decimal = options.decimal or ("," if any(s.marks == {","} for s in samples) else ".")
    if layout.separator in (" ", decimal):
        return None
    numeric = {k for k, sample in enumerate(samples) if _is_plain(sample, decimal)}
    gaps = {k: [s.cells[c] for c in np.flatnonzero(s.kinds == GAP)] for k, s in enumerate(samples)}
    first = layout.head[0].line
    body = lines[first - 1 :]
    text = "\n".join(body).encode()

    def read(as_text: set[int], **more: Any) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(text),
            sep=layout.separator,
            decimal=decimal,
            names=range(width),
            dtype={k: "category" if _repeats(samples[k]) else object for k in as_text},
            na_values={k: [""] if k in as_text else gaps[k] for k in range(width)},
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
    kept = _full_rows(frame, body, layout) if len(frame) == len(body) else None
    if kept is None:
        return None
    if surprises := {k for k in numeric if not _is_settled(frame[k], samples[k], decimal, layout)}:
        frame[sorted(surprises)] = read(surprises, usecols=sorted(surprises))
    frame = frame if kept.all() else frame[kept].copy()
    # Identifiers and free text are slow to interpret, so that is done only where they are needed.
    idle = {k for k in range(width) if samples[k].words() and not options.needs(layout.names[k])}
    for k in idle:
        frame[k] = frame[k].astype(object).str.strip()
    typed = (numeric - surprises) | idle
    columns = [
        Typed(frame[k], samples[k]) if k in typed else Column(frame[k], options) for k in frame
    ]
    return columns, first + np.flatnonzero(kept)


def _repeats(sample: Column) -> bool:
    return len(sample.cells) < len(sample.codes) / 10


def _is_plain(sample: Column, decimal: str) -> bool:
    """Whether a column's first cells are numbers that pandas can be left to read."""
    if sample.words():
        return False
    return sample.marks == {decimal} or bool(np.isin(sample.kinds, (PLAIN, GAP)).all())


def _is_settled(values: pd.Series, sample: Column, decimal: str, layout: Layout) -> bool:
    """Whether pandas read numbers, and met no decimal mark whose meaning is unproven."""
    if values.dtype.kind != "f":
        return values.dtype.kind == "i"
    proven = sample.marks == {decimal} or layout.separator == ","
    return proven and not values.abs().max() > LARGEST_EXACT


def _full_rows(frame: pd.DataFrame, body: list[str], layout: Layout) -> Any:
    """Which rows are not blank, or None if one is short. pandas pads those without a word."""
    kept = np.ones(len(frame), bool)
    last = frame[frame.columns[-1]]
    suspect = last.isna()
    if last.dtype.kind == "O":
        suspect |= last.isin([c for c in last.dropna().unique() if is_blank([c])])
    rows = np.flatnonzero(suspect)
    kept[rows] = False
    for record in split_records([body[row] for row in rows], layout.separator):
        if len(record.cells) != len(layout.names):
            return None
        kept[rows[record.line - 1]] = True
    # A last row with empty cells after a blank one may be a note.
    return None if suspect.iloc[-1] and not kept.all() else kept


def _likeliest_encodings(content: bytes, options: TableOptions) -> list[str]:
    """Code pages are judged by the needed names that they spell, and then by their words."""
    encodings = possible_encodings(content, options.encoding)
    if len(encodings) == 1:
        return encodings

    def merit(encoding: str) -> tuple[int, int]:
        header = find_layout(decode(content, encoding).split("\n", 10 * HEAD_ROWS), options).header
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
