"""Predictions of a mixed model.

A mean can be conditional on a group that was fitted, with the effects b at their conditional mode.
It can be averaged over the groups, E[μ(xᵀβ + zᵀb)], which is the prediction for a new group. Or it
can be that of a typical group, with b = 0. Under the identity link the last two are the same.
"""

from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.data.table import Table
from pyome.errors import ArgumentError, check_choice
from pyome.fitting.estimate import Estimate
from pyome.inference.covariance import Covariance
from pyome.inference.intervals.limits import Limits, ProfileLimits, Quantities
from pyome.inference.predict.means import predict, rows_to_predict
from pyome.likelihoods.mixed.base import MixedRegression

GROUPS = ("own", "average", "typical")
TYPICAL = "conditional on a typical group, whose random effects are 0"
#: An average over the groups uses the trapezoidal rule, with steps of at most this many standard
#: deviations and this much on the link's scale. It reaches this many standard deviations out.
STEP, REACH = 0.4, 7.0
#: Slopes in θ are differences over this many standard errors.
DIFFERENCE_STEP = 1e-5


def predict_groups(
    covariance: Covariance,
    data: Any,
    which: str,
    given: tuple[Any, Any],
    groups: str,
    limits: Limits | None,
    alpha: float,
) -> pd.Series | pd.DataFrame:
    """`Fit.predict` of a mixed model. `given` holds the offset and the exposure."""
    estimate = covariance.estimate
    MixedRegression.required(estimate.spec.likelihood, "The argument groups")
    check_choice("kind of groups", groups, GROUPS)
    if groups == "typical":
        found = predict(estimate, data, *given, which, limits)
        found.attrs["groups"] = TYPICAL
        return found
    if isinstance(limits, ProfileLimits):
        raise ArgumentError('With random effects, profile limits need groups="typical".')
    check_choice("scale of prediction", which, ("mean", "link"))
    means = GroupMeans(estimate, data, given, groups == "own", which == "link")
    parts = {which: means.predictions(estimate.theta)}
    if limits is not None:
        centre = means.linked(estimate.theta).reshape(-1, 1)
        # The errors of θ's estimate and of a group's mode are independent, so their squares add.
        margin = covariance.quantile(alpha) * means.conditional_errors().reshape(-1, 1)
        reach = np.hypot(limits.ends(Quantities(means.measure)) - centre, margin)
        ends = centre + reach * [-1, 1]
        parts["lower"], parts["upper"] = (ends if which == "link" else means.link.mean(ends)).T
    levels = means.model.response.mean_names if which == "mean" else ()
    table = np.full((len(means.index), len(parts), len(levels) or 1), np.nan)
    table[means.complete] = np.stack([p.reshape(-1, table.shape[2]) for p in parts.values()], 1)
    columns = pd.Index(list(parts))
    if levels:
        columns = pd.Index(levels, name=means.model.design.response)
        columns = pd.MultiIndex.from_product([list(parts), columns]) if limits else columns
    frame = pd.DataFrame(table.reshape(len(table), len(columns)), means.index, columns)
    found = frame if levels or limits else frame[which]
    found.attrs["groups"] = means.description()
    return found


class GroupMeans:
    """The predictions of some rows as functions of θ. Each has a column for each level, or one.

    With `own`, a row of a known group is conditional on it. Any other is averaged over the groups.
    """

    def __init__(
        self, estimate: Estimate, data: Any, given: tuple[Any, Any], own: bool, linear: bool
    ) -> None:
        self.model = model = MixedRegression.required(estimate.spec.likelihood, "Prediction")
        self.estimate, self.linear, self.link = estimate, linear, model.response.mean_link()
        rows, grouping = rows_to_predict(model.design, data, *given), model.grouping
        Z, codes = grouping.Z, model.design_codes()
        if data is not None:
            Z, codes = grouping.new_columns(data), grouping.new_codes(Table(data), model.groups)
        self.index, self.complete = rows.index, rows.complete & ~np.isnan(Z).any(axis=1)
        kept = np.flatnonzero(self.complete[rows.complete])
        self.X, self.offset = rows.X.rows(kept), None if rows.offset is None else rows.offset[kept]
        self.Z, self.codes = Z[self.complete], codes[self.complete]
        self.known = (self.codes >= 0) & own
        self._slopes: dict[bytes, tuple[Floats, Floats]] = {}

    def description(self) -> str:
        """What kind of means these are."""
        conditional, averaged = "conditional on the row's group", "averaged over the groups"
        if self.known.all() or not self.known.any():
            return conditional if self.known.all() else averaged
        new = np.count_nonzero(~self.known)
        return f"{conditional}, but {averaged} for a new one (rows like this: {new:,})"

    def _inputs(self, theta: Floats) -> tuple[Floats, Floats, list[Any]]:
        """Each row's linear predictor, its standard deviation over new groups, and the rest."""
        model, point, known = self.model, self.model.basis.to_working(theta), self.known
        eta, *own = model.user_inputs(self.X, theta, self.offset)
        if known.any():
            eta = eta + known * (self.Z * model.group_effects(point)[self.codes]).sum(axis=1)
        spread = np.linalg.norm(self.Z @ model.factor.in_user_units(point), axis=1)
        return eta, spread * ~known, own

    def _means(self, eta: Floats, spread: Floats, own: list[Any]) -> Floats:
        response, most = self.model.response, spread.max(initial=0)
        if not most or self.link.power == 1:
            return response.mean([eta, *own])
        if not self.link.is_cdf:
            return response.mean([eta + spread**2 / 2, *own])
        nodes = np.linspace(-REACH, REACH, int(2 * REACH * max(most, 1) / STEP))
        weights = np.exp(-(nodes**2) / 2)
        means = (response.mean([eta + spread * node, *own]) for node in nodes)
        return np.asarray(sum(w * m for w, m in zip(weights / weights.sum(), means, strict=True)))

    def predictions(self, theta: Floats) -> Floats:
        """On the scale that was asked for."""
        inputs = self._inputs(theta)
        return inputs[0] if self.linear else self._means(*inputs)

    def linked(self, theta: Floats, shift: Floats | float = 0.0) -> Floats:
        """On the scale of the limits, with `shift` added to the linear predictors."""
        eta, spread, own = self._inputs(theta)
        if self.linear:
            return eta + shift
        with np.errstate(divide="ignore"):
            found = self.link.eta(self._means(eta + shift, spread, own).clip(max=self._highest))
        # A probability may round to 0 or 1, where its linear predictor is still exact.
        return found if found.ndim > 1 else np.where(spread > 0, found, eta + shift)

    @property
    def _highest(self) -> float:
        return np.nextafter(1, 0) if self.link.is_cdf else np.inf

    def measure(self, theta: Floats, factor: Floats) -> tuple[Floats, Floats]:
        """The delta method. The slopes include the way in which the groups' modes follow θ."""
        if (key := theta.tobytes()) not in self._slopes:
            steps = DIFFERENCE_STEP * self.model.basis.to_user(self.estimate.whitened[0])
            changes = [self.linked(theta + step) - self.linked(theta - step) for step in steps.T]
            slopes = np.stack(changes, axis=-1) @ np.linalg.inv(2 * steps)
            self._slopes[key] = self.linked(theta), slopes
        values, slopes = self._slopes[key]
        return values, np.linalg.norm(slopes @ factor, axis=-1)

    def conditional_errors(self) -> Floats:
        """The standard errors of `linked` that a known group's effects have, given θ."""
        point, theta = self.estimate.point, self.estimate.theta
        loadings = self.Z @ self.model.factor.in_user_units(point)
        covariances = np.linalg.inv(self.model.posterior(point).precision)[self.codes]
        errors = np.sqrt(np.einsum("ij,ijk,ik->i", loadings, covariances, loadings)) * self.known
        steps = DIFFERENCE_STEP * errors
        return abs(self.linked(theta, steps) - self.linked(theta, -steps)) / (2 * DIFFERENCE_STEP)
