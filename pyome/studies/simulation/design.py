"""The data of the simulation study, which are drawn from a seed or read from the authors' file.

The study has a cell for each sample size n and number of predictors p. A cell holds one design
matrix, one true β, and many replicates of a binary response. `choose_cells` turns a user's
arguments into cells.
"""

import hashlib
import io
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from pyome._numerics import Floats, Indices, Mask
from pyome.errors import ArgumentError, DataError, import_extra

PAPER_N, PAPER_P, PAPER_REPLICATES = (15, 50, 200), (1, 5, 10), 10_000
#: The standard deviation of the true coefficients in the paper.
BETA_DEVIATION = 2.5
#: How many distinct responses a chunk holds. This is part of the stored format.
CHUNK = 100
LAYOUT = (
    "It must hold a list `gendata`, whose items each have X (n rows, the first column all ones),"
    " beta (a value for each column of X) and Y (n rows of 0 or 1, a column for each replicate)."
)

Sizes = int | Iterable[int] | None


@dataclass(frozen=True, eq=False)
class Cell:
    """A design matrix, the true coefficients, and the replicates of the response."""

    X: Floats
    beta: Floats
    #: A row for each replicate.
    responses: Mask

    @property
    def n(self) -> int:
        return self.X.shape[0]

    @property
    def p(self) -> int:
        return self.X.shape[1] - 1

    @property
    def name(self) -> str:
        return f"n{self.n}_p{self.p}"

    @cached_property
    def distinct_index(self) -> Indices:
        """For each replicate, the index of its response among the distinct ones, in order of
        appearance.
        """
        seen: dict[bytes, int] = {}
        return np.array([seen.setdefault(y.tobytes(), len(seen)) for y in self.responses])

    def chunks(self) -> list[Mask]:
        """The distinct responses, in batches. Small samples repeat, and each needs only one fit."""
        distinct = self.responses[np.unique(self.distinct_index, return_index=True)[1]]
        return [distinct[start : start + CHUNK] for start in range(0, len(distinct), CHUNK)]


def draw_cell(n: int, p: int, replicates: int, seed: int) -> Cell:
    """Draw X = [1 | N(0, I)], β ~ N(0, 2.5²·I) and y ~ Bernoulli(1 / (1 + exp(−Xβ))).

    Each cell has its own random stream, so it is the same whichever other cells the study has.
    """
    random = np.random.default_rng([seed, n, p])
    X = np.column_stack([np.ones(n), random.standard_normal((n, p))])
    beta = random.normal(0, BETA_DEVIATION, p + 1)
    return Cell(X, beta, random.logistic(size=(replicates, n)) < X @ beta)


def choose_cells(
    n: Sizes, p: Sizes, replicates: int | None, seed: int | None, data: Any
) -> tuple[list[Cell], dict[str, Any]]:
    """The cells in the order of the paper's tables, and the settings that determine them."""
    sample_sizes, slopes = _sizes("n", n), _sizes("p", p)
    if replicates is not None:
        replicates = whole_number("replicates", replicates, 2)
    if data is None:
        seed, digest = whole_number("seed", 0 if seed is None else seed, 0), None
        cells = _draw(
            sample_sizes or PAPER_N, slopes or PAPER_P, replicates or PAPER_REPLICATES, seed
        )
    elif seed is not None:
        raise ArgumentError("With data from a file nothing is drawn, so leave out the seed.")
    elif not isinstance(data, str | os.PathLike):
        raise ArgumentError(f"data must be the path of an .rda file, not {type(data).__name__}.")
    else:
        cells, digest = read_rda(data)
        cells = _first_replicates(_select(cells, sample_sizes, slopes), replicates)
    cells.sort(key=lambda cell: (cell.p, cell.n))
    sizes = [[cell.n, cell.p] for cell in cells]
    replicates = len(cells[0].responses)
    return cells, {"cells": sizes, "replicates": replicates, "seed": seed, "data": digest}


def _sizes(name: str, given: Sizes) -> tuple[int, ...]:
    if given is None:
        return ()
    values = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if sizes := {whole_number(name, value, 1) for value in values}:
        return tuple(sorted(sizes))
    raise ArgumentError(f"{name} is empty. Give at least one size.")


def _draw(
    sample_sizes: tuple[int, ...], slopes: tuple[int, ...], replicates: int, seed: int
) -> list[Cell]:
    if min(sample_sizes) <= max(slopes):
        raise ArgumentError(
            f"n = {min(sample_sizes)} observations cannot determine an intercept and"
            f" p = {max(slopes)} slopes. Each n must exceed each p."
        )
    return [draw_cell(n, p, replicates, seed) for n in sample_sizes for p in slopes]


def _select(
    cells: list[Cell], sample_sizes: tuple[int, ...], slopes: tuple[int, ...]
) -> list[Cell]:
    chosen = [c for c in cells if c.n in (sample_sizes or [c.n]) and c.p in (slopes or [c.p])]
    absent = [f"n = {n}" for n in sample_sizes if all(cell.n != n for cell in chosen)]
    absent += [f"p = {p}" for p in slopes if all(cell.p != p for cell in chosen)]
    if absent:
        offered = ", ".join(f"({cell.n}, {cell.p})" for cell in cells)
        raise ArgumentError(
            f"No chosen data set has {' or '.join(absent)}. The file's (n, p) are {offered}."
        )
    return chosen


def _first_replicates(cells: list[Cell], replicates: int | None) -> list[Cell]:
    counts = [len(cell.responses) for cell in cells]
    replicates = replicates or max(2, *counts)
    if replicates > min(counts):
        raise ArgumentError(
            f"The study needs {replicates} replicates of each cell, and the file has only"
            f" {min(counts)} of one. Set replicates to 2 or more, within what every cell has."
        )
    return [replace(cell, responses=cell.responses[:replicates]) for cell in cells]


def whole_number(name: str, value: Any, least: int) -> int:
    """The value of an argument that must be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def read_rda(path: str | os.PathLike[str]) -> tuple[list[Cell], str]:
    """The cells in the authors' `simulated_data.rda`, and a hash that identifies the file."""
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
    """An array from R as floats, with nan for NA."""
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
