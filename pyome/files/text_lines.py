"""A text's lines, found without making a string of each."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyome._arrays import Indices

_BYTES_AT_ONCE = 2**18  # few enough to stay in the processor's cache


class Lines(Sequence[str]):
    """The lines of UTF-8 `content`, up to a last one, and without empty ones at the end."""

    def __init__(self, content: bytes, last: int | None = None) -> None:
        ends = np.append(_positions(content, "\n"), len(content))[:last]
        filled = np.flatnonzero(np.diff(ends, prepend=-1) > 1)
        ends = ends[: filled[-1] + 1 if len(filled) else 1]
        self.starts = np.append(0, ends + 1)  # with one more, where a next line would start
        self.content = content[: ends[-1]] if len(content) > ends[-1] + 1 else content

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, at: Any) -> Any:
        if not isinstance(at, slice):
            at = range(len(self))[at]
            return self.text(at, at + 1)
        span = range(len(self))[at]
        return self.text(span.start, span.stop).split("\n") if span else []

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))

    def text(self, start: int, stop: int) -> str:
        return self.content[self.starts[start] : self.starts[stop] - 1].decode()

    def with_odd_quotes(self) -> Indices:
        """Which lines, counted from 1, may open or close a quoted cell that has line breaks."""
        before = np.searchsorted(_positions(self.content, '"'), self.starts)
        return np.flatnonzero(np.diff(before) % 2) + 1


def _positions(content: bytes, character: str) -> Indices:
    codes = np.frombuffer(content, np.uint8)
    starts = range(0, len(codes) + 1, _BYTES_AT_ONCE)
    found = (k + np.flatnonzero(codes[k : k + _BYTES_AT_ONCE] == ord(character)) for k in starts)
    return np.concatenate(list(found))
