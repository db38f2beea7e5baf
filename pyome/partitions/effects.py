"""Effects and the totals of levels, over partitions.

The average mean of all rows is the weighted mean of the parts' averages.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.analysis import effects, tariff
from pyome.analysis.effects import BELOW_ONE, Average, Axis, Counterfactual
from pyome.data.reference_grid import Predictor, encoder_of, value_in_rows
from pyome.errors import DataError
from pyome.fitting.estimate import Estimate
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import scale_rows
from pyome.partitions.likelihood import PartitionedRegression
from pyome.partitions.sample import Reading
from pyome.partitions.transforms import nearest_quantiles


@tariff.level_totals.register
def _level_totals(whole: PartitionedRegression, variable: str) -> Floats:
    """One pass serves all the factors."""
    factors = {name: replace(f, effects=f.effects[:0]) for name, f in whole.design.factors.items()}

    def totals(part: Regression, name: str) -> Floats:
        if part.design.levels is None:
            return tariff.level_totals(
                part.altered(design=replace(part.design, factors=factors)), name
            )
        # A part need not have every level of the response, which has no events to count anyway.
        codes = value_in_rows(part.design, name).labels.codes
        return np.bincount(codes, part.data.weights, len(factors[name].levels))[:, None] * [
            1,
            np.nan,
        ]

    if "totals" not in whole.known:
        found = whole.reduce(lambda part: [totals(part, name) for name in factors])
        whole.known["totals"] = dict(zip(factors, found, strict=True))
    return whole.known["totals"][variable]  # type: ignore[no-any-return]


@effects.quantiles.register
def _quantiles(whole: PartitionedRegression, found: Predictor, shares: Any) -> Floats:
    reading = Reading(encoder_of(whole.design).formula, whole.parts.coding.numbers, False)
    return nearest_quantiles(whole.partitions, reading, found.name, found.values, np.array(shares))


@effects.averages.register
def _averages(
    whole: PartitionedRegression,
    estimate: Estimate,
    axes: list[Axis],
    exposure: float | None = None,
) -> Iterator[Average]:
    # The workers need the columns' names, and not the sample.
    bare = [replace(axis, predictor=replace(axis.predictor, design=None)) for axis in axes]  # type: ignore[arg-type]
    known: dict[tuple[bytes, int], Floats] = {}
    names = effects.place_names(axes)

    def sums(place: int, theta: Floats) -> Floats:
        if (key := (theta.tobytes(), place)) not in known:
            # A table asks the first place first, and then the others at the same θ.
            places = range(place, place + 1) if place else range(len(names))
            found = whole.reduce(partial(_sums, bare, exposure, places, theta.copy()))
            for k, each in zip(places, found, strict=True):
                known[key[0], k] = each / np.sum(whole.totals.weight)
        return known[key]

    for place, name in enumerate(names):
        yield _WholeAverage(whole, estimate, name, partial(sums, place))


class _PartAverage(Average):
    """The average over one part, which needs no estimate."""

    def __init__(self, part: Regression, rows: Counterfactual, shares: Floats) -> None:
        self.regression, self.response, self.rows, self.shares = part, part.response, rows, shares


def _sums(
    axes: list[Axis], exposure: float | None, places: range, theta: Floats, part: Regression
) -> Floats:
    """By place and column of the mean: Σ w·μ and then its gradient. nan if a row has no mean."""
    weights = np.ones(len(part.X)) if part.data.weights is None else part.data.weights
    link, found = part.response.mean_link(), []
    for rows in islice(effects.counterfactuals(part, axes, exposure), places.start, places.stop):
        average = _PartAverage(part, rows, weights / weights.sum())
        values, gradients = average.linked(theta)
        found.append(
            np.column_stack([link.mean(values), scale_rows(gradients, link.slope(values))])
        )
        try:
            average._check_means(theta)
        except DataError:
            found[-1][:] = np.nan
    return weights.sum() * np.array(found)


class _WholeAverage(Average):
    """The average over all partitions. `averaged` gives the means and their gradients at a θ."""

    def __init__(self, whole: Regression, estimate: Estimate, name: str, averaged: Any) -> None:
        self.regression, self.response, self.averaged = whole, whole.response, averaged
        self.estimate, self.name = estimate, name
        self._measure_fit()

    def _check_means(self, theta: Floats) -> None:
        if np.isnan(self.averaged(theta)[:, 0]).any():
            raise DataError("Some row has no mean.")

    def means(self, theta: Floats) -> Floats:
        self._check_means(theta)
        found = self.averaged(theta)[:, 0]
        return np.clip(found, 0, 1 - BELOW_ONE) if self.response.mean_link().is_cdf else found

    def linked(self, theta: Floats, columns: slice = slice(None)) -> tuple[Floats, Floats]:
        link, found = self.response.mean_link(), self.averaged(theta)[columns]
        with np.errstate(all="ignore"):
            values = link.eta(found[:, 0])
            return values, scale_rows(found[:, 1:], 1 / link.slope(values))
