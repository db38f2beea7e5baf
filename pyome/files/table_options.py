"""What the user has said about a file, beyond what can be detected."""

from collections.abc import Callable
from dataclasses import dataclass

from pyome.errors import ArgumentError, check_choice

_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class TableOptions:
    """`uses` tells by name whether a column is needed. If it is None, all are."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    uses: Callable[[str], bool] | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("--decimal", self.decimal, (".", ","))
        if self.header_line is not None and self.header_line < 1:
            raise ArgumentError(f"--header-line counts from 1, so it cannot be {self.header_line}.")

    def needs(self, name: str) -> bool:
        return self.uses is None or self.uses(name)


def separator_character(given: str | None) -> str | None:
    if given is None:
        return None
    separator = _NAMED_SEPARATORS.get(given.lower(), given)
    if len(separator) != 1 or separator in '"\r\n':
        raise ArgumentError(
            f"--sep takes one character such as ';', or tab or space. It cannot be {given!r}."
        )
    return separator
