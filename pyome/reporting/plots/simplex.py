"""All distributions on three points, as a triangle."""

from typing import Any

import numpy as np
from scipy.special import rel_entr

from pyome._arrays import Floats
from pyome.errors import ArgumentError
from pyome.fitting.estimate import Estimate
from pyome.reporting.plots.canvas import BLACK, BLUE, GREY, ORANGE, axes_or_new, label, shades
from pyome.reporting.selection import positions

CORNERS = np.array([[0.0, 0.0], [0.5, np.sqrt(3) / 2], [1.0, 0.0]])
DIVISIONS = 90


def plot_simplex(estimate: Estimate, name: str | None, ax: Any) -> Any:
    supports, j = estimate.supports, _position(estimate, name)
    z, prior, p = supports.points[j, :3], supports.prior[j, :3], estimate.p[j, :3]
    ax = axes_or_new(ax)
    _contours(ax, prior if supports.weighted else np.ones(3), p)
    ax.fill(*CORNERS.T, facecolor="none", edgecolor=BLACK, linewidth=1)
    for (x, y), point in zip(CORNERS, z, strict=True):
        ax.text(x, y + (0.03 if y else -0.05), f"all on {point:.4g}", ha="center", size="small")

    mean = float(z @ p)
    meaning = "score constraint" if estimate.scored[j] and not estimate.penalty else "same estimate"
    ends = _with_mean(z, mean) @ CORNERS
    ax.plot(*ends.T, color=ORANGE, linewidth=2, label=f"{meaning}:\nmean {mean:.4g}")
    centre = "prior" if supports.weighted else "uniform"
    ax.plot(*prior @ CORNERS, "o", color=GREY, mfc="white", label=centre)
    ax.plot(*p @ CORNERS, "o", color=BLACK, markersize=7, label="solution")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    height = "−KL from the prior" if supports.weighted else "Entropy"
    ax.set_title(f"{height} on the support of {label(supports.names[j])}", size="medium")
    ax.set(aspect="equal", xlim=(-0.1, 1.1), ylim=(-0.08, 0.95))
    ax.set_axis_off()
    return ax


def _position(estimate: Estimate, name: str | None) -> int:
    names = estimate.supports.names
    if name is None and len(names) > 1:
        raise ArgumentError(f"A simplex shows one parameter. Name it, such as name={names[0]!r}.")
    j = positions(names, None if name is None else [name])[0]
    if (count := estimate.supports.used[j].sum()) != 3:
        raise ArgumentError(
            f"A simplex needs 3 support points, and {names[j]} has {count}. Fit with points=3."
        )
    return j


def _contours(ax: Any, weights: Floats, solution: Floats) -> None:
    first, second = np.triu_indices(DIVISIONS + 1)
    grid = np.column_stack([first, second - first, DIVISIONS - second]) / DIVISIONS
    x, y = (grid @ CORNERS).T
    heights, reached = -rel_entr(grid, weights).sum(axis=1), -rel_entr(solution, weights).sum()
    lines = ax.tricontour(x, y, heights, 10, colors=BLUE, linewidths=0.5, linestyles="solid")
    ax.tricontourf(x, y, heights, lines.levels, colors=shades(len(lines.levels) - 1))
    ax.clabel(lines, lines.levels[-5:-2], colors=BLACK, fontsize="x-small", fmt="%g")
    if heights.min() < reached < heights.max():
        ax.tricontour(x, y, heights, [reached], colors=BLACK, linewidths=1, linestyles="dashed")


def _with_mean(z: Floats, mean: float) -> Floats:
    """The two ends of the segment zᵀp = mean. Each uses only two of the points."""
    ends = np.zeros((2, 3))
    for end, (low, high) in zip(ends, [(0, 2), (0, 1) if mean < z[1] else (1, 2)], strict=True):
        end[high] = (mean - z[low]) / (z[high] - z[low])
        end[low] = 1 - end[high]
    return ends
