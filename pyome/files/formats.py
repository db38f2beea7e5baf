"""Read the user's table, whatever its format. pandas is imported only when a file is read."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from pyome.errors import ArgumentError, DataError, did_you_mean
from pyome.files.table_options import TableOptions, separator_character

if TYPE_CHECKING:
    import pandas as pd

_UNREADABLE = {
    (b"\xd0\xcf\x11\xe0",): "an old (.xls) or password-protected Excel file",
    (b"\x1f\x8b", b"BZh91", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed",
    (b"%PDF-",): "a PDF",
    (b"$FL2", b"$FL3", b"<stata_dta>", b"RDX2\n", b"RDX3\n"): "an SPSS, Stata or R data file",
}


def read_table(
    path: str,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    sheet: str | int | None = None,
    missing: Iterable[str] = (),
    uses: Callable[[str], bool] | None = None,
) -> "pd.DataFrame":
    """The table in a file, or in standard input if `path` is "-", indexed by line or row.

    `uses` tells by name whether a column is needed. The others come back too, except those that
    cannot be read without a guess.
    """
    options = TableOptions(
        encoding,
        separator_character(separator),
        decimal,
        header_line,
        None if sheet is None else str(sheet),
        tuple(word.strip() for word in ([missing] if isinstance(missing, str) else missing)),
        uses,
    )
    content = _content(path)
    try:
        return _read(content, options)
    except DataError as error:
        where = "standard input" if path == "-" else path
        raise DataError(f"Cannot read {where}. {error}") from error


def _content(path: str) -> bytes:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("'-' reads standard input, but nothing is piped in. Name a file.")
        return sys.stdin.buffer.read()
    file = Path(path)
    try:
        return file.read_bytes()
    except FileNotFoundError as error:
        nearest = did_you_mean(str(path), map(str, file.parent.glob("*")))
        raise DataError(f"There is no file {path}.{nearest}") from error
    except OSError as error:
        cause = "it is a folder" if file.is_dir() else error.strerror
        raise DataError(f"Cannot read {path}: {cause}.") from error


def _read(content: bytes, options: TableOptions) -> "pd.DataFrame":
    from pyome.files.delimited import read_delimited
    from pyome.files.workbooks import read_parquet, read_workbook

    for starts, kind in _UNREADABLE.items():
        if content.startswith(starts):
            raise DataError(f"It is {kind}. Save it as plain CSV, xlsx or Parquet.")
    if content.startswith(b"PK\x03\x04"):
        _refuse_flags("a workbook", encoding=options.encoding, sep=options.separator)
        return read_workbook(content, options)
    # A text file may have a first column named PAR1, but no control byte follows that.
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:1000]):
        _refuse_flags("a Parquet file", encoding=options.encoding, sep=options.separator)
        _refuse_flags("a Parquet file", sheet=options.sheet, header_line=options.header_line)
        return read_parquet(content, options)
    _refuse_flags("a text file", sheet=options.sheet)
    return read_delimited(content, options)


def _refuse_flags(kind: str, **flags: object) -> None:
    for flag, value in flags.items():
        if value is not None:
            raise ArgumentError(f"--{flag.replace('_', '-')} does not apply to {kind}.")
