"""The paper's Figures 1 and 2."""

from typing import Any

import numpy as np
import pandas as pd

from pyome.errors import import_extra
from pyome.reporting.plots.canvas import BLACK, BLUE, GREY, ORANGE, open_frame
from pyome.studies.simulation.study import Study, coefficient_names

COLOURS = {"NR": GREY, "NRF": BLACK, "ME": ORANGE, "ME-penalized": BLUE, "ME-auto": "#1b9e77"}
MARKERS = {"NR": "x", "NRF": "s", "ME": "o", "ME-penalized": "^", "ME-auto": "D"}
#: The axis of the bias is linear within this distance of 0, and logarithmic beyond.
LINEAR_BIAS = 0.1
#: NR's errors can reach 1e26. They are drawn up to this multiple of the other estimators' largest,
#: and a larger one is shown by an arrow and a label.
NR_REACH = {"bias": 30, "squared": 900, "mse": 900}
#: A true value near 0 can take the relative bias beyond this, and then its axis is compressed.
LINEAR_RELATIVE_BIAS = 5


def figure_class() -> Any:
    return import_extra("matplotlib.figure", "simulate", "The simulation").Figure


def errors_by_size(study: Study) -> Any:
    """Bias, squared bias and MSE against n, with a column for each p."""
    summary = study.summary.assign(squared=study.summary.bias**2)
    measures = {"bias": "bias", "squared": "squared bias", "mse": "MSE"}
    sizes, by_p = sorted(set(summary.n)), summary.groupby("p")
    figure = figure_class()(figsize=(2.4 + 2.3 * len(by_p), 6.6), layout="constrained")
    grid = figure.subplots(len(measures), len(by_p), sharex=True, sharey="row", squeeze=False)
    for (p, rows), column in zip(by_p, grid.T, strict=True):
        for measure, axes in zip(measures, column, strict=True):
            limit = NR_REACH[measure] * summary[summary.estimator != "NR"][measure].abs().max()
            for name, own in rows.groupby("estimator", sort=False):
                _line(axes, [sizes.index(n) for n in own.n], own[measure], name, limit)
            axes.grid(axis="y", alpha=0.25)
            axes.margins(0.16, 0.12)
            open_frame(axes)
        column[0].set_title(f"p = {p}")
        column[-1].set(xlabel="n", xticks=range(len(sizes)), xticklabels=sizes)
    for (measure, words), axes in zip(measures.items(), grid[:, 0], strict=True):
        if measure == "bias":
            axes.set_yscale("symlog", linthresh=LINEAR_BIAS)
        else:
            axes.set_yscale("log")
        # Plain text is much quicker to lay out than powers of ten.
        axes.yaxis.set_major_formatter("{x:g}")
        axes.autoscale(axis="y")
        axes.set_ylabel(words)
    lines = grid[0, 0].get_lines()
    figure.legend(handles=lines, loc="outside upper center", ncols=len(lines), frameon=False)
    return figure


def _line(axes: Any, places: list[int], values: pd.Series, name: str, limit: float) -> None:
    style = {"color": COLOURS[name], "marker": MARKERS[name], "fillstyle": "none"}
    drawn = values.clip(-limit, limit)
    axes.plot(places, drawn, label=name, **style)
    for place, value, end in zip(places, values, drawn, strict=True):
        if abs(value) > limit:
            words = f"{'↑' if value > 0 else '↓'} {value:.2g}"
            above = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center"}
            axes.annotate(words, (place, end), size="x-small", **above)


def relative_bias(study: Study) -> Any:
    """(estimate − β)/|β| for each coefficient, at the largest n and its two largest p."""
    cells = study.truth[study.truth.n == study.truth.n.max()].tail(2)
    figure = figure_class()(figsize=(9.3, 3.2 * len(cells)), layout="constrained")
    panels = figure.subplots(len(cells), squeeze=False)[:, 0]
    for truth, axes in zip(cells.to_dict("records"), panels, strict=True):
        n, p, estimates = truth["n"], truth["p"], study.estimates
        # A true value of 0 has no relative bias.
        beta = pd.Series({name: truth[name] for name in coefficient_names(p) if truth[name]})
        rows = estimates[(estimates.n == n) & (estimates.p == p)]
        names = [name for name in rows.estimator.unique() if name != "NR"]
        room = 0.78 / len(names)
        for position, name in enumerate(names):
            own = rows.loc[rows.estimator == name, beta.index].dropna()
            if not own.empty:
                shift = room * (position - (len(names) - 1) / 2)
                _boxes(axes, ((own - beta) / beta.abs()).to_numpy(float), shift, room, name)
        axes.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        labels = [f"$\\beta_{{{name[4:]}}}$\n{value:.2g}" for name, value in beta.items()]
        axes.set_xticks(range(len(beta)), labels)
        if np.abs(axes.get_ylim()).max() > LINEAR_RELATIVE_BIAS:
            axes.set_yscale("symlog", linthresh=1, linscale=3)
            axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylabel("relative bias")
        axes.set_title(f"n = {n}, p = {p}", loc="left")
        if axes.patches:
            place = {"loc": "lower right", "bbox_to_anchor": (1, 0.97), "columnspacing": 0.8}
            axes.legend(ncols=len(names), frameon=False, fontsize="small", **place)
        open_frame(axes)
    panels[-1].set_xlabel("coefficient and its true value (boxes: quartiles; whiskers: 5% to 95%)")
    return figure


def _boxes(axes: Any, relative: Any, shift: float, room: float, name: str) -> None:
    colour = COLOURS[name]
    parts = axes.boxplot(
        relative,
        positions=np.arange(relative.shape[1]) + shift,
        widths=0.8 * room,
        whis=(5, 95),
        showfliers=False,
        showcaps=False,
        manage_ticks=False,
        patch_artist=True,
        boxprops={"facecolor": (colour, 0.3), "edgecolor": colour},
        medianprops={"color": colour},
        whiskerprops={"color": colour},
    )
    parts["boxes"][0].set_label(f"{name}: {(relative > 0).mean():.0%} too high")
