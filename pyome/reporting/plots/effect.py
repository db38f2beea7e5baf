"""The picture of `effects`: fitted means with intervals, the free fit, and the observed means."""

from typing import Any

import numpy as np

from pyome._numerics import Floats, Mask
from pyome.analysis.effects import Effects, exposure_change, log_shift, moves_offset
from pyome.errors import ArgumentError
from pyome.families.links import LINKS
from pyome.reporting.plots.canvas import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    axes_or_new,
    figure_or_new,
    label,
    open_frame,
)

COLOURS = (BLUE, ORANGE, "#1b9e77", "#7b52ab", "#c2185b", "#8c6d31", "#17a2b8", "#556b2f", BLACK)
POOLED = "#f5c542"
#: Two means that differ by this fraction of the plot's range were pooled.
POOLED_WITHIN = 1e-7
#: A number with more distinct values than this is observed in as many groups of equal size.
BINS = 15
#: Levels go down the side when their labels would need more characters than this across.
ACROSS = 64
#: The styles of the observed means, and of the mark under pooled ones.
_OBSERVED: dict[str, Any] = {"marker": "x", "linestyle": "", "markersize": 5, "zorder": 4}
_POOL: dict[str, Any] = {"color": POOLED, "linewidth": 8, "solid_capstyle": "round", "zorder": 1}


def plot_effect(effects: Effects, alpha: float, ax: Any) -> Any:
    """The axes of `Fit.plot_effect`. Each curve is one level of `by`, or of the response."""
    axis, table, constrained = effects.axes[0], effects.table, effects.constrained
    is_factor, names = axis.predictor.is_factor, [label(str(name)) for name in axis.labels]
    if len(set(names)) < len(names):
        # Shortening must not make two levels look alike.
        names = ["".join(map(label, str(name))) for name in axis.labels]
    count = len(table) // len(names)
    if count > len(COLOURS):
        raise ArgumentError(
            f"That would be {count} curves, and one picture can tell {len(COLOURS)} apart."
            " effects() gives the numbers."
        )
    sideways = is_factor and len(names) * (2 + max(map(len, names))) > ACROSS
    if ax is None:
        tall = 1.4 + len(names) * (0.14 + 0.08 * count) if sideways else 0
        wide = 6.0 + 0.07 * max(map(len, names)) if sideways else 7.5
        ax = figure_or_new(None, (wide + 1.0 * (count > 1), min(max(tall, 4.4), 60))).subplots()
    pen = _Pen(axes_or_new(ax), sideways)
    values = table[["mean", "lower", "upper", "free"]].to_numpy().reshape(len(names), count, 4)
    means = values[..., [0, 3]]
    tolerance, any_pooled = POOLED_WITHIN * (np.nanmax(means) - np.nanmin(means)), False
    where = np.arange(len(names), dtype=float) if is_factor else axis.labels.to_numpy(float)
    order, observed = np.argsort(where), observed_means(effects)
    for k, colour in enumerate(COLOURS[:count]):
        dodge = 0.5 * ((k + 0.5) / count - 0.5) if is_factor else 0.0
        x, (mean, lower, upper, free) = where[order] + dodge, values[order, k].T
        if is_factor or len(x) <= 2:
            pen.bars(x, lower, upper, color=colour, linewidth=1.4)
        else:
            pen.ax.fill_between(x, lower, upper, color=colour, alpha=0.15, linewidth=0)
        marker = "o" if is_factor or len(x) <= 2 else ""
        pen.line(
            x, mean, color=colour, marker=marker, linewidth=1.0 if is_factor else 2.0, zorder=3
        )
        if constrained:
            pen.line(x, free, color=colour if count > 1 else GREY, **_free_style(is_factor))
            any_pooled |= _mark_pools(pen, x, mean, free, tolerance, is_factor)
        if observed:
            seen_at, seen = observed[k]
            pen.line(seen_at + dodge, seen, color=colour if count > 1 else BLACK, **_OBSERVED)

    _label_axes(pen, effects, names if is_factor else None)
    keys: dict[str, dict[str, Any]] = {
        f"fitted, {100 * (1 - alpha):g}% interval": {"color": BLUE if count == 1 else BLACK}
    }
    keys |= (
        {"without constraints": {"color": GREY, **_free_style(is_factor)}} if constrained else {}
    )
    keys |= {"observed": {"color": BLACK, **_OBSERVED}} if observed else {}
    keys |= {"pooled" if is_factor else "held flat": _POOL} if any_pooled else {}
    if count > 1:
        series = table.index[:count].droplevel(0).to_frame().itertuples(index=False, name=None)
        for key, colour in zip(series, COLOURS, strict=False):
            parts = zip(table.index.names[1:], key, strict=True)
            words = (f"{n} = {f'{v:.4g}' if isinstance(v, float) else v}" for n, v in parts)
            keys[", ".join(map(label, words))] = {"color": colour, "linewidth": 3}
    handles = [pen.ax.plot([], [], **style)[0] for style in keys.values()]
    pen.ax.legend(
        handles, keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    return pen.ax


def _free_style(is_factor: bool) -> dict[str, Any]:
    if is_factor:
        return {"marker": "o", "markersize": 9, "fillstyle": "none", "linestyle": ""}
    return {"linestyle": "--", "linewidth": 1.2}


class _Pen:
    """Draws means against places, with the places across the page or down its side."""

    def __init__(self, ax: Any, sideways: bool) -> None:
        self.ax, self.sideways = ax, sideways
        self.bars = ax.hlines if sideways else ax.vlines
        self.places, self.means = (ax.yaxis, ax.xaxis) if sideways else (ax.xaxis, ax.yaxis)

    def line(self, places: Floats, means: Floats, **style: Any) -> None:
        self.ax.plot(*((means, places) if self.sideways else (places, means)), **style)


def _mark_pools(
    pen: _Pen, x: Floats, mean: Floats, free: Floats, tolerance: float, is_factor: bool
) -> bool:
    """Underlays the values that share a mean only under the constraints. Says if there are any."""
    together = (abs(mean - mean[:, None]) <= tolerance) & (abs(free - free[:, None]) > tolerance)
    neighbours = np.flatnonzero(together.diagonal(1))
    pooled = together.any(axis=1) & is_factor
    for i in neighbours:
        pen.line(x[i : i + 2], mean[i : i + 2], gid="pooled", **_POOL)
    if pooled.any():
        dots = {"marker": "o", "markersize": 12, "linestyle": "", "gid": "pooled"}
        pen.line(x[pooled], mean[pooled], **_POOL, **dots)
    return bool(pooled.any() or neighbours.size)


def _label_axes(pen: _Pen, effects: Effects, levels: list[str] | None) -> None:
    design, response = effects.regression.design, effects.regression.response
    pen.places.set_label_text(label(effects.axes[0].predictor.name))
    what = f"mean of {design.response}"
    if response.mean_is_relative:
        what = "hazard, relative to the average row"
    elif response.mean_names:
        what = "probability"
    elif design.trials is not None and (design.trials != 1).any():
        what = f"{design.response} per trial"
    elif design.trials is not None or design.event is not None:
        what = f"probability of {design.response}" + f" = {design.event}" * bool(design.event)
    elif effects.exposure is not None:
        what += f" at an exposure of {effects.exposure:g}"
    pen.means.set_label_text(label(what))
    if levels is None and log_shift(effects.axes[0].predictor) == 0:
        pen.ax.set_xscale("log")
    if levels is not None:
        pen.places.set_ticks(range(len(levels)), levels)
        if pen.sideways:
            pen.ax.set_ylim(len(levels) - 0.5, -0.5)
        else:
            pen.ax.set_xlim(-0.5, len(levels) - 0.5)
    pen.means.grid(True, color=GREY, alpha=0.2)
    pen.ax.set_axisbelow(True)
    open_frame(pen.ax)


def observed_means(effects: Effects) -> list[tuple[Floats, Floats]]:
    """For each curve, the places and plain means of the data. None for a relative mean.

    Under the log link they are put on the chosen or the average exposure, as the fitted means are.
    """
    regression, (axis, *split) = effects.regression, effects.axes
    (y, weights, offset), response = regression.data, regression.response
    if response.mean_is_relative:
        return []
    weights = np.ones(len(y)) if weights is None else weights
    exposure = np.ones(len(y))
    # An offset that reads a plotted column moves along with it, in the fitted means too.
    held = not moves_offset(regression.design, effects.axes)
    if offset is not None and held and response.mean_link() is LINKS["log"]:
        exposure = np.exp(offset - offset.max())
        exposure /= np.average(exposure, weights=weights)
    if effects.exposure is not None:
        exposure = np.exp(-exposure_change(regression, effects.axes, effects.exposure))
    outcomes = [1.0 * (y == k) for k in range(len(response.mean_names))] or [y]
    if axis.predictor.is_factor:
        x = groups = axis.positions(regression.kept)
    else:
        x = axis.predictor.values[regression.kept]
        edges = np.unique(x)
        edges = edges if len(edges) <= BINS else np.quantile(x, np.arange(BINS) / BINS)
        shown: Mask = (axis.labels.min() <= x) & (x <= axis.labels.max())
        groups = np.where(shown, np.searchsorted(edges, x, "right"), -1)
    curves = split[0].positions(regression.kept) if split else np.zeros(len(y), np.intp)
    found = []
    for curve in range(len(split[0].labels) if split else 1):
        rows = (curves == curve) & (groups >= 0)
        group, w = np.unique(groups[rows], return_inverse=True)[1], weights[rows]
        places = np.bincount(group, w * x[rows]) / np.bincount(group, w)
        sizes = np.bincount(group, w * exposure[rows])
        found += [(places, np.bincount(group, w * each[rows]) / sizes) for each in outcomes]
    return found
