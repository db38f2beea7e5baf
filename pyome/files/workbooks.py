"""Read xlsx, xlsb, xls and ods workbooks, with calamine.

calamine returns only the values of cells. For xlsx, `_Xlsx` also reads the sheet's XML, for two
reasons. An error value or a formula that was never computed would otherwise pass for a missing
value or a zero. And calamine stores the whole rectangle that a sheet's cells span, so one stray
cell far from the table would take gigabytes.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from pyome.errors import DataError, did_you_mean, import_extra
from pyome.files.columns import LARGEST_EXACT, Column
from pyome.files.layout import (
    Record,
    build_frame,
    is_blank,
    is_name,
    names_of,
    split_header,
    without_notes,
)
from pyome.files.table_options import TableOptions
from pyome.files.typed import plain_cell

# A sheet whose rectangle has more cells than this loses its empty rows and columns before calamine
# reads it. Each cell of the rectangle takes about 40 bytes, even if it is empty.
_MOST_CELLS = 2_000_000
# What `without_empty_space` returns if it makes no copy: rows and columns keep their numbers.
_UNCHANGED = None, range(1, 2**32), range(2**32)

_FORMULA_OR_ERROR = re.compile(rb"[<:]f[ >/]|t=[\"']e[\"']")
_ASKS_TO_COMPUTE = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
_EMPTY_CELL = re.compile(rb"<(?:\w+:)?c [^>]*/>")
_ADDRESS = re.compile(rb"(<(?:\w+:)?c\b[^>]*? r=[\"'])([A-Z]+)([0-9]+)")


class _Sheet(NamedTuple):
    """A sheet's filled rows by their number, from 1, and the sheet's column of each cell, from 0.

    `merged` holds the first and last (row, column) of each merged range, both counted from 0.
    """

    name: str
    rows: dict[int, list[Any]]
    columns: list[int]
    merged: list[Any]


class _StoredCell(NamedTuple):
    """A cell as the XML of an xlsx sheet stores it. Rows count from 1, and columns from 0."""

    row: int
    column: int
    value: str | None
    is_formula: bool
    is_error: bool


def read_workbook(content: bytes, options: TableOptions) -> pd.DataFrame:
    """Read the table in one sheet of a workbook, indexed by its rows there."""
    calamine = import_extra("python_calamine", "files", "Reading a workbook")
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        xlsx = _Xlsx(archive) if archive and "xl/workbook.xml" in archive.namelist() else None
        sheet = _choose_sheet(calamine, content, xlsx, options.sheet)
        special = xlsx.special_cells(sheet.name) if xlsx else []
    except (DataError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is not an Exception
        raise DataError(
            f"It is not a valid xlsx, xls or ods workbook, or has a password ({error})."
            " Open it in a spreadsheet program, and save it again without one."
        ) from error
    records = [r for r in _records(sheet, special) if r.line <= (options.last_line or r.line)]
    header, body, warning = split_header(records, options, "row")
    if warning:
        options.warn(warning)
    names = names_of(header.cells)
    body = without_notes(body, names)
    if len(names) > len(sheet.columns) or not all(is_blank(r.cells[len(names) :]) for r in body):
        raise DataError(f"It has {len(sheet.columns)} columns, but --names has {len(names)}.")
    if xlsx:
        below = [c for c in special if header.line < c.row <= (options.last_line or c.row)]
        by_column = dict(zip(sheet.columns, names, strict=False))
        _check_formulas([cell for cell in below if cell.is_formula], xlsx, by_column, options)
    columns = [Column([record.cells[k] for record in body], options) for k in range(len(names))]
    index = pd.Index([record.line for record in body], name="row")
    frame = build_frame(names, columns, index, options)
    if not options.keeps_empty_rows:
        return frame
    empty = pd.RangeIndex(header.line + 1, index[-1]).difference([r.line for r in records])
    return frame.reindex(index.union(empty).rename("row"))


def _choose_sheet(
    calamine: Any, content: bytes, xlsx: "_Xlsx | None", given: str | int | None
) -> _Sheet:
    """Load the sheet that the user named, or else the only visible one that holds a table."""
    book = calamine.load_workbook(io.BytesIO(content))
    visible = {
        sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible
        for sheet in book.sheets_metadata
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    }

    def load(name: str) -> _Sheet:
        copy, numbers, columns = xlsx.without_empty_space(name) if xlsx else _UNCHANGED
        sheet = (calamine.load_workbook(copy) if copy else book).get_sheet_by_name(name)
        top, left = sheet.start or (0, 0)
        grid = zip(numbers[top:], sheet.to_python(), strict=False)
        rows = {k: list(map(_cell, row)) for k, row in grid if row.count("") < len(row)}
        filled = {k: cells for k, cells in rows.items() if not is_blank(cells)}
        merged = sheet.merged_cell_ranges or []
        return _Sheet(name, filled, list(columns[left : left + sheet.width]), merged)

    if given is None:
        tables = [sheet for sheet in map(load, filter(visible.get, visible)) if len(sheet.rows) > 1]
        tables = [sheet for sheet in tables if not _holds_only_notes(sheet)] or tables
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


def _holds_only_notes(sheet: _Sheet) -> bool:
    return len(sheet.columns) == 1 and all(is_name(cell) for (cell,) in sheet.rows.values())


def _cell(value: Any) -> Any:
    if type(value) is float:  # a workbook stores whole numbers as floats too
        return int(value) if value.is_integer() and abs(value) <= LARGEST_EXACT else value
    return None if value == "" else plain_cell(value)


def _records(sheet: _Sheet, special: list[_StoredCell]) -> list[Record]:
    """Return the sheet's filled rows, with its error values and merged cells filled in."""
    rows, position = sheet.rows, {column: k for k, column in enumerate(sheet.columns)}
    # calamine returns #DIV/0! as an empty cell, which would pass for a missing value.
    for cell in special:
        if cell.is_error and cell.row in rows and cell.column in position:
            rows[cell.row][position[cell.column]] = cell.value
    # A label that is merged down over several rows belongs to each of them.
    for (top, column), (bottom, _) in sheet.merged:
        if top + 1 in rows and column in position:
            for row in rows.keys() & range(top + 2, bottom + 2):
                rows[row][position[column]] = rows[top + 1][position[column]]
    return [Record(row, cells) for row, cells in rows.items()]


def _check_formulas(
    formulas: list[_StoredCell], xlsx: "_Xlsx", names: dict[int, str], options: TableOptions
) -> None:
    """Report formulas that were never computed. The program that wrote them stored 0 or nothing."""
    advice = "Open the workbook in a spreadsheet program, recalculate it, and save it again."
    all_zero = all(cell.value == "0" for cell in formulas)
    for column, name in names.items():
        own = [cell for cell in formulas if cell.column == column]
        if not (own and name and options.needs(name)):
            continue
        unknown = [cell for cell in own if cell.value is None]
        if xlsx.asks_to_compute and all(cell.value == "0" for cell in own):
            unknown = own
        place = f"{_letters(column)}{(unknown or own)[0].row} of column {name!r}"
        if unknown:
            raise DataError(f"Cell {place} holds a formula that was never computed. {advice}")
        if all_zero and not xlsx.was_computed:
            options.warn(
                f"Every formula in the sheet gives 0, as in cell {place}, so they may never have"
                f" been computed. {advice}"
            )


# The XML of an xlsx workbook


class _Xlsx:
    """The parts of an xlsx workbook, which is a zip archive of XML files."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        book = archive.read("xl/workbook.xml")
        self.asks_to_compute = bool(_ASKS_TO_COMPUTE.search(book))
        self.was_computed = "xl/calcChain.xml" in archive.namelist() and not self.asks_to_compute
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        self._parts = {
            sheet.get("name"): posixpath.normpath(posixpath.join("/xl", targets[link]))[1:]
            for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet")
            for key, link in sheet.items()
            if key.endswith("}id") and link in targets
        }

    def special_cells(self, sheet: str) -> list[_StoredCell]:
        """Return the cells that hold a formula or an error value."""
        xml = self._archive.read(self._parts[sheet])
        cells = _stored_cells(xml) if _FORMULA_OR_ERROR.search(xml) else ()
        return [cell for cell in cells if cell.is_formula or cell.is_error]

    def without_empty_space(self, sheet: str) -> tuple[Any, Sequence[int], Sequence[int]]:
        """Copy the workbook with the sheet's empty rows and columns closed up, if that pays.

        Returns the copy, and the original number of each of its rows and columns. No copy is
        made if the sheet is small, or would not shrink to less than half its size.
        """
        xml = _EMPTY_CELL.sub(b"", self._archive.read(self._parts[sheet]))
        letters, digits = set(), set()
        for address in _ADDRESS.finditer(xml):
            letters.add(address[2])
            digits.add(address[3])
        old_columns, old_rows = sorted(letters, key=_column_number), sorted(digits, key=int)
        rows, columns = list(map(int, old_rows)), list(map(_column_number, old_columns))
        spanned = rows[-1] * (columns[-1] + 1) if rows else 0
        if spanned <= max(_MOST_CELLS, 2 * len(rows) * len(columns)):
            return _UNCHANGED
        new = {old: _letters(k).encode() for k, old in enumerate(old_columns)}
        new |= {old: b"%d" % k for k, old in enumerate(old_rows, 1)}
        xml = _ADDRESS.sub(lambda address: address[1] + new[address[2]] + new[address[3]], xml)
        with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
            for part in self._archive.namelist():
                copy.writestr(part, xml if part == self._parts[sheet] else self._archive.read(part))
        file.seek(0)
        return file, rows, columns


def _stored_cells(xml: bytes) -> Iterator[_StoredCell]:
    """Yield the cells of a sheet that hold a value or a formula."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        row, column = int(element.get("r", row + 1)), -1
        for cell in element:
            # A writer may leave out the address of a cell that directly follows its neighbour.
            letters = cell.get("r", "").rstrip("0123456789")
            column = _column_number(letters.encode()) if letters else column + 1
            if len(cell):
                parts = {part.tag.rpartition("}")[2]: part.text or "" for part in cell}
                value = parts.get("v", parts.get("is"))
                if value == "" and cell.get("t", "n") == "n":
                    value = None
                yield _StoredCell(row, column, value, "f" in parts, cell.get("t") == "e")
        element.clear()


def _column_number(letters: bytes) -> int:
    """Convert a column's letters to its number: A is 0, Z is 25 and AA is 26."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(letters[::-1])) - 1


def _letters(column: int) -> str:
    """Convert a column's number to its letters, as the inverse of `_column_number`."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
