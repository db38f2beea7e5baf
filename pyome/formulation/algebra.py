"""The algebraic form: a likelihood's formulas as plain Pyomo expressions."""

import math
from collections.abc import Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import ProductExpression, SumExpression

from pyome.errors import ArgumentError
from pyome.families.maths import BERNOULLI, Maths, digamma_gap_series
from pyome.formulation.components import add_beside
from pyome.likelihoods.base import Likelihood

MAX_ALGEBRAIC_TERMS = 1_000_000
#: The recurrences of Γ and ψ move the argument this far, to where their series are exact.
SHIFT = 10


def check_algebraic_size(likelihood: Likelihood) -> None:
    if (size := likelihood.formula_size()) > MAX_ALGEBRAIC_TERMS:
        raise ArgumentError(
            f"The algebraic form of this model would have about {size:,} terms, and the limit is"
            f' {MAX_ALGEBRAIC_TERMS:,}. Use form="kernel", whose size does not grow with the rows.'
        )


class PyomoMaths(Maths):
    """Builds expressions. Shared terms become named Expression components of `block`."""

    exp = staticmethod(pyo.exp)
    log = staticmethod(pyo.log)

    def __init__(self, block: Any) -> None:
        self.block = block
        self._named: dict[str, Any] = {}

    def expit(self, x: Any) -> Any:
        # Unlike 1/(1 + exp(−x)), this cannot overflow.
        return (1 + pyo.tanh(x / 2)) / 2

    def log_expit(self, x: Any) -> Any:
        return -pyo.log(1 + pyo.exp(-x))

    def log_gompertz(self, x: Any) -> Any:
        return pyo.log(1 - pyo.exp(-pyo.exp(x)))

    def log_one_minus_exp(self, x: Any) -> Any:
        return pyo.log(1 - pyo.exp(x))

    def log_one_plus_exps(self, terms: Sequence[Any]) -> Any:
        return pyo.log(1 + sum(map(pyo.exp, terms)))

    def log_ndtr(self, x: Any) -> Any:
        """Pyomo has no erf. With t = −x/√2, the midpoint rule of step h = 1/2 at nodes a gives

        erfc t = (2ht/π)·exp(−t²)·Σ exp(−a²)/(a² + t²) + 1 − tanh(πt/h), to within exp(−π²/h²).
        """
        t, square = x / -math.sqrt(2), x**2 / 2
        nodes = [(n / 2 + 0.25) ** 2 for n in range(12)]
        series = sum(math.exp(-node) / (node + square) for node in nodes)
        # Kept apart from the other term, which would be rounded away if added to 1.
        pole = (1 - pyo.tanh(2 * math.pi * t)) / 2
        return pyo.log(t * pyo.exp(-square) * series / (2 * math.pi) + pole)

    def log_gamma(self, x: Any) -> Any:
        """log Γ(x) = log Γ(x + n) − Σ log(x + i), with Stirling's series for the first term."""
        far = x + SHIFT
        series = sum(b / (k * (k - 1)) * far ** (1 - k) for k, b in BERNOULLI.items())
        stirling = (far - 0.5) * pyo.log(far) - far + math.log(2 * math.pi) / 2 + series
        return stirling - sum(pyo.log(x + i) for i in range(SHIFT))

    def digamma_gap(self, x: Any) -> Any:
        """From ψ(x) = ψ(x + n) − Σ 1/(x + i)."""
        steps = sum(1 / (x + i) for i in range(SHIFT))
        return digamma_gap_series(x + SHIFT) - pyo.log(1 + SHIFT / x) + steps

    def elementary(self, name: str, x: Any) -> Any:
        return getattr(pyo, name)(x)

    def weigh(self, weight: Any, value: Any) -> Any:
        return 0 if weight == 0 else weight * value

    def dot(self, weights: Any, terms: Sequence[Any]) -> Any:
        pairs = zip(map(float, weights), terms, strict=True)
        return SumExpression([_times(weight, term) for weight, term in pairs if weight])

    def named(self, name: str, terms: Sequence[Any]) -> Sequence[Any]:
        if name not in self._named:
            named = pyo.Expression(range(len(terms)), initialize=dict(enumerate(terms)))
            self._named[name] = add_beside(self.block, name, named)
        return list(self._named[name].values())


def _times(weight: float, term: Any) -> Any:
    """Keeps a factor of 1 before a shared term, so that the bridge evaluates it once for all rows.

    Rows that round it differently would disagree, and an ill-conditioned design magnifies that.
    """
    shared = weight == 1 and getattr(term, "is_named_expression_type", bool)()
    return ProductExpression((weight, term)) if shared else weight * term
