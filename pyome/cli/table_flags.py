"""Flags that say how to read the user's file."""

import re
import unicodedata
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from pyome.files.formats import as_texts, read_file
from pyome.files.table_options import MAX_UNPACKED_MB, TableOptions

if TYPE_CHECKING:
    import pandas as pd

_SINGLE = ("encoding", "sep", "decimal", "names", "header_line", "last_line", "sheet", "member")
_REPEATABLE = {
    "missing": (
        "TEXT",
        "one more spelling of a missing value; --missing '' keeps words such as NA as categories",
    ),
    "labels": ("COLUMN", "read as labels, though it looks like numbers"),
    "numbers": ("COLUMN", "read as numbers, despite leading zeros or value labels"),
}
# Other commands' flags that name a column, or several, whose values name groups.
_GROUPING_FLAGS = ("cluster", "strata")
_EVERY_COLUMN = re.compile(r"(?<![\w.`'\"])\.(?![\w.`'\"])")
_NAME = r"""(?:`([^`]*)`|Q\(["'](.*?)["']\)|([\w.]+))"""
_AS_LABELS = re.compile(
    rf"""\b(?:C|factor|strata)\(\s*{_NAME}\s*[,)]|{_NAME}\s*[=!]=\s*["']"""
    rf"""|["']\s*[=!]=\s*{_NAME}"""
)


def add_table_flags(parser: ArgumentParser, metavar: str | None = None) -> None:
    parser.add_argument(
        "file",
        metavar=metavar,
        help="CSV or other text, a workbook, Parquet, Feather, or a file of R, Stata, SPSS or SAS."
        " It may be compressed, or - for standard input",
    )
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="text encoding, such as cp1252")
    add("--sep", metavar="CHAR", help="separator: a character, tab or space")
    add("--decimal", metavar="MARK", help="decimal mark: . or ,")
    add(
        "--names",
        type=lambda text: as_texts(text.split(",")),
        metavar="A,B,C",
        help="column names for a file that has no header, separated by commas",
    )
    add("--header-line", type=int, metavar="N", help="line or row of the column names, from 1")
    add("--last-line", type=int, metavar="N", help="last line or row of the data")
    add("--sheet", metavar="NAME", help="sheet of a workbook, by name or number")
    add("--member", metavar="NAME", help="file in an archive, or data frame in an RData file")
    for flag, (metavar, text) in _REPEATABLE.items():
        add(f"--{flag}", action="append", default=[], metavar=metavar, help=f"{text} (repeatable)")
    add(
        "--max-unpacked",
        type=float,
        default=MAX_UNPACKED_MB,
        metavar="MB",
        help=f"limit on a compressed file's unpacked size (default {MAX_UNPACKED_MB})",
    )


def reading_options(namespace: Namespace) -> dict[str, Any]:
    """The flags that were given and that would hold for another file of the same kind.

    --last-line belongs to one file. --labels and --numbers show in the types of the fit's columns.
    """
    given = {flag: getattr(namespace, flag) for flag in (*_SINGLE, "missing")}
    return {flag: value for flag, value in given.items() if value and flag != "last_line"}


def read_from_flags(
    namespace: Namespace,
    formula: str | None = None,
    labels: Iterable[str] = (),
    *,
    keeps_empty_rows: bool = False,
    copied: Iterable[str] = (),
) -> "pd.DataFrame":
    """Read the file, needing only the columns that the formula or another flag mentions.

    `labels` adds to --labels, as a fitted model's factors must when it predicts.
    """
    given = vars(namespace)
    own = {flag: given[flag] for flag in (*_SINGLE, "max_unpacked")}
    own |= {flag: as_texts(given[flag]) for flag in _REPEATABLE}
    own["labels"] += tuple(name for name in labels if name not in own["numbers"])
    own |= {"keeps_empty_rows": keeps_empty_rows, "copied": tuple(copied)}
    if formula is None:
        return read_file(namespace.file, TableOptions(**own))
    groups = [name for flag in _GROUPING_FLAGS for name in as_texts(given.get(flag) or ())]
    groups += as_texts("".join(names) for names in _AS_LABELS.findall(formula))
    others = [v for key, v in given.items() if isinstance(v, str) and key not in ("file", *own)]
    uses = None if _EVERY_COLUMN.search(formula) else _mentioned_in([formula, *groups, *others])
    return read_file(namespace.file, TableOptions(**own, uses=uses, groups_by=groups.__contains__))


def _mentioned_in(texts: list[str]) -> Callable[[str], bool]:
    joined = unicodedata.normalize("NFC", "\n".join(texts))
    return lambda name: (
        name in joined and bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", joined))
    )
