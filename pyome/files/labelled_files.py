"""Read Stata, SPSS and SAS files. pyreadstat leaves out the values that they declare missing."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from pyome.errors import DataError, import_extra
from pyome.files.table_options import TableOptions
from pyome.files.typed_columns import typed_frame, with_integers, with_value_labels

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def read_labelled(
    content: bytes, kind: str, path: Path | None, options: TableOptions
) -> pd.DataFrame:
    readstat = import_extra("pyreadstat", "files", f"Reading {kind} files")
    encoding = {"encoding": options.encoding} if options.encoding else {}
    try:
        with TemporaryDirectory() as folder:
            (copy := Path(folder, "table")).write_bytes(content)
            frame, about = getattr(readstat, _READERS[kind])(str(copy), **encoding)
        labels = about.variable_value_labels
        if kind == "SAS" and path is not None:
            labels = _labels_in_catalog(readstat, path, about.variable_to_label, encoding)
    except Exception as error:  # the classes that pyreadstat raises differ by version
        raise DataError(
            f"It starts like a file of {kind}, but is damaged, or needs --encoding: {error}"
        ) from error
    columns = [
        with_integers(with_value_labels(name, values, labels.get(name, {}), options))
        for name, values in frame.items()
    ]
    return typed_frame(list(frame.columns), columns, options)


def _labels_in_catalog(
    readstat: Any, path: Path, formats: dict[str, str], encoding: dict[str, str]
) -> dict[str, Any]:
    """SAS keeps value labels in a file beside the data. `formats` names each column's set."""
    for catalog in path.parent / f"{path.stem}.sas7bcat", path.parent / "formats.sas7bcat":
        if catalog.is_file():
            sets = readstat.read_sas7bcat(str(catalog), **encoding)[1].value_labels
            return {name: sets.get(used, {}) for name, used in formats.items()}
    return {}
