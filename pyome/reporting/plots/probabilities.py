"""p̂ over each support, against the prior."""

from collections.abc import Iterable
from math import ceil
from typing import Any

from pyome.fitting.estimate import Estimate
from pyome.reporting.plots.canvas import BLUE, GREY, ORANGE, figure_or_new, label, open_frame
from pyome.reporting.selection import panels

MOST_PANELS = 12


def _grid(count: int) -> tuple[int, int]:
    columns = 2 if count == 4 else min(count, 3)
    return ceil(count / columns), columns


def size(count: int) -> tuple[float, float]:
    rows, columns = _grid(count)
    return max(3.0 * columns, 5.0), 2.3 * rows + 0.7


def plot_probabilities(estimate: Estimate, names: Iterable[str] | None, figure: Any) -> Any:
    shown = panels(estimate.supports.names, names, MOST_PANELS)
    figure, (rows, columns) = figure_or_new(figure, size(len(shown))), _grid(len(shown))
    for place, j in enumerate(shown):
        ax = figure.add_subplot(rows, columns, place + 1)
        _draw(ax, estimate, j)
        ax.set_ylabel("" if place % columns else "probability")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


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
