"""The negative binomial family at a given α."""

from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from pyome._arrays import Floats
from pyome._passages import Written, words
from pyome._pickling import Picklable
from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.families.count_terms import log_ratio, saturated
from pyome.families.family import Family
from pyome.families.given_numbers import family_constant
from pyome.families.maths import NUMPY, Maths
from pyome.families.response import Inputs, Observations, fractional, refuse_rows


class NegativeBinomial(Family, Picklable):
    """Counts with the variance μ + αμ² and the log link. With no `alpha`, the fit estimates it.

    ℓ = y·log(μ/y) − (y + 1/α)·log((1 + αμ)/(1 + αy)). R's θ is 1/α.
    """

    name = "negative_binomial"
    links = ("log",)
    log_ratio_name = "rate_ratio"
    written_value = r"y_i \log \mu_i - (y_i + 1/\alpha) \log(1 + \alpha \mu_i)"
    written_variance = r"\mu + \alpha \mu^2"

    def __init__(self, alpha: float | None = None) -> None:
        super().__init__("log")
        self.alpha_given = alpha is not None
        self.estimates_constant = not self.alpha_given
        self.alpha: Any = 0.0 if alpha is None else family_constant("alpha", alpha, least=0)
        if self.alpha_given:
            self.title = f"GLM, {self.name} family (alpha = {self.alpha:.12g}), log link"

    def constants(self) -> tuple[float, ...]:
        return (self.alpha,) if self.alpha_given else ()

    def __repr__(self) -> str:
        return f"NegativeBinomial({self.alpha if self.alpha_given else ''})"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        refuse_rows(design, design.y < 0, "a count cannot be negative")
        advice = (
            "a negative binomial count is a whole number. For a rate, give the count and an"
            " exposure. The quasipoisson family takes any number from 0 up"
        )
        refuse_rows(design, fractional(design.y), advice)
        return design.y, design.weights

    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        """The second term of ℓ is (μ − y)·L(u), with u = α(μ − y)/(1 + αy) and L = log(1 + u)/u."""
        gap = f.exp(eta) - y
        shrink = log_ratio(self.alpha * gap / (1 + self.alpha * y), f)[0]
        return f.weigh(y, eta - np.log(y + (y == 0))) - gap * shrink

    def score(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        mean = f.exp(eta)
        return (y - mean) / (1 + self.alpha * mean)

    def observed(self, y: Floats, eta: Floats) -> Floats:
        return self.expected(eta) * (1 + self.alpha * y) * self.expected_growth(eta)

    def third(self, y: Floats, eta: Floats) -> Floats:
        return self.observed(y, eta) * (1 - 2 * self.expected_growth(eta))

    def expected(self, eta: Floats) -> Floats:
        return 1 / (np.exp(-eta) + self.alpha)

    def expected_growth(self, eta: Floats) -> Floats:
        return 1 / (1 + self.alpha * np.exp(eta))

    def variance(self, mu: Floats) -> Floats:
        return mu + self.alpha * mu**2

    def formula_terms(self) -> int:
        return 40

    def log_likelihood(self, design: Design, deviance: float) -> float:
        y = design.y
        poisson = xlogy(y, y) - y - gammaln(y + 1)
        return design.total(poisson + saturated(y, self.alpha)[0]) - deviance / 2

    def nudged(self, y: Floats, share: float) -> Floats:
        return np.where(y > 0, y, share * (y.mean() or 1.0))

    def escapes(self, y: Floats) -> Floats:
        return -1.0 * (y == 0)

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        """A Poisson count whose mean is itself drawn from a gamma distribution."""
        if data.weights is not None and (data.weights != 1).any():
            raise ArgumentError(
                "Negative binomial counts cannot be drawn with prior weights. If the weights count"
                " rows, give them as freq_weights."
            )
        mean = self.mean(inputs)
        if self.alpha > 0:
            mean = random.gamma(1 / self.alpha, self.alpha * mean)
        return random.poisson(mean).astype(float)

    def written(self, design: Design, data: Observations, dispersion: float) -> Written:
        found = super().written(design, data, dispersion)
        if self.alpha_given:
            found.likelihood.append(words(r"$\alpha$ is held at %s.", f"{self.alpha:.12g}"))
        return found
