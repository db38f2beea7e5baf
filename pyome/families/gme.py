"""The response model of generalized maximum entropy (Golan, Judge and Miller 1996).

Each error is the mean of a distribution w on the points v. In place of its ℓ stands

    h(e) = max{H(w) : vᵀw = e} = log Σ u·exp(λv) − λe,   at w ∝ u·exp(λv)

for its residual e = y − η. The weights u are 1, or a prior. h′ = −λ, and h″ = −1/var(v).
"""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from pyome._document import Formulas, ModelFormulas, Prose, TextBlock
from pyome._numerics import Floats
from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.families.backend import NUMPY, Maths
from pyome.families.base import Inputs, Observations, ResponseModel, RowTerms
from pyome.families.links import LINKS, Link

#: The table of λ reaches to this fraction of the width from each end: nearer than any `margin`.
NEAREST = 1e-15
#: With this many entries, the table is close enough for two Newton steps to finish.
TABLE_SIZE = 2001
#: λ is found when the log odds of the mean's place in the support are this near their target.
ACCURACY = 1e-13
MOST_STEPS = 8
#: A residual keeps this fraction of the width from the support's ends, where its λ is infinite.
MARGIN = 1e-12


class ErrorTilt(NamedTuple):
    """h(e), λ and the variance of w, for each observation."""

    entropy: Floats
    multiplier: Floats
    variance: Floats


class ErrorEntropy(ResponseModel):
    """h ends with its support, where its slope is infinite, and a solver may step beyond that.

    So from `margin` inside each end, h goes on as the parabola that it has there. That is so steep
    that a residual which the data force against an end passes it by about λ·margin alone.
    """

    #: As a fraction of the support's width.
    margin = MARGIN

    def __init__(self, points: Floats, prior: Floats | None, automatic: bool) -> None:
        self.points, self.automatic, self.weighted = points, automatic, prior is not None
        self.prior = np.full(len(points), 1 / len(points)) if prior is None else prior / prior.sum()
        self.log_weights = np.log(self.prior) * self.weighted
        self.low, self.high, self.width = points[0], points[-1], points[-1] - points[0]
        self.title = "Linear model by generalized maximum entropy (GME)"
        self._above = ((points - self.low) / self.width)[:, None]
        self._below = ((self.high - points) / self.width)[:, None]
        reach = (np.ptp(self.log_weights) - np.log(NEAREST)) * self.width / np.diff(points).min()
        self._slopes = np.sinh(np.linspace(-1, 1, TABLE_SIZE) * np.arcsinh(reach))
        self._odds = self._moments(self._slopes)[0]

    def with_margin(self, margin: float) -> Self:
        """A copy whose parabolas begin this far inside the ends."""
        other = copy(self)
        other.margin = margin
        return other

    def _tilted(self, slopes: Floats) -> tuple[Floats, Floats]:
        """w, a column for each slope λ·width, and log Σ u·exp(λ·(v − the end that λ favours))."""
        logits = self.log_weights[:, None] + slopes * np.where(
            slopes < 0, self._above, -self._below
        )
        top = logits.max(axis=0)
        w = np.exp(logits - top)
        total = w.sum(axis=0)
        return w / total, top + np.log(total)

    def _moments(self, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """The log odds of the mean's place in the support, its variance in widths, and log Σ."""
        w, log_total = self._tilted(slopes)
        up, down = (w * self._above).sum(axis=0), (w * self._below).sum(axis=0)
        # Measured from the nearer end, a tiny variance keeps its digits.
        gaps = np.where(up < down, self._above - up, self._below - down)
        with np.errstate(divide="ignore"):
            return np.log(up) - np.log(down), (w * gaps**2).sum(axis=0), log_total

    def tilt(self, residuals: Floats) -> ErrorTilt:
        """h and λ, by Newton's method on the log odds of the mean, which are nearly linear in λ."""
        places = np.array([residuals - self.low, self.high - residuals]) / self.width
        up, down = np.clip(places, self.margin, 1 - self.margin)
        target = np.log(up / down)
        after = np.searchsorted(self._odds, target).clip(1, TABLE_SIZE - 1)
        slopes = np.interp(target, self._odds, self._slopes)
        for _ in range(MOST_STEPS):
            odds, variance, log_total = self._moments(slopes)
            if not (abs(target - odds) > ACCURACY).any():
                break
            slopes += (target - odds) * up * down / variance
            slopes = slopes.clip(self._slopes[after - 1], self._slopes[after])
        short = np.minimum(places - self.margin, 0)
        beyond = short[0] - short[1]
        entropy = log_total - slopes * np.where(slopes < 0, up, -down)
        return ErrorTilt(
            entropy - slopes * beyond - beyond**2 / (2 * variance),
            (slopes + beyond / variance) / self.width,
            variance * self.width**2,
        )

    def probabilities(self, multipliers: Floats) -> Floats:
        """w ∝ u·exp(λv), a row for each λ."""
        return self._tilted(multipliers * self.width)[0].T

    def excess(self, residuals: Floats) -> Floats:
        """How far each residual is outside the support, in widths. Negative inside."""
        return np.maximum(self.low - residuals, residuals - self.high) / self.width

    def read(self, design: Design) -> tuple[Floats, Floats | None]:
        return design.y, None

    def row_value(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Any:
        return self.tilt(_residuals(y, inputs, f)).entropy

    def row_score(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Sequence[Any]:
        return [self.tilt(_residuals(y, inputs, f)).multiplier]

    def row_terms(self, y: Floats, inputs: Inputs) -> RowTerms:
        found = self.tilt(y - inputs[0])
        return RowTerms(found.entropy, [found.multiplier], [[1 / found.variance]])

    def formula_terms(self) -> int:
        return 5 * len(self.points)

    def llf(self, design: Design, value: float, own: Floats) -> float:
        return np.nan

    def null_inputs(self, data: Observations) -> Floats:
        return np.array([explained(data.y, data.offset).mean()])

    def predictor_unit(self, data: Observations, has_constant: bool) -> float:
        y = explained(data.y, data.offset)
        return float(y.std() if has_constant else np.sqrt(np.mean(y**2))) or float(self.width)

    def working_response(self, data: Observations) -> tuple[Floats, Floats]:
        return data.y - self.prior @ self.points, np.ones(len(data.y))

    def mean(self, inputs: Inputs) -> Floats:
        return inputs[0]

    def mean_link(self) -> Link:
        return LINKS["identity"]

    def residuals(self, y: Floats, inputs: Inputs, kind: str) -> Floats:
        """As in any linear model, the kinds are all the same."""
        return y - inputs[0]

    def formulas(self, design: Design, data: Observations, dispersion: float) -> ModelFormulas:
        model: list[TextBlock] = [
            Prose(
                "Each of the %s rows is an equation, with an error $e_i$. No distribution is"
                " assumed for the errors, so there is no likelihood and no score."
                + " Here $y$ is the response less the offset."
                * (data.offset is not None),
                len(data.y),
            ),
            Formulas(r"y_i = x_i^\top \theta + e_i"),
        ]
        return ModelFormulas(model, [])


def explained(y: Floats, offset: Floats | None) -> Floats:
    """What the coefficients and the errors must add up to."""
    return y if offset is None else y - offset


def _residuals(y: Any, inputs: Inputs, f: Maths) -> Floats:
    if f is not NUMPY:
        raise ArgumentError("An error's entropy has no formula in theta. The model holds w for it.")
    return y - inputs[0]
