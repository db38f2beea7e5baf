"""How the estimates move with the number of support points, the supports' width, and τ."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyome._arrays import Floats
from pyome._progress import counted
from pyome.errors import ArgumentError, DataError, SeparationError, SolverError, SupportError
from pyome.fitting.estimate import Estimate, Refits
from pyome.formulation.supports import Supports
from pyome.likelihoods.methods import PENALIZED
from pyome.reporting.plots.canvas import BLUE, ORANGE, figure_or_new, label, open_frame
from pyome.reporting.selection import panels

MOST_ROWS = 6
POINTS = (2, 3, 5, 7, 11, 21)
WIDTHS = (1, 2, 4, 8)
#: Multiples of the fit's own τ.
PENALTIES = (0.01, 0.1, 1, 10, 100)
FAILURES = {
    SeparationError: "the data are separated",
    SupportError: "the solution is outside the supports",
    DataError: "the maximum is on the edge of the domain",
    SolverError: "the solver failed",
}


class Sweep(NamedTuple):
    title: str
    values: Sequence[float]
    #: The supports and τ for each value.
    settings: Sequence[tuple[Supports, float]]


def size(count: int) -> tuple[float, float]:
    return 8.5, 1.7 * count + 1.1


def applies(estimate: Estimate) -> bool:
    return bool(estimate.constraints.is_linear.all()) and not estimate.edited


def plot_sensitivity(
    estimate: Estimate, refits: Refits, names: Iterable[str] | None, figure: Any
) -> Any:
    if not applies(estimate):
        raise ArgumentError(
            "The sensitivity plot builds the model again, and cannot repeat a nonlinear constraint"
            " or an edit of the compiled model. Compile it with other settings, and compare."
        )
    shown = panels(estimate.supports.names, names, MOST_ROWS)
    figure = figure_or_new(figure, size(len(shown)))
    sweeps, keys = _sweeps(estimate), {}
    curves = [(estimate.method.unpenalized, BLUE, "s"), (PENALIZED, ORANGE, "o")]
    if estimate.spec.likelihood.own_method:
        # Such a model has no penalized version, and no τ.
        sweeps, curves = sweeps[:-1], curves[:1]
    axes = figure.subplots(len(shown), len(sweeps), sharex="col", squeeze=False)
    for method, colour, marker in counted("Refitting", curves):
        solver = _Solver(refits, method.name)
        for column, sweep in zip(axes.T, sweeps, strict=True):
            thetas = np.array([solver.theta(*setting) for setting in sweep.settings])
            for ax, j in zip(column, shown, strict=True):
                style = {"color": colour, "marker": marker, "markersize": 4, "label": method.name}
                (line,) = ax.plot(sweep.values, thetas[:, j], **style)
        keys[method.word + solver.gaps()] = line
    _dress(axes, sweeps, estimate, shown)
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _dress(axes: Any, sweeps: list[Sweep], estimate: Estimate, shown: list[int]) -> None:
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

    def __init__(self, refits: Refits, method: str) -> None:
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
