"""The usual panels of residuals and influence, and a Cox model's coefficients over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pyome._numerics import Floats
from pyome.analysis.diagnostics import diagnostics_table
from pyome.analysis.hazards import schoenfeld_residuals
from pyome.inference.covariance import Covariance
from pyome.likelihoods.cox.likelihood import PartialLikelihood
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.smoothing import smooths_of
from pyome.reporting.plots.canvas import BLUE, GREY, ORANGE, figure_or_new, label, open_frame
from pyome.reporting.selection import positions

#: The first of these that a model has is drawn. Only the quantile residuals of counts are Normal.
RESIDUALS = {
    "quantile_residual": "Quantile residual",
    "standardized_deviance": "Standardized deviance residual",
}
MOST_COEFFICIENTS, LABELLED_ROWS = 6, 3
#: A trend joins the means of at most this many groups of points, each with at least so many.
MOST_GROUPS, LEAST_IN_GROUP = 10, 12
#: More points than this are drawn smaller, and as pixels even in a vector file.
MANY_POINTS = 2000


def plot_diagnostics(
    covariance: Covariance, names: Sequence[str] | None, seed: int, figure: Any
) -> Any:
    """Four panels for any regression, and for a Cox model one more for each coefficient."""
    estimate, table = covariance.estimate, diagnostics_table(covariance, seed)
    regression, shown = Regression.required(covariance.likelihood, "A residual"), []
    if names is not None or isinstance(regression, PartialLikelihood):
        scaled = schoenfeld_residuals(estimate, "scaled_schoenfeld")
        shown = positions(regression.names, names)
        if names is None:
            splines = {j for smooth in smooths_of(regression) for j in smooth.positions}
            shown = [j for j in shown if j not in splines][:MOST_COEFFICIENTS]
    rows = 2 + (len(shown) + 1) // 2
    figure = figure_or_new(figure, (9.0, 3.2 * rows))
    axes = [figure.add_subplot(rows, 2, k + 1) for k in range(4 + len(shown))]
    _residual_panels(axes, table.iloc[regression.kept], *_fitted(regression, estimate.point))
    for ax, j in zip(axes[4:], shown, strict=True):
        times, values = scaled.index.get_level_values("time"), scaled.iloc[:, j]
        _scatter(ax, times.to_numpy(), values.to_numpy(), "Time", "Scaled Schoenfeld residual")
        ax.axhline(estimate.theta[j], color=GREY, linestyle="--", linewidth=1)
        ax.set_title(f"{label(regression.names[j])} over time", fontsize="medium")
    if names is None and 0 < len(shown) < len(regression.names):
        note = f"{len(shown)} of {len(regression.names)} coefficients. names= picks others."
        figure.supxlabel(note, fontsize="small")
    return figure


def _fitted(regression: Regression, point: Floats) -> tuple[Floats, str]:
    """What the residuals are drawn against, and its name."""
    inputs, theta = regression.inputs(point), regression.basis.to_user(point)
    if regression.response.mean_names:
        shares = regression.response.mean(inputs)
        return shares @ np.arange(1, shares.shape[1] + 1), "Fitted mean of the level's number"
    X = regression.design.X.rows(regression.kept)
    return regression.user_inputs(X, theta, regression.data.offset)[0], "Linear predictor"


def _residual_panels(axes: list[Any], table: pd.DataFrame, fitted: Floats, against: str) -> None:
    column = next(name for name in RESIDUALS if name in table)
    values, name = table[column].to_numpy(), RESIDUALS[column]
    _scatter(axes[0], fitted, values, against, name)
    axes[0].axhline(0, color=GREY, linestyle="--", linewidth=1)
    ordered = np.sort(values[np.isfinite(values)])
    normal = ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1))
    _scatter(axes[1], normal, ordered, "Normal quantile", name, trend=False)
    axes[1].axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
    _scatter(axes[2], fitted, np.sqrt(abs(values)), against, f"√|{name.lower()}|")
    leverage, distance = table["leverage"].to_numpy(), table["cooks_distance"].to_numpy()
    _scatter(axes[3], leverage, distance, "Leverage", "Cook's distance", trend=False)
    for i in np.argsort(-distance)[: min(LABELLED_ROWS, np.isfinite(distance).sum())]:
        text, place = label(str(table.index[i])), (leverage[i], distance[i])
        axes[3].annotate(text, place, (4, 2), textcoords="offset points", fontsize="small")
    axes[3].margins(0.1)
    titles = ["Residuals against the fit", "Normal Q-Q", "Scale and location", "Influence"]
    if unknown := np.isnan(distance).sum():
        titles[3] += f" (no distance for {unknown:,} of the rows)"
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(title, fontsize="medium")


def _scatter(ax: Any, x: Floats, y: Floats, x_name: str, y_name: str, trend: bool = True) -> None:
    """The points, and as their trend the means of groups of neighbours."""
    many, known = len(x) > MANY_POINTS, np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    ax.scatter(x, y, s=3 if many else 14, color=BLUE, alpha=0.5, linewidths=0, rasterized=many)
    if trend and (count := min(len(x) // LEAST_IN_GROUP, MOST_GROUPS)) > 1:
        # Points with equal x stay in one group, so the order of the rows does not matter.
        groups = np.searchsorted(np.sort(x), x) * count // len(x)
        means = pd.DataFrame({"x": x, "y": y}).groupby(groups).mean()
        ax.plot(means["x"], means["y"], color=ORANGE)
    ax.set(xlabel=x_name, ylabel=y_name)
    open_frame(ax)
