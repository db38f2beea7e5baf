"""The families that state a mean and a variance φ·V(μ), and no density."""

from typing import Any

import numpy as np

from pyome._document import ModelFormulas, Prose
from pyome._numerics import Floats, Mask
from pyome._pickling import Picklable
from pyome.data.design import Design
from pyome.families.backend import NUMPY, Maths
from pyome.families.base import Inputs, Observations, ResponseModel, refuse_rows
from pyome.families.binomial import Binomial
from pyome.families.glm import Family, family_constant
from pyome.families.power import Poisson, PowerVariance

#: Separation can take the deviance to 0. It then counts as this fraction of a typical one's.
LEAST_DEVIANCE = 1e-3


class Quasi(Family):
    """ℓ is Wedderburn's (1974) quasi-likelihood, ∫ (y − μ)/V(μ) dμ."""

    has_dispersion = True
    adjustments: tuple[str, ...] = ()

    def log_likelihood(self, design: Design, deviance: float) -> float:
        return np.nan

    def dispersion(self, design: Design, deviance: float) -> float:
        """The mean deviance, which maximizes Nelder and Pregibon's extended quasi-likelihood."""
        y, counted = design.y, np.ones(len(design.y), bool)
        if design.trials is not None:
            y, counted = y / np.maximum(design.trials, 1), design.trials > 0
        if design.weights is not None:
            counted &= design.weights > 0
        rows, extreme = design.total(counted, weighted=False), self.extreme(y)
        if extreme.any():
            mean, weight = self.nudged(y.mean(keepdims=True), 0.5), design.total(counted) / rows
            typical = weight * float((mean**2 / self.variance(mean))[0])
            if extreme.all():
                # Responses that are all 0 or 1 say nothing of a dispersion.
                return weight
            deviance = max(deviance, LEAST_DEVIANCE * typical)
        return deviance / rows

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        return ResponseModel.draw(self, data, inputs, dispersion, random)

    def formulas(self, design: Design, data: Observations, dispersion: float) -> ModelFormulas:
        found = super().formulas(design, data, dispersion)
        found.likelihood.append(
            Prose(
                r"Here $\ell$ is a quasi-likelihood. It rests only on the mean and on the variance"
                rf" $\phi \, {self.written_variance}$, and is the logarithm of no density."
            )
        )
        return found


class QuasiBinomial(Quasi, Binomial):
    """The binomial's score, with the variance φ·μ(1 − μ). The response is any share."""

    name = "quasibinomial"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        y, trials, weights = design.y, design.trials, design.weights
        if trials is None:
            advice = (
                "a quasibinomial response is a share from 0 to 1. Divide a percentage by 100, and"
                " for counts of successes give the trials"
            )
            refuse_rows(design, (y < 0) | (y > 1), advice)
            return y, weights
        refuse_rows(design, y < 0, "successes cannot be negative")
        return self._proportions(design, trials)


class QuasiPoisson(Quasi, Poisson):
    """The Poisson's score, with the variance φ·μ. The response is any number from 0 up."""

    name = "quasipoisson"

    def response(self, design: Design) -> tuple[Floats, Floats | None]:
        refuse_rows(design, design.y < 0, "a quasipoisson response cannot be negative")
        return design.y, design.weights


class Tweedie(Quasi, PowerVariance, Picklable):
    """The Tweedie family, with the variance φ·μ^power and the log link.

    Between the powers 1 and 2 it suits amounts that are often 0, such as insurance claims.

    Parameters
    ----------
    power : float
        At least 1. The response may be 0 if it is below 2.

    Notes
    -----
    With k the power and r = log(μ/y), ℓ = y^(2−k)·(E(1 − k) − E(2 − k)), where
    E(c) = (exp(cr) − 1)/c. The density is an infinite series, so `llf` and `aic` are left nan.

    Examples
    --------
    >>> import pyome
    >>> family = pyome.families.Tweedie(1.5)
    >>> fit = pyome.GLM.from_formula("y ~ 1", {"y": [0, 0, 3, 9]}, family).fit()
    >>> fit.predict().round(3).tolist()
    [3.0, 3.0, 3.0, 3.0]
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
        value, observed = expected / (k - 2 or 1), np.zeros(len(y))
        # In insurance most responses are 0, and need no more than the above.
        y, eta = y[positive], eta[positive]
        log_y = np.log(y)
        first, second = (
            np.expm1(c * (eta - log_y)) / c if c else eta - log_y for c in (1 - k, 2 - k)
        )
        value[positive] = np.exp((2 - k) * log_y) * (first - second)
        observed[positive] = y * np.exp((1 - k) * eta)
        return value, observed - expected, (k - 1) * observed + (2 - k) * expected

    def extreme(self, y: Floats) -> Mask:
        return y == 0

    def separation_signs(self, y: Floats) -> Floats:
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
