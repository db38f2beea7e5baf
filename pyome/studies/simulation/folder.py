"""A simulation's folder: its manifest, the data in `data.npz`, and finished fits in `chunks/`."""

import io
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyome._writing import write_file
from pyome.errors import ArgumentError, DataError
from pyome.studies.folder import StudyFolder
from pyome.studies.simulation.design import Cell
from pyome.studies.simulation.estimators import AUTO, Fits

CELL_PARTS = ("X", "beta", "responses")


class Folder(StudyFolder):
    """Reads and writes a simulation's data and fits.

    Version 2 of the format has the setting "add", and a column in each chunk for that estimator.
    A study without it is still written in version 1, so that an older pyome can resume it.
    """

    FORMAT, VERSIONS, RESULTS = "pyome simulation", (1, 2), "chunks"

    def _check_settings(self, stored: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        if stored.get("add") != settings.get("add"):
            has, remedy = ("with", "Add it") if stored.get("add") else ("without", "Leave it out")
            raise ArgumentError(
                f"{self.path} holds a study {has} the estimator {AUTO}."
                f" {remedy} to resume that study, or name another folder."
            )
        super()._check_settings(stored, settings)

    def keep_cells(self, cells: Sequence[Cell]) -> list[Cell]:
        """Store these data sets unless the folder has some, and return the stored ones.

        The first run's data are kept because another NumPy may draw others from the same seed.
        """
        path = self.path / "data.npz"
        if not path.exists():
            save(path, {f"{c.name}_{part}": getattr(c, part) for c in cells for part in CELL_PARTS})
        return [Cell(*_load(path, [f"{c.name}_{part}" for part in CELL_PARTS])) for c in cells]

    def chunk_path(self, cell: Cell, index: int) -> Path:
        return self.results / f"{cell.name}_{index:05}.npz"

    def fits(self, cell: Cell) -> Fits:
        """The fits of a finished cell, with a row for each replicate."""
        paths = [self.chunk_path(cell, index) for index in range(len(cell.chunks()))]
        fields = zip(*(_load(path, Fits._fields) for path in paths), strict=True)
        return Fits(*(np.concatenate(parts)[cell.distinct_index] for parts in fields))


def save(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write named arrays to a compressed .npz file."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_file(path, buffer.getvalue())


def _load(path: Path, names: Sequence[str]) -> list[Any]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return [arrays[name] for name in names]
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"{path} is damaged. Delete it, and run the study again.") from error
