"""The dose at which the fitted curve reaches a mean or an extra risk, with confidence limits.

The curve is that of `effects`. At each dose d, a gap ψ_d(θ) is 0 just if the curve has the wanted
value there:

    for a mean m:          ψ_d = link(μ_d) − link(m),
    for an extra risk r:   ψ_d = link(μ_d) − link(μ_0 + r·(1 − μ_0)).

The estimate is the root of ψ_d at the fit. The limits enclose the doses at which the confidence
interval of ψ_d holds 0. With profile intervals, those are the doses at which the refit under
ψ_d = 0 is within the critical value. With Wald's, this is Fieller's method.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import count, pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome._progress import working
from pyome.analysis.effects import (
    Average,
    averages,
    axis_at,
    conditional_on,
    link_of_average,
    log_shift,
)
from pyome.data.columns import listing
from pyome.data.reference_grid import predictor_or_offset
from pyome.errors import (
    ArgumentError,
    DataError,
    DataWarning,
    SolverError,
    check_choice,
    warn,
    without_warnings,
)
from pyome.fitting.profile_maxima import Quantity
from pyome.inference.intervals.limits import Limits, Quantities
from pyome.inference.predict.means import mean_family
from pyome.inference.results import Results
from pyome.likelihoods.capabilities import ErrorSupports
from pyome.likelihoods.regression import Regression

#: The curve is searched for crossings at this many doses across the data's range,
CURVE_POINTS = 101
#: and the doses that the data do not reject are sought at this many.
BAND_POINTS = 7
#: Beyond the data, both searches go on at these multiples of their range, and then give up.
BEYOND = 2.0 ** np.arange(-3, 11)
#: Under log(dose), no dose is sought whose logarithm is further from 0 than this.
LARGEST_LOG = 200.0
#: Under log(dose), the curve at this dose shows which way it runs as the dose tends to 0.
NO_DOSE = 1e-300
#: A gap below this fraction of its range across the data is 0 but for rounding.
NO_GAP = 1e-10
#: For separated data, a profile that evaluates its gap this often is following ℓ without end.
MOST_EVALUATIONS = 3000
#: The estimate and the limits are found to these fractions of the interval that holds them. The
#: last step of a search usually leaves far less.
ESTIMATE_TOLERANCE, LIMIT_TOLERANCE = 1e-14, 1e-5


def dose_at(
    fit: Results,
    column: str,
    mean: float | None,
    extra_risk: float | None,
    alpha: float,
    where: Mapping[str, Any] | None,
    exposure: float | None,
) -> pd.Series:
    """The result of `Fit.dose_at`, which describes the arguments."""
    curve = Curve(fit, column, mean, extra_risk, dict(where or {}), exposure)
    # The searches go far outside the data, of which a smooth term would warn at each step.
    with without_warnings():
        place, ends, method = curve.crossing(), [np.nan, np.nan], None
    # GME has a curve, but no standard errors.
    if not isinstance(fit._likelihood, ErrorSupports):
        method = _method(fit)
        with working("Finding the limits of the dose"), without_warnings():
            ends = [curve.limit(fit._limits(alpha, method), place, side) for side in (-1, 1)]
    found = pd.Series([curve.dose(place), *ends], ["dose", "lower", "upper"], name=curve.wanted)
    found.attrs = {"method": method, **conditional_on(fit)}
    if curve.is_unsure:
        warn(
            "At some doses the profile could not be followed, as happens for separated data or far"
            " outside them. Those doses were kept in the interval, which may be too wide.",
            DataWarning,
        )
    if not curve.is_observed(place):
        low, high = curve.predictor.range
        warn(
            f"The curve reaches {curve.wanted} at {column} = {found['dose']:.4g}, outside the"
            f" data's range of {low:g} to {high:g}. That rests on the curve's form alone.",
            DataWarning,
        )
    return found


def _method(fit: Results) -> str:
    """The profile, unless the fit has none: for a robust covariance or a penalty, for example."""
    with suppress(ArgumentError):
        if fit._profile:
            return "profile"
    return fit._valid_band_method


class Curve:
    """The gap between the fitted curve and the wanted value, along one column.

    A `place` is a dose on the scale that the formula reads: the dose itself, or its logarithm.
    """

    def __init__(
        self,
        fit: Results,
        column: str,
        mean: float | None,
        extra_risk: float | None,
        where: dict[str, Any],
        exposure: float | None,
    ) -> None:
        self.estimate, self.exposure = fit._estimate, exposure
        self.regression = regression = Regression.required(fit._likelihood, "A dose")
        self.predictor = predictor_or_offset(regression.design, column)
        if self.predictor.is_factor:
            raise ArgumentError(
                f"The model takes {column} as a factor, so it has no curve between the levels. Use"
                f" compare_levels, or a term such as log({column})."
            )
        self.category = self._category(where)
        self.held = [axis_at(predictor_or_offset(regression.design, k), where[k]) for k in where]
        if any(len(a.labels) > 1 or a.labels.name == self.predictor.name for a in self.held):
            raise ArgumentError(f"where takes one value for each of some columns but {column}.")
        self.link, self.shift = regression.response.mean_link(), log_shift(self.predictor)
        self.extra_risk, self.wanted = extra_risk, self._wanted(mean, extra_risk)
        self.value: Any = mean if extra_risk is None else extra_risk
        self.low, self.high = map(self.place, self.predictor.range)
        #: The place of the least dose that the estimate may have.
        self.least = -np.inf
        if (extra_risk or self.predictor.range[0] >= 0) and self.shift != 0:
            self.least = self.place(0.0)
        self.background = self._background() if extra_risk else None
        #: Whether some dose counted as not rejected, because its profile could not be followed.
        self.is_unsure = False

    def _background(self) -> Quantity | None:
        """The link of the risk at dose 0. Under log(dose) that risk is 0, and this is None."""
        if self.shift != 0:
            return next(self._averages([0.0])).quantities().one(self.category)
        none, least = self._averages([NO_DOSE, self.predictor.range[0]])
        if none.fitted[self.category] > least.fitted[self.category]:
            raise DataError(
                f"The fitted curve never reaches {self.wanted}: its risk rises as"
                f" {self.predictor.name} falls to 0."
            )
        return None

    def _category(self, where: dict[str, Any]) -> int:
        """The column of the mean. A response with levels has its own taken out of `where`."""
        names, response = self.regression.response.mean_names, self.regression.design.response
        if not names:
            return 0
        if response not in where:
            raise ArgumentError(
                f"This model has a curve for each level of {response}. Choose one, as in"
                f" where={{{response!r}: {names[-1]!r}}}."
            )
        level = str(where.pop(response))
        check_choice(f"level of {response}", level, names)
        return names.index(level)

    def _wanted(self, mean: Any, extra_risk: Any) -> str:
        """The wanted value in words, once it has been checked."""
        if (mean is None) == (extra_risk is None):
            raise ArgumentError("Give either mean, as 0.5 for an ED50, or extra_risk, such as 0.1.")
        family = mean_family(self.regression, self.estimate.theta)
        low, high = (0.0, np.inf) if family is None else family.mean_range
        low = low if self.link.power == 1 else 0.0
        if mean is None and high != 1:
            raise ArgumentError("An extra risk is of a probability. For this model, give mean.")
        name, value = ("a mean", mean) if extra_risk is None else ("an extra risk", extra_risk)
        if not isinstance(value, Real) or not low < float(value) < high:
            raise ArgumentError(
                f"The curve never reaches {name} of {value!r}. Give a number between {low:g} and"
                f" {high:g}."
            )
        return f"{name} of {value:g}"

    def place(self, dose: float) -> float:
        return dose if self.shift is None else float(np.log(dose + self.shift))

    def dose(self, place: float) -> float:
        dose = place if self.shift is None else float(np.exp(place) - self.shift)
        # Rounding must not take an end outside the range of a spline.
        return float(np.clip(dose, *self.predictor.range)) if self.is_observed(place) else dose

    def is_observed(self, place: float) -> bool:
        return self.low <= place <= self.high

    def _averages(self, doses: list[float]) -> Iterator[Average]:
        axes = [axis_at(self.predictor, doses), *self.held]
        return averages(self.regression, self.estimate, axes, self.exposure)

    def gaps(self, places: Any) -> Iterator[Quantity]:
        """ψ at each place. Raises a DataError where the model has no curve."""
        return map(self._gap, self._averages([self.dose(place) for place in places]))

    def _gap(self, average: Average) -> Quantity:
        here, link = average.quantities().one(self.category), self.link
        calls = count()

        def evaluate(theta: Floats) -> tuple[float, Floats]:
            if self.estimate.separation and next(calls) > MOST_EVALUATIONS:
                raise SolverError(f"The profile at {here.name} has no end.")
            eta, gradient = here.evaluate(theta)
            if self.background is None:
                return eta - link.eta(self.value), gradient
            (base, base_gradient), r = self.background.evaluate(theta), self.value
            with np.errstate(all="ignore"):
                # The wanted risk is an average of the background and certainty.
                ends = np.array([base, link.eta(1.0)])
                wanted = link_of_average(link, ends, np.array([1 - r, r]))
                slope = (1 - r) * np.exp(link.log_slope(base) - link.log_slope(wanted))
            return eta - wanted, gradient - slope * base_gradient

        return Quantity(here.name, evaluate, here.is_linear and self.background is None)

    def _fitted(self, places: Any) -> list[float]:
        return [gap.evaluate(self.estimate.theta)[0] for gap in self.gaps(places)]

    def _beyond(self, side: int, least: float) -> list[float]:
        """Places ever further outside the data on one side, and none below `least`."""
        edge = self.high if side > 0 else self.low
        places = np.maximum(edge + side * BEYOND * (self.high - self.low), least)
        places = places if self.shift is None else places[abs(places) < LARGEST_LOG]
        return [place for place in dict.fromkeys(places.tolist()) if side * place > side * edge]

    def _root(self, of: Callable[[float], float], a: float, b: float, tolerance: float) -> float:
        from scipy.optimize import brentq

        return brentq(of, a, b, xtol=tolerance * abs(b - a))

    def crossing(self) -> float:
        """The one place where the gap is 0. It is sought outside the data only if none is in."""
        places = np.linspace(max(self.low, self.least), self.high, CURVE_POINTS).tolist()
        gaps = dict(zip(places, self._fitted(places), strict=True))
        rounding = NO_GAP * np.ptp([gap for gap in gaps.values() if np.isfinite(gap)] or 0.0)
        if not (found := self._crossings(gaps, rounding)):
            for side in (-1, 1):
                with suppress(DataError):
                    for place in self._beyond(side, self.least):
                        (gaps[place],) = self._fitted([place])
            found = self._crossings(gaps, rounding)
        name, doses = self.predictor.name, [f"{self.dose(place):.4g}" for place in found]
        if not found:
            ends = self._averages([self.dose(place) for place in places])
            means = [average.fitted[self.category] for average in ends]
            raise DataError(
                f"The fitted curve never reaches {self.wanted}. Across the data's range of {name},"
                f" its mean lies between {min(means):.4g} and {max(means):.4g}."
                + " An extra risk needs a probability that rises."
                * bool(self.extra_risk)
            )
        if len(found) > 1:
            raise DataError(
                f"The fitted curve reaches {self.wanted} more than once, at {name} ="
                f" {listing(doses)}, so no one dose is the answer. Fit a curve that cannot turn"
                f" back, as with the constraint increasing({name}), or one part of the range."
            )
        return found[0]

    def _crossings(self, gaps: dict[float, float], rounding: float) -> list[float]:
        """The places at which the gap is 0, and those between two at which it changes sign."""
        signs = {at: np.sign(gap) * (abs(gap) > rounding) for at, gap in sorted(gaps.items())}
        found = [place for place, sign in signs.items() if sign == 0]
        for a, b in pairwise(signs):
            if signs[a] * signs[b] < 0:
                found.append(self._root(lambda x: self._fitted([x])[0], a, b, ESTIMATE_TOLERANCE))
        return sorted(found)

    def _excess(self, limits: Limits, place: float) -> float:
        """Above 0 if the data reject this place. It is bounded for the root finder, or nan."""
        (gap,) = self.gaps([place])

        def measure(theta: Floats, factor: Floats) -> tuple[Floats, Floats]:
            value, gradient = gap.evaluate(theta)
            return np.array([value]), np.linalg.norm(gradient[None] @ factor, axis=1)

        try:
            lower, upper = limits.ends(Quantities(measure, lambda _: gap))[0]
        except SolverError:
            if self.is_observed(place) and not self.estimate.separation:
                raise
            self.is_unsure = True
            return np.nan
        return float(np.arctan(max(lower, -upper)))

    def limit(self, limits: Limits, estimate: float, side: int) -> float:
        """The dose beyond which the data reject all, or an end of the axis if there is none.

        Within the data's range it encloses every dose that is not rejected. Outside, where a
        polynomial may come back, it is the first that is rejected.
        """
        known: dict[float, float] = {}

        def excess(place: float) -> float:
            if place not in known:
                known[place] = self._excess(limits, place)
            return known[place]

        least = self.least if self.extra_risk else -np.inf
        within = np.linspace(max(self.low, least), self.high, BAND_POINTS)
        places = np.concatenate([self._beyond(-1, least), within, self._beyond(1, least)])
        places = side * np.sort(side * places[side * places > side * estimate])
        inside = estimate
        for place in places[::-1].tolist():
            if self.is_observed(place) and not excess(place) > 0:
                inside = place
                break
        with suppress(DataError):
            for place in places[side * places > side * inside].tolist():
                if np.isnan(excess(place)):
                    break
                if excess(place) > 0:
                    # Equalities can fix the gap, so that even the estimate fails by rounding.
                    if excess(inside) >= 0:
                        return self.dose(inside)
                    # The root finder stops at a nan. The nearest rejected place is then the limit.
                    try:
                        return self.dose(self._root(excess, inside, place, LIMIT_TOLERANCE))
                    except ValueError:
                        if not self.is_unsure:
                            raise
                    rejected = (at for at in known if known[at] > 0 and side * at > side * inside)
                    return self.dose(min(rejected, key=lambda at: side * at))
                inside = place
        if side < 0 and self.least <= inside:
            return self.dose(self.least)
        return self.dose(side * np.inf)
