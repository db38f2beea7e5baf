"""From a user's arguments to the cells of a study, and the settings that identify it."""

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from pyome.errors import ArgumentError, check_choice
from pyome.solvers.run import SolverChoice
from pyome.studies.simulation.authors_data import read_rda
from pyome.studies.simulation.cells import Cell, draw_cell
from pyome.studies.simulation.estimators import AUTO

PAPER_N, PAPER_P, PAPER_REPLICATES = (15, 50, 200), (1, 5, 10), 10_000

Sizes = int | Iterable[int] | None


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def fit_settings(solver: str, penalty: float | str, add: Any = None) -> dict[str, Any]:
    """Without an added estimator, the settings are those of format 1."""
    added = []
    if add is not None:
        added = list(add) if isinstance(add, list | tuple) else [add]
    for name in added:
        check_choice("estimator to add", name, (AUTO,))
    if isinstance(penalty, str) and penalty == "auto":
        penalty, added = 1.0, [AUTO]
    if isinstance(penalty, bool) or not isinstance(penalty, Real) or not 0 < penalty < math.inf:
        raise ArgumentError(f'penalty must be a positive number or "auto", not {penalty!r}.')
    if SolverChoice(solver).form != "kernel":
        raise ArgumentError(
            f"{solver} needs plain expressions, which cannot hold Firth's score."
            ' Choose a solver that runs in process, such as "ipopt".'
        )
    return {"solver": solver, "penalty": float(penalty)} | ({"add": [AUTO]} if added else {})


def choose_cells(
    n: Sizes, p: Sizes, replicates: int | None, seed: int | None, data: Any
) -> tuple[list[Cell], dict[str, Any]]:
    """The cells in the order of the paper's tables, and the settings that determine them."""
    rows, predictors = _sizes("n", n), _sizes("p", p)
    if replicates is not None:
        replicates = whole_number("replicates", replicates, 2)
    if data is None:
        seed, digest = whole_number("seed", 0 if seed is None else seed, 0), None
        cells = _draw(rows or PAPER_N, predictors or PAPER_P, replicates or PAPER_REPLICATES, seed)
    elif seed is not None:
        raise ArgumentError("With data from a file nothing is drawn, so leave out the seed.")
    elif not isinstance(data, str | os.PathLike):
        raise ArgumentError(f"data must be the path of an .rda file, not {type(data).__name__}.")
    else:
        cells, digest = read_rda(data)
        cells = _first_replicates(_select(cells, rows, predictors), replicates)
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
    rows: tuple[int, ...], predictors: tuple[int, ...], replicates: int, seed: int
) -> list[Cell]:
    if min(rows) <= max(predictors):
        raise ArgumentError(
            f"n = {min(rows)} rows cannot determine an intercept and p = {max(predictors)} slopes."
            " Each n must exceed each p."
        )
    return [draw_cell(n, p, replicates, seed) for n in rows for p in predictors]


def _select(cells: list[Cell], rows: tuple[int, ...], predictors: tuple[int, ...]) -> list[Cell]:
    chosen = [c for c in cells if c.n in (rows or [c.n]) and c.p in (predictors or [c.p])]
    absent = [f"n = {n}" for n in rows if all(cell.n != n for cell in chosen)]
    absent += [f"p = {p}" for p in predictors if all(cell.p != p for cell in chosen)]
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
