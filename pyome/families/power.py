"""Families whose variance is a power of the mean: V(μ) = μ^k."""

from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from pyome._numerics import Floats, Mask
from pyome.data.design import Design
from pyome.families.backend import NUMPY, Maths
from pyome.families.base import Inputs, Observations, fractional, refuse_rows
from pyome.families.glm import Family

#: Above 0, with room to divide by a mean before it underflows.
LEAST_DRAW = 1e-200


class PowerVariance(Family):
    """ℓ′ = (y − μ)·r with r = μ′/μ^k. With s = r′/r, ℓ″ = r·((y − μ)s − μ′)."""

    k: float

    @property
    def canonical(self) -> bool:
        return self.link_name == "log" if self.k == 1 else self.link.power == 1 - self.k

    def _ratio(self, eta: Any, f: Maths = NUMPY) -> Any:
        if self.k == 0:
            return self.link.slope(eta, f)
        if self.canonical:
            return 1.0 if self.k == 1 else 1 / (1 - self.k)
        return self.link.growth(eta, f) * self.link.mean(eta, f) ** (1 - self.k)

    def _ratio_growth(self, eta: Floats) -> tuple[Any, Any]:
        """s and s′."""
        bend, bend_slope = self.link.bend(eta)
        if self.k == 0:
            return bend, bend_slope
        growth = self.link.growth(eta)
        return bend - self.k * growth, bend_slope - self.k * growth * (bend - growth)

    def score(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        return (y - self.link.mean(eta, f)) * self._ratio(eta, f)

    def observed(self, y: Floats, eta: Floats) -> Floats:
        if self.canonical:
            return self.expected(eta)
        return self.expected(eta) - self.score(y, eta) * self._ratio_growth(eta)[0]

    def third(self, y: Floats, eta: Floats) -> Floats:
        s, ds = self._ratio_growth(eta)
        falling = s * self.observed(y, eta) + self.expected(eta) * self.expected_growth(eta)
        return self.score(y, eta) * ds - falling

    def expected(self, eta: Floats) -> Floats:
        return self.link.slope(eta) * self._ratio(eta) * np.ones_like(eta)

    def expected_growth(self, eta: Floats) -> Floats:
        return self.link.bend(eta)[0] + self._ratio_growth(eta)[0] + np.zeros_like(eta)

    def variance(self, mu: Floats) -> Floats:
        return mu**self.k

    def nudged(self, y: Floats, share: float) -> Floats:
        if self.link_name == "identity" and self.k == 0:
            return y
        valid = y != 0 if self.link_name == "inverse" else y > 0
        return np.where(valid, y, share * (abs(y).mean() or 1.0))


class Poisson(PowerVariance):
    """ℓ = y·log(μ/y) + y − μ."""

    name = "poisson"
    links = ("log", "identity", "sqrt")
    k = 1
    adjustments: tuple[str, ...] = ("firth", "median")
    log_ratio_name = "rate_ratio"
    written_value, written_variance = r"y_i \log \mu_i - \mu_i", r"\mu"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        y, weights = design.y, design.weights
        refuse_rows(design, y < 0, "a Poisson count cannot be negative")
        # A rate may come with its exposure as the weight.
        odd = fractional(y) if weights is None else fractional(y) & fractional(y * weights)
        advice = (
            "a Poisson count is a whole number. For a rate, give the count and an offset or an"
            " exposure. The quasipoisson family takes any number from 0 up"
        )
        refuse_rows(design, odd, advice)
        return y, weights

    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        log_ratio = self.link.log_mean(eta, f) - np.log(y + (y == 0))
        return f.weigh(y, log_ratio) + (y - self.link.mean(eta, f))

    def terms(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        if not self.canonical:
            return super().terms(y, eta)
        # All three share one exponential.
        mean = np.exp(eta)
        score = y - mean
        return y * (eta - np.log(y + (y == 0))) + score, score, mean

    def score(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        if self.canonical:
            return y - self.link.mean(eta, f)
        return f.weigh(y, self.link.growth(eta, f)) - self.link.slope(eta, f)

    def observed(self, y: Floats, eta: Floats) -> Floats:
        if self.link.power is None:
            return self.expected(eta)
        # With μ = η^m, ℓ = y·m·log η − η^m. For m = 1 or 2 and y = 0, this form holds at η = 0 too.
        m = 1 / self.link.power
        return NUMPY.weigh(y, m / eta**2) + m * (m - 1)

    def third(self, y: Floats, eta: Floats) -> Floats:
        if self.link.power is None:
            return super().third(y, eta)
        return NUMPY.weigh(y, 2 / self.link.power / eta**3)

    def on_edge(self, y: Floats) -> tuple[Mask, Mask]:
        return (y == 0) & (self.link.power is not None), np.zeros(len(y), bool)

    def log_likelihood(self, design: Design, deviance: float) -> float:
        y = design.y
        return design.total(xlogy(y, y) - y - gammaln(y + 1)) - deviance / 2

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        exposure = 1.0 if data.weights is None else data.weights
        return random.poisson(exposure * self.mean(inputs)) / exposure

    def separation_signs(self, y: Floats) -> Floats | None:
        return -1.0 * (y == 0) if self.canonical else None


class Gaussian(PowerVariance):
    """ℓ = −(y − μ)²/2."""

    name = "gaussian"
    links = ("identity", "log", "inverse", "sqrt")
    has_dispersion = True
    mean_range = (-np.inf, np.inf)
    k = 0
    written_value, written_variance = r"-\frac{(y_i - \mu_i)^2}{2}", "1"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        return design.y, design.weights

    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        return -0.5 * (y - self.link.mean(eta, f)) ** 2

    def dispersion(self, design: Design, deviance: float) -> float:
        counted = 1.0 if design.weights is None else design.weights > 0
        return deviance / design.total(counted, weighted=False)

    def log_likelihood(self, design: Design, deviance: float) -> float:
        weights = np.ones_like(design.y) if design.weights is None else design.weights
        counted = weights > 0 if design.freq_weights is None else weights * design.freq_weights > 0
        variances = self.dispersion(design, deviance) / np.where(counted, weights, 1.0)
        terms = np.where(counted, np.log(2 * np.pi * variances) + 1, 0.0)
        return -design.total(terms, weighted=False) / 2

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        return random.normal(self.mean(inputs), np.sqrt(_by_row(dispersion, data)))


class Positive(PowerVariance):
    """A family for positive measurements. As in R's `logLik`, φ is deviance / total weight."""

    has_dispersion = True

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        refuse_rows(design, design.y <= 0, f"the {self.name} family needs values above 0")
        return design.y, design.weights


class Gamma(Positive):
    """ℓ = log(y/μ) − (y − μ)/μ."""

    name = "gamma"
    links = ("inverse", "log", "identity", "sqrt")
    k = 2
    written_value, written_variance = r"-\frac{y_i}{\mu_i} - \log \mu_i", r"\mu^2"

    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        ratio = y / self.link.mean(eta, f)
        return f.log(ratio) - (ratio - 1)

    def dispersion(self, design: Design, deviance: float) -> float:
        shape = design.total(1.0) / deviance
        return 1 / (2 * shape * (shape * NUMPY.digamma_gap(shape)))

    def log_likelihood(self, design: Design, deviance: float) -> float:
        shape = np.divide(design.total(1.0), deviance)
        if shape > 1e5:
            # Stirling's series, since the terms below cancel.
            each = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape)
        else:
            each = shape * np.log(shape) - shape - gammaln(shape)
        return design.total(each - 0.5 - np.log(design.y))

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        spread = _by_row(dispersion, data)
        # With a small shape a draw can round to 0, which the family does not allow.
        return np.maximum(random.gamma(1 / spread, self.mean(inputs) * spread), LEAST_DRAW)


class InverseGaussian(Positive):
    """ℓ = −(y − μ)²/(2yμ²)."""

    name = "inverse_gaussian"
    links = ("inverse_squared", "inverse", "log", "identity", "sqrt")
    k = 3
    written_value, written_variance = r"\frac{1}{\mu_i} - \frac{y_i}{2 \mu_i^2}", r"\mu^3"

    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        return -0.5 / y * (y / self.link.mean(eta, f) - 1) ** 2

    def dispersion(self, design: Design, deviance: float) -> float:
        return deviance / design.total(1.0)

    def log_likelihood(self, design: Design, deviance: float) -> float:
        each = np.log(2 * np.pi * self.dispersion(design, deviance)) + 1 + 3 * np.log(design.y)
        return -design.total(each) / 2

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        return random.wald(self.mean(inputs), 1 / _by_row(dispersion, data))


def _by_row(dispersion: float, data: Observations) -> Any:
    """φ/weight: an observation's variance over V(μ)."""
    return dispersion if data.weights is None else dispersion / data.weights
