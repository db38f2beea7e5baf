"""Read xlsx, xlsb, xls and ods workbooks, with calamine."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from pyome.errors import DataError, did_you_mean, import_extra
from pyome.files.assembly import build_frame
from pyome.files.column_types import LARGEST_EXACT
from pyome.files.header import (
    Record,
    is_blank,
    is_filled,
    is_name,
    names_of,
    split_header,
    without_notes,
)
from pyome.files.raw_columns import Column
from pyome.files.table_options import TableOptions
from pyome.files.typed_columns import plain_cell
from pyome.files.xlsx_cells import StoredCell, Xlsx

# calamine holds every cell of a sheet's rectangle, also the empty ones, in 32 bytes each.
_MOST_CELLS = 50_000_000
_ROWS_JUDGED = 200


def read_workbook(content: bytes, options: TableOptions) -> pd.DataFrame:
    calamine = import_extra("python_calamine", "files", "Reading a workbook")
    with _explaining_damage():
        book, xlsx = calamine.load_workbook(io.BytesIO(content)), Xlsx.of(content)
        visible = {
            sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible
            for sheet in book.sheets_metadata
            if sheet.typ == calamine.SheetTypeEnum.WorkSheet
        }
        sheet = _choose_sheet(book, xlsx, visible, options.sheet)
        special = xlsx.special_cells(sheet.name) if xlsx else []
        records = _records(sheet, special, options.last_line)
    header, body = split_header(records, options, "row")
    names = names_of(header.cells)
    body = without_notes(body, len(names))
    if xlsx:
        below = [c for c in special if header.line < c.row <= (options.last_line or c.row)]
        _check_formulas([cell for cell in below if cell.is_formula], xlsx, names, options)
    columns = [Column([record.cells[k] for record in body], options) for k in range(len(names))]
    index = pd.Index([record.line for record in body], name="row")
    frame = build_frame(names, columns, index, options)
    if not options.keeps_empty_rows:
        return frame
    filled = [record.line for record in records]
    empty = pd.RangeIndex(header.line + 1, index[-1]).difference(filled)
    return frame.reindex(index.union(empty).rename("row"))


@contextmanager
def _explaining_damage() -> Iterator[None]:
    try:
        yield
    except (DataError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in calamine's Rust is not an Exception
        raise DataError(
            f"It is not a sound xlsx, xls or ods workbook, or has a password ({error})."
            " Open it in a spreadsheet program, and save it again without one."
        ) from error


def _choose_sheet(
    book: Any, xlsx: Xlsx | None, visible: dict[str, bool], given: str | int | None
) -> Any:
    def load(name: str) -> Any:
        if xlsx and (far := xlsx.far_cell(name, _MOST_CELLS)):
            raise DataError(
                f"Sheet {name!r} spans more than {_MOST_CELLS:,} cells, as far as {far}."
                " Delete what lies outside the table, or save it as CSV."
            )
        return book.get_sheet_by_name(name)

    if given is None:
        tables = [sheet for sheet in map(load, filter(visible.get, visible)) if sheet.height > 1]
        tables = [sheet for sheet in tables if not _is_prose(sheet)] or tables
        if len(tables) == 1:
            return tables[0]
        if not tables:
            raise DataError("No visible sheet holds both column names and rows of data.")
        titles = ", ".join(repr(sheet.name) for sheet in tables)
        raise DataError(f"Several sheets hold data: {titles}. Choose one with --sheet.")
    by_number = {str(k): name for k, name in enumerate(visible, 1)}
    name = given if given in visible else by_number.get(str(given), str(given))
    if name not in visible:
        raise DataError(
            f"It has no sheet {given!r}.{did_you_mean(str(given), visible)}"
            f" The choices for --sheet are: {', '.join(map(repr, visible))}."
        )
    return load(str(name))


def _is_prose(sheet: Any) -> bool:
    """A sheet of notes has one column, and only words in it."""
    if sheet.width > 1:
        return False
    return all(is_name(cell) for (cell,) in sheet.to_python(nrows=_ROWS_JUDGED) if is_filled(cell))


def _records(sheet: Any, special: list[StoredCell], last_row: int | None) -> list[Record]:
    grid = sheet.to_python(skip_empty_area=False)[:last_row]
    rows = {k: list(map(_cell, row)) for k, row in enumerate(grid, 1) if row.count("") < len(row)}
    # calamine gives #DIV/0! as an empty cell, which would pass for a missing value.
    for cell in special:
        if cell.is_error and cell.column < len(rows.get(cell.row, ())):
            rows[cell.row][cell.column] = cell.value
    # A label merged down over several rows belongs to each of them.
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        if column < len(rows.get(top + 1, ())):
            for row in rows.keys() & range(top + 2, bottom + 2):
                rows[row][column] = rows[top + 1][column]
    return [Record(row, cells) for row, cells in rows.items() if not is_blank(cells)]


def _cell(value: Any) -> Any:
    if type(value) is float:  # a workbook keeps whole numbers as floats too
        return int(value) if value.is_integer() and abs(value) <= LARGEST_EXACT else value
    return None if value == "" else plain_cell(value)


def _check_formulas(
    formulas: list[StoredCell], xlsx: Xlsx, names: list[str], options: TableOptions
) -> None:
    """A program that writes formulas without working them out stores nothing, or 0."""
    advice = "Open the workbook in a spreadsheet program, recalculate it, and save it again."
    all_zero = all(cell.value == "0" for cell in formulas)
    for k, name in enumerate(names):
        own = [cell for cell in formulas if cell.column == k]
        if not (own and name and options.needs(name)):
            continue
        unknown = [cell for cell in own if cell.value is None]
        if xlsx.asks_to_compute and all(cell.value == "0" for cell in own):
            unknown = own
        if unknown:
            raise DataError(
                f"Cell {unknown[0].address} of column {name!r} holds a formula that was never"
                f" computed. {advice}"
            )
        if all_zero and not xlsx.was_computed:
            options.warn(
                f"Every formula in the sheet gives 0, as in cell {own[0].address} of column"
                f" {name!r}, so they may never have been computed. {advice}"
            )
