"""Read a long, regular text file with pandas, giving what the record-by-record reader would."""

import io
from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Indices, Mask
from pyome.data.cells import has_leading_zero
from pyome.files.cell_text import GAP, PLAIN
from pyome.files.column_types import LARGEST_EXACT
from pyome.files.header import Record, is_blank
from pyome.files.raw_columns import Column, Typed
from pyome.files.records import HEAD_ROWS, Layout, check_record, split_record, split_records
from pyome.files.table_options import TableOptions
from pyome.files.text_lines import Lines

Body = tuple[list[Column | Typed], Any]  # the columns, and the line of each row

# Older versions drop the last digits of a long decimal unless told not to.
_IS_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}
# With at most this share of distinct cells, words are few.
_REPETITIVE = 0.1
# With at most this share, decimals may be codes such as 250.10, so their text is looked at.
_LIKE_CODES = 0.7


def read_by_pandas(lines: Lines, layout: Layout, options: TableOptions) -> Body | None:
    """None unless the file is long, and each record is full."""
    names, width = layout.names, len(layout.names)
    regular = layout.head and all(len(record.cells) == width for record in layout.head)
    if len(lines) <= HEAD_ROWS or not regular or not "\t" <= layout.separator <= "~":
        return None
    samples = [Column([record.cells[k] for record in layout.head], options) for k in range(width)]
    decimal = options.decimal or ("," if any(s.marks == {","} for s in samples) else ".")
    if layout.separator in (" ", decimal):
        return None
    plain = {k for k, sample in enumerate(samples) if _is_plain(sample, decimal)}
    numeric = {k for k in plain if not _needs_text(names[k], samples[k], options)}
    repeating = {k for k, sample in enumerate(samples) if _is_few_words(sample)}
    gaps = {k: [s.cells[c] for c in np.flatnonzero(s.kinds == GAP)] for k, s in enumerate(samples)}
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
    starts = np.arange(first, len(lines) + 1)
    if len(frame) < len(starts):
        starts = _first_lines(lines, layout)
    kept = _full_rows(frame, lines, starts, layout) if len(frame) == len(starts) else None
    if kept is None:
        return None
    surprises = {k for k in numeric if not _is_settled(frame[k], samples[k], decimal, layout)}
    wanted = [k for k in numeric - surprises if options.needs(names[k])]
    surprises |= _padded_later(frame, wanted, lines, starts, layout)
    if surprises:
        frame[sorted(surprises)] = read(surprises, usecols=sorted(surprises))
    frame = frame if kept.all() else frame[kept].copy()
    # Identifiers and free text are slow to interpret, so that is done only where they are needed.
    idle = {k for k in range(width) if samples[k].words() and not options.needs(names[k])}
    for k in idle:
        frame[k] = frame[k].astype(object).str.strip()
    typed = (numeric - surprises) | idle
    columns = [
        Typed(frame[k], samples[k]) if k in typed else Column(frame[k], options) for k in frame
    ]
    return columns, starts[kept]


def _distinct(sample: Column) -> float:
    return len(sample.cells) / len(sample.codes)


def _is_few_words(sample: Column) -> bool:
    """Such text is read faster as a category. But pandas may retype numbers and truth values."""
    words = {word.lower() for word in sample.words()} - {"true", "false"}
    return bool(words) and _distinct(sample) < _REPETITIVE


def _is_plain(sample: Column, decimal: str) -> bool:
    """Whether a column's first cells are numbers that pandas can be left to read."""
    if sample.words():
        return False
    return sample.marks == {decimal} or bool(np.isin(sample.kinds, (PLAIN, GAP)).all())


def _needs_text(name: str, sample: Column, options: TableOptions) -> bool:
    """Whether a column of numbers may hold codes, whose spelling pandas would lose."""
    if name in options.labels or options.is_grouping(name):
        return True
    if name in options.numbers or not options.needs(name):
        return False
    if any(map(has_leading_zero, sample.cells)):
        return True
    decimals = [sample.cells[k] for k in np.flatnonzero(~np.isin(sample.kinds, (PLAIN, GAP)))]
    merge = len({cell.rstrip("0") for cell in decimals}) < len(decimals)
    repeat = bool(decimals) and _distinct(sample) < _LIKE_CODES
    return options.might_be_grouping(name) and (merge or repeat)


def _padded_later(
    frame: pd.DataFrame, columns: list[int], lines: Lines, starts: Indices, layout: Layout
) -> set[int]:
    """Codes are padded to one width, so if any has a leading zero, the smallest has."""
    padded = set()
    for k in columns:
        values = frame[k].to_numpy()
        row = int(np.argmin(np.where(values > 0, values, np.inf)))
        cells = split_record(lines, layout.separator, starts[row]).cells
        if k < len(cells) and has_leading_zero(cells[k]):
            padded.add(k)
    return padded


def _is_settled(values: pd.Series, sample: Column, decimal: str, layout: Layout) -> bool:
    """Whether pandas read numbers, and met no decimal mark whose meaning is unproven."""
    if values.dtype.kind != "f":
        return values.dtype.kind == "i"
    proven = sample.marks == {decimal} or layout.separator == ","
    return proven and not values.abs().max() > LARGEST_EXACT


def _first_lines(lines: Lines, layout: Layout) -> Indices:
    """The line on which each record starts, where quoted cells run over several."""
    first = end = layout.head[0].line
    is_start = np.arange(len(lines) + 1) >= first
    for line in lines.with_odd_quotes().tolist():
        if line >= end:
            record = split_record(lines, layout.separator, line)
            end = line + 1 + _breaks(record)
            if end > line + 1:
                check_record(record, lines, layout)
            is_start[line + 1 : end] = False
    return np.flatnonzero(is_start)


def _breaks(record: Record) -> int:
    return sum(cell.count("\n") for cell in record.cells)


def _full_rows(frame: pd.DataFrame, lines: Lines, starts: Indices, layout: Layout) -> Mask | None:
    """Which rows are not blank, or None if one is short. pandas pads those without a word."""
    kept = np.ones(len(frame), bool)
    last = frame[frame.columns[-1]]
    suspect = last.isna()
    if last.dtype.kind == "O":
        suspect |= last.isin([c for c in last.dropna().unique() if is_blank([c])])
    rows = np.flatnonzero(suspect)
    kept[rows] = False
    ends = np.append(starts[1:], len(lines) + 1)
    spans = zip(starts[rows].tolist(), ends[rows].tolist(), strict=True)
    texts = [lines.text(start - 1, end - 1) for start, end in spans]
    for record in split_records(texts, layout.separator):
        if len(record.cells) != len(layout.names):
            return None
        kept[rows[record.line - 1]] = True
    # A last row with empty cells after a blank one may be a note.
    return None if suspect.iloc[-1] and not kept.all() else kept
