"""One pass over a Dask DataFrame: apply a function to each partition, and combine the results.

Results are combined in a fixed tree, so they do not depend on which worker computed what, or on
whether a task had to be repeated. Each pass also takes a checksum of every partition, since a fit
to data that change between its passes would be the fit of no data at all.
"""

import re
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

    def __len__(self) -> int:
        return int(self.frame.npartitions)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Partitions":
        return self

    def reduce(
        self, function: Callable[[pd.DataFrame], Any], combine: Combine = added, also: Any = None
    ) -> Any:
        """Make a pass. `function` is sent to the workers, and gets each partition that has rows.

        `also` is a further column to read.
        """
        import dask

        columns = tuple(dict.fromkeys([*self.columns, *[also] * (also is not None)]))
        # Dask's full optimization would merge partitions, which changes their numbers and size.
        parts = self.frame[list(columns)].simplify().to_delayed(optimize_graph=False)
        read = partial(_read, function, {self.columns, columns}, __version__)
        task, merge = (dask.delayed(f, traverse=False) for f in (read, partial(_merged, combine)))
        level = [task(k, part) for k, part in enumerate(parts)]
        while len(level) > 1:
            level = [merge(*level[group]) for group in blocks(len(level), FAN_IN)]
        self.passes += 1
        now_at(stage := f"pass {self.passes} over {len(parts):,} partitions")
        with working("Reading the partitions"), self.naming_rows():
            now_at(stage)
            try:
                result, checksums = level[0].compute()
            except PyomeError:
                raise
            except Exception:
                self._check_readable(parts)
                raise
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

    def _check_readable(self, parts: Sequence[Any]) -> None:
        """Name the first partition that cannot be read, which Dask's own error does not."""
        import dask

        for k, part in enumerate(parts):
            try:
                dask.delayed(len)(part).compute()
            except Exception as error:
                is_column = isinstance(error, KeyError)
                fault = "lacks a column that the model needs" if is_column else "cannot be read"
                raise DataError(
                    f"Of the data, {self.name(k)} {fault}. {type(error).__name__}: {error}"
                ) from error


def _read(
    function: Callable[[pd.DataFrame], Any],
    checked: set[tuple[Any, ...]],
    version: str,
    k: int,
    frame: pd.DataFrame,
) -> tuple[Any, Checksums]:
    """The task of partition k."""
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
    # The sample gives each warning once. Dask's threads leave BLAS no spare core.
    with without_warnings(), one_blas_thread(ROW_LABELS, 1), np.errstate(all="ignore"):
        try:
            return function(frame), checksums
        except DataError as error:
            if _LABELLED_ROW.search(str(error)):
                raise
            raise DataError(f"In the rows from row {first} on: {error}") from error


def _merged(combine: Combine, *results: tuple[Any, Checksums]) -> tuple[Any, Checksums]:
    checksums = {key: value for _, each in results for key, value in each.items()}
    with without_warnings():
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
