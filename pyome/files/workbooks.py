"""Read the formats whose cells have types: xlsx and Parquet."""

import datetime
import io
import warnings
from collections import defaultdict
from decimal import Decimal
from typing import Any

import pandas as pd

from pyome.errors import DataError, did_you_mean, import_extra
from pyome.files.assembly import build_frame
from pyome.files.column_types import Column, Typed
from pyome.files.header import Record, find_header, is_blank, is_name, names_of, without_notes
from pyome.files.table_options import TableOptions


def read_workbook(content: bytes, options: TableOptions) -> pd.DataFrame:
    sheet = _choose_sheet(_open_workbook(content, values=True), options.sheet)
    records = _records(sheet)
    position = find_header(records, options, "row")
    names = names_of(records[position].cells)
    body = without_notes(records[position + 1 :], len(names))
    _check_formulas(content, sheet, records[position].line, names, options)
    columns = [Column([record.cells[k] for record in body], options) for k in range(len(names))]
    index = pd.Index([record.line for record in body], name="row")
    return build_frame(names, columns, index, options)


def read_parquet(content: bytes, options: TableOptions) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "files", "Reading a Parquet file")
    try:
        table = parquet.ParquetFile(io.BytesIO(content)).read()
    except (ValueError, OSError, NotImplementedError) as error:
        raise DataError(f"It starts like a Parquet file, but is damaged: {error}") from error
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    columns = [_parquet_column(column.to_pandas(), options) for column in table.columns]
    index = pd.RangeIndex(1, table.num_rows + 1, name="row")
    return build_frame(names_of(names), columns, index, options, point_is_usual=True)


def _parquet_column(values: pd.Series, options: TableOptions) -> Column | Typed:
    # A categorical column keeps its order of levels, on which increasing() depends.
    if values.dtype.kind in "iuf" or isinstance(values.dtype, pd.CategoricalDtype):
        return Typed(values)
    return Column([_cell(value) for value in values.astype(object).where(values.notna())], options)


def _cell(value: Any) -> Any:
    """A number, text or None."""
    if isinstance(value, bool):
        return str(value).lower()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    text = str(value)
    return text.removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else text


def _open_workbook(content: bytes, values: bool) -> Any:
    openpyxl = import_extra("openpyxl", "files", "Reading an xlsx file")
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions that would be lost on saving.
            warnings.simplefilter("ignore", UserWarning)
            return openpyxl.load_workbook(io.BytesIO(content), data_only=values, keep_links=False)
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise DataError(
            f"It is a zip archive, but not a sound xlsx workbook ({error})."
            " Unpack it, or save the table as CSV or xlsx."
        ) from error


def _stored_cells(sheet: Any) -> Any:
    # iter_rows() would create every cell up to the last formatted one, which can be a million down.
    return sheet._cells.values()


def _choose_sheet(book: Any, given: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if given is None:
        tables = [
            title
            for title, sheet in sheets.items()
            if sheet.sheet_state == "visible"
            and len({cell.row for cell in _stored_cells(sheet) if cell.value is not None}) > 1
        ]
        tables = [title for title in tables if not _is_prose(sheets[title])] or tables
        if len(tables) == 1:
            return sheets[tables[0]]
        if not tables:
            raise DataError("No visible sheet holds both column names and rows of data.")
        raise DataError(
            f"Several sheets hold data: {', '.join(map(repr, tables))}. Choose one with --sheet."
        )
    choices = {str(k): sheet for k, sheet in enumerate(sheets.values(), 1)} | sheets
    if given not in choices:
        raise DataError(
            f"It has no sheet {given!r}.{did_you_mean(given, sheets)}"
            f" The choices for --sheet are: {', '.join(map(repr, sheets))}."
        )
    return choices[given]


def _is_prose(sheet: Any) -> bool:
    """A sheet of notes has one column, and only words in it."""
    filled = [cell for cell in _stored_cells(sheet) if cell.value is not None]
    return len({cell.column for cell in filled}) == 1 and all(is_name(c.value) for c in filled)


def _records(sheet: Any) -> list[Record]:
    rows: dict[int, dict[int, Any]] = defaultdict(dict)
    for cell in _stored_cells(sheet):
        if cell.value is not None:
            rows[cell.row][cell.column] = _cell(cell.value)
    # A label merged down over several rows belongs to each of them.
    for merged in sheet.merged_cells.ranges:
        value = rows.get(merged.min_row, {}).get(merged.min_col)
        for row in range(merged.min_row + 1, merged.max_row + 1):
            if row in rows and value is not None:
                rows[row][merged.min_col] = value
    columns = range(1, max((max(cells) for cells in rows.values()), default=0) + 1)
    records = (Record(row, [rows[row].get(column) for column in columns]) for row in sorted(rows))
    return [record for record in records if not is_blank(record.cells)]


def _check_formulas(
    content: bytes, sheet: Any, header_row: int, names: list[str], options: TableOptions
) -> None:
    """A formula that no spreadsheet program has worked out would pass for a missing value."""
    needed = {k: name for k, name in enumerate(names, 1) if name and options.needs(name)}
    empty = [
        cell
        for cell in _stored_cells(sheet)
        if cell.value is None and cell.data_type == "n"
        if cell.row > header_row and cell.column in needed
    ]
    formulas = _open_workbook(content, values=False)[sheet.title] if empty else {}
    for cell in empty:
        if formulas[cell.coordinate].data_type == "f":
            raise DataError(
                f"Cell {cell.coordinate} of column {needed[cell.column]!r} holds a formula with no"
                " stored result. Open the workbook in a spreadsheet program and save it again."
            )
