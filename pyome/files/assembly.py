"""Put a table's columns together, leaving out the doubtful ones that are not needed."""

from collections import Counter
from collections.abc import Sequence

import pandas as pd

from pyome.errors import DataError
from pyome.files.closing_rows import check_closing_rows
from pyome.files.column_types import ColumnReader
from pyome.files.raw_columns import Column, Typed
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
        except DataError as error:
            if options.in_python and options.uses is None:
                raise DataError(f"{error} Or name the columns you need in columns=.") from error
            if options.needs(name):
                raise
    frame = pd.DataFrame(found, index=index, copy=False)
    check_closing_rows(frame, options)
    return frame
