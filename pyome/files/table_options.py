"""The options that say how to read a file, shared by `read_table` and the command line.

Messages in this package name an option by its flag, such as --header-line. For a caller in
Python, `with_keywords` rewrites the flag as the keyword argument.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

from pyome.errors import ArgumentError, DataWarning, check_choice, warn

MAX_UNPACKED_MB = 500

_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_FLAG = re.compile(
    r"--(encoding|sep|decimal|names|header-line|last-line|sheet|member|missing|labels|numbers"
    r"|max-unpacked)\b(?:[ =]('[^']*'|\d+|cp\d+))?"
)


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `read_table`, and what the caller knows about the use of the columns.

    Attributes
    ----------
    uses
        Tells from its name whether a column is needed. If it is None, every column is.
    groups_by
        Tells whether a column's values name groups, as in C(x). If it is None, that is unknown.
    in_python
        True if messages should name keyword arguments instead of flags.
    keeps_empty_rows
        True if a row of empty cells is kept as missing values, so that predictions line up with
        the rows of the file.
    copied
        Columns that are also returned as the file has them, each under its `copy_name`.
    """

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    names: tuple[str, ...] | None = None
    header_line: int | None = None
    last_line: int | None = None
    sheet: str | int | None = None
    member: str | None = None
    missing: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    max_unpacked: float = MAX_UNPACKED_MB
    uses: Callable[[str], bool] | None = None
    groups_by: Callable[[str], bool] | None = None
    in_python: bool = False
    keeps_empty_rows: bool = False
    copied: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("--decimal", self.decimal, (".", ","))
        for flag, line in ("--header-line", self.header_line), ("--last-line", self.last_line):
            if line is not None and not (isinstance(line, Integral) and line >= 1):
                raise ArgumentError(f"{flag} counts from 1, so it cannot be {line!r}.")
        if self.names is not None and not any(self.names):
            raise ArgumentError("--names needs the name of at least one column.")
        if self.last_line and self.last_line <= (self.header_line or 0):
            raise ArgumentError("--last-line must be greater than --header-line.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ArgumentError(
                f"--sep takes one character such as ';', or tab or space, not {self.sep!r}."
            )
        if not (isinstance(self.max_unpacked, int | float) and self.max_unpacked > 0):
            raise ArgumentError("--max-unpacked takes a positive number of megabytes.")
        if both := set(self.labels) & set(self.numbers):
            raise ArgumentError(f"Column {min(both)!r} is given to both --labels and --numbers.")

    @property
    def separator(self) -> str | None:
        """The character that `sep` names, or None if it is to be detected."""
        return None if self.sep is None else _NAMED_SEPARATORS.get(self.sep.lower(), self.sep)

    def needs(self, name: str) -> bool:
        """Return True if the column is used, so that a problem in it must be reported."""
        named = (*self.labels, *self.numbers, *map(copy_name, self.copied))
        return self.uses is None or self.uses(name) or name in named

    def is_grouping(self, name: str) -> bool:
        """Return True if the column's values are known to name groups."""
        return name not in self.numbers and self.groups_by is not None and self.groups_by(name)

    def might_be_grouping(self, name: str) -> bool:
        """Return True if the column is needed, and no formula shows how it will be used."""
        return name not in self.numbers and self.groups_by is None and self.needs(name)

    def warn(self, message: str) -> None:
        """Issue a DataWarning that names options as the caller writes them."""
        warn(with_keywords(message) if self.in_python else message, DataWarning)


def copy_name(name: str) -> str:
    """Name the unconverted copy of a column. Names in a file are trimmed, so none is the same."""
    return f"{name} "


def with_keywords(message: str) -> str:
    """Rewrite a message for Python, so that `--header-line 3` becomes `header_line=3`."""

    def keyword(flag: re.Match[str]) -> str:
        value = flag[2] or "…"
        return f"{flag[1].replace('-', '_')}={repr(value) if value.startswith('cp') else value}"

    return _FLAG.sub(keyword, message)
