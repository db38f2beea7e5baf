"""The functions that formulas are written in, so that one formula serves NumPy and Pyomo."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import special


class Maths:
    """Evaluates formulas on arrays. A subclass builds Pyomo expressions from the same formulas."""

    exp: Any = staticmethod(np.exp)
    log: Any = staticmethod(np.log)
    expit: Any = staticmethod(special.expit)
    log_expit: Any = staticmethod(special.log_expit)
    log_ndtr: Any = staticmethod(special.log_ndtr)
    log_gamma: Any = staticmethod(special.gammaln)

    def log_gompertz(self, x: Any) -> Any:
        """log(1 − exp(−exp(x)))."""
        return np.where(x < -40, x, np.log(-np.expm1(-np.exp(x))))

    def log_one_minus_exp(self, x: Any) -> Any:
        return np.log(-np.expm1(x))

    def log_one_plus_exps(self, terms: Sequence[Any]) -> Any:
        """log(1 + Σ exp(term))."""
        return reduce(np.logaddexp, terms, 0.0)

    def digamma_gap(self, x: Any) -> Any:
        """log x − ψ(x), without the cancellation of that difference at large x."""
        return digamma_gap_series(x) if x > 20 else np.log(x) - special.digamma(x)

    def elementary(self, name: str, x: Any) -> Any:
        """A trigonometric or hyperbolic function, by its name in `math`."""
        return getattr(np, name)(x)

    def weigh(self, weight: Any, value: Any) -> Any:
        """weight·value, and 0 where the weight is 0 even if the value is not finite."""
        return np.where(weight == 0, 0.0, weight * value)

    def dot(self, weights: Any, terms: Sequence[Any]) -> Any:
        return np.dot(weights, terms)

    def named(self, name: str, terms: Sequence[Any]) -> Sequence[Any]:
        """Mark terms that several formulas share."""
        return terms


BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730}


def digamma_gap_series(x: Any) -> Any:
    """log x − ψ(x) ≈ 1/(2x) + Σ B_k/(k·x^k), to rounding error for x ≥ 10."""
    return 0.5 / x + sum(b / k * x**-k for k, b in BERNOULLI.items())


NUMPY = Maths()
