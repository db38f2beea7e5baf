"""Read the user's table, whatever its format. pandas is imported only when a file is read."""

import re
import sys
import unicodedata
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from pyome.cli.files.options import TableOptions, separator_character
from pyome.errors import ArgumentError, DataError, did_you_mean

if TYPE_CHECKING:
    import pandas as pd

_FLAGS = ("encoding", "separator", "decimal", "header_line", "sheet", "missing")
_EVERY_COLUMN = re.compile(r"(?<![\w.`'\"])\.(?![\w.`'\"])")
_UNREADABLE = {
    (b"\xd0\xcf\x11\xe0",): "an old (.xls) or password-protected Excel file",
    (b"\x1f\x8b", b"BZh91", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed",
    (b"%PDF-",): "a PDF",
    (b"$FL2", b"$FL3", b"<stata_dta>", b"RDX2\n", b"RDX3\n"): "an SPSS, Stata or R data file",
}


def add_table_flags(parser: ArgumentParser) -> None:
    parser.add_argument("file", help="a CSV, TSV, xlsx or Parquet file, or - for standard input")
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="text encoding, such as cp1252")
    add("--sep", dest="separator", metavar="CHAR", help="separator: a character, tab or space")
    add("--decimal", metavar="MARK", help="decimal mark: . or ,")
    add("--header-line", type=int, metavar="N", help="line or row of the column names, from 1")
    add("--sheet", metavar="NAME", help="sheet of a workbook, by name or number")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="one more spelling of a missing value (repeatable);"
        " --missing '' keeps words such as NA as categories",
    )


def read_from_flags(namespace: Namespace, formula: str | None = None) -> "pd.DataFrame":
    """Read the file, needing only the columns that the formula or another flag mentions."""
    given = vars(namespace)
    uses = None
    if formula is not None and not _EVERY_COLUMN.search(formula):
        others = [value for key, value in given.items() if key not in ("file", *_FLAGS)]
        uses = _mentioned_in([formula, *(value for value in others if isinstance(value, str))])
    return read_table(namespace.file, **{flag: given[flag] for flag in _FLAGS}, uses=uses)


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


def _mentioned_in(texts: list[str]) -> Callable[[str], bool]:
    joined = unicodedata.normalize("NFC", "\n".join(texts))
    return lambda name: (
        name in joined and bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", joined))
    )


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
    from pyome.cli.files.delimited import read_delimited
    from pyome.cli.files.sheets import read_parquet, read_workbook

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
