"""Read Parquet and Feather files."""

import base64
from typing import Any

import pandas as pd

from pyome.errors import DataError, import_extra
from pyome.files.table_options import TableOptions
from pyome.files.typed_columns import typed_frame


def read_arrow(content: bytes, kind: str, options: TableOptions) -> pd.DataFrame:
    arrow = import_extra("pyarrow", "files", f"Reading a {kind} file")
    module = import_extra(f"pyarrow.{kind.lower()}", "files", f"Reading a {kind} file")
    try:
        if kind == "Parquet":
            file = module.ParquetFile(arrow.BufferReader(content))
            table = file.read()
            written = (file.metadata.metadata or {}).get(b"ARROW:schema")
        else:
            table, written = module.read_table(arrow.BufferReader(content)), None
        schema = table.schema
        if written:
            schema = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(written)))
        types = {field.name: field.type for field in schema}
        names = table.column_names
        columns = [_series(table.column(k), types.get(name), arrow) for k, name in enumerate(names)]
    except (ValueError, OSError, NotImplementedError) as error:
        raise DataError(f"It starts like a {kind} file, but is damaged: {error}") from error
    return typed_frame(
        ["" if n.startswith("__index_level_") else n for n in names], columns, options
    )


def _series(column: Any, written_type: Any, arrow: Any) -> pd.Series:
    """Parquet gives a factor of numbers back as numbers. Only the writer's schema tells."""
    if not isinstance(written_type, arrow.DictionaryType):
        return column.to_pandas()
    if isinstance(column.type, arrow.DictionaryType):
        # polars numbers its levels with unsigned integers, which older pyarrow cannot convert.
        signed = arrow.dictionary(arrow.int32(), column.type.value_type, written_type.ordered)
        return column.cast(signed).to_pandas()
    values = column.to_pandas(integer_object_nulls=True)
    return pd.Series(pd.Categorical(values, ordered=written_type.ordered))
