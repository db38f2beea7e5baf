"""Effects: the fitted mean at each value of a column, averaged over the data's other columns.

Every observation is set to one value of the column, which gives the counterfactual rows. The effect
is their weighted average mean, Σ w_i·μ_i/Σ w_i. Its limits are found on the scale of the link, so
they stay among the possible means.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, singledispatch
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._numerics import Floats, Indices
from pyome._progress import counted
from pyome.constraints.linear import LinearConstraints
from pyome.data.columns import listing
from pyome.data.design import Design
from pyome.data.reference_grid import (
    Predictor,
    all_columns_at,
    cells,
    ignoring_others,
    matrix_at,
    offset_change,
    offset_columns,
    predictor_or_offset,
    predictors,
)
from pyome.errors import ArgumentError, DataError, PyomeError, check_choice
from pyome.families.base import Inputs
from pyome.families.links import LINKS, Link
from pyome.fitting.estimate import Estimate
from pyome.fitting.profile_maxima import Quantity
from pyome.inference.intervals.limits import ProfileLimits, Quantities, WaldLimits
from pyome.inference.predict.groups import TYPICAL
from pyome.inference.predict.means import as_means, mean_family
from pyome.inference.results import Results
from pyome.likelihoods.capabilities import ErrorSupports, RandomEffects
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import DenseMatrix, DesignMatrix

#: The effect of a number is shown at this many values.
GRID_POINTS = 50
#: A number that splits the effect does so at these quantiles, unless it has as few values.
SPLITS = (0.1, 0.5, 0.9)
#: Less than this fraction of a row's largest entry is the pseudoinverse's rounding error.
NO_WEIGHT = 1e-8
#: A fit on the edge of its link may be beyond it in this decimal place, by rounding.
EDGE_DECIMALS = 9
#: An average probability is kept this far below 1, so that its log odds are finite.
BELOW_ONE = 1e-15
#: An average is linear in θ if one standard error changes its gradient by less than this fraction.
CONSTANT_GRADIENT = 1e-9
#: A mean this near 0 or 1 is averaged in logarithms. Its link then takes this many Newton steps.
TAIL, TAIL_STEPS = 1e-6, 6
#: A logarithm of the column whose name is put in, with any constant that is added before or after.
LOGARITHM = r"\blog(?:2|10|(1p))?\((?:([\d.]+) \+ )?`?%s\b`?(?: \+ ([\d.]+(?:e-?\d+)?))?"


@dataclass(frozen=True, eq=False)
class Axis:
    """A column of the data, and the values at which its effect is shown."""

    predictor: Predictor
    #: A factor's levels as text, or numbers.
    labels: pd.Index
    #: The same, as the data would hold them.
    cells: Any

    def positions(self, kept: Indices | slice) -> Indices:
        """Each row's place on the axis: its level's, or −1 if that is left out, or the nearest."""
        values = self.predictor.values
        if not self.predictor.is_factor:
            return abs(values[kept, None] - self.labels.to_numpy()).argmin(axis=1)
        return self.labels.get_indexer([str(each) for each in values.categories])[values.codes][
            kept
        ]


class Counterfactual(NamedTuple):
    """The design with all observations set to one value: X + shift, for a single row `shift`."""

    X: DesignMatrix
    shift: DesignMatrix
    #: What the new values add to each row's offset, through an offset or an exposure.
    offset_change: Floats | None


@dataclass(frozen=True, eq=False)
class Effects:
    """The table of `Fit.effects`, with what its plot needs."""

    regression: Regression
    #: The column, and any that splits it.
    axes: list[Axis]
    table: pd.DataFrame
    #: Whether the column `free` is that of another fit.
    constrained: bool
    #: The exposure that every row was given, if any.
    exposure: float | None


def find_effects(
    fit: Results,
    column: str,
    by: str | None,
    at: Any,
    alpha: float,
    method: str,
    exposure: float | None = None,
) -> Effects:
    """The effects of a column, with their limits. The arguments are those of `Fit.effects`."""
    check_choice("method of interval", method, ("constrained", "profile", "wald"))
    estimate = fit._estimate
    regression = Regression.required(estimate.spec.likelihood, "An effect")
    axes = grid_axes(regression, estimate.constraints.tangent, column, by, at)
    if method == "constrained":
        method = fit._valid_band_method
    # GME has means but no standard errors, so its Wald limits are nan.
    has_errors = not isinstance(regression, ErrorSupports) or method == "profile"
    limits = fit._limits(alpha, method) if has_errors else WaldLimits(fit._covariance, alpha)
    unconstrained, levels = _unconstrained(fit), [axis.labels for axis in axes]
    means, band, ends = [], [], []
    places = counted("Averaging effects", list(product(*levels)))
    for _, average in zip(places, averages(regression, estimate, axes, exposure), strict=True):
        # A profile's band is made from all places together. Other limits keep no place's rows.
        if isinstance(limits, ProfileLimits):
            band.append(average.quantities())
        else:
            ends.append(limits.ends(average.quantities()))
        free = np.full(len(average.fitted), np.nan)
        # Without the constraints, some rows may have no mean, as under an identity link.
        with suppress(DataError):
            free = free if unconstrained is None else average.means(unconstrained.theta)
        means.append(np.column_stack([average.fitted, free]))
    if isinstance(limits, ProfileLimits):
        ends = [limits.band(band, len(means[0]))]
    if names := regression.response.mean_names:
        levels.append(pd.Index(names, name=regression.design.response))
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
    mean, free = np.vstack(means).T
    low, high = as_means(regression, estimate.theta, np.vstack(ends)).T
    table = pd.DataFrame({"mean": mean, "lower": low, "upper": high, "free": free}, index)
    table = fit._labelled(table, method) if has_errors else table
    table.attrs |= conditional_on(fit)
    return Effects(regression, axes, table, unconstrained not in (estimate, None), exposure)


def conditional_on(fit: Results) -> dict[str, str]:
    """For the `attrs` of a mixed model's table: the group whose means it gives."""
    return {"groups": TYPICAL} if RandomEffects.of(fit._likelihood).variance_names else {}


def grid_axes(
    regression: Regression, stated: LinearConstraints, column: str, by: str | None, at: Any
) -> list[Axis]:
    """The axis of the column, and that of any column that splits its effect."""
    axes: list[Axis] = []
    for name in [column] if by is None else [column, by]:
        if not isinstance(name, str):
            raise ArgumentError(f"Give one column's name, not {name!r}. A second goes in by=.")
        found = predictor_or_offset(regression.design, name)
        if not axes and at is not None:
            axes.append(axis_at(found, at))
        elif found.is_factor:
            axes.append(_levels(found, _constraint_order(regression, found, stated)))
        else:
            axes.append(_numbers(found, _splits(regression, found) if axes else _grid(found)))
    if by is not None and axes[0].predictor.name == axes[1].predictor.name:
        raise ArgumentError(f"by must be another column than {column!r}.")
    return axes


def _levels(found: Predictor, positions: Any) -> Axis:
    labels = pd.Index(found.order.levels, name=found.name)
    return Axis(found, labels[positions], found.level_cells[positions])


def _numbers(found: Predictor, values: Floats) -> Axis:
    return Axis(found, pd.Index(values, name=found.name), values)


def log_shift(found: Predictor) -> float | None:
    """The c for which the formula reads a number x only as log(x + c), or None if there is none."""
    pattern = re.compile(LOGARITHM % re.escape(found.name))
    matches = [pattern.search(name) for name in found.variables]
    shifts = {each and (1.0 if each[1] else float(each[2] or each[3] or 0)) for each in matches}
    shift = shifts.pop() if len(shifts) == 1 else None
    return shift if shift is not None and found.range[0] + shift > 0 else None


def _grid(found: Predictor) -> Floats:
    """Values across the range, which are equally spaced on the scale that the formula reads."""
    if len(distinct := np.unique(found.values)) <= 2:
        return distinct
    if (shift := log_shift(found)) is None:
        return np.linspace(*found.range, GRID_POINTS)
    low, high = found.range
    grid = np.geomspace(low + shift, high + shift, GRID_POINTS) - shift
    # Rounding must not take an end outside the range of a spline.
    grid[[0, -1]] = found.range
    return grid


@singledispatch
def quantiles(regression: Regression, found: Predictor, shares: Any) -> Floats:
    """The observed values of a number that are nearest to these quantiles."""
    return np.quantile(found.values, shares, method="nearest")


def _splits(regression: Regression, found: Predictor) -> Floats:
    distinct = np.unique(found.values)
    if len(distinct) <= len(SPLITS):
        return distinct
    return np.unique(quantiles(regression, found, SPLITS))


def axis_at(found: Predictor, at: Any) -> Axis:
    """The axis of the levels or numbers that the user chose."""
    values = list(at) if pd.api.types.is_list_like(at) else [at]
    if not values:
        raise ArgumentError(f"at must hold at least one value of {found.name}.")
    if found.is_factor:
        levels = list(found.order.levels)
        known = dict(zip(found.level_cells, range(len(levels)), strict=True))
        known |= {level: position for position, level in enumerate(levels)}
        if unknown := [value for value in values if value not in known]:
            raise ArgumentError(f"{unknown[0]!r} is no level of {found.name}: {listing(levels)}.")
        return _levels(found, [known[value] for value in values])
    numbers = np.asarray(pd.to_numeric(pd.Series(values), errors="coerce"), float)
    if not np.isfinite(numbers).all():
        raise ArgumentError(f"{found.name} is a number, so at must hold finite numbers.")
    return _numbers(found, numbers)


def _constraint_order(
    regression: Regression, found: Predictor, stated: LinearConstraints
) -> Indices:
    """The levels' own order, unless the constraints chain them in another, as `order=` does."""
    own = np.arange(len(found.order.levels))
    if not len(stated):
        return own
    design = ignoring_others(regression.design, set(found.variables))
    X = all_columns_at(design, 0 * own, {found.name: found.level_cells})
    X = X if design.aliasing is None else X.columns(design.aliasing.kept)
    effects = regression.layout.in_theta(X.dense())
    effects -= effects.mean(axis=0)
    # A constraint that compares two levels is a sum of the effects with just two nonzero weights.
    weights = stated.matrix @ np.linalg.pinv(effects)
    sizes = NO_WEIGHT * abs(stated.matrix).max(axis=1, keepdims=True)
    within = (abs(weights @ effects - stated.matrix) <= sizes).all(axis=1)
    compared = abs(weights) > sizes
    pairs = [tuple(own[row]) for row in compared[within & (compared.sum(axis=1) == 2)]]
    links = list(dict.fromkeys(pairs))
    if len(links) < 2:
        return own
    chain = sorted(links[0], key=lambda level: level in links[1])
    for link in links[1:]:
        if chain[-1] not in link or set(link) <= set(chain):
            return own
        chain.append(sum(link) - chain[-1])
    if sorted(chain) in (chain, chain[::-1]):
        return own
    return np.append(chain, np.setdiff1d(own, chain))


def moves_offset(design: Design, axes: list[Axis]) -> bool:
    """Whether the offset or the exposure reads a column of the grid, and so must follow it."""
    read = {*offset_columns(design), design.offset_column, design.exposure_column}
    return not read.isdisjoint(axis.predictor.name for axis in axes)


def _offset_change(design: Design, rows: Indices, values: dict[str, Any]) -> Floats:
    change = np.zeros(len(rows))
    if not offset_columns(design).isdisjoint(values):
        change += offset_change(design, rows, values)
    if (name := design.offset_column) in values:
        change += np.asarray(values[name], float) - np.asarray(cells(design, name, rows), float)
    if (name := design.exposure_column) in values and design.exposure is not None:
        if not (exposure := np.asarray(values[name], float)).min() > 0:
            raise ArgumentError(f"{name} is the exposure, so its values must be above 0.")
        change += np.log(exposure / design.exposure[rows])
    return change


def exposure_change(regression: Regression, axes: list[Axis], exposure: float) -> Floats:
    """What giving every row this exposure adds to its offset.

    In a model that was given no exposure, the offset is taken as the logarithm of one.
    """
    design, response = regression.design, regression.response
    if not isinstance(exposure, Real) or not 0 < exposure < np.inf:
        raise ArgumentError(f"exposure must be one number above 0, such as 1, not {exposure!r}.")
    is_count = response.mean_link() is LINKS["log"] and not response.mean_is_relative
    if design.offset is None or not is_count:
        raise ArgumentError(
            "exposure= is for a GLM with the log link that was fitted with an exposure, or with its"
            " logarithm as the offset. This model has none, so leave it out."
        )
    if moves_offset(design, axes):
        raise ArgumentError(
            "The exposure or the offset reads a column whose effect is asked for, so it cannot also"
            " be held at one value. Leave out exposure=."
        )
    own = design.offset if design.exposure is None else np.log(design.exposure)
    return np.log(exposure) - own[regression.kept]


def counterfactuals(
    regression: Regression, axes: list[Axis], exposure: float | None = None
) -> Iterator[Counterfactual]:
    """The fitted observations, all set to each combination of the axes' values in turn."""
    held = None if exposure is None else exposure_change(regression, axes, exposure)
    design, names = regression.design, [axis.predictor.name for axis in axes]
    rows = np.arange(len(design.y))[regression.kept]
    if len(rows) == len(design.y) and not design.dropped:
        # On all the rows together, another column's x - x.mean() comes out as it did in the fit.
        design = ignoring_others(design, {v for axis in axes for v in axis.predictor.variables})
    places = np.array(list(product(*(range(len(axis.labels)) for axis in axes))))
    changes = {name: axis.cells[k] for name, axis, k in zip(names, axes, places.T, strict=True)}

    def values_at(i: int) -> dict[str, Any]:
        same = np.full(len(rows), i)
        return {name: values[same] for name, values in changes.items()}

    def everyone_at(i: int) -> DesignMatrix:
        return matrix_at(design, rows, values_at(i))

    def offset_at(i: int) -> Floats | None:
        return _offset_change(design, rows, values_at(i)) if moves_offset(design, axes) else held

    terms = {term for axis in axes for term in axis.predictor.terms}
    others = (each for name, each in predictors(design).items() if name not in names)
    if any(terms.intersection(each.terms) for each in others):
        still = DenseMatrix(np.zeros((1, len(design.names))))
        yield from (Counterfactual(everyone_at(i), still, offset_at(i)) for i in range(len(places)))
        return
    # With no interaction, a change of value moves all rows alike. One matrix serves every value.
    first, one = everyone_at(0), matrix_at(design, np.full(len(places), rows[0]), changes).dense()
    for i, shift in enumerate(one - one[0]):
        yield Counterfactual(first, DenseMatrix(shift[None]), offset_at(i))


def place_names(axes: list[Axis]) -> list[str]:
    """What a message calls each combination of the axes' values."""
    settings = ([f"{axis.labels.name} = {at}" for at in axis.labels] for axis in axes)
    return list(map(", ".join, product(*settings)))


@singledispatch
def averages(
    regression: Regression, estimate: Estimate, axes: list[Axis], exposure: float | None = None
) -> Iterator["Average"]:
    """The average mean at each combination of the axes' values in turn."""
    for place, rows in zip(
        place_names(axes), counterfactuals(regression, axes, exposure), strict=True
    ):
        yield Average(estimate, rows, place)


def _unconstrained(fit: Results) -> Estimate | None:
    """The fit without even the equalities, or None if there is none."""
    estimate, found = fit._estimate, fit._free_or_error
    free = estimate if isinstance(found, PyomeError) else found.solved.estimate
    if not len(free.constraints.tangent):
        return free
    as_compiled = estimate.has_score.all() and not estimate.others
    if free.constraints.tangent.equality.all() or as_compiled:
        with suppress(PyomeError):
            return fit._refits.under(LinearConstraints.none(len(free.theta)))
    return None


class Average:
    """The average mean of counterfactual rows as a function of θ, for each column of the mean.

    A relative mean, as Cox's, is that of the average row over that of the data's average row.
    """

    def __init__(self, estimate: Estimate, rows: Counterfactual, name: str) -> None:
        self.regression = regression = Regression.required(estimate.spec.likelihood, "An effect")
        self.estimate, self.response, self.rows, self.name = (
            estimate,
            regression.response,
            rows,
            name,
        )
        weights, count = regression.data.weights, len(regression.data.y)
        self.shares = np.full(count, 1 / count) if weights is None else weights / weights.sum()
        self._measure_fit()

    def _measure_fit(self) -> None:
        estimate = self.estimate
        try:
            self.fitted = self.means(estimate.theta)
        except DataError:
            raise DataError(
                f"At {self.name} the model gives no mean for some rows of the data, so there is no"
                " average. Choose other values with at=, or another link."
            ) from None
        self._latest = self._at_fit = estimate.theta, *self.linked(estimate.theta)

    def means(self, theta: Floats) -> Floats:
        """The averages. Raises a DataError if some row has no mean at this θ."""
        if self.response.mean_is_relative:
            return self.response.mean([self.linked(theta)[0]])
        inputs = self._checked(self._inputs(theta))
        found = np.atleast_1d(self.shares @ self.response.mean(inputs))
        return np.clip(found, 0, 1 - BELOW_ONE) if self.response.mean_link().is_cdf else found

    def linked(self, theta: Floats, columns: slice = slice(None)) -> tuple[Floats, Floats]:
        """The link of these columns' averages, and their gradients as rows.

        Both stay accurate where the mean rounds to 0 or 1, since a profile may follow it there.
        """
        if self.response.mean_is_relative:
            change = self.rows.offset_change
            moved = 0.0 if change is None else self.shares @ change
            return self._contrast @ theta + moved, self._contrast
        link, inputs, values, gradients = self.response.mean_link(), self._inputs(theta), [], []
        with np.errstate(all="ignore"):
            for eta, slopes in (
                list(self.response.log_odds(inputs)) or [(inputs[0], [np.ones(1)])]
            )[columns]:
                if link.power is None:
                    value = link_of_average(link, eta, self.shares)
                    weights = np.exp(link.log_slope(eta) - link.log_slope(value))
                else:
                    value = link.eta(self.shares @ link.mean(eta))
                    weights = link.slope(eta) / link.slope(value)
                values.append(value)
                gradients.append(self._gradient(weights, slopes))
        return np.array(values, float), np.array(gradients)

    def quantities(self) -> Quantities:
        """The links of the averages, as quantities that need limits."""
        family = mean_family(self.regression, self.estimate.theta)
        return Quantities(self._measure, self._one, family, bool(self.response.mean_names))

    def _measure(self, theta: Floats, factor: Floats) -> tuple[Floats, Floats]:
        """Where some row has no mean, the average is continued by its tangent at the estimate."""
        if not np.array_equal(theta, self._latest[0]):
            try:
                self._check_means(theta)
                self._latest = theta.copy(), *self.linked(theta)
            except DataError:
                fitted, values, gradients = self._at_fit
                self._latest = theta.copy(), values + gradients @ (theta - fitted), gradients
        return self._latest[1], np.linalg.norm(self._latest[2] @ factor, axis=1)

    def _one(self, k: int) -> Quantity:
        """Column k of the mean. A linear one is marked so, which makes its profile simpler."""

        def evaluate(theta: Floats) -> tuple[float, Floats]:
            values, gradients = self.linked(theta, slice(k, k + 1))
            return float(values[0]), gradients[0]

        (theta, values, gradients), errors = self._at_fit, self.estimate.free_errors
        # An uneven step, which no symmetry of the design cancels.
        nearby = evaluate(theta + errors * np.cos(np.arange(len(theta))))[1]
        if abs(nearby - gradients[k]) @ errors <= CONSTANT_GRADIENT * abs(gradients[k]) @ errors:
            return Quantity.linear(self.name, gradients[k], values[k] - gradients[k] @ theta)
        return Quantity(self.name, evaluate)

    @cached_property
    def _contrast(self) -> Floats:
        """The average counterfactual row less the data's average row."""
        regression = self.regression
        centre = regression.design.X.rows(regression.kept).rmatvec(self.shares)
        average = self.rows.X.rmatvec(self.shares) + self.rows.shift.dense()
        return regression.layout.in_theta(average - centre)

    def _inputs(self, theta: Floats) -> Inputs:
        """The rows' linear predictors, followed by the ancillary parameters."""
        regression, rows, count = self.regression, self.rows, len(self.response.predictors)
        offset = regression.data.offset
        if rows.offset_change is not None:
            offset = offset + rows.offset_change
        inputs = regression.user_inputs(rows.X, theta, offset)
        shifts = regression.user_inputs(rows.shift, theta, None)
        return [*(inputs[k] + shifts[k] for k in range(count)), *inputs[count:]]

    def _check_means(self, theta: Floats) -> None:
        self._checked(self._inputs(theta))

    def _checked(self, inputs: Inputs) -> Inputs:
        rounded = [np.round(each, EDGE_DECIMALS) for each in inputs]
        self.response.check_predictors(rounded, pd.RangeIndex(len(self.shares)))
        return inputs

    def _gradient(self, weights: Floats, slopes: Any) -> Floats:
        """The gradient in θ of the average of weights·f, where f has these slopes in the inputs."""
        layout, rows = self.regression.layout, self.rows
        total, weights = np.zeros(len(layout.names)), self.shares * weights
        in_inputs = [weights * (0 if slope is None else slope) for slope in slopes]
        layout.add_slopes(total, layout.with_coefficients(rows.X), in_inputs, None)
        sums = [slope.sum(keepdims=True) for slope in in_inputs[: len(layout.predictors)]]
        layout.add_slopes(total, layout.with_coefficients(rows.shift), sums, None)
        return total


def link_of_average(link: Link, eta: Floats, shares: Floats) -> float:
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
