"""Flags that say how to read the user's file."""

import re
import unicodedata
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING

from pyome.files.formats import read_table

if TYPE_CHECKING:
    import pandas as pd

_FLAGS = ("encoding", "separator", "decimal", "header_line", "sheet", "missing")
_EVERY_COLUMN = re.compile(r"(?<![\w.`'\"])\.(?![\w.`'\"])")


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


def _mentioned_in(texts: list[str]) -> Callable[[str], bool]:
    joined = unicodedata.normalize("NFC", "\n".join(texts))
    return lambda name: (
        name in joined and bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", joined))
    )
