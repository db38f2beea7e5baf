"""Read the user's table, whatever its format. pandas is imported only when a file is read."""

import io
import os
import re
import sys
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from pyome._progress import working
from pyome.errors import ArgumentError, DataError, did_you_mean
from pyome.files.table_options import MAX_UNPACKED_MB, TableOptions, with_keywords

if TYPE_CHECKING:
    import pandas as pd

Source = str | os.PathLike[str] | IO[Any]

# How each format's content starts. Anything else is taken for text.
_SIGNATURES = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    # A text file may have a first column named PAR1, but no control byte follows that.
    "Parquet": rb"PAR1.*[\0\x15]",
    "Feather": rb"ARROW1\0|FEA1.*\0",
    "R": rb"(RDX[23]\n)?X\n\0\0\0[\x02\x03]",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]@",
    "SPSS portable": rb".{0,200}SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_SIGNATURE_BYTES = 1000
_UNREADABLE = {b"%PDF-": "a PDF", b"SQLite format 3\0": "an SQLite database"}
# The flags that only some formats take.
_TAKEN_BY = {
    "sep": {"text"},
    "names": {"text", "workbook"},
    "header_line": {"text", "workbook"},
    "sheet": {"workbook"},
    "encoding": {"text", "R", "Stata", "SPSS", "SAS", "SAS transport"},
}


def read_table(
    path: Source,
    *,
    columns: str | Iterable[str] | None = None,
    labels: str | Iterable[str] = (),
    numbers: str | Iterable[str] = (),
    missing: str | float | Iterable[str | float] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    names: str | Iterable[str] | None = None,
    header_line: int | None = None,
    last_line: int | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    max_unpacked: float = MAX_UNPACKED_MB,
) -> "pd.DataFrame":
    """The table in a file, indexed by its line or row there, counted from 1.

    `path` is a path, an open file, or "-" for standard input. The content decides the format.
    Where it can be read in two ways, a DataError names the argument that settles it.

    columns: the only ones to return. Doubts about the others then stop nothing.
    labels: columns to read as Categoricals of their text, so that 250.1 and 250.10 stay apart.
    numbers: columns to read as numbers, despite leading zeros or value labels.
    missing: more spellings of a missing value. "" keeps words such as NA as categories.
    encoding, sep, decimal: the text's encoding, separator and decimal mark.
    names: the column names of a file that has no header.
    header_line, last_line: the line or row of the column names, and the last one of the data.
    sheet: a workbook's sheet, by name or by number from 1.
    member: a file in an archive, or a data frame in an RData file.
    max_unpacked: the most megabytes that a compressed file may unpack to.
    """
    wanted = None if columns is None else as_texts(columns)
    try:
        options = TableOptions(
            encoding=encoding,
            sep=sep,
            decimal=decimal,
            names=None if names is None else as_texts(names),
            header_line=header_line,
            last_line=last_line,
            sheet=sheet,
            member=member,
            missing=as_texts(missing),
            labels=as_texts(labels),
            numbers=as_texts(numbers),
            max_unpacked=max_unpacked,
            uses=None if wanted is None else wanted.__contains__,
            in_python=True,
        )
        with working("Reading the file"):
            frame = read_file(path, options)
    except (ArgumentError, DataError) as error:
        raise type(error)(with_keywords(str(error))) from None
    if wanted is None:
        return frame
    _check_names(wanted, frame, "columns=")
    return frame[list(dict.fromkeys(wanted))]


def read_file(source: Source, options: TableOptions) -> "pd.DataFrame":
    """Columns that are not needed come back too, except those that would take a guess."""
    if isinstance(source, io.TextIOBase) and options.encoding is not None:
        raise ArgumentError("--encoding does not apply to a file that is already open as text.")
    content = _content(source)
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    try:
        frame = _read(content, path, options)
    except DataError as error:
        name = source if path else getattr(source, "name", "the file")
        where = "standard input" if source == "-" else name
        raise DataError(f"Cannot read {where}. {error}") from error
    _check_names(options.labels, frame, "--labels")
    _check_names(options.numbers, frame, "--numbers")
    return frame


def as_texts(given: Any) -> tuple[str, ...]:
    """One name or spelling, or several, as the readers clean a cell."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(
        unicodedata.normalize("NFC", str(each).strip()) for each in (given if several else [given])
    )


def _check_names(names: Iterable[str], frame: "pd.DataFrame", flag: str) -> None:
    for name in names:
        if name not in frame:
            hint = did_you_mean(name, frame.columns)
            raise DataError(f"The file has no column {name!r}, which {flag} names.{hint}")


def _content(source: Source) -> bytes:
    if hasattr(source, "read"):
        content = source.read()
        return content.encode() if isinstance(content, str) else content
    if not isinstance(source, str | os.PathLike):
        raise ArgumentError(f"Give a path or an open file, not {type(source).__name__}.")
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("'-' reads standard input, but nothing is piped in. Name a file.")
        return sys.stdin.buffer.read()
    if re.match("(https?|ftp|s3)://", str(source)):
        raise DataError(f"{source} is an address, and only files are read. Download it first.")
    file = Path(os.path.expanduser(source))
    try:
        return file.read_bytes()
    except FileNotFoundError as error:
        nearest = did_you_mean(str(source), map(str, file.parent.glob("*")))
        raise DataError(f"There is no file {source}.{nearest}") from error
    except OSError as error:
        cause = "it is a folder" if os.path.isdir(file) else error.strerror
        raise DataError(f"Cannot read {source}: {cause}.") from error


def _read(content: bytes, path: Path | None, options: TableOptions) -> "pd.DataFrame":
    from pyome.files import arrow_files, delimited, labelled_files, r_files, unpacking, workbooks

    content, member = unpacking.unpack(content, options)
    kind = _format(content[:_SIGNATURE_BYTES])
    for flag, formats in _TAKEN_BY.items():
        if getattr(options, flag) is not None and kind not in formats:
            raise ArgumentError(f"--{flag.replace('_', '-')} does not apply to {kind} files.")
    if kind == "R":
        return r_files.read_r(content, member, options)
    if member is not None:
        raise ArgumentError("--member applies only to archives and RData files.")
    if kind == "text":
        return delimited.read_delimited(content, options)
    if kind == "workbook":
        return workbooks.read_workbook(content, options)
    if kind in ("Parquet", "Feather"):
        return arrow_files.read_arrow(content, kind, options)
    return labelled_files.read_labelled(content, kind, path, options)


def _format(start: bytes) -> str:
    for signature, kind in _UNREADABLE.items():
        if start.startswith(signature):
            raise DataError(f"It is {kind}. Save the table as CSV, xlsx or Parquet.")
    matches = (kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    return next(matches, "text")
