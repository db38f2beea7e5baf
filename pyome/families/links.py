"""Link functions η = g(μ), each described through its inverse μ(η)."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from pyome.families.backend import NUMPY, Maths


class Link(ABC):
    """A link. The logarithms and ratios are overridden where the plain form loses the tails."""

    #: The exponent, for a link η = μ^power. Such a link carries the response's unit.
    power: float | None = None
    #: Whether μ(η) is a distribution function, which maps every η into (0, 1).
    is_cdf = False
    #: The mean in LaTeX, from the linear predictor t_i.
    written: str
    #: The size of one observation's algebraic formula, counted in coefficients.
    formula_terms = 10
    #: How large effects tend to be on this scale, beside their size in log odds.
    effect_size = 1.0

    @abstractmethod
    def eta(self, mu: Any) -> Any:
        """g(μ)."""

    @abstractmethod
    def mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        """μ(η)."""

    @abstractmethod
    def slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        """μ′ = dμ/dη."""

    @abstractmethod
    def bend(self, eta: Any) -> tuple[Any, Any]:
        """μ″/μ′, which is the derivative of log |μ′|, and the derivative of that ratio in η."""

    def log_mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        """log μ."""
        return f.log(self.mean(eta, f))

    def log_complement(self, eta: Any, f: Maths = NUMPY) -> Any:
        """log(1 − μ)."""
        return f.log(1 - self.mean(eta, f))

    def log_slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        """log μ′."""
        return f.log(self.slope(eta, f))

    def growth(self, eta: Any, f: Maths = NUMPY) -> Any:
        """μ′/μ."""
        return self.slope(eta, f) / self.mean(eta, f)

    def hazard(self, eta: Any, f: Maths = NUMPY) -> Any:
        """μ′/(1 − μ)."""
        return self.slope(eta, f) / (1 - self.mean(eta, f))


class Power(Link):
    """η = μ^power."""

    power: float
    # The unit is the response's spread, which one column seldom explains alone.
    effect_size = 0.3

    def __init__(self, power: float, written: str) -> None:
        self.power, self.written = power, written

    def eta(self, mu: Any) -> Any:
        return mu**self.power

    def mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        return eta ** (1 / self.power)

    def slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        return 1.0 if self.power == 1 else eta ** (1 / self.power - 1) / self.power

    def bend(self, eta: Any) -> tuple[Any, Any]:
        if self.power == 1:
            return 0.0, 0.0
        ratio = (1 / self.power - 1) / eta
        return ratio, -ratio / eta

    def growth(self, eta: Any, f: Maths = NUMPY) -> Any:
        return 1 / self.power / eta


class Log(Link):
    """η = log μ."""

    written = r"\exp(t_i)"
    effect_size = 0.5

    def eta(self, mu: Any) -> Any:
        return np.log(mu)

    def mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.exp(eta)

    def slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.exp(eta)

    def bend(self, eta: Any) -> tuple[Any, Any]:
        return 1.0, 0.0

    def log_mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        return eta

    def growth(self, eta: Any, f: Maths = NUMPY) -> Any:
        return 1.0


class Symmetric(Link):
    """A distribution function with μ(−η) = 1 − μ(η)."""

    is_cdf = True

    def log_complement(self, eta: Any, f: Maths = NUMPY) -> Any:
        return self.log_mean(-eta, f)

    def hazard(self, eta: Any, f: Maths = NUMPY) -> Any:
        return self.growth(-eta, f)


class Logit(Symmetric):
    """η = log(μ/(1 − μ))."""

    written = r"\frac{1}{1 + \exp(-t_i)}"

    def eta(self, mu: Any) -> Any:
        return special.logit(mu)

    def mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.expit(eta)

    def slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.expit(eta) * f.expit(-eta)

    def bend(self, eta: Any) -> tuple[Any, Any]:
        ratio = -np.tanh(eta / 2)
        return ratio, (ratio * ratio - 1) / 2

    def log_mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.log_expit(eta)

    def log_slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        return 2 * f.log_expit(eta) - eta

    def growth(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.expit(-eta)


class Probit(Symmetric):
    """η = Φ⁻¹(μ)."""

    written = r"\Phi(t_i)"
    formula_terms = 100
    effect_size = 0.6

    def eta(self, mu: Any) -> Any:
        return special.ndtri(mu)

    def mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.exp(f.log_ndtr(eta))

    def slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)

    def bend(self, eta: Any) -> tuple[Any, Any]:
        return -eta, -1.0

    def log_mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.log_ndtr(eta)

    def log_slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        return -(eta**2 + math.log(2 * math.pi)) / 2

    def growth(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.exp(-(eta**2) / 2 - f.log_ndtr(eta)) / math.sqrt(2 * math.pi)


class Cloglog(Link):
    """η = log(−log(1 − μ))."""

    written = r"1 - \exp(-\exp(t_i))"
    effect_size = 0.7
    is_cdf = True

    def eta(self, mu: Any) -> Any:
        return np.log(-np.log1p(-mu))

    def mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.exp(f.log_gompertz(eta))

    def slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.exp(eta - f.exp(eta))

    def bend(self, eta: Any) -> tuple[Any, Any]:
        return -np.expm1(eta), -np.exp(eta)

    def log_mean(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.log_gompertz(eta)

    def log_complement(self, eta: Any, f: Maths = NUMPY) -> Any:
        return -f.exp(eta)

    def log_slope(self, eta: Any, f: Maths = NUMPY) -> Any:
        return eta - f.exp(eta)

    def growth(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.exp(eta - f.exp(eta) - f.log_gompertz(eta))

    def hazard(self, eta: Any, f: Maths = NUMPY) -> Any:
        return f.exp(eta)


LINKS: dict[str, Link] = {
    "identity": Power(1, "t_i"),
    "inverse": Power(-1, r"\frac{1}{t_i}"),
    "inverse_squared": Power(-2, "t_i^{-1/2}"),
    "sqrt": Power(0.5, "t_i^2"),
    "log": Log(),
    "logit": Logit(),
    "probit": Probit(),
    "cloglog": Cloglog(),
}
