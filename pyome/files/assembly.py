"""Put a table's columns together, leaving out the doubtful ones that are not needed."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from pyome.errors import DataError
from pyome.files.column_types import Column, ColumnReader, Typed
from pyome.files.table_options import TableOptions


def build_frame(
    names: Sequence[str],
    columns: Sequence[Column | Typed],
    index: pd.Index,
    options: TableOptions,
    point_is_usual: bool = False,
) -> pd.DataFrame:
    """The named columns. One that is in doubt is an error if it is needed, and else left out."""
    if not len(index):
        raise DataError("It has column names, but no rows of data.")
    reader = ColumnReader(columns, index, options, point_is_usual)
    counts, found = Counter(names), {}
    for name, column in zip(names, columns, strict=True):
        if not name:
            continue
        try:
            if counts[name] > 1:
                places = " and ".join(str(k + 1) for k, each in enumerate(names) if each == name)
                raise DataError(
                    f"Columns {places} are all named {name!r}. Rename them, or give --header-line"
                    " if the names are on another line."
                )
            found[name] = reader.values(name, column)
        except DataError:
            if options.needs(name):
                raise
    frame = pd.DataFrame(found, index=index, copy=False)
    _refuse_totals(frame, options.needs)
    return frame


def _refuse_totals(frame: pd.DataFrame, needs: Callable[[str], bool]) -> None:
    """A spreadsheet's last row of sums would pass for one more observation."""
    labels = {str(cell).lower().rstrip(":s") for cell in frame.iloc[-1]}
    if len(frame) < 3 or not labels & {"total", "grand total", "sum", "summe", "gesamt", "totale"}:
        return
    for name, numbers in frame.select_dtypes("number").items():
        last, rest = numbers.iloc[-1], numbers.iloc[:-1]
        if needs(name) and last and np.isclose(last, rest.sum(), rtol=1e-3, atol=0):
            raise DataError(
                f"The last row ({frame.index.name} {frame.index[-1]}) holds the total of {name!r},"
                " not an observation. Delete that row."
            )
