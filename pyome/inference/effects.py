"""The fitted mean at each value of a column, averaged over the data's other columns."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pyome._arrays import Floats
from pyome._progress import counted
from pyome.constraints.linear import LinearConstraints
from pyome.errors import DataError, PyomeError, check_choice
from pyome.families.links import Link
from pyome.families.response import Inputs
from pyome.fitting.estimate import Estimate
from pyome.inference.constrained_intervals import ProfileLimits, Quantities, WaldLimits
from pyome.inference.effect_grid import Axis, MadeUpRows, grid_axes, made_up_rows
from pyome.inference.predicted_table import mean_family
from pyome.inference.profile import Quantity
from pyome.inference.results import Results
from pyome.likelihoods.regression import Regression

#: A fit on the edge of its link may be beyond it in this decimal place, by rounding.
EDGE_DECIMALS = 9
#: An average probability is kept this far inside (0, 1), so that its log odds are finite.
INSIDE = 1e-15
#: An average is linear in θ if its gradient changes by less than this share over a standard error.
LINEAR = 1e-9
#: A mean this near 0 or 1 is averaged in logarithms. Its link then takes this many Newton steps.
TAIL, TAIL_STEPS = 1e-6, 6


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
    """Each interval is found on the scale of the link, so it stays among the possible means."""
    check_choice("method of interval", method, ("constrained", "profile", "wald"))
    estimate = fit._estimate
    regression = Regression.required(estimate.spec.likelihood, "An effect")
    axes = grid_axes(regression, estimate.constraints.tangent, column, by, at)
    if method == "constrained":
        method = fit._valid_band_method
    # GME has means but no standard errors, so its Wald limits are nan.
    has_errors = regression.errors is None or method == "profile"
    limits = fit._limits(alpha, method) if has_errors else WaldLimits(fit._covariance, alpha)
    unconstrained = _unconstrained(fit)
    response, averager = regression.response, Averager(regression)
    levels = [axis.labels for axis in axes]
    places, parts, band, ends = pd.MultiIndex.from_product(levels), [], [], []
    for place, rows in zip(
        counted("Averaging effects", places), made_up_rows(regression, axes), strict=True
    ):
        name = ", ".join(f"{n} = {v}" for n, v in zip(places.names, place, strict=True))
        try:
            average = LinkedAverage(averager, rows, estimate, name)
        except DataError:
            raise DataError(
                f"At {name} the model gives no mean for some rows of the data, so there is no"
                " average. Choose other values with at=, or another link."
            ) from None
        # A profile's band is made from all places together. Other limits keep no place's rows.
        if isinstance(limits, ProfileLimits):
            band.append(average.quantities())
        else:
            ends.append(np.column_stack(limits.ends(average.quantities())))
        free = np.full(len(average.means), np.nan)
        # Without the constraints, some rows may have no mean, as under an identity link.
        with suppress(DataError):
            free = free if unconstrained is None else averager.means(rows, unconstrained.theta)
        parts.append(np.column_stack([average.means, free]))
    if isinstance(limits, ProfileLimits):
        ends = [limits.band(band, len(parts[0]))]
    (means, free), (low, high) = np.vstack(parts).T, np.vstack(ends).T
    if not response.mean_names:
        low, high = response.mean_interval(low, high, estimate.theta[regression.layout.own]).T
    else:
        low, high = expit(low), expit(high)
        levels.append(pd.Index(response.mean_names, name=regression.design.response))
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
    table = pd.DataFrame({"mean": means, "lower": low, "upper": high, "free": free}, index)
    table = fit._labelled(table, method) if has_errors else table
    return Effects(regression, axes, table, unconstrained not in (estimate, None))


def _unconstrained(fit: Results) -> Estimate | None:
    """The fit without even the equalities, or None if there is none."""
    estimate, found = fit._estimate, fit._free_or_error
    free = estimate if isinstance(found, PyomeError) else found.solved.estimate
    if not len(free.constraints.tangent):
        return free
    if free.constraints.tangent.equality.all() or (estimate.scored.all() and not estimate.others):
        with suppress(PyomeError):
            return fit._refits.under(LinearConstraints.none(len(free.theta)))
    return None


class LinkedAverage:
    """The link of the average mean of some made-up rows, as a function of θ.

    At a θ that leaves some row without a mean, it is continued by its tangent at the estimate.
    Under the identity link, that is the average itself.
    """

    def __init__(self, averager: "Averager", rows: MadeUpRows, fitted: Estimate, name: str) -> None:
        self.averager, self.rows, self.fitted, self.name = averager, rows, fitted, name
        self.means = averager.means(rows, fitted.theta)
        self.at_fit = self._linked(self.means, fitted.theta)
        self._latest = fitted.theta, self.at_fit

    def _linked(self, means: Floats, theta: Floats) -> tuple[Floats, Floats]:
        link = self.averager.response.mean_link()
        with np.errstate(all="ignore"):
            values = link.eta(means)
            slopes = np.reshape(link.slope(values), (-1, 1))
            return values, self.averager.gradients(self.rows, theta) / slopes

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """The value for each column of the mean, and its gradient as a row."""
        if not np.array_equal(theta, self._latest[0]):
            try:
                found = self._linked(self.averager.means(self.rows, theta), theta)
            except DataError:
                values, gradients = self.at_fit
                found = values + gradients @ (theta - self.fitted.theta), gradients
            self._latest = theta.copy(), found
        return self._latest[1]

    def quantities(self) -> Quantities:
        family = mean_family(self.averager.regression, self.fitted.theta)
        return Quantities(self._measure, self.one, family, bool(self.averager.response.mean_names))

    def _measure(self, theta: Floats, axes: Floats) -> tuple[Floats, Floats]:
        values, gradients = self.at(theta)
        return values, np.linalg.norm(gradients @ axes, axis=1)

    def one(self, k: int) -> Quantity:
        """Column k of the mean. A linear one is marked so, which makes its profile simpler."""
        theta, errors = self.fitted.theta, self.fitted.free_errors
        evaluate = partial(self.averager.linked_mean, self.rows, k)
        with np.errstate(all="ignore"):
            value, gradient = evaluate(theta)
            # An uneven step, which no symmetry of the design cancels.
            nearby = evaluate(theta + errors * np.cos(np.arange(len(theta))))[1]
        change, size = abs(nearby - gradient) @ errors, abs(gradient) @ errors
        if change <= LINEAR * size:
            return Quantity.linear(self.name, gradient, value - gradient @ theta)
        return Quantity(self.name, evaluate)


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
        link = self.response.mean_link()
        if self.response.mean_is_relative:
            return link.slope(self._relative(rows, theta)) * self._contrast(rows)
        columns = self._columns(rows, theta)
        return np.array([self._in_theta(rows, link.slope(eta), slopes) for eta, slopes in columns])

    def linked_mean(self, rows: MadeUpRows, k: int, theta: Floats) -> tuple[float, Floats]:
        """The link of column k of the mean, and its gradient.

        Both stay accurate where the mean rounds to 0 or 1, since a profile may follow it there.
        """
        if self.response.mean_is_relative:
            return float(self._relative(rows, theta)[0]), self._contrast(rows)[0]
        link, (eta, slopes) = self.response.mean_link(), self._columns(rows, theta)[k]
        if link.power is None:
            value = _link_of_average(link, eta, self.shares)
            weights = np.exp(link.log_slope(eta) - link.log_slope(value))
        else:
            value = link.eta(self.shares @ link.mean(eta))
            weights = link.slope(eta) / link.slope(value)
        return float(value), self._in_theta(rows, weights * np.ones(len(eta)), slopes)

    def _columns(self, rows: MadeUpRows, theta: Floats) -> list[tuple[Floats, Any]]:
        """For each column of the mean, its link in each row, with the slope in each input."""
        inputs = self._inputs(rows, theta)
        return list(self.response.log_odds(inputs)) or [(inputs[0], [1])]

    def _in_theta(self, rows: MadeUpRows, weights: Floats, slopes: Any) -> Floats:
        """The gradient in θ of the average of weights·f, where f has these slopes in the inputs."""
        layout = self.regression.layout
        X, shift = layout.with_coefficients(rows.X), layout.with_coefficients(rows.shift)
        total, weights = np.zeros(len(layout.names)), self.shares * weights
        in_inputs = [weights * (0 if slope is None else slope) for slope in slopes]
        layout.add_slopes(total, X, in_inputs, None)
        sums = [slope.sum(keepdims=True) for slope in in_inputs[: len(layout.predictors)]]
        layout.add_slopes(total, shift, sums, None)
        return total


def _link_of_average(link: Link, eta: Floats, shares: Floats) -> float:
    """g(Σ shares·μ(η)), for the log link or that of a probability.

    In a tail it solves log μ(x) = log Σ shares·μ(η), or the same for 1 − μ, by Newton's method.
    """
    mean = shares @ link.mean(eta)
    near_one = link.is_cdf and mean > 1 - TAIL
    if mean > TAIL and not near_one:
        return link.eta(mean)
    log_tail, value = (link.log_complement, eta.min()) if near_one else (link.log_mean, eta.max())
    largest = log_tail(value)
    target = largest + np.log(shares @ np.exp(log_tail(eta) - largest))
    for _ in range(TAIL_STEPS):
        slope = -link.hazard(value) if near_one else link.growth(value)
        value -= (log_tail(value) - target) / slope
    return value
