"""Read the table in a user's file, whatever its format.

`read_table` is the entry point for Python, and `read_file` for the command line. The content is
unpacked if it is compressed, its first bytes identify the format, and that format's reader takes
over. The readers are imported late, so that `pyome --help` does not have to load pandas.
"""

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

# The bytes with which each format starts. Anything else is taken for text.
_SIGNATURES = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    # A text file may have a first column named PAR1, but no control byte follows that.
    "Parquet": rb"PAR1.*[\0\x15]",
    "Feather": rb"ARROW1\0|FEA1.*\0",
    "R": rb"(RD[XA][23]\r?\n)?(X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n)",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]@",
    "SPSS portable": rb".{0,200}SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_SIGNATURE_BYTES = 1000
_UNREADABLE = {b"%PDF-": "a PDF", b"SQLite format 3\0": "an SQLite database"}
# The options that apply to only some formats.
_APPLIES_TO = {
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
    """Read the table in a file into a DataFrame.

    The content decides the format: delimited text, a workbook, Parquet, Feather, or a file of R,
    Stata, SPSS or SAS, any of which may be compressed. The encoding, separator, decimal mark and
    header are detected. If the file can be read in two ways, an error or a warning names the
    argument that settles it.

    Parameters
    ----------
    path : str, path or open file
        The file to read. "-" means standard input.
    columns : str or list of str, optional
        The only columns to return. A problem in any other column then stops nothing.
    labels : str or list of str, optional
        Columns to read as Categoricals of their text, so that 250.1 and 250.10 stay apart.
    numbers : str or list of str, optional
        Columns to read as numbers, even if they have leading zeros or value labels.
    missing : str, number or list of them, optional
        More spellings of a missing value, such as -999. "" keeps words like NA as categories.
    encoding : str, optional
        The encoding of the text, such as "cp1252".
    sep : str, optional
        The separator: one character, "tab", or "space" for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    names : list of str, optional
        A name for every column of a text file or sheet that has no header. Together with
        `header_line`, they replace the names in that line.
    header_line : int, optional
        The line or row that holds the column names, counted from 1.
    last_line : int, optional
        The last line or row of the data. If it is given, no row of totals is looked for.
    sheet : str or int, optional
        The sheet of a workbook, by name or by number from 1.
    member : str, optional
        The file to read in an archive, or the data frame in an RData file.
    max_unpacked : float, default 500
        The most megabytes to which a compressed file may unpack.

    Returns
    -------
    pandas.DataFrame
        The table, indexed by each observation's line or row in the file, counted from 1.

    Raises
    ------
    DataError
        If the file cannot be read, is ambiguous, or clearly ends in a row of totals.
    ArgumentError
        If an argument is invalid, or does not apply to the file's format.

    Examples
    --------
    >>> import io
    >>> import pyome
    >>> file = io.StringIO("dose;weight\\n1;12,5\\n2;-999\\n4;9,0\\n")
    >>> table = pyome.read_table(file, missing=-999)
    >>> table["weight"].tolist()
    [12.5, nan, 9.0]
    >>> table.index.tolist()
    [2, 3, 4]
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
    """Read a table. Columns that are not needed are returned too, unless they are ambiguous."""
    if isinstance(source, io.TextIOBase) and options.encoding is not None:
        raise ArgumentError("--encoding does not apply to a file that is already open as text.")
    content = read_bytes(source)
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
    """Convert one value or several to a tuple of text, trimmed and normalized as cells are."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(
        unicodedata.normalize("NFC", str(each).strip()) for each in (given if several else [given])
    )


def _check_names(names: Iterable[str], frame: "pd.DataFrame", flag: str) -> None:
    for name in names:
        if name not in frame:
            hint = did_you_mean(name, frame.columns)
            raise DataError(f"The file has no column {name!r}, which {flag} names.{hint}")


def read_bytes(source: Source) -> bytes:
    """Return the bytes of a path, an open file or standard input."""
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
    """Unpack the content, and pass it to the reader for its format."""
    from pyome.files import archives, delimited, typed, workbooks

    content, member = archives.unpack(content, options)
    kind = _format(content[:_SIGNATURE_BYTES])
    for flag, formats in _APPLIES_TO.items():
        if getattr(options, flag) is not None and kind not in formats:
            raise ArgumentError(f"--{flag.replace('_', '-')} does not apply to {kind} files.")
    if kind == "R":
        return typed.read_r(content, member, options)
    if member is not None:
        raise ArgumentError("--member applies only to archives and RData files.")
    if kind == "text":
        return delimited.read_delimited(content, options)
    if kind == "workbook":
        return workbooks.read_workbook(content, options)
    if kind in ("Parquet", "Feather"):
        return typed.read_arrow(content, kind, options)
    return typed.read_labelled(content, kind, path, options)


def _format(start: bytes) -> str:
    """Identify a format from the first bytes of the content."""
    for signature, kind in _UNREADABLE.items():
        if start.startswith(signature):
            raise DataError(f"It is {kind}. Save the table as CSV, xlsx or Parquet.")
    matches = (kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    return next(matches, "text")
