"""The plots of the entropy problem: p̂ over each support, the simplex, and the sensitivity plot.

The simplex shows all distributions on three points as a triangle. The sensitivity plot refits with
other numbers of support points, other widths and other τ.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr

from pyome._numerics import Floats
from pyome._progress import counted
from pyome.errors import ArgumentError, DataError, SeparationError, SolverError, SupportError
from pyome.fitting.estimate import Estimate
from pyome.fitting.refits import Refitter
from pyome.formulation.supports import Supports
from pyome.likelihoods.capabilities import ErrorSupports
from pyome.likelihoods.methods import PENALIZED
from pyome.reporting.plots.canvas import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    axes_or_new,
    figure_or_new,
    label,
    open_frame,
    shades,
)
from pyome.reporting.selection import panels, positions

#: How many parameters the plot of probabilities and the sensitivity plot have room for.
MOST_PANELS, MOST_ROWS = 12, 6
#: A figure narrower than this many inches has its panels one below another.
NARROW_FIGURE = 4.0
BELOW = {"loc": "outside lower center", "frameon": False, "fontsize": "small"}
#: The corners of the simplex, and the steps along each side of the grid for its contours.
CORNERS = np.array([[0.0, 0.0], [0.5, np.sqrt(3) / 2], [1.0, 0.0]])
DIVISIONS = 90
#: The numbers of points and the multiples of the width that the sensitivity plot tries.
POINTS = (2, 3, 5, 7, 11, 21)
WIDTHS = (1, 2, 4, 8)
#: Multiples of the fit's own τ.
PENALTIES = (0.01, 0.1, 1, 10, 100)
#: How its legend explains a missing point.
FAILURES = {
    SeparationError: "the data are separated",
    SupportError: "the solution is outside the supports",
    DataError: "the maximum is on the edge of the domain",
    SolverError: "the solver failed",
}


def plot_probabilities(estimate: Estimate, names: Iterable[str] | None, figure: Any) -> Any:
    """The figure of `Fit.plot`."""
    shown = panels(estimate.supports.names, names, MOST_PANELS)
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = ceil(len(shown) / columns)
    figure = figure_or_new(figure, (max(3.0 * columns, 5.0), 2.3 * rows + 0.7))
    if _is_narrow(figure):
        rows, columns = len(shown), 1
    for place, j in enumerate(shown):
        ax = figure.add_subplot(rows, columns, place + 1)
        _draw(ax, estimate, j)
        ax.set_ylabel("" if place % columns else "probability")
    figure.legend(*ax.get_legend_handles_labels(), ncols=3, **BELOW)
    return figure


def _is_narrow(figure: Any) -> bool:
    return bool(figure.bbox.width < NARROW_FIGURE * figure.dpi)


def _draw(ax: Any, estimate: Estimate, j: int) -> None:
    supports, used = estimate.supports, estimate.supports.used[j]
    z, p, few = supports.points[j, used], estimate.p[j, used], used.sum() <= 25
    prior = "prior" if supports.weighted else "uniform"
    marker = "o" if few else ""
    ax.plot(z, supports.prior[j, used], ":", marker=marker, color=GREY, mfc="white", label=prior)
    ax.vlines(z, 0, p, color=BLUE, linewidth=2 if few else 0.5, alpha=1 if few else 0.3)
    ax.plot(z, p, "o" if few else "-", color=BLUE, label="fitted p")
    ax.axvline(estimate.theta[j], color=ORANGE, linestyle="--", label="estimate")
    ax.set_title(f"{label(supports.names[j])} = {estimate.theta[j]:.4g}", size="medium")
    ax.set_xlabel("support")
    ax.set_ylim(0, 1.1 * max(p.max(), supports.prior[j].max()))
    open_frame(ax)


def plot_simplex(estimate: Estimate, name: str | None, ax: Any) -> Any:
    """The axes of `Fit.plot_simplex`."""
    supports, j = estimate.supports, _position(estimate, name)
    z, prior, p = supports.points[j, :3], supports.prior[j, :3], estimate.p[j, :3]
    ax = axes_or_new(ax)
    _contours(ax, prior if supports.weighted else np.ones(3), p)
    ax.fill(*CORNERS.T, facecolor="none", edgecolor=BLACK, linewidth=1)
    for (x, y), point in zip(CORNERS, z, strict=True):
        ax.text(x, y + (0.03 if y else -0.05), f"all on {point:.4g}", ha="center", size="small")

    mean = float(z @ p)
    meaning = (
        "score constraint" if estimate.has_score[j] and not estimate.penalty else "same estimate"
    )
    ends = _with_mean(z, mean) @ CORNERS
    ax.plot(*ends.T, color=ORANGE, linewidth=2, label=f"{meaning}:\nmean {mean:.4g}")
    centre = "prior" if supports.weighted else "uniform"
    ax.plot(*prior @ CORNERS, "o", color=GREY, mfc="white", label=centre)
    ax.plot(*p @ CORNERS, "o", color=BLACK, markersize=7, label="solution")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    quantity = "−KL from the prior" if supports.weighted else "Entropy"
    ax.set_title(
        f"{quantity} on the support of {label(supports.names[j])}", size="medium", wrap=True
    )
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
    ax.clabel(lines, lines.levels[-5:-2], colors=BLACK, fontsize="small", fmt="%g")
    if heights.min() < reached < heights.max():
        ax.tricontour(x, y, heights, [reached], colors=BLACK, linewidths=1, linestyles="dashed")


def _with_mean(z: Floats, mean: float) -> Floats:
    """The two ends of the segment zᵀp = mean. Each uses only two of the points."""
    ends = np.zeros((2, 3))
    for end, (low, high) in zip(ends, [(0, 2), (0, 1) if mean < z[1] else (1, 2)], strict=True):
        end[high] = (mean - z[low]) / (z[high] - z[low])
        end[low] = 1 - end[high]
    return ends


class Sweep(NamedTuple):
    """The values that the sensitivity plot tries for one setting."""

    title: str
    values: Sequence[float]
    #: The supports and τ for each value.
    settings: Sequence[tuple[Supports, float]]


def applies(estimate: Estimate) -> bool:
    """Whether a refit can repeat the model, as the sensitivity plot needs."""
    return bool(estimate.constraints.is_linear.all()) and not estimate.edited


def plot_sensitivity(
    estimate: Estimate, refits: Refitter, names: Iterable[str] | None, figure: Any
) -> Any:
    """The figure of `Fit.plot_sensitivity`."""
    if not applies(estimate):
        raise ArgumentError(
            "The sensitivity plot builds the model again, and cannot repeat a nonlinear constraint"
            " or an edit of the compiled model. Compile it with other settings, and compare."
        )
    shown = panels(estimate.supports.names, names, MOST_ROWS)
    figure = figure_or_new(figure, (8.5, 1.7 * len(shown) + 1.1))
    sweeps, keys = _sweeps(estimate), {}
    curves = [(estimate.method.unpenalized, BLUE, "s"), (PENALIZED, ORANGE, "o")]
    if ErrorSupports.of(estimate.spec.likelihood).own_method:
        # Such a model has no penalized version, and no τ.
        sweeps, curves = sweeps[:-1], curves[:1]
    if stacked := _is_narrow(figure) and len(shown) == 1:
        axes = figure.subplots(len(sweeps), 1, squeeze=False).T
    else:
        axes = figure.subplots(len(shown), len(sweeps), sharex="col", squeeze=False)
    for method, colour, marker in counted("Refitting", curves):
        solver = _Solver(refits, method.name)
        for column, sweep in zip(axes.T, sweeps, strict=True):
            thetas = np.array([solver.theta(*setting) for setting in sweep.settings])
            for ax, j in zip(column, shown, strict=True):
                style = {"color": colour, "marker": marker, "markersize": 4, "label": method.name}
                (line,) = ax.plot(sweep.values, thetas[:, j], **style)
        keys[method.word + solver.gaps()] = line
    _label_axes(axes, sweeps, estimate, shown)
    figure.legend(keys.values(), keys, ncols=1 if stacked else 2, **BELOW)
    return figure


def _label_axes(axes: Any, sweeps: list[Sweep], estimate: Estimate, shown: list[int]) -> None:
    for ax, sweep in zip(axes[-1], sweeps, strict=True):
        ax.set(xscale="log", xlabel=sweep.title)
        ax.set_xticks(sweep.values, [f"{value:g}" for value in sweep.values])
        ax.minorticks_off()
    for row, j in zip(axes, shown, strict=True):
        row[0].set_title(label(estimate.supports.names[j]), loc="left", size="medium")
        # Without a least height, a panel would magnify rounding error into a trend.
        margin = 0.01 * estimate.free_errors[j]
        for ax in row:
            ax.update_datalim([(1, estimate.theta[j] + side * margin) for side in (-1, 1)], False)
            ax.autoscale_view()
            ax.ticklabel_format(axis="y", useOffset=False)
            open_frame(ax)


class _Solver:
    """Refits by one method, and remembers why any refit had no result."""

    def __init__(self, refits: Refitter, method: str) -> None:
        self.refits, self.method = refits, method
        self.reasons: set[str] = set()
        self.found: dict[tuple[Supports, float], Floats] = {}

    def theta(self, supports: Supports, penalty: float) -> Floats:
        key = supports, penalty if self.method == "penalized" else 1.0
        if key not in self.found:
            try:
                self.found[key] = self.refits.on_supports(supports, self.method, key[1])
            except tuple(FAILURES) as error:
                self.reasons |= {why for kind, why in FAILURES.items() if isinstance(error, kind)}
                self.found[key] = np.full(len(supports.names), np.nan)
        return self.found[key]

    def gaps(self) -> str:
        return f" (missing where {' or '.join(sorted(self.reasons))})" if self.reasons else ""


def _sweeps(estimate: Estimate) -> list[Sweep]:
    """Each changes one setting, and leaves the others as in the fit."""
    supports, ranges = estimate.supports, estimate.spec.likelihood.ranges()
    tau = estimate.penalty or estimate.spec.penalty
    loose = replace(supports, automatic=np.ones(len(supports.names), bool))
    wider = [loose.widened(np.full(len(supports.names), float(f)), ranges) for f in WIDTHS]
    penalties = [tau * factor for factor in PENALTIES]
    limit = ", within the range" * bool(np.isfinite(ranges).any())
    return [
        Sweep("support points K", POINTS, [(_with_points(supports, k), tau) for k in POINTS]),
        Sweep(f"support width ×{limit}", WIDTHS, [(each, tau) for each in wider]),
        Sweep("penalty τ", penalties, [(supports, each) for each in penalties]),
    ]


def _with_points(supports: Supports, count: int) -> Supports:
    """The same ends with `count` points. Uneven points and a prior's logarithm are interpolated."""

    def resampled(table: Floats) -> Floats:
        rows = [row[used] for row, used in zip(table, supports.used, strict=True)]
        places = np.linspace(0, 1, count)
        return np.array([np.interp(places, np.linspace(0, 1, len(row)), row) for row in rows])

    weights = np.exp(resampled(supports.log_prior))
    prior = weights / weights.sum(axis=1, keepdims=True)
    return replace(supports, points=resampled(supports.points), prior=prior)
