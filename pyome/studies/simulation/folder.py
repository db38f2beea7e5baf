"""A study's folder: `manifest.json`, the data in `data.npz`, and finished fits in `chunks/`.

A file appears whole or not at all, and its content follows from the manifest. So a run may be
killed at any moment, and two runs may share a folder.
"""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyome._version import __version__
from pyome._writing import TEMPORARY_PREFIX, naming_the_file, temporary_file, write_file
from pyome.errors import ArgumentError, DataError
from pyome.studies.simulation.cells import Cell, cell_name
from pyome.studies.simulation.estimators import AUTO, Fits

FORMAT = "pyome simulation"
#: Format 2 has the setting "add", and a column in each chunk for that estimator. A study with no
#: such estimator is still written in format 1, so that an older pyome can resume it.
FORMAT_VERSIONS = (1, 2)
CELL_PARTS = ("X", "beta", "responses")


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._manifest, self._data = self.path / "manifest.json", self.path / "data.npz"

    def claim(self, settings: Mapping[str, Any]) -> None:
        """Make this the folder of a study with these settings, or check that it is already."""
        if self.path.exists() and not self.path.is_dir():
            raise ArgumentError(f"{self.path} is a file. Name a folder for the study.")
        self.path.mkdir(parents=True, exist_ok=True)
        if all(entry.name.startswith(TEMPORARY_PREFIX) for entry in self.path.iterdir()):
            self._create_manifest(settings)
        stored = self._settings()
        if stored.get("add") != settings.get("add"):
            has, remedy = ("with", "Add it") if stored.get("add") else ("without", "Leave it out")
            raise ArgumentError(
                f"{self.path} holds a study {has} the estimator {AUTO}."
                f" {remedy} to resume that study, or name another folder."
            )
        changes = [
            f"{name} is {stored.get(name)} there and {value} here"
            for name, value in settings.items()
            if stored.get(name) != value
        ]
        if changes:
            raise ArgumentError(
                f"{self.path} holds a study with other settings: {'; '.join(changes)}."
                " Repeat its settings to resume it, or name another folder."
            )
        (self.path / "chunks").mkdir(exist_ok=True)

    def _create_manifest(self, settings: Mapping[str, Any]) -> None:
        version = 2 if "add" in settings else 1
        head = {"format": FORMAT, "format_version": version, "pyome": __version__}
        text = json.dumps(head | {"settings": settings}, indent=2) + "\n"
        with naming_the_file(self._manifest), temporary_file(self.path, text.encode()) as new:
            try:
                # Unlike a rename, a link fails if another run got there first.
                os.link(new, self._manifest)
            except OSError:
                # Some file systems have no links.
                if not self._manifest.exists():
                    new.replace(self._manifest)

    def _settings(self) -> dict[str, Any]:
        try:
            manifest = json.loads(self._manifest.read_bytes())
            ours, version = manifest["format"] == FORMAT, manifest["format_version"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            ours = False
        if ours and version not in FORMAT_VERSIONS:
            raise ArgumentError(
                f"{self.path} holds a study in format {version!r}, and this pyome reads formats"
                f" up to {max(FORMAT_VERSIONS)}. Upgrade pyome, or name another folder."
            )
        if ours and not isinstance(manifest.get("settings"), dict):
            raise ArgumentError(
                f"{self.path} is not empty, and its manifest.json lacks the settings that format"
                f" {version} has. Name a new or empty folder."
            )
        if not ours:
            raise ArgumentError(
                f"{self.path} is not empty, and has no manifest.json of a study."
                " Name a new or empty folder."
            )
        return manifest["settings"]

    def keep_cells(self, cells: Sequence[Cell]) -> list[Cell]:
        """The first run's data stand, since another NumPy may draw others from the same seed."""
        if not self._data.exists():
            arrays = {f"{c.name}_{part}": getattr(c, part) for c in cells for part in CELL_PARTS}
            self._save(self._data, arrays)
        names = [cell_name(cell.n, cell.p) for cell in cells]
        return [Cell(*_load(self._data, [f"{n}_{part}" for part in CELL_PARTS])) for n in names]

    def chunk_path(self, cell: Cell, index: int) -> Path:
        return self.path / "chunks" / f"{cell.name}_{index:05}.npz"

    def save_chunk(self, path: Path, fits: Fits) -> None:
        self._save(path, fits._asdict())

    def fits(self, cell: Cell) -> Fits:
        """The fits of a finished cell, with a row for each replicate."""
        paths = [self.chunk_path(cell, index) for index in range(len(cell.chunks()))]
        fields = zip(*(_load(path, Fits._fields) for path in paths), strict=True)
        return Fits(*(np.concatenate(parts)[cell.distinct_index] for parts in fields))

    def write(self, path: Path, content: bytes) -> None:
        write_file(path, content)

    def _save(self, path: Path, arrays: Mapping[str, Any]) -> None:
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        self.write(path, buffer.getvalue())


def _load(path: Path, names: Sequence[str]) -> list[Any]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return [arrays[name] for name in names]
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"{path} is damaged. Delete it, and run the study again.") from error
