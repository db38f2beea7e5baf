"""The fitted mean at each value of a column, averaged over the data's other columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pyome._arrays import Floats
from pyome._progress import counted
from pyome.constraints.linear import LinearConstraints
from pyome.errors import DataError, check_choice
from pyome.families.response import Inputs
from pyome.fitting.estimate import Estimate
from pyome.inference.constrained_intervals import Bias, constrained_ends
from pyome.inference.effect_grid import Axis, MadeUpRows, grid_axes, made_up_rows
from pyome.inference.results import Results
from pyome.inference.wald_intervals import quantile
from pyome.likelihoods.regression import Regression

#: A fit on the edge of its link may be beyond it in this decimal place, by rounding.
EDGE_DECIMALS = 9
#: An average probability is kept this far inside (0, 1), so that its log odds are finite.
INSIDE = 1e-15


@dataclass(frozen=True, eq=False)
class Effects:
    regression: Regression
    #: The column, and any that splits it.
    axes: list[Axis]
    table: pd.DataFrame
    constrained: bool


def find_effects(
    fit: Results, column: str, by: str | None, at: Any, alpha: float, method: str
) -> Effects:
    """Each interval is the delta method's for the free fit, made into a constrained one.

    That is done on the scale of the link, so an interval stays among the means that are possible.
    """
    check_choice("method of interval", method, ("constrained",))
    estimate = fit._estimate
    regression = Regression.required(estimate.spec.likelihood, "An effect")
    axes = grid_axes(regression, estimate.constraints.tangent, column, by, at)
    free, unconstrained = fit._free, _unconstrained(fit)
    response, averager, bias = regression.response, Averager(regression), Bias(estimate)
    margin, link = quantile(free, alpha) * free.user_factor, response.mean_link()
    levels = [axis.labels for axis in axes]
    places, parts = pd.MultiIndex.from_product(levels), []
    for place, rows in zip(
        counted("Averaging effects", places), made_up_rows(regression, axes), strict=True
    ):
        try:
            # Without constraints, the three fits are one.
            fits = dict.fromkeys((estimate, free.estimate, unconstrained))
            means = {each: averager.means(rows, each.theta) for each in fits}
        except DataError:
            raise DataError(
                f"At {', '.join(f'{n} = {v}' for n, v in zip(places.names, place, strict=True))}"
                " the model gives no mean for some rows of the data, so there is no average."
                " Choose other values with at=, or another link."
            ) from None
        with np.errstate(all="ignore"):
            value, centre = link.eta(means[estimate]), link.eta(means[free.estimate])
            slopes = averager.gradients(rows, free.estimate.theta)
            half = np.linalg.norm(slopes @ margin, axis=1) / abs(link.slope(centre))
            ends = np.column_stack([centre - half, centre + half])
            ends = constrained_ends(value, ends, bias.is_large(slopes))
        own = estimate.theta[regression.layout.own]
        low, high = ends.T
        ends = expit(ends) if response.mean_names else response.mean_interval(low, high, own)
        parts.append(np.column_stack([means[estimate], ends, means[unconstrained]]))
    if response.mean_names:
        levels.append(pd.Index(response.mean_names, name=regression.design.response))
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
    table = pd.DataFrame(np.vstack(parts), index, ["mean", "lower", "upper", "free"])
    return Effects(regression, axes, table, unconstrained is not estimate)


def _unconstrained(fit: Results) -> Estimate:
    """The fit that intervals are made from still has any equalities."""
    free = fit._free.estimate
    if not len(free.constraints.tangent):
        return free
    return fit._refits.under(LinearConstraints.none(len(free.theta)))


class Averager:
    """Σ w_i·μ_i/Σ w_i and its gradient in θ, with an entry for each column of the mean.

    A relative mean, as Cox's, is that of the average row over that of the data's average row.
    """

    def __init__(self, regression: Regression) -> None:
        self.regression, self.response = regression, regression.response
        weights, count = regression.data.weights, len(regression.data.y)
        self.shares = np.full(count, 1 / count) if weights is None else weights / weights.sum()
        if self.response.mean_is_relative:
            self.centre = regression.design.X.rows(regression.kept).transposed_times(self.shares)

    def _contrast(self, rows: MadeUpRows) -> Floats:
        average = rows.X.transposed_times(self.shares) + rows.shift.dense()
        return self.regression.layout.in_theta(average - self.centre)

    def _relative(self, rows: MadeUpRows, theta: Floats) -> Floats:
        moved = 0.0 if rows.offset_change is None else self.shares @ rows.offset_change
        return self._contrast(rows) @ theta + moved

    def _inputs(self, rows: MadeUpRows, theta: Floats) -> Inputs:
        regression, count = self.regression, len(self.response.predictors)
        offset = regression.data.offset
        if rows.offset_change is not None:
            offset = offset + rows.offset_change
        inputs = regression.user_inputs(rows.X, theta, offset)
        shifts = regression.user_inputs(rows.shift, theta, None)
        return [*(inputs[k] + shifts[k] for k in range(count)), *inputs[count:]]

    def means(self, rows: MadeUpRows, theta: Floats) -> Floats:
        if self.response.mean_is_relative:
            return self.response.mean([self._relative(rows, theta)])
        inputs = self._inputs(rows, theta)
        rounded = [np.round(each, EDGE_DECIMALS) for each in inputs]
        self.response.check_predictors(rounded, pd.RangeIndex(len(self.shares)))
        found = np.atleast_1d(self.shares @ self.response.mean(inputs))
        return np.clip(found, 0, 1 - INSIDE) if self.response.mean_link().is_cdf else found

    def gradients(self, rows: MadeUpRows, theta: Floats) -> Floats:
        link, layout = self.response.mean_link(), self.regression.layout
        if self.response.mean_is_relative:
            return link.slope(self._relative(rows, theta)) * self._contrast(rows)
        inputs, gradients = self._inputs(rows, theta), []
        columns = self.response.log_odds(inputs) if self.response.mean_names else [(inputs[0], [1])]
        X, shift = layout.with_coefficients(rows.X), layout.with_coefficients(rows.shift)
        for linked, slopes in columns:
            steepness, total = self.shares * link.slope(linked), np.zeros(len(theta))
            in_inputs = [steepness * (0 if slope is None else slope) for slope in slopes]
            layout.add_slopes(total, X, in_inputs, None)
            sums = [slope.sum(keepdims=True) for slope in in_inputs[: len(layout.predictors)]]
            layout.add_slopes(total, shift, sums, None)
            gradients.append(total)
        return np.array(gradients)
