"""The file: a zip archive of one JSON record, whose arrays are .npy members. Nothing is pickled."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from pyome._version import __version__
from pyome._writing import write_file
from pyome.errors import DataError

FORMAT, FORMAT_VERSION = "pyome fit", 1
RECORD = "fit.json"
#: What reading raises where bytes are missing or changed.
UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    ValueError,
)


def write(path: Path, record: dict[str, Any]) -> None:
    """The old file stays whole until the new one is complete and on the disk."""
    _write_zip(buffer := io.BytesIO(), record)
    write_file(path, buffer.getvalue(), "save the fit as")


def _write_zip(file: IO[bytes], record: dict[str, Any]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def store(array: np.ndarray) -> dict[str, str]:
            name = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
            return {"npy": name}

        head = {"format": FORMAT, "format_version": FORMAT_VERSION, "pyome_version": __version__}
        archive.writestr(RECORD, json.dumps(head | record, default=store, indent=1))


def read(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:

            def fetch(entry: dict[str, Any]) -> Any:
                if entry.keys() != {"npy"}:
                    return entry
                with archive.open(entry["npy"]) as member:
                    array = np.load(member, allow_pickle=False)
                    member.read()  # The checksum is tested at the end.
                return array

            text = archive.read(RECORD) if RECORD in archive.namelist() else b"{}"
            _check_version(path, json.loads(text))
            return json.loads(text, object_hook=fetch)
    except DataError:
        raise
    except UNREADABLE as error:
        raise damaged(path, error) from error


def _check_version(path: Path, head: Any) -> None:
    if not isinstance(head, dict) or head.get("format") != FORMAT:
        raise DataError(f"{path} is damaged, or is no fit that fit.save() wrote.")
    if head["format_version"] != FORMAT_VERSION:
        raise DataError(
            f"{path} was saved by a newer pyome ({head['pyome_version']}), in version"
            f" {head['format_version']} of the format. This one reads version {FORMAT_VERSION}:"
            " upgrade pyome to open it."
        )


def damaged(path: Path, error: Exception) -> DataError:
    return DataError(f"{path} is damaged, and the fit in it cannot be read ({error}).")
