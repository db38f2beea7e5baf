"""What calamine does not tell about an xlsx sheet: its error values, formulas and true extent."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

_FORMULA_OR_ERROR = re.compile(rb"[<:]f[ >/]|t=[\"']e[\"']")
_DIMENSION = re.compile(rb'dimension ref="(?:\w+:)?([A-Z]+[0-9]+)"')
_ADDRESS = re.compile(r"([A-Z]+)([0-9]+)")
_ASKS_TO_COMPUTE = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")


class StoredCell(NamedTuple):
    row: int  # from 1
    column: int  # from 0
    address: str
    value: str | None
    is_formula: bool
    is_error: bool


class Xlsx:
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

    @classmethod
    def of(cls, content: bytes) -> "Xlsx | None":
        """None for the other kinds of workbook."""
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        return cls(archive) if archive and "xl/workbook.xml" in archive.namelist() else None

    def special_cells(self, sheet: str) -> list[StoredCell]:
        """Those with a formula or an error value."""
        xml = self._archive.read(self._parts[sheet])
        cells = _filled_cells(xml) if _FORMULA_OR_ERROR.search(xml) else ()
        return [cell for cell in cells if cell.is_formula or cell.is_error]

    def far_cell(self, sheet: str, most_cells: int) -> str | None:
        """The address of a value that stretches the sheet's rectangle past a number of cells."""
        xml = self._archive.read(self._parts[sheet])
        declared = _DIMENSION.search(xml)
        rows, last_column = _position(declared[1].decode()) if declared else (0, 0)
        if rows * (last_column + 1) <= most_cells:
            return None
        # The declared rectangle also counts cells that have only a colour.
        last_column = 0
        for cell in _filled_cells(xml):
            last_column = max(last_column, cell.column)
            if cell.row * (last_column + 1) > most_cells:
                return cell.address
        return None


def _filled_cells(xml: bytes) -> Iterator[StoredCell]:
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        row, column = int(element.get("r", row + 1)), -1
        for cell in element:
            # A writer may leave out the address of a cell that follows its neighbour.
            column = _position(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            if len(cell):
                parts = {part.tag.rpartition("}")[2]: part.text or "" for part in cell}
                value = parts.get("v", parts.get("is"))
                if value == "" and cell.get("t", "n") == "n":
                    value = None
                address = cell.get("r", f"R{row}C{column + 1}")
                yield StoredCell(row, column, address, value, "f" in parts, cell.get("t") == "e")
        element.clear()


def _position(address: str) -> tuple[int, int]:
    letters, row = _ADDRESS.findall(address)[0]
    column = 0
    for letter in letters:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(row), column - 1
