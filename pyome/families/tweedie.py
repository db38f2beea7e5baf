"""The Tweedie family at a given power."""

from typing import Any

import numpy as np

from pyome._arrays import Floats, Mask
from pyome._pickling import Picklable
from pyome.data.design import Design
from pyome.families.given_numbers import family_constant
from pyome.families.maths import NUMPY, Maths
from pyome.families.power import PowerVariance
from pyome.families.quasi import Quasi
from pyome.families.response import Inputs, Observations, refuse_rows


class Tweedie(Quasi, PowerVariance, Picklable):
    """The variance φ·μ^power, with the log link. Below a power of 2, the response may be 0.

    With k the power and r = log(μ/y), ℓ = y^(2−k)·(E(1 − k) − E(2 − k)), where
    E(c) = (exp(cr) − 1)/c. The density is an infinite series, which the fit does not need.
    """

    name = "tweedie"
    links = ("log",)

    def __init__(self, power: float) -> None:
        self.k = self.power = family_constant("The Tweedie power", power, least=1)
        super().__init__("log")
        self.title = f"GLM, {self.name} family (power = {self.k:.12g}), log link"
        self.written_variance = rf"\mu^{{{self.k:.12g}}}"
        self.written_value = (
            f"y_i {_written_integral(1 - self.k)} - {_written_integral(2 - self.k)}"
        )

    def constants(self) -> tuple[float, ...]:
        return (self.k,)

    def __repr__(self) -> str:
        return f"Tweedie({self.k})"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        refuse_rows(design, design.y < 0, "a Tweedie response cannot be negative")
        if self.k >= 2:
            advice = f"zeros need a Tweedie power below 2, and this one is {self.k:.12g}"
            refuse_rows(design, design.y == 0, advice)
        return design.y, design.weights

    def value(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        k = self.k
        if f is NUMPY:
            return self.terms(y, eta)[0]
        if y == 0:
            return -f.exp((2 - k) * eta) / (2 - k)
        r = eta - float(np.log(y))
        first, second = ((f.exp(c * r) - 1) / c if c else r for c in (1 - k, 2 - k))
        return y ** (2 - k) * (first - second)

    def score(self, y: Any, eta: Any, f: Maths = NUMPY) -> Any:
        return f.weigh(y, f.exp((1 - self.k) * eta)) - f.exp((2 - self.k) * eta)

    def expected(self, eta: Floats) -> Floats:
        return np.exp((2 - self.k) * eta)

    def terms(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        k, expected, positive = self.k, self.expected(eta), np.flatnonzero(y)
        value, pull = expected / (k - 2 or 1), np.zeros(len(y))
        # In insurance most rows are 0, and need no more than the above.
        y, eta = y[positive], eta[positive]
        log_y = np.log(y)
        first, second = (
            np.expm1(c * (eta - log_y)) / c if c else eta - log_y for c in (1 - k, 2 - k)
        )
        value[positive] = np.exp((2 - k) * log_y) * (first - second)
        pull[positive] = y * np.exp((1 - k) * eta)
        return value, pull - expected, (k - 1) * pull + (2 - k) * expected

    def extreme(self, y: Floats) -> Mask:
        return y == 0

    def escapes(self, y: Floats) -> Floats:
        return -1.0 * (y == 0)

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        """Between the powers 1 and 2, a Poisson number of gamma amounts."""
        k, mean = self.k, self.mean(inputs)
        if not 1 < k < 2:
            return super().draw(data, inputs, dispersion, random)
        phi = dispersion if data.weights is None else dispersion / data.weights
        amounts = random.poisson(mean ** (2 - k) / (phi * (2 - k)))
        return random.gamma(amounts * (2 - k) / (k - 1), phi * (k - 1) * mean ** (k - 1))


def _written_integral(c: float) -> str:
    """∫ μ^(c − 1) dμ in LaTeX."""
    return rf"\frac{{\mu_i^{{{c:.12g}}}}}{{{c:.12g}}}" if c else r"\log \mu_i"
