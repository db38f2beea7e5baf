"""Reads data sets in the layout of the authors' `simulated_data.rda`."""

import hashlib
import io
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyome._arrays import Floats
from pyome.errors import DataError, import_extra
from pyome.studies.simulation.cells import Cell

LAYOUT = (
    "It must hold a list `gendata`, whose items each have X (n rows, the first column all ones),"
    " beta (a value for each column of X) and Y (n rows of 0 or 1, a column for each replicate)."
)


def read_rda(path: str | os.PathLike[str]) -> tuple[list[Cell], str]:
    """The file's cells, and a hash that identifies it on any machine."""
    rdata = import_extra("rdata", "simulate", "Reading an .rda file")
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = rdata.parser.parse_file(io.BytesIO(content), extension=".rda")
            items = rdata.conversion.convert(parsed)["gendata"]
    except Exception as error:
        # The parser has no error class of its own.
        raise DataError(f"{path} is not an .rda file of data sets. {LAYOUT}") from error
    items = list(items.values()) if isinstance(items, Mapping) else items
    if not isinstance(items, list) or not items:
        raise DataError(f"{path} has no data sets. {LAYOUT}")
    cells = [_cell(item, f"In {path}, gendata[[{i}]]") for i, item in enumerate(items, 1)]
    if len({cell.name for cell in cells}) < len(cells):
        raise DataError(f"{path} has two items with the same n and p. Give each its own file.")
    return cells, f"sha256:{hashlib.sha256(content).hexdigest()}"


def _numbers(values: Any) -> Floats:
    """R's NA becomes nan."""
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _cell(item: Any, where: str) -> Cell:
    try:
        X, beta, Y = (_numbers(item[name]) for name in ("X", "beta", "Y"))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise DataError(f"{where} lacks a numeric X, beta or Y. {LAYOUT}") from error
    beta = beta.ravel()
    if Y.ndim != 2 or X.shape != (len(Y), len(beta)) or not X.size:
        raise DataError(f"{where} has X {X.shape}, beta {beta.shape} and Y {Y.shape}. {LAYOUT}")
    if not (np.isfinite(X).all() and np.isfinite(beta).all()):
        raise DataError(f"{where} has a missing or infinite value in X or beta.")
    if not np.isin(Y, (0, 1)).all():
        raise DataError(f"{where} has a value in Y that is neither 0 nor 1.")
    if (X[:, 0] != 1).any():
        raise DataError(f"{where} has no intercept: the first column of X must be all ones.")
    if np.linalg.matrix_rank(X) < len(beta):
        raise DataError(f"{where} has an X whose columns are linearly dependent.")
    return Cell(np.ascontiguousarray(X), beta, np.ascontiguousarray(Y.T == 1))
