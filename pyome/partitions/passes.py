"""One pass over a Dask DataFrame: apply a function to each partition, and combine the results.

Results are combined in a fixed tree, so they do not depend on which worker computed what, or on
whether a task had to be repeated. Each pass also takes a checksum of every partition, since a fit
to data that change between its passes would be the fit of no data at all.
"""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pyome._progress import now_at, working
from pyome._threads import one_blas_thread
from pyome._version import __version__
from pyome.errors import ArgumentError, DataError, PyomeError, without_warnings
from pyome.matrix.base import blocks

#: Row i of partition k has the label (k + 1)·ROW_LABELS + i, which messages spell out.
ROW_LABELS = 10**12
#: A task combines the results of this many others.
FAN_IN = 8
#: A checksum takes this many rows at a time, which stay in the processor's cache.
CHECKSUM_ROWS = 2**15
_LABELLED_ROW = re.compile(r"\brow (\d{13,})")

Combine = Callable[[Any, Any], Any]
#: By partition and by the columns that were read.
Checksums = dict[tuple[int, tuple[Any, ...]], int]


def added(first: Any, second: Any) -> Any:
    """The sum of two numbers or arrays, or of two lists or tuples of those, entry by entry."""
    if not isinstance(first, list | tuple):
        return first + second
    sums = list(map(added, first, second))
    return getattr(type(first), "_make", type(first))(sums)


def combined(results: Iterable[Any], combine: Combine) -> Any:
    """Combine the results as they come. None stands for no rows."""
    present = (result for result in results if result is not None)
    return reduce(combine, present, next(present, None))


class Partitions:
    """The columns of a Dask DataFrame that a model reads."""

    def __init__(self, frame: Any, columns: Sequence[Any]) -> None:
        self.frame, self.columns = frame, tuple(columns)
        #: How many times the data have been read.
        self.passes = 0
        self._checksums: Checksums = {}
        self._held: dict[Any, Any] = {}

    def __len__(self) -> int:
        return int(self.frame.npartitions)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Partitions":
        return self

    def reduce(
        self,
        function: Callable[[Any], Any],
        combine: Combine = added,
        also: Any = None,
        prepare: Callable[[pd.DataFrame], Iterable[Any]] | None = None,
    ) -> Any:
        """Make a pass. `function` is sent to the workers, and gets each partition that has rows.

        `also` is a further column to read. With `prepare`, the function gets what that makes of the
        partition. If the user has persisted the rows, the first such results are persisted too.
        """
        import dask

        columns = tuple(dict.fromkeys([*self.columns, *[also] * (also is not None)]))
        # Dask's full optimization would merge partitions, which changes their numbers and size.
        parts = self.frame[list(columns)].simplify().to_delayed(optimize_graph=False)

        def tasks(work: Callable[..., Any], inputs: Iterable[Any]) -> list[Any]:
            task = dask.delayed(work, traverse=False)
            return [task(*arguments) for arguments in inputs]

        def reading(first: Callable[[pd.DataFrame], Any]) -> list[Any]:
            work = partial(_read, first, {self.columns, columns}, __version__)
            known = (self._checksums.get((k, self.columns)) for k in range(len(parts)))
            return tasks(work, zip(range(len(parts)), parts, known, strict=True))

        self.passes += 1
        now_at(stage := f"pass {self.passes} over {len(parts):,} partitions")
        with working("Reading the partitions"), self.naming_rows(), self._naming_files(parts):
            now_at(stage)
            is_persisted = type(self.frame.expr).__name__ == "FromGraph"
            if prepare is not None and is_persisted and not self._held:
                self._held[prepare] = dask.persist(*reading(lambda rows: _Held(prepare(rows))))
            if also is None and prepare in self._held:
                level = tasks(partial(_continued, function), zip(self._held[prepare]))
            else:
                level = reading(function if prepare is None else lambda f: function(prepare(f)))
            while len(level) > 1:
                groups = (level[group] for group in blocks(len(level), FAN_IN))
                level = tasks(partial(_merged, combine), groups)
            result, checksums = level[0].compute()
        for key, checksum in checksums.items():
            if self._checksums.setdefault(key, checksum) != checksum:
                raise DataError(
                    f"The data changed while they were in use: {self.name(key[0])} has other rows"
                    " than at first. Was a file written to, or does the DataFrame draw random"
                    " numbers? Write the rows to files that stay as they are, and fit those."
                )
        return result

    def name(self, k: int) -> str:
        """What a message calls partition k: with its file, if it comes from one of Parquet."""
        # Dask has no public way to a partition's file, so the name must do without if this fails.
        with suppress(AttributeError, LookupError, TypeError, ValueError):
            steps = list(self.frame.expr.walk())
            [plan] = [step._plan for step in steps if type(step).__name__.startswith("ReadParquet")]
            if {step.npartitions for step in steps} == {len(plan["parts"])}:
                return f"partition {k} ({plan['parts'][k]['piece'][0]})"
        return f"partition {k}"

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """Make the errors that are raised within say which partition a row is in."""

        def spelt(label: re.Match[str]) -> str:
            k, row = divmod(int(label[1]), ROW_LABELS)
            return f"row {row} of {self.name(k - 1)}"

        try:
            yield
        except DataError as error:
            # Such a count would be of only a part of the rows.
            message = re.sub(r" Rows like this: \d+\.", "", str(error))
            error.args = (_LABELLED_ROW.sub(spelt, message),)
            raise

    @contextmanager
    def _naming_files(self, parts: Sequence[Any]) -> Iterator[None]:
        """After an error, name the first partition that cannot be read, as Dask's does not."""
        import dask

        try:
            yield
        except PyomeError:
            raise
        except Exception:
            for k, part in enumerate(parts):
                try:
                    dask.delayed(len)(part).compute()
                except Exception as error:
                    is_column = isinstance(error, KeyError)
                    fault = "lacks a column that the model needs" if is_column else "cannot be read"
                    raise DataError(
                        f"Of the data, {self.name(k)} {fault}. {type(error).__name__}: {error}"
                    ) from error
            raise


class _Held:
    """What was made of a partition. It tells Dask its size, so that a worker can spill it."""

    def __init__(self, parts: Iterable[Any]) -> None:
        self.parts = list(parts)

    def __sizeof__(self) -> int:
        return sum(map(sys.getsizeof, self.parts))


@contextmanager
def _on_worker() -> Iterator[None]:
    # The sample gives each warning once. Dask's threads leave BLAS no spare core.
    with without_warnings(), one_blas_thread(ROW_LABELS, 1), np.errstate(all="ignore"):
        yield


def _continued(function: Callable[[Any], Any], read: tuple[Any, Checksums]) -> Any:
    held, checksums = read
    with _on_worker():
        return held and function(held.parts), checksums


def _read(
    function: Callable[[pd.DataFrame], Any],
    checked: set[tuple[Any, ...]],
    version: str,
    k: int,
    frame: pd.DataFrame,
    known: int | None,
) -> tuple[Any, Checksums]:
    """The task of partition k, which had the checksum `known` in an earlier pass."""
    if version != __version__:
        raise ArgumentError(
            f"A worker has pyome {__version__}, and this machine has {version}."
            " Install the same version on both."
        )
    if not len(frame):
        return None, {(k, columns): 0 for columns in checked}
    first, frame = (k + 1) * ROW_LABELS, frame.copy(deep=False)
    frame.index = pd.RangeIndex(first, first + len(frame))
    checksums = {(k, columns): _checksum(frame, columns) for columns in checked}
    if known is not None and known not in checksums.values():
        return None, checksums
    with _on_worker():
        try:
            return function(frame), checksums
        except DataError as error:
            if _LABELLED_ROW.search(str(error)):
                raise
            raise DataError(f"In the rows from row {first} on: {error}") from error


def _merged(combine: Combine, *results: tuple[Any, Checksums]) -> tuple[Any, Checksums]:
    checksums = {key: value for _, each in results for key, value in each.items()}
    with _on_worker():
        return combined((result for result, _ in results), combine), checksums


def _checksum(frame: pd.DataFrame, columns: Sequence[Any]) -> int:
    """The sum of a hash of each row. It ignores their order, which a shuffle does not repeat."""
    words = [_as_words(frame[name]) for name in columns]
    total = 0
    for rows in blocks(len(frame), CHECKSUM_ROWS):
        hashes = np.zeros(len(words[0][rows]), np.uint64)
        for column in words:
            hashes += column[rows]
            hashes ^= hashes >> np.uint64(29)
        total += int(pd.util.hash_array(hashes).sum())
    return total % 2**64


def _as_words(column: pd.Series) -> np.ndarray:
    """64 bits for each cell."""
    if column.dtype in (np.float64, np.int64):
        return column.to_numpy().view(np.uint64)
    if column.dtype.kind in "biuf" or isinstance(column.dtype, pd.CategoricalDtype):
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    codes, texts = pd.factorize(column.astype(str) if column.dtype == object else column)
    return np.append(pd.util.hash_array(np.asarray(texts, object)), np.uint64(0))[codes]
