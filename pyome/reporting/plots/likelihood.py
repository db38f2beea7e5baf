"""Contours of a likelihood of two parameters, with the constraints and the estimates."""

from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.errors import ArgumentError
from pyome.fitting.estimate import Estimate
from pyome.fitting.newton.step import whitening
from pyome.fitting.reference import maximum_likelihood
from pyome.likelihoods.capabilities import ErrorSupports, RestrictedDomain
from pyome.reporting.plots.canvas import BLACK, BLUE, ORANGE, axes_or_new, label, open_frame, shades

#: The window reaches this many standard errors beyond each estimate.
REACH = 3.2
#: The places for the legend, each with the grid's index there. It goes where ℓ is lowest.
CORNERS = {
    "upper left": (-1, 0),
    "upper right": (-1, -1),
    "lower left": (0, 0),
    "lower right": (0, -1),
}
RULED_OUT = {"hatch": "\\", "facecolor": "none", "edgecolor": (ORANGE, 0.3), "linewidth": 0}
#: The contours lie this far below the maximum: 0.1, 0.2, 0.5, 1, 2, 5 and so on.
DROPS = np.outer(10.0 ** np.arange(-1, 12), [1, 2, 5]).ravel()
#: A ridge keeps this fraction of the variance, where rounding would leave it none.
THINNEST = 1e-12


def plot_likelihood(estimate: Estimate, ax: Any) -> Any:
    """The axes of `Fit.plot_likelihood`."""
    likelihood, names = estimate.spec.likelihood, estimate.supports.names
    ErrorSupports.of(likelihood).check_inference("A plot of the likelihood")
    if len(names) != 2:
        raise ArgumentError(
            f"Likelihood contours need a model of 2 parameters, and this one has {len(names)}."
        )
    ax, free = axes_or_new(ax), maximum_likelihood(estimate).point
    points = [estimate.point] if free is None else [estimate.point, free]
    window, covariance = _window(estimate, points)
    surface = _contours(ax, estimate, points, *_grid(window, covariance, likelihood.nobs))
    handles = _constraints(ax, estimate, window)
    if free is None:
        handles += ax.plot([], [], " ", label="no unconstrained MLE was found")
    else:
        style = {"color": BLACK, "mfc": "white", "markersize": 10, "label": "unconstrained MLE"}
        handles += ax.plot(*likelihood.basis.to_user(free), "o", **style)
    kind = "constrained " * bool(estimate.binds.any()) + estimate.method.word
    kind = kind.replace("constrained exact", "constrained")
    handles += ax.plot(*estimate.theta, "o", color=BLACK, markersize=6, label=f"{kind} estimate")
    lowest = min(CORNERS, key=lambda corner: surface[CORNERS[corner]])
    ax.legend(handles=handles, loc=lowest, fontsize="small", framealpha=0.95, edgecolor="none")
    ax.set(xlim=window[0], ylim=window[1], xlabel=label(names[0]), ylabel=label(names[1]))
    top = "the highest in view" if free is None else "its maximum"
    ax.set_title(f"Log-likelihood, relative to {top}", size="medium", wrap=True)
    open_frame(ax)
    return ax


def _window(estimate: Estimate, points: list[Floats]) -> tuple[Floats, Floats]:
    """Each parameter's low and high end, and the covariance at the last point."""
    likelihood, whitener, ends = estimate.spec.likelihood, estimate.whitened[0], []
    for point in points:
        if point is not estimate.point:
            information = likelihood.regularized(likelihood.evaluate(point)).information
            whitener = whitening(information / estimate.dispersion)[0]
        theta, spread = likelihood.basis.to_user(point), likelihood.basis.to_user(whitener)
        ends += [theta + side * REACH * np.linalg.norm(spread, axis=1) for side in (-1, 1)]
    inside = np.clip(ends, *likelihood.ranges())
    return np.column_stack([inside.min(axis=0), inside.max(axis=0)]), spread @ spread.T


def _grid(window: Floats, covariance: Floats, nobs: int) -> tuple[Floats, Floats]:
    """Points that crowd along the ridge, which is narrow where the parameters are correlated."""
    count = 71 if nobs <= 20_000 else 31
    x = np.linspace(window[0, 0], window[0, 1], count)
    slope = covariance[0, 1] / covariance[0, 0]
    ridge = window[1].mean() + slope * (x - x.mean())
    narrow = np.sqrt(max(covariance[1, 1] - slope * covariance[0, 1], THINNEST * covariance[1, 1]))
    low, high = np.arcsinh((window[1][:, None] - ridge) / (2 * narrow))
    return np.tile(x, (count, 1)), ridge + 2 * narrow * np.sinh(np.linspace(low, high, count))


def _contours(ax: Any, estimate: Estimate, points: list[Floats], x: Floats, y: Floats) -> Floats:
    """Draws ℓ, and returns it on the grid. The dashed contour passes through the estimate."""
    likelihood = estimate.spec.likelihood

    def value(point: Floats) -> float:
        return likelihood.evaluate(point).value / estimate.dispersion

    grid = likelihood.basis.to_working(np.array([x.ravel(), y.ravel()])).T
    values = [
        -np.inf if RestrictedDomain.of(likelihood).limits_broken(point) else value(point)
        for point in grid
    ]
    surface = np.ma.masked_invalid(values).reshape(x.shape)
    top = max(surface.max(), *map(value, points))
    surface, reached = surface - top, value(estimate.point) - top
    last = np.searchsorted(DROPS, max(20, -2 * reached))
    levels = -DROPS[max(last - 6, 0) : last + 1][::-1]
    ax.contourf(x, y, surface, [*levels, 0], colors=shades(len(levels)))
    lines = ax.contour(x, y, surface, levels, colors=BLUE, linewidths=0.6, linestyles="solid")
    ax.clabel(lines, levels[:-2], colors=BLACK, fontsize="small", fmt=lambda level: f"−{-level:g}")
    if reached < -0.05:
        ax.contour(x, y, surface, [reached], colors=BLACK, linewidths=1, linestyles="dashed")
    return surface.filled(-np.inf)


def _constraints(ax: Any, estimate: Estimate, window: Floats) -> list[Any]:
    """Draws each edge, and hatches what a linear inequality rules out. Gives the legend's keys."""
    state, handles, hatched = estimate.constraints, [], []
    x, y = np.meshgrid(*window)
    for c, name in enumerate(map(label, state.tangent.labels)):
        (a, b), linear = state.tangent.matrix[c], state.is_linear[c]
        # g is linear, so its values at the four corners give it exactly.
        g = a * x + b * y + state.tangent.constant[c]
        if not (linear or estimate.binds[c]):
            handles += ax.plot([], [], " ", label=f"not drawn (nonlinear, slack): {name}")
        elif g.min() < 0 < g.max():
            style = {"linewidth": 2, "linestyle": "solid" if linear else "dotted"}
            ax.contour(x, y, g, [0], colors=ORANGE, **{f"{k}s": v for k, v in style.items()})
            key = f"constraint: {name}" if linear else f"tangent of {name}"
            handles += ax.plot([], [], color=ORANGE, label=key, **style)
            if linear and not state.tangent.equality[c]:
                outside = ax.contourf(
                    x, y, g, [2 * g.min(), 0], colors="none", hatches=[RULED_OUT["hatch"]]
                )
                outside.set(**RULED_OUT)
                hatched = ax.fill([], [], label="ruled out", **RULED_OUT)
    return handles + hatched
