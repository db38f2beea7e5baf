"""The convergence of several solvers on one model, and their performance profiles on many."""

import os
from collections.abc import Iterable, Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyome.errors import ArgumentError, import_extra

#: Okabe and Ito's colours, which stay distinct to the colour-blind, without their yellow.
COLOURS = ("#000000", "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#888888")
DASHES = ("-", "--", "-.")
#: A logarithmic axis cannot show a residual of 0.
FLOOR = 1e-17
#: Beyond this many iterations, their axis turns logarithmic.
LINEAR_ITERATIONS = 100


def _figure() -> Any:
    module = import_extra("matplotlib.figure", "plot", "A plot")
    return module.Figure(figsize=(10, 4), dpi=110, layout="constrained")


def check_destination(path: str | os.PathLike[str]) -> None:
    """Check that a plot can be written to this path, before any time is spent on solves."""
    formats = _figure().canvas.get_supported_filetypes()
    if not isinstance(path, str | os.PathLike) or Path(path).suffix[1:].lower() not in formats:
        raise ArgumentError(f"Name the plot's file with .png, .svg or .pdf, unlike {path!r}.")
    if not Path(path).parent.is_dir():
        raise ArgumentError(f"There is no folder {Path(path).parent} for the plot.")


def _styles(solvers: Iterable[str]) -> dict[str, dict[str, str]]:
    looks = zip(solvers, cycle(COLOURS), cycle(DASHES))
    return {name: {"color": colour, "linestyle": dash} for name, colour, dash in looks}


def _finish(figure: Any, lines: Mapping[str, Any]) -> Any:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    return figure


def convergence(table: pd.DataFrame) -> Any:
    """Draw the residuals at each iteration, from the history in a table of `compare_solvers`."""
    figure, lines = _figure(), {}
    panels = dict(zip(("feasibility", "stationarity"), figure.subplots(1, 2), strict=True))
    history = pd.DataFrame(table.attrs["history"], columns=["solver", "iteration", *panels])
    for name, style in _styles(table.index).items():
        steps = history[history.solver == name]
        label = name + ("" if table.right_point[name] else " (failed)")
        if steps.empty:
            label, style = f"{label}: no record", {"linestyle": "none"}
        for column, axes in panels.items():
            residuals = steps[column].astype(float).clip(FLOOR, 1 / FLOOR)
            (lines[label],) = axes.plot(steps.iteration, residuals, **style)
            axes.plot(steps.iteration[-1:], residuals[-1:], marker="o", markersize=4, **style)
    for column, axes in panels.items():
        if history.iteration.max() > LINEAR_ITERATIONS:
            axes.set_xscale("symlog", linthresh=10, linscale=1.5)
        axes.xaxis.set_major_formatter("{x:.0f}")
        axes.set(xlim=(0, None), yscale="log", xlabel="iteration", ylabel=f"{column} residual")
    return _finish(figure, lines)


def profiles(ratios: Mapping[str, pd.DataFrame]) -> Any:
    """For each cost, the fraction of problems that a solver solved within a factor of the best."""
    figure, lines = _figure(), {}
    styles = _styles(dict.fromkeys(name for table in ratios.values() for name in table))
    panels = figure.subplots(1, len(ratios), sharey=True, squeeze=False)[0]
    for (cost, table), axes in zip(ratios.items(), panels, strict=True):
        values = table.to_numpy()
        reach = 1.5 * values[np.isfinite(values)].max(initial=2.0)
        for name, own in table.items():
            steps = np.unique([1.0, *own[np.isfinite(own)], reach])
            fractions = (own.to_numpy() <= steps[:, None]).mean(axis=1)
            (lines[name],) = axes.step(steps, fractions, where="post", **styles[name])
        axes.set(xscale="log", xlim=(1, reach), ylim=(0, 1.02))
        axes.set_xlabel(f"{cost}, as a multiple of the best solver's")
        axes.xaxis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("fraction of problems solved")
    return _finish(figure, lines)
